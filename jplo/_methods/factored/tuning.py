"""The factored method's constants."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Of the rounds. Sizes are stated for the paper's problem, and grow by powers of d and k."""

    paper_d: int = 50
    paper_k: int = 5

    # The shape of a round. More columns waste more on an easy problem, and refine less often.
    columns: int = 16
    rank: int = 2
    long_rank: int = 4
    long_from: int = 256

    # More steps find more of what a start can reach, and leave time for fewer starts.
    steps: int = 40
    steps_power: float = 0.2
    first_share: float = 0.52
    """Of the steps, in the first round, where m is just ample. It falls as m grows."""
    least_first_share: float = 0.2

    # More rounds recover from fewer measurements. Only failures take longer.
    rounds: int = 100
    least_rounds: int = 6
    rounds_power_of_d: float = -0.4
    rounds_power_of_k: float = -0.7
    hopeless_share: float = 0.2
    hopeless_power: int = 2
    """The further m is below the uniqueness count, the sparser than k an x must be to be found."""

    # A strong penalty needs fewer measurements, but can trap V in one spike, which fits flat
    # Fourier data deceptively well. So it is weak where m alone would nearly do, and now and then.
    strength: float = 0.066
    strength_power_of_log: float = 1.4
    strength_power_of_k: float = 0.18
    weak_strength: float = 0.1
    weak_every: int = 4
    softness: float = 0.27
    rank_weight: float = 0.057
    """Higher reaches rank one before the extra columns have helped."""

    # Wider spreads over the rounds suit more signals, and waste more rounds on each.
    k_spread: float = 2.0
    strength_spread: float = 1.6

    # The steps within a round.
    momentum: float = 0.965
    """Higher crosses flat regions sooner, and overshoots more."""
    length_growth: float = 1.75
    longest: float = 2.0
    """Longer steps end sooner, until they oscillate."""
    outlier_residual: float = 0.5
    """Under the robust loss, a larger error of an amplitude pulls no harder."""
