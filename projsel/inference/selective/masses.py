"""The mass that the normal and χ laws give to an interval, in log space and far into the tails."""

import math

from scipy import special

_NARROW = 1e-5  # where the density changes by less across an interval, it is taken as constant


def _log_difference(larger: float, smaller: float) -> float:
    return larger + math.log(-math.expm1(smaller - larger)) if smaller < larger else -math.inf


def _log_tail_from(point: float, mean: float) -> float:
    if point == math.inf:
        return -math.inf
    mills = math.sqrt(math.pi / 2) * special.erfcx((point - mean) / math.sqrt(2))
    return point * (mean - point / 2) + math.log(mills)


def log_normal_mass(lower: float, upper: float, mean: float) -> float:
    """Return the log mass of N(mean, 1) on an interval, relative to its density at zero.

    Dividing by that density keeps the digits when the mean is millions of deviations away.
    """
    if upper <= lower:
        return -math.inf
    width, middle = upper - lower, (upper + lower) / 2
    if width < _NARROW and width * abs(middle - mean) < _NARROW:
        return math.log(width) + middle * (mean - middle / 2)
    if lower >= mean:
        return _log_difference(_log_tail_from(lower, mean), _log_tail_from(upper, mean))
    if upper <= mean:
        return log_normal_mass(-upper, -lower, -mean)
    share = math.erf((upper - mean) / math.sqrt(2)) + math.erf((mean - lower) / math.sqrt(2))
    return math.log(share * math.sqrt(math.pi / 2)) + mean**2 / 2


def _log_chi_above(point: float, df: int) -> float:
    a, x = df / 2, point**2 / 2
    if x == math.inf:
        return -math.inf
    if (direct := special.gammaincc(a, x)) > 1e-280:
        return math.log(direct)
    fraction = 0.0  # Legendre's continued fraction, from its far end
    for k in range(60, 0, -1):
        fraction = k * (k - a) / (x + 2 * k + 1 - a - fraction)
    return a * math.log(x) - x - math.lgamma(a) - math.log(x + 1 - a - fraction)


def _log_chi_below(point: float, df: int) -> float:
    a, x = df / 2, point**2 / 2
    if x == 0:
        return -math.inf
    if (direct := special.gammainc(a, x)) > 1e-280:
        return math.log(direct)
    return a * math.log(x) - x - math.lgamma(a + 1) + math.log(special.hyp1f1(1, a + 1, x))


def log_chi_mass(lower: float, upper: float, df: int) -> float:
    """Return the log probability that a χ variable lies in an interval."""
    if upper <= (lower := max(lower, 0.0)):
        return -math.inf
    width, middle = upper - lower, (upper + lower) / 2
    if width < _NARROW and width * (middle + df / middle) < _NARROW:
        constant = (df / 2 - 1) * math.log(2) + math.lgamma(df / 2)
        return math.log(width) + (df - 1) * math.log(middle) - middle**2 / 2 - constant
    if lower**2 >= df:
        return _log_difference(_log_chi_above(lower, df), _log_chi_above(upper, df))
    return _log_difference(_log_chi_below(upper, df), _log_chi_below(lower, df))
