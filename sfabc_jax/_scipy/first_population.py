"""The first points, as `differential_evolution`'s `popsize`, `init` and `x0` describe them."""

import math

import numpy as np
from numpy.typing import ArrayLike

from problems_jax import Problem
from problems_jax._internals import as_floats
from sfabc_jax._black_box.staged.stages import Key
from sfabc_jax._methods.base import Range, check_size
from sfabc_jax._results.space import Space
from sfabc_jax._xla.modes import enable_x64

_FEWEST = 5
_DESIGNS = ("latinhypercube", "sobol", "halton", "random")


def first_population(
    problem: Problem, popsize: int, init: str | ArrayLike, x0: ArrayLike | None, key: Key
) -> np.ndarray:
    """A row for each member."""
    lower, upper = problem.lower, problem.upper
    if isinstance(init, str):
        free = int(np.count_nonzero(lower < upper)) or 1
        size = max(check_size("popsize", popsize, Range(-math.inf)) * free, _FEWEST)
        rng = np.random.default_rng(key.bits)
        low, high = (lower, upper) if x0 is None else _box_near(problem, x0)
        with enable_x64(True):
            points = Space.of(problem).sample(low, high, _design(init, size, len(lower), rng))
    else:
        points = as_floats(init, "init")
        if points.ndim != 2 or len(points) < _FEWEST or points.shape[1] != len(lower):
            raise ValueError(
                f"init must have {_FEWEST} or more rows of {len(lower)}, got shape {points.shape}"
            )
        points = np.clip(points, lower, upper)
    if x0 is not None:
        points[0] = problem._variables.flatten(x0, "x0")
    return points


def _box_near(problem: Problem, x0: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """A variable that lacks a bound starts near x0, and the search goes out from there."""
    variables = problem._variables
    x = np.asarray(variables.flatten(x0, "x0"))
    reach = np.where(variables.mask(variables.wide), 2 * np.maximum(abs(x), 1), np.inf)
    return np.fmax(problem.lower, x - reach), np.fmin(problem.upper, x + reach)


def _design(name: str, size: int, variables: int, rng: np.random.Generator) -> np.ndarray:
    """Points in the unit cube."""
    if name not in _DESIGNS:
        raise ValueError(f"init must be an array or one of {', '.join(_DESIGNS)}, got {name!r}")
    if name in ("sobol", "halton"):
        from scipy.stats import qmc  # which takes longer to import than many a search

        if name == "halton":
            return qmc.Halton(variables, rng=rng).random(size)
        return qmc.Sobol(variables, rng=rng).random_base2((size - 1).bit_length())
    shares = rng.random((size, variables))
    if name == "random":
        return shares
    return (rng.permuted(np.indices(shares.shape)[0], axis=0) + shares) / size
