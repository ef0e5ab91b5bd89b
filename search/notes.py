"""What a reader must know before trusting a selection, in sentences."""

import numpy as np

from projsel.search.evaluation import HeldOut
from projsel.search.fold_fits import count_copies
from projsel.search.result import SearchResult
from projsel.search.settings import SearchSettings
from projsel.search.size_rule import SizeRule
from projsel.search.statistics import STATISTICS

_TOLERABLE_SHARE = 0.01
_GROSS_SHORTFALL = 50.0  # of log density: a Gaussian residual of ten standard deviations


def method_in_words(result: SearchResult) -> str:
    """Say how the sizes were scored."""
    settings, held = result.settings, result.held_out
    whole = "" if settings.group is None else f", on whole levels of {settings.group!r}"
    if settings.cv == "test":
        return f"Scored on {len(held.y):,} rows of test data{whole}."
    scored = "Scored by PSIS-LOO" if settings.cv == "loo" else "Scored by K-fold cross-validation"
    scored += whole
    if len(settings.opening) >= settings.max_terms:
        return f"{scored}, with the terms in a given order."
    if not settings.validate_search:
        return f"{scored}. The search was not validated, so small submodels look too good."
    if held.subsample:
        units = np.arange(len(held.y)) if held.units is None else held.units
        n_searched, n_folds = len(np.unique(units[held.subsample.rows])), units.max() + 1
        return f"{scored}, with the search repeated in {n_searched:,} of {n_folds:,} folds."
    return f"{scored}, with the search repeated in every fold."


def _dominant_row(held: HeldOut) -> int | None:
    """Return the row that falls further below the median log density than all others together."""
    scored = np.flatnonzero(held.weights > 0)
    if not len(scored):
        return None
    density, weights = held.reference.log_density[scored], held.weights[scored]
    rows = scored if held.rows is None else held.rows[scored]
    median = np.quantile(density, 0.5, weights=weights, method="inverted_cdf")
    shortfalls = np.maximum(median - density, 0.0)
    totals = np.bincount(rows, weights * shortfalls)
    worst = int(np.argmax(totals))
    is_gross = shortfalls[rows == worst].max(initial=0.0) > _GROSS_SHORTFALL
    return worst if is_gross and totals[worst] > np.delete(totals, worst).sum() else None


def warnings_of(result: SearchResult) -> list[str]:
    """Return what went wrong in a selection."""
    found, held, settings = [], result.held_out, result.settings
    if held.pareto_k is not None and (n_bad := held.n_unreliable):
        many = n_bad > max(_TOLERABLE_SHARE * len(held.pareto_k), 1)
        cause = (
            "Rows with a large k are those that the model predicts badly: look for outliers, or "
            "for overdispersion that another family allows."
            if settings.group is None
            else "A level has a large k if it is unlike the others, or holds much of the data."
        )
        found.append(
            f"Pareto k is above {held.k_threshold:.2g} for {n_bad} of {len(held.pareto_k)} "
            f"{'rows' if settings.group is None else 'levels'}, so "
            f"{'the ELPD is' if many else 'their part of the ELPD is'} unreliable. Use "
            f'cv="kfold", which refits the reference. {cause}'
        )
    is_chosen = settings.n_clusters != SearchSettings.n_clusters
    if settings.n_clusters > len(result.cluster_labels) and is_chosen:
        found.append(
            f"n_clusters={settings.n_clusters:,} is more than the {len(result.cluster_labels):,} "
            "draws, so each draw is a cluster of its own."
        )
    keeps_rows_whole = settings.cv == "kfold" and held.units is None and not held.divides_rows
    if keeps_rows_whole and count_copies(held.weights).max() > 1:
        found.append(
            "These folds hold out all copies of a weighted row together, so each fit lacks the "
            "very responses that it must predict, and too few terms may be selected. Make the "
            "folds again with fit_folds. A refit_fold must then take train_weights, since a mask "
            "cannot hold out a part of a row."
        )
    if held.n_unsupported:
        found.append(
            f"{held.n_unsupported:,} held-out rows have a factor level that their training rows "
            "lack, so submodels take it for another level and score too low. Merge rare levels, "
            "or spread them over the folds with fit_folds(stratify=...)."
        )
    if settings.group is None and (row := _dominant_row(held)) is not None:
        found.append(
            f"The reference predicts held-out row {row} (counting from 0) so badly that it "
            "outweighs all the others, and decides the size. Check that row for an error or an "
            "extreme predictor, or use a family with heavier tails."
        )
    if result.n_failed:
        found.append(
            f"{result.n_failed:,} of {result.n_fits:,} projections did not converge. They are kept "
            "as they stood; if they are many, simplify the group terms."
        )
    return found


def why_no_size(result: SearchResult, rule: SizeRule) -> str:
    """Explain that no size qualifies, and what to try."""
    settings, name = result.settings, rule.statistic
    table = result.table([name], rule.baseline).iloc[len(settings.forced) :]
    size = len(settings.forced) + int(np.argmin(table[f"{name}_diff"].abs()))
    gap, error = (float(table[f"{name}_{part}"][size]) for part in ("diff", "diff_se"))
    if len(result.ranking) < len(settings.candidates):
        cause = (
            f"The search stopped at {len(result.ranking)} of {len(settings.candidates)} terms: "
            "raise max_terms" + (", or turn off early_stopping." * settings.early_stopping or ".")
        )
    else:
        cause = (
            "Even all the candidate terms together predict worse than the reference: add terms, "
            'or compare with the best submodel by suggest_size(baseline="best").'
        )
    return (
        f"No size qualifies. The nearest is size {size}, whose {STATISTICS[name].label} differs "
        f"from the reference's by {gap:.3g} ± {error:.3g}. {cause}"
    )
