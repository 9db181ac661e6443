"""Measured diffraction: two pictures, two ptychographies and three crystals; and 100 simulated."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jplo
from experiments import textbook
from experiments.atoms import ordered_atoms, share_found, shuffled_in_shells
from experiments.common import SEED, outside, panels, publish, run_parts, save, timed
from experiments.shapes import Pattern, likeness, simulated
from jplo._crystals.api import solve_reflections
from jplo._crystals.reflections import read_crystal, reduced
from jplo._crystals.search import on_grid
from jplo._plots.crystal import draw_peaks

KEYS = [jax.random.key(seed) for seed in range(2040, 2050)]
RIGHT, WRONG = 0.9, 0.75
CRYSTALS = {"twin4.hkl": "twin4.res", "SH2185_Cu.cif": "SH2185_Cu.cif", "p21c.cif": "p21c.cif"}
_STEPS_IN_THE_BOX, _STEPS_OF_A_START = 1600, 600


class Measured(NamedTuple):
    """A data set: how jplo solves it for a key, its score, and one start of the textbook."""

    name: str
    solve: Callable[[Any], Any]
    score: Callable[[Any], float]
    right_from: float
    textbook: Callable[[], Any]
    starts: Callable[[Any], float]
    """How many jplo took, from its answer."""


def _pattern(name: str, nonnegative: bool = False) -> Pattern:
    z = np.load(outside(f"data/diffraction/{name}.npz"))
    return Pattern(
        z["intensity"], z["reference"], {"weights": z["seen"], "nonnegative": nonnegative}
    )


def _likeness_of(pattern: Pattern, solution: Any) -> float:
    picture = np.reshape(solution.x, pattern.operator.signal_shape)
    return likeness(picture, pattern.reference, pattern.b.shape)


def _picture(name: str, nonnegative: bool = False) -> Measured:
    p = _pattern(name, nonnegative)
    return Measured(
        f"`{name}`" + ", `nonnegative`" * nonnegative,
        lambda key: jplo.solve(p.operator, p.b, key=key, **p.options),
        functools.partial(_likeness_of, p),
        RIGHT,
        lambda: textbook.shrinkwrap(p.b, p.options["weights"], 0.25, SEED, nonnegative),
        # The factored rounds that come first take fewer steps than a start.
        lambda found: (int(found.iterations) - _STEPS_IN_THE_BOX) // _STEPS_OF_A_START,
    )


def _overlap(u: np.ndarray, v: np.ndarray) -> float:
    u, v = u - u.mean(), v - v.mean()
    return abs(np.vdot(u, v)) / np.linalg.norm(u) / np.linalg.norm(v)


def _summed(places: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    real, imaginary = (
        np.bincount(places.ravel(), v.ravel(), size) for v in (values.real, values.imag)
    )
    return real + 1j * imaginary


def _ptychography() -> Measured:
    z = dict(np.load(outside("data/diffraction/ptychography.npz")))
    shape, probe, transfer = z["reference"].shape, z["probe"], z["transfer"]
    pixels = z["corners"].T[..., None, None] + np.indices(probe.shape)[:, None]
    places, lit = np.ravel_multi_index(tuple(pixels), shape), z["lit"].ravel()
    light = _summed(places, np.broadcast_to(abs(probe) ** 2, places.shape), len(lit)).real

    def forward(x: Any, xp: Any = np) -> Any:
        return xp.fft.ifft2(xp.fft.fft2(probe * x.ravel()[places]) * transfer)

    def back(fields: np.ndarray) -> np.ndarray:
        exits = np.fft.ifft2(np.fft.fft2(fields) * transfer.conj()) * probe.conj()
        return (_summed(places, exits, len(lit)) / (light + 1e-3 * light.max())).reshape(shape)

    A = jplo.Function(lambda x: forward(x, jax.numpy), shape)
    return Measured(
        "`ptychography`",
        lambda key: jplo.solve(A, z["counts"], key=key),
        lambda found: _overlap(np.asarray(found.x)[lit], z["reference"].ravel()[lit]),
        0.65,
        lambda: textbook.alternating_projections(forward, back, np.sqrt(z["counts"]), shape, 10),
        lambda found: 2,
    )


def _fourier_ptychography() -> Measured:
    z = dict(np.load(outside("data/diffraction/fourier_ptychography.npz")))
    shape, places, pupil = z["reference"].shape, z["indices"], z["pupil"]
    light = _summed(places, np.broadcast_to(abs(pupil) ** 2, places.shape), np.prod(shape)).real

    def forward(x: Any, xp: Any = np) -> Any:
        return xp.fft.ifft2(xp.fft.fft2(x).ravel()[places] * pupil)

    def back(fields: np.ndarray) -> np.ndarray:
        spectrum = _summed(places, np.fft.fft2(fields) * pupil.conj(), len(light))
        return np.fft.ifft2((spectrum / (light + 1e-3 * light.max())).reshape(shape))

    A = jplo.Function(lambda x: forward(x, jax.numpy), shape)
    return Measured(
        "`fourier_ptychography`",
        lambda key: jplo.solve(A, z["amplitude"], measured="amplitude", key=key),
        lambda found: _overlap(np.asarray(found.x), z["reference"].ravel()),
        0.8,
        lambda: textbook.alternating_projections(forward, back, z["amplitude"], shape, 100),
        lambda found: 2,
    )


def _crystal(name: str) -> Measured:
    path = outside(f"data/crystals/{name}")
    crystal = read_crystal(path)[0]
    atoms = ordered_atoms(path.with_name(CRYSTALS[name]), crystal)
    return Measured(
        f"`{path.stem}`, {crystal.atoms} atoms",
        lambda key: jplo.solve_crystal(path, key=key),
        lambda found: share_found(crystal.cell, atoms, found.peaks),
        0.95,
        lambda: textbook.charge_flipping(*on_grid(reduced(*read_crystal(path)))[:2], SEED),
        lambda found: 1,
    )


def _all_sets() -> Iterator[Measured]:
    yield from (_picture("ring"), _picture("ring", True), _picture("bragg"))
    yield from (_ptychography(), _fourier_ptychography(), *map(_crystal, CRYSTALS))


def recovery() -> None:
    """Ten keys for each set. Pin it to one core, with taskset."""
    os.environ["JPLO_NO_CACHE"] = "1"
    rows, times = [], []
    for data in _all_sets():
        first, _ = timed(functools.partial(data.solve, KEYS[0]))
        seconds, found = zip(*(timed(functools.partial(data.solve, k)) for k in KEYS), strict=True)
        scores = np.array([data.score(one) for one in found])
        is_right, is_success = scores >= data.right_from, np.array([f.success for f in found])
        spread = f"{scores.min():.2f} to {scores.max():.2f}"
        rows.append([data.name, data.right_from, spread, is_right.sum(), is_success.sum()])
        starts, ours = np.mean([data.starts(one) for one in found]), np.mean(seconds)
        theirs = starts * timed(data.textbook, repeats=2)[0]
        figures = (f"{s:.2f} s" for s in (ours, theirs))
        times.append(
            [data.name, f"{starts:.2g}", *figures, f"{ours / theirs:.2f}", f"{first:.1f} s"]
        )
        print(rows[-1], times[-1], flush=True)
    publish("measured", ["data", "right from", "score", "right, of 10", "`success`, of 10"], rows)
    header = ["data", "starts", "jplo", "NumPy", "jplo / NumPy", "jplo's first call"]
    publish("measured-speed", header, times)


def shuffled() -> None:
    """The crystals with their intensities shuffled within shells, three times each."""
    rows = []
    for name in CRYSTALS:
        crystal, measured = read_crystal(outside(f"data/crystals/{name}"))
        spoilt = (
            reduced(crystal, shuffled_in_shells(crystal, measured, [SEED, n])) for n in range(3)
        )
        found = [solve_reflections(data, KEYS[0], 1.0) for data in spoilt]
        rows.append([f"`{name.partition('.')[0]}`", len(found), sum(one.success for one in found)])
    publish("shuffled-crystals", ["data", "shuffles", "`success`"], rows)


def objects(seed: int = SEED) -> None:
    """100 simulated objects, against the textbook's shrinkwrap at three thresholds."""
    patterns = [simulated([seed, number]) for number in range(100)]
    found = [jplo.solve(p.operator, p.b, **p.options) for p in patterns]
    scores = np.array([_likeness_of(*pair) for pair in zip(patterns, found, strict=True)])
    is_success = np.array([one.success for one in found])
    counts = (
        scores >= RIGHT,
        is_success & (scores >= RIGHT),
        scores < WRONG,
        is_success & (scores < WRONG),
    )
    rows = [["`auto`", *map(np.sum, counts)]]
    print(rows, flush=True)
    for threshold in 0.1, 0.17, 0.25:

        def best_of_three(p: Pattern, threshold: float = threshold) -> float:
            weights, nonnegative = p.options.values()
            starts = (
                textbook.shrinkwrap(p.b, weights, threshold, [seed, n], nonnegative)
                for n in range(3)
            )
            return likeness(min(starts, key=lambda start: start[1])[0], p.reference, p.b.shape)

        scores = np.array([best_of_three(p) for p in patterns])
        rows.append(
            [
                f"NumPy shrinkwrap at {threshold}",
                (scores >= RIGHT).sum(),
                "",
                (scores < WRONG).sum(),
                "",
            ]
        )
    publish(
        "objects", ["method", "right", "right and `success`", "wrong", "wrong and `success`"], rows
    )


def pictures() -> None:
    """A grain, a Siemens star and a molecule, each beside what was measured of it."""
    grain, star = _pattern("bragg"), np.load(outside("data/diffraction/ptychography.npz"))
    solid = abs(np.reshape(_picture("bragg").solve(KEYS[0]).x, grain.operator.signal_shape))
    x = np.reshape(_ptychography().solve(KEYS[0]).x, star["lit"].shape)
    phase = np.where(star["lit"], np.angle(x / x[star["lit"]].mean()), np.nan)
    shown = {
        "a Bragg peak (Argonne), on a log scale": np.log1p(grain.b[len(grain.b) // 2]),
        "auto: the grain's modulus, one slice": solid[solid.sum((1, 2)).argmax()],
        "one of 16 frames (PETRA III P25)": star["counts"][8],
        "auto: the star's phase, where it is lit": phase[
            np.ix_(star["lit"].any(1), star["lit"].any(0))
        ],
    }
    figure, axes = panels(4, width=3.3)
    for ax, (title, values) in zip(axes, shown.items(), strict=True):
        ax.imshow(values, cmap="magma")
        ax.set_title(title, fontsize="medium")
        ax.set_axis_off()
    figure.set_figheight(3.5)
    save(figure, "diffraction")
    figure, (ax,) = panels(1, width=6)
    path = outside("data/crystals/twin4.hkl")
    draw_peaks(read_crystal(path)[0], jplo.solve_crystal(path), ax)
    ax.set_title(f"{ax.get_title()} (data: D. Kratzert)", fontsize="medium")
    save(figure, "crystal")


if __name__ == "__main__":
    run_parts(recovery, shuffled, objects, pictures)
