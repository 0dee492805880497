"""Each engineering problem's f* is the optimum of its formulas, and the published one."""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import problems_jax as pj

# The value in the literature, and half a unit of its last digit.
PUBLISHED = {
    "welded-beam": (1.7248523, 5e-8),
    "pressure-vessel": (6059.714335, 5e-7),
    "tension-spring": (1.2665232788e-2, 5e-13),
    "speed-reducer": (2994.4244658, 5e-8),
    "three-bar-truss": (263.89584338, 5e-9),
    "gear-train": (2.7008571e-12, 5e-20),
}


@functools.cache
def compiled(name):
    return jax.jit(pj.get(name).evaluate)


def slsqp(name, start, fixed=()):
    """f at a local minimum, or inf if it is infeasible. The `fixed` variables keep their start."""
    problem, evaluate = pj.get(name), compiled(name)
    lower, upper = np.array(problem.lower), np.array(problem.upper)
    lower[list(fixed)] = upper[list(fixed)] = start[list(fixed)]
    # SLSQP needs variables and values near 1.
    unit = pj.info(name).x_star
    f_unit, g_unit, _ = (np.abs(values) for values in evaluate(0.9 * unit))
    g_unit = np.maximum(g_unit, 1)

    def slack(z):
        return -np.asarray(evaluate(z * unit)[1]) / g_unit

    result = minimize(
        lambda z: float(evaluate(z * unit)[0]) / f_unit,
        start / unit,
        method="SLSQP",
        bounds=list(zip(lower / unit, upper / unit, strict=True)),
        constraints={"type": "ineq", "fun": slack},
        options={"ftol": 1e-13, "maxiter": 200},
    )
    return result.fun * f_unit if slack(result.x).min() > -1e-9 else np.inf


@pytest.mark.parametrize("name", PUBLISHED)
def test_x_star_is_feasible_and_gives_the_published_value(name):
    problem, info = pj.get(name), pj.info(name)
    f, g, h = compiled(name)(info.x_star)
    published, rounding = PUBLISHED[name]
    assert abs(info.f_star - published) <= rounding
    np.testing.assert_allclose(f, info.f_star, rtol=1e-10 if name == "gear-train" else 1e-14)
    assert np.all(g <= 1e-9)
    assert h.size == 0
    assert np.all((problem.lower <= info.x_star) & (info.x_star <= problem.upper))


@pytest.mark.parametrize("name", ["welded-beam", "tension-spring", "three-bar-truss"])
def test_slsqp_reaches_f_star_and_nothing_lower(name):
    problem, info = pj.get(name), pj.info(name)
    starts = np.random.default_rng(0).uniform(problem.lower, problem.upper, (8, info.dimension))
    assert slsqp(name, info.x_star) == pytest.approx(info.f_star, rel=1e-8)
    assert min(slsqp(name, start) for start in starts) == pytest.approx(info.f_star, rel=1e-8)


def test_speed_reducer_is_best_with_17_teeth():
    info = pj.info("speed-reducer")
    starts = np.tile(info.x_star, (12, 1))
    starts[:, 2] = range(17, 29)
    best, *others = (slsqp(info.name, start, fixed=[2]) for start in starts)
    assert best == pytest.approx(info.f_star, rel=1e-8)
    assert best < min(others) < np.inf


def test_pressure_vessel_is_best_with_its_plates():
    info = pj.info("pressure-vessel")
    assert slsqp(info.name, info.x_star, fixed=[0, 1]) == pytest.approx(info.f_star, rel=1e-8)

    # Cost grows with thickness and length, so for each radius take the least that are allowed.
    plates = np.arange(1, 100) / 16
    radius = np.concatenate([np.linspace(10, 200, 20001), plates / 0.0193, plates / 0.00954])
    shell, head = (np.ceil(16 * ratio * radius - 1e-9) / 16 for ratio in (0.0193, 0.00954))
    length = np.maximum(1296000 / (np.pi * radius**2) - 4 / 3 * radius, 10)
    points = np.column_stack([shell, head, radius, length])[(length <= 200) & (radius <= 200)]
    f, g, _ = jax.vmap(compiled(info.name))(points)
    assert g.max() < 1e-8
    np.testing.assert_allclose(points[f.argmin()], info.x_star, rtol=1e-12)


def test_gear_train_by_brute_force():
    problem, info = pj.get("gear-train"), pj.info("gear-train")
    pairs = np.array(list(itertools.combinations_with_replacement(range(12, 61), 2)), float)

    def error(drivers, driven):
        return problem.objective(jax.numpy.concatenate([drivers, driven]))

    f = np.asarray(jax.jit(jax.vmap(jax.vmap(error, (None, 0)), (0, None)))(pairs, pairs))
    ((drivers, driven),) = np.argwhere(f <= info.f_star * (1 + 1e-9))
    np.testing.assert_array_equal([*pairs[drivers], *pairs[driven]], info.x_star)
    np.testing.assert_allclose(f.min(), info.f_star, rtol=1e-10)


def test_welded_beam_equals_its_textbook_form():
    """The product's shear stress is rearranged to need one square root."""
    problem = pj.get("welded-beam")
    for x in np.random.default_rng(0).uniform(problem.lower, problem.upper, (20, 4)):
        x1, x2, x3, x4 = x
        r = np.sqrt(x2**2 / 4 + ((x1 + x3) / 2) ** 2)
        j = 2 * np.sqrt(2) * x1 * x2 * (x2**2 / 12 + ((x1 + x3) / 2) ** 2)
        tau1, tau2 = 6000 / (np.sqrt(2) * x1 * x2), 6000 * (14 + x2 / 2) * r / j
        tau = np.sqrt(tau1**2 + tau1 * tau2 * x2 / r + tau2**2)
        pc = 4.013 * 30e6 * np.sqrt(x3**2 * x4**6 / 36) / 196 * (1 - x3 / 28 * np.sqrt(0.625))
        delta, sigma = 2.1952 / (x3**3 * x4), 504000 / (x3**2 * x4)
        expected = [x1 - x4, delta - 0.25, 6000 - pc, tau - 13600, sigma - 30000]
        np.testing.assert_allclose(compiled("welded-beam")(x)[1], expected, rtol=1e-11)


@pytest.mark.parametrize("name", PUBLISHED)
def test_discrete_variables_are_declared(name):
    variables = pj.get(name)._variables
    integers = {"speed-reducer": [2], "gear-train": [0, 1, 2, 3]}.get(name, [])
    plates = [0.0625 * count for count in range(1, 100)]
    choices = {0: plates, 1: plates} if name == "pressure-vessel" else {}
    assert list(variables.integers) == integers
    assert {index: list(values) for index, values in dict(variables.choices).items()} == choices
