"""What a sound selection still cannot tell, in sentences."""

import numpy as np
import pandas as pd

from projsel.arrays import Floats, Ints
from projsel.design import Design, GroupTerm, SmoothTerm, Term
from projsel.errors import listing
from projsel.reference_models import Reference
from projsel.reference_models.prior_notes import forced_but_shrunk, shrinkage_notes
from projsel.search.close_calls import RIVAL_SHARE, close_calls, contested_sizes
from projsel.search.levels.factor import FEWEST_LEVELS, factors_of, local_factors
from projsel.search.misfit import predictive_misfit
from projsel.search.omitted import adds_columns, clear_terms
from projsel.search.result import SearchResult
from projsel.search.size_rule import SizeRule
from projsel.search.statistics import measure

_DIP = 2.0  # of ELPD
_N_ERRORS = 2.0
_WITHIN_SHARE = 0.1
_MOST_QUOTED = 6  # terms in a call that is written out; more would bury the sentence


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


def _group_level_terms(design: Design, result: SearchResult) -> dict[str, list[Term]]:
    """Return the terms that each factor's effects make up for, if its levels are not held out."""
    settings, held, by_factor = result.settings, result.held_out, {}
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
            by_factor[label] = spanned
    return by_factor


def _group_level_note(design: Design, label: str, terms: list[Term]) -> str:
    n_levels = len(factors_of(design)[label].grouping.keys)
    remedy = f"select with group={label!r}" if n_levels >= FEWEST_LEVELS else "use forced="
    return (
        f"The effects of {label!r} can stand in for {listing(term.label for term in terms)}, so "
        "scores on levels that the model has seen cannot tell whether such a term matters. To keep "
        f"what matters for new levels, {remedy}."
    )


def _omissions(
    reference: Reference, result: SearchResult, suggested: int, named: set[str], has_misfit: bool
) -> list[str]:
    """Name the clear terms that the suggested model lacks, but for those already ``named``."""
    left_out = set(result.settings.candidates) - named - set(result.ranking[:suggested])
    design, kept = reference.design, result.ranking[:suggested]
    clear = clear_terms(reference, design.in_order(left_out))
    labels = [term.label for term in clear if adds_columns(design, kept, term)]
    if not labels:
        return []
    effect, it = ("effect", "it") if len(labels) == 1 else ("effects", "them")
    forced = [*result.settings.forced, *labels]
    remedy = f"select with forced={forced!r}" if len(forced) <= _MOST_QUOTED else "use forced="
    if set(labels) <= set(result.ranking):
        remedy += f", or take size {max(map(result.ranking.index, labels)) + 1}"
    caveat = " The fault in the predictive check can make the reference too sure: mend it first."
    return [
        f"The suggested model leaves out {listing(labels)}, although the reference is sure of the "
        f"{effect}. The size rule asks only whether predictions clearly improve, so do not read "
        f"this as no effect. To keep {it}, {remedy}.{caveat * has_misfit}"
    ]


def _sizes(sizes: list[int]) -> str:
    return f"size{'s' * (len(sizes) > 1)} {', '.join(map(str, sizes))}"


def _seed_dependence(reference: Reference, result: SearchResult, suggested: int) -> list[str]:
    """Say that the size may change with the seed, if the rule's margin is that small."""
    if not (sizes := close_calls(result, suggested, reference.n_draws)):
        return []
    return [
        f"The size rule is decided within Monte Carlo error at {_sizes(sizes)}, so the suggested "
        "size may change with the seed. Choose among the nearby sizes on other grounds."
    ]


def _disagreement(result: SearchResult, suggested: int) -> list[str]:
    """Say where folds chose different terms, if the ELPD dips there."""
    held, n_forced = result.held_out, len(result.settings.forced)
    if not (nearby := [size for size in contested_sizes(result) if size <= suggested + 2]):
        return []
    measured = [measure("elpd", held, scored) for scored in result.sizes]
    stability = result.stability()

    def is_dip(size: int) -> bool:
        fall = measured[size - 1].minus(measured[size]).estimate(held)
        # Past the suggested size, every choice among idle terms costs a little.
        least = max(_N_ERRORS * fall.se, _DIP) if size > suggested else 0.0
        return fall.value > least

    contested = list(filter(is_dip, nearby))
    if not contested:
        return []
    shares = stability[contested]
    is_ranked = np.arange(len(shares))[:, None] < np.array(contested)
    rivals = shares.index[((shares - is_ranked).abs() > RIVAL_SHARE).any(axis=1)]
    recovered = SizeRule().smallest(held, result.sizes, max(contested) + 1) or len(result.ranking)
    gaps = [each.minus(measured[suggested]).estimate(held) for each in measured]
    alike = [
        size
        for size in range(n_forced, max(recovered, suggested) + 1)
        if abs(gaps[size].value) <= _N_ERRORS * gaps[size].se
    ]
    note = f"The folds disagree between {listing(rivals)}, so the ELPD dips at {_sizes(contested)}."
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
    found += [*forced_but_shrunk(reference, result.settings.forced), *shrinkage_notes(reference)]
    misfit = predictive_misfit(reference, result.ranking)
    found += misfit
    spanned = _group_level_terms(reference.design, result)
    found += [_group_level_note(reference.design, *each) for each in spanned.items()]
    suggested = SizeRule().smallest(result.held_out, result.sizes, len(result.settings.forced))
    if suggested is None:
        return found
    named = {term.label for terms in spanned.values() for term in terms}
    return [
        *found,
        *_omissions(reference, result, suggested, named, bool(misfit)),
        *_disagreement(result, suggested),
        *_seed_dependence(reference, result, suggested),
    ]
