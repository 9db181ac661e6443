"""300 stars from three coded diffraction patterns, and how the cost grows with the pixels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jplo
from experiments.benchmark import probe
from experiments.common import SEED, panels, peak_mib, publish, run_parts, save, timed
from jplo._methods.factored.descent import Descent, descend
from jplo._methods.factored.tuning import Tuning
from jplo._methods.space import OperatorSpace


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

    # Through `solve`, the refinement's varying work would drown a few iterations.
    @jax.jit
    def iterate(A: Any, amplitudes: Any, steps: int) -> Any:
        settings = Descent(jnp.float32(len(b)), steps, *jnp.float32([1e-3, 0.02, 0.02]))
        factor = jnp.full((4, 1, 2, side**2), 1 / side, jnp.float32)
        return descend(OperatorSpace(A, 2, 2), amplitudes, factor, settings, False, Tuning())[0]

    amplitudes = jnp.sqrt(b / b.mean()).astype(jnp.float32)

    @jax.jit
    def transforms(fields: Any) -> Any:
        return jax.lax.fori_loop(0, 10, lambda _, f: jnp.fft.ifft2(jnp.fft.fft2(f)), fields)

    short, long = (timed(lambda n=n: iterate(A, amplitudes, n), repeats=4)[0] for n in (1, 11))
    fields = jnp.ones((4, 3, side, side), jnp.complex64)
    memory = jax.jit(lambda A, b: jplo.solve(A, b, 300)).lower(A, b).compile().memory_analysis()
    allocated = memory.temp_size_in_bytes + memory.argument_size_in_bytes
    return [(long - short) / 10, timed(lambda: transforms(fields), 4)[0] / 10, allocated / 2**20]


def picture() -> None:
    """The field recovered, with k given and unknown."""
    rows = []
    for k in (300, None):
        error, seconds, peak = probe(2, "recover", k, module="experiments.star_field")
        rows.append([k or "unknown", f"{error:.0e}", f"{seconds:.1f} s", f"{peak:,.0f} MiB"])
    publish("star-field", ["k", "error", "time, warm", "peak memory"], rows)


def growth() -> None:
    """An iteration and the memory, at ten times the pixels."""
    small, large = (
        np.array(probe(1, "costs", n, module="experiments.star_field")) for n in (256, 810)
    )
    rows = [
        [name, f"{1e3 * c[0]:.0f} ms", f"{1e3 * c[1]:.1f} ms", f"{c[2]:,.0f} MiB"]
        for name, c in (("256²", small), ("810²", large))
    ]
    rows.append(["growth, for 10.0× the pixels", *(f"{ratio:.1f}×" for ratio in large / small)])
    publish("star-growth", ["pixels", "an iteration", "its FFTs alone", "memory of `solve`"], rows)


if __name__ == "__main__":
    run_parts(picture, growth)
