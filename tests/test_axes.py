"""Sweeps over further axes, with a problem and metrics of the user's own."""

import functools
import itertools
import json
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure
from own_methods import Flow
from problems import error
from test_store import rows_of

import jplo
from jplo._compile import programs
from jplo._sweeps.branches import switch_over

KEY = jax.random.key(0)
GRID = {"d": 8, "m": [20, 40], "k": 2, "trials": 3, "method": Flow(), "devices": 1}
STEPS = [0.05, 0.5, 0.8]


def sweep(key=KEY, **changes):
    return jplo.sweep(key, **(GRID | changes))


def stored(out, **changes):
    """The result, and how many trials were computed."""
    chunks = []
    return sweep(out=out, progress=chunks.append, **changes), sum(chunks)


@pytest.fixture
def compiled(monkeypatch):
    """A list that grows with each program that is compiled or loaded."""
    seen, load = [], programs._load_or_compile
    monkeypatch.setattr(programs, "_load_or_compile", lambda *a: seen.append(1) or load(*a))
    return seen


def leading(key, d, m, k, snr_db, *, shift=0, size=1.0):
    """x is `size` on k entries from `shift` on."""
    A = jax.random.normal(key, (m, d))
    x, noise = jnp.zeros(d).at[shift : shift + k].set(size), 10 ** (-snr_db / 20)
    b = (A @ x) ** 2 + noise * jnp.cos(jnp.arange(m))
    return jplo.Trial(A, b, x, noise, jax.random.fold_in(key, 1))


def seen(trial, solution):
    return {"x": solution.x, "truth": trial.x, "mean_b": trial.b.mean(), "rows": len(trial.A)}


def test_an_option_is_an_axis_of_one_program_on_the_same_problems(compiled):
    result = sweep(over={"step_size": STEPS})
    assert result.error.shape == (2, 1, 1, 3, 3) and result.seconds.shape == (2, 1, 1, 3)
    assert list(result.axes) == ["m", "k", "snr_db", "step_size"] and len(compiled) == 1
    other = sweep(over={"step_size": [0.5, 0.1, 1]})
    np.testing.assert_array_equal(other.error[..., 0, :], result.error[..., 1, :])
    assert len(compiled) == 1
    for step in STEPS:
        one, alone = result.sel(step_size=step), sweep(method=Flow(step))
        np.testing.assert_allclose(one.error, alone.error, atol=1e-9)
        assert (one.options, one.settings, list(one.axes)) == (
            alone.options,
            alone.settings,
            ["m", "k", "snr_db"],
        )
    assert abs(result.error[..., 0, :] - result.error[..., 1, :]).min() > 1e-4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The method 'Flow' cannot use")
def test_d_and_the_outliers_are_axes():
    result = sweep(over={"outliers": [0.1, 0.2], "d": [8, 6]}, devices=2)
    assert result.d is None and result.sel(d=6).d == 6
    for share, d in (0.1, 8), (0.2, 8), (0.2, 6):
        one, alone = result.sel(d=d, outliers=share), sweep(d=d, outliers=share)
        np.testing.assert_allclose(one.error, alone.error, atol=1e-9)
        assert one.settings == alone.settings


@pytest.mark.slow
def test_a_problem_of_ones_own_is_solved_as_solve_would_and_metrics_see_no_padding(compiled):
    over = {"shift": [0, 3], "size": [1, 2.5]}
    result = sweep(k=[1, 2], snr_db=[40, None], over=over, problem=leading, metrics=seen)
    assert len(compiled) == 2 and result.metrics["x"].shape == (2, 2, 2, 2, 2, 3, 8)
    for cell in (0, 1, 0, 1, 1, 2), (1, 0, 1, 0, 0, 1):
        m, k, snr, shift, size = (
            a[i].item() for a, i in zip(result.axes.values(), cell, strict=False)
        )
        own = functools.partial(leading, shift=shift, size=size)
        A, b, x, noise, key = jplo.draw_trial(KEY, 8, m, k, snr, cell[-1], problem=own)
        found = {name: values[cell] for name, values in result.metrics.items()}
        assert np.flatnonzero(found["truth"] == size).tolist() == list(range(shift, shift + k))
        assert found["rows"] == m and found["mean_b"] == pytest.approx(b.mean())
        alone = jplo.estimate(A, b, k, Flow(), noise=noise, key=key).x
        np.testing.assert_allclose(found["x"], alone, atol=1e-9)
        assert result.error[cell] == pytest.approx(error(alone, x), abs=1e-9)


def test_branches_compile_what_they_share_once():
    def drawn(key, m, k):
        first, second = jax.random.split(key)
        rows, values = jax.random.normal(first, (m, 4)), jax.random.normal(second, (k,))
        return (rows @ jnp.pad(values, (0, 4 - k))).sum() + rows[:, 0] @ np.arange(m), second

    @jax.jit
    def chosen(key, m, k):
        return switch_over(functools.partial(drawn, key), (2, 3, 5), m, (1, 2, 4), k)

    for m, k in itertools.product((2, 3, 5), (1, 2, 4)):
        found, expected = chosen(KEY, m, k), drawn(KEY, m, k)
        assert float(found[0]) == pytest.approx(float(expected[0])) and found[1] == expected[1]
    assert len(re.findall(r"call @_normal[_\d]*\(", chosen.lower(KEY, 2, 1).as_text())) == 3 + 3


@pytest.mark.slow
def test_metrics_get_the_solution_of_solve_and_change_no_outcome():
    def score(trial, solution):
        return {"status": solution.status, "spread": solution.standard_error.sum()}

    grid = {"d": 20, "m": [7, 60], "k": 3, "snr_db": [20, None], "method": "auto"}
    result = sweep(**grid, metrics=score)
    np.testing.assert_allclose(result.error, sweep(**grid).error, atol=1e-9)
    for snr, trial in itertools.product((0, 1), range(3)):
        A, b, _, noise, key = jplo.draw_trial(KEY, 20, 60, 3, grid["snr_db"][snr], trial)
        alone = jplo.solve(A, b, 3, noise=noise, key=key)
        assert result.metrics["status"][1, 0, snr, trial] == alone.status
        spread = result.metrics["spread"][1, 0, snr, trial]
        assert spread == pytest.approx(float(alone.standard_error.sum()), rel=1e-3, abs=1e-9)
    assert (result.metrics["status"][0, 0, 0] > jplo.Status.NOISE_LEVEL).all()


@pytest.mark.slow
def test_what_no_metric_reads_is_not_computed():
    def size(read):
        def run(key):
            return sweep(key, metrics=lambda _, solution: {"own": getattr(solution, read)}).metrics

        return jax.jit(run).lower(KEY).compile().as_text().count(" fusion(")

    assert 3 * size("x") < size("success")


@pytest.mark.slow
def test_several_modes_are_scored_as_a_matrix_and_details_span_the_size_classes():
    def mixed(key, d, m, k, snr_db):
        A, x = jax.random.normal(key, (m, d)), jnp.eye(d, 2) * jnp.array([1, 0.6])
        return jplo.Trial(A, ((A @ x) ** 2).sum(1), x, 0.0, None)

    def score(trial, solution):
        return {"X": solution.details.X, "columns": (solution.details.columns >= 0).sum()}

    method = jplo.Lifted(refine=False, modes=2)
    result = sweep(m=[30, 100], trials=1, method=method, problem=mixed, metrics=score)
    truth = np.diag([1, 0.36, 0, 0, 0, 0, 0, 0])
    distance = np.linalg.norm(result.metrics["X"] - truth, axis=(-2, -1)) / np.linalg.norm(truth)
    np.testing.assert_allclose(result.error, distance)
    assert (distance < 1e-3).all() and (result.metrics["columns"] <= 8).all()


@pytest.mark.parametrize("devices", [1, 2])
def test_vmap_joins_one_table_and_jit_traces_an_axis(devices):
    def run(key, steps):
        return sweep(key, over={"step_size": steps}, devices=devices)

    keys, steps = jax.random.split(KEY, 2), np.array([STEPS, STEPS[::-1]])
    both = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))
    assert "tensor<72xi32>" in both.lower(keys, steps).as_text()
    result = both(keys, steps)
    for i, j in (0, 0), (1, 1):
        alone = sweep(keys[i], over={"step_size": steps[j]})
        np.testing.assert_allclose(result.error[i, j], alone.error, atol=1e-9)
    one = jax.tree.map(lambda a: a[1, 1], result).sel(step_size=0.8)
    np.testing.assert_allclose(one.error, alone.error[..., 0, :], atol=1e-9)


def test_vmap_over_what_a_problem_closes_over():
    def run(size):
        own = functools.partial(leading, size=size)
        return sweep(problem=own, metrics=lambda trial, _: {"top": trial.x.max()}).metrics["top"]

    assert np.unique(jax.vmap(run)(np.array([1.0, 3.0])).reshape(2, -1), axis=1).tolist() == [
        [1],
        [3],
    ]


@pytest.mark.slow
def test_a_stored_run_computes_only_new_values_and_refuses_other_functions(tmp_path):
    own = {"problem": leading, "metrics": seen}
    first, computed = stored(tmp_path, over={"step_size": STEPS[1:], "shift": [1]}, **own)
    over = {"shift": [1, 0], "step_size": STEPS}
    wider, more = stored(tmp_path, over=over, **own)
    assert (computed, more, stored(tmp_path, over=over, **own)[1]) == (12, 24, 0)
    np.testing.assert_array_equal(wider.error[..., 0, 1:, :], first.error[..., 0, :])
    whole, loaded = sweep(over=over, **own), jplo.load_run(tmp_path)["Flow"]
    for result in wider, loaded:
        one, expected = (r.sel(shift=0, step_size=0.05) for r in (result, whole))
        for name, values in expected.metrics.items():
            np.testing.assert_allclose(one.metrics[name], values, atol=1e-9)
        assert (one.options, one.settings) == (expected.options, expected.settings)
    rows, cells = rows_of(tmp_path), rows_of(tmp_path, "cells.csv")
    assert (len(rows), len(cells)) == (36, 12) and all(row["rows"] == row["m"] for row in rows)
    assert {(c["step_size"], c["shift"]) for c in cells} == {
        (str(s), n) for s in STEPS for n in "01"
    }
    before = (tmp_path / "run.json").read_text()
    assert json.loads(before)["format"] == 3

    def doubled(*cell, shift):
        return leading(*cell, shift=shift, size=2.0)

    for changes, cause in [
        ({"problem": doubled}, "given as problem computed something else"),
        ({"metrics": lambda t, s: seen(t, s) | {"x": -s.x}}, "given as metrics computed"),
        ({"metrics": None}, "other metrics"),
        ({"over": {"shift": [0]}}, 'step_size is "an axis" there'),
    ]:
        with pytest.raises(ValueError, match=cause):
            stored(tmp_path, **({"over": over} | own | changes))
    assert (tmp_path / "run.json").read_text() == before
    renamed = {"problem": lambda *cell, shift: leading(*cell, shift=shift), "metrics": seen}
    assert stored(tmp_path, over=over, **renamed)[1] == 0


@pytest.mark.slow
def test_a_boundary_for_each_point():
    grid = GRID | {"m": range(4, 60, 4), "trials": 20, "method": jplo.Sparta(), "k": [1, 2]}
    found = jplo.find_boundary(KEY, **grid, over={"d": [8, 30]})
    alone = jplo.find_boundary(KEY, **(grid | {"d": 30}))
    assert found.m50.shape == (2, 2) and found.m90_interval.shape == (2, 2, 2)
    np.testing.assert_allclose(found.m50[:, 1], alone.m50)
    curves = drawn(jplo.plots.boundary_curves, found, against="d")[1]
    np.testing.assert_allclose(curves["sparta, k = 2"], np.c_[[8, 30], found.m50[1]])
    assert "sparta, d = 30, 90%" in drawn(jplo.plots.boundary_curves, found)[1]


def returning(**changes):
    return lambda *cell: leading(*cell)._replace(**changes)


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"over": {"stepsize": [1]}}, "Unknown axis 'stepsize'. Did you mean 'step_size'"),
        ({"over": {"m": [1]}}, "arguments of their own"),
        ({"over": {"step_size": []}}, "non-empty"),
        ({"over": {"step_size": [1, 1.0]}}, "twice"),
        ({"over": {"step_size": [np.nan]}}, "numbers, text or None"),
        ({"over": {"step_size": [-1]}, "method": "sparta"}, "step_size must be"),
        ({"over": {"outliers": [1]}}, "share of the rows"),
        ({"over": {"d": [8, 1]}}, "exceeds d = 1"),
        ({"over": [("d", 8)]}, "dictionary"),
        ({"over": {"step_size": range(10**9)}}, "1,000,000,000 values"),
        ({"over": {"step_size": range(1000), "d": range(8, 1008)}}, "1,000,000 combinations"),
        ({"over": {"step_size": range(10**4)}, "trials": 10**6}, "would not fit"),
        ({"metrics": lambda t, s: {"X": jnp.ones((10**5, 10**5))}}, "smaller metrics"),
        ({"metrics": lambda t, s: {"b": t.b}}, r"'b' changes its shape.*\(20,\).*\(40,\)"),
        ({"metrics": seen, "over": {"d": [8, 6]}}, "'truth' changes its shape"),
        ({"metrics": lambda t, s: s.x}, "dictionary of named arrays"),
        ({"metrics": lambda t, s: {"word": "yes"}}, "'word' is a str"),
        ({"problem": leading, "signal": "flat"}, "leave out ensemble"),
        ({"problem": lambda *cell: tuple(leading(*cell))}, "must return jplo.Trial"),
        ({"problem": returning(b=np.ones(20))}, r"m = 40 and d = 8, but returned b of shape"),
        ({"problem": returning(x=np.ones(8) * 1j)}, 'field="complex"'),
        ({"problem": lambda *c, step_size: None, "over": {"step_size": [1]}}, "ambiguous"),
    ],
)
def test_a_bad_request_is_refused_before_anything_compiles(changes, cause, compiled):
    with pytest.raises((ValueError, TypeError), match=cause):
        sweep(**changes)
    assert not compiled


@pytest.fixture(scope="module")
def result():
    def score(trial, solution):
        return {"residual": solution.residual, "is_near": solution.residual < 0.1, "x": solution.x}

    return sweep(over={"step_size": STEPS}, snr_db=[30, None], trials=40, metrics=score)


def test_a_result_as_a_table_and_a_dataset(result):
    frame, dataset = result.to_frame(tolerance=0.1), result.to_xarray()
    (row,) = frame.query("m == 40 and snr_db == 30 and step_size == 0.5").itertuples()
    errors, own = result.error[1, 0, 0, 1], result.metrics["residual"][1, 0, 0, 1]
    interval = scipy.stats.binomtest(int((errors < 0.1).sum()), 40).proportion_ci(method="wilson")
    expected = [np.mean(errors < 0.1), *interval, np.median(errors), own.mean()]
    found = row.success_rate, row.success_low, row.success_high, row.median_error, row.residual
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert len(frame) == 12 and "x" not in frame and "tabular" in frame.to_latex()
    np.testing.assert_array_equal(
        dataset["residual_"].sel(m=40, k=2, snr_db=30, step_size=0.5), own
    )
    assert dataset["x"].dims == ("m", "k", "snr_db", "step_size", "trial", "x_0")
    some = result.sel(m=40, snr_db=None, step_size=[0.8, 0.05])
    np.testing.assert_array_equal(some.error[0, 0, 0], result.error[1, 0, 1, ::-2])
    assert "step_size" in repr(result) and pickle.loads(pickle.dumps(some)).over.keys() == {
        "step_size"
    }
    with pytest.raises(ValueError, match=r"no step_size = 0.3. Choose from \[0.05"):
        result.sel(step_size=0.3)


def test_a_result_that_0_3_0_exported_or_pickled_still_opens():
    fixtures = Path(__file__).parent / "fixtures"
    old = pickle.loads((fixtures / "result_0.3.0.pickle").read_bytes())
    same = jax.export.deserialize(bytearray((fixtures / "result_0.3.0.export").read_bytes()))
    for one in old, same.call(old):
        assert list(one.axes) == ["m", "k", "snr_db"] and one.metrics == {} and one.d == 8
        assert one.sel(m=40).to_frame().median_error.item() == np.median(old.error[1])


def test_the_paired_test_is_exact_and_counts_each_draw_once(result):
    first, second = (result.sel(step_size=step) for step in STEPS[1:])
    paired = jplo.compare(first, second, tolerance=0.1)
    scores = (first.error < 0.1).astype(int) - (second.error < 0.1)
    for cell in np.ndindex(paired.wins.shape):
        wins, losses = (scores[cell] > 0).sum(), (scores[cell] < 0).sum()
        assert (paired.wins[cell], paired.losses[cell]) == (wins, losses)
        expected = scipy.stats.binomtest(wins, wins + losses).pvalue if wins + losses else 1
        assert paired.p_value[cell] == pytest.approx(expected)
    draws = scores.sum(2)[scores.sum(2) != 0]
    assert 3 < len(draws) < 18 and abs(draws).max() == 2
    sums = np.array(list(itertools.product((-1, 1), repeat=len(draws)))) @ draws
    assert paired.overall_p_value == pytest.approx(np.mean(abs(sums) >= abs(draws.sum())))
    assert jplo.compare(first, first).overall_p_value == 1
    for other, cause in (sweep(jax.random.key(1)), "differ in seed"), (result, "with sel"):
        with pytest.raises(ValueError, match=cause):
            jplo.compare(first, other)


def drawn(plot, *arguments, **options):
    ax = plot(*arguments, ax=Figure().subplots(), **options)
    return ax, {line.get_label(): line.get_xydata() for line in ax.lines}


def test_curves_against_any_axis_and_of_any_metric(result):
    clean = result.sel(snr_db=None)
    ax, curves = drawn(jplo.plots.success_curves, clean, against="step_size")
    np.testing.assert_allclose(curves["Flow, m = 40"], np.c_[STEPS, clean.success_rate[1, 0, 0]])
    assert ax.get_xlabel() == "step_size" and len(ax.collections[1].get_paths()) == 1
    curves = drawn(jplo.plots.metric_curves, clean, "is_near", against="m/d")[1]
    shares = clean.metrics["is_near"][:, 0, 0, 2].mean(-1)
    np.testing.assert_allclose(curves["Flow, step_size = 0.8"], np.c_[[2.5, 5], shares])
    ax = drawn(jplo.plots.heat_map, clean, x="step_size", y="m", metric="residual")[0]
    np.testing.assert_allclose(ax.collections[0].get_array(), clean.residual[:, 0, 0].mean(-1))
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["0.05", "0.5", "0.8"]
    for plot, options, cause in [
        (jplo.plots.heat_map, {}, "Choose step_size"),
        (jplo.plots.success_curves, {"against": "mu"}, "Unknown axis 'mu'"),
        (jplo.plots.metric_curves, {"metric": "x"}, "not one real number"),
        (jplo.plots.metric_curves, {"metric": "y"}, "no metric 'y'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            drawn(plot, clean, **options)


def test_a_legend_names_the_options_that_differ():
    results = [sweep(method=Flow(step)) for step in (0.5, 0.25)]
    labels = list(drawn(jplo.plots.success_curves, results)[1])
    assert labels == ["Flow, step_size = 0.5", "Flow, step_size = 0.25"]
    curves = drawn(jplo.plots.success_curves, results, against="step_size")[1]
    assert curves["Flow, m = 20"][:, 0].tolist() == [0.25, 0.5]
