"""Running trials chunk by chunk, here or on a cluster, into a store."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jplo._methods.protocol import Method, revision_of
from jplo._runs.chunks import Chunker, program_of, solve_here
from jplo._runs.cluster import solve_on_cluster
from jplo._runs.manifest import settings_of
from jplo._runs.store import Store
from jplo._sweeps.plan import Plan
from jplo._sweeps.records import grid_trials, is_among, to_result
from jplo._sweeps.result import SweepResult


@dataclasses.dataclass(frozen=True)
class Runner:
    """One method on one plan. It computes only the trials that its store lacks."""

    plan: Plan
    method: Method
    label: str
    store: Store
    client: Any = None
    chunk_size: int | None = None
    progress: Callable[[int], object] | None = None

    def missing(self, trials: np.ndarray | None = None) -> np.ndarray:
        """Those of `trials`, by default the whole grid, that are not stored yet."""
        if trials is None:
            trials = grid_trials(self.plan.m, self.plan.k, self.plan.snr_db, self.plan.trials)
        return trials[~is_among(trials, self.store.records(self.label))]

    def compute(self, trials: np.ndarray | None = None) -> None:
        """Solve and store the `missing` trials."""
        plan = self.plan
        program = program_of(plan, self.method)
        # A worker's hardware is only known once it has solved a chunk.
        least = plan.layout.lanes_each * len(plan.layout.devices) if self.client is None else 1
        chunker = Chunker(self.missing(trials), self.chunk_size, least)
        if chunker:
            self._warn_of_other_revisions()
        chunks = (
            solve_here(program, chunker)
            if self.client is None
            else solve_on_cluster(self.client, program, chunker)
        )
        for solved in chunks:
            self.store.add(self.label, solved.records, solved.versions)
            chunker.observe(solved)
            if self.progress is not None:
                self.progress(len(solved.records))

    def _warn_of_other_revisions(self) -> None:
        own = revision_of(self.method)
        if others := set(self.store.records(self.label)["revision"].tolist()) - {own}:
            warnings.warn(
                f"{self.store.folder} holds trials of {self.label!r} from revision "
                f"{', '.join(map(str, sorted(others)))} of the method. New ones come from revision "
                f"{own}, which may succeed more or less often. The results' `revision` tells them "
                "apart; another label would keep them apart.",
                stacklevel=2,
            )

    def result(self, trials: np.ndarray | None = None) -> SweepResult:
        """The stored trials on the plan's grid, or only those among `trials`."""
        plan, records = self.plan, self.store.records(self.label)
        if trials is not None:
            records = records[is_among(records, trials)]
        axes = plan.m, plan.k, plan.snr_db
        return to_result(records, axes, plan.trials, settings_of(plan), self.label)

    def solve(self, trials: np.ndarray) -> SweepResult:
        """The result of just these trials, computed where they are not stored."""
        self.compute(trials)
        return self.result(trials)
