"""Find the sizes at which another seed could turn the size rule's verdict.

The rule's margin is ``elpd_diff + elpd_diff_se``. Its Monte Carlo error comes from the draws that
are scored, from folds that sit between two paths, and from any random choice of folds. One run
cannot measure the first two, so they are taken from reruns: see ``benchmarks/notes.py``.
"""

import numpy as np

from projsel.arrays import Floats
from projsel.search.evaluation import SizeScores
from projsel.search.result import SearchResult
from projsel.search.size_rule import SizeRule
from projsel.search.statistics import measure
from projsel.search.subsample import sampled_total

RIVAL_SHARE = 0.004  # of the folds; the few that dissent are those that a term's gain rests on
_ERROR_OF_ONE_DRAW = 3.0  # of ELPD: margins near zero vary by about 0.15 with 400 draws
_ERROR_OF_PATHS = 0.25  # as a share of elpd_diff_se, where folds disagree
_ERROR_OF_SPLITS = 0.55  # likewise, between random splits into K folds
_N_ERRORS = 1.5  # at this distance, about one rerun in seven still turns the verdict


def contested_sizes(result: SearchResult) -> list[int]:
    """Return the sizes at which some folds hold other terms than the full data's path."""
    if not result.fold_paths.size:
        return []
    shares, sizes = result.stability(), range(1, len(result.ranking) + 1)
    return [size for size in sizes if shares[size].iloc[:size].min() < 1 - RIVAL_SHARE]


def margin_errors(result: SearchResult, n_draws: int) -> Floats:
    """Return about the standard deviation of each size's margin over seeds."""
    held, contested, errors = result.held_out, contested_sizes(result), []
    reference = measure("elpd", held, SizeScores(held.reference))
    for size, scored in enumerate(result.sizes):
        gap = measure("elpd", held, scored).minus(reference)
        se = gap.estimate(held).se
        # The draws are paired, so their error vanishes as a submodel nears the reference.
        variance = min(_ERROR_OF_ONE_DRAW**2 / n_draws, (_ERROR_OF_PATHS * se) ** 2)
        if result.settings.cv == "kfold":
            variance += (_ERROR_OF_SPLITS * se) ** 2
        elif size in contested:
            variance += (_ERROR_OF_PATHS * se) ** 2
        if held.subsample is not None and gap.correction is not None:
            shares = held.weights[held.subsample.rows] / held.weights.sum()
            variance += sampled_total(held.subsample, shares * gap.correction)[1]
        errors.append(np.sqrt(variance))
    return np.array(errors)


def close_calls(result: SearchResult, suggested: int, n_draws: int) -> list[int]:
    """Return the sizes up to the suggested one whose margins are within Monte Carlo error."""
    margins = SizeRule().margins(result.held_out, result.sizes)
    errors = margin_errors(result, min(n_draws, result.settings.n_draws))
    sizes = range(len(result.settings.forced), suggested + 1)
    return [size for size in sizes if abs(margins[size]) < _N_ERRORS * errors[size]]
