"""Counts with a zero part: zero-inflated and hurdle Poisson and negative binomial families.

A count distribution f has the mean μ = exp(η) and, if negative binomial, the variance μ + μ²/alpha.
With the zero probability π,

    zero-inflated (Lambert, 1992):   P(0) = π + (1 - π) f(0),   P(y) = (1 - π) f(y);
    hurdle (Mullahy, 1986):          P(0) = π,                  P(y) = (1 - π) f(y) / (1 - f(0)).

Write log f(y) = y·ν(η, alpha) + log f(0) + h(y, alpha). The log-likelihood is then linear in y and
in 1(y > 0), apart from h. So the same formulas serve an observed count and a draw's expectations.
"""

from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from projsel.arrays import Bools, Floats
from projsel.families.base import Derivatives, Dispersion, Trials, is_count
from projsel.families.count_tables import NODES, digamma_table
from projsel.families.general import CrossEntropy, GeneralFamily, kept_positive, symmetric
from projsel.families.observations import Observations
from projsel.families.parameters import Parameter

_ALPHA = Parameter("alpha", ("shape", "theta"), limits=(1e-3, 1e5), prior=(1.0, 2.0))
_ZERO = Parameter("zero_probability", ("zi", "hu"), True, (1e-8, 1 - 1e-8), (0.0, 1.7))


class _Counts(NamedTuple):
    """The count distribution f at some linear predictors."""

    mean: Floats
    natural: Floats  # ν
    log_zero: Floats  # log f(0)
    share: Any  # μ / (μ + alpha), which is 0 for a Poisson
    complement: Any  # 1 - share, without the subtraction, which loses it for a huge μ
    information: Floats  # μ (1 - share), and also minus the slope of log f(0)


class _ZeroPart(NamedTuple):
    """The rest of the log-likelihood, G, as a function of l = log f(0) and z = logit π."""

    value: Floats
    by_l: Floats
    by_z: Floats
    by_ll: Floats
    by_lz: Any
    by_zz: Floats


class _ExtraZeros(GeneralFamily):
    link_names = ("log",)
    support = "counts: whole numbers from 0 up"
    scales: ClassVar[dict[str, tuple[str, str | None]]] = {
        "log": ("log rate of the count part", "rate ratio")
    }
    is_hurdle: ClassVar[bool]
    has_alpha: ClassVar[bool]

    @property
    def own_parameters(self) -> tuple[Parameter, ...]:
        return (_ALPHA, _ZERO) if self.has_alpha else (_ZERO,)

    def rough_fit(self, observed: Observations) -> tuple[float, Dispersion]:
        y, _, weights, offset = observed
        positive = weights * (y > 0)
        zeros = (weights.sum() - positive.sum() + 0.5) / (weights.sum() + 1)
        mean = (positive @ y + 0.5) / (positive.sum() + 0.5)
        intercept = float(np.log(mean - 0.5) - np.average(offset, weights=weights))
        zero = zeros if self.is_hurdle else zeros / 2
        return intercept, np.array([2.0, zero]) if self.has_alpha else zero

    def open_ends(self, observed: Observations) -> tuple[Bools, Bools]:
        # A hurdle's zeros say nothing of the count part, whose least count is 1.
        return observed.y <= self.is_hurdle, (observed.y == 0) & self.is_hurdle

    def allows(self, y: Floats, trials: Floats) -> Bools:
        return is_count(y)

    def _counts(self, eta: Floats, dispersion: Dispersion) -> _Counts:
        eta = np.clip(eta, -100.0, 100.0)
        mean = np.exp(eta)
        if not self.has_alpha:
            return _Counts(mean, eta, -mean, 0.0, 1.0, mean)
        alpha = dispersion[..., 0]
        spread, total = np.log1p(mean / alpha), mean + alpha
        share = mean / total
        return _Counts(mean, eta - spread, -alpha * spread, share, alpha / total, alpha * share)

    def _zero_value(self, positive: Floats, log_zero: Floats, zero: Floats) -> Floats:
        if self.is_hurdle:
            beyond = np.log1p(-zero) + log_zero - np.log(-np.expm1(log_zero))
            return (1 - positive) * np.log(zero) + positive * beyond
        none = np.log(zero + (1 - zero) * np.exp(log_zero))
        return (1 - positive) * none + positive * (np.log1p(-zero) + log_zero)

    def _zero_part(self, positive: Floats, log_zero: Floats, zero: Floats) -> _ZeroPart:
        value, own = self._zero_value(positive, log_zero, zero), zero * (1 - zero)
        if self.is_hurdle:
            inverse = -1 / np.expm1(log_zero)
            by_l, by_z = positive * inverse, 1 - positive - zero
            return _ZeroPart(value, by_l, by_z, by_l * (inverse - 1), 0.0, 0 * by_z - own)
        extra = zero / (zero + (1 - zero) * np.exp(log_zero))  # that a zero is an extra one
        by_extra = (1 - positive) * extra
        doubt = by_extra * (1 - extra)
        return _ZeroPart(value, 1 - by_extra, by_extra - zero, doubt, -doubt, doubt - own)

    def _count_share(self, counts: _Counts, zero: Floats) -> Floats:
        """Return P(y) / f(y) for a positive count."""
        return (1 - zero) / -np.expm1(counts.log_zero) if self.is_hurdle else 1 - zero

    def log_density(self, y: Floats, eta: Floats, dispersion: Dispersion, trials: Trials) -> Floats:
        counts, zero = self._counts(eta, dispersion), self.split(dispersion)[-1]
        ways = -special.gammaln(y + 1)
        if self.has_alpha:
            alpha = dispersion[..., 0]
            ways = ways + special.gammaln(y + alpha) - special.gammaln(alpha) - y * np.log(alpha)
        return ways + y * counts.natural + self._zero_value(np.sign(y), counts.log_zero, zero)

    def slopes(self, y: Floats, eta: Floats, dispersion: Dispersion, trials: Trials) -> Derivatives:
        counts = self._counts(eta, dispersion)
        part = self._zero_part(np.sign(y), counts.log_zero, self.split(dispersion)[-1])
        by_free = [part.by_z]
        if self.has_alpha:
            alpha = dispersion[..., 0]
            ways = alpha * (special.digamma(y + alpha) - special.digamma(alpha)) - y
            through_zero = part.by_l * (counts.log_zero + counts.information)
            by_free.insert(0, ways + y * counts.share + through_zero)
        score = y * counts.complement - part.by_l * counts.information
        return Derivatives(score, np.stack(by_free, axis=-1))

    def _expectations(self, counts: _Counts, zero: Floats) -> tuple[Floats, Floats]:
        """Return P(y > 0) and E y."""
        share = self._count_share(counts, zero)
        return share * -np.expm1(counts.log_zero), share * counts.mean

    @staticmethod
    def _curvature(mean: Floats, counts: _Counts, part: _ZeroPart) -> Floats:
        direct = (mean * counts.share + part.by_l * counts.information) * counts.complement
        return direct - part.by_ll * counts.information**2

    def _information(self, counts: _Counts, zero: Floats) -> Floats:
        positive, mean = self._expectations(counts, zero)
        part = self._zero_part(positive, counts.log_zero, zero)
        return np.maximum(self._curvature(mean, counts, part), 1e-12)

    def information(self, eta: Floats, dispersion: Dispersion) -> Floats:
        return self._information(self._counts(eta, dispersion), self.split(dispersion)[-1])

    def expected(self, eta: Floats, dispersion: Dispersion) -> Floats:
        return self._expectations(self._counts(eta, dispersion), self.split(dispersion)[-1])[1]

    def sample(
        self, rng: np.random.Generator, eta: Floats, dispersion: Dispersion, trials: Trials
    ) -> Floats:
        counts, zero = self._counts(eta, dispersion), self.split(dispersion)[-1]
        rate, alpha = counts.mean, dispersion[..., 0] if self.has_alpha else None
        if self.is_hurdle:
            # A count is the events of a Poisson process on (0, 1). Draw the time of the first,
            # given that there is one, then the rate given that time, then the later events.
            log_none = np.log1p(rng.uniform(size=rate.shape) * np.expm1(counts.log_zero))
            if alpha is None:
                first = -log_none / rate
            else:
                first = alpha * np.expm1(-log_none / alpha) / rate
                rate = rng.gamma(alpha + 1, 1 / (alpha / rate + first))
            drawn = 1 + rng.poisson(np.clip(rate * (1 - first), 0.0, 1e18))
        else:
            rate = rate if alpha is None else rng.gamma(alpha, rate / alpha)
            drawn = rng.poisson(np.minimum(rate, 1e18))
        return np.where(rng.uniform(size=drawn.shape) < zero, 0.0, drawn)

    def distribution(
        self, pm: ModuleType, eta: Any, dispersion: Dispersion, trials: Trials
    ) -> tuple[Any, dict]:
        kind = "Hurdle" if self.is_hurdle else "ZeroInflated"
        parameters = {"psi": 1 - self.split(dispersion)[-1], "mu": pm.math.exp(eta)}
        if not self.has_alpha:
            return getattr(pm, f"{kind}Poisson"), parameters
        return getattr(pm, f"{kind}NegativeBinomial"), parameters | {"alpha": dispersion[..., 0]}

    def statistics(self, eta: Floats, dispersion: Floats) -> Floats:
        counts, zero = self._counts(eta, dispersion[:, None]), self.columns_of(dispersion)[-1]
        return np.stack(self._expectations(counts, zero), axis=-1)

    def draw_noise(self, eta: Floats, dispersion: Floats, weights: Floats) -> Floats:
        """Return each draw's table for the mean of ψ(y + a) - ψ(a)."""
        if not self.has_alpha:
            return super().draw_noise(eta, dispersion, weights)
        counts, zero = self._counts(eta, dispersion[:, None]), self.columns_of(dispersion)[-1]
        shares = self._count_share(counts, zero) * weights / weights.sum()
        return digamma_table(eta, dispersion[:, 0], shares)

    def widened(self, dispersion: Floats, variance: Floats) -> Floats:
        if not self.has_alpha:
            return dispersion
        alpha, zero = self.split(dispersion)
        return np.column_stack([1 / (1 / alpha + np.minimum(variance, 1.0)), zero])

    def expand(
        self, statistics: Floats, noise: Floats, eta: Floats, dispersion: Floats, weights: Floats
    ) -> CrossEntropy:
        positive, mean = statistics[..., 0], statistics[..., 1]
        counts, zero = self._counts(eta, dispersion[:, None]), self.columns_of(dispersion)[-1]
        part = self._zero_part(positive, counts.log_zero, zero)
        share, complement, own = counts.share, counts.complement, counts.information
        score = mean * complement - part.by_l * own
        cross, pull, information = (
            [part.by_lz * own],
            [part.by_z @ weights],
            [-part.by_zz @ weights],
        )
        if not self.has_alpha:
            loss, by_noise = -mean * counts.natural - part.value, np.zeros(noise.shape)
        else:
            alpha, count = dispersion[:, :1], weights.sum()
            decay = np.exp(-alpha * NODES)
            # E log Γ(y + alpha) / Γ(y + 1) integrates the table's digammas from 1 to alpha.
            by_table = (np.expm1(-alpha * NODES) - np.expm1(-NODES)) / NODES
            # This is log(alpha) - ν. A huge count would magnify the rounding of that difference.
            loss = mean * np.log1p(alpha / counts.mean) - part.value
            loss += (noise * by_table).sum(axis=1, keepdims=True)
            by_noise = count * by_table
            ways = count * (alpha * noise * decay).sum(axis=1)
            bend = ways - count * (alpha**2 * noise * NODES * decay).sum(axis=1)
            by_alpha, mixed = counts.log_zero + own, mean * share * complement
            cross.insert(0, (part.by_l * share + part.by_ll * by_alpha) * own - mixed)
            pull.insert(0, ways + (part.by_l * by_alpha - mean * complement) @ weights)
            twice = part.by_l * (by_alpha + own * share) + part.by_ll * by_alpha**2 - mixed
            information[:0] = [-bend - twice @ weights, -(part.by_lz * by_alpha) @ weights]
        found = CrossEntropy(
            loss,
            score,
            self._curvature(mean, counts, part),
            np.stack(cross, axis=1),
            np.column_stack(pull),
            symmetric(*information),
            by_noise,
        )
        return kept_positive(found, self._information(counts, zero))


class ZeroInflatedPoisson(_ExtraZeros):
    name = "zero_inflated_poisson"
    aliases = ("zip", "zipoisson")
    dispersion_name = _ZERO.name
    is_hurdle, has_alpha = False, False


class ZeroInflatedNegativeBinomial(_ExtraZeros):
    name = "zero_inflated_negative_binomial"
    aliases = ("zinb", "zeroinflatednegbinomial", "zeroinflatednegbin", "zinegbin")
    dispersion_name = _ALPHA.name
    is_hurdle, has_alpha = False, True


class HurdlePoisson(_ExtraZeros):
    name = "hurdle_poisson"
    dispersion_name = _ZERO.name
    is_hurdle, has_alpha = True, False


class HurdleNegativeBinomial(_ExtraZeros):
    name = "hurdle_negative_binomial"
    aliases = ("hurdlenegbinomial", "hurdlenegbin")
    dispersion_name = _ALPHA.name
    is_hurdle, has_alpha = True, True
