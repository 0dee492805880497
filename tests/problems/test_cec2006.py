"""The CEC 2006 suite against pagmo's C++ implementation, which equals the official code."""

import functools

import jax
import numpy as np
import pygmo
import pytest

import problems_jax as pj

NAMES = [f"g{number:02}" for number in range(1, 25)]
BATCH = 256  # One shape, so that each problem compiles once.

each_problem = pytest.mark.parametrize("name", NAMES)


def oracle(name):
    return pygmo.problem(pygmo.cec2006(int(name[1:])))


@functools.cache
def compiled(name):
    return jax.jit(jax.vmap(pj.get(name).evaluate))


def evaluate(name, points):
    points = np.atleast_2d(points)
    batch = np.resize(points, (BATCH, points.shape[1]))
    return [np.asarray(values)[: len(points)] for values in compiled(name)(batch)]


def random_points(name, seed=0):
    lower, upper = oracle(name).get_bounds()
    return np.random.default_rng(seed).uniform(lower, upper, (BATCH, len(lower)))


def assert_matches_oracle(name, points):
    f, g, h = evaluate(name, points)
    reference = oracle(name)
    assert (g.shape[1], h.shape[1]) == (reference.get_nic(), reference.get_nec())
    expected = np.array([reference.fitness(x) for x in np.atleast_2d(points)])
    # A constraint near 0 is a difference of large terms, so its error scales with its usual size.
    size = np.median([np.abs(reference.fitness(x)) for x in random_points(name)], axis=0)
    for actual, wanted, atol in zip([f, *h.T, *g.T], expected.T, 1e-12 * size, strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=1e-9, atol=atol)


@each_problem
def test_bounds(name):
    problem = pj.get(name)
    np.testing.assert_array_equal([problem.lower, problem.upper], oracle(name).get_bounds())


@each_problem
def test_values_at_random_points(name):
    assert_matches_oracle(name, random_points(name))


@each_problem
def test_values_at_and_near_the_best_known_point(name):
    x_star = pj.info(name).x_star
    np.testing.assert_array_equal(x_star, pygmo.cec2006(int(name[1:])).best_known())
    steps = np.append(0, np.logspace(-9, -1, BATCH - 1))[:, None]
    assert_matches_oracle(name, x_star + steps * (random_points(name) - x_star))


@each_problem
def test_values_on_the_bounds(name):
    """Includes the infinities and NaNs of g02, g08, g14 and g20."""
    lower, upper = oracle(name).get_bounds()
    inside = random_points(name)
    side = np.random.default_rng(1).integers(3, size=inside.shape)
    points = np.choose(side, [lower, inside, upper])
    points[:2] = lower, upper
    assert_matches_oracle(name, points)


def test_g17_at_the_steps_of_its_rates():
    x1, x2 = np.meshgrid([np.nextafter(300, 0), 300], [99.999, 100, 199.999, 200])
    points = random_points("g17")[: x1.size]
    points[:, 0], points[:, 1] = x1.ravel(), x2.ravel()
    assert_matches_oracle("g17", points)


@each_problem
def test_x_star_gives_f_star(name):
    info = pj.info(name)
    f, g, h = evaluate(name, info.x_star)
    assert abs(f[0] - info.f_star) < 2e-10  # The report prints ten decimals.
    assert np.all(np.abs(h) <= 1e-4 + 1e-9)
    if name == "g20":
        assert g[0, 0] == pytest.approx(0.144, abs=5e-4)
        g = g[:, 1:]
    assert np.all(g <= 1e-9)


def count_features(name):
    """Table I's counts, measured. A function is linear if it commutes with taking midpoints."""
    a, b = random_points(name, 1), random_points(name, 2)
    values = [evaluate(name, points)[1:] for points in (a, b, (a + b) / 2)]
    g_linear, h_linear = (
        np.isclose((at_a + at_b) / 2, between, rtol=1e-9, atol=1e-9).all(axis=0)
        for at_a, at_b, between in zip(*values, strict=True)
    )
    _, g, h = evaluate(name, pj.info(name).x_star)
    return {
        "linear_ineq": g_linear.sum(),
        "nonlinear_ineq": (~g_linear).sum(),
        "linear_eq": h_linear.sum(),
        "nonlinear_eq": (~h_linear).sum(),
        "active": (np.abs(g) < 1e-5).sum() + h.size,
    }


# (printed, measured)
TABLE_I_DIFFERENCES = {
    "g02": {"linear_ineq": (0, 1), "nonlinear_ineq": (2, 1)},
    "g16": {"linear_ineq": (4, 3), "nonlinear_ineq": (34, 35), "active": (4, 5)},
    "g18": {"nonlinear_ineq": (12, 13)},
    "g19": {"active": (0, 5)},
    "g20": {"active": (16, 19)},
    "g22": {"active": (19, 20)},
}


@each_problem
def test_table_i_counts_are_right_or_the_notes_say_so(name):
    info = pj.info(name)
    pairs = {key: (getattr(info, key), count) for key, count in count_features(name).items()}
    differences = {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}
    assert differences == TABLE_I_DIFFERENCES.get(name, {})
    assert ("Table I counts" in info.notes) == bool(differences)


SAMPLED_RHO = {"g01": 0.0, "g04": 0.27, "g24": 0.44}


@each_problem
def test_table_i_rho_is_right_or_the_notes_say_so(name):
    info = pj.info(name)
    lower, upper = oracle(name).get_bounds()
    batches = np.random.default_rng(0).uniform(lower, upper, (1000, BATCH, info.dimension))
    feasible = np.concatenate(
        [
            (g <= 0).all(axis=1) & (np.abs(h) <= 1e-4).all(axis=1)
            for _, g, h in (evaluate(name, points) for points in batches)
        ]
    )
    share = feasible.mean()
    if pj.get(name).eq is not None:  # Table I gives 0; the tolerance leaves a sliver.
        assert info.rho == 0
        assert share < 1e-3
        return
    agrees = abs(share - info.rho) <= 4 * np.sqrt(info.rho * (1 - info.rho) / feasible.size)
    assert agrees == (name not in SAMPLED_RHO) == ("ρ" not in info.notes)
    assert share == pytest.approx(SAMPLED_RHO.get(name, info.rho), abs=0.005)


def test_g22_has_a_feasible_point_below_the_official_value():
    x = np.array([
        236.31370465234394, 135.26699485813475, 200.17985880549656, 6461.172040634269,
        2999999.999900992, 3999999.999901003, 32999999.99990102, 129.99999999999991, 170, 300, 400,
        330.0000000019799, 184.8196599959171, 249.77537848154438, 127.68581223447238,
        269.9999010000001, 159.99990100198, 5.298218366548041, 5.1358974370502635,
        5.59832259233164, 5.438178308923193, 5.0750741964960095,
    ])  # fmt: skip
    lower, upper = oracle("g22").get_bounds()
    f, *h, g = oracle("g22").fitness(x)
    assert np.all((lower <= x) & (x <= upper))
    assert g <= 0
    assert np.abs(h).max() <= 1e-4
    assert f < pj.info("g22").f_star
    assert f"{f:.4f}" in pj.info("g22").notes
