"""The reference model that users hold."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from projsel.api.predicting import Predictor, Trials
from projsel.api.summaries import posterior_table
from projsel.arrays import Floats
from projsel.design import build_design
from projsel.design.in_words import outcome_in_words
from projsel.display import Displayed
from projsel.errors import warn
from projsel.families import Family
from projsel.mixed import Estimates
from projsel.projection.predictive import Predictive
from projsel.projection.recovered import recovered_parameters
from projsel.projection.unseen import outside_the_span
from projsel.reference_models.compat import group_of, groups_of, make_idata
from projsel.reference_models.draws import (
    GivenDispersion,
    by_chain,
    kept_rows,
    reference_from_draws,
)
from projsel.reference_models.from_bambi import BambiFit
from projsel.reference_models.from_pymc import (
    DispersionNames,
    dispersion_draws,
    posterior_draws,
    with_diagnostics,
    with_parameters,
)
from projsel.reference_models.groups import completed, posterior_of, response_groups, sampler_groups
from projsel.reference_models.parameters import hidden_intercept
from projsel.reference_models.prior_notes import prior_in_words, shrinkage_notes
from projsel.reference_models.pymc_draws import lacks_horseshoe
from projsel.reference_models.pymc_model import build_pymc_model
from projsel.reference_models.record import Reference
from projsel.runtime.workers import resolve_seed
from projsel.storage import Saveable
from projsel.storage.records import TRANSIENT

if TYPE_CHECKING:
    from projsel.reference_models.pymc_model import Model

_NO_PREDICTIONS = "Predict with the model that gave the draws, or with project(ref, ref.terms)."
_NO_TERMS = Estimates((), [], np.zeros((1, 1)), {}, {})


@dataclass(frozen=True, eq=False)
class _OwnRows(Predictor):
    """Predicts the design's own rows, from the linear predictor that was drawn for them."""

    known: Floats

    def _predictive(self, newdata: Any, rng: np.random.Generator) -> Predictive:
        return Predictive(self.design.family, self.known, self.dispersion, self.draws)


@dataclass(frozen=True, eq=False, repr=False)
class ReferenceModel(Displayed, Saveable):
    """A big model's posterior, and the terms that its submodels may use.

    ``fit_reference`` makes one, and so do ``from_bambi``, ``from_pymc`` and ``from_draws``.
    """

    _reference: Reference
    _outside_model: "Model | None" = field(default=None, metadata=TRANSIENT)
    _outside_idata: Any = field(default=None, metadata=TRANSIENT)
    _bambi: BambiFit | None = field(default=None, metadata=TRANSIENT)

    @property
    def terms(self) -> list[str]:
        """The labels of the candidate terms."""
        return self._reference.design.labels

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._reference.design.formula

    @property
    def family(self) -> str:
        """The family's name."""
        return self._reference.design.family.name

    @property
    def data(self) -> pd.DataFrame:
        """The rows and columns that the model uses."""
        return self._reference.design.copy_of_data()

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the posterior of each coefficient and standard deviation.

        Returns
        -------
        pandas.DataFrame
            The columns of ``Projection.summary``. Draws from elsewhere have rows only for the
            family's own parameters; ``project(ref, ref.terms).summary()`` gives the rest.

        Examples
        --------
        >>> list(ref.summary(level=0.9).columns)
        ['mean', 'sd', 'lower', 'upper']
        """
        return posterior_table(posterior_of(self._reference), level)

    @cached_property
    def _recovered(self) -> Estimates:
        return recovered_parameters(self._reference, None, remedy=_NO_PREDICTIONS)

    def _predictor(self, newdata: Any, groups: bool) -> Predictor:
        reference, design = self._reference, self._reference.design
        shared = reference.dispersion, np.arange(reference.n_draws), reference.n_chains
        if newdata is None and groups is True:  # needs no parameters, so any draws will do
            return _OwnRows(design, _NO_TERMS, *shared, reference.linpred)
        estimates = self._recovered
        if newdata is not None and reference.parameters is None:
            frame = design.new_frame(newdata, estimates.without_groups().nodes(design))
            if outside_the_span(design, frame).any():
                estimates = recovered_parameters(reference, frame, remedy=_NO_PREDICTIONS)
        return Predictor(design, estimates, *shared).with_groups(groups)

    def _rng(self, seed: int | None) -> np.random.Generator:
        return np.random.default_rng(self._seed if seed is None else resolve_seed(seed))

    def linpred(
        self, newdata: Any = None, *, groups: bool = True, seed: int | None = None
    ) -> xr.DataArray:
        """Return the linear predictor, offset included. The options are those of ``predict``.

        Returns
        -------
        xarray.DataArray
            Of shape (chain, draw, row), and then ``category`` for a categorical response. An
            ordinal model's goes with the thresholds in ``idata``.
        """
        reference, design = self._reference, self._reference.design
        values = self._predictor(newdata, groups)._predictive(newdata, self._rng(seed)).linpred
        own = reference.parameters  # outside draws keep the thresholds that they came with
        intercept = None if own is None else hidden_intercept(design, own)
        values = values.copy() if intercept is None else values - intercept[:, None]
        return by_chain("linpred", values, reference.n_chains, design.family.labels.tolist())

    def predict(
        self,
        newdata: Any = None,
        *,
        kind: str = "mean",
        groups: bool = True,
        trials: Trials = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Return the reference's own predictions, on the response scale.

        Draws from elsewhere predict new rows, or without groups, only if the formula's terms
        reproduce them. Their parameters are then worked out by projection onto all terms.

        Parameters
        ----------
        newdata
            The rows to predict, by default the data's own. A group level that the model has not
            seen gets an effect from the group distribution, once for each level and draw.
        kind, groups, trials
            As for ``Projection.predict``.
        seed
            For new levels and for ``kind="response"``. By default repeated calls agree.

        Returns
        -------
        xarray.DataArray
            Of shape (chain, draw, row), and then ``category`` for probabilities.

        Examples
        --------
        >>> typical = ref.predict({"x": [0, 1], "z": [0, 0], "w": [0, 0]}, groups=False)
        >>> typical.dims
        ('chain', 'draw', 'row')
        """
        return self._predictor(newdata, groups).predict(newdata, kind, trials, self._rng(seed))

    @cached_property
    def model(self) -> "Model | None":
        """The PyMC model, whose variables ``idata`` holds; ``None`` for draws alone."""
        reference = self._reference
        if reference.source != "fit_reference":
            return self._bambi.graph if self._bambi else self._outside_model
        if lacks_horseshoe(reference):
            warn(
                "This reference was saved by projsel 1.0, without the draws of the PyMC model's "
                "own variables. Given its idata, pm.sample_posterior_predictive would draw from "
                "the prior. Use idata's posterior_predictive and log_likelihood groups, or "
                "predict(), or fit the reference again."
            )
        return build_pymc_model(reference.design, reference.prior)

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ and PyMC, with the log-likelihood and replicates of the response."""
        reference, design = self._reference, self._reference.design
        draws = np.arange(reference.n_draws)
        predictive = Predictive(design.family, reference.linpred, reference.dispersion, draws)
        responses = response_groups(design, predictive, reference.n_chains, self._seed)
        if self._bambi:
            return make_idata(completed(self._bambi.groups(), responses))
        if self._outside_idata is None:
            return make_idata(sampler_groups(reference) | responses)
        return make_idata(completed(groups_of(self._outside_idata), responses))

    @property
    def _seed(self) -> int:
        return self._reference.settings.get("seed", 0)

    @classmethod
    def from_draws(
        cls,
        formula: str,
        data: Any,
        family: str | Family,
        linpred: ArrayLike,
        dispersion: GivenDispersion = None,
        *,
        link: str | None = None,
        weights: str | ArrayLike | None = None,
        trials: Trials = None,
        missing: str = "error",
    ) -> "ReferenceModel":
        """Make a reference from any model's draws.

        Parameters
        ----------
        formula
            The response and the candidate terms, which need not be the model's own predictors.
        data, family, link, weights, trials, missing
            As for ``fit_reference``. The family may also be a ``Latent``.
        linpred
            The linear predictor, offsets included: (draws, rows) or (chains, draws, rows).
            With ``missing="drop"`` it may cover all rows, or only those that are kept. A
            categorical response has a last axis, of each later category's log odds against the
            first, or of all categories' logits.
        dispersion
            For each draw, a Gaussian's sigma, a negative binomial's alpha or a gamma's shape;
            an ordinal model's thresholds, along a last axis. Several parameters go in a dict, as
            in ``{"sigma": sigma, "nu": 4}``.

        Returns
        -------
        ReferenceModel

        Examples
        --------
        >>> linpred, sigma = ref.linpred(), ref.idata["posterior"]["sigma"]
        >>> ReferenceModel.from_draws("y ~ x + (1 | g)", data, "gaussian", linpred, sigma).terms
        ['x', '(1 | g)']
        """
        design = build_design(
            formula, data, family, link=link, weights=weights, trials=trials, missing=missing
        )
        linpred = kept_rows(linpred, design, data)
        return cls(reference_from_draws(design, linpred, dispersion, "from_draws"))

    @classmethod
    def from_pymc(
        cls,
        model: "Model",
        idata: Any,
        formula: str,
        data: Any,
        family: str | Family = "gaussian",
        *,
        linpred: str,
        dispersion: DispersionNames = None,
        link: str | None = None,
        weights: str | ArrayLike | None = None,
        trials: Trials = None,
        missing: str = "error",
    ) -> "ReferenceModel":
        """Make a reference from a hand-written PyMC model, such as a Gaussian process.

        Parameters
        ----------
        model, idata
            The model, and its posterior as an InferenceData or a DataTree.
        formula, data, family, link, weights, trials, missing
            As for ``from_draws``. A ``Latent`` family may list its ``parameters`` by name.
        linpred, dispersion
            The names of those variables in the model. One that was not stored is computed. For
            several parameters, ``dispersion`` is a list of names, or a dict from ours to the
            model's: ``["sigma", "nu"]``, ``{"sigma": "scale", "nu": 4}``. A variable called
            ``psi`` is, as in PyMC, one minus the ``zero_probability``.

        Returns
        -------
        ReferenceModel

        Examples
        --------
        >>> ref = ReferenceModel.from_pymc(
        ...     model, idata, "y ~ s(x) + z", data, linpred="f", dispersion="sigma"
        ... )  # doctest: +SKIP
        """
        posterior = group_of(idata, "posterior")
        family = with_parameters(family, model, posterior)
        design = build_design(
            formula, data, family, link=link, weights=weights, trials=trials, missing=missing
        )
        spread = dispersion_draws(model, posterior, dispersion)
        draws = kept_rows(posterior_draws(model, posterior, linpred), design, data)
        reference = with_diagnostics(
            reference_from_draws(design, draws, spread, "from_pymc"), idata
        )
        return cls(reference, model, idata)._with_warnings()

    @classmethod
    def from_bambi(cls, model: Any, idata: Any, *, formula: str | None = None) -> "ReferenceModel":
        """Make a reference from a fitted Bambi model.

        Parameters
        ----------
        model, idata
            The model, and what its ``fit`` returned.
        formula
            Replaces the model's own as the list of candidate terms, which is the way to use a
            model with terms that projsel lacks, such as ``hsgp()``.

        Returns
        -------
        ReferenceModel
            It keeps the Bambi model, so K-fold validation can refit it. A saved one does not.

        Examples
        --------
        >>> ref = ReferenceModel.from_bambi(model, model.fit())  # doctest: +SKIP
        """
        fit = BambiFit.of(model, idata, formula)
        return cls(fit.reference(), _bambi=fit)._with_warnings()

    def _with_warnings(self) -> "ReferenceModel":
        for message in self._reference.diagnostics.warnings if self._reference.diagnostics else ():
            warn(message)
        return self

    def _headline(self) -> str:
        return f"Reference model: {self.formula}"

    def _remarks(self) -> list[str]:
        reference, design = self._reference, self._reference.design
        remarks = [
            f"{self.family} family, {design.family.link} link; {len(design.data):,} rows, "
            f"{reference.n_draws:,} draws, {len(self.terms):,} terms.",
            outcome_in_words(design),
        ]
        if found := reference.diagnostics:
            worst = f"R-hat at most {found.max_r_hat:.3f}, ESS at least {found.min_ess:.0f}"
            remarks += [f"{worst}, {found.n_divergences} divergences.", *found.warnings]
        return [*remarks, *prior_in_words(reference), *shrinkage_notes(reference)]

    def _shown_table(self) -> pd.DataFrame:
        return self.summary()

    def _overview(self) -> xr.Dataset:
        linpred = self._reference.linpred
        dims = ("row", "category")[: linpred.ndim - 1]
        summaries = {"linpred_mean": (dims, linpred.mean(0)), "linpred_sd": (dims, linpred.std(0))}
        return xr.Dataset(summaries, attrs={"formula": self.formula, "family": self.family})
