"""From unconstrained scale parameters to covariance roots, with their prior and its gradient.

The parameters are, for each covariance block, its log standard deviations and then the rows of
its correlation factor (each divided by its diagonal entry); then, under the horseshoe, the log
global scale, the log slab and each term's log local scale.
Each is relative to its prior's scale.
"""

from typing import NamedTuple

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.reference_models.prior import SD_DEGREES, SLAB_DEGREES, ScaledPrior
from projsel.runtime.jit import subroutine


class ScalePrior(NamedTuple):
    """What the kernels need of a ``ScaledPrior``, with the blocks that it is for."""

    blocks: Ints
    block_scales: Floats
    fixed_sd: Floats
    local_scales: Ints
    global_scale: float
    slab_scale: float
    lkj: float

    @classmethod
    def of(cls, blocks: Ints, prior: ScaledPrior) -> "ScalePrior":
        return cls(blocks, *(getattr(prior, name) for name in cls._fields[1:]))


def count_scales(blocks: Ints, prior: ScaledPrior) -> int:
    """Return the number of scale parameters."""
    sizes, n_local = blocks[:, 2], int(prior.local_scales.max(initial=-1)) + 1
    return int(sizes @ (sizes + 1)) // 2 + n_local + 2 * bool(n_local)


def horseshoe_scales(scales: Floats, prior: ScaledPrior) -> dict[str, Floats]:
    """Return the horseshoe's own parameters, from draws of all the scale parameters."""
    of_columns = prior.local_scales[prior.local_scales >= 0]
    if not len(of_columns):
        return {}
    own = np.exp(scales[:, -of_columns.max() - 3 :])
    return {
        "global_scale": prior.global_scale * own[:, 0],
        "slab_variance": (prior.slab_scale * own[:, 1]) ** 2,
        "local_scale": own[:, 2 + of_columns],
    }


@subroutine
def half_t(log_value: float, degrees: float) -> tuple[float, float]:
    """Return the log density of the log of a half-Student-t variable, and its slope."""
    square = np.exp(2.0 * log_value)
    density = log_value - 0.5 * (degrees + 1.0) * np.log1p(square / degrees)
    return density, 1.0 - (degrees + 1.0) * square / (degrees + square)


@subroutine
def fill_roots(point: Floats, prior: ScalePrior, root: Floats, gradient: Floats) -> float:
    """Fill in the roots and the log prior's gradient, and return the log prior."""
    blocks, at, density = prior.blocks, 0, 0.0
    for block in range(blocks.shape[0]):
        c, first, size = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        power = size + 2.0 * prior.lkj - 1.0  # the LKJ density with this map's Jacobian
        free = at + size
        for row in range(size):
            own, gradient[at + row] = half_t(point[at + row], SD_DEGREES)
            square = 1.0
            for column in range(row):
                square += point[free + column] ** 2
            density += own - 0.5 * power * np.log(square)
            scale = prior.block_scales[block] * np.exp(point[at + row]) / np.sqrt(square)
            root[c, first + row, first + row] = scale
            for column in range(row):
                root[c, first + row, first + column] = scale * point[free + column]
                gradient[free + column] = -power * point[free + column] / square
            free += row
        at = free

    first_fixed = root.shape[0] - prior.fixed_sd.size
    overall = slab = 0.0
    if point.size > at:
        own, gradient[at] = half_t(point[at], 1.0)
        inverse = np.exp(-2.0 * point[at + 1])  # the slab's square is inverse gamma
        density += own - SLAB_DEGREES * (point[at + 1] + 0.5 * inverse)
        gradient[at + 1] = SLAB_DEGREES * (inverse - 1.0)
        overall = prior.global_scale * np.exp(point[at])
        slab = prior.slab_scale * np.exp(point[at + 1])
    product = 1.0
    for column in range(prior.fixed_sd.size):
        if not np.isnan(prior.fixed_sd[column]):
            root[first_fixed + column, 0, 0] = prior.fixed_sd[column]
            continue
        local = at + 2 + prior.local_scales[column]
        if column and prior.local_scales[column] == prior.local_scales[column - 1]:
            root[first_fixed + column, 0, 0] = root[first_fixed + column - 1, 0, 0]
            continue
        own = np.exp(point[local])
        half_cauchy = own / (1.0 + own * own)
        gradient[local] = 1.0 - 2.0 * own * half_cauchy
        spike = overall * own
        root[first_fixed + column, 0, 0] = spike * slab / np.sqrt(spike * spike + slab * slab)
        product *= half_cauchy
        if product < 1e-200:  # one logarithm serves many columns
            density += np.log(product)
            product = 1.0
    return float(density + np.log(product))


@subroutine
def pull_back(
    point: Floats, prior: ScalePrior, root: Floats, pull: Floats, gradient: Floats
) -> float:
    """Add to ``gradient`` that of a function whose gradient in the roots is ``pull``.

    Returns that function's slope in the log of a factor that all roots share.
    """
    blocks, at, total = prior.blocks, 0, 0.0
    for block in range(blocks.shape[0]):
        c, first, size = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        free = at + size
        for row in range(size):
            along, square = 0.0, 1.0
            for column in range(first, first + row + 1):
                along += root[c, first + row, column] * pull[c, first + row, column]
            for column in range(row):
                square += point[free + column] ** 2
            gradient[at + row] += along
            total += along
            for column in range(row):
                direct = root[c, first + row, first + row] * pull[c, first + row, first + column]
                gradient[free + column] += direct - along * point[free + column] / square
            free += row
        at = free

    first_fixed = root.shape[0] - prior.fixed_sd.size
    by_slab = np.exp(-point[at + 1]) / prior.slab_scale if point.size > at else 0.0
    for column in range(prior.fixed_sd.size):
        sd = root[first_fixed + column, 0, 0]
        along, slab_share = sd * pull[first_fixed + column, 0, 0], (sd * by_slab) ** 2
        total += along
        if np.isnan(prior.fixed_sd[column]):
            gradient[at + 2 + prior.local_scales[column]] += (1.0 - slab_share) * along
            gradient[at] += (1.0 - slab_share) * along
            gradient[at + 1] += slab_share * along
    return total
