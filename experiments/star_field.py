"""300 stars from three coded diffraction patterns, and how the cost grows with the pixels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jplo._solve.pipeline import prepare

import jplo
from experiments.benchmark import probe
from experiments.common import SEED, panels, peak_mib, publish, save, timed
from jplo._foundations.pytree import cast_floats
from jplo._methods.factored import descent
from jplo._methods.factored.method import _round_settings
from jplo._solve.inputs import gather


def star_field(side: int) -> tuple[jplo.CodedDiffraction, Any, np.ndarray]:
    """Masks of random phase, their patterns, and the field."""
    rng, x = np.random.default_rng(SEED), np.zeros(side**2)
    x[rng.choice(x.size, 300, replace=False)] = rng.uniform(0.1, 1, 300)
    A = jplo.CodedDiffraction(np.exp(2j * np.pi * rng.random((3, side, side))))
    return A, abs(A @ x) ** 2, x


def recover(k: int | None) -> tuple[float, float, float]:
    """The error, warm seconds and peak MiB at 256 × 256, with default options."""
    A, b, x = star_field(256)
    seconds, solution = timed(lambda: jplo.solve(A, b, k), repeats=2)
    peak = peak_mib()
    figure, axes = panels(2, width=3.8)
    shown = {"one of three patterns": b[: x.size], "auto's answer": abs(solution.x)}
    for ax, (title, image) in zip(axes, shown.items(), strict=True):
        ax.imshow(image.reshape(256, 256) ** 0.5, cmap="gray", interpolation="nearest")
        ax.set_title(title, fontsize="medium")
        ax.set_axis_off()
    save(figure, "star_field")
    return float(jplo.relative_error(solution.x, x)), seconds, peak


def costs(side: int) -> list[float]:
    """Seconds for an iteration and for its FFTs alone, and the MiB that `solve` allocates."""
    A, b, _ = star_field(side)

    @jax.jit
    def descend(A: Any, b: Any, steps: int) -> Any:
        method = jplo.Factored(steps=steps)
        problem = prepare(gather(A, b, 300), method).problem
        state = method.init(problem, jax.random.key(0))
        settings, _ = _round_settings(problem, state.rounds, steps)
        factor = jnp.full(method._shape(state.space, len(b)), 1 / side, jnp.float32)
        amplitudes, settings = cast_floats((problem.amplitudes, settings), jnp.float32)
        return descent.descend(state.space, amplitudes, factor, settings, False)

    @jax.jit
    def transforms(fields: Any) -> Any:
        return jax.lax.fori_loop(0, 10, lambda _, f: jnp.fft.ifft2(jnp.fft.fft2(f)), fields)

    short, long = (timed(lambda n=n: descend(A, b, n), repeats=4)[0] for n in (1, 11))
    fields = jnp.ones((4, 3, side, side), jnp.complex64)
    memory = jax.jit(lambda A, b: jplo.solve(A, b, 300)).lower(A, b).compile().memory_analysis()
    allocated = memory.temp_size_in_bytes + memory.argument_size_in_bytes
    return [(long - short) / 10, timed(lambda: transforms(fields), 4)[0] / 10, allocated / 2**20]


if __name__ == "__main__":
    rows = []
    for k in (300, None):
        error, seconds, peak = probe(2, "recover", k, module="experiments.star_field")
        rows.append([k or "unknown", f"{error:.0e}", f"{seconds:.1f} s", f"{peak:,.0f} MiB"])
    publish("star-field", ["k", "error", "time, warm", "peak memory"], rows)
    small, large = (
        np.array(probe(1, "costs", n, module="experiments.star_field")) for n in (256, 810)
    )
    rows = [
        [name, f"{1e3 * c[0]:.0f} ms", f"{1e3 * c[1]:.1f} ms", f"{c[2]:,.0f} MiB"]
        for name, c in (("256²", small), ("810²", large))
    ]
    rows.append(["growth, for 10.0× the pixels", *(f"{ratio:.1f}×" for ratio in large / small)])
    publish("star-growth", ["pixels", "an iteration", "its FFTs alone", "memory of `solve`"], rows)
