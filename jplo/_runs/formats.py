"""Reading older formats of a run's folder as the current one.

No chunk is ever rewritten. A migration changes the manifest alone, which is replaced atomically, so
a kill leaves a whole folder of one format or the other.
"""

from typing import Any

import numpy as np

FORMAT_VERSION = 3
PLAIN_FORMAT = 2
"""That of a folder with no `over`, `problem` or `metrics`. Format 3 only adds those."""


def migrated(manifest: dict[str, Any]) -> dict[str, Any]:
    """A manifest of any older format, as one of `PLAIN_FORMAT` or later."""
    if manifest["format"] == 1:
        manifest["settings"] |= {"signal": "gaussian", "noise": "gaussian", "outliers": 0.0}
        for entry in manifest["methods"].values():
            # Format 1 recorded `auto` as the factored search, which was all that it ran.
            if entry["options"].get("type") == "Factored":
                entry["may_be_auto"] = True
        manifest |= {"format": 2, "samples": {}}
    return manifest


LATER_COLUMNS = {"revision": 1, "seconds": np.nan, "over": "{}"}
"""Those that an older chunk lacks, with the values that its trials get."""
