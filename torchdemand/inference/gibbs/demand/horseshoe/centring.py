"""Partially non-centred moves of a mean or a scale that many cross elasticities depend on.

Each elasticity, or leaf, is its group's mean + sd z, with z standard normal. Given all local
scales, a shared mean or scale mixes slowly. So each leaf first gets a parametrisation at random:

- A non-centred leaf keeps its local scale and its z, so its elasticity changes with the move. This
  suits a leaf whose sd is too small for the data to detect.
- A centred leaf keeps its elasticity and |z|, so its local scale changes with the move.

A leaf is centred with probability v / (1 + v), where its information v is its prior variance times
the data's precision. The choices are auxiliary variables, so that probability is part of the target
density. A move multiplies the shared scale by `stretch`, and adds `shift` to the mean.
"""

import math
from typing import NamedTuple

import numpy as np

from torchdemand.core.jit.algebra import fill
from torchdemand.core.jit.compiled import no_allocation
from torchdemand.core.jit.random import uniform
from torchdemand.inference.gibbs.demand.horseshoe.chain import LEAVES, Chain, Structure


class Centring(NamedTuple):
    """Which leaves are centred, and the statistics that `moved_density` needs."""

    is_centred: np.ndarray  # [equation, price]
    noncentred: np.ndarray  # [leaf] the information v
    centred: np.ndarray  # [leaf, 3] v, 1 / (elasticity - mean), and the squared local scale
    counts: np.ndarray  # [2] how many leaves are non-centred, and how many centred
    quadratic: np.ndarray  # [5] in (stretch, shift), the log likelihood's gradient and -Hessian
    row: np.ndarray  # [2, price] scratch space


@no_allocation
def draw_centring(
    centring: Centring, chain: Chain, structure: Structure, rows: np.ndarray, columns: np.ndarray
) -> None:
    """Draw the parametrisation of each leaf in `rows` x `columns`, and fill in `centring`."""
    data, groups = chain.regressions, chain.groups
    scale = chain.scales.values[LEAVES, chain.scales.at[LEAVES]]
    is_noncentred, deviations, quadratic = centring.row[0], centring.row[1], centring.quadratic
    noncentred = centred = 0
    fill(quadratic, 0.0)
    for i in rows:
        g, gram = structure.rows.group[i], data.gram[i]
        precision = 1 / chain.noise.values[i, chain.noise.at[i]] ** 2
        for b in range(len(columns)):
            j = columns[b]
            h, sd = structure.columns.group[j], data.sd[i, j]
            deviation = data.value[i, j] - groups.mean[g, h]
            information = precision * gram[j, j] * sd**2
            is_centred = uniform(chain.rng) * (1 + information) < information
            centring.is_centred[i, j] = is_centred
            is_noncentred[b] = sd > 0 and not is_centred
            deviations[b] = is_noncentred[b] * deviation
            if is_centred:
                centring.centred[centred, 0] = information
                centring.centred[centred, 1] = 1 / deviation
                centring.centred[centred, 2] = (sd / (scale * groups.multiplier[g, h])) ** 2
                centred += 1
            else:
                centring.noncentred[noncentred] = information
                noncentred += 1
        for b in range(len(columns)):
            if is_noncentred[b]:
                j, with_deviations, with_shift = columns[b], 0.0, 0.0
                for c in range(len(columns)):
                    with_deviations += gram[j, np.uint64(columns[c])] * deviations[c]
                    with_shift += gram[j, np.uint64(columns[c])] * is_noncentred[c]
                quadratic[0] += precision * data.slope[i, j] * deviations[b]
                quadratic[1] += precision * data.slope[i, j]
                quadratic[2] += precision * with_deviations * deviations[b]
                quadratic[3] += precision * with_deviations
                quadratic[4] += precision * with_shift
    centring.counts[0], centring.counts[1] = noncentred, centred


@no_allocation
def moved_density(centring: Centring, stretch: float, shift: float) -> float:
    """The log target after a move, up to a constant, without the mean's and the scale's priors."""
    growth, q = stretch - 1, centring.quadratic
    second_order = q[2] * growth**2 + 2 * q[3] * growth * shift + q[4] * shift**2
    total, product = q[0] * growth + q[1] * shift - 0.5 * second_order, 1.0
    for leaf in range(centring.counts[0]):
        product *= 1 + centring.noncentred[leaf] * stretch**2
        if product > 1e100:  # take a log only before the product overflows
            total, product = total - math.log(product), 1.0
    inverse = 1 / stretch
    for leaf in range(centring.counts[1]):
        # Given |z|, a centred leaf's deviation from the mean is Cauchy.
        sd_ratio_sq = (1 - shift * centring.centred[leaf, 1]) ** 2
        cauchy = stretch + centring.centred[leaf, 2] * sd_ratio_sq * inverse
        product *= cauchy * (1 + 1 / (centring.centred[leaf, 0] * sd_ratio_sq))
        if not 1e-100 < product < 1e100:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)


@no_allocation
def move_leaves(
    centring: Centring,
    chain: Chain,
    structure: Structure,
    rows: np.ndarray,
    columns: np.ndarray,
    stretch: float,
    shift: float,
) -> None:
    """Apply an accepted move to the leaves. Call it before their groups' means are changed."""
    data, prices = chain.regressions, len(structure.columns.group)
    for i in rows:
        for j in columns:
            mean = chain.groups.mean[structure.rows.group[i], structure.columns.group[j]]
            deviation = data.value[i, j] - mean
            if centring.is_centred[i, j]:
                data.sd[i, j] *= abs(1 - shift / deviation)
            elif data.sd[i, j] > 0:
                change = shift + (stretch - 1) * deviation
                data.value[i, j] += change
                data.sd[i, j] *= stretch
                for k in range(prices):
                    data.slope[i, k] -= change * data.gram[i, j, k]
