"""What a sound selection still cannot tell, in sentences."""

import numpy as np
import pandas as pd

from projsel.arrays import Floats, Ints
from projsel.design import Design, GroupTerm, SmoothTerm, Term
from projsel.errors import listing
from projsel.reference_models import Reference
from projsel.search.levels.factor import FEWEST_LEVELS, factors_of, local_factors
from projsel.search.result import SearchResult
from projsel.search.size_rule import SizeRule
from projsel.search.statistics import measure

_DIP = 2.0  # of ELPD
_RIVAL_SHARE = 0.004  # of the folds; the few that dissent are those that a term's gain rests on
_N_ERRORS = 2.0
_WITHIN_SHARE = 0.1


def _varies_within(columns: Floats, codes: Ints) -> bool:
    """Say whether some column's variance within levels is a fair share of its whole variance."""
    frame = pd.DataFrame(columns - columns[0])
    squares = ((frame - frame.groupby(codes).transform("mean")) ** 2).sum()
    within = squares / (len(codes) - len(np.unique(codes)))
    return bool((within > _WITHIN_SHARE * frame.var()).any())


def _is_spanned(design: Design, term: Term, factor: list[GroupTerm]) -> bool:
    """Say whether the factor's effects can stand in for the term, wholly or nearly."""
    codes, grouping = design.codes(factor[0]), factor[0].grouping
    varying = {v.node for v in term.variables if _varies_within(v.matrix(design.data), codes)}
    if isinstance(term, GroupTerm):
        is_coarser = len(term.grouping.keys) < len(grouping.keys)
        if not (is_coarser and grouping.label in local_factors(design, term.grouping.label)):
            return False
    elif len(varying) == len(term.variables) or (
        isinstance(term, SmoothTerm) and (varying or term.by is not None)
    ):
        return False
    return any(varying == {variable.node for variable in own.variables} for own in factor)


def _group_level_terms(design: Design, result: SearchResult) -> list[str]:
    """Name the terms that a factor's effects make up for, where its levels are not held out."""
    settings, held, found = result.settings, result.held_out, []
    terms = design.in_order(settings.candidates)
    left = [term for term in terms if term.label not in settings.forced]
    judged = local_factors(design, settings.group) if settings.group else []
    # The finest factor comes last, so that a term is named with the factor that it describes.
    for label, one in sorted(factors_of(design).items(), key=lambda x: len(x[1].grouping.keys)):
        factor = [t for t in terms if isinstance(t, GroupTerm) and t.grouping.label == label]
        codes, n_levels = design.codes(one), len(one.grouping.keys)
        if label in judged or not factor or n_levels == len(codes) or settings.cv == "test":
            continue
        scored = codes if held.rows is None else codes[held.rows]
        if held.units is not None and (
            len(np.unique(scored * len(codes) + held.units)) == len(np.unique(scored))
        ):
            continue
        spanned = [term for term in left if _is_spanned(design, term, factor)]
        if spanned:
            left = [term for term in left if term not in spanned]
            remedy = f"select with group={label!r}" if n_levels >= FEWEST_LEVELS else "use forced="
            names = listing(term.label for term in spanned)
            found.append(
                f"The effects of {label!r} can stand in for {names}, so scores on levels that the "
                "model has seen cannot tell whether such a term matters. To keep what matters for "
                f"new levels, {remedy}."
            )
    return found


def _disagreement(result: SearchResult) -> list[str]:
    """Say where folds chose different terms, if that bears on the size."""
    held, n_forced = result.held_out, len(result.settings.forced)
    suggested = SizeRule().smallest(held, result.sizes, n_forced)
    if suggested is None or not result.fold_paths.size:
        return []
    measured = [measure("elpd", held, scored) for scored in result.sizes]
    stability = result.stability()

    def is_dip(size: int) -> bool:
        fall = measured[size - 1].minus(measured[size]).estimate(held)
        # Past the suggested size, every choice among idle terms costs a little.
        least = max(_N_ERRORS * fall.se, _DIP) if size > suggested else 0.0
        return stability[size].iloc[:size].min() < 1 - _RIVAL_SHARE and fall.value > least

    contested = list(filter(is_dip, range(1, min(suggested + 2, len(result.ranking)) + 1)))
    if not contested:
        return []
    shares = stability[contested]
    is_ranked = np.arange(len(shares))[:, None] < np.array(contested)
    rivals = shares.index[((shares - is_ranked).abs() > _RIVAL_SHARE).any(axis=1)]
    recovered = SizeRule().smallest(held, result.sizes, max(contested) + 1) or len(result.ranking)
    gaps = [each.minus(measured[suggested]).estimate(held) for each in measured]
    alike = [
        size
        for size in range(n_forced, max(recovered, suggested) + 1)
        if abs(gaps[size].value) <= _N_ERRORS * gaps[size].se
    ]
    dips = ", ".join(map(str, contested))
    note = (
        f"The folds disagree between {listing(rivals)}, so the ELPD dips at size"
        f"{'s' * (len(contested) > 1)} {dips}, and the suggested size may change with the seed."
    )
    if len(alike) > 1:
        sizes = f"{', '.join(map(str, alike[:-1]))} and {alike[-1]}"
        note += f" Sizes {sizes} cannot be told apart: choose among them on other grounds."
    return [note]


def remarks_on(reference: Reference, result: SearchResult) -> list[str]:
    """Return the limits of a selection that are no fault of its computation."""
    found, refitted = [], result.held_out.refitted
    if refitted is not None and (count := len(refitted)):
        rows = f"each of {count} rows" if count > 1 else "1 row"
        found.append(
            f"The reference was sampled again without {rows} that importance sampling could not "
            f"leave out ({', '.join(map(str, refitted))}, counting from 0)."
        )
    return [*found, *_group_level_terms(reference.design, result), *_disagreement(result)]
