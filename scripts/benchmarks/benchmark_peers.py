"""Speed and results against three differential evolutions, on one core, in float64.

pip install ".[benchmark]"
python scripts/benchmarks/benchmark_peers.py
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _timing import best_times, machine, start_jax
from pymoo.algorithms.soo.nonconvex.de import DE
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from scipy import optimize

import problems_jax as pj
import sfabc_jax as sf

# Plain arithmetic, so the same functions serve NumPy on a whole population at once.
NAMES = ("g06", "g07", "g09")
BUDGET, RUNS, PENALTY = 60_000, 30, 1e6

Solver = Callable[[], tuple[Any, Any]]  # gives each run's x, and the points evaluated


def sfabc(problem: sf.Problem) -> Solver:
    def solve() -> tuple[Any, Any]:
        result = sf.solve(problem, jax.random.key(0), runs=RUNS, max_evaluations=BUDGET)
        return result.x, result.evaluations

    return solve


def evosax(problem: sf.Problem, size: int = 40) -> Solver:
    """Its default parameters, scanned, vmapped and jitted, with a static penalty."""
    from evosax.algorithms import DifferentialEvolution  # importing it starts JAX

    algorithm = DifferentialEvolution(size, problem.lower)
    params = algorithm.default_params

    @jax.vmap
    def penalised(x: jax.Array) -> jax.Array:
        f, g, _ = problem.evaluate(x)
        return f + PENALTY * jnp.maximum(g, 0).sum()

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask, tell = jax.random.split(key)
        x, state = algorithm.ask(ask, state, params)
        x = jnp.clip(x, problem.lower, problem.upper)
        return algorithm.tell(tell, x, penalised(x), state, params)[0], None

    def run(key: jax.Array) -> jax.Array:
        first, start, rest = jax.random.split(key, 3)
        x = jax.random.uniform(
            first, (size, len(problem.lower)), float, problem.lower, problem.upper
        )
        state = algorithm.init(start, x, penalised(x), params)
        state, _ = jax.lax.scan(generation, state, jax.random.split(rest, BUDGET // size - 1))
        return state.population[state.fitness.argmin()]

    runs = jax.jit(jax.vmap(run))
    return lambda: (runs(jax.random.split(jax.random.key(0), RUNS)), RUNS * BUDGET)


def scipy(problem: sf.Problem) -> Solver:
    """Vectorised, with its own constraint handling, no polishing and no early stop."""
    size = 15 * len(problem.lower)

    def solve() -> tuple[Any, Any]:
        results = [
            optimize.differential_evolution(
                problem.objective,
                optimize.Bounds(problem.lower, problem.upper),
                constraints=optimize.NonlinearConstraint(
                    lambda x: np.array(problem.ineq(x)), -np.inf, 0
                ),
                maxiter=BUDGET // size - 1,
                tol=0,
                polish=False,
                vectorized=True,
                updating="deferred",
                rng=seed,
            )
            for seed in range(3)
        ]
        return [result.x for result in results], [size * (result.nit + 1) for result in results]

    return solve


def pymoo(problem: sf.Problem) -> Solver:
    """Its default DE on a vectorised Problem."""

    class Vectorised(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"], out["G"] = problem.objective(x.T), np.column_stack(problem.ineq(x.T))

    def solve() -> tuple[Any, Any]:
        count = len(problem.ineq(problem.lower))
        task = Vectorised(
            len(problem.lower), n_ieq_constr=count, xl=problem.lower, xu=problem.upper
        )
        result = minimize(task, DE(), ("n_eval", BUDGET), seed=0, return_least_infeasible=True)
        return [result.X], result.algorithm.evaluator.n_eval

    return solve


def error(problem: sf.Problem, x: Any) -> float:
    f, g, _ = problem.evaluate(x)
    return float(f) - pj.info(str(problem.name)).f_star if (g <= 1e-9).all() else np.inf


if __name__ == "__main__":
    start_jax()
    print(f"{machine()}\nproblem  solver  evaluations/s  sfabc is faster by  median f - f*")
    solvers = (sfabc, evosax, scipy, pymoo)
    for problem in map(pj.get, NAMES):
        timed = best_times(*(solver(problem) for solver in solvers), repeats=1)
        speeds = [np.sum(count) / seconds for seconds, (_, count) in timed]
        for solver, speed, (_, (xs, _)) in zip(solvers, speeds, timed, strict=True):
            median = np.median(list(map(functools.partial(error, problem), np.asarray(xs))))
            print(
                f"{problem.name:8} {solver.__name__:7} {speed:13,.0f} {speeds[0] / speed:19,.1f} "
                f"{median:14.1e}",
                flush=True,
            )
