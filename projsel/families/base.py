"""What the rest of projsel asks of a likelihood.

A family has two jobs. It scores *observed* responses: ``log_likelihood`` and ``derivatives``, which
fits, samplers and validation use. And it measures how far a submodel is from a reference draw,
which is all that a projection needs. An exponential family does that by its unit deviance, through
a compiled row kernel. Any other is a ``GeneralFamily``, and expands its cross-entropy itself.
"""

import contextlib
import difflib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from projsel.arrays import Bools, Floats
from projsel.errors import InputError, listing, warn
from projsel.families.censoring import log_chance_between
from projsel.families.links import LINKS
from projsel.families.observations import Observations
from projsel.families.parameters import Dispersion, Parametrised
from projsel.runtime.jit import callback
from projsel.storage.records import Record

RowKernel = Callable[[float, float, float], tuple[float, float, float]]
"""``(y, eta, shape)`` to one row's loss, IRLS weight ``μ'²/V`` and score ``(y - μ)μ'/V``.

The loss is the unit deviance up to terms without η. numba compiles it, so it may use ``math``.
"""

Trials = Floats | float

_BY_NAME: dict[str, type["Family"]] = {}
_DIFFERENCE = 1e-4  # on a free scale, or in standard errors of one row
_CURVATURE_DIFFERENCE = 2e-3
_LEAST_WEIGHT = 1e-30
_SCALES = {
    "identity": ("", None),
    "log": ("log mean", "ratio of means"),
    "logit": ("log odds", "odds ratio"),
    "probit": ("probit", None),
    "cloglog": ("complementary log-log", "hazard ratio"),
    "inverse": ("inverse mean", None),
    "inverse_squared": ("inverse squared mean", None),
}


class Derivatives(NamedTuple):
    """Of each row's log-likelihood, not yet multiplied by its weight."""

    score: Floats  # in the linear predictor
    by_free: Floats  # in each free parameter, on a last axis


@dataclass(frozen=True)
class Family(Record, Parametrised):
    """A likelihood with its link.

    Responses and means are per trial, and ``Parametrised`` describes the other parameters. A
    ``Design`` fills in ``levels`` and ``censored`` from its response.
    """

    link: str
    levels: tuple[str, ...] = ()  # of an ordinal or categorical response
    censored: bool = False

    aliases: ClassVar[tuple[str, ...]] = ()  # what other packages call it, in letters alone
    kernels: ClassVar[dict[str, RowKernel]] = {}  # of an exponential family, by link
    link_aliases: ClassVar[dict[str, str]] = {}
    support: ClassVar[str]  # the responses that it takes, in words
    remedy: ClassVar[str] = "Correct those rows, or choose another family."
    scales: ClassVar[dict[str, tuple[str, str | None]]] = {}  # its own ``scale`` and ``ratio``
    has_trials: ClassVar[bool] = False
    has_levels: ClassVar[bool] = False  # the response is one of ``levels``
    has_thresholds: ClassVar[bool] = False  # they are ordered, and take the intercept's place
    has_scale: ClassVar[bool] = False  # the dispersion is a factor of the variance
    scale_has_units: ClassVar[bool] = False  # that factor is in the response's units
    canonical_link: ClassVar[str | None] = None  # under which X'y is sufficient
    is_binary: ClassVar[bool] = False  # each trial is a success or a failure
    is_continuous: ClassVar[bool] = False  # and so may be censored
    is_log_concave: ClassVar[bool] = False  # in the linear predictor, under its first link

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            _BY_NAME[cls.name] = cls

    @classmethod
    def links(cls) -> tuple[str, ...]:
        """Return the links that it takes, the default first."""
        return tuple(cls.kernels)

    @property
    def is_exponential(self) -> bool:
        """Whether the row kernel is the likelihood of the observed responses."""
        return bool(self.kernels) and not self.censored

    @property
    def is_linear(self) -> bool:
        """Whether least squares fits it in one step."""
        return False

    @property
    def is_scaled(self) -> bool:
        """Whether the dispersion only scales the deviance of the observed responses."""
        return self.has_scale and self.is_exponential

    @property
    def for_projection(self) -> "Family":
        """The family whose divergences these are: censoring hides data, not a draw's law."""
        return replace(self, censored=False) if self.censored else self

    @property
    def scale(self) -> str:
        """What a coefficient is a difference in; empty for the response's own units."""
        return (_SCALES | self.scales)[self.link][0]

    @property
    def ratio(self) -> str | None:
        """What the exponential of a coefficient is called, if it means anything."""
        return (_SCALES | self.scales)[self.link][1]

    @property
    def labels(self) -> np.ndarray:
        """The ``levels`` as the user knows them: numbers where each is one, and else text."""
        for kind in (int, float):
            with contextlib.suppress(ValueError, OverflowError):
                numbers = np.array(self.levels).astype(kind)
                written = [str(int(n)) if n % 1 == 0 else str(n) for n in numbers]
                if written == list(self.levels) and np.isfinite(numbers).all():
                    return numbers
        return np.array(self.levels)

    @property
    def level_values(self) -> Floats:
        """The numbers that the levels stand for in a mean: their own, or else their places."""
        labels = self.labels
        return (labels if labels.dtype.kind in "if" else np.arange(len(labels))).astype(float)

    @property
    def columns(self) -> tuple[str, ...]:
        """Further columns of the data that the likelihood reads."""
        return ()

    def for_response(self, levels: tuple[str, ...], censored: bool, has_trials: bool) -> "Family":
        """Return the family of one model's response."""
        bound = replace(self, levels=levels if self.has_levels else (), censored=censored)
        return self if bound == self else bound

    # The linear predictor

    @property
    def predictor_shape(self) -> tuple[int, ...]:
        """The axes of the linear predictor after the rows'."""
        return ()

    @property
    def n_predictors(self) -> int:
        return int(np.prod(self.predictor_shape))

    @property
    def mean_range(self) -> tuple[float, float]:
        return 1e-150, np.inf

    @property
    def linpred_range(self) -> tuple[float, float]:
        """The open interval in which the link gives a valid mean."""
        return (0.0 if self.link.startswith("inverse") else -np.inf), np.inf

    def mean(self, eta: Floats) -> Floats:
        """Apply the inverse link. ``expected`` is the mean of the response."""
        return LINKS[self.link].mean(eta)

    def mean_slope(self, eta: Floats) -> Floats:
        """Return the derivative of the inverse link."""
        return LINKS[self.link].slope(eta)

    def linpred(self, mean: Floats) -> Floats:
        """Apply the link, keeping a mean on the boundary finite."""
        return LINKS[self.link].linpred(np.clip(mean, *self.mean_range))

    def checked_linpred(self, eta: Floats) -> Floats:
        """Return a linear predictor to predict from, with a warning where the link has no mean."""
        lower, upper = self.linpred_range
        if not (count := np.count_nonzero((eta <= lower) | (eta >= upper))):
            return eta
        outcome = "NaN" if np.isfinite(lower) else "held at the largest mean"
        warn(
            f"The {self.link} link gives no valid mean for {count:,} of {eta.size:,} predictions, "
            f"which are {outcome}. The {self.links()[0]} link cannot leave the range."
        )
        return np.where(eta <= lower, np.nan, np.minimum(eta, upper))

    def start(self, y: Floats) -> Floats:
        """Return a linear predictor from which to fit observed responses."""
        return self.linpred(0.5 * (y + y.mean(axis=-1, keepdims=True)) + 0.05 * (y == 0))

    # Observed responses

    def rough_fit(self, observed: Observations) -> tuple[float, Dispersion]:
        """Return about the intercept and dispersion of the model without terms."""
        weights = observed.prior_weights
        centre = self.linpred(np.array(np.average(observed.y, weights=weights)))
        intercept = float(centre - np.average(observed.offset, weights=weights))
        if not self.n_free:
            return intercept, np.nan
        flat = np.full(len(weights), centre)

        def loss(free: float) -> float:
            densities = self.log_density(observed.y, flat, np.exp(free), observed.trials)
            return -float(observed.total(densities))

        bounds = (-30, 30) if self.has_scale else (-5, 8)
        return intercept, float(np.exp(minimize_scalar(loss, bounds=bounds).x))

    def allows(self, y: Floats, trials: Floats) -> Bools:
        """Say which responses lie in the support."""
        raise NotImplementedError

    def log_density(self, y: Floats, eta: Floats, dispersion: Dispersion, trials: Trials) -> Floats:
        """Return the log density of responses that are known exactly."""
        raise NotImplementedError

    def log_tail(self, y: Floats, eta: Floats, dispersion: Dispersion, upper: bool) -> Floats:
        """For a continuous family, return log P(Y > y) if ``upper``, and else log P(Y ≤ y)."""
        raise NotImplementedError

    def slopes(self, y: Floats, eta: Floats, dispersion: Dispersion, trials: Trials) -> Derivatives:
        """Differentiate ``log_density``."""
        mean = np.clip(self.mean(eta), *self.mean_range)
        score = trials * (y - mean) * self.mean_slope(eta) / self.variance(mean, dispersion)
        by_free = np.empty((*score.shape, self.n_free))
        for place, step in enumerate(_DIFFERENCE * np.eye(self.n_free)):
            above, below = (
                self.log_density(y, eta, self.stepped(dispersion, h), trials) for h in (step, -step)
            )
            by_free[..., place] = (above - below) / (2 * _DIFFERENCE)
        return Derivatives(score, by_free)

    def information(self, eta: Floats, dispersion: Dispersion) -> Floats:
        """Return one trial's expected information about its linear predictor."""
        mean = np.clip(self.mean(eta), *self.mean_range)
        return self.mean_slope(eta) ** 2 / self.variance(mean, dispersion)

    def log_likelihood(self, observed: Observations, eta: Floats, dispersion: Dispersion) -> Floats:
        """Return each row's log-likelihood, censored or not, without its weight."""
        eta = eta if observed.shift is None else eta - observed.shift
        found = self.log_density(observed.y, eta, dispersion, observed.trials)
        if observed.bounds is not None and (rows := observed.is_censored).any():
            eta = np.broadcast_to(eta, found.shape)[..., rows]
            found[..., rows] = self._between(observed.bounds[rows], eta, self._of(dispersion, rows))
        return found

    def derivatives(
        self, observed: Observations, eta: Floats, dispersion: Dispersion
    ) -> Derivatives:
        """Differentiate ``log_likelihood``; a censored row's by central differences."""
        eta = eta if observed.shift is None else eta - observed.shift
        found = self.slopes(observed.y, eta, dispersion, observed.trials)
        if observed.bounds is not None and (rows := observed.is_censored).any():
            eta, own = (
                np.broadcast_to(eta, found.score.shape)[..., rows],
                self._of(dispersion, rows),
            )
            score, by_free = self._differences(observed.bounds[rows], eta, own)
            found.score[..., rows], found.by_free[..., rows, :] = score, by_free
        return found

    def curvature(self, observed: Observations, eta: Floats, dispersion: Dispersion) -> Floats:
        """Return minus each row's second derivative in its linear predictor; it may be negative."""
        step = _CURVATURE_DIFFERENCE * self.unit_step(eta, dispersion)
        above, below = (self.derivatives(observed, eta + h, dispersion)[0] for h in (step, -step))
        return (below - above) / (2 * step)

    def working(
        self, observed: Observations, eta: Floats, dispersion: Dispersion
    ) -> tuple[Floats, Floats]:
        """Return IRLS weights and scores for observed responses, the rows' weights included.

        A weight is the row's information: the observed one where that is sure to be positive or
        the row is censored, and otherwise the expected one.
        """
        score = self.derivatives(observed, eta, dispersion).score
        is_concave = self.is_log_concave and self.link == self.links()[0]
        if is_concave and not self.is_exponential:
            weight = self.curvature(observed, eta, dispersion)
        else:
            unmoved = eta if observed.shift is None else eta - observed.shift
            weight = observed.trials * self.information(unmoved, dispersion)
            if self.censored:
                curvature = self.curvature(observed, eta, dispersion)
                weight = np.where(observed.is_censored, curvature, weight)
        # A far tail has a score but no curvature, which would send the working response away.
        weight = np.maximum(weight, 1e-4 * score**2 / (1 + observed.trials) + _LEAST_WEIGHT)
        counted = observed.prior_weights > 0
        return (
            np.where(counted, weight, 0.0) * observed.weights,
            np.where(counted, score, 0.0) * observed.weights,
        )

    def unit_step(self, eta: Floats, dispersion: Dispersion) -> Floats:
        """Return a distance in the linear predictor over which one row's likelihood changes."""
        step = np.maximum(self.information(eta, dispersion), _LEAST_WEIGHT) ** -0.5
        if self.link == "identity":
            return step
        return np.minimum(step, np.abs(eta) if self.link.startswith("inverse") else 1.0)

    def _between(self, bounds: Floats, eta: Floats, dispersion: Dispersion) -> Floats:
        def log_tail(y: Floats, rows: Bools, upper: bool) -> Floats:
            return self.log_tail(y[rows], eta[..., rows], self._of(dispersion, rows), upper)

        return log_chance_between(bounds, log_tail)

    def _of(self, dispersion: Dispersion, rows: Bools) -> Dispersion:
        """Return the parameters of some rows, where each row has its own."""
        axis = np.ndim(dispersion) - len(self.dispersion_shape) - 1
        if axis < 0 or dispersion.shape[axis] == 1:
            return dispersion
        return np.compress(rows, dispersion, axis)

    def _differences(self, bounds: Floats, eta: Floats, dispersion: Dispersion) -> Derivatives:
        """Step up and down in η and in each free parameter, all in one evaluation."""
        size = 1 + self.n_free
        steps = _DIFFERENCE * np.vstack([np.eye(size), -np.eye(size)])
        steps, unit = steps.reshape(-1, *[1] * eta.ndim, size), self.unit_step(eta, dispersion)
        moved = self.stepped(dispersion, steps[..., 1:]) if self.n_free else dispersion
        values = self._between(bounds, eta + steps[..., 0] * unit, moved)
        slopes = (values[:size] - values[size:]) / (2 * _DIFFERENCE)
        return Derivatives(slopes[0] / unit, np.moveaxis(slopes[1:], 0, -1))

    def open_ends(self, observed: Observations) -> tuple[Bools, Bools]:
        """Say which rows lose no likelihood as their linear predictor goes to -∞, and to +∞."""
        if observed.bounds is None or self.link.startswith("inverse"):
            return (np.zeros(len(observed.y), dtype=bool),) * 2
        return np.isinf(observed.bounds[:, 0]), np.isinf(observed.bounds[:, 1])

    def unbounded(self, observed: Observations, columns: Floats) -> tuple[Floats, Floats]:
        """Return A and E such that the likelihood never falls along a β with Aβ ≥ 0 and Eβ = 0."""
        down, up = self.open_ends(observed)
        return np.vstack([columns[up & ~down], -columns[down & ~up]]), columns[~(up | down)]

    def expected(self, eta: Floats, dispersion: Dispersion) -> Floats:
        """Return the mean of one trial."""
        return self.mean(eta)

    def probabilities(self, eta: Floats, dispersion: Dispersion) -> Floats:
        """Return the chance of each of the ``levels``, along a last axis."""
        raise NotImplementedError

    def sample(
        self, rng: np.random.Generator, eta: Floats, dispersion: Dispersion, trials: Trials
    ) -> Floats:
        """Draw responses; with trials, the numbers of successes."""
        raise NotImplementedError

    def distribution(
        self, pm: ModuleType, eta: Any, dispersion: Dispersion, trials: Trials
    ) -> tuple[Any, dict]:
        """Return the class and parameters of this likelihood in the PyMC module ``pm``."""
        raise NotImplementedError

    # Divergences within an exponential family

    def kernel_address(self) -> int:
        """Return the address of the compiled row kernel, valid in this process."""
        if not self.is_exponential:
            which = f"a censored {self.name}" if self.censored else f"a {self.name}"
            raise InputError(
                f"This method needs an exponential family, not {which} response. "
                "Use fit_mixed, or fit_reference with select and infer."
            )
        return int(_compile(self.kernels[self.link]).address)

    def variance_factor(self, dispersion: Dispersion) -> Floats:
        """Return what the row kernel's weights and scores are to be divided by."""
        if not self.is_scaled:
            return np.ones(np.shape(dispersion)[: np.ndim(dispersion) - len(self.dispersion_shape)])
        return self.variance(np.ones(np.shape(dispersion)), dispersion)

    def variance(self, mean: Floats, dispersion: Dispersion = None) -> Floats:
        """Return the variance of one trial."""
        raise NotImplementedError

    def deviance(self, y: Floats, eta: Floats, shape: Dispersion = None) -> Floats:
        """Return the unit deviance; ``shape`` is the dispersion, where the variance needs it."""
        raise NotImplementedError

    def natural(self, eta: Floats, shape: Dispersion = None) -> Floats:
        """Return the canonical parameter: the loss is linear in ``y``, with slope -2 times it."""
        raise NotImplementedError

    def noise(self, mean: Floats, dispersion: Floats | None, weights: Floats) -> Floats:
        """Summarise each draw's sampling noise in a row of numbers that a mixture averages.

        For a scaled family it is the expected unit deviance of a response from its own mean.
        """
        return np.zeros((len(mean), 1))

    def profile(self, deviance: Floats) -> Floats:
        """For a scaled family, return minus the mean log density at the best dispersion.

        ``deviance`` is the mean unit deviance. Terms in the responses alone are left out.
        """
        return 0.5 * np.log(deviance)

    def divergence(self, misfit: Floats, noise: Floats) -> Floats:
        """Return the KL divergence per observation, given the draws' mean deviance from a fit."""
        if not self.is_scaled:
            return misfit / 2
        return self.profile(noise[..., 0] + misfit) - self.profile(noise[..., 0])

    def project_dispersion(
        self, misfit: Floats, noise: Floats, mean: Floats, eta: Floats, weights: Floats
    ) -> Floats | None:
        """Return the dispersion that brings each fit ``eta`` closest to its target ``mean``."""
        return None


@cache
def _compile(row_kernel: RowKernel) -> Any:
    return callback("UniTuple(float64, 3)(float64, float64, float64)", row_kernel)


@cache
def known_families() -> dict[str, type[Family]]:
    """Return every family of this folder, by name."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f"projsel.families.{module.name}")
    return _BY_NAME


def get_family(family: str | Family, link: str | None = None) -> Family:
    """Look a family up by name."""
    if isinstance(family, Family):
        return family
    by_letters = {
        name.replace("_", ""): kind
        for kind in known_families().values()
        for name in (kind.name, *kind.aliases)
    }
    letters = "".join(filter(str.isalnum, str(family).lower()))
    if (kind := by_letters.get(letters)) is None:
        hint = f"Choose from {listing(sorted(known_families()), 30)}."
        for close in difflib.get_close_matches(letters, by_letters, n=1, cutoff=0.8):
            hint = f"Did you mean {by_letters[close].name!r}?"
        raise InputError(
            f"The family {family!r} is not supported. {hint} "
            "For any other likelihood, give ReferenceModel.from_pymc a projsel.Latent family."
        )
    link = kind.link_aliases.get(link, link) if isinstance(link, str) else link
    if link is not None and link not in kind.links():
        raise InputError(
            f"The {kind.name} family has no link {link!r}. Choose from {listing(kind.links())}."
        )
    return kind(link or kind.links()[0])


def is_count(values: Floats) -> Bools:
    """Say which values are whole numbers from zero up, allowing for rounding."""
    # A share times its trials is rounded twice, which passes 1e-6 for billions of successes.
    slack = np.maximum(1e-6, 2 * np.finfo(float).eps * values)
    return (values >= 0) & (np.abs(values - np.round(values)) <= slack)
