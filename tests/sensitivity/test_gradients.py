"""`solve(differentiable=True)` from end to end, and the prices that `sfabc solve` prints."""

import json
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import problems_jax as pj
import sfabc_jax as sf
from sfabc_jax._cli import prices
from sfabc_jax._results.space import Space
from tests.sensitivity.test_sensitivity import quickly

KEY = jax.random.key(0)


def distance(x, args):
    return ((x - args["centre"]) ** 2).sum()


def outside(x, args):
    return x @ x - args["radius"] ** 2


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, 1e-3, 1e-6, equal_nan=False)


@pytest.mark.parametrize("method", ["constrained-abc", "sfabc", "sfabc-plus"])
def test_a_projection_on_a_ball_by_every_method_that_takes_constraints(method):
    def solved(args):
        problem = sf.Problem(distance, [-2, -2], [2, 2], outside, args=args)
        result = sf.solve(problem, KEY, method, max_evaluations=20_000, differentiable=True)
        return (result.x[0], result.f, result.ineq[0]), result.state.best.x == result.x

    args = {"centre": jnp.array([3.0, 4.0]), "radius": 1.0}
    (dx, df, dg), unmoved = quickly(jax.jacfwd(solved, has_aux=True))(args)
    close([*dx["centre"], dx["radius"]], [0.128, -0.096, 0.6])
    close([*df["centre"], df["radius"]], [4.8, 6.4, -8])
    close([*dg["centre"], dg["radius"]], 0)
    assert unmoved.all()  # the search's own point, not the settled one


def test_a_bound_and_a_closure_under_jit_vmap_and_scan_with_runs_and_maximize():
    def peak(top, weight):
        def gain(x):
            return -weight * (x["a"] - 2) ** 2 - ((x["b"] - weight * x["a"]) ** 2).sum()

        problem = sf.Problem(gain, {"a": -3, "b": [-9]}, {"a": top, "b": [9]}, maximize=True)
        result = sf.solve(problem, KEY, "abc", runs=2, max_evaluations=20_000, differentiable=True)
        return jnp.stack([result.f.max(), result.x["b"].mean()])

    def total(top, weight):
        return jax.lax.scan(lambda sum, t: (sum + peak(t, weight), None), jnp.zeros(2), top)[0]

    tops, weights = jnp.array([1.0, 3.0]), jnp.array([0.5, 1.5])
    d_top, d_weight = quickly(jax.vmap(jax.jacrev(total, (0, 1)), (None, 0)))(tops, weights)
    close(d_top, [[[2 * w, 0], [w, 0]] for w in weights])
    close(d_weight, [[-1, 1 + 2]] * 2)


@pytest.mark.parametrize(
    "name", ["welded-beam", "tension-spring", "speed-reducer", "three-bar-truss", "pressure-vessel"]
)
@pytest.mark.slow
def test_an_engineering_problem_agrees_with_differences_of_slsqp(name):
    """Each constraint moves by a share of its gradient, and the objective tilts."""
    problem, best = pj.get(name), pj.info(name)
    x_star, rng = best.x_star, np.random.default_rng(0)
    slopes = quickly(jax.jacfwd(lambda x: problem._values(x)[1]))(x_star)
    size = np.linalg.norm(slopes * x_star, axis=1)
    shift, tilt = rng.normal(size=len(size)), 0.01 * rng.normal(size=len(x_star))

    def objective(x, t):
        return problem.objective(x) / best.f_star + t * tilt @ (x / x_star)

    def ineq(x, t):
        return jnp.array(problem.ineq(x)) / size - t * shift

    def ours(t):
        found = SimpleNamespace(x=np.clip(x_star, problem.lower, problem.upper), feasible=True)
        report = sf.sensitivity(problem.replace(objective=objective, ineq=ineq, args=t), found)
        return jnp.append(report.x / x_star, report.f)

    fixed = Space.of(problem).discrete
    bounds = [np.where(fixed, 1, bound / x_star) for bound in (problem.lower, problem.upper)]
    values = jax.jit(lambda u, t: jnp.append(objective(u * x_star, t), -ineq(u * x_star, t)))
    jacobian = quickly(jax.jacfwd(values))

    def theirs(t):
        found = minimize(
            lambda u: float(values(u, t)[0]),
            np.where(fixed, 1, 0.999),
            jac=lambda u: np.array(jacobian(u, t)[0]),
            bounds=np.transpose(bounds),
            constraints={
                "type": "ineq",
                "fun": lambda u: np.array(values(u, t)[1:]),
                "jac": lambda u: np.array(jacobian(u, t)[1:]),
            },
            method="SLSQP",
            tol=1e-16,
        )
        return np.append(found.x, found.fun)

    differences = (theirs(3e-4) - theirs(-3e-4)) / 6e-4
    derivative = quickly(jax.jacfwd(ours))(0.0)
    assert abs(derivative[:-1] - differences[:-1]).max() < 1e-3 * abs(differences[:-1]).max()
    close(derivative[-1], differences[-1])


def test_the_commands_prices_fall_back_on_differences_and_count_them():
    def cost(x):  # compiles, but has no derivative
        return jax.pure_callback(lambda x: x @ x, jax.ShapeDtypeStruct((), x.dtype), x)

    problem = sf.Problem(cost, [-1, -1], [1, 0.25], ineq=lambda x: [1 - x[0] - x[1], x[0] - 5])
    found = prices.find(problem, np.array([0.75, 0.25]), 2, True, black_box=False)
    assert (found["verdict"], found["evaluations"]) == ("REGULAR", 8)
    assert found["binding"] == pytest.approx({"ineq[0]": -1.5, "upper x[1]": -1})
    assert "upper x[1]  -1\n" in prices.as_text(found) + "\n"

    refused = prices.find(problem, np.array([0.0, 0.0]), 2, False, black_box=True)
    assert json.loads(json.dumps(refused, allow_nan=False))["binding"] == {}
    assert prices.as_text(refused).startswith("Infeasible")
