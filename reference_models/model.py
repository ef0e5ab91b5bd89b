"""The reference model that users hold."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from projsel.archive import Saveable
from projsel.arrays import Floats
from projsel.design import build_design
from projsel.design.frames import as_frame
from projsel.display import Displayed
from projsel.errors import warn
from projsel.families import Family
from projsel.families.latent import Latent
from projsel.records import TRANSIENT
from projsel.reference_models.compat import group_of, make_idata
from projsel.reference_models.draws import by_chain, reference_from_draws
from projsel.reference_models.from_pymc import posterior_draws, with_diagnostics, with_parameters
from projsel.reference_models.parameters import parameter_dataset
from projsel.reference_models.prior import Prior
from projsel.reference_models.pymc_model import build_pymc_model
from projsel.reference_models.record import Reference


@dataclass(frozen=True, eq=False, repr=False)
class ReferenceModel(Displayed, Saveable):
    """A big model's posterior, and the terms that its submodels may use.

    ``fit_reference`` makes one, and so do ``from_bambi``, ``from_pymc`` and ``from_draws``.
    """

    _reference: Reference
    _outside_model: Any = field(default=None, metadata=TRANSIENT)
    _outside_idata: Any = field(default=None, metadata=TRANSIENT)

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
        return self._reference.design.data.copy()

    def _labelled(self, name: str, values: Floats) -> xr.DataArray:
        return by_chain(name, values, self._reference.n_chains)

    def linpred(self) -> xr.DataArray:
        """Return the linear predictor, offset included, as (chain, draw, row)."""
        return self._labelled("linpred", self._reference.linpred.copy())

    @cached_property
    def model(self) -> Any:
        """The PyMC model; ``None`` for a reference made from draws alone."""
        reference = self._reference
        if reference.source != "fit_reference":
            return self._outside_model
        return build_pymc_model(reference.design, Prior(**reference.settings["prior"]))

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, with the log-likelihood and the sampler's statistics."""
        if self._outside_idata is not None:
            return self._outside_idata
        reference, design = self._reference, self._reference.design
        family, (y, trials, _, _), dispersion = design.family, design.observations, reference.dispersion
        if reference.parameters is not None:
            posterior = parameter_dataset(design, reference.parameters, dispersion, reference.n_chains)
        else:
            posterior = self.linpred().to_dataset()
            if dispersion is not None:
                shaped = dispersion.reshape(reference.n_chains, -1)
                posterior[family.dispersion_name] = ("chain", "draw"), shaped
        groups = {"posterior": posterior, "observed_data": xr.Dataset({"response": ("row", y * trials)})}
        if not isinstance(family, Latent):
            column = None if dispersion is None else dispersion[:, None]
            densities = family.log_density(y, reference.linpred, column, trials)
            groups["log_likelihood"] = self._labelled("response", densities).to_dataset()
        if statistics := reference.sample_statistics:
            variables = {name: (("chain", "draw"), values) for name, values in statistics.items()}
            coords = {dim: posterior[dim] for dim in ("chain", "draw")}
            groups["sample_stats"] = xr.Dataset(variables, coords)
        return make_idata(groups)

    @classmethod
    def from_draws(
        cls,
        formula: str,
        data: Any,
        family: str | Family,
        linpred: Any,
        dispersion: Any = None,
        *,
        link: str | None = None,
        weights: Any = None,
        trials: Any = None,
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
        dispersion
            For each draw, a Gaussian's sigma, a negative binomial's alpha or a gamma's shape.
        """
        design = build_design(
            formula, data, family, link=link, weights=weights, trials=trials, missing=missing
        )
        if missing == "drop" and np.shape(linpred)[-1:] == (len(frame := as_frame(data)),):
            shared = [name for name in design.data.columns if name in frame.columns]
            linpred = np.asarray(linpred)[..., frame[shared].notna().all(axis=1).to_numpy()]
        return cls(reference_from_draws(design, linpred, dispersion, "from_draws"))

    @classmethod
    def from_pymc(
        cls,
        model: Any,
        idata: Any,
        formula: str,
        data: Any,
        family: str | Family = "gaussian",
        *,
        linpred: str,
        dispersion: str | None = None,
        link: str | None = None,
        weights: Any = None,
        trials: Any = None,
    ) -> "ReferenceModel":
        """Make a reference from a hand-written PyMC model, such as a Gaussian process.

        Parameters
        ----------
        model, idata
            The model, and its posterior as an InferenceData or a DataTree.
        formula, data, family, link, weights, trials
            As for ``from_draws``. A ``Latent`` family may list its ``parameters`` by name.
        linpred, dispersion
            The names of those variables in the model.
        """
        posterior = group_of(idata, "posterior")
        family = with_parameters(family, model, posterior)
        design = build_design(formula, data, family, link=link, weights=weights, trials=trials)
        spread = None if dispersion is None else posterior_draws(model, posterior, dispersion)
        draws = posterior_draws(model, posterior, linpred)
        reference = with_diagnostics(reference_from_draws(design, draws, spread, "from_pymc"), idata)
        return cls(reference, model, idata)._with_warnings()

    @classmethod
    def from_bambi(cls, model: Any, idata: Any, *, formula: str | None = None) -> "ReferenceModel":
        """Make a reference from a fitted Bambi model.

        ``formula`` replaces the model's own as the list of candidate terms, which is the way to
        use a model with terms that projsel lacks, such as ``hsgp()``.
        """
        from projsel.reference_models.from_bambi import reference_from_bambi

        reference = reference_from_bambi(model, idata, formula)
        return cls(reference, getattr(model.backend, "model", None), idata)._with_warnings()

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
            f"{reference.n_draws:,} draws, {len(self.terms):,} terms."
        ]
        if found := reference.diagnostics:
            worst = f"R-hat at most {found.max_r_hat:.3f}, ESS at least {found.min_ess:.0f}"
            remarks += [f"{worst}, {found.n_divergences} divergences.", *found.warnings]
        return remarks

    def _overview(self) -> xr.Dataset:
        linpred = self._reference.linpred
        summaries = {"linpred_mean": ("row", linpred.mean(0)), "linpred_sd": ("row", linpred.std(0))}
        return xr.Dataset(summaries, attrs={"formula": self.formula, "family": self.family})
