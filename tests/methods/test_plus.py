"""SFABCPlus from the outside. Each problem costs a compilation, so most tests share one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import problems_jax as pj
import sfabc_jax as sf
from sfabc_jax._xla.modes import enable_x64

KEY, RUNS, NEVER = jax.random.key(7), 6, -1e300
CENTRE = np.array([0.3, -0.2, 0.1, 0.4])
SMOOTH, KINKED, STEPPED, NOISY, ENTROPY, WALLED, HUGE = range(7)


def objective(y, args):
    x = y / args["scale"] - args["shift"]
    d = x - CENTRE
    kinds = [
        d @ d,
        abs(d).sum(),
        jnp.floor(100 * abs(d).sum()),
        d @ d + 1e-3 * jnp.sin(1e12 * x).sum(),
        ((x + 1) * jnp.log(20 * (x + 1))).sum(),  # NaN on the lower bounds
        jnp.where(x[0] > args["wall"], jnp.nan, d @ d),
        jnp.where(x[0] > args["wall"], np.finfo(float).max, d @ d),
    ]
    return jnp.stack(kinds)[args["kind"]] + args["offset"]


def wall(y, args):
    return args["weight"] * ((y / args["scale"] - args["shift"])[0] - args["wall"])


def solve(kind, budget, target=NEVER, start=KEY, cycles=10**6, upper=1.0, **changes):
    """On [-1, 1]⁴, where x₀ ≤ wall."""
    args = {"scale": np.ones(4), "shift": 0.0, "offset": 0.0, "weight": 1.0, "wall": 0.1}
    args |= changes | {"kind": kind}
    bounds = ((side + args["shift"]) * args["scale"] for side in (-1.0, upper))
    problem = sf.Problem(objective, *bounds, ineq=wall, args=args)
    limits = {"max_evaluations": budget, "target": target, "cycles": cycles}
    return sf.solve(problem, start, "sfabc-plus", runs=RUNS, **limits)


def assert_reached(result):
    assert (result.status == sf.Status.TARGET_REACHED).all(), result.f


def test_a_smooth_problem_takes_a_few_steps_after_the_first_sources():
    assert_reached(solve(SMOOTH, 130, 0.2**2 + 1e-9))


def test_units_do_not_matter():
    units = {"scale": np.array([1e-6, 1, 1e3, 1e8]), "shift": 9.0, "offset": 1e4, "weight": 1e-9}
    assert_reached(solve(SMOOTH, 130, 1e4 + 0.2**2 + 1e-6, **units))


def test_loose_bounds_do_not_blur_the_differences():
    assert_reached(solve(SMOOTH, 1000, 0.2**2 + 1e-9, upper=1e7))


def test_a_search_keeps_off_bounds_where_the_function_is_undefined():
    assert_reached(solve(ENTROPY, 600, -4 / (20 * np.e) + 1e-8))


@pytest.mark.parametrize("kind", [WALLED, HUGE])
def test_the_objective_may_be_undefined_wherever_a_constraint_is_violated(kind):
    assert_reached(solve(kind, 1000, 0.2**2 + 1e-7))


def test_the_effort_says_where_the_evaluations_went_and_why_searches_ended():
    smooth, impossible = solve(SMOOTH, 5000).effort, solve(SMOOTH, 1000, wall=-3.0).effort
    assert (smooth.colony + smooth.local_search == 5000).all()
    assert (smooth.colony > smooth.local_search).all() and (smooth.converged > 0).all()
    assert not smooth.infeasible.any()
    assert (impossible.infeasible > 0).all() and not impossible.converged.any()
    assert (solve(NOISY, 5000).effort.stalled > 0).all()


def test_a_fixed_variable_stays_fixed():
    result = solve(SMOOTH, 130, 0.2**2 + 1.4**2 + 1e-9, upper=np.array([1.0, 1, 1, -1]))
    assert_reached(result)
    assert (result.x[:, 3] == -1).all()


def test_the_colony_solves_what_differences_cannot():
    assert_reached(solve(KINKED, 20_000, 0.2 + 1e-10))
    assert_reached(solve(STEPPED, 20_000, 20.0))
    np.testing.assert_allclose(solve(NOISY, 20_000).x - np.r_[0.1, CENTRE[1:]], 0, atol=0.05)


@pytest.mark.parametrize("kind", [STEPPED, NOISY])
def test_searches_that_predict_nothing_are_given_up(kind):
    # The noise differs with the compiler's rounding, so the bounds are on 30 runs.
    keys = jax.random.split(KEY, 5)
    spent = np.array([solve(kind, 20_000, start=key).effort.local_search for key in keys])
    # Their allowance alone is 1,700. They always earn 150 for polishing, on top of the first tries.
    assert np.median(spent) < 550 and np.quantile(spent, 0.9) < 1000 and spent.max() < 1700


def test_an_impossible_constraint_gives_the_least_violation():
    result = solve(SMOOTH, 1000, wall=-3.0)
    assert (result.status == sf.Status.INFEASIBLE).all()
    np.testing.assert_allclose(result.violation, 2)


@pytest.mark.parametrize("budget", [1, 61, 63, 1234, 40_000])
def test_the_budget_is_spent_exactly(budget):
    assert (solve(SMOOTH, budget).evaluations == budget).all()


@pytest.mark.parametrize("first, second", [(1000, 1003), (1000, 6000), (40_000, 44_800)])
def test_a_larger_budget_is_spent_exactly_too(first, second):
    assert (solve(NOISY, second, start=solve(NOISY, first).state).evaluations == second).all()


def test_a_run_that_was_stopped_among_its_probes_takes_them_again():
    target = 0.2**2 + 1e-9
    start = solve(SMOOTH, 1000, cycles=0).state
    whole, cut = (solve(SMOOTH, budget, target, start) for budget in (1000, 63))  # 60 first points
    continued = solve(SMOOTH, 1000, target, cut.state)
    np.testing.assert_array_equal(continued.x, whole.x)
    np.testing.assert_array_equal(continued.evaluations, whole.evaluations + 3)


def test_the_worst_sources_retire_as_the_budget_runs_out():
    first = solve(STEPPED, 2000, cycles=10, wall=2.0).state
    later = solve(STEPPED, 2000, start=first, cycles=10, wall=2.0).state
    flying = np.asarray(first.effort.colony > 60)  # the others are still in their local searches
    assert flying.sum() >= RUNS / 2
    first, later = jax.tree.map(lambda leaf: leaf[flying], (first, later))
    changed = (later.sources != first.sources).any(2)
    assert changed[:, :12].any(1).all() and not changed[:, 30:].any()
    assert (first.f[:, :12].max(1) <= first.f[:, 30:].min(1)).all()


def test_a_run_that_has_stopped_is_left_alone_while_its_neighbours_go_on():
    whole = solve(KINKED, 20_000, 0.2 + 1e-10)
    first = int(whole.state.cycle.argmin())
    assert whole.state.cycle[first] < whole.state.cycle.max()
    cut = solve(KINKED, 20_000, 0.2 + 1e-10, cycles=int(whole.state.cycle[first]))
    colonies = (result.state._colony for result in (whole, cut))
    for late, early in zip(*map(jax.tree.leaves, colonies), strict=True):
        if late.shape != (RUNS, 1) or late.dtype != bool:  # the flag of this cycle's search
            np.testing.assert_array_equal(late[first], early[first])


RIPPLES, VALLEY, CREASES = range(3)
SKEW = (
    np.logspace(0, 2, 30)[:, None] * np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
)


def landscape(x, kind):
    """Rastrigin's function, Rosenbrock's, or a turned and stretched max norm. Each can reach 0."""
    z = x - np.linspace(-2, 2, 30)
    ripples = (z**2 + 10 - 10 * jnp.cos(2 * np.pi * z)).sum()
    valley = (100 * (z[1:] + 1 - (z[:-1] + 1) ** 2) ** 2 + z[:-1] ** 2).sum()
    return jnp.stack([ripples, valley, abs(SKEW @ z).max()])[kind]


def in_30_variables(kind, budget, method="sfabc-plus", runs=RUNS):
    problem = sf.Problem(landscape, np.full(30, -5.0), np.full(30, 5.0), args=kind)
    return sf.solve(problem, KEY, method, runs=runs, max_evaluations=budget).f


def test_onlookers_put_right_one_variable_at_a_time():
    assert (in_30_variables(RIPPLES, 15_000) < 10).all()


def test_a_search_follows_a_long_valley_to_its_end():
    assert np.median(in_30_variables(VALLEY, 20_000)) < 1e-6


@pytest.mark.slow
def test_the_colony_learns_the_correlations_where_there_are_no_slopes():
    """Single runs end anywhere from 1e-7 to 1, so medians are compared."""
    learning, fixed = (
        np.median(in_30_variables(CREASES, 50_000, sf.SFABCPlus(adaptation=on), runs=12))
        for on in (True, False)
    )
    assert learning < fixed / 20


def test_a_run_of_few_cycles_is_not_all_local_search():
    def rastrigin(x):
        return (x**2 + 10 - 10 * jnp.cos(2 * np.pi * x)).sum()

    problem = sf.Problem(rastrigin, np.full(3, -5.12), np.full(3, 5.12))
    assert (sf.solve(problem, KEY, sf.SFABCPlus(mcn=300), runs=20).f < 1e-9).all()


def test_many_equalities_are_met_and_their_bands_used():
    """A chain of 30 springs that stiffen: each link's force is given, and the end is pulled out."""
    forces = np.linspace(0.1, 0.5, 30)

    def imbalance(x):
        stretch = jnp.diff(x[:30], prepend=0.0)
        return stretch + stretch**3 - forces * x[30]

    def stretches(load):
        return [np.roots([1, 0, 1, -force])[-1].real for force in forces * load + 1e-4]

    problem = sf.Problem(lambda x: -x[29], np.zeros(31), np.r_[np.full(30, 12), 1], eq=imbalance)
    result = sf.solve(problem, KEY, "sfabc-plus", runs=3, max_evaluations=2000)
    assert result.feasible.all()
    np.testing.assert_allclose(result.f, -sum(stretches(1)), atol=1e-7)


def reaches_optimum(name, budget, accuracy=1e-4, method="sfabc-plus"):
    target = pj.info(name).f_star + accuracy
    limits = {"max_evaluations": budget, "target": target}
    assert_reached(sf.solve(pj.get(name), KEY, method, runs=RUNS, **limits))


@pytest.mark.slow
def test_g22_which_needs_scaling_and_the_edge_of_the_tolerance():
    reaches_optimum("g22", 5000)


@pytest.mark.slow
def test_g02_which_needs_the_colony_and_its_restarts():
    reaches_optimum("g02", 500_000)


def test_the_pressure_vessel_which_mixes_discrete_and_continuous_variables():
    reaches_optimum("pressure-vessel", 232_000, 6e-3)


def test_the_colony_alone_meets_equalities_by_its_tolerances():
    colony = sf.SFABCPlus(sn=31, local_search=False, onlookers=False)
    reaches_optimum("g05", 100_000, 0.01, colony)
    hurried = sf.solve(pj.get("g05"), KEY, colony, runs=RUNS, max_evaluations=5000, target=NEVER)
    assert hurried.feasible.all()


@pytest.mark.slow
def test_delta_stays_open_until_the_colony_is_within_the_innermost_of_many_shells():
    problem = pj.get("c16", dimension=30, instance=7)  # feasible where the 1-norm is 0, π/2, 2π, …
    assert_reached(sf.solve(problem, KEY, "sfabc-plus", max_evaluations=200_000, target=1.0))


def test_float32():
    with enable_x64(False):
        reaches_optimum("g07", 2000, 5e-3)


def test_a_stall_does_not_wait_for_an_epsilon_that_no_longer_matters():
    # No first source of g07 is feasible. Its ε is never 0, and a restart comes after 700 cycles.
    result = sf.solve(pj.get("g07"), KEY, "sfabc-plus", runs=RUNS, stall=20)
    assert (result.status == sf.Status.STALLED).all() and (result.state.cycle < 500).all()
    np.testing.assert_allclose(result.f, pj.info("g07").f_star, atol=1e-6)
