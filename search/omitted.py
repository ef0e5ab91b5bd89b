"""Find the terms that a submodel leaves out although the reference is sure of their effects.

With m and C the posterior mean and covariance of a term's coefficients, m'C⁻¹m is Wald's statistic.
It is the same under any coding of a factor, or of a categorical response. Where the term is part of
an interaction, its coefficients are first averaged over the other factors, as in a type II analysis
of variance, since they would otherwise describe only the baseline.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from projsel.arrays import Floats
from projsel.design import Design, FixedTerm, GroupTerm, SmoothTerm, Term
from projsel.mixed import Estimates, lay_out
from projsel.projection import Projector, thin_draws
from projsel.projection.recovered import recover
from projsel.reference_models import Reference

_ERROR_RATE = 0.01  # of naming any noise term, however many there are
_NULL_VARIANCE = 1e-10  # of standardised coefficients; below it a direction is only round-off
# Draws from elsewhere are first projected onto all terms. This much of that takes about a second.
_MOST_DRAWS = 400
_MOST_ROWS = 10_000
_MOST_COLUMNS = 500


def _n_dense_columns(design: Design) -> int:
    """Count the coefficients, but for those of the largest grouping factor, which cost little."""
    by_factor: Counter[str] = Counter()
    for term in design.terms:
        if isinstance(term, GroupTerm):
            by_factor[term.grouping.label] += len(term.names()) * len(term.grouping.keys)
    population = sum(len(t.names()) for t in design.terms if not isinstance(t, GroupTerm))
    return population + by_factor.total() - max(by_factor.values(), default=0)


def _recovered(reference: Reference) -> tuple[Estimates, set[str]] | None:
    """Return the parameters of outside draws, and the terms that they do not identify."""
    design = reference.design
    if _n_dense_columns(design) > _MOST_COLUMNS:
        return None
    rows = np.flatnonzero(design.observations.prior_weights)
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_ROWS])
    draws, part = thin_draws(reference.n_draws, _MOST_DRAWS), design.subset(rows)
    linpred, dispersion = reference.linpred[np.ix_(draws, rows)], reference.dispersion_of(draws)
    thinned = replace(reference, design=part, linpred=linpred, dispersion=dispersion)
    layout, parameters, is_exact = recover(thinned, Projector(part))
    if not is_exact and any(isinstance(term, GroupTerm) for term in design.terms):
        return None  # the split between group and population effects would be a guess
    is_open = layout.inestimable(np.eye(len(layout.fixed_names)))
    names = {name for name, each in zip(layout.fixed_names, is_open, strict=True) if each}
    unidentified = {term.label for term in design.terms if names.intersection(term.names())}
    return layout.estimates(*parameters), unidentified


def _averaged(design: Design, estimates: Estimates, term: FixedTerm | SmoothTerm) -> Floats:
    """Return draws of a term's coefficients, with what its interactions add to them on average."""
    coefficients = estimates.coefficients(term)
    higher = [
        other
        for other in design.terms
        if other.needs
        and isinstance(other, FixedTerm)
        and term.label in design.with_needs(other.needs)
    ]
    if higher:
        margins = design.in_order(design.with_needs(other.label for other in higher))
        others = [each for each in margins if each is not term and each not in higher]
        root = np.sqrt(design.observations.prior_weights)[:, None]
        columns = root * np.hstack([design.matrix(term), design.fixed_matrix(others)])
        norms = np.linalg.norm(columns, axis=0).clip(1e-300)
        products = root * np.hstack([design.matrix(other) for other in higher])
        loadings = np.linalg.lstsq(columns / norms, products)[0] / norms[:, None]
        interactions = np.hstack([estimates.coefficients(other) for other in higher])
        coefficients = coefficients + interactions @ loadings[: coefficients.shape[1]].T
    return coefficients.reshape(len(coefficients) // estimates.n_predictors, -1)


def _tail_chance(coefficients: Floats, n_effective: float) -> float:
    """Refer Wald's statistic to Hotelling's distribution, as the draws only estimate C."""
    spread = coefficients.std(axis=0)
    standard = coefficients[:, spread > 0] / spread[spread > 0]
    count, mean = min(n_effective, len(standard)), standard.mean(axis=0)
    if not 0 < len(mean) < count:
        return 1.0
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(standard, rowvar=False)))
    kept = variances > _NULL_VARIANCE
    wald, rank = np.sum((mean @ directions[:, kept]) ** 2 / variances[kept]), kept.sum()
    return float(fdtrc(rank, count - rank, wald * (count - rank) / (rank * (count - 1))))


def adds_columns(design: Design, kept: Sequence[str], term: Term) -> bool:
    """Say whether a term goes beyond the span of the kept population terms."""
    fixed = [each.label for each in design.in_order(kept) if isinstance(each, FixedTerm)]
    if not isinstance(term, FixedTerm):
        return True
    without, with_it = (lay_out(design, labels) for labels in (fixed, [*fixed, term.label]))
    return with_it.structure.n_fixed > without.structure.n_fixed


def clear_terms(reference: Reference, terms: Sequence[Term]) -> list[Term]:
    """Return those of these terms whose effects the reference is sure of; never a group term."""
    design = reference.design
    population = [term for term in terms if isinstance(term, FixedTerm | SmoothTerm)]
    if not population:
        return []
    if reference.parameters is not None:
        estimates, unidentified = reference.parameters, set[str]()
    elif recovered := _recovered(reference):
        estimates, unidentified = recovered
    else:
        return []
    n_effective = reference.n_draws
    if reference.diagnostics and np.isfinite(reference.diagnostics.min_ess):
        n_effective = int(reference.diagnostics.min_ess)
    limit = _ERROR_RATE / sum(not isinstance(term, GroupTerm) for term in design.terms)
    return [
        term
        for term in population
        if term.label not in unidentified
        and _tail_chance(_averaged(design, estimates, term), n_effective) < limit
    ]
