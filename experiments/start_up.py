"""The wait for a first answer, and batches. It needs an idle Linux machine."""

from experiments.common import publish, run_parts
from experiments.processes import Case, in_words, installed, measure, rows_of

LARGE_ROWS = (
    ("real", 1000, 800, 10),
    ("complex", 1000, 1000, 20),
    ("real", 5000, 3000, 40),
    ("real", 10000, 3000, 20),
)
_FIRST, _NEARBY = ("solves", [100], 5), ("solves", list(range(97, 104)), 4)
FIRST_SOLVES = [
    Case((name, cores), request, cores, turns=2, earlier=earlier)
    for cores in (1, 2)
    for name, request, earlier in (
        ("first `solve`", _FIRST, None),
        ("second process, m = 97 to 103, k = 4", _NEARBY, _FIRST),
        ("first `solve` of noisy data", (*_FIRST, 0.02), None),
    )
]
FIRST_LARGE = [Case(row, ("large_solve", *row), turns=2) for row in LARGE_ROWS]
_FORMS = {"jit": "jit({})", "vmap": "jit(vmap({}))", "grad": "jit(grad(… {} …))"}
FIRST_TRACED = [
    Case(
        (f"`{_FORMS[form].format(door)}`", d, m, k or "unknown"),
        ("compiling", form, door, m, d, k),
        cores=2,
        turns=2,
    )
    for form, m, d, k in (("vmap", 100, 50, 5), ("grad", 100, 50, 5), ("jit", 200, 300, None))
    for door in ("estimate", "solve")
]
FIRST_SWEEPS = [
    Case(("empty cache",), ("example_1",), cores=2, turns=2),
    Case(("second process",), ("example_1",), cores=2, earlier=("example_1",)),
    Case(("warm",), ("example_1",), cores=2, turns=3, is_warm=True),
]
_SIZES = ("real", 20), ("real", 60), ("complex", 30), ("complex", 70)
BATCHES = [
    Case((f"`{way}`" if " " not in way else way, *size[:2]), ("batch", way, *size), 1, 16, True)
    for way, sizes in (
        ("jit(vmap(estimate))", _SIZES),
        ("jit(vmap(solve))", _SIZES),
        ("solve_batch", _SIZES[1::2]),
        ("a Python loop", _SIZES[1::2]),
        ("jit(vmap(grad(…)))", [("real", 20, 30.0)]),
    )
    for size in sizes
]


def first_solve() -> None:
    """A first `solve`; nearby ones in a second process; and a first noisy one."""
    publish("first-solve", ["what", "cores", "time"], rows_of(FIRST_SOLVES))


def first_large() -> None:
    """A first `solve` with rows to spare, on one core."""
    publish("first-large", ["field", "d", "m", "k", "time"], rows_of(FIRST_LARGE))


def first_traced() -> None:
    """Tracing and compiling under the caller's own `jit`, on two cores."""
    publish("first-traced", ["what", "d", "m", "k", "time"], rows_of(FIRST_TRACED))


def first_sweep() -> None:
    """Example 1: cold, in a second process, and warm."""
    publish("first-sweep", ["what", "time", "recovered"], rows_of(FIRST_SWEEPS))


def open_sweeps() -> None:
    """What axes, metrics, a problem of one's own and `vmap` cost, on two devices."""
    with installed() as package:

        def timed(*names: str, turns: int = 5) -> tuple[float, ...]:
            (run,) = measure(Case((), ("sweep_ways", names, turns), cores=2), package)
            return run["seconds"], *run["warm"].values()

        first, warm, each = timed("one μ", "each μ", turns=2)
        pairs = {
            "five values of μ, first call / one compile and 1.2 × five warm sweeps": (
                timed("five μ", turns=0)[0],
                first - warm + 1.2 * each,
            )
        }
        _, plain, of_x, judged = timed("example 1", "x", "success")
        pairs["three metrics of x / none"] = of_x, plain
        pairs["the same, one of them `success`"] = judged, plain
        pairs["the same, one of them the rank of X"] = timed("rank", "model")[1:]
        first, own, built_in = timed("problem", "built-in")
        pairs["a `problem` / the built-in one, first call"] = first, timed("built-in", turns=0)[0]
        pairs["the same, warm"] = own, built_in
        pairs["`vmap` / `lax.map`, over four keys"] = timed("vmap", "map")[1:]
    rows = [
        [name, *map(in_words, pair), f"{pair[0] / pair[1]:.2f}"] for name, pair in pairs.items()
    ]
    publish("open-sweeps", ["what", "time", "against", "ratio"], rows)


def batches() -> None:
    """128 problems, warm, on one core."""
    rows = [[*row, ""][:5] for row in rows_of(BATCHES)]
    publish("batches", ["what", "field", "m", "time", "recovered"], rows)


if __name__ == "__main__":
    run_parts(first_solve, first_large, first_traced, first_sweep, open_sweeps, batches)
