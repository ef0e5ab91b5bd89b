"""The columns that a reference's priors apply to.

A prior on a factor's dummy columns would shrink every level towards the baseline. So priors apply
to orthonormal contrasts that sum to zero, and coefficients are then mapped to the user's coding.
"""

from collections import defaultdict
from itertools import groupby

import numpy as np
from scipy.linalg import block_diag

from projsel.arrays import Floats, Ints, as_floats
from projsel.design import Design, FixedTerm, GroupTerm, Term
from projsel.design.contrasts import has_contrasts, helmert_columns, to_orthonormal
from projsel.mixed.layout import Component, standardise

_NEARLY_SPANNED = 0.3  # what is left of a standardised column
_SPANNED = 1e-11  # rounding error


def _column_names(term: FixedTerm) -> set[str]:
    return {name for node in term.nodes() for name in node.columns()}


def _contrast_sets(term: Term) -> Ints:
    """Return a term's column numbers, with a row for each set that a new baseline would mix."""
    widths = [len(variable.names()) for variable in term.variables]
    mixed = [axis for axis, variable in enumerate(term.variables) if has_contrasts(variable)]
    others = [axis for axis in range(len(widths)) if axis not in mixed]
    numbers = np.arange(len(term.names())).reshape(widths).transpose(others + mixed)
    return numbers.reshape(-1, int(np.prod([widths[axis] for axis in mixed])))


def prior_columns(design: Design, exchangeable: bool = True) -> tuple[Floats, Floats]:
    """Return standardised columns, and the matrix that takes their coefficients to the data's.

    With an uncentred year, ``year:f`` is almost ``f`` and ``I(year^2)`` almost ``year``, so a prior
    on them as they stand would forbid a real effect. Each is taken apart from such columns first.
    A factor's contrasts are scaled together, which keeps its levels ``exchangeable``.
    """
    terms = [term for term in design.terms if isinstance(term, FixedTerm)]
    weights, first = design.observations.prior_weights, int(design.intercept)
    raw, root = design.fixed_matrix(terms), np.sqrt(weights / weights.sum())[:, None]
    columns, back = standardise(raw, weights, design.intercept)
    ends = np.cumsum([first, *(len(term.names()) for term in terms)])
    places = {term.label: np.arange(*ends[i : i + 2]) for i, term in enumerate(terms)}
    sets = {label: numbers[:, None] for label, numbers in places.items()}

    def size_of(some: Floats) -> float:
        return float(np.linalg.norm(some * root) / np.sqrt(some.shape[1]))

    for term in terms:
        if exchangeable and (numbers := _contrast_sets(term)).shape[1] > 1:
            sets[term.label], mixing = places[term.label][numbers], to_orthonormal(term)
            for together in sets[term.label]:
                means = root.T**2 @ raw[:, together] * first
                contrasts = (raw[:, together] - means) @ mixing
                scale = 1 / size_of(contrasts) if back[:, together].any() else 0.0
                columns[:, together] = contrasts * scale
                back[np.ix_(together, together)] = mixing * scale
                back[:first, together] = -means @ mixing * scale

    def set_apart(together: Ints, others: list[int], most: float) -> None:
        if others:
            parts = np.linalg.lstsq(columns[:, others] * root, columns[:, together] * root)[0]
            left = columns[:, together] - columns[:, others] @ parts
            if _SPANNED < (size := size_of(left)) < most:
                columns[:, together] = left / size
                back[:, together] = (back[:, together] - back[:, others] @ parts) / size

    # Without an intercept, the first factor stands in for it.
    factors = [t.label for t in terms if t.has_factor and len(t.variables) == 1 and not first]
    earlier: dict[str, list[FixedTerm]] = defaultdict(list)
    for term in terms:
        names = _column_names(term)
        lower = {*term.needs, *factors[:1]} - {term.label}
        alike = {t.label for name in names for t in earlier[name] if _column_names(t) <= names}
        margins, related = (sorted(p for t in each for p in places[t]) for each in (lower, alike))
        for together in sets[term.label]:
            set_apart(together, margins, np.inf)
            siblings = [] if term.has_factor else range(places[term.label][0], together[0])
            set_apart(together, sorted({*related, *siblings}), _NEARLY_SPANNED)
        for name in names:
            earlier[name].append(term)
    return columns, back


def to_group_contrasts(design: Design, factor: Component, columns: Floats) -> Floats:
    """Return the matrix that recodes a grouping factor's standardised columns by Helmert contrasts.

    Uncorrelated effects keep the user's coding, since there it defines the model.
    """
    weights, parts, first = design.observations.prior_weights, [], 0
    terms = [term for term in factor.terms if isinstance(term, GroupTerm)]
    for block, run in groupby(terms, lambda term: term.block):
        correlated = list(run)
        size = sum(len(term.names()) for term in correlated)
        coded, first = columns[:, first : first + size], first + size
        mixing: Floats = np.eye(size)
        if block >= 0 and any(has_contrasts(v) for term in correlated for v in term.variables):
            raw = np.hstack([helmert_columns(term, design.data) for term in correlated])
            contrasts, _ = standardise(raw, weights, not correlated[0].variables)
            solution = as_floats(np.linalg.lstsq(coded, contrasts)[0])
            # An empty cell leaves the contrasts undetermined.
            mixing = solution if np.linalg.matrix_rank(solution) == size else mixing
        parts.append(mixing)
    return np.asarray(block_diag(*parts))
