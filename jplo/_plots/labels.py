"""Which words go into a legend, and which into a title."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from jplo._foundations.pytree import T
from jplo._sweeps.boundary import Boundary
from jplo._sweeps.result import SweepResult, revisions_in
from jplo._sweeps.summary import setting

Several: TypeAlias = T | Iterable[T] | Mapping[Any, T | Iterable[T]]

AXES = {"m": "measurements m", "k": "nonzeros k", "snr_db": "measurement SNR (dB)", "d": "length d"}
ACCURACY = "reconstruction SNR (dB)"
_ENSEMBLES = {
    "Gaussian": "Gaussian A",
    "RandomMasks": "coded diffraction",
    "PartialFourier": "partial Fourier",
    "RandomRows": "rows of a matrix",
    "_padded_transform": "Fourier",
}
_USUAL = {
    "Gaussian A",
    "gaussian nonzeros",
    "gaussian noise",
    "no outliers",
    "k given",
    "noise given",
}
"""A title leaves these out."""


def success_label(tolerance: float) -> str:
    """Of an axis."""
    return f"success rate (error < {tolerance:g})"


def with_keys(given: Several[T], kind: type[T]) -> list[tuple[str | None, T]]:
    """Each of the things to plot, after its key in a dictionary, if it has one."""

    def each(value: Any) -> list[Any]:
        return (
            list(value) if isinstance(value, Iterable) and not isinstance(value, kind) else [value]
        )

    groups = given.items() if isinstance(given, Mapping) else [(None, given)]
    found = [
        (key if key is None else str(key), one) for key, group in groups for one in each(group)
    ]
    if not found:
        raise ValueError(f"There are no {'boundaries' if kind is Boundary else 'results'} to plot.")
    for _, one in found:
        if not isinstance(one, kind):
            raise TypeError(f"This plot takes a jplo.{kind.__name__}, not a {type(one).__name__}.")
    return found


def name_of(result: SweepResult, key: str | None = None) -> str:
    """Its key or label, which admits to trials of several revisions."""
    revisions = ", ".join(map(str, mixed)) if len(mixed := revisions_in(result)) > 1 else ""
    return (result.method if key is None else key) + f" (revisions {revisions})" * bool(revisions)


def _kind_of(described: Any) -> str:
    """The name in a setting, which for a sampler is that of its function."""
    if isinstance(described, str):
        return described
    return _kind_of(described.get("function", described["type"])).split(".")[-1]


def conditions_of(result: SweepResult) -> dict[str, str]:
    """What all its trials share, in words."""
    found, settings = {"field": result.field, "d": setting("d", result.d)}, result.settings
    if settings is None:
        return found
    ensemble, share = _kind_of(settings["ensemble"]), settings["outliers"]
    return found | {
        "ensemble": _ENSEMBLES.get(ensemble, f"A from {ensemble}"),
        "signal": f"{_kind_of(settings['signal'])} nonzeros",
        "noise": f"{settings['noise']} noise",
        "outliers": f"{100 * share:g}% outliers" if share else "no outliers",
        "tell_k": "k given" if settings["tell_k"] else "k unknown",
        "tell_noise": "noise given" if settings["tell_noise"] else "noise unknown",
    }


def shared_and_own(conditions: Sequence[dict[str, str]]) -> tuple[list[str], list[list[str]]]:
    """The words for a title; and for each of the conditions, those in which they differ."""
    words: dict[str, set[str]] = defaultdict(set)
    for name, word in (item for one in conditions for item in one.items()):
        words[name].add(word)
    is_shared = {name: all(name in one for one in conditions) for name in words}
    shared = [min(w) for name, w in words.items() if len(w) == 1 and is_shared[name]]
    own = [
        [
            w
            for name, w in one.items()
            if len(words[name]) > 1 or not (is_shared[name] or w in _USUAL)
        ]
        for one in conditions
    ]
    return [word for word in shared if word not in _USUAL], own


def names_of(
    keyed: Sequence[tuple[str | None, SweepResult]], own: Sequence[list[str]]
) -> list[str]:
    """Each result's name with its `own` words. A key needs none, unless its results differ."""
    pairs, under_key = list(zip(keyed, own, strict=True)), defaultdict(set)
    for (key, _), words in pairs:
        under_key[key].add(tuple(words))
    return [
        ", ".join([name_of(result, key), *words * (key is None or len(under_key[key]) > 1)])
        for (key, result), words in pairs
    ]


def distinct(labels: Sequence[str]) -> list[str]:
    """The labels, with a number on any that would stand twice."""
    counts, seen = Counter(labels), Counter[str]()
    numbered = []
    for label in labels:
        seen[label] += 1
        numbered.append(f"{label} ({seen[label]})" if counts[label] > 1 else label)
    return numbered
