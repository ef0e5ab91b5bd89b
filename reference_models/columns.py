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
from projsel.mixed.layout import Layout, standardise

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

    coded = {t.label for t in terms if exchangeable and any(map(has_contrasts, t.variables))}
    for term in design.in_order(coded):
        numbers, mixing = _contrast_sets(term), to_orthonormal(term)
        sets[term.label], balanced = places[term.label][numbers], helmert_columns(term, design.data)
        for within, together in zip(numbers, sets[term.label], strict=True):
            # Unlike the size of the dummy columns, this one is the same under any baseline.
            scaled = mixing / (size_of(balanced[:, within]) or np.inf)
            means = root.T**2 @ raw[:, together] * first
            columns[:, together] = (raw[:, together] - means) @ scaled
            back[np.ix_(together, together)], back[:first, together] = scaled, -means @ scaled

    def set_apart(together: Ints, others: list[int], most: float, if_spanned: bool) -> None:
        """Take other columns out of some, and rescale what is left if it is below ``most``.

        Contrasts that their margins span, as with an empty cell, are taken apart all the same.
        The data then say nothing of them, and the margins' prior is that of any other coding.
        """
        parts = np.linalg.lstsq(columns[:, others] * root, columns[:, together] * root)[0]
        left = columns[:, together] - columns[:, others] @ parts
        if (size := size_of(left)) <= _SPANNED and if_spanned:
            left, size = np.where(root > 0, 0.0, left), 1.0
        if _SPANNED < size < most:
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
            if margins or term.label in coded:
                set_apart(together, margins, np.inf, term.label in coded)
            siblings = [] if term.has_factor else range(places[term.label][0], together[0])
            if others := sorted({*related, *siblings}):
                set_apart(together, others, _NEARLY_SPANNED, False)
        for name in names:
            earlier[name].append(term)
    return columns, back


def to_group_contrasts(layout: Layout, index: int) -> Floats:
    """Return the matrix that recodes a grouping factor's standardised columns by Helmert contrasts.

    Uncorrelated effects keep the user's coding, since there it defines the model.
    """
    design, factor = layout.design, layout.components[index]
    assert factor is not None
    _, _, width, first = layout.structure.components[index]
    columns, first = layout.structure.values[:, first : first + width], 0
    weights, parts = design.observations.prior_weights, []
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
