"""Train a measurement matrix through the solver with optax, under a fixed power budget."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jplo
from experiments.common import KEY, panels, publish, save

D, M, K, NOISE = 24, 40, 3, 0.05
STEPS, BATCH, HELD_OUT = 300, 32, 2000


def with_unit_power(A: Array) -> Array:
    """A with a mean square entry of 1."""
    return A / jnp.sqrt(jnp.mean(A**2))


def log_error(A: Array, key: Array) -> Array:
    """log₁₀ of the error on one signal. Low indices are likelier, which A can learn to use."""
    support_key, values_key, noise_key = jax.random.split(key, 3)
    support = jax.random.choice(support_key, D, (K,), replace=False, p=jnp.exp(-jnp.arange(D) / 5))
    x = jnp.zeros(D).at[support].set(jax.random.normal(values_key, (K,)))
    x /= jnp.linalg.norm(x)
    A = with_unit_power(A)
    b = (A @ x) ** 2 + NOISE * jax.random.normal(noise_key, (M,))
    return jnp.log10(jplo.relative_error(jplo.estimate(A, b, K, noise=NOISE).x, x))


@jax.jit
def batch_loss(A: Array, keys: Array) -> Array:
    """Each signal's `log_error`."""
    return jax.vmap(log_error, (None, 0))(A, keys)


def main() -> None:
    """Train, then compare with the random start on held-out signals."""
    start_key, training_key, test_key = jax.random.split(KEY, 3)
    start = with_unit_power(jax.random.normal(start_key, (M, D)))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))

    def update(carry: tuple[Array, optax.OptState], keys: Array) -> tuple[tuple, Array]:
        A, state = carry
        value, gradient = jax.value_and_grad(lambda A: batch_loss(A, keys).mean())(A)
        change, state = optimiser.update(gradient, state)
        return (with_unit_power(A + change), state), value

    keys = jax.random.split(training_key, (STEPS, BATCH))
    (learnt, _), history = jax.lax.scan(update, (start, optimiser.init(start)), keys)
    held_out = jax.random.split(test_key, HELD_OUT).reshape(-1, 40)
    before, after = (
        -20 * np.ravel([batch_loss(A, keys) for keys in held_out]) for A in (start, learnt)
    )

    figure, axes = panels(2)
    axes[0].plot(-20 * history, linewidth=0.8)
    axes[0].set(xlabel="training step", ylabel="reconstruction SNR of the batch (dB)")
    for A, label, marker in ((start, "random start", "o"), (learnt, "learnt", "s")):
        axes[1].plot((A**2).mean(0), marker=marker, label=label)
    axes[1].set(xlabel="column of A", ylabel="mean square entry")
    axes[1].legend()
    save(figure, "learn_matrix")
    gain = f"{np.mean(after - before):.1f} ± {1.96 * np.std(after - before) / HELD_OUT**0.5:.1f} dB"
    publish(
        "learn-matrix",
        ["random start", "learnt", "gain"],
        [[f"{before.mean():.1f} dB", f"{after.mean():.1f} dB", gain]],
    )


if __name__ == "__main__":
    main()
