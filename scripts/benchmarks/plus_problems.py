"""Problems that break SFABCPlus's local steps, and disguises for any problem.

`TUNING` was used to choose the method's constants. The method first ran on `HELD_OUT` after they
were fixed. Optima are moved off the centre of the box.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import plus_landscapes as land
from jax import Array

import problems_jax as pj

Function = Callable[[Array], Array]


class Case(NamedTuple):
    kind: str
    problem: pj.Problem
    score: Function
    """What a returned point is judged by: the objective, less any noise."""


def disguised(problem: pj.Problem, seed: int) -> tuple[pj.Problem, float]:
    """The problem in other units and another order, and what was added to its objective.

    Variables are permuted, scaled by 0.001 to 1,000 and shifted by up to ten widths of the box.
    Inequalities are scaled by 0.001 to 1,000. The objective is shifted by up to 10,000.
    """
    random = np.random.default_rng(seed)
    lower, upper = np.asarray(problem.lower), np.asarray(problem.upper)
    order = random.permutation(len(lower))
    scale = 10 ** random.uniform(-3, 3, len(lower))
    shift = random.uniform(-10, 10, len(lower)) * (upper - lower)
    weights = 10 ** random.uniform(-3, 3, len(problem.evaluate(lower)[1]))
    offset = random.uniform(-1e4, 1e4)

    def original(y: Array) -> tuple[Array, Array, Array]:
        return problem.evaluate(jnp.clip(y[np.argsort(order)] / scale - shift, lower, upper))

    changed = pj.Problem(
        lambda y: original(y)[0] + offset,
        ((lower + shift) * scale)[order],
        ((upper + shift) * scale)[order],
        ineq=lambda y: original(y)[1] * weights,
        eq=lambda y: original(y)[2],
    )
    return changed, offset


def _noise(x: Array) -> Array:
    """Standard normal noise that any change of x draws afresh."""
    words = jax.lax.bitcast_convert_type(x, jnp.uint32).ravel()
    word = (words * (2 * jnp.arange(len(words), dtype=jnp.uint32) + 40503)).sum(dtype=jnp.uint32)
    for _ in range(3):
        word = (word ^ (word >> 15)) * jnp.uint32(0x2C1B3C6D)
    return jax.scipy.special.ndtri((word + 0.5) / 2**32)


def _case(
    kind: str, function: Function, n: int, half: float, rotate: bool = False, **more: Any
) -> Case:
    """`function` on [-half, half]^n, with its origin moved and its axes perhaps rotated."""
    random = np.random.default_rng(n)
    centre = random.uniform(-0.4, 0.4, n) * half
    rotation = np.linalg.qr(random.normal(size=(n, n)))[0]

    def moved(x: Array) -> Array:
        return function(rotation @ (x - centre) if rotate else x - centre)

    return Case(kind, pj.Problem(moved, np.full(n, -half), np.full(n, half), **more), moved)


def _cec(kind: str, name: str, change: Function = lambda f: f, **more: Any) -> Case:
    base = pj.get(name)
    problem = base.replace(objective=lambda x: change(base.objective(x)), name=None, **more)
    return Case(kind, problem, problem.objective)


def _noisy(case: Case, absolute: float = 0.0, relative: float = 0.0) -> Case:
    def objective(x: Array) -> Array:
        f = case.score(x)
        return f + (absolute + relative * jnp.abs(f)) * _noise(x)

    return Case("noisy", case.problem.replace(objective=objective), case.score)


def _binary(objective: Function, n: int, ineq: Function | None = None) -> Case:
    problem = pj.Problem(objective, np.zeros(n), np.ones(n), ineq, integrality=np.ones(n, bool))
    return Case("mixed-integer", problem, objective)


def _knapsack(n: int, resources: int) -> Case:
    random = np.random.default_rng(n)
    weights = random.integers(1, 100, (resources, n)).astype(float)
    worth = weights.mean(0).round() + random.integers(1, 40, n)
    return _binary(lambda x: -worth @ x, n, lambda x: weights @ x - 0.4 * weights.sum(1))


def _largest_cut(n: int) -> Case:
    weights = np.triu(np.random.default_rng(n).integers(-5, 10, (n, n)), 1).astype(float)
    return _binary(lambda x: -x @ (weights + weights.T) @ (1 - x), n)


def _set_cover(n: int, items: int) -> Case:
    random = np.random.default_rng(n)
    covers, cost = random.random((items, n)) < 0.2, random.integers(10, 50, n).astype(float)
    return _binary(lambda x: cost @ x, n, lambda x: 1 - covers.astype(float) @ x)


def _multimodal(function: Function, n: int, lower: float, upper: float, **more: Any) -> Case:
    problem = pj.Problem(function, np.full(n, lower), np.full(n, upper), **more)
    return Case("multimodal", problem, function)


def _half(n: int) -> np.ndarray:
    return np.arange(n) % 2 == 0


TUNING = {
    "rotated l1 norm 10": _case("non-smooth", lambda z: jnp.abs(z).sum(), 10, 5, True),
    "max norm 20": _case("non-smooth", lambda z: jnp.abs(z).max(), 20, 5),
    "absolute Rosenbrock 5": _case("non-smooth", lambda z: land.rosenbrock(z, jnp.abs), 5, 3),
    "l1 norm on a sphere 6": _case(
        "non-smooth", lambda z: jnp.abs(z).sum(), 6, 5, eq=lambda x: x @ x - 25
    ),
    "stepped sphere 20": _case("stepped", lambda z: land.sphere(jnp.round(z)), 20, 100),
    "stepped g09": _cec("stepped", "g09", lambda f: jnp.floor(10 * f) / 10),
    "stepped g05": _cec("stepped", "g05", jnp.floor),
    "noisy sphere 10": _noisy(_case("", land.sphere, 10, 5), absolute=0.1),
    "noisy g07": _noisy(_cec("", "g07"), relative=0.01),
    "mixed ellipsoid 10": _case(
        "mixed-integer", land.ellipsoid, 10, 10, True, integrality=_half(10)
    ),
    "mixed g09": _cec("mixed-integer", "g09", integrality=_half(7)),
    "knapsack 30": _knapsack(30, 1),
    "Rastrigin 30": _case("multimodal", land.rastrigin, 30, 5.12),
    "rotated Rastrigin 30": _case("multimodal", land.rastrigin, 30, 5.12, True),
    "rotated Griewank 50": _case("multimodal", land.griewank, 50, 600, True),
    "Schwefel 50": _multimodal(land.schwefel, 50, -500, 500),
    "Ackley 100": _case("multimodal", land.ackley, 100, 32),
    "rotated max norm 10": _case("non-smooth", lambda z: jnp.abs(z).max(), 10, 5, True),
    "sharp ridge 20": _case(
        "non-smooth", lambda z: z[0] ** 2 + 100 * jnp.sqrt(land.sphere(z[1:])), 20, 5, True
    ),
    "square roots 8": _case("non-smooth", lambda z: jnp.sqrt(jnp.abs(z)).sum(), 8, 5),
    "max norm on a diamond 6": _case(
        "non-smooth", lambda z: jnp.abs(z).max(), 6, 5, eq=lambda x: jnp.abs(x).sum() - 12
    ),
    "stepped ellipsoid 10": _case(
        "stepped", lambda z: land.ellipsoid(jnp.round(4 * z)), 10, 5, True
    ),
    "stepped g10": _cec("stepped", "g10", jnp.floor),
    "stepped g15": _cec("stepped", "g15", lambda f: jnp.floor(100 * f) / 100),
    "noisy Rosenbrock 8": _noisy(_case("", land.rosenbrock, 8, 3), absolute=0.01, relative=0.05),
    "noisy g04": _noisy(_cec("", "g04"), absolute=5.0),
    "mixed Rosenbrock 12": _case("mixed-integer", land.rosenbrock, 12, 5, integrality=_half(12)),
    "mixed g07": _cec("mixed-integer", "g07", integrality=_half(10)),
    "five knapsacks 40": _knapsack(40, 5),
    "Michalewicz 30": _multimodal(land.michalewicz, 30, 0, np.pi),
    "Levy 50": _case("multimodal", land.levy, 50, 10),
    "rotated Ackley 50": _case("multimodal", land.ackley, 50, 32, True),
    "Rastrigin 100": _case("multimodal", land.rastrigin, 100, 5.12),
    "Styblinski-Tang 100": _multimodal(land.styblinski_tang, 100, -5, 5),
}

HELD_OUT = {
    "l1 fit 15": _case("non-smooth", lambda z: jnp.abs(land.fit_errors(z)).sum(), 15, 5),
    "minimax fit 7": _case("non-smooth", lambda z: jnp.abs(land.fit_errors(z)).max(), 7, 5),
    "chained LQ 12": _case("non-smooth", land.chained_lq, 12, 5),
    "sum and product 30": _case(
        "non-smooth", lambda z: jnp.abs(z).sum() + jnp.abs(z).prod(), 30, 10
    ),
    "Alpine 10": _case("non-smooth", land.alpine, 10, 10),
    "five depots 10": _case("non-smooth", land.depots, 10, 7),
    "l1 norm outside a ball 9": _case(
        "non-smooth", lambda z: jnp.abs(z).sum(), 9, 5, True, ineq=lambda x: 49 - x @ x
    ),
    "stepped Rosenbrock 6": _case("stepped", lambda z: jnp.floor(10 * land.rosenbrock(z)), 6, 3),
    "stepped Rastrigin 12": _case(
        "stepped", lambda z: land.rastrigin(jnp.round(4 * z) / 4), 12, 5.12
    ),
    "terraced cone 25": _case("stepped", lambda z: jnp.floor(jnp.linalg.norm(z)), 25, 100),
    "stepped g01": _cec("stepped", "g01", lambda f: jnp.floor(10 * f) / 10),
    "stepped g06": _cec("stepped", "g06", jnp.floor),
    "stepped g14": _cec("stepped", "g14", lambda f: jnp.floor(10 * f) / 10),
    "noisy quartic 30": _noisy(_case("", land.quartic, 30, 1.28), absolute=0.3),
    "noisy ellipsoid 12": _noisy(_case("", land.ellipsoid, 12, 5, True), relative=0.1),
    "noisy Ackley 5": _noisy(_case("", land.ackley, 5, 32), absolute=0.2),
    "noisy g09": _noisy(_cec("", "g09"), absolute=0.5),
    "noisy g18": _noisy(_cec("", "g18"), absolute=0.005),
    "noisy welded beam": _noisy(_cec("", "welded-beam"), relative=0.01),
    "mixed Rastrigin 20": _case("mixed-integer", land.rastrigin, 20, 5, integrality=_half(20)),
    "integer ellipsoid 15": _case(
        "mixed-integer", land.ellipsoid, 15, 20, True, integrality=np.ones(15, bool)
    ),
    "mixed g04": _cec("mixed-integer", "g04", integrality=_half(5)),
    "mixed g19": _cec("mixed-integer", "g19", integrality=_half(15)),
    "largest cut 50": _largest_cut(50),
    "set cover 35": _set_cover(35, 30),
    "Weierstrass 30": _case("multimodal", land.weierstrass, 30, 0.5),
    "rotated Schaffer 30": _case("multimodal", land.schaffer, 30, 100, True),
    "Schwefel 30": _multimodal(land.schwefel, 30, -500, 500),
    "two funnels 40": _case("multimodal", land.two_funnels, 40, 5.12),
    "bump 40": _multimodal(land.bump, 40, 0, 10, ineq=lambda x: np.log(0.75) - jnp.log(x).sum()),
    "Salomon 50": _case("multimodal", land.salomon, 50, 100),
    "rotated Rastrigin 60": _case("multimodal", land.rastrigin, 60, 5.12, True),
    "Michalewicz 80": _multimodal(land.michalewicz, 80, 0, np.pi),
    "rotated Levy 100": _case("multimodal", land.levy, 100, 10, True),
}
