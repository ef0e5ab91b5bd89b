"""The hierarchy rules: which steps a forward search may take."""

from projsel.design import Design, GroupTerm, SmoothTerm
from projsel.search.settings import SearchSettings

Move = tuple[str, ...]
"""The terms that one step adds, in order."""


def allowed_moves(design: Design, settings: SearchSettings, chosen: frozenset[str]) -> list[Move]:
    """Return the terms whose needs are met, and each smooth together with its missing lines."""
    left = [design.by_label[label] for label in settings.candidates if label not in chosen]
    if settings.groups_last:
        left = [term for term in left if not isinstance(term, GroupTerm)] or left
    moves: list[Move] = []
    for term in left:
        if chosen.issuperset(term.needs):
            moves.append((term.label,))
        elif isinstance(term, SmoothTerm):
            moves.append(tuple(t for t in design.with_needs([term.label]) if t not in chosen))
    return moves
