"""Sums and products of a few scalars, unrolled so that they fuse with their neighbours."""

import functools
import operator
from collections.abc import Iterable

from jax import Array


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def product(factors: Iterable[Array]) -> Array:
    return functools.reduce(operator.mul, factors)


def weighted_sum(weights: Iterable[float], values: Iterable[Array]) -> Array:
    return total(w * v for w, v in zip(weights, values, strict=True) if w != 0)
