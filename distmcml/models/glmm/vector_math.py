"""Elementary and special functions, in forms that the compiler can put in vector registers.

A *series* is a function's value and its first four derivatives.
"""

import math

import numpy as np
from scipy import special

from distmcml.compiled import inline
from distmcml.intrinsics import multiply_add

Series = tuple[float, float, float, float, float]

# A mean's fourth power must be a number, even in a draw of no weight.
_LARGEST_EXPONENT = 100.0
_ROUNDER = 1.5 * 2**52
_LOG_TWO, _LOG_ROOT_TAU = math.log(2), math.log(math.tau) / 2
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_EXPM1_SERIES = _EXP_SERIES[:-1]
_ATANH_SERIES = tuple(2 / power for power in range(27, 0, -2))
_LOG_SERIES = _ATANH_SERIES[4:]
# The bits of √½, of 1, and of 2⁵².
_ROOT_HALF, _ONE, _LARGE = 0x3FE6A09E667F3BCD, 0x3FF0000000000000, 0x4330000000000000
# B_2j/(2j)!, from the last j down. Stirling's series is used from `_SHIFT` on, to eleven digits.
_BERNOULLI = (10, 1 / 47900160), (8, -1 / 1209600), (6, 1 / 30240), (4, -1 / 720), (2, 1 / 12)
_SHIFT = 6.0
_STIRLING = tuple(each * math.factorial(j - 2) for j, each in _BERNOULLI)
_ZETA_1, _ZETA_2, _ZETA_3, _ZETA_4 = (
    tuple(each * math.perm(k + j - 2, j - 1) for j, each in _BERNOULLI) for k in range(1, 5)
)
_ERFCX_CENTRE, _ERFCX_TERMS = 4.0, 24


def _erfcx_series() -> tuple[float, ...]:
    """Chebyshev's coefficients, last first, of (1 + 2x)·erfcx(x) in t = (x - 4)/(x + 4)."""
    angles = [math.pi * (k + 0.5) / _ERFCX_TERMS for k in range(_ERFCX_TERMS)]
    places = [_ERFCX_CENTRE * (1 + math.cos(a)) / (1 - math.cos(a)) for a in angles]
    values = [(1 + 2 * x) * special.erfcx(x) * 2 / _ERFCX_TERMS for x in places]
    sums = (
        math.fsum(value * math.cos(k * a) for value, a in zip(values, angles, strict=True))
        for k in reversed(range(_ERFCX_TERMS))
    )
    return tuple(round(each, 13) for each in sums)  # so that all machines have the same


_ERFCX_SERIES = _erfcx_series()


@inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = multiply_add(total, x, coefficient)
    return total


@inline
def quick_exp(x: float) -> float:
    """Unlike the C library's, it runs in vector registers. Good to 1e-14."""
    x = min(max(x, -700.0), _LARGEST_EXPONENT)
    shifted = x * (1 / _LOG_TWO) + _ROUNDER
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return _polynomial(_EXP_SERIES, x - (shifted - _ROUNDER) * _LOG_TWO) * power


@inline
def quick_log(x: float) -> float:
    """Of a positive number that is not subnormal."""
    bits = np.float64(x).view(np.int64) + (_ONE - _ROOT_HALF)
    power = np.int64(np.int64(np.uint64(bits) >> np.uint64(52)) | _LARGE).view(np.float64)
    rest = np.int64((bits & (2**52 - 1)) + _ROOT_HALF).view(np.float64)
    ratio = (rest - 1) / (rest + 1)
    exponent = power - (2.0**52 + 1023)
    return exponent * _LOG_TWO + ratio * _polynomial(_LOG_SERIES, ratio * ratio)


@inline
def quick_log1p(x: float) -> float:
    rounded = 1 + x
    return quick_log(rounded) + (x - (rounded - 1)) / rounded


@inline
def exp_series(x: float) -> Series:
    value = quick_exp(x)
    return value, value, value, value, value


@inline
def logistic_series(x: float) -> tuple[Series, Series]:
    """Those of log p and log(1 - p), for p = 1/(1 + exp(-x))."""
    small = quick_exp(-abs(x))
    shared = 1 / ((1 + small) * (2 + small))
    ratio, greater = small * (1 + small) * shared, (2 + small) * shared
    logarithm, lesser = ratio * _polynomial(_ATANH_SERIES, ratio * ratio), small * greater
    p, q = (greater, lesser) if x > 0 else (lesser, greater)
    second = -p * q
    third, fourth = second * (q - p), second * (1 + 6 * second)
    return (
        (min(x, 0.0) - logarithm, q, second, third, fourth),
        (-max(x, 0.0) - logarithm, -p, second, third, fourth),
    )


@inline
def log_complement_series(x: float) -> Series:
    """That of log(1 - exp x), for x < 0."""
    chance = quick_exp(x)
    near = -x * _polynomial(_EXPM1_SERIES, max(x, -0.3))
    rest = near if x > -0.3 else 1 - chance
    odds = chance / rest
    spread = odds * (1 + odds)
    return quick_log(rest), -odds, -spread, -spread * (1 + 2 * odds), -spread * (1 + 6 * spread)


@inline
def _log_normal_cdf(value: float, ratio: float, x: float, sign: float) -> Series:
    """The series of log Φ(sign·x), from its value and φ/Φ."""
    x *= sign
    second = -ratio * (x + ratio)
    third = -second * (x + 2 * ratio) - ratio
    fourth = -third * (x + 2 * ratio) - 2 * second * (1 + second)
    return value, sign * ratio, second, sign * third, fourth


@inline
def probit_series(x: float) -> tuple[Series, Series]:
    """Those of log Φ(x) and log Φ(-x)."""
    size = abs(x) * math.sqrt(0.5)
    t, last, before = (size - _ERFCX_CENTRE) / (size + _ERFCX_CENTRE), 0.0, 0.0
    for coefficient in _ERFCX_SERIES:  # Clenshaw's rule
        last, before = multiply_add(2 * t, last, coefficient - before), last
    scaled = (last - t * before - _ERFCX_SERIES[-1] / 2) / (2 + 4 * size)
    height, norm = quick_exp(-size * size), 1 / math.sqrt(math.tau)
    lesser = quick_log(scaled) - size * size, norm / scaled
    greater = quick_log1p(-scaled * height), norm * height / (1 - scaled * height)
    below, above = (greater, lesser) if x > 0 else (lesser, greater)
    return _log_normal_cdf(below[0], below[1], x, 1.0), _log_normal_cdf(above[0], above[1], x, -1.0)


@inline
def _tails(r: float, inverse: float) -> Series:
    """At z = 1/`inverse`: Stirling's correction to log Γ(z); and for k from 1 to 4, rᵏ times what
    Σ_i (z + i)⁻ᵏ has beyond its integral, by the formula of Euler and Maclaurin."""
    p, square = r * inverse, inverse * inverse
    return (
        inverse * _polynomial(_STIRLING, square),
        p * (0.5 + inverse * _polynomial(_ZETA_1, square)),
        p * p * (0.5 + inverse * _polynomial(_ZETA_2, square)),
        p * p * p * (0.5 + inverse * _polynomial(_ZETA_3, square)),
        (p * p) * (p * p) * (0.5 + inverse * _polynomial(_ZETA_4, square)),
    )


@inline
def log_rising_series(x: float, count: float) -> Series:
    """That of log Γ(r + count) - log Γ(r) = Σ_{i < count} log(r + i), in x = log r.

    Its derivatives come from the sums of the first four powers of r/(r + i). No difference loses
    digits when r is huge, as it is where a negative binomial nears the Poisson.
    """
    r, rest, product = quick_exp(x), max(count - _SHIFT, 0.0), 1.0
    one = two = three = four = min(count, 1.0)
    for step in (1.0, 2.0, 3.0, 4.0, 5.0):
        is_in = 1.0 if step < count else 0.0
        product *= is_in * (r + step) + (1 - is_in)
        p = is_in * r / (r + step)
        one, two, three, four = one + p, two + p * p, three + p * p * p, four + (p * p) * (p * p)
    low, high = 1 / (r + _SHIFT), 1 / (r + _SHIFT + rest)
    first, last, growth = _tails(r, low), _tails(r, high), quick_log1p(rest * low)
    p, q = r * low, r * high
    value = min(count, 1.0) * min(x, _LARGEST_EXPONENT) + quick_log(product) + (last[0] - first[0])
    value += (r + _SHIFT - 0.5) * growth + rest * (quick_log(r + _SHIFT + rest) - 1)
    one += r * growth + (first[1] - last[1])
    two += rest * p * q + (first[2] - last[2])
    three += rest * p * q * (p + q) * 0.5 + (first[3] - last[3])
    four += rest * p * q * (p * p + p * q + q * q) * (1 / 3) + (first[4] - last[4])
    return value, one, one - two, one - 3 * two + 2 * three, one - 7 * two + 12 * three - 6 * four


@inline
def gamma_constant(x: float) -> tuple[float, float, float]:
    """k·log k - k - log Γ(k), and its first two derivatives in x = log k."""
    k = quick_exp(x)
    rising, tails = log_rising_series(x, _SHIFT), _tails(k, 1 / (k + _SHIFT))
    growth = quick_log1p(_SHIFT / k)
    value = _SHIFT - k * growth - (_SHIFT - 0.5) * (x + growth) - _LOG_ROOT_TAU - tails[0]
    first = tails[1] - k * growth
    second = first + _SHIFT * k / (k + _SHIFT) - tails[2]
    return value + rising[0], first + rising[1], second + rising[2]
