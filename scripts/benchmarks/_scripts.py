"""The scripts whose whole processes `benchmark.py` times, ours and the peers'."""

# Each edit changes the objective's operations, and not only its numbers.
OBJECTIVES = (
    "(x[0] - 2) ** 2 + (x[1] - 1) ** 2",
    "(x[0] - 2) ** 2 + (x[1] - 1) ** 4 + x[0] * x[1]",
)

SOLVE = """
import jax
import sfabc_jax as sf

jax.config.update("jax_enable_x64", True)
problem = sf.Problem(
    lambda x: {},
    lower=[-5, -5],
    upper=[5, 5],
    ineq=lambda x: x[0] ** 2 / 4 + x[1] ** 2 - 1,
    eq=lambda x: x[0] - 2 * x[1] + 1,
)
assert sf.solve(problem, jax.random.key(0), "sfabc-plus", max_evaluations=5000).feasible
"""
SCIPY_SOLVE = """
import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution

constraints = [
    NonlinearConstraint(lambda x: x[0] ** 2 / 4 + x[1] ** 2 - 1, -np.inf, 0),
    NonlinearConstraint(lambda x: x[0] - 2 * x[1] + 1, -1e-4, 1e-4),
]
result = differential_evolution(  # 30 points in each of 167 generations
    lambda x: {}, [(-5, 5)] * 2, constraints=constraints, maxiter=166, tol=0, atol=-1,
    polish=False, rng=0,
)
assert result.nit == 166
"""

_ROSENBROCK = """
import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution, rosen

task = {"bounds": [(-2, 2)] * 5, "constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 4)}
"""
MINIMIZE = f"""{_ROSENBROCK}
from sfabc_jax import minimize

assert minimize(rosen, **task, method="sfabc-plus", max_evaluations=7575, seed=0).nfev == 7575
"""
SCIPY_MINIMIZE = f"""{_ROSENBROCK}
assert differential_evolution(rosen, **task, maxiter=100, tol=0, polish=False, rng=0).nit == 100
"""

G07 = """
import jax, problems_jax as pj, sfabc_jax as sf

jax.config.update("jax_enable_x64", True)
assert sf.solve(pj.get("g07"), jax.random.key(0), "{}", runs=30).feasible.all()
"""
PAGMO_G07 = """
import pygmo

problem = pygmo.unconstrain(pygmo.cec2006(7), "weighted", [1e3] * 8)
for seed in range(30):
    colony = pygmo.algorithm(pygmo.bee_colony(gen=6000, limit=145, seed=seed))
    colony.evolve(pygmo.population(problem, 20, seed=seed))
"""

# These two print the shortest of some warm times for each call that follows them.
_WARM = """
import time
import jax, numpy as np, problems_jax as pj, sfabc_jax as sf

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)

def warm(call, repeats=10):
    marks = []
    for _ in range(1 + repeats):
        jax.block_until_ready(call())
        marks.append(time.perf_counter())
    print(np.diff(marks).min())
"""
BATCHES = f"""{_WARM}
warm(lambda: sf.solve(pj.get("g07"), key, runs=240, cycles=2000))
grid = {{"cp": np.linspace(1, 100, 8)}}
warm(lambda: sf.sweep("g07", key, grid, runs=30, max_evaluations=80_000, progress=False)["f"].sum())
"""
PLUS = f"""{_WARM}
for name in ("g01", "g07", "g13"):
    warm(lambda: sf.solve(pj.get(name), key, "sfabc-plus", runs=30), 3)
"""
