"""Inputs that have broken other optimisers, each with its right result."""

import hashlib
import math
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import problems_jax as pj
import sfabc_jax as sf
from sfabc_jax._xla.modes import enable_x64
from tests.helpers.adjustable import (
    CONSTRAINED_ROUTES,
    METHODS,
    ROUTES,
    by_minimize,
    by_solve,
    make,
    route_name,
    values,
)

KEY = jax.random.key(0)
BUDGET = 6000

every_route = pytest.mark.parametrize("route", ROUTES, ids=route_name)
constrained_routes = pytest.mark.parametrize("route", CONSTRAINED_ROUTES, ids=route_name)


def answer(route, *bounds, budget=BUDGET, x0=None, **args):
    entry, method = route
    return entry(make(*bounds, constrained=method != "abc", **args), method, budget, x0=x0)


@every_route
def test_nan_objective_in_half_of_the_box(route):
    found = answer(route, root_in_f=1)
    assert 0 <= found.x[0] < 1e-4
    assert found.feasible and found.f == pytest.approx(math.sqrt(found.x[0]))


@constrained_routes
def test_nan_constraint_in_half_of_the_box(route):
    found = answer(route, root_in_g=1, slopes=[1, 0, 0])
    assert found.feasible and 0 <= found.x[0] < 1e-4


@every_route
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_objective_that_is_never_finite(route, value):
    found = answer(route, offset=value, budget=500)
    assert not found.feasible and found.status == sf.Status.NO_FINITE_VALUE
    assert "NaN" in found.message and (abs(found.x) <= 1).all()


@constrained_routes
def test_contradictory_constraints(route):
    # x >= 1 and 2x <= 0 are violated least at x = 0.
    found = answer(route, -2, 2, A=[[-1, 0, 0], [2, 0, 0]], b=[-1, 0], slopes=[-1, 0, 0])
    assert not found.feasible and found.status == sf.Status.INFEASIBLE
    assert "No feasible point" in found.message and abs(found.x[0]) < 1e-3


@constrained_routes
def test_an_equality_is_enforced(route):
    found = answer(route, squares=1, centre=[0.5, 0, -0.5], e=[1, 0, -1], budget=20_000)
    assert found.feasible and abs(found.x[0] - found.x[2]) <= 1e-4
    assert found.f == pytest.approx(0.5, abs=0.02)


@every_route
def test_fixed_variables(route):
    found = answer(route, [-1, 0.3, -1], [1, 0.3, 1], squares=1)
    assert found.x[1] == 0.3 and found.f == pytest.approx(0.09, abs=1e-6)
    found = answer(route, [0.1, 0.3, -7], [0.1, 0.3, -7], squares=1, budget=1000)
    assert found.x.tolist() == [0.1, 0.3, -7] and found.f == pytest.approx(49.1)


@pytest.mark.parametrize(
    "enter",
    [
        lambda lower, upper: sf.Problem(jnp.sum, lower, upper),
        lambda lower, upper: sf.AskTell(lower, upper, KEY),
        lambda lower, upper: sf.minimize(pytest.fail, list(zip(lower, upper, strict=True))),
        lambda lower, upper: sf.minimize(pytest.fail, Bounds(lower, upper), jit=True),
    ],
)
@pytest.mark.parametrize(("low", "high"), [(2, 1), (np.inf, np.inf), (0, -np.inf), (np.nan, 1)])
def test_bad_bounds_name_the_variable(enter, low, high):
    with pytest.raises(ValueError, match=r"x\[1\]"):
        enter([0, low], [1, high])


def test_bounds_of_different_lengths_name_the_variable():
    for enter in (
        lambda: sf.Problem(jnp.sum, [0, 0, 0], [1, 1]),
        lambda: sf.AskTell([0, 0, 0], [1, 1], KEY),
        lambda: sf.minimize(pytest.fail, [(0, 1), (0, 1), (0,)]),
    ):
        with pytest.raises(ValueError, match=r"x\[2\]"):
            enter()


def test_float32_optimum_on_a_bound_is_inside_and_can_be_fed_back():
    assert float(np.float32(1e-4)) < 1e-4  # so that rounding to the nearest would leave the box
    problem = make(1e-4, 1, constrained=False, slopes=1)
    with enable_x64(False):
        first = by_solve(problem, "sfabc", 20_000)
        again = by_solve(problem, "sfabc", 60, x0=first.x)
    assert first.x.dtype == np.float32
    assert (first.x.astype(float) >= 1e-4).all() and (first.x < 1.001e-4).all()
    assert again.f <= first.f
    assert (by_minimize(problem, "sfabc", 60, x0=np.full(3, 1e-4, np.float32)).x >= 1e-4).all()


@pytest.mark.parametrize("cast", [np.float32, jnp.float32, np.int64, list, tuple])
def test_bounds_of_any_type_give_float64(cast):
    lower, upper = cast([-1] * 3), cast([1] * 3)
    problem = make(squares=1, centre=0.1).replace(lower=lower, upper=upper)
    x = by_solve(problem, "sfabc", 20_000).x
    assert x.dtype == np.float64 and abs(x - 0.1).max() < 1e-10
    assert sf.AskTell(lower, upper, KEY).ask().dtype == np.float64


def test_a_problem_is_traced_once_even_in_a_scan():
    traces = []

    def objective(x, centre):
        traces.append(1)
        return (x[0] - centre) ** 2

    # This is also the problem of one variable.
    problem = sf.Problem(objective, -1, 1, args=0.5)
    first = sf.solve(problem, KEY, sf.SFABC(mcn=100))
    sf.solve(problem, jax.random.key(1), sf.SFABC(mcn=120, cp=3))
    assert len(traces) == 1
    second = sf.solve(problem.replace(args=-0.25), KEY, sf.SFABC(mcn=100))
    np.testing.assert_allclose([first.x[0], second.x[0]], [0.5, -0.25], atol=1e-6)

    @jax.jit
    def track(centres, width):
        traces.append("outer")

        def follow(x, centre):
            moved = sf.Problem(objective, x - width, x + width, args=centre)
            x = sf.solve(moved, KEY, sf.SFABC(mcn=100)).x
            return x, x[0]

        return jax.lax.scan(follow, jnp.zeros(1), centres)[1]

    np.testing.assert_allclose(track(jnp.array([0.5, 3, 3]), 1.0), [0.5, 1.5, 2.5], atol=1e-4)
    np.testing.assert_allclose(track(jnp.array([-1.0, 0, 9]), 2.0), [-1, 0, 2], atol=1e-4)
    assert traces.count("outer") == 1 and traces.count(1) == 3


def test_history_is_off_by_default_and_bounded():
    def outline(**options):
        method = sf.SFABC(mcn=10_000)
        return jax.eval_shape(lambda: sf.solve(make(), KEY, method, runs=1000, **options))

    assert outline().history is None
    assert {column.shape for column in outline(history=True).history} == {(1000, 100)}


def constant_violation_digest():
    found = by_solve(make(b=-1), "sfabc", 2000, seed=7)
    assert found.status == sf.Status.INFEASIBLE
    return hashlib.sha256(found.x.tobytes()).hexdigest()


def test_constant_violation_repeats_in_another_process():
    code = f"import tests.conftest, {__name__} as t; print(t.constant_violation_digest())"
    code = f"import sys; sys.path[:0] = {[str(Path(__file__).parents[2]), *sys.path]}; {code}"
    other = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert other.stdout.strip() == constant_violation_digest()


@pytest.mark.parametrize("entry", ["solve", "minimize"])
@pytest.mark.parametrize(("slope", "best"), [(1, 1), (-1, 3)])
def test_integer_between_fractional_bounds(entry, slope, best):
    problem = make(0.5, 3.5, constrained=False, slopes=[slope, 1, 1])
    if entry == "solve":
        result = sf.solve(problem.replace(integrality=[1, 0, 0]), KEY, max_evaluations=1000)
        x, f = np.array(result.x), result.f
    else:
        seen = set()
        result = sf.minimize(
            lambda x: seen.add(x[0]) or values(problem, x)[0],
            [(0.5, 3.5)] * 3,
            integrality=[1, 0, 0],
            seed=0,
            max_evaluations=1000,
        )
        x, f = result.x, result.fun
        assert seen == {1, 2, 3}
    assert x[0] == best and f == pytest.approx(values(problem, x)[0], rel=1e-15)


@pytest.mark.parametrize(
    ("returned", "expected"),
    [
        (lambda x: [], []),
        (lambda x: x[0], [1]),
        (lambda x: [x[0]], [1]),
        (lambda x: [x[0], x[1], x[2]], [1, 2, 3]),
        (lambda x: (x[0], x[1:]), [1, 2, 3]),
        (lambda x: x, [1, 2, 3]),
    ],
)
def test_constraints_in_any_container(returned, expected):
    point = [1.0, 2.0, 3.0]
    problem = sf.Problem(jnp.sum, point, point, returned, returned)
    _, g, h = problem.evaluate(point)
    assert g.tolist() == h.tolist() == expected
    outline = jax.eval_shape(lambda: sf.solve(problem, KEY))
    assert outline.ineq.shape == outline.eq.shape == (len(expected),)


def test_as_many_sources_as_variables_and_constraints():
    problem = sf.Problem(lambda x: x @ x, [-1] * 3, [1] * 3, lambda x: (0.1 - x[0], x[1:] - 0.5))
    result = sf.solve(problem, KEY, sf.SFABC(sn=3, mcn=3000), x0=np.eye(3))
    assert result.x.shape == result.ineq.shape == (3,)
    assert result.feasible and result.f < 0.1
    np.testing.assert_allclose(result.ineq, problem.evaluate(result.x)[1])


@every_route
def test_large_negative_and_flat_objectives(route):
    found = answer(route, slopes=1, offset=-1e6)
    assert found.f == pytest.approx(-1e6 - 3, abs=1e-2)
    found = answer(route, budget=1000)
    assert found.feasible and found.f == 0 and (abs(found.x) <= 1).all()


@every_route
def test_a_start_at_the_optimum_is_not_lost(route):
    centre = [0.1, -0.2, 0.3]
    for budget in (1, 60, 121):
        found = answer(route, squares=1, centre=centre, x0=centre, budget=budget)
        assert found.f == 0 and found.x.tolist() == centre


def a_vector(x):
    return x


def with_numpy(x):
    return np.sin(x).sum()


def with_an_if(x):
    return x[0] if x[0] > 0 else -x[0]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("function", "remedy"), [(a_vector, "sum"), (with_numpy, "minimize"), (with_an_if, "minimize")]
)
def test_a_mistake_in_the_objective_is_named(method, function, remedy):
    with pytest.raises((TypeError, ValueError), match=f"`{function.__name__}`.*{remedy}") as caught:
        sf.solve(sf.Problem(function, [0, 0], [1, 1]), KEY, method)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("method", ["sfabc", "sfabc-plus"])
def test_no_step_leaves_the_box_at_a_corner(method):
    problem = make([0, 1e-4, -1e9], [1e-9, 1, 1e9], slopes=[1, 1, -1])
    with pytest.warns(RuntimeWarning, match="searched evenly"):
        search = sf.AskTell(problem.lower, problem.upper, KEY, method, max_evaluations=2000)
    while not search.done:
        block = search._request.run.block.T  # with the points that only `solve` would compute
        assert ((problem.lower <= block) & (block <= problem.upper)).all()
        search.tell(*values(problem, search.ask()))
    assert search.result.x[2] > 0.999e9


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sf.SFABC(mr=1.5), r"mr .* in \[0, 1\]"),
        (lambda: sf.ConstrainedABC(mr=1.5), r"mr .* in \[0, 1\]"),
        (lambda: sf.SFABC(sn=1), r"sn .* in \[2, "),
        (lambda: sf.ABC(sn=1), r"sn .* in \[2, "),
        (lambda: sf.SFABCPlus(sn=1), r"sn .* in \["),
        (lambda: sf.SFABC(dec=0.5), "dec .* >= 1"),
        (lambda: sf.solve(make(), KEY, runs=0), r"runs .* in \[1, "),
        (lambda: pj.get("g7"), "'g07'"),
        (lambda: sf.minimize(pytest.fail, [(0, 1)], method="sf-abc"), "'sfabc'"),
        (lambda: sf.AskTell(0, 1, KEY, max_evaluations=0), r"max_evaluations .* in \[1, "),
    ],
)
def test_a_value_out_of_range_is_refused(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()
