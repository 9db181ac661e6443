"""Time two commits in turns, on the benchmark's cases. It only prints, and needs idle Linux."""

import argparse

from experiments import large_k, large_problems, paper_model, start_up
from experiments.common import publish
from experiments.processes import in_words, installed, measure

GROUPS = {
    "first_solve": start_up.FIRST_SOLVES,
    "first_large": start_up.FIRST_LARGE,
    "first_traced": start_up.FIRST_TRACED,
    "first_sweep": start_up.FIRST_SWEEPS,
    "batches": start_up.BATCHES,
    "hard": large_problems.HARD,
    "known_k": large_k.KNOWN_K,
    "unrefined_large": paper_model.LARGE,
    "lifted_sweeps": paper_model.SWEEPS,
}


def compare(old: str, new: str | None, groups: list[str]) -> None:
    """A table for each group. `new` is None for this checkout, with its uncommitted changes."""
    name = new or "checkout"
    with installed(new) as new_package, installed(old) as old_package:
        for group in groups:
            rows = []
            for case in GROUPS[group]:
                runs = measure(case, new_package, old_package)
                times = [run["seconds"] for run in runs]
                recovered = " / ".join(str(run["recovered"]) for run in runs if "recovered" in run)
                label = ", ".join(map(str, case.label))
                rows.append([label, *map(in_words, times), f"{times[0] / times[1]:.3g}", recovered])
            publish(f"compared-{group}", ["case", name, old, f"{name} / {old}", "recovered"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old", help="a commit")
    parser.add_argument("new", nargs="?", help="another commit (default: this checkout)")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    options = parser.parse_args()
    compare(options.old, options.new, options.only)
