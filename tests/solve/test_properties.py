"""What must hold on any problem, tried on seeded random boxes, scales and constraints."""

import jax
import numpy as np
import pytest

import sfabc_jax as sf
from sfabc_jax._results.space import Space
from sfabc_jax._xla.modes import enable_x64
from tests.helpers.adjustable import ROUTES, by_minimize, make, route_name, values

CASES = 20


def random_problem(rng, constrained):
    width = 10.0 ** rng.uniform(-6, 6, 3) * (rng.random(3) > 0.15)
    lower = rng.normal(size=3) * 10.0 ** rng.uniform(-3, 3, 3) * np.maximum(width, 1e-3)
    inside, per_width = lower + width * rng.random(3), 1 / np.where(width > 0, width, 1)
    scale = 10.0 ** rng.uniform(-8, 8)
    matrix, e = (
        rng.normal(size=(2, 3)) * per_width,
        rng.normal(size=3) * per_width * rng.integers(2),
    )
    return make(
        lower,
        lower + width,
        constrained=constrained,
        centre=lower + width * rng.uniform(-0.5, 1.5, 3),
        squares=scale * rng.normal(size=3) * per_width**2,
        distances=scale * rng.random(3) * per_width,
        offset=scale * rng.normal(),
        root_in_f=scale * (rng.random() < 0.2),
        A=matrix,
        b=matrix @ inside + rng.normal(size=2) / 2,
        e=e,
        d=e @ inside,
    )


def random_budget(rng, method):
    return int(rng.integers(1, 600 if method == "sfabc-plus" else 2000))  # its blocks are small


def judged(problem, x):
    """The violation and f of rows of points, by the rule that the docs give."""
    f, g, h = values(problem, x)
    phi = 0 * f if g is None else np.maximum(g, 0).sum(1) + np.maximum(abs(h) - 1e-4, 0)
    return np.where(np.isfinite(f), phi, np.inf), f


@pytest.mark.parametrize("route", ROUTES, ids=route_name)
def test_the_result_is_in_the_box_and_agrees_with_evaluating_again(route):
    entry, method = route
    feasible = 0
    for seed in range(CASES):
        rng = np.random.default_rng(seed)
        problem, budget = random_problem(rng, method != "abc"), random_budget(rng, method)
        found = entry(problem, method, budget, seed)
        (phi,), (f,) = judged(problem, found.x[None])
        assert ((problem.lower <= found.x) & (found.x <= problem.upper)).all(), seed
        assert found.evaluations == budget, seed
        size = abs(problem.args["offset"])
        assert found.f == pytest.approx(f, rel=1e-9, abs=1e-9 * size, nan_ok=True), seed
        assert phi < 1e-9 if found.feasible else phi > 0, seed  # compiled code rounds differently
        feasible += found.feasible
    assert feasible > CASES / 3


@pytest.mark.parametrize("method", ["sfabc", "sfabc-plus"])
def test_the_result_is_the_best_of_the_points_evaluated(method):
    for seed in range(CASES, 2 * CASES):
        rng, seen = np.random.default_rng(seed), []
        problem = random_problem(rng, True)
        found = by_minimize(problem, method, random_budget(rng, method), seed, seen=seen)
        points = np.concatenate(seen)
        assert len(points) == found.evaluations, seed
        assert ((problem.lower <= points) & (points <= problem.upper)).all(), seed
        assert (points == found.x).all(1).any(), seed
        phi, f = judged(problem, points)
        (own_phi,), (own_f,) = judged(problem, found.x[None])
        assert own_phi == phi.min() and found.feasible == (own_phi == 0), seed
        if own_phi < np.inf:
            assert found.f == own_f == f[phi == own_phi].min(), seed


METALS = ["tin", "lead", "iron", None]


def random_kinds(rng):
    """Eight variables of all kinds, with bounds of any size, and a test of what they allow."""
    kinds = rng.choice(["plain", "integer", "log", "log integer", "listed", "category"], 8)
    near = 10.0 ** rng.uniform(-12, 12, 8) * rng.choice([-1, 0, 1], 8)
    far = rng.choice([np.inf, 1e20, 1e35, 0, 1e-9, 1, 1e6], 8) * np.maximum(abs(near), 1) ** 0.2
    logarithmic, integer = (np.char.find(kinds, word) >= 0 for word in ("log", "integer"))
    lower = np.where(logarithmic, abs(near) + 1e-15, near)
    upper = lower + far + integer * (1 + 1e-6 * abs(lower))
    mirrored, free = ~logarithmic & (rng.random((2, 8)) < [[0.5], [0.2]])
    lower, upper = np.where(mirrored, -upper, lower), np.where(mirrored, -lower, upper)
    lower = np.where(free, -np.inf, lower)
    choices = {i: [near[i], -near[i], 3.5] for i in np.flatnonzero(kinds == "listed")}
    choices |= dict.fromkeys(np.flatnonzero(kinds == "category"), METALS)
    return lower, upper, {"integrality": integer, "log_scale": logarithmic, "choices": choices}


def check_allowed(x, lower, upper, kinds, dtype=np.float64):
    for i, column in enumerate(np.asarray(x, float).T):
        listed = kinds["choices"].get(i)
        if listed is METALS:
            assert np.isin(column, range(len(METALS))).all()
            continue
        inside = (lower[i] <= column) & (column <= upper[i]) & np.isfinite(column)
        # Where the precision holds no allowed number, the nearest one is taken.
        slack = 2 * np.finfo(dtype).eps * abs(column)
        if listed is not None or upper[i] - lower[i] < slack.max():
            inside = (lower[i] - slack <= column) & (column <= upper[i] + slack)
        assert inside.all(), i
        assert listed is None or np.isin(column, np.array(listed, dtype)).all(), i
        assert listed or not kinds["integrality"][i] or (column == column.round()).all(), i


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_coordinate_in_the_box_is_an_allowed_point(dtype):
    for seed in range(300):
        rng = np.random.default_rng(seed)
        lower, upper, kinds = random_kinds(rng)
        with enable_x64(dtype == np.float64):
            space = Space.of(sf.Problem(np.sum, lower, upper, **kinds))
            low, high = space.box(lower, upper)
            assert np.isfinite([low, high]).all() and (low <= high).all(), seed
            z = np.stack([low, high, *np.clip(rng.uniform(low, high, (9, 8)), low, high)])
            x = space.decode(z.astype(dtype))
            check_allowed(x, lower, upper, kinds, dtype)
            again = space.decode(space.encode(x.astype(float)))
            np.testing.assert_allclose(again, x, rtol=1000 * np.finfo(dtype).eps)
            if seed < 8:  # XLA rounds otherwise than NumPy
                check_allowed(jax.jit(space.decode)(z.astype(dtype)), lower, upper, kinds, dtype)


def with_new_kinds(rng):
    """A free variable, one on a log scale and a category, at random scales."""
    low, size = 10.0 ** rng.uniform(-9, 3), 10.0 ** rng.uniform(-3, 6)
    lower = [rng.choice([-np.inf, -1e20, -size, 0]), low, 0]
    upper = [rng.choice([np.inf, 1e30]), low * rng.choice([10, 1e6, np.inf]), 0]
    inside = np.array([size * rng.random(), low * rng.uniform(1, 10), rng.integers(4)])
    scales = np.array([size, 10 * low, 1])
    matrix, e = rng.normal(size=(2, 3)) / scales, rng.normal(size=3) / scales * [1, 1, 0]
    args = {"centre": inside + scales * rng.normal(size=3), "distances": 1 / scales}
    args |= {"A": matrix, "b": matrix @ inside + rng.random(2), "e": e, "d": e @ inside}
    kinds = {"log_scale": [0, 1, 0], "choices": {2: METALS}, "eq_tolerance": 0.02}
    return make(**args).replace(lower=lower, upper=upper, **kinds), kinds


def told_by_value(problem, kinds, key, method, budget):
    search = sf.AskTell(problem.lower, problem.upper, key, method, max_evaluations=budget, **kinds)
    while not search.done:
        x = search.ask()
        x[:, 2] = [METALS.index(metal) for metal in x[:, 2]]
        search.tell(*values(problem, x.astype(float)))
    return search.result


@pytest.mark.filterwarnings("ignore:equality 0 varies")
@pytest.mark.parametrize(
    ("method", "black_box"), [("sfabc", False), ("sfabc", True), ("sfabc-plus", True)]
)
def test_with_new_kinds_of_variable_x_is_allowed_and_agrees_with_evaluating(method, black_box):
    feasible = 0
    for seed in range(CASES):
        rng, key = np.random.default_rng(seed), jax.random.key(seed)
        (problem, kinds), budget = with_new_kinds(rng), random_budget(rng, method)
        if black_box:
            result = told_by_value(problem, kinds, key, method, budget)
        else:
            result = sf.solve(problem, key, method, max_evaluations=budget)
        x = np.array([*result.labelled[:2], METALS.index(result.labelled[2])])
        check_allowed(x[None], problem.lower, problem.upper, kinds | {"integrality": [0] * 3})
        f, g, h = values(problem, x)
        np.testing.assert_allclose([result.f, *result.ineq], [f, *g], 1e-9, 1e-9)
        np.testing.assert_allclose(result.eq, [h], 1e-9, 1e-9)
        assert not black_box or result.f == f, seed
        assert result.feasible == ((result.ineq <= 0).all() and abs(result.eq[0]) <= 0.02), seed
        feasible += result.feasible
    assert feasible > CASES / 3
