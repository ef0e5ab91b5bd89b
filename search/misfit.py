"""Check the reference's predictive distribution against the data, and say what fails.

Each check is a score test on the quantile residuals of ``residuals``, made under each of a few
posterior draws. It fails if the median p-value passes Bonferroni's limit over all checks, and the
misfit is also large enough to matter, since in big data every model is wrong.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d
from scipy.special import chdtrc, eval_legendre, ndtr

from projsel.arrays import Bools, Floats, Ints
from projsel.design import Design, SmoothTerm
from projsel.reference_models import Reference
from projsel.search.residuals import Residuals, can_check, residuals_of, rows_to_check

_ERROR_RATE = 0.01  # of a note about a model that is right; the median makes it lower still
_STREAM = (1996, 2007)  # fixed, so that a reference fails in all of its selections or in none
_MOST_COLUMNS = 20  # each one costs time, and power in the others
_N_BINS = 5  # enough to show a curve that turns twice
_MOST_LEVELS = 10
_FEWEST_IN_A_BIN = 8  # rows, for a mean that is about normal
_LEAST_BIN_SHARE = 0.02  # in a smaller bin, noise alone would pass the sizes below
_WINDOW = 7  # rows in the running mean that the spread is measured about
_WINDOW_INFLATION = 1.25  # of a bin's variance, from the correlations that this mean brings

# The least misfit that is worth a note. The first three each cost about 0.03 in log density a row.
_LEAST_SHIFT = 0.25  # root mean square of the bins' mean residuals
_LEAST_SPREAD_RATIO = 1.75  # of the widest bin's spread to the narrowest's
_LEAST_DISPERSION = 1.2  # the residuals' standard deviation, or its inverse
_LEAST_SHAPE = 0.25  # the norm of the ranks' mean Legendre polynomials, which costs as much
_LEAST_ZEROS = 0.05  # a share of the rows


class _Check(NamedTuple):
    """One check under one draw, or the medians over the draws."""

    p_value: float
    size: float  # as a multiple of the least that is worth a note
    value: float  # what the note quotes, or takes its wording from


class _Key(NamedTuple):
    kind: str
    column: str | None = None  # None for the fitted values, or for all rows together
    response: int = 0


class _Axis(NamedTuple):
    """The rows in the order of some variable, without those of small bins."""

    order: Ints
    bins: Ints  # of the rows in that order, from 0


def _is_number(values: pd.Series | Floats) -> bool:
    return values.dtype.kind in "iuf"


def _axis(values: pd.Series | Floats) -> _Axis | None:
    """Bin the rows by level, or by quantile of a number; None if no two bins can be compared."""
    bins, levels = pd.factorize(values)
    order = np.argsort(np.asarray(values, float) if _is_number(values) else bins, kind="stable")
    if _is_number(values) and len(levels) > _N_BINS:
        numbers, n_bins = np.asarray(values, float), min(len(bins) // _FEWEST_IN_A_BIN, _N_BINS)
        edges = np.quantile(numbers, np.arange(1, n_bins) / n_bins, method="lower")
        bins = np.searchsorted(edges, numbers)
    elif len(levels) > _MOST_LEVELS:
        return None
    least = max(_FEWEST_IN_A_BIN, _LEAST_BIN_SHARE * len(bins))
    order = order[np.bincount(bins)[bins[order]] >= least]
    present, bins = np.unique(bins[order], return_inverse=True)
    return _Axis(order, bins) if len(present) > 1 else None


def _between_bins(values: Floats, bins: Ints, weights: Floats) -> tuple[float, Floats, float]:
    """Return the chi-squared statistic of equal means, the means, and their share of the spread."""
    totals, squares = np.bincount(bins, weights), np.bincount(bins, weights**2)
    means, centre = (
        np.bincount(bins, weights * values) / totals,
        np.average(values, weights=weights),
    )
    gaps = (means - centre) ** 2 / np.average((values - centre) ** 2, weights=weights)
    return float(gaps @ (totals**2 / squares)), means, np.sqrt(np.average(gaps, weights=totals))


def _along(values: Floats, axis: _Axis, weights: Floats) -> Iterator[tuple[str, _Check]]:
    """Check that the residuals have the same mean in every bin, and the same spread."""
    values, weights, freedom = values[axis.order], weights[axis.order], axis.bins.max()
    statistic, _, shift = _between_bins(values, axis.bins, weights)
    yield "mean", _Check(chdtrc(freedom, statistic), shift / _LEAST_SHIFT, shift)
    # An error in the mean would hide a quiet stretch. The root makes the sizes about normal.
    roots = np.sqrt(np.abs(values - uniform_filter1d(values, _WINDOW, mode="mirror")))
    statistic, means, _ = _between_bins(roots, axis.bins, weights)
    p_value, ratio = (
        chdtrc(freedom, statistic / _WINDOW_INFLATION),
        (means.max() / means.min()) ** 2,
    )
    yield "spread", _Check(p_value, ratio / _LEAST_SPREAD_RATIO, ratio)


def _overall(values: Floats, weights: Floats, is_discrete: bool) -> Iterator[tuple[str, _Check]]:
    """Check the residuals' distribution, by Neyman's smooth test of their ranks."""
    count = weights.sum() ** 2 / (weights @ weights)
    degrees = np.arange(2, 5)[:, None]
    polynomials = np.sqrt(2 * degrees + 1) * eval_legendre(degrees, 2 * ndtr(values) - 1)
    width, skew, tails = means = np.average(polynomials, axis=1, weights=weights)
    if is_discrete:
        sd = np.sqrt(np.cov(values, aweights=weights, ddof=0))
        size = max(sd, 1 / sd) / _LEAST_DISPERSION
        yield "dispersion", _Check(chdtrc(1, count * width**2), size, float(sd))
    else:
        # A fitted scale makes up for long tails by being too wide for the other rows.
        p_value, size = chdtrc(3, count * means @ means), np.linalg.norm(means) / _LEAST_SHAPE
        yield "skew", _Check(p_value, size, abs(skew) - max(abs(width), abs(tails)))
        yield "tails", _Check(p_value, size, tails - width)


def _zeros(is_zero: Bools, chances: Floats, weights: Floats) -> _Check:
    """Check the number of zeros. One more row's variance keeps a rare zero from deciding it."""
    excess = weights @ (is_zero - chances)
    variance = weights**2 @ (chances * (1 - chances)) + weights.max() ** 2
    share = excess / weights.sum()
    return _Check(chdtrc(1, excess**2 / variance), abs(share) / _LEAST_ZEROS, share)


def _checks(
    design: Design, residuals: Residuals, columns: dict[str, _Axis], is_zero: Bools, weights: Floats
) -> Iterator[tuple[_Key, _Check]]:
    family = design.family
    # The chance of an event fixes its whole distribution.
    is_event = family.is_binary and design.observations.trials.max() <= 1
    has_noise = not (is_event or family.predictor_shape)
    for response, (values, fitted) in enumerate(zip(*residuals[:2], strict=True)):
        for column, axis in ({None: _axis(fitted)} | columns).items():
            for kind, check in () if axis is None else _along(values, axis, weights):
                if has_noise or kind == "mean":
                    yield _Key(kind, column, response), check
    if has_noise and not family.has_levels:
        for kind, check in _overall(residuals.values[0], weights, residuals.is_discrete):
            yield _Key(kind), check
        if residuals.is_discrete and not family.has_trials:
            yield _Key("zeros"), _zeros(is_zero, residuals.zero_chance, weights)


def _failures(reference: Reference, ranking: Sequence[str]) -> dict[str, tuple[_Key, float]]:
    """Return the worst check of each kind that fails, with its value."""
    design, rng = reference.design, np.random.default_rng(_STREAM)
    rows, weights = rows_to_check(reference, rng)
    if len(rows) < _FEWEST_IN_A_BIN:
        return {}
    terms = [*(design.by_label[label] for label in ranking), *design.terms]
    names = dict.fromkeys(n for term in terms for node in term.nodes() for n in node.columns())
    first = set(list(names)[:_MOST_COLUMNS])
    axes = {name: _axis(design.data[name].iloc[rows]) for name in design.data if name in first}
    columns = {name: axis for name, axis in axes.items() if axis is not None}
    is_zero, by_draw = design.observations.y[rows] == 0, defaultdict(list)
    for residuals in residuals_of(reference, rows, rng):
        for key, check in _checks(design, residuals, columns, is_zero, weights):
            by_draw[key].append(check)
    medians = {key: _Check(*np.median(each, axis=0)) for key, each in by_draw.items()}
    return {
        key.kind: (key, check.value)
        for key, check in sorted(medians.items(), key=lambda item: item[1].size)
        if check.p_value < _ERROR_RATE / len(medians) and check.size >= 1
    }


def _in_words(design: Design, failures: dict[str, tuple[_Key, float]]) -> Iterator[str]:
    """Describe a wrong mean, and the one fault of the noise that best explains the others."""
    name, y = design.family.name, design.observations.y

    def place(key: _Key) -> str:
        return "the fitted value" if key.column is None else repr(key.column)

    if "mean" in failures:
        key = failures["mean"][0]
        smooths = [term for term in design.terms if isinstance(term, SmoothTerm)]
        curved = {name for term in smooths for node in term.nodes() for name in node.columns()}
        if key.column in curved or (key.column is None and curved):
            remedy = "Try a larger k in the smooths, or interactions."
        elif key.column is not None and _is_number(design.data[key.column]):
            remedy = "Try a smooth of it, or interactions."
        else:
            remedy = "Try smooth terms, interactions or another link."
        yield f"Its predictions are too high or too low, depending on {place(key)}. {remedy}"

    if "dispersion" in failures and failures["dispersion"][1] > 1:
        remedy = "Try a group term with a level for each row, or look for a missing predictor."
        if name.endswith("poisson"):
            remedy = f'Try family="{name.replace("poisson", "negative_binomial")}".'
        if name == "poisson" and "zeros" in failures and failures["zeros"][1] > 0:
            remedy += ' Zeros are also in excess, which "zero_inflated_poisson" would allow.'
        yield f"The responses vary more than it allows. {remedy}"
    elif "zeros" in failures:
        excess, counts = failures["zeros"][1], name.removeprefix("zero_inflated_")
        remedy = f'Try family="hurdle_{counts}".'
        if name == "poisson" and excess > 0:  # overdispersion shows in the zeros first
            remedy = 'Try family="negative_binomial" or "hurdle_poisson".'
        elif counts not in ("poisson", "negative_binomial"):
            remedy = "Try a family with a separate chance of zero."
        more, points = "more" if excess > 0 else "fewer", f"{100 * abs(excess):.0f}"
        yield f"The data have {more} zeros than it predicts, by {points}% of the rows. {remedy}"
    elif "dispersion" in failures:
        yield (
            "The responses vary less than it expects, so its intervals are too wide. If they take "
            'few values, try family="cumulative".'
        )
    elif "spread" in failures:
        key, ratio = failures["spread"]
        remedy = "Try a transformed response or another family."
        if design.family.has_thresholds:
            remedy = 'Try family="categorical".'
        elif name in ("gaussian", "student_t") and (y > 0).all():
            remedy = 'If it grows with the mean, try family="lognormal" or "gamma".'
        elif name == "gaussian":
            remedy = 'Try a transformed response, or family="student_t" to discount the noisy rows.'
        yield (
            f"The noise is unequal: depending on {place(key)}, the residuals' spread differs by a "
            f"factor of {ratio:.1f}, so intervals are too wide for some rows and too narrow for "
            f"others. {remedy}"
        )
    elif "skew" in failures:
        fault, remedy = "do not have its shape", "Try another family, or a transformed response."
        if failures["skew"][1] > 0:
            fault = "are skewed"
            if name in ("gaussian", "student_t") and (y > 0).all():
                remedy = 'Try family="lognormal", "gamma" or "weibull".'
        elif name == "gaussian" and failures["tails"][1] > 0:
            fault, remedy = "have heavier tails than it allows", 'Try family="student_t".'
        yield f"The residuals {fault}. {remedy}"


def predictive_misfit(reference: Reference, ranking: Sequence[str]) -> list[str]:
    """Return a note if the data are unlike those that the reference simulates.

    In a wide model, only the columns of the first terms of ``ranking`` are checked.
    """
    if not can_check(reference):
        return []
    faults = list(_in_words(reference.design, _failures(reference, ranking)))
    opening = "The reference fails a predictive check, and its submodels inherit the fault."
    return [" ".join([opening, *faults])] if faults else []
