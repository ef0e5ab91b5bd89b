"""Selective inference for the terms that a projection search selected.

The selection ``M(y)`` is the set of terms that comes out of fitting the reference to ``y``, running
the forward search and, unless the size was given, applying the size rule to its validation. The
selected model is fitted to the data by REML or ML, as by ``fit_mixed``. With its working response
``z`` and covariance ``V``, a target's estimate is ``T = v'z`` and normal, exactly for a Gaussian
response and otherwise in large samples. Along the line

    z(t) = z + t d,   d = Vv / v'Vv,

everything independent of ``T`` is held. For fixed effects ``T = c'β̂`` is the fit's estimate,
and ``d = XΣc / c'Σc``, with the fit's covariance ``Σ``, so a refit at ``z(t)`` gives ``T + t`` in
every family. Given what is held and the selection, ``T`` has its normal law truncated to
``{T + t : M(y(t)) = M(y)}``, which gives the p-value and the interval. Terms of several columns
have a truncated χ law. The steps are:

1. Move the response: ``y(t)`` has at ``η`` the likelihood that ``y`` has at ``η - t d``. That adds
   to a Gaussian response, multiplies a positive one and changes a count's exposure, so every
   response stays in its support and is scored by its exact density.
2. Move the reference's draws without new MCMC (``moving``).
3. Forecast from the moved posterior mean where the selection changes (``guide``).
4. Replay the selection at those edges, with the clusters formed again (``replaying``), until each
   is settled (``tracing``).

The conditional law is that of Rügamer, Baumann and Greven, "Selective inference for additive and
linear mixed models", and the selection that of Catalina, Bürkner and Vehtari, "Projection
predictive inference for generalized linear and additive multilevel models". We depart from the
first paper in that the selection is not run afresh on each response, which would need MCMC, and in
taking responses that are not Gaussian through their working model.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from projsel.arrays import Floats
from projsel.errors import InputError, check_level, listing, warn
from projsel.families.latent import Latent
from projsel.inference.after_search import moving
from projsel.inference.after_search.guide import Guide
from projsel.inference.after_search.replaying import SEARCH, SearchReplay, Shortcut
from projsel.inference.after_search.rough import RoughGuide
from projsel.inference.after_search.selected_model import selected_tests
from projsel.inference.after_search.submodels import multiplicity_of
from projsel.inference.after_search.tracing import trace_line
from projsel.inference.result import outcome_of
from projsel.inference.selective import SelectiveResult
from projsel.inference.selective.laws import StatisticLaw, TruncatedLaw
from projsel.inference.selective.scan import null_centre, one_at_a_time, scan_line
from projsel.inference.selective.targets import Wanted
from projsel.inference.selective.variances import Sigma
from projsel.reference_models import Reference
from projsel.runtime.progress import progress_bar
from projsel.runtime.workers import Workers
from projsel.search.paths import Paths
from projsel.search.result import SearchResult

_exact_scan = partial(scan_line, n_points=30, max_evaluations=90, tolerance=0.02, reach=9.0)
# Without a guide replays are dear. Far from the null no edge changes a conclusion, so fewer do.
_short_scan = partial(scan_line, n_points=20, max_evaluations=40, tolerance=0.04, reach=9.0)
_shortest_scan = partial(scan_line, n_points=12, max_evaluations=20, tolerance=0.1, reach=7.0)
_CLEAR_EFFECT = 7.0  # standard errors
_CLEAR_P_VALUE = 0.01
_LARGE_P_VALUE = 0.05
_FEWEST_EFFECTIVE_DRAWS = 50
_DISTANCE_THAT_MATTERS = 2.0  # standard errors


def _method_notes(reference: Reference, with_size_rule: bool, refits: bool) -> list[str]:
    replayed = "the search, its validation and the size rule" if with_size_rule else "the search"
    notes = [f"Conditional on this set of terms, by replaying {replayed}."]
    if not reference.design.family.is_linear:
        notes.append("The tests are asymptotic: they use the working response of a GLM.")
    if reference.fixed_prior_sd is None and not refits:
        notes.append(
            "The replay is approximate: the draws came without their priors, so they were moved "
            "by their linear response and not reweighted. refit= makes it exact."
        )
    return notes


class _Explored(NamedTuple):
    law: TruncatedLaw
    effective_draws: float  # the fewest near the estimate
    n_unanswered: int


def _effective_draws(move: moving.Mover, law: TruncatedLaw) -> float:
    """Return the fewest one standard error from the estimate, and at the edges near it."""
    if not isinstance(move, moving.LinearMove) or move.log_weight is None:
        return np.inf
    edges = law.intervals.ravel() - law.observed
    near = edges[np.abs(edges) <= _DISTANCE_THAT_MATTERS * law.sd]
    weights = move.weights(np.append(near, [-law.sd, law.sd]))
    return float(1 / (weights**2).sum(axis=1).max())


def _explore(
    replay: SearchReplay,
    guide: Guide | RoughGuide | None,
    exact: bool,
    task: tuple[moving.Mover, StatisticLaw],
) -> _Explored:
    """Find a target's conditional law."""
    move, law = task
    answers: list[bool | None] = []

    def inside(value: float) -> bool:
        answers.append(replay.repeats(move(value - law.observed)))
        return bool(answers[-1])

    def margins(position: float, names: Sequence[int], shortcut: Shortcut) -> dict[int, float]:
        found = replay.margins(move(position * law.sd), names, shortcut)
        answers.append(None if np.isnan(list(found.values())).any() else True)
        return found

    if guide is not None and isinstance(move, moving.LinearMove):
        forecast = guide.along(move, law.sd)
        found = trace_line(forecast, margins, law, guide.observed_margins, replay.replays_a_line)
    else:
        clear = abs(law.observed / law.sd - null_centre(law.df)) > _CLEAR_EFFECT
        scan = _exact_scan if exact else _shortest_scan if clear else _short_scan
        found = scan(one_at_a_time(inside), law)
    return _Explored(found, _effective_draws(move, found), answers.count(None))


def _replay_cautions(explored: dict[str, _Explored]) -> list[str]:
    cautions = []
    if weak := [n for n, own in explored.items() if own.effective_draws < _FEWEST_EFFECTIVE_DRAWS]:
        cautions.append(
            f"The reweighting degenerates for {listing(weak)}: fewer than "
            f"{_FEWEST_EFFECTIVE_DRAWS} effective draws are left near the estimate. Fit the "
            "reference with more draws, or pass refit=."
        )
    if unanswered := [name for name, own in explored.items() if own.n_unanswered]:
        cautions.append(
            f"The ELPD is undefined along part of the line for {listing(unanswered)}, which counts "
            "as another selection. Give a size, so that only the search is replayed."
        )
    return cautions


def _edge_notes(explored: dict[str, _Explored]) -> list[str]:
    """Explain a p-value that is large beside the naive one only because an edge is near."""
    names = [
        name
        for name, (law, *_) in explored.items()
        if law.naive.p_value() < _CLEAR_P_VALUE
        and law.p_value() > _LARGE_P_VALUE
        and np.abs(law.intervals - law.observed).min() < law.sd
    ]
    if not names:
        return []
    return [
        f"Moving the estimate of {listing(names)} by under one standard error would change the "
        "selection. The conditional test then has little power, so its large p-value is no "
        "evidence against an effect."
    ]


def _movers(
    reference: Reference, shifts: Floats, refit: moving.Refit | None
) -> Sequence[moving.Mover]:
    if not len(shifts):
        return []
    if refit is not None:
        return moving.movers_by_refit(reference, shifts, refit)
    if reference.fixed_prior_sd is None:
        return moving.movers_by_covariance(reference, shifts)
    return moving.movers_by_scales(reference, shifts)


def _guide(replay: SearchReplay, paths: Paths) -> Guide | RoughGuide | None:
    settings = paths.settings
    if settings.method != "forward":  # the lasso's order has no margins
        return None
    is_plain = settings.group is None and not paths.reference.design.family.predictor_shape
    return (Guide if is_plain else RoughGuide)(replay, paths)


def infer_after_search(
    reference: Reference,
    result: SearchResult,
    size: int,
    *,
    with_size_rule: bool,
    targets: Wanted | None,
    at: Mapping[str, Any] | None,
    sigma: Sigma | None,
    refit: moving.Refit | None,
    level: float,
    workers: Workers,
    progress: bool | None,
    exact: bool = False,
) -> SelectiveResult:
    """Condition on the selected set of terms; see ``Selection.infer``."""
    design, settings = reference.design, result.settings
    selected = result.ranking[:size]
    cautions = []
    check_level(level)
    if isinstance(design.family, Latent):
        raise InputError("infer needs one of projsel's own families, not a latent one.")
    if not design.family.is_linear and (sigma is not None or refit is not None):
        raise InputError("sigma= and refit= are for Gaussian models, whose response is continuous.")
    if with_size_rule and settings.cv != "loo":
        with_size_rule = False
        cautions.append(
            f"The size rule of cv={settings.cv!r} cannot be replayed, so the size of {size} is "
            "treated as fixed beforehand. The last terms to enter may look too significant. "
            "summary(simultaneous=True) is valid however the size was chosen."
        )

    tests = selected_tests(reference, selected, targets, at, sigma)
    lines = tests.testable
    movers = _movers(reference, np.array([line.direction for line in lines.values()]), refit)
    paths = Paths(reference, settings)
    replay = SearchReplay(result, paths.projector, size, with_size_rule)
    guide = None if exact or refit is not None else _guide(replay, paths)
    is_doubtful = guide is None or guide.observed_margins[SEARCH] <= 0
    if is_doubtful and set(paths.ranking(size)) != set(selected):
        cautions.append(
            "The search now ranks these draws differently than when this selection was saved, so "
            "the replay is only approximate. Run select again."
        )
    tasks = list(zip(movers, (line.law for line in lines.values()), strict=True))
    with progress_bar("Replaying the selection", len(tasks), progress) as advance:
        found = workers.map(partial(_explore, replay, guide, exact), tasks, advance)
    explored = dict(zip(lines, found, strict=True))

    cautions += [*tests.cautions, *_replay_cautions(explored)]
    for caution in cautions:
        warn(caution)
    notes = [*_method_notes(reference, with_size_rule, refit is not None), *cautions]
    notes += _edge_notes(explored)
    if spanned := [name for name in tests.lines if name not in {*lines, *tests.inestimable}]:
        notes.append(f"Other terms span {listing(spanned)}, so there is nothing to test.")
    return SelectiveResult(
        selected=list(selected),
        level=level,
        notes=tuple(notes),
        outcome=outcome_of(design),
        _laws={name: explored[name].law if name in lines else None for name in tests.lines},
        _curves=tests.curves,
        _multiplicity=multiplicity_of(design, settings, tests.model, tests.n_further),
        _widening=tests.widening,
    )
