"""The population columns that a reference's priors apply to."""

from collections import defaultdict

import numpy as np

from projsel.arrays import Floats
from projsel.design import Design, FixedTerm
from projsel.mixed.layout import standardise

_NEARLY_SPANNED = 0.3  # what is left of a standardised column
_SPANNED = 1e-11


def _column_names(term: FixedTerm) -> set[str]:
    return {name for node in term.nodes() for name in node.columns()}


def prior_columns(design: Design) -> tuple[Floats, Floats]:
    """Return standardised columns, and the matrix that takes their coefficients to the data's.

    With an uncentred year, ``year:f`` is almost ``f`` and ``I(year^2)`` almost ``year``, so a prior
    on them as they stand would forbid a real effect. Each is taken apart from such columns first.
    """
    terms = [term for term in design.terms if isinstance(term, FixedTerm)]
    weights, first = design.observations.prior_weights, int(design.intercept)
    raw = design.fixed_matrix(terms)
    columns, back = standardise(raw, weights, design.intercept)
    root = np.sqrt(weights / weights.sum())
    ends = np.cumsum([first, *(len(term.names()) for term in terms)])
    places = {term.label: range(*ends[i : i + 2]) for i, term in enumerate(terms)}

    def set_apart(place: int, others: list[int], most: float) -> None:
        if others:
            parts = np.linalg.lstsq(columns[:, others] * root[:, None], columns[:, place] * root)[0]
            left = columns[:, place] - columns[:, others] @ parts
            if _SPANNED < (size := np.linalg.norm(left * root)) < most:
                columns[:, place] = left / size
                back[:, place] = (back[:, place] - back[:, others] @ parts) / size

    # Without an intercept, the first factor stands in for it.
    factors = [t.label for t in terms if t.has_factor and len(t.variables) == 1 and not first]
    earlier: dict[str, list[FixedTerm]] = defaultdict(list)
    for term in terms:
        names = _column_names(term)
        lower = {*term.needs, *factors[:1]} - {term.label}
        alike = {t.label for name in names for t in earlier[name] if _column_names(t) <= names}
        margins, related = (sorted(p for t in each for p in places[t]) for each in (lower, alike))
        for place in places[term.label]:
            set_apart(place, margins, np.inf)
            siblings = [] if term.has_factor else range(places[term.label].start, place)
            set_apart(place, sorted({*related, *siblings}), _NEARLY_SPANNED)
        for name in names:
            earlier[name].append(term)
    return columns, back
