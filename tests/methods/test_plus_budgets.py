"""SFABCPlus with few evaluations, few digits and whole numbers. The black boxes share stages."""

import jax
import numpy as np
import pytest
from scipy import optimize

import sfabc_jax as sf
from tests.helpers.adjustable import make, values

# The least of Σ w·(x − c)² with x₀ + x₁ ≤ 0.2 is at (0.1/3, 0.5/3, 0.3).
PROBLEM = make(squares=[1, 2, 4], centre=0.3, A=[[1, 1, 0], [0, 0, 1]], b=[0.2, 5], offset=100)
SOLUTION, OPTIMUM = np.array([0.1, 0.5, 0.9]) / 3, 100 + 0.32 / 3


def searched(budget, seed=0, distort=(None, None), **options):
    """The result, and the blocks that were asked for."""
    key, blocks = jax.random.key(seed), []
    search = sf.AskTell([-1] * 3, [1] * 3, key, "sfabc-plus", max_evaluations=budget, **options)
    while not search.done:
        blocks.append(search.ask())
        f, g, h = values(PROBLEM, blocks[-1])
        f, g = (
            v if change is None else change(v) for v, change in zip((f, g), distort, strict=True)
        )
        search.tell(f, g, h)
    return search.result, blocks


def excess(result):
    f, g, _ = values(PROBLEM, result.x)
    return f - OPTIMUM if g.max() < 1e-5 else np.inf


def test_the_search_starts_at_x0_and_evaluates_it_once():
    x0 = SOLUTION + 0.01
    result, blocks = searched(30, x0=x0)
    points = np.concatenate(blocks)
    assert blocks[0].tolist() == [x0.tolist()] and (points == x0).all(1).sum() == 1
    assert abs(blocks[1] - x0).max() < 1e-3
    assert excess(result) < 1e-6 and len(points) == 30


def test_an_x0_that_fails_costs_one_call():
    x0 = np.array([0.95, 0, 0])
    for seed in range(5):
        key, blocks = jax.random.key(seed), []
        search = sf.AskTell([-1] * 3, [1] * 3, key, "sfabc-plus", x0=x0, max_evaluations=100)
        while not search.done:
            blocks.append(x := search.ask())
            f, g, h = values(PROBLEM, x)
            search.tell(np.where(x[:, 0] > 0.9, np.nan, f), g, h)
        assert (abs(np.concatenate(blocks) - x0).max(1) < 1e-3).sum() == 1
        assert excess(search.result) < 1e-6


def test_the_colony_is_drawn_when_it_is_needed_and_keeps_the_given_points():
    x0 = np.array([SOLUTION, -SOLUTION])
    search = sf.AskTell(
        [-1] * 3, [1] * 3, jax.random.key(0), "sfabc-plus", x0=x0, max_evaluations=2000
    )
    while len(x := search.ask()) < 10:
        search.tell(*values(PROBLEM, x))
    assert search.result.effort.colony == 2 and np.ptp(x, axis=0).min() > 1
    cycle = search.state.cycle
    while search.state.cycle == cycle:
        search.tell(*values(PROBLEM, search.ask()))
    np.testing.assert_array_equal(search.state.sources[: 2 + len(x)], np.concatenate([x0, x]))


@pytest.mark.parametrize(("budget", "first"), [(1, 1), (40, 2), (120, 6), (210, 30), (400, 60)])
def test_a_tight_budget_gets_a_small_first_sample(budget, first):
    result, blocks = searched(budget)
    assert (len(blocks[0]), result.evaluations) == (first, budget)
    assert budget == 1 or excess(result) < 1e-4


def printed(v):
    return np.vectorize(lambda value: float(f"{value:e}"))(v)


@pytest.mark.parametrize(
    "distort",
    [
        (printed, None),
        (None, lambda g: printed(g + 50) - 50),
        (lambda f: f.astype(np.float32), lambda g: g.astype(np.float32)),
        (lambda f: f + 1e-6 * np.sin(1e13 * f), None),
    ],
    ids=["seven digits in f", "seven digits in g", "float32", "a solver's tolerance"],
)
def test_the_differences_widen_to_suit_the_noise(distort):
    gaps = [excess(searched(120, seed, distort)[0]) for seed in range(5)]
    assert np.median(gaps) < 2e-4  # seven digits resolve 1e-4 of this f


def test_the_differences_narrow_again_in_a_curved_valley():
    search = sf.AskTell(
        [-5] * 3, [5] * 3, jax.random.key(0), "sfabc-plus", x0=[-1, 1, 0], max_evaluations=600
    )
    while not search.done:
        x = search.ask()
        search.tell(printed(optimize.rosen(x.T) + 1), *values(PROBLEM, 0 * x)[1:])
    assert optimize.rosen(search.result.x) < 0.01


def test_exact_functions_keep_narrow_differences_even_at_their_minimum():
    for x0 in (SOLUTION, [0.3, 0.3, 0.3], [1, 1, -1]):
        result, _ = searched(60, x0=x0)
        assert result.state._colony.extra.local.sqp.noise == 0 and excess(result) < 1e-9


def test_a_narrow_dip_is_not_taken_for_noise():
    x0, width = SOLUTION - [1e-4, 2e-4, 0], 2e-4
    search = sf.AskTell(
        [-1] * 3, [1] * 3, jax.random.key(0), "sfabc-plus", x0=x0, max_evaluations=300
    )
    while not search.done:
        x = search.ask()
        search.tell(
            -np.exp(-(((x - SOLUTION + 1e-5) / width) ** 2).sum(1)), *values(PROBLEM, x)[1:]
        )
    assert search.state._colony.extra.local.sqp.noise == 0 and search.result.f < -1 + 1e-7


@pytest.mark.parametrize("batch", [3, 200])
def test_batches_are_full_and_the_local_search_still_converges(batch):
    result, blocks = searched(20 * batch + 300, batch_size=batch)
    sizes = np.array([len(block) for block in blocks])
    assert sizes.max() == batch and sizes.mean() > 0.9 * batch
    assert result.evaluations == sizes.sum() == 20 * batch + 300
    assert excess(result) < 1e-9 and result.effort.converged > 0


def test_whole_numbers_that_must_add_up():
    ideal, total = np.array([3, 40, 11, 0, 26, 9]), optimize.LinearConstraint(np.ones(6), 89, 89)
    options = {"integrality": True, "method": "sfabc-plus", "max_evaluations": 2000}
    for seed in range(3):
        result = sf.minimize(
            lambda x: abs(x - ideal) @ np.arange(1, 7),
            [(0, 90)] * 6,
            constraints=total,
            seed=seed,
            **options,
        )
        assert result.x.tolist() == ideal.tolist()


def test_a_stall_does_not_wait_for_delta_once_the_local_search_has_met_the_equality():
    problem = make(squares=1, e=[1, 1, 1], d=1)
    search = sf.AskTell([-1] * 3, [1] * 3, jax.random.key(0), "sfabc-plus", stall=30)
    while not search.done:
        search.tell(*values(problem, search.ask()))
    assert search.result.status == sf.Status.STALLED and search.result.evaluations < 6000
    assert search.result.f == pytest.approx(1 / 3, abs=1e-4)
