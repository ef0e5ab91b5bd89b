"""``fit_reference``."""

from collections.abc import Iterable, Mapping
from typing import Any

from projsel.api.reference_model import ReferenceModel
from projsel.design import build_design
from projsel.errors import InputError, warn
from projsel.families.latent import Latent
from projsel.reference_models.automatic_prior import choose_prior
from projsel.reference_models.chains import Settings
from projsel.reference_models.prior import Prior, as_prior
from projsel.reference_models.sampling import Sampler, check_sampling
from projsel.runtime.workers import Workers, resolve_seed


def fit_reference(
    formula: str,
    data: Any,
    family: str = "gaussian",
    *,
    link: str | None = None,
    prior: Prior | str | Mapping = "auto",
    weights: Any = None,
    trials: Any = None,
    missing: str = "error",
    draws: int = 1000,
    tune: int = 300,
    chains: int = 2,
    target_accept: float = 0.85,
    sampler: str = "nutpie",
    seed: int | None = None,
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    forced: str | Iterable[str] = (),
) -> ReferenceModel:
    """Fit a Bayesian GLM, GLMM or GAMM to select from.

    Parameters
    ----------
    formula
        An R-style formula, such as ``"y ~ x + s(z) + (x | g)"``.
    data
        A pandas or polars frame, or a dict of columns.
    family, link
        The likelihood, such as ``"gaussian"``, ``"bernoulli"``, ``"binomial"``, ``"poisson"``,
        ``"negative_binomial"``, ``"cumulative"`` or ``"weibull"``, and a link other than
        its default.
    prior
        ``"auto"``, ``"horseshoe"``, ``"normal"``, or a ``Prior``. ``"auto"`` takes the normal prior
        for a small design and the horseshoe for any other; the printed result says which, and why.
    weights
        A column's name, or a number for each row. A weight of 2 counts the row twice, and one of 0
        leaves it out of the posterior.
    trials
        The binomial family's trials, likewise.
    missing
        ``"error"``, or ``"drop"`` to leave out rows with missing values.
    draws, tune, chains, target_accept
        For NUTS. ``draws`` and ``tune`` are per chain.
    sampler
        ``"nutpie"`` samples a compiled, whitened form of the posterior. ``"pymc"`` samples the
        reference's ``.model`` with ``pm.sample``: the same posterior, more slowly.
    seed, n_jobs, executor, progress
        As for ``select``. Each chain takes one core.
    forced
        Terms that belong in the model whatever the data say, such as a treatment. They get the
        normal prior even under the horseshoe, and ``select`` forces them unless told otherwise.

    Returns
    -------
    ReferenceModel
        The posterior. Divergences, a high R-hat or a low ESS each give a ``ProjselWarning``.

    References
    ----------
    Piironen, J. and Vehtari, A. (2017). Sparsity information and regularization in the horseshoe
    and other shrinkage priors. Electronic Journal of Statistics 11, 5018-5051.

    Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler: adaptively setting path lengths in
    Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593-1623.

    Examples
    --------
    >>> ref = fit_reference("yes ~ x + z + (1 | g)", data, "bernoulli", seed=1)
    >>> ref.terms
    ['x', 'z', '(1 | g)']
    """
    design = build_design(
        formula, data, family, link=link, weights=weights, trials=trials, missing=missing
    )
    if isinstance(design.family, Latent):
        raise InputError("Fit a latent family's model yourself, and use ReferenceModel.from_pymc.")
    if not design.terms and not design.intercept:
        raise InputError(f"{formula!r} has neither terms nor an intercept.")
    check_sampling(
        design, draws=draws, tune=tune, chains=chains, target_accept=target_accept, sampler=sampler
    )
    settings = Settings(int(draws), int(tune), int(chains), float(target_accept))
    chosen = choose_prior(as_prior(prior), design, forced)
    sample = Sampler(design, chosen, settings, Workers(n_jobs, executor), sampler)
    reference = sample(seed=resolve_seed(seed), progress=progress)
    for message in reference.diagnostics.warnings if reference.diagnostics else ():
        warn(message)
    return ReferenceModel(reference)
