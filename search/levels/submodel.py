"""A submodel's parameters for a new level: its population part, and the covariances of its effects.

A fold's weights make the reference's population parameters those without level j, but that level's
effects stay in every draw. Three steps keep them out of the submodel:

1. Where the projection is not unique, take the group effects v that minimise
   (v - v*)'Σ⁻¹(v - v*), for the reference's v* and the submodel's Σ. The population coefficients
   are then the reference's plus the generalised least-squares fit of the omitted terms, as in
   ``project``. In another metric they would not be, where intercepts and slopes are correlated.
2. The covariance is the reference's, plus what the submodel adds to the other levels' scatter.
3. What is left, t = η - Xβ - Zv*, is what the submodel omits. Level j's share in fitting it is
   taken out by the block form of the deletion formula, with V = W⁻¹ + ZΛΛ'Z' and A = X'V⁻¹X + P:
   Δβ = -(A - Xⱼ'Vⱼ⁻¹Xⱼ)⁻¹Xⱼ'Vⱼ⁻¹tⱼ.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from projsel.arrays import Floats, Ints
from projsel.mixed import Layout
from projsel.projection.ambiguity import Ambiguity
from projsel.projection.population import Parameters, effects_of, lost_to_shrinkage
from projsel.search.levels.density import square_root
from projsel.search.levels.factor import Effects, effects_in, local_components
from projsel.search.smoother import Smoother
from projsel.solver import Fits

_MOST_CELLS = 50_000_000  # of X; beyond it the effects of crossed factors are held
_MOST_COLUMNS = 2_000
_ALONE = 1e-6  # 1 - h of a direction that only the level itself informs
_LEAST_VARIANCE = 1e-6  # as a share of the largest, so that a singular Σ has an inverse


class _Block(NamedTuple):
    """Levels of one size, stacked. Whitened by Vⱼ, X A^(-1/2) is U√h R'."""

    rows: Ints  # (levels, size)
    root: Floats  # √W
    local: Floats  # the left singular vectors of √W ZΛ
    shrink: Floats  # 1 - 1/√(1 + s²) for its singular values s
    left: Floats  # U
    leverage: Floats  # h
    columns: Floats  # X A^(-1/2), whitened

    def whiten(self, values: Floats, back: bool = False) -> Floats:
        """Apply V^(-1/2) to (levels, size, any), or undo it."""
        shrink = self.shrink / (self.shrink - 1) if back else self.shrink
        values = values if back else values * self.root
        values = values - self.local @ (shrink[..., None] * (self.local.swapaxes(1, 2) @ values))
        return values / np.maximum(self.root, 1e-150) if back else values


def _spherical(layout: Layout, covariance: Floats, component: int) -> Floats:
    _, _, width, first = layout.structure.components[component]
    root = square_root(covariance[None, component, :width, :width])[0]
    return layout.structure.values[:, first : first + width] @ root


def _spread_out(columns: Floats, places: Ints) -> Floats:
    """Give each place its own copy of the columns."""
    indicators = places[..., None] == np.arange(places.max() + 1)
    return (indicators[..., None] * columns[..., None, :]).reshape(*places.shape, -1)


def _population_columns(layout: Layout, covariance: Floats, local: list[int]) -> Floats:
    """Return X with its penalised columns first, scaled so that their penalty is I."""
    structure = layout.structure
    n_factors, (_, counts, widths, _) = structure.codes.shape[1], structure.components.T
    crossed = [c for c in range(n_factors) if c not in local]
    size = counts[crossed] @ widths[crossed]
    if size > _MOST_COLUMNS or size * len(structure.dense) > _MOST_CELLS:
        crossed = []
    parts = [_spread_out(_spherical(layout, covariance, c), structure.codes[:, c]) for c in crossed]
    smooths = slice(max(n_factors, 1), None)
    scales = np.repeat(np.sqrt(covariance[smooths, :1, :1].ravel()), counts[smooths])
    return np.hstack([*parts, structure.dense * np.append(scales, np.ones(structure.n_fixed))])


def _blocks(layout: Layout, smoother: Smoother, levels: Ints, local: list[int]) -> list[_Block]:
    covariance, structure = smoother.relative_covariance, layout.structure
    columns = _population_columns(layout, covariance, local)
    if not columns.shape[1]:
        return []
    spherical = {c: _spherical(layout, covariance, c) for c in local}
    order, sizes = np.argsort(levels, kind="stable"), np.bincount(levels)
    starts, blocks, nothing = np.cumsum(sizes) - sizes, [], np.empty(0)
    for size in np.unique(sizes[sizes > 0]):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        root, parts = np.sqrt(smoother.weights[rows])[..., None], [np.zeros((*rows.shape, 1))]
        for c in local:
            places = [np.unique(own, return_inverse=True)[1] for own in structure.codes[rows, c]]
            parts.append(_spread_out(spherical[c][rows], np.array(places)))
        vectors, values, _ = np.linalg.svd(root * np.concatenate(parts, 2), full_matrices=False)
        block = _Block(rows, root, vectors, 1 - (1 + values**2) ** -0.5, nothing, nothing, nothing)
        blocks.append(block._replace(columns=block.whiten(columns[rows])))

    stacked = np.vstack([block.columns.reshape(-1, columns.shape[1]) for block in blocks])
    penalty = np.eye(columns.shape[1])[: columns.shape[1] - structure.n_fixed]
    upper = np.linalg.qr(np.vstack([stacked, penalty, 1e-9 * np.eye(columns.shape[1])]), mode="r")
    inverse = solve_triangular(upper, np.eye(len(upper)))
    for place, block in enumerate(blocks):
        whitened = block.columns @ inverse
        left, values, _ = np.linalg.svd(whitened, full_matrices=False)
        blocks[place] = block._replace(left=left, leverage=values**2, columns=whitened)
    return blocks


class _Metric(NamedTuple):
    """One component's effects, in coordinates where their covariance is I."""

    root: Floats  # Σ^(1/2)
    whitening: Floats  # Σ^(-1/2) for each level, less what that level's rows do not identify

    @classmethod
    def of(cls, layout: Layout, ambiguity: Ambiguity, covariance: Floats, c: int) -> "_Metric":
        _, count, width, _ = layout.structure.components[c]
        floor = _LEAST_VARIANCE * covariance.max() or 1.0
        (root,) = square_root(covariance[None, c, :width, :width] + floor * np.eye(width))
        whitening = np.tile(np.linalg.inv(root), (count, 1, 1))
        if c == 0:
            inverse = whitening[ambiguity.levels]
            free = inverse @ ambiguity.free
            whitening[ambiguity.levels] -= free @ np.linalg.pinv(free) @ inverse
        return cls(root, whitening)

    def whiten(self, effects: Floats) -> Floats:
        """Take (any, levels, width) to (any, levels * width)."""
        whitened = np.einsum("lab,slb->sla", self.whitening, effects)
        return whitened.reshape(len(effects), whitened.shape[1] * whitened.shape[2])


@dataclass(frozen=True, eq=False)
class NewLevelSubmodel:
    """Takes one submodel's fits to its parameters for a new level."""

    layout: Layout
    components: dict[str, int]
    anchored: dict[str, int]  # the other components that can trade with those
    metrics: dict[int, _Metric]  # of both kinds of component, in that order
    null_space: Floats  # an orthonormal basis, among their whitened effects
    blocks: list[_Block]
    levels: Ints  # each row's

    @classmethod
    def of(
        cls, layout: Layout, smoother: Smoother, levels: Ints, local: list[str]
    ) -> "NewLevelSubmodel":
        components, ambiguity = local_components(layout, local), Ambiguity.of(layout.problem)
        shared = ambiguity.shared * (np.abs(ambiguity.shared) > 1e-9)
        anchored = {
            each.label: c
            for c, each in enumerate(layout.components)
            if each and components and each.label not in components
            if shared[each.coefficients].any()
        }
        metrics = {
            c: _Metric.of(layout, ambiguity, smoother.covariance, c)
            for c in (components | anchored).values()
        }
        directions = [
            metric.whiten(effects_of(layout, shared.T, c)) for c, metric in metrics.items()
        ]
        basis, sizes, _ = np.linalg.svd(np.hstack([shared.T[:, :0], *directions]).T, False)
        null_space = basis[:, sizes > 1e-9 * sizes.max(initial=0.0)]
        blocks = _blocks(layout, smoother, levels, list(components.values()))
        return cls(layout, components, anchored, metrics, null_space, blocks, levels)

    @cached_property
    def residual_degrees(self) -> Floats:
        """Each level's observations, less the degrees of freedom that its effects take."""
        degrees = np.bincount(self.levels, self.layout.design.observations.weights)
        for block in self.blocks:
            degrees[self.levels[block.rows[:, 0]]] -= (1 - (1 - block.shrink) ** 2).sum(axis=1)
        return np.maximum(degrees, 0.0)

    def _theirs(self, reference: dict[str, Effects], label: str, c: int) -> Effects:
        """Return v*: the reference's effects that the submodel has too, given those that it lacks.

        Only that residual is free of trends in the group-level predictors. The part that an omitted
        slope predicts counts as omitted with it.
        """
        component, effects = self.layout.components[c], reference[label]
        assert component is not None
        kept = [effects.names.index(name) for name in component.effects]
        values, covariance = effects.values[:, :, kept], effects.covariance[:, kept][:, :, kept]
        if omitted := [place for place in range(len(effects.names)) if place not in kept]:
            rows = effects.covariance[:, omitted]
            slopes = np.linalg.pinv(rows[:, :, omitted], hermitian=True) @ rows[:, :, kept]
            values = values - effects.values[:, :, omitted] @ slopes
            covariance = covariance - rows[:, :, kept].swapaxes(1, 2) @ slopes
        return effects._replace(values=values, covariance=covariance)

    def _nearest(self, fitted: Parameters, reference: dict[str, Effects]) -> list[Floats]:
        """Return v - v* for each local component."""
        gaps = [
            self.metrics[c].whiten(
                effects_of(self.layout, fitted.coefficients, c)
                - self._theirs(reference, label, c).values
            )
            for label, c in (self.components | self.anchored).items()
        ]
        flat = np.hstack(gaps)
        flat -= flat @ self.null_space @ self.null_space.T
        parts = np.split(flat, np.cumsum([gap.shape[1] for gap in gaps]), axis=1)
        roots = [self.metrics[c].root for c in self.components.values()]
        return [
            part.reshape(len(part), -1, len(root)) @ root
            for part, root in zip(parts, roots, strict=False)
        ]

    def _deleted(self, omitted: Floats) -> Floats:
        """Return how each row's population part changes when its level is left out."""
        whitened = [block.whiten(omitted.T[block.rows]) for block in self.blocks]
        fit = sum(
            np.tensordot(block.columns, own, ((0, 1), (0, 1)))
            for block, own in zip(self.blocks, whitened, strict=True)
        )
        change = np.zeros(omitted.shape[::-1])
        for block, own in zip(self.blocks, whitened, strict=True):
            spare = 1 - block.leverage
            factors = np.where(spare > _ALONE, block.leverage / np.maximum(spare, _ALONE), 0.0)
            along = block.left.swapaxes(1, 2) @ (own - block.columns @ fit)
            change[block.rows] = -block.whiten(block.left @ (factors[..., None] * along), back=True)
        return change.T * (self.layout.problem.weights > 0)

    def _covariances(self, c: int, theirs: Effects, values: Floats, lost: Floats) -> Floats:
        """Return Σ without each effect's level of the factor that is left out."""
        (_, count, width), blocks = values.shape, self.layout.structure.blocks
        added = values[..., None] * values[:, :, None]
        added -= theirs.values[..., None] * theirs.values[:, :, None]
        folds = np.zeros(count, np.int64)
        folds[theirs.codes] = self.levels
        by_fold = np.zeros((len(values), folds.max() + 1, width, width))
        np.add.at(by_fold.swapaxes(0, 1), folds, added.swapaxes(0, 1))
        n_others = np.maximum(count - np.bincount(folds), 1)[:, None, None]
        others = (by_fold.sum(axis=1, keepdims=True) - by_fold) / n_others
        is_free = np.zeros((width, width))
        for _, first, size in blocks[blocks[:, 0] == c]:
            is_free[first : first + size, first : first + size] = 1.0
        change = (others + lost[:, None, c, :width, :width] / count) * is_free
        return (theirs.covariance[:, None] + change)[:, folds]

    def __call__(
        self, target: Floats, fits: Fits, reference: dict[str, Effects]
    ) -> tuple[Floats, list[Effects]]:
        """Return the population part of each fit without each row's level, and the new effects."""
        layout, fitted, population = self.layout, Parameters.of(fits), fits.linpred.copy()
        omitted, effects, theirs = target - fits.linpred, [], []
        for label, c in self.components.items():
            own = self._theirs(reference, label, c)
            theirs.append(effects_in(layout, c, own.values, own.covariance))
        if theirs:
            lost, gaps = lost_to_shrinkage(layout, fitted), self._nearest(fitted, reference)
            for c, own, gap in zip(self.components.values(), theirs, gaps, strict=True):
                values = own.values + gap
                covariance = self._covariances(c, own, values, lost)
                effects.append(own._replace(values=values, covariance=covariance))
                population -= effects[-1].contribution()
                omitted += own._replace(values=gap).contribution()
        return population + self._deleted(omitted), effects
