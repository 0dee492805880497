"""SciPy's own tests are run by scripts/benchmarks/scipy_tests.py. These share a few programs."""

import inspect
import math

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from sfabc_jax.scipy import differential_evolution, sfabc_plus

BOX = [(-2, 2)] * 2
DISC = NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, -np.inf, 1)


def raised(x):
    return rosen(x) + 1


def test_the_signature_is_scipys():
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(f).parameters.values()]
        for f in (differential_evolution, optimize.differential_evolution)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("constraints", [(), DISC])
@pytest.mark.filterwarnings("ignore:delta_grad")
def test_it_ends_no_worse_than_scipy_with_its_fields(constraints):
    ours, theirs = (
        solver(raised, BOX, constraints=constraints, rng=0)
        for solver in (differential_evolution, optimize.differential_evolution)
    )
    assert set(theirs) - {"jac"} <= set(ours) <= {*theirs, "jac", "method"}
    assert (ours.success, ours.message) == (True, theirs.message) and ours.get("maxcv", 0) == 0
    assert ours.fun == raised(ours.x) <= theirs.fun + 1e-12
    assert ours.population.shape == theirs.population.shape


def test_the_colony_gathers_at_the_best_basin_that_any_bee_has_found():
    def schwefel(x):
        return -(x * np.sin(np.sqrt(abs(x)))).sum()

    def runs(solver):
        return [solver(schwefel, [(-500, 500)] * 4, rng=seed) for seed in range(10)]

    ours, theirs = runs(differential_evolution), runs(optimize.differential_evolution)
    assert sum(run.fun == pytest.approx(-418.9829 * 4) for run in ours) >= 9
    assert sum(run.nfev for run in ours) < 3 * sum(run.nfev for run in theirs)


def test_the_colony_converges_where_integers_and_reals_are_coupled():
    options = {"integrality": [True, False] * 2, "maxiter": 400}
    for seed in range(8):
        result = differential_evolution(
            lambda x: raised(x - 3), [(-20, 20)] * 4, rng=seed, **options
        )
        assert result.success


def test_generations_and_convergence(capsys):
    short = differential_evolution(raised, BOX, maxiter=3, polish=False, rng=0, disp=True)
    assert (short.nit, short.nfev, short.success) == (3, 120, False)
    first, *steps = capsys.readouterr().out.splitlines()
    assert "SFABCPlus" in first and len(steps) == 3 and steps[-1].endswith(f"{short.fun}")
    assert differential_evolution(raised, BOX, maxiter=0, polish=False).nfev == 30
    seen = []

    def note(intermediate_result):
        seen.append(intermediate_result.population_energies)

    for tol, atol in ((1e-2, 0), (1e-8, 0), (0, 1e-4)):
        seen.clear()
        result = differential_evolution(raised, BOX, tol=tol, atol=atol, callback=note, rng=0)
        spreads = [energies.std() / (atol + tol * abs(energies.mean())) for energies in seen]
        assert (
            result.success and len(spreads) == result.nit and min(spreads[:-1]) > 1 >= spreads[-1]
        )
    last = differential_evolution(raised, BOX, tol=0, atol=1e-4, maxiter=result.nit, rng=0)
    assert last.success


def test_init_and_x0_are_the_first_points():
    def first(**options):
        seen = []
        options |= {"maxiter": 0, "polish": False, "rng": 0}
        differential_evolution(lambda x: seen.append(x) or 0.0, BOX, **options)
        return np.array(seen)

    strata = np.sort((first() + 2) // (4 / 30), axis=0)
    assert strata.T.tolist() == [list(range(30))] * 2
    given = np.linspace([-3, 0], [3, 1], 30)
    assert first(init=given, x0=[1, 1]).tolist() == [[1, 1], *given.clip(-2, 2)[1:].tolist()]
    assert len(np.unique(first(init="halton"))) == 60


@pytest.mark.parametrize("polish", [False, True])
def test_an_objective_may_be_undefined_where_an_inequality_is_violated(polish):
    outside = []

    def fun(x):
        if x @ x > 1:
            outside.append(x)
        return x[0] + x[1] + math.sqrt(1 - x @ x) ** 3

    result = differential_evolution(fun, BOX, constraints=DISC, polish=polish, rng=0)
    assert result.success and bool(outside) == polish
    assert result.fun == pytest.approx(-math.sqrt(2), abs=1e-6 if polish else 1e-2)


def test_the_polish_respects_keep_feasible_and_reports_a_fault_at_a_feasible_point():
    kept = NonlinearConstraint(DISC.fun, -np.inf, 1, keep_feasible=True)
    seen = []
    result = differential_evolution(lambda x: seen.append(x) or x[0], BOX, constraints=kept, rng=0)
    assert max(map(DISC.fun, seen)) <= 1 and result.fun < -1 + 1e-6 and result.nfev == len(seen)
    with pytest.raises(ZeroDivisionError):
        differential_evolution(lambda x: x[0] / 1 if x[0] > -0.9 else 1 / 0, BOX, constraints=DISC)


def test_an_equality_and_an_impossible_inequality():
    line = LinearConstraint([1, 1], 1, 1)
    result = differential_evolution(lambda x: x @ x, BOX, constraints=line, rng=0)
    assert result.success and result.maxcv <= 1e-4 and result.fun == pytest.approx(0.5, abs=2e-4)
    result = differential_evolution(rosen, BOX, constraints=LinearConstraint([1, 1], 5), maxiter=9)
    assert not result.success and "MAXCV = 1.0" in result.message
    result = differential_evolution(lambda x: np.nan, BOX, maxiter=2)
    assert not result.success and "NaN" in result.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": "best"}, "strategy"),
        ({"init": "grid"}, "latinhypercube"),
        ({"init": np.zeros((3, 2))}, "5 or more rows"),
        ({"x0": [0, 3]}, "outside"),
        ({"polish": lambda *_, **__: 0, "maxiter": 1}, "OptimizeResult"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        differential_evolution(rosen, BOX, **options)


def test_a_method_for_scipys_minimize():
    def run(**options):
        inside = {"type": "ineq", "fun": lambda x: 1 - x @ x}
        return optimize.minimize(rosen, [3, 0], bounds=BOX, constraints=inside, **options)

    seen = []
    ours = run(method=sfabc_plus, callback=seen.append, options={"seed": 0})
    assert ours.success and ours.x @ ours.x <= 1 and seen[-1] @ seen[-1] <= 1
    assert ours.fun == pytest.approx(run(method="SLSQP", tol=1e-12).fun, abs=1e-9)
    assert run(method=sfabc_plus, options={"maxfev": 500}).nfev <= 500


def test_a_minimum_of_zero_is_polished_early_unless_the_polish_cannot_reach_it():
    smooth, whole = (
        [differential_evolution(rosen, BOX, polish=polish, rng=seed) for seed in range(9)]
        for polish in (True, False)
    )
    assert all(run.success for run in smooth + whole)
    assert all(run.fun < 1e-14 for run in smooth) and np.median([r.fun for r in whole]) < 1e-25
    assert np.median([r.nfev for r in smooth]) < np.median([r.nfev for r in whole]) / 2
    cusp = differential_evolution(lambda x: np.sqrt(abs(x - 0.3)).sum(), BOX, rng=0)
    assert cusp.success and cusp.fun < 1e-7
    # Seen from afar this is a bowl that ends at 0, but it has a dip at each whole number.
    bowl = differential_evolution(
        lambda x: (x**2 + 20 * np.sin(np.pi * x) ** 2).sum(), [(-1e8, 1e8)] * 2, rng=0
    )
    assert bowl.fun < 1e-10


def test_only_true_or_stop_iteration_stops_a_method_of_scipys_minimize():
    def cycles(callback):
        options = {"seed": 0, "maxiter": 4, "polish": False}
        given = {"bounds": BOX, "constraints": DISC, "callback": callback, "options": options}
        return optimize.minimize(rosen, [0, 0], method=sfabc_plus, **given).nit

    assert cycles(len) == cycles(lambda x, into=[]: into.append(x) or x) == 4
    assert cycles(lambda *inputs: len(inputs) != 1) == cycles(lambda intermediate_result: 1) == 4
    assert cycles(lambda x: True) == cycles(lambda x: x[0] < 9) == 1
    assert cycles(lambda x: next(iter(()))) == 1


def test_an_unknown_option_of_scipys_minimize_is_only_a_warning():
    options = {"xatol": 1e-9, "adaptive": True, "maxfev": 200, "seed": 0}
    with pytest.warns(optimize.OptimizeWarning, match="options: xatol, adaptive$") as seen:
        result = optimize.minimize(
            rosen, [0, 0], method=sfabc_plus, bounds=BOX, constraints=DISC, options=options
        )
    assert result.success and seen[0].filename == __file__


def test_a_negative_tolerance_runs_every_generation_and_one_flag_holds_for_all():
    for options in ({"tol": -1}, {"atol": -1}):
        result = differential_evolution(raised, BOX, maxiter=150, rng=0, **options)
        assert (result.nit, result.success) == (150, False)
    result = differential_evolution(lambda x: abs(x - 0.8).sum(), BOX, integrality=[True], rng=0)
    assert result.x.tolist() == [1, 1]
