"""One problem of three variables that its args turn into many, so that tests share programs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint

import sfabc_jax as sf

NEUTRAL = {
    "centre": np.zeros(3),
    "squares": np.zeros(3),
    "distances": np.zeros(3),
    "slopes": np.zeros(3),
    "offset": 0.0,
    "root_in_f": 0.0,
    "root_in_g": 0.0,
    "A": np.zeros((2, 3)),
    "b": np.ones(2),
    "e": np.zeros(3),
    "d": 0.0,
}


def _total(terms):
    return terms[..., 0] + terms[..., 1] + terms[..., 2]


def _root(x, weight):
    xp = np if isinstance(x, np.ndarray) else jnp
    with np.errstate(invalid="ignore"):
        return weight * xp.sqrt(xp.where(weight != 0, x[..., 0], 0))


def objective(x, a):
    away = x - a["centre"]
    terms = a["squares"] * away**2 + a["distances"] * abs(away) + a["slopes"] * x
    return _total(terms) + a["offset"] + _root(x, a["root_in_f"])


def ineq(x, a):
    return _total(a["A"] * x[..., None, :]) - a["b"] - _root(x, a["root_in_g"])[..., None]


def eq(x, a):
    return _total(a["e"] * x) - a["d"]


def make(lower=-1, upper=1, *, constrained=True, **changes):
    """Σ squares·(x − centre)² + … subject to A·x <= b and e·x = d."""
    args = {
        k: np.broadcast_to(v, np.shape(NEUTRAL[k])) * 1.0 for k, v in (NEUTRAL | changes).items()
    }
    constraints = (ineq, eq) if constrained else (None, None)
    lower, upper = np.broadcast_to(lower, 3), np.broadcast_to(upper, 3)
    return sf.Problem(objective, lower, upper, *constraints, args)


def values(problem, x):
    """f, g and h at rows of points, by NumPy."""
    parts = (problem.objective, problem.ineq, problem.eq)
    return [None if part is None else part(x, problem.args) for part in parts]


class Answer(NamedTuple):
    x: np.ndarray
    f: float
    feasible: bool
    status: sf.Status
    message: str
    evaluations: int


def by_solve(problem, method, budget, seed=0, x0=None):
    x0 = problem.upper if x0 is None else x0  # one program, with a start or without
    r = sf.solve(problem, jax.random.key(seed), method, max_evaluations=budget, x0=x0)
    status = sf.Status(int(r.status))
    return Answer(
        np.array(r.x), float(r.f), bool(r.feasible), status, r.message, int(r.evaluations)
    )


def by_minimize(problem, method, budget, seed=0, x0=None, seen=None):
    def fun(x):
        if seen is not None:
            seen.append(x.T)
        return objective(x.T, problem.args)

    constraints = [
        NonlinearConstraint(lambda x: ineq(x.T, problem.args).T, -np.inf, 0),
        NonlinearConstraint(lambda x: eq(x.T, problem.args), 0, 0),
    ]
    r = sf.minimize(
        fun,
        np.stack([problem.lower, problem.upper], 1),
        constraints=constraints if problem.ineq else (),
        method=method,
        seed=seed,
        x0=x0,
        max_evaluations=budget,
        vectorized=True,
    )
    assert r.success == r.feasible
    return Answer(r.x, r.fun, r.success, sf.Status(r.status), r.message, r.nfev)


METHODS = ["abc", "constrained-abc", "sfabc", "sfabc-plus"]
ROUTES = [(by_solve, method) for method in METHODS]
ROUTES += [(by_minimize, "sfabc"), (by_minimize, "sfabc-plus")]
CONSTRAINED_ROUTES = ROUTES[1:]


def route_name(route):
    return f"{route[0].__name__}-{route[1]}"
