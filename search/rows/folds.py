"""Folds of one row each (Vehtari, Gelman and Gabry 2017), integrated where they must be.

Plain importance sampling weights a draw by 1/p(yᵢ | ηᵢ). That fails when row i alone moves ηᵢ, as
in a small group. For such rows the coefficients are integrated out, and the weight is

    1 / p(yᵢ | y₋ᵢ, θ),   p(yᵢ | y₋ᵢ, θ) = ∫ p(yᵢ | η) N(η | mᵢ, vᵢ) dη,

which varies only with the scales θ. The draw has then to be moved as well, from ηᵢ to the cavity.
Given θ, a submodel's prediction fᵢ follows linearly, by cᵢ = Cov(fᵢ, ηᵢ | θ) / Var(ηᵢ | θ), so it
is scored over N(fᵢ + cᵢ(mᵢ - ηᵢ), cᵢ²vᵢ). With H the smoother without row i, cᵢ is (HK)ᵢᵢ/Kᵢᵢ.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from projsel.arrays import Floats, Ints
from projsel.projection import Projector, thin_draws
from projsel.projection.predictive import log_sum_exp
from projsel.projection.projector import FitCount
from projsel.runtime.threads import map_threads
from projsel.search.clusters import storage_type
from projsel.search.evaluation import HeldOut, Scores
from projsel.search.importance import Importance, Reweighted, Thinned
from projsel.search.likelihood import Likelihood, Sites, averaged_sites, integrate
from projsel.search.psis import smooth_log_weights
from projsel.search.rows.cavities import Cavities, CovarianceColumns, NormalPrior
from projsel.search.rows.deletion import CategoryDeletion, RowDeletion
from projsel.search.smoother import Smoother

_CELLS_AT_ONCE = 250_000
# Plain weights have k near the row's leverage, and a log-variance of that times its residual².
_SOME_LEVERAGE = 0.25
_HIGH_LEVERAGE = 0.45
_MOST_LOG_VARIANCE = 0.5
# Their mean square is 1, unless the draws had another prior, or are far from normal given θ.
_PLAUSIBLE_RESIDUALS = (0.5, 1.7)
_LARGEST_TILT = 2.0  # in standard deviations; it leaves a fiftieth of the draws effective


def _can_integrate(likelihood: Likelihood) -> bool:
    """The quadrature is in one dimension; a categorical response keeps its plain weights."""
    return not likelihood.family.predictor_shape


def _chunks(n_rows: int, n_draws: int) -> list[slice]:
    step = max(_CELLS_AT_ONCE // n_draws, 1)
    return [slice(row, row + step) for row in range(0, n_rows, step)]


@dataclass(frozen=True, eq=False)
class _Scorer:
    """Projects the thinned draws and scores rows. It is all that a remote task needs."""

    projector: Projector
    thinned: Thinned
    likelihood: Likelihood
    weighed: Reweighted
    sites: Sites
    integrated: Ints
    cavities: Cavities
    columns_of_k: CovarianceColumns | None
    own_linpred: Floats  # the reference's, on the integrated rows

    def __call__(self, task: tuple[frozenset[str], Ints]) -> tuple[Scores, FitCount]:
        labels, rows = task
        projector = self.projector.fork()
        if projector.returns_the_reference(labels, self.thinned.sample):
            return self.weighed.scores.take(rows), projector.count
        shape = (len(self.likelihood.draws), len(rows), *projector.family.predictor_shape)
        predicted, dispersions = np.empty(shape), []
        layout, novelty, slopes = projector.layout(labels), *np.zeros((2, len(rows)))
        deletion: RowDeletion | None = None
        together: CategoryDeletion | None = None
        for batch, targets in self.thinned:
            fits, divergence = projector.fit(labels, targets), projector.divergence
            if projector.family.predictor_shape:
                together = together or CategoryDeletion.of(projector, layout, fits, targets, rows)
                scores = divergence.working(fits, targets).score
                predicted[batch] = together.predictions(scores, fits.linpred)
            else:
                deletion = deletion or RowDeletion.of(
                    layout, Smoother.of(projector, fits, targets), rows
                )
                smoothed = divergence.smoothed(fits, targets)
                predicted[batch] = deletion.predictions(smoothed, fits.linpred)
            dispersions.append(projector.dispersion(fits, targets))
        if deletion is not None:
            novelty, slopes = deletion.novelty, self._slopes(deletion, predicted)
        likelihood = self.thinned.likelihood_with(self.likelihood, dispersions)
        parts = [
            (own, self._score(likelihood, rows[own], predicted[:, own], novelty[own], slopes[own]))
            for own in _chunks(len(rows), len(predicted))
        ]
        return Scores.gathered(len(rows), parts), projector.count

    def _slopes(self, deletion: RowDeletion, predicted: Floats) -> Floats:
        """Return cᵢ for each of the deletion's rows; 0 where the row is not integrated."""
        slopes, moved = np.zeros(len(deletion.rows)), np.isin(deletion.rows, self.integrated)
        places = np.searchsorted(self.integrated, deletion.rows[moved])
        if len(places) and self.columns_of_k is not None:
            loadings = self.columns_of_k.loadings[:, places]
            used = loadings.any(axis=1)
            changes = deletion.of_changes(self.columns_of_k.vectors[used])
            slopes[moved] = np.einsum("pn,pn->n", changes[:, moved], loadings[used])
        elif len(places):  # in data so large, a regression over the draws is noisy but harmless
            centred = self.cavities.residual[:, places]
            centred = centred - centred.mean(axis=0)
            with_itself = np.maximum((centred * self.own_linpred[:, places]).sum(axis=0), 1e-300)
            slopes[moved] = np.clip(
                (centred * predicted[:, moved]).sum(axis=0) / with_itself, -2, 2
            )
        return slopes

    def _score(
        self, likelihood: Likelihood, rows: Ints, mean: Floats, novelty: Floats, slopes: Floats
    ) -> Scores:
        is_moved = np.isin(rows, self.integrated)
        is_spread, parts = is_moved | (novelty > 0), []
        if not is_spread.all():
            plain = np.flatnonzero(~is_spread) if is_spread.any() else slice(None)
            own = likelihood.of_rows(rows[plain])
            log_weights = self.weighed.log_weights[rows[plain]].T
            scores = Scores.of(own(mean[:, plain]), own.mean(mean[:, plain]), log_weights)
            parts.append((plain, scores))
        if is_spread.any():
            spread, moved = rows[is_spread], is_moved[is_spread]
            mean, variance = mean[:, is_spread], np.tile(novelty[is_spread], (len(mean), 1))
            if moved.any():
                places = np.searchsorted(self.integrated, spread[moved])
                cavities, slope = self.cavities.take(slice(None), places), slopes[is_moved]
                mean[:, moved] += slope * (cavities.mean - self.own_linpred[:, places])
                # A new effect's variance rises and falls with θ as the reference's does.
                typical = np.maximum(cavities.variance.mean(axis=0), 1e-300)
                variance[:, moved] = cavities.variance * (slope**2 + variance[:, moved] / typical)
            own = likelihood.of_rows(spread)
            density = integrate(own, mean, variance, self.sites.take(spread)).log_density
            scores = Scores.of(
                density, own.mean(mean, variance), self.weighed.log_weights[spread].T
            )
            parts.append((np.flatnonzero(is_spread), scores))
        return Scores.gathered(len(rows), parts)


class RowFolds(Importance):
    """Every row is a fold. A row of weight 3 is three observations, and one is left out."""

    @property
    def fold_of_row(self) -> None:
        return None

    @cached_property
    def _typical(self) -> tuple[Sites, Floats, Floats]:
        """Each row's stand-in, its leverage, and the variance of its log-likelihood."""
        if not _can_integrate(self.likelihood):
            none = np.zeros(len(self.likelihood.observed.y))
            return Sites(none, none), none, none
        some = thin_draws(self.reference.n_draws, 100)
        linpred, likelihood = self.reference.linpred[some], self.likelihood.of_draws(some)
        variance = linpred.var(axis=0)
        few = likelihood.of_draws(thin_draws(len(some), 5))
        sites = averaged_sites(few, linpred.mean(axis=0), variance)
        with np.errstate(over="ignore"):
            return sites, sites.precision * variance, likelihood(linpred).var(axis=0)

    @cached_property
    def _plain(self) -> Reweighted:
        return self._plainly(np.arange(self.reference.n_draws), self.settings.searches_folds, False)

    def _hard_rows(self) -> Ints:
        """Return the rows whose plain weights are, or may be, unreliable."""
        (_, leverage, log_variance), k = self._typical, self._plain.pareto_k
        is_hard = (leverage > _HIGH_LEVERAGE) | (k > self.k_threshold)
        if is_hard.any():  # more rows then cost little
            is_hard |= leverage > _SOME_LEVERAGE
            # Outside the normal family, a surprising row's cavity would lack its skew.
            is_hard |= (log_variance > _MOST_LOG_VARIANCE) & self.likelihood.is_normal
        return np.flatnonzero(is_hard & (self.likelihood.observed.weights >= 1))

    @cached_property
    def _integration(self) -> tuple[Ints, Cavities, CovarianceColumns | None]:
        """The rows that are integrated, and their cavities in the draws that are needed."""
        rows = self._hard_rows() if self.original is None else self.original.integrated
        draws = np.arange(self.reference.n_draws) if self.uses_all_draws else self.thinned.draws
        nothing = np.empty(0, np.int64), Cavities(*np.empty((4, len(draws), 0))), None
        if rows is None or not len(rows) or not _can_integrate(self.likelihood):
            return nothing
        prior = NormalPrior.of(self.reference, self.projector.fork())
        if prior is None:
            return nothing
        cavities, columns_of_k = prior.cavities(self.likelihood, draws, rows, self._typical[0])
        if self.original is None:
            least, most = _PLAUSIBLE_RESIDUALS
            if not least < np.median(np.mean(cavities.residual**2, axis=0)) < most:
                return nothing
        return rows, cavities, columns_of_k

    @cached_property
    def _thinned_cavities(self) -> Cavities:
        return self._integration[1].take(self.thinned.draws if self.uses_all_draws else slice(None))

    def _plainly(self, draws: Ints, keep_weights: bool, with_means: bool) -> Reweighted:
        likelihood, n_rows = self.likelihood.of_draws(draws), len(self.likelihood.observed.y)
        kept = np.empty((n_rows * keep_weights, len(draws)), storage_type(n_rows * len(draws)))
        pareto_k, log_prior = np.empty(n_rows), np.log(self.draw_weights[draws])
        every = slice(None) if len(draws) == self.reference.n_draws else draws

        def reweigh(rows: slice) -> tuple[slice, Scores]:
            own, linpred = likelihood.of_rows(rows), self.reference.linpred[every, rows]
            density = own(linpred)
            log_ratios = log_prior - (density * np.minimum(own.observed.weights, 1.0)).T
            log_weights, pareto_k[rows] = smooth_log_weights(log_ratios, self.efficiency_of(draws))
            if keep_weights:
                kept[rows] = np.maximum(log_weights, -1e30)
            mean = own.mean(linpred) if with_means else None
            return rows, Scores.of(density, mean, log_weights.T)

        parts = map_threads(reweigh, _chunks(n_rows, len(draws)))
        return Reweighted(kept, pareto_k, Scores.gathered(n_rows, parts))

    def _integrate(self, found: Reweighted, draws: Ints, cavities: Cavities, tilt: bool) -> None:
        """Put the integrated rows' results in the place of their plain ones."""
        integrated, likelihood = self._integration[0], self.likelihood.of_draws(draws)

        def reweigh(places: slice) -> None:
            rows, own = integrated[places], cavities.take(slice(None), places)
            some, sites = likelihood.of_rows(rows), self._typical[0].take(rows)
            density = integrate(some, own.mean, own.variance, sites).log_density
            log_ratios = np.log(self.draw_weights[draws]) - density.T
            log_weights, k = smooth_log_weights(log_ratios, self.efficiency_of(draws))
            found.pareto_k[rows] = k
            found.scores.log_density[rows] = log_sum_exp(density + log_weights.T)
            if draws is self.thinned.draws:
                mean = some.mean(own.mean, own.variance)
                found.scores.mean[rows] = Scores.averaged(mean, log_weights.T)
            if tilt:  # a search needs only the draws' mean moved, and weights can do that
                shift = np.clip(own.shift, -_LARGEST_TILT, _LARGEST_TILT)
                log_ratios = log_weights + (shift * (own.residual - shift / 2)).T
                log_weights = smooth_log_weights(log_ratios)[0]
            if len(found.log_weights):
                found.log_weights[rows] = np.maximum(log_weights, -1e30)

        map_threads(reweigh, _chunks(len(integrated), len(draws)))

    @cached_property
    def on_all_draws(self) -> Reweighted:
        cavities, found = self._integration[1], self._plain
        self._integrate(
            found, np.arange(self.reference.n_draws), cavities, self.settings.searches_folds
        )
        return found

    @cached_property
    def on_thinned_draws(self) -> Reweighted:
        found = self._plainly(self.thinned.draws, keep_weights=True, with_means=True)
        self._integrate(found, self.thinned.draws, self._thinned_cavities, tilt=False)
        return found

    def described(self, held: HeldOut) -> HeldOut:
        return replace(super().described(held), integrated=self._integration[0])

    @cached_property
    def scorer(self) -> _Scorer:
        draws, rows = self.thinned.draws, self._integration[0]
        return _Scorer(
            self.projector,
            self.thinned,
            self.likelihood.of_draws(draws),
            self.on_thinned_draws,
            self._typical[0],
            rows,
            self._thinned_cavities,
            self._integration[2],
            self.reference.linpred[np.ix_(draws, rows)],
        )
