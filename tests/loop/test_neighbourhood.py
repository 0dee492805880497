"""With x0, a variable that lacks a bound is searched near it, and further out as gains lead."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sfabc_jax as sf
from sfabc_jax._xla.modes import enable_x64
from sfabc_jax.scipy import differential_evolution

KEY, FREE = jax.random.key(0), [(None, None)] * 3


def minimized(method, centre, x0, bounds=FREE, **options):
    seen = []

    def misfit(x):
        seen.append(x)
        return (((x - centre) / centre) ** 2).sum()

    limits = {"seed": 0, "max_evaluations": 600 if method == "sfabc-plus" else 8000}
    return sf.minimize(misfit, bounds, x0=x0, method=method, **limits | options), np.array(seen)


@pytest.mark.parametrize("method", ["sfabc", "sfabc-plus"])
def test_each_variable_is_searched_on_its_own_scale(method):
    centre = np.array([3e-12, -0.7, 4e5])
    result, seen = minimized(method, centre, centre * [0.6, 1.5, 1.2])
    np.testing.assert_allclose(result.x, centre, rtol=1e-3)
    assert (abs(seen).max(0) < 20 * abs(centre)).all()


@pytest.mark.parametrize("method", ["sfabc", "sfabc-plus"])
def test_gains_lead_far_out_and_across_zero(method):
    centre = np.array([5e3, -40, 2])
    result, seen = minimized(method, centre, [1, 30, 0])
    np.testing.assert_allclose(result.x, centre, rtol=1e-2)
    assert abs(seen).max() < 1e6


@pytest.mark.parametrize("bounds", [FREE, [(0, None)] * 3])
@pytest.mark.parametrize("residue", [1e-8, 1e-300])
@pytest.mark.parametrize("method", ["sfabc", "sfabc-plus"])
def test_a_rounded_zero_in_x0_is_not_taken_for_a_scale(method, residue, bounds):
    centre = np.array([2, 3, 1])
    result, seen = minimized(method, centre, [residue, 1, 1], bounds)
    np.testing.assert_allclose(result.x, centre, rtol=1e-3)
    assert abs(seen).max() < 30


@pytest.mark.parametrize(("method", "stays_near"), [("sfabc", False), ("sfabc-plus", True)])
def test_huge_bounds_are_missing_ones_but_for_the_papers_methods(method, stays_near):
    _, seen = minimized(method, np.array([2, 3, 1]), [1, 1, 1], [(-1e20, 1e20)] * 3)
    assert (abs(seen).max() < 30) == stays_near


def test_a_tiny_scale_is_kept_when_the_minimum_is_a_round_multiple_of_x0():
    centre = np.array([2e-12, 3, 1])
    result, seen = minimized("sfabc-plus", centre, [1e-12, 1, 1])
    np.testing.assert_allclose(result.x, centre, rtol=1e-6)
    assert abs(seen[:, 0]).max() < 1e-10


def test_each_run_of_a_vmap_probes_its_own_tiny_values():
    def solved(scale):
        problem = sf.Problem(lambda x: ((x / scale - 2) ** 2).sum(), [None] * 2, [None] * 2)
        return sf.solve(problem, KEY, x0=jnp.full(2, 1e-9), max_evaluations=6000).x

    with enable_x64(False):
        scales = jnp.array([1e-9, 1])
        np.testing.assert_allclose(jax.vmap(solved)(scales) / scales[:, None], 2, atol=2e-2)


def test_zero_is_crossed_from_far_away():
    centre = np.array([2e9, 3e9, -1e9])
    result, seen = minimized("sfabc-plus", centre, [1e9] * 3, max_evaluations=2000)
    np.testing.assert_allclose(result.x, centre, rtol=1e-3)
    assert abs(seen).max() < 1e11


def test_the_polish_too_goes_out_only_as_gains_lead():
    centre = np.array([5e3, -40, 2])
    result, seen = minimized("sfabc", centre, [1, -30, 1], polish=True, maxiter=1)
    np.testing.assert_allclose(result.x, centre, rtol=1e-3)
    assert abs(seen).max() < 1e5


@pytest.mark.parametrize("polish", [True, False])
def test_differential_evolution_starts_near_x0_and_does_not_end_on_the_way_out(polish):
    centre, seen = np.array([200, 3, -1e4]), []

    def misfit(x):
        seen.append(x)
        return 1 + ((x - centre) ** 2).sum()

    result = differential_evolution(misfit, FREE, x0=[1, 0, 1], polish=polish, rng=0)
    np.testing.assert_allclose(result.x, centre, atol=0.2)
    assert np.abs(seen[:45]).max() <= 3 and np.abs(seen).max() < 1e5


def test_integers_and_logarithmic_scales_stay_near_too():
    kinds = {"integrality": [True, False, False], "log_scale": [False, True, False]}
    bounds, centre = [(None, None), (1e-9, None), (0, 9)], np.array([25, 0.02, 8])
    result, seen = minimized("sfabc", centre, [0, 0.1, 1], bounds, **kinds)
    np.testing.assert_allclose(result.x, centre, rtol=1e-2)
    assert abs(seen).max() < 1e3 and np.ptp(seen[:20, 2]) > 6  # a bounded one keeps its box


def test_each_run_of_a_vmap_has_its_own_box_which_is_saved(tmp_path):
    problem = sf.Problem(lambda x, c: ((x / c - 1) ** 2).sum(), [None] * 2, [None] * 2, args=1.0)

    def solved(c):
        return sf.solve(problem.replace(args=c), KEY, x0=jnp.full(2, c / 2), max_evaluations=3000)

    with enable_x64(False):
        scales = jnp.array([1e-6, 1, -1e6])
        results = jax.jit(jax.vmap(solved))(scales)
        np.testing.assert_allclose(results.x / scales[:, None], 1, atol=1e-2)
        assert (abs(results.state.sources / scales[:, None, None]) < 20).all()
        sf.save(tmp_path / "state", results.state, problem)
        chex.assert_trees_all_equal(sf.load(tmp_path / "state", problem), results.state)
