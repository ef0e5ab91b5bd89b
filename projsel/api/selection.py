"""The ``Selection`` that users hold."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from projsel.api.project import make_projection
from projsel.api.projection import Projection
from projsel.api.reference_model import ReferenceModel
from projsel.arrays import Floats
from projsel.design.in_words import outcome_in_words
from projsel.display import Displayed, one_decimal
from projsel.errors import InputError, check_count, warn
from projsel.inference.after_search import infer_after_search
from projsel.inference.result import InferenceResult
from projsel.inference.selective import SelectiveResult
from projsel.inference.selective.targets import Wanted
from projsel.inference.selective.variances import Sigma
from projsel.plots.search import plot_performance, plot_stability
from projsel.reference_models import Reference
from projsel.reference_models.prior_notes import prior_in_words
from projsel.runtime.workers import Workers
from projsel.search.evaluation import SizeScores
from projsel.search.fold_fits import Folds
from projsel.search.notes import method_in_words, warnings_of, why_no_size
from projsel.search.remarks import remarks_on
from projsel.search.result import SearchResult
from projsel.search.size_rule import SizeRule
from projsel.search.statistics import STATISTICS, check_statistic, measure
from projsel.storage import Saveable

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_MOST_PLOTTED_TERMS = 40


def _returning_draws(refit: Callable[..., Any]) -> Callable[..., Any]:
    """Let a user's ``refit`` return a ``ReferenceModel`` in place of its draws."""

    def draws(y: Floats) -> Any:
        found = refit(y)
        if isinstance(found, ReferenceModel):
            return found._reference.linpred, found._reference.dispersion
        return found

    return draws


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Displayed, Saveable):
    """A ranking of terms, and how well each size predicts. ``select`` makes it."""

    _reference: Reference
    _result: SearchResult
    _folds: Folds | None = None
    _inferences: list[InferenceResult] = field(default_factory=list)  # the latest, for the report

    @property
    def ranking(self) -> list[str]:
        """The labels of the terms, in the order that the full data's search added them."""
        return list(self._result.ranking)

    @property
    def reference_elpd(self) -> float:
        """The reference's ELPD, from all its draws."""
        held = self._result.held_out
        return float(measure("elpd", held, SizeScores(held.reference_all_draws)).value)

    @property
    def pareto_k(self) -> Floats | None:
        """Under ``cv="loo"``, the Pareto k of each row's weights; with ``group=``, of each level's.

        Above min(1 - 1/log10(S), 0.7), for S effective draws, that part of the ELPD is unreliable.
        A row that was refitted has 0.
        """
        return self._result.held_out.pareto_k

    @property
    def folds(self) -> Folds | None:
        """The refitted references under ``cv="kfold"``, to pass to another ``select``."""
        return self._folds

    @property
    def n_unconverged(self) -> int:
        """The number of projections that did not converge."""
        return self._result.n_failed

    @property
    def settings(self) -> dict[str, Any]:
        """The options that the selection ran with, its seed included."""
        return asdict(self._result.settings)

    @cached_property
    def _limits(self) -> list[str]:
        """The notes that are no fault of the computation; some take a simulation to find."""
        return remarks_on(self._reference, self._result)

    @property
    def notes(self) -> list[str]:
        """How the sizes were scored, any warnings, and what the selection cannot tell."""
        diagnostics = self._reference.diagnostics
        sampling = diagnostics.warnings if diagnostics else ()
        remarks = self._limits
        return [method_in_words(self._result), *sampling, *warnings_of(self._result), *remarks]

    def _check(self, statistic: str) -> None:
        is_binary = self._reference.design.family.is_binary
        check_statistic(statistic, self._result.held_out, is_binary)

    def summary(
        self, *, statistic: str | Sequence[str] = "elpd", baseline: str = "reference"
    ) -> pd.DataFrame:
        """Return a table by size: the term added, and each statistic with its standard error.

        Parameters
        ----------
        statistic
            One or several of ``"elpd"``, ``"mlpd"``, ``"gmpd"``, ``"mse"``, ``"rmse"``, ``"r2"``,
            ``"accuracy"`` and ``"auc"``.
        baseline
            What the paired ``_diff`` columns subtract: the ``"reference"``, scored on the same
            draws as the submodels, or the ``"best"`` submodel.
        """
        statistics = [statistic] if isinstance(statistic, str) else list(statistic)
        for name in statistics:
            self._check(name)
        return self._result.table(statistics, baseline)

    def _smallest(self, rule: SizeRule) -> int | None:
        result = self._result
        return rule.smallest(result.held_out, result.sizes, len(result.settings.forced))

    def suggest_size(
        self,
        *,
        statistic: str = "elpd",
        level: float | None = None,
        baseline: str = "reference",
        tolerance: float | None = None,
    ) -> int | None:
        """Return the smallest size that predicts as well as the baseline.

        By default that is the first with ``elpd_diff + elpd_diff_se >= 0``. If no size qualifies,
        it warns with the reason and returns ``None``.

        Parameters
        ----------
        statistic, baseline
            As for ``summary``.
        level
            The difference's interval must reach zero at this level; ``None`` is one standard
            error, about 0.68.
        tolerance
            Also accept a size whose ELPD is at most this far below the baseline's; 4 is usual.
        """
        rule = SizeRule(statistic, level, baseline, tolerance)
        self._check(statistic)
        if (size := self._smallest(rule)) is None:
            warn(why_no_size(self._result, rule))
        return size

    def _size(self, size: int | None) -> int:
        if size is None and (size := self._smallest(SizeRule())) is None:
            raise InputError(f"{why_no_size(self._result, SizeRule())} Or give a size.")
        check_count("size", size, 0)
        if size > len(self.ranking):
            raise InputError(f"size={size} is past the {len(self.ranking)} terms that were ranked.")
        return int(size)

    def project(
        self,
        size: int | None = None,
        *,
        n_draws: int | None = None,
        n_clusters: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Projection:
        """Project onto the first ``size`` terms, by default the suggested size.

        The options are those of ``project``; ``n_draws`` and ``seed`` default to the selection's.
        """
        settings = self._result.settings
        return make_projection(
            self._reference,
            self.ranking[: self._size(size)],
            n_draws=settings.n_draws if n_draws is None else n_draws,
            n_clusters=n_clusters,
            shrinkage=settings.shrinkage,
            seed=settings.seed if seed is None else seed,
            n_jobs=n_jobs,
            progress=progress,
        )

    def infer(
        self,
        size: int | None = None,
        *,
        targets: Wanted | None = None,
        at: Mapping[str, Any] | None = None,
        sigma: Sigma | None = None,
        refit: Callable[..., Any] | None = None,
        level: float = 0.95,
        n_jobs: int | None = None,
        executor: Any = None,
        progress: bool | None = None,
        exact: bool = False,
    ) -> SelectiveResult:
        """Return p-values and intervals that are valid given the selected set of terms.

        Parameters
        ----------
        size
            By default the suggested size, and the search, its validation and the size rule are
            all replayed. A size that you give is taken as fixed beforehand; for one read off the
            plot, use ``summary(simultaneous=True)``.
        targets, at, sigma, level
            As for ``selective_inference``.
        refit
            For a Gaussian reference made elsewhere: ``refit(y)`` fits it to another response,
            with a fixed seed, and returns ``(linpred, sigma)`` or a ``ReferenceModel``.
        n_jobs, executor, progress
            As for ``select``. ``refit`` is called from one thread unless you set ``n_jobs``.
        exact
            Replay the whole selection at every point of a scan. The default replays it only near
            the edges that a linear guide finds; this checks it.

        Returns
        -------
        SelectiveResult
            Its ``summary`` is the table, and ``summary(bounded=True)`` one whose intervals cannot
            run away.

        References
        ----------
        Rügamer, Baumann and Greven (2022). Selective inference for additive and linear mixed
        models. Computational Statistics & Data Analysis 167.

        Berk, Brown, Buja, Zhang and Zhao (2013). Valid post-selection inference. The Annals of
        Statistics 41.
        """
        found = infer_after_search(
            self._reference,
            self._result,
            self._size(size),
            with_size_rule=size is None,
            targets=targets,
            at=at,
            sigma=sigma,
            refit=refit and _returning_draws(refit),
            level=level,
            workers=Workers(n_jobs or (1 if refit else None), executor),
            progress=progress,
            exact=bool(exact),
        )
        self._inferences[:] = [found]
        return found

    def stability(self) -> pd.DataFrame:
        """Return the share of folds that place each term (row) at or before each size (column)."""
        if not self._result.fold_paths.size:
            raise InputError(
                "The search was not repeated in folds, so there is no stability to show. "
                'Select with validate_search=True and cv="loo" or "kfold".'
            )
        return self._result.stability()

    def plot(
        self, *, statistic: str = "elpd", difference: bool = True, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw a statistic by size, as its ``difference`` from the reference; returns the axes."""
        table, held = self.summary(statistic=statistic), self._result.held_out
        line = None if difference else measure(statistic, held, SizeScores(held.reference)).value
        label, suggested = STATISTICS[statistic].label, self._smallest(SizeRule())
        return plot_performance(table, statistic, label, line, suggested, ax)

    def plot_stability(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw ``stability`` as a heat map; returns the axes."""
        return plot_stability(self.stability().head(_MOST_PLOTTED_TERMS), ax)

    def report(
        self, path: str | os.PathLike[str], *, inference: InferenceResult | None = None
    ) -> None:
        """Write a self-contained HTML report, with ``inference`` or the latest ``infer`` result."""
        from projsel.api.report import report_selection

        report_selection(self, path, inference)

    def _headline(self) -> str:
        if (size := self._smallest(SizeRule())) is None:
            return "Selection: no size predicts as well as the reference"
        design = self._reference.design
        formula = design.formula_of(self.ranking[:size])
        return f"Selection: {formula} ({size} of {len(design.terms)} terms)"

    def _remarks(self) -> list[str]:
        method, *warnings = self.notes
        scored = f"{method} The reference's ELPD is {one_decimal(self.reference_elpd)}."
        prior = prior_in_words(self._reference)
        return [outcome_in_words(self._reference.design), *prior, scored, *warnings]

    def _shown_table(self) -> pd.DataFrame:
        table = self.summary()
        numbers = table.columns.drop("term")
        return table.assign(**{c: table[c].map(one_decimal) for c in numbers})

    def _overview(self) -> "xr.Dataset":
        return self.summary().to_xarray().assign_attrs(formula=self._reference.design.formula)
