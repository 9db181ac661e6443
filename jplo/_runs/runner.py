"""Running trials chunk by chunk, here or on a cluster, into a store."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jplo._methods.protocol import revision_of
from jplo._runs.chunks import Chunker, solve_here
from jplo._runs.cluster import solve_on_cluster
from jplo._runs.store import Store
from jplo._sweeps.axes import codes_of
from jplo._sweeps.plan import Plan, Program
from jplo._sweeps.records import grid_trials, is_among, to_result
from jplo._sweeps.result import SweepResult
from jplo._sweeps.settings import described_options, settings_of


@dataclasses.dataclass(frozen=True)
class Runner:
    """One plan's trials. It computes only those that its store lacks."""

    plan: Plan
    store: Store
    client: Any = None
    chunk_size: int | None = None
    progress: Callable[[int], object] | None = None

    def missing(self, trials: np.ndarray | None = None) -> np.ndarray:
        """Those of `trials`, by default the whole grid, that are not stored yet."""
        plan = self.plan
        if trials is None:
            trials = grid_trials((plan.m, plan.k, plan.snr_db), plan.over, plan.trials)
        return trials[~is_among(trials, self.store.records(plan.label))]

    def compute(self, trials: np.ndarray | None = None) -> None:
        """Solve and store the `missing` trials."""
        if len(missing := self.missing(trials)):
            self._warn_of_other_revisions()
        codes = np.array(codes_of(self.plan.over))
        for program in self.plan.programs:
            self._compute(program, codes[list(program.points)], missing)

    def _compute(self, program: Program, codes: np.ndarray, trials: np.ndarray) -> None:
        """Those of the trials whose points the program's stack holds, under these codes."""
        trials, order, layout = (
            trials[np.isin(trials["point"], codes)],
            codes.argsort(),
            program.layout,
        )
        trials["point"] = order[np.searchsorted(codes, trials["point"], sorter=order)]
        # A worker's hardware is only known once it has solved a chunk.
        least = layout.lanes_each * len(layout.devices) if self.client is None else 1
        chunker = Chunker(trials, self.chunk_size, least)
        chunks = (
            solve_here(program, chunker)
            if self.client is None
            else solve_on_cluster(self.client, program, chunker)
        )
        for solved in chunks:
            solved.records["point"] = codes[solved.records["point"]]
            self.store.add(self.plan.label, solved.records, solved.versions)
            chunker.observe(solved)
            if self.progress is not None:
                self.progress(len(solved.records))

    def _warn_of_other_revisions(self) -> None:
        own, label = revision_of(self.plan.method), self.plan.label
        if others := set(self.store.records(label)["revision"].tolist()) - {own}:
            warnings.warn(
                f"{self.store.folder} holds trials of {label!r} from revision "
                f"{', '.join(map(str, sorted(others)))} of the method. New ones come from revision "
                f"{own}, which may succeed more or less often. The results' `revision` tells them "
                "apart; another label would keep them apart.",
                stacklevel=2,
            )

    def result(self, trials: np.ndarray | None = None) -> SweepResult:
        """The stored trials on the plan's grid, or only those among `trials`."""
        plan, records = self.plan, self.store.records(self.plan.label)
        if trials is not None:
            records = records[is_among(records, trials)]
        axes, known = (plan.m, plan.k, plan.snr_db), (settings_of(plan), described_options(plan))
        return to_result(records, axes, plan.over, plan.trials, *known, plan.label)

    def solve(self, trials: np.ndarray) -> SweepResult:
        """The result of just these trials, computed where they are not stored."""
        self.compute(trials)
        return self.result(trials)
