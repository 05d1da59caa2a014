"""One chain of a horseshoe, as compiled code sees it.

A leaf is a cross elasticity: its group's mean + sd z, with z standard normal, and
sd = the leaves' global scale x its group's reach x its own half-Cauchy local scale.
"""

from typing import NamedTuple

import numpy as np

#: The rows of `Chain.scales`.
OF_LEAVES, OF_GROUPS = 0, 1


class Regressions(NamedTuple):
    """`[equation, column]`. The columns are the leaves, and then the other coefficients."""

    value: np.ndarray
    sd: np.ndarray  # of the prior, and zero where there is no elasticity
    centre: np.ndarray  # of the prior, for the other coefficients
    slope: np.ndarray  # of the log-likelihood at `value`, times the noise variance
    gram: np.ndarray  # [equation, column + 1, column + 1], with the target last


class Groups(NamedTuple):
    """`[row group, column group]`, with mean ~ N(parent_mean, (their global scale x reach)²)."""

    mean: np.ndarray
    reach: np.ndarray  # the product of its local scale and its ancestors'
    parent_mean: np.ndarray
    parent_reach: np.ndarray


class Ladders(NamedTuple):
    """The values open to some scales, evenly spaced in the log, so that any prior will do."""

    values: np.ndarray  # [scale, rung]
    log_prior: np.ndarray  # [scale, rung]
    at: np.ndarray  # [scale] its current rung


class Axis(NamedTuple):
    """How the equations, or the prices, fall into groups."""

    group: np.ndarray  # [member]
    members: np.ndarray  # in the order of their groups
    starts: np.ndarray  # [group + 1] where each begins in `members`

    @classmethod
    def of(cls, group: np.ndarray) -> "Axis":
        starts = np.r_[0, np.bincount(group).cumsum()]
        return cls(group, np.argsort(group, kind="stable"), starts)


class Layout(NamedTuple):
    """What all chains share."""

    rows: Axis
    columns: Axis
    filled: np.ndarray  # [row group, column group] it has leaves
    has_means: bool  # false for a flat horseshoe, which is one group with a mean of zero
    has_reaches: bool  # false where the groups are the top of their tree
    counts: np.ndarray  # [equation] its observations
    moves_noise: bool


class Chain(NamedTuple):
    regressions: Regressions
    groups: Groups
    scales: Ladders
    noise: Ladders
    stream: np.ndarray
