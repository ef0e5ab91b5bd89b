"""``select``: the one call that runs a selection."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from projsel.api.fit_folds import fit_folds
from projsel.api.project import reference_of
from projsel.api.reference_model import ReferenceModel
from projsel.api.selection import Selection
from projsel.errors import InputError, warn
from projsel.runtime.progress import progress_bar
from projsel.runtime.threads import local_cores
from projsel.runtime.workers import Workers, resolve_seed
from projsel.search.evaluation import Validation
from projsel.search.fold_fits import Folds
from projsel.search.holdout import kfold_validation, validation_on_test_data
from projsel.search.levels.factor import factors_of
from projsel.search.loo import LooValidation
from projsel.search.notes import warnings_of
from projsel.search.paths import Paths
from projsel.search.result import run_search
from projsel.search.settings import make_settings


class _AsFitted(tuple[str, ...]):
    """The default of ``forced``, which an empty list that the user gives must be told from."""


_AS_FITTED = _AsFitted()


def select(
    ref: ReferenceModel,
    *,
    cv: str = "loo",
    validate_search: bool = True,
    exact: bool = False,
    n_loo: int | None = None,
    loo_sampling: str = "random",
    folds: Folds | int | None = None,
    test_data: Any = None,
    test_linpred: ArrayLike | None = None,
    n_clusters: int = 20,
    n_draws: int = 400,
    shrinkage: str = "estimated",
    method: str = "forward",
    max_terms: int | None = None,
    forced: str | Iterable[str] = _AS_FITTED,
    order: str | Iterable[str] | None = None,
    candidates: str | Iterable[str] | None = None,
    groups_last: bool = False,
    early_stopping: bool = False,
    seed: int | None = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    group: str | None = None,
    max_refits: int | None = None,
) -> Selection:
    """Rank a reference's terms by forward search, and score each size on held-out rows.

    Parameters
    ----------
    ref
        The reference model.
    cv
        ``"loo"`` for PSIS-LOO, ``"kfold"`` to refit the reference in folds, or ``"test"``.
    validate_search
        Repeat the search in every fold. Without it, small submodels look too good.
    exact
        Refit every candidate in every LOO fold, rather than only where the call is close.
    n_loo
        Search only this many LOO folds, and estimate the rest.
    loo_sampling
        Pick those folds at ``"random"``, or in proportion to their ``"pareto"`` k.
    folds
        For ``cv="kfold"``: a number of random folds (5 by default), or the result of
        ``fit_folds``, which can group or stratify them and can be reused.
    test_data
        For ``cv="test"``: the rows to score, with their responses.
    test_linpred
        The reference's (draws, test rows), needed only if its terms do not reproduce its draws.
    n_clusters
        The number of clusters of draws that the search projects.
    n_draws
        The number of draws that each size is scored on.
    shrinkage
        As for ``project``.
    method
        ``"forward"``, or ``"l1"`` to rank a GLM's terms by the lasso path.
    max_terms
        The largest size. By default all terms, or 20 if there are more than 50.
    forced
        Terms that come first, and that every suggested submodel holds. By default they are those
        that ``fit_reference`` was given, unless there is an ``order``; ``[]`` forces none.
    order
        Score these terms in this order, with no search.
    candidates
        Search only these terms.
    groups_last
        Add group terms only after all the others.
    early_stopping
        Stop at the first size that the default size rule accepts.
    seed
        Makes the result reproducible, whatever ``n_jobs`` and ``executor`` are.
    n_jobs
        The number of local cores; all by default.
    executor
        A ``concurrent.futures`` executor or a Dask client, to run folds and refits on.
    progress
        Show a progress bar; by default only in a terminal or a notebook.
    group
        A grouping factor, to select for predicting its new levels. The search then uses the
        marginal law, and each level's rows are held out and scored together. Only so can a
        predictor that is constant within levels be judged.
    max_refits
        If at most this many rows have a bad Pareto k, sample a reference from ``fit_reference``
        again without each. By default up to 10, if that takes only seconds.

    Returns
    -------
    Selection
        The ranking, and each size's scores. Anything unreliable gives a ``ProjselWarning``.

    References
    ----------
    Catalina, Bürkner and Vehtari (2020). Projection predictive inference for generalized linear
    and additive multilevel models. arXiv:2010.06994.

    Examples
    --------
    >>> sel = select(ref, seed=1)
    >>> sorted(sel.ranking[:2])
    ['(1 | g)', 'x']
    """
    reference = reference_of(ref)
    workers = Workers(n_jobs, executor)
    seed = resolve_seed(seed)
    if forced is _AS_FITTED and order is None and reference.source == "fit_reference":
        forced = reference.prior.forced
    settings = make_settings(
        reference.design,
        cv=cv,
        validate_search=bool(validate_search),
        exact=bool(exact),
        n_loo=n_loo,
        loo_sampling=loo_sampling,
        n_clusters=n_clusters,
        n_draws=n_draws,
        shrinkage=shrinkage,
        method=method,
        max_terms=max_terms,
        forced=forced,
        order=order,
        candidates=candidates,
        groups_last=bool(groups_last),
        early_stopping=bool(early_stopping),
        seed=seed,
        group=group,
        max_refits=max_refits,
    )
    if (cv == "test") != (test_data is not None) or (test_linpred is not None and cv != "test"):
        raise InputError('cv="test" and test_data= go together. Give both, or neither.')
    if folds is not None and cv != "kfold":
        raise InputError('folds= applies only with cv="kfold". Add that, or leave folds out.')
    refits = folds if isinstance(folds, Folds) else None
    if cv == "kfold" and refits is None:
        n_folds: Any = 5 if folds is None else folds
        factor = factors_of(reference.design).get(settings.group or "")
        levels = None if factor is None else reference.design.codes(factor)
        refits = fit_folds(
            ref,
            n_folds=n_folds,
            group=levels,
            seed=seed,
            n_jobs=n_jobs,
            executor=executor,
            progress=progress,
        )

    def validation_of(paths: Paths) -> Validation:
        if refits is not None:
            return kfold_validation(paths, workers, refits)
        if cv == "test":
            return validation_on_test_data(paths, workers, test_data, test_linpred)
        return LooValidation(paths, workers)

    with (
        local_cores(n_jobs),
        progress_bar("Searching", settings.max_terms + 1, progress) as advance,
    ):
        result = run_search(reference, settings, validation_of, advance)
    for message in warnings_of(result):
        warn(message)
    return Selection(reference, result, refits)
