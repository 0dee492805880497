"""RC06 and RC07: two columns that separate three components.

Both have one flow sheet, whose streams are x1 to x20. The other variables are mostly the
components' shares of a stream, so each balance is a vector of three.
"""

import jax.numpy as jnp
from jax import Array

from problems_jax._suites.arithmetic import pick
from problems_jax._suites.definition import Definition


def _splitters(x: Array) -> list[Array]:
    x1, x2, x3, x4, _, x6, x7, x8, x9, x10, x11, x12, _, x14, x15, x16, x17, x18, x19, x20 = x[:20]
    return [
        x1 + x2 + x3 + x4 - 300,
        x6 - x7 - x8,
        x9 - x10 - x11 - x12,
        x14 - x15 - x16 - x17,
        x18 - x19 - x20,
    ]


def _product(x: Array, top1: Array, bottom1: Array, top2: Array, bottom2: Array) -> Array:
    """What the first product holds of each component, less what it should."""
    x3, x7, x11, x16, x19 = (x[number - 1] for number in (3, 7, 11, 16, 19))
    mixed = x3 / 3 + x7 * top1 + x11 * bottom1 + x16 * top2 + x19 * bottom2
    return mixed - jnp.array([30, 50, 30])


def rc06_f(x: Array) -> Array:
    return 0.9979 + 0.00432 * x[4] + 0.01517 * x[12]


def rc06_h(x: Array) -> list[Array]:
    x1, x2, _, _, x5, x6, _, _, x9, x10, _, _, x13, x14, x15, _, _, x18 = x[:18]
    first, second = x[20:29].reshape(3, 3), x[29:].reshape(3, 3)
    (feed1, top1, bottom1), (feed2, top2, bottom2) = first.T, second.T
    return [
        *_splitters(x),
        x5 * feed1 - x6 * top1 - x9 * bottom1,
        x13 * feed2 - x14 * top2 - x18 * bottom2,
        x1 / 3 + x15 * top2 - x5 * feed1,
        x2 / 3 + x10 * bottom1 - x13 * feed2,
        _product(x, top1, bottom1, top2, bottom2),
        first.sum(0) - 1,
        second.sum(0) - 1,
        pick(x, 25, 28, 23, 37, 32, 35),
    ]


def rc07_f(x: Array) -> Array:
    first = jnp.array([0.0093514, 0.0077308, -0.0005719, 0.0042656], x.dtype)
    second = jnp.array([0.0338147, 0.0373349, 0.0016371, 0.0288996], x.dtype)
    return (
        (0.23947 + 0.75835)
        + x[4] * ((first * pick(x, 24, 28, 33, 34)).sum() - 0.0139904)
        + x[12] * ((second * pick(x, 26, 31, 38, 39)).sum() - 0.0661588)
    )


def rc07_h(x: Array) -> list[Array]:
    x1, x2, _, _, x5, x6, _, _, x9, x10, _, _, x13, x14, x15, _, _, x18 = x[:18]
    shares = pick(x, 33, 34, 36, 21, 42, 43, 41, 23, 44, 38, 39, 40, 45, 22, 48, 46, 47, 30)
    feed1, top1, bottom1, feed2, top2, bottom2 = shares.reshape(6, 3)
    inflow1, inflow2 = pick(x, 25, 29, 35), pick(x, 37, 27, 32)
    recovered = pick(x, 6, 14, 9, 18) * pick(x, 21, 22, 23, 30)
    return [
        *_splitters(x),
        recovered - pick(x, 24, 26, 28, 31) * pick(x, 25, 27, 29, 32),
        inflow1 - x5 * feed1,
        inflow2 - x13 * feed2,
        inflow1 - x6 * top1 - x9 * bottom1,
        inflow2 - x14 * top2 - x18 * bottom2,
        x1 / 3 + x15 * top2 - inflow1,
        x2 / 3 + x10 * bottom1 - inflow2,
        shares.reshape(6, 3).sum(1) - 1,
        pick(x, 43, 46),
        _product(x, top1, bottom1, top2, bottom2),
    ]


def _bounds(size: int, usual: float, others: dict[float, tuple[int, ...]]) -> list[float]:
    """Bounds that differ from the usual one at the numbered variables."""
    by_number = {number: bound for bound, numbers in others.items() for number in numbers}
    return [by_number.get(number, usual) for number in range(1, size + 1)]


_RC06_UPPER = _bounds(
    38,
    90,
    {
        150: (2, 4, 7, 11, 12, 15, 17, 19),
        1.2: (22, 32, 34, 35, 37, 38),
        1: (21, 23, 24, 25, 27, 28),
        0.5: (26, 29, 30, 31, 33, 36),
    },
)
_RC07_LOWER = _bounds(48, 0, {0.849999: (24, 26, 28, 31)})
_RC07_UPPER = _bounds(
    48,
    1,
    {
        140: (4,),
        90: (2, 3, 5, 13, 14, 15),
        35: (1, *range(6, 13), *range(16, 21)),
        30: (25, 27, 29, 32, 35, 37),
    },
)

DEFINITIONS = (
    Definition("rc06", rc06_f, [0] * 38, _RC06_UPPER, eq=rc06_h),
    Definition("rc07", rc07_f, _RC07_LOWER, _RC07_UPPER, eq=rc07_h),
)
