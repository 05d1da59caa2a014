"""The state of one chain under a horseshoe prior, as arrays for compiled code.

A leaf of the prior's tree is a cross elasticity. It equals its group's mean + sd z, where z is
standard normal and sd = the leaves' global scale x its group's multiplier x its own half-Cauchy
local scale. A group's multiplier is the product of its local scale and its ancestors'.
"""

from typing import NamedTuple

import numpy as np

#: The rows of `Chain.scales`.
LEAVES, GROUPS = 0, 1


class Regressions(NamedTuple):
    """`[equation, column]`. The columns are the leaves, and then the other coefficients."""

    value: np.ndarray
    sd: np.ndarray  # of the prior, and zero where there is no elasticity
    centre: np.ndarray  # of the prior, for the other coefficients
    slope: np.ndarray  # of the log-likelihood at `value`, times the noise variance
    gram: np.ndarray  # [equation, column + 1, column + 1], with the target last


class Groups(NamedTuple):
    """`[row group, column group]`. A mean is N(parent_mean, (global scale x multiplier)²)."""

    mean: np.ndarray
    multiplier: np.ndarray
    parent_mean: np.ndarray
    parent_multiplier: np.ndarray


class ScaleGrids(NamedTuple):
    """For each of some scales, a grid of values that are evenly spaced in the log.

    The log prior is tabulated on the grid, so compiled code can sample under any prior.
    """

    values: np.ndarray  # [scale, point]
    log_prior: np.ndarray  # [scale, point]
    at: np.ndarray  # [scale] the index of the current value


class Axis(NamedTuple):
    """How the equations, or the prices, fall into groups."""

    group: np.ndarray  # [member]
    members: np.ndarray  # in the order of their groups
    starts: np.ndarray  # [group + 1] where each begins in `members`

    @classmethod
    def of(cls, group: np.ndarray) -> "Axis":
        starts = np.r_[0, np.bincount(group).cumsum()]
        return cls(group, np.argsort(group, kind="stable"), starts)


class Structure(NamedTuple):
    """The grouping of the elasticities, and the other facts that all chains share."""

    rows: Axis
    columns: Axis
    groups: np.ndarray  # [group, 2] the row and column of each group with a mean to learn
    has_group_scales: bool  # false where the groups are the top of their tree
    counts: np.ndarray  # [equation] the number of observations
    moves_noise: bool  # whether to update the noise


class Chain(NamedTuple):
    """Everything that `run_rounds` updates."""

    regressions: Regressions
    groups: Groups
    scales: ScaleGrids
    noise: ScaleGrids
    rng: np.ndarray  # the state of the random number generator
