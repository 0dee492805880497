"""Noisy problems whose expectations are known, and CMA-ES on them.

A problem's `sample` takes rows of points and of standard normal numbers, in NumPy or in JAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, stats

import sfabc_jax as sf

BUDGET = 20_000


class Noisy(NamedTuple):
    size: int
    reach: float  # of the box, to either side of 0
    sample: Callable  # f and g
    expected: Callable
    population: int = 100  # of CMA-ES, whose default of about 10 is lost in the noise
    repeats: int = 1  # that it averages at each point. Single failures cannot rank a probability
    margin: float = 0  # inside the constraint, where its penalty begins

    def problem(self) -> sf.Problem:
        def part(index):
            return lambda x, key: self.sample(x, jax.random.normal(key, (self.size + 2,)))[index]

        bound = np.full(self.size, self.reach)
        return sf.Problem(part(0), -bound, bound, ineq=part(1), noisy=True)

    def optimum(self) -> tuple[float, float]:
        """The least expected f, and the constraint's multiplier there."""

        def least(slack):
            holds = {"type": "ineq", "fun": lambda x: slack - self.expected(x)[1]}
            options = {"ftol": 1e-12, "maxiter": 1000}
            start = np.full(self.size, 0.45)
            return optimize.minimize(
                lambda x: self.expected(x)[0], start, constraints=holds, options=options
            ).fun

        return least(0), (least(-1e-3) - least(1e-3)) / 2e-3


def _additive(size: int, reach: float, expected: Callable, noise: tuple[float, float]) -> Noisy:
    def sample(x, z):
        return [value + noise[i] * z[..., i] for i, value in enumerate(expected(x))]

    return Noisy(size, reach, sample, expected)


def _squares(x):
    return (x**2).sum(-1)


def _overloaded(x, z):
    """Ten uncertain loads may exceed their limit one time in ten."""
    return _squares(x - 1) + 0.5 * z[..., 0], ((x * (1 + 0.4 * z[..., 2:])).sum(-1) > 6) - 0.1


def _chance_of_overload(x):
    return _squares(x - 1), stats.norm.sf(6, x.sum(-1), 0.4 * _squares(x) ** 0.5) - 0.1


def _valley(x):
    steps = np.geomspace(1, 30, 7) * (x[..., 1:] - x[..., :-1]) ** 2
    return steps.sum(-1) + _squares(x - np.linspace(0, 2, 8)), x.sum(-1) - 4


def _quartic(x):
    return ((x - 1) ** 4 - x).sum(-1), (np.arange(1, 7) * x**2).sum(-1) - 6


PROBLEMS = {
    "a chance constraint, 10 variables": Noisy(
        10, 3, _overloaded, _chance_of_overload, 20, 10, 0.1
    ),
    "a valley and a plane, 8 variables": _additive(8, 4, _valley, (1.0, 0.3)),
    "a quartic and an ellipsoid, 6 variables": _additive(6, 3, _quartic, (0.3, 0.5)),
}


def cma_mean(noisy: Noisy, penalty: float, seed: int) -> np.ndarray:
    import cma

    rng = np.random.default_rng(seed)
    options = {"popsize": noisy.population, "seed": seed + 1, "verbose": -9}
    start = rng.uniform(-noisy.reach, noisy.reach, noisy.size) / 2
    strategy = cma.CMAEvolutionStrategy(start, noisy.reach / 2, options)
    for _ in range(BUDGET // (noisy.population * noisy.repeats)):
        points = strategy.ask()
        z = rng.normal(size=(noisy.repeats, noisy.population, noisy.size + 2))
        f, g = (values.mean(0) for values in noisy.sample(np.array(points), z))
        strategy.tell(points, list(f + penalty * (g + noisy.margin).clip(0)))
    return strategy.mean


def tuned_cma(noisy: Noisy, multiplier: float, seed: int, runs: int) -> tuple[float, list]:
    """The least penalty, by factors of 2, at which four means in five are feasible, and the means.

    It is tuned with the true g, on the very runs that are compared, which favours CMA-ES.
    """
    for penalty in multiplier * 2.0 ** np.arange(-2, 10):
        means, failures = [], 0
        while len(means) < runs and failures <= runs / 5:
            means.append(cma_mean(noisy, penalty, seed + len(means)))
            failures += noisy.expected(means[-1])[1] > 0
        if failures <= runs / 5:
            break
    return penalty, means
