"""A sweep's grid and its programs, checked before anything compiles."""

import dataclasses
import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jplo._compile.jaxlib_version import check_jaxlib
from jplo._foundations.arrays import is_traced
from jplo._foundations.identity import Recognised
from jplo._foundations.metrics import is_complex_field
from jplo._foundations.pytree import with_fields
from jplo._methods.protocol import Method
from jplo._solve.devices import choose_devices, free_to_move
from jplo._solve.inputs.convert import as_key, check_sparsity, whole_number
from jplo._solve.inputs.seed import Seed
from jplo._sweeps.axes import Over, checked_over, points_of, values_of
from jplo._sweeps.layout import Layout, with_groups
from jplo._sweeps.memory import check_problems_fit, check_results_fit
from jplo._sweeps.metrics import check_types, with_metrics
from jplo._sweeps.problems import own_problem
from jplo._sweeps.recipe import Recipe, checked_share, make_recipe
from jplo._sweeps.setup import Setup
from jplo._sweeps.trials import check_snr
from jplo._sweeps.variants import Role, role_of, with_options


class Program(NamedTuple):
    """What solves some of the points of `over`: all those that differ only in traced values."""

    setup: Setup
    layout: Layout
    points: tuple[int, ...]
    """Their places among all, in the order of the setup's stack."""
    is_noiseless: bool


@dataclasses.dataclass(frozen=True)
class Plan:
    """A grid of trials for one method, and the programs that solve them. Most have one."""

    method: Method
    label: str
    m: tuple[int, ...]
    k: tuple[int, ...]
    snr_db: Any
    """A tuple of floats, infinite for no noise, or a traced vector."""
    over: Over
    roles: dict[str, Role]
    trials: int
    arguments: dict[str, Any]
    """The others of `make_plan`."""
    programs: tuple[Program, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        axes = self.m, self.k, self.snr_db, *self.over.values()
        return *map(len, axes), self.trials

    @property
    def is_noiseless(self) -> bool:
        return not is_traced(self.snr_db) and all(snr == math.inf for snr in self.snr_db)

    def remade(self, **changes: Any) -> "Plan":
        """The plan for other values of some arguments of `make_plan`."""
        own = {n: getattr(self, n) for n in ("method", "label", "m", "k", "snr_db", "over")}
        return make_plan(**own | self.arguments | changes, trials=1)


def make_plan(
    method: Method, label: str, m: Any, k: Any, snr_db: Any, over: Any, trials: int, **others: Any
) -> Plan:
    """Check the arguments of `sweep`, and lay out its programs."""
    check_jaxlib()
    all_m = tuple(whole_number(one, "m") for one in values_of(m, "m"))
    all_k = tuple(whole_number(one, "k") for one in values_of(k, "k"))
    if is_traced(snr_db):
        snrs: Any = jnp.ravel(jnp.asarray(snr_db, float))
    else:
        snrs = tuple(check_snr(one) for one in values_of(snr_db, "snr_db"))
    over, trials = checked_over(over), whole_number(trials, "trials")
    roles = {name: role_of(name, method, others["problem"]) for name in over}
    plan = Plan(method, label, all_m, all_k, snrs, over, roles, trials, others)
    check_results_fit(math.prod(plan.shape))
    programs = _programs(plan, **others)
    check_types([program.layout.metric_types for program in programs])
    check_results_fit(math.prod(plan.shape), programs[0].layout.metric_types)
    return dataclasses.replace(plan, programs=programs)


def _programs(
    plan: Plan,
    *,
    key: Any,
    field: str,
    tell_k: bool,
    tell_noise: bool,
    lanes: int | None,
    devices: Any,
    client: Any,
    metrics: Any,
    **choices: Any,
) -> tuple[Program, ...]:
    """One for each d and each structure of a setup."""
    if not (metrics is None or callable(metrics)):
        raise TypeError(f"metrics must be a function (trial, solution), not {metrics!r}.")
    common = Layout(
        d=0,
        is_complex=is_complex_field(field),
        tell_k=bool(tell_k),
        tell_noise=bool(tell_noise),
        lanes=None if lanes is None else whole_number(lanes, "lanes"),
        devices=choose_devices(devices),
        metrics=metrics and Recognised(metrics, None),
    )
    alike: dict[Any, dict[int, Setup]] = defaultdict(dict)
    for place, (d, setup) in enumerate(_setups(plan, key, common.is_complex, **choices)):
        alike[d, jax.tree.structure(setup)][place] = setup

    def program(d: int, setups: dict[int, Setup]) -> Program:
        first, layout = setups[min(setups)], with_fields(common, d=d)
        if client is None:
            check_problems_fit(layout, first.recipe.ensemble, max(plan.m))
        layout = with_groups(layout, plan.m, plan.k, first.recipe.ensemble, first.method)
        layout = layout if metrics is None else with_metrics(layout, first, plan.is_noiseless)
        stack = free_to_move(Setup.stack(list(setups.values())), layout.devices)
        return Program(stack, layout, tuple(setups), plan.is_noiseless)

    return tuple(program(d, setups) for (d, _), setups in alike.items())


def _setups(
    plan: Plan, key: Any, is_complex: bool, *, d: int, problem: Any, **choices: Any
) -> list[tuple[int, Setup]]:
    """For each point of `over`, its d and its setup."""
    seed, found = Seed.of(as_key(key)), []
    recipes: dict[Any, Recipe] = {}
    for point in points_of(plan.over):
        options, keywords, settings = (
            {name: value for name, value in point.items() if plan.roles[name] == role}
            for role in ("option", "keyword", "setting")
        )
        length = whole_number(settings.get("d", d), "d")
        own = None if problem is None else own_problem(problem, keywords)
        # A caller's functions are traced once for each set of static values.
        if (static := (length, own and own.fixed)) not in recipes:
            check_sparsity(max(plan.k), length)
            grid = length, plan.m, plan.k, is_complex, own, plan.is_noiseless
            recipes[static] = make_recipe(*grid, **choices)
        recipe = recipes[static]
        if own is not None:
            recipe = with_fields(recipe, ensemble=with_fields(recipe.ensemble, traced=own.traced))
        if "outliers" in settings:
            recipe = with_fields(recipe, outliers=checked_share(settings["outliers"]))
        found.append((length, Setup(seed, recipe, with_options(plan.method, options))))
    return found
