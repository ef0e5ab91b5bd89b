"""The ``Projection`` that users hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from projsel.api import projection_plots
from projsel.api.predicting import Predictor, Trials
from projsel.api.summaries import posterior_table
from projsel.arrays import Floats, Ints
from projsel.design.in_words import outcome_in_words
from projsel.display import Displayed
from projsel.projection import thin_draws
from projsel.projection.projected import Projected
from projsel.reference_models import Reference
from projsel.reference_models.compat import make_idata
from projsel.reference_models.groups import response_groups
from projsel.reference_models.parameters import parameter_dataset
from projsel.reference_models.prior_notes import prior_in_words
from projsel.runtime.workers import resolve_seed
from projsel.storage import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_REPEATED_DRAWS = 1_000


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Displayed, Saveable):
    """A reference's posterior projected onto a submodel. ``project`` makes it.

    Methods that take ``newdata`` need only the columns of the submodel's terms; without it they
    use the data's own rows. A group level that the model has not seen gets an effect from the
    fitted group distribution, once for each level and draw. ``seed`` defaults to the
    projection's, so repeated calls agree.
    """

    _reference: Reference
    _projected: Projected
    _terms: tuple[str, ...]
    _seed: int

    @property
    def terms(self) -> list[str]:
        """The labels of the submodel's terms."""
        return list(self._terms)

    @property
    def formula(self) -> str:
        """The submodel's formula."""
        return self._reference.design.formula_of(self._terms)

    @property
    def draw_indices(self) -> Ints | None:
        """The reference draws that were projected, counted over all chains; None for clusters."""
        return self._projected.draws.copy() if self._projected.clusters is None else None

    @property
    def draw_weights(self) -> Floats:
        """Each projected draw's posterior weight: equal, or its cluster's share."""
        return self._projected.shares

    @property
    def n_unconverged(self) -> int:
        """The number of draws whose fit did not converge."""
        return self._projected.n_failed

    @property
    def _n_chains(self) -> int:
        chains, projected = self._reference.n_chains, self._projected
        return chains if projected.clusters is None and len(projected.draws) % chains == 0 else 1

    @cached_property
    def _equally_weighted(self) -> Projected:
        """Clusters repeated in proportion to their shares."""
        projected = self._projected
        if (clusters := projected.clusters) is None:
            return projected
        picks = clusters[thin_draws(len(clusters), _MOST_REPEATED_DRAWS)]
        dispersion = None if projected.dispersion is None else projected.dispersion[picks]
        estimates, draws = projected.estimates.take(picks), projected.draws[picks]
        return replace(projected, estimates=estimates, dispersion=dispersion, draws=draws)

    @cached_property
    def _parameters(self) -> xr.Dataset:
        draws, design = self._equally_weighted, self._reference.design
        return parameter_dataset(design, draws.estimates, draws.dispersion, self._n_chains)

    @cached_property
    def idata(self) -> Any:
        """The parameters for ArviZ, with the log-likelihood and replicates of the response.

        Clusters repeat by their shares. ``az.loo`` of it ignores the selection, and treats the
        projected draws as the submodel's own posterior; ``select`` gives the validated score.
        """
        predictive = self._equally_weighted.predictive(self._reference, None, self._rng(None))
        groups = response_groups(self._reference.design, predictive, self._n_chains, self._seed)
        return make_idata({"posterior": self._parameters, **groups})

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the posterior of each coefficient and standard deviation.

        The intervals are the reference's uncertainty carried over, and ignore the selection;
        ``Selection.infer`` allows for it.
        """
        return posterior_table(self._parameters, level)

    @property
    def _predictor(self) -> Predictor:
        projected = self._projected
        return Predictor(
            self._reference.design,
            projected.estimates,
            projected.dispersion,
            projected.draws,
            self._n_chains,
        )

    def _rng(self, seed: int | None) -> np.random.Generator:
        return np.random.default_rng(self._seed if seed is None else resolve_seed(seed))

    def linpred(
        self, newdata: Any = None, *, seed: int | None = None, groups: bool = True
    ) -> xr.DataArray:
        """Return the linear predictor, offset included, as (chain, draw, row).

        The options are those of ``predict``.
        """
        return self._predictor.with_groups(groups).linpred(newdata, self._rng(seed))

    def predict(
        self,
        newdata: Any = None,
        *,
        kind: str = "mean",
        trials: Trials = None,
        seed: int | None = None,
        groups: bool = True,
    ) -> xr.DataArray:
        """Return predictions on the response scale.

        Parameters
        ----------
        kind
            ``"mean"`` for the expected response, ``"response"`` for posterior predictive draws,
            or ``"probability"`` for each category of an ordinal or categorical response. An ordinal
            mean is of the levels' own numbers, or of their places from 0 if they are text.
        trials
            For a binomial model, whose predictions count successes: a column's name or numbers, in
            place of the data's trials.
        groups
            ``False`` sets every group effect to zero, so the grouping columns are not needed. That
            predicts a typical level; under a link it is not the average over levels.

        Returns
        -------
        xarray.DataArray
            Of shape (chain, draw, row), and for probabilities (chain, draw, row, category).
        """
        return self._predictor.with_groups(groups).predict(newdata, kind, trials, self._rng(seed))

    def log_density(
        self, newdata: Any = None, *, trials: Trials = None, seed: int | None = None
    ) -> xr.DataArray:
        """Return the log predictive density of each row's response; ``trials`` is ``predict``'s."""
        return self._predictor.log_density(newdata, trials, self.draw_weights, self._rng(seed))

    @cached_property
    def _all_terms(self) -> Projected:
        return projection_plots.all_terms(self._reference)

    def plot(self) -> "list[Axes]":
        """Draw each parameter's projected posterior, and return the axes.

        The reference's is drawn too where the parameter means the same in both models, which a
        slope does not once its interaction is left out.
        """
        return projection_plots.plot_parameters(self)

    def plot_effects(
        self, *, predictors: str | Sequence[str] | None = None, level: float = 0.95
    ) -> "list[Axes]":
        """Draw the predicted response along each predictor, beside the reference's.

        A curve sets one predictor to each value in turn, and averages the predictions over the
        data's rows, with group effects of 0. An interaction gets a curve for each level of the
        partner, or for its 10%, 50% and 90% points.

        Parameters
        ----------
        predictors
            Names of the data's columns; by default all that the population terms use.
        level
            The posterior probability of the band.

        Returns
        -------
        list of matplotlib.axes.Axes
            One for each predictor and partner.
        """
        return projection_plots.plot_effects(self, predictors, level)

    def plot_predictive(
        self, *, level: float = 0.95, seed: int | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the data beside responses simulated for the same rows, and return the axes.

        It is a histogram; for a binary response, a calibration plot; for a censored one, a
        survival curve.
        """
        return projection_plots.plot_predictive(self, level, seed, ax)

    def plot_smooths(self, *, level: float = 0.95) -> "list[Axes]":
        """Draw each smooth with its line, beside the reference's; returns the axes."""
        return projection_plots.plot_smooths(self, level)

    def plot_group_effects(self, *, level: float = 0.95) -> "list[Axes]":
        """Draw the group effects level by level, beside the reference's; returns the axes."""
        return projection_plots.plot_group_effects(self, level)

    def _headline(self) -> str:
        return f"Projection: {self.formula}"

    def _remarks(self) -> list[str]:
        family, count = self._reference.design.family, len(self._projected.draws)
        what = "draws" if self._projected.clusters is None else "clusters of draws"
        failed = f", of which {self.n_unconverged} did not converge" if self.n_unconverged else ""
        fitted = f"{family.name} family, {family.link} link; {count} {what}{failed}."
        return [fitted, outcome_in_words(self._reference.design), *prior_in_words(self._reference)]

    def _shown_table(self) -> pd.DataFrame:
        return self.summary()

    def _overview(self) -> xr.Dataset:
        return self.summary().to_xarray().assign_attrs(formula=self.formula)
