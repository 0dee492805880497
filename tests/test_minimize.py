"""Most problems here have three variables and no constraints, or two and one, to share programs."""

import math
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    differential_evolution,
    rosen,
)

import sfabc_jax as sf
from sfabc_jax._compat import enable_x64

BOX = [(-2, 2)] * 3
QUICK = {"seed": 0, "max_evaluations": 300}
# 1 <= x0 + x1 <= 3 and x2 = 0.5, in each of SciPy's spellings.
SPELLINGS = {
    "linear": LinearConstraint([[1, 1, 0], [0, 0, 1]], [1, 0.5], [3, 0.5]),
    "sparse": LinearConstraint(sparse.csr_array([[1, 1, 0], [0, 0, 1]]), [1, 0.5], [3, 0.5]),
    "nonlinear": NonlinearConstraint(lambda x: [x[0] + x[1], x[2]], [1, 0.5], [3, 0.5]),
    "dicts": (
        {"type": "ineq", "fun": lambda x, low: x[0] + x[1] - low, "args": (1,)},
        {"type": "ineq", "fun": lambda x: 3 - x[0] - x[1], "jac": None},
        {"type": "eq", "fun": lambda x: x[2] - 0.5},
    ),
    "infinite sides": [
        NonlinearConstraint(lambda x: x[0] + x[1], 1, np.inf),
        LinearConstraint([1, 1, 0], ub=3),
        Bounds([-np.inf, -np.inf, 0.5], [np.inf, np.inf, 0.5]),
    ],
}


def sphere(x, centre=0.0):
    return ((x - centre) ** 2).sum(0)


class Recorder:
    """A sphere that notes its calls, and can fail at one of them."""

    def __init__(self, fail_at=None, error=None):
        self.points, self.fail_at, self.error = [], fail_at, error

    def __call__(self, x):
        if len(self.points) == self.fail_at:
            raise self.error
        self.points.append(x)
        return sphere(x)


def test_a_script_for_differential_evolution_needs_only_the_name_changed():
    def script(optimise):
        constraints = [
            LinearConstraint([[1, 1, 0]], -np.inf, 1),
            NonlinearConstraint(lambda x: x[1] * x[2], -np.inf, 4),
            NonlinearConstraint(lambda x: x[2], 1, 1),
        ]
        options = {"constraints": constraints, "integrality": [0, 0, 1], "x0": [0, 0, 1], "rng": 1}
        options |= {"maxiter": 300, "polish": False, "updating": "deferred"}
        return optimise(sphere, Bounds([-2] * 3, [2] * 3), (1.25,), **options)

    theirs, ours = script(differential_evolution), script(sf.minimize)
    assert isinstance(ours, OptimizeResult) and set(theirs) <= set(ours)
    assert ours.success is True and ours.nit == 300 and ours.maxcv == 0
    assert ours.fun == pytest.approx(1.1875, abs=1e-5) == pytest.approx(theirs.fun, abs=0.02)
    assert [c.shape for c in ours.constr] == [c.shape for c in theirs.constr]
    assert type(ours.x) is np.ndarray and ours.x.flags.writeable and type(ours.fun) is np.float64


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_of_constraints(spelling):
    result = sf.minimize(sphere, BOX, constraints=SPELLINGS[spelling], seed=0, maxiter=400)
    assert result.success and result.maxcv <= 1e-4 and result.x[0] + result.x[1] >= 1
    np.testing.assert_allclose(result.x, 0.5, atol=0.05)


def test_an_infeasible_result_shows_which_constraint_fails():
    constraints = [Bounds([-np.inf, 5, -np.inf], [np.inf, 7, np.inf]), SPELLINGS["dicts"][2]]
    result = sf.minimize(sphere, BOX, constraints=constraints, seed=0, maxiter=200)
    assert not result.success and result.status == sf.Status.INFEASIBLE
    assert result.constr[0].tolist() == [0, 5 - result.x[1], 0]
    assert result.constr[1].tolist() == [abs(result.x[2] - 0.5)]
    assert result.maxcv == result.constr_violation == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"vectorized": True}, {"workers": map}])
@pytest.mark.parametrize("sign", [1, -1])
def test_keep_feasible_guards_the_objective(options, sign):
    calls = []

    def guarded(x):
        assert np.all(x[0] + x[1] >= 1)
        calls.append(np.size(x[0]))
        return sign * sphere(x)

    kept = LinearConstraint(SPELLINGS["linear"].A, [1, 0.5], [3, 0.5], keep_feasible=True)
    options = options | {"maximize": sign < 0, "seed": 0, "max_evaluations": 4000}
    result = sf.minimize(guarded, BOX, constraints=kept, **options)
    assert result.nfev == sum(calls) < 4000
    assert result.success and sign * result.fun == pytest.approx(0.75, abs=0.1)


def test_an_objective_that_is_never_allowed_is_reported_as_infinite():
    kept = LinearConstraint(np.eye(3)[:2], [5, 0], [6, 0], keep_feasible=True)
    result = sf.minimize(pytest.fail, BOX, constraints=kept, seed=0, maxiter=100)
    assert (result.nfev, result.fun, result.status) == (0, np.inf, sf.Status.INFEASIBLE)
    assert result.x[0] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("budget", [1, 19, 20, 21, 777])
def test_nfev_is_the_number_of_calls(budget):
    fun = Recorder()
    result = sf.minimize(func=fun, bounds=BOX, seed=0, max_evaluations=budget)
    assert result.nfev == len(fun.points) == budget
    assert result.fun == min(map(sphere, fun.points)) == sphere(result.x)
    assert not any(np.shares_memory(fun.points[0], x) for x in fun.points[1:])


def test_functions_may_change_their_input_and_reuse_their_output():
    buffer = np.empty(2)

    def scribbling(x):
        value, x[:] = sphere(x), np.nan
        return np.array([value])

    def reusing(x):
        buffer[:], x[:] = (x[0] + x[1], x[2]), np.nan
        return buffer

    rough = NonlinearConstraint(reusing, [1, 0.5], [3, 0.5])
    clean = sf.minimize(sphere, BOX, constraints=SPELLINGS["nonlinear"], **QUICK)
    assert sf.minimize(scribbling, BOX, constraints=rough, **QUICK).x.tolist() == clean.x.tolist()


def test_the_callers_precision_is_left_alone_and_calls_can_nest():
    seen = set()

    def outer(x):
        seen.add((jnp.asarray(x).dtype.name, x.dtype.name))
        return sf.minimize(sphere, BOX, (x,), x0=x, seed=0, max_evaluations=25).fun + math.fsum(x)

    with enable_x64(False):
        result = sf.minimize(outer, BOX, seed=0, max_evaluations=45)
        precise = sf.minimize(sphere, BOX, 0.1, seed=0, max_evaluations=10_000)
        assert not jax.config.jax_enable_x64
    assert seen == {("float32", "float64")} and result.fun == math.fsum(result.x)
    assert abs(precise.x - 0.1).max() < 1e-10


def test_a_new_function_box_or_budget_compiles_nothing(caplog):
    sf.minimize(sphere, BOX, **QUICK)
    with jax.log_compiles():
        sf.minimize(lambda x: x[0], [(0, 5)] * 3, seed=9, x0=np.ones((4, 3)), max_evaluations=99)
        assert "Compiling" not in caplog.text
        jax.jit(lambda: 1)()
    assert "Compiling" in caplog.text


def test_seeds():
    def x(**seed):
        return sf.minimize(sphere, BOX, max_evaluations=20, **seed).x.tolist()

    assert x(seed=5) == x(rng=np.int32(5)) == x(seed=jax.random.key(5)) != x(seed=6)
    assert x(seed=2**40) != x(seed=0) and x(seed=2**70) == x(seed=2**70) and x() != x()
    for kind in (np.random.default_rng, np.random.RandomState):
        shared = kind(1)
        assert x(seed=shared) == x(rng=kind(1)) != x(seed=shared)
    np.random.seed(0)  # noqa: NPY002
    first = x()
    np.random.seed(0)  # noqa: NPY002
    assert x() == first


def test_callbacks_see_each_cycle_and_can_stop():
    seen = []

    def modern(intermediate_result):
        seen.append(intermediate_result)
        if intermediate_result.nit == 3:
            raise StopIteration

    result = sf.minimize(sphere, BOX, seed=0, callback=modern)
    assert [(r.nit, r.nfev) for r in seen] == [(1, 60), (2, 100), (3, 140)]
    assert (result.success, result.feasible, result.fun) == (False, True, seen[-1].fun)
    assert "callback" in result.message and result.status == sf.Status.PAUSED
    assert seen[0].population.shape == (20, 3)

    def old(xk, convergence):
        return convergence > 1

    result = sf.minimize(lambda x: 1 + sphere(x), BOX, seed=0, callback=old)
    assert 3 < result.nit < 100 and result.population_energies.std() < 0.0102
    points = []
    result = sf.minimize(sphere, BOX, seed=0, maxiter=5, callback=points.append)
    assert result.success and len(points) == 5 and points[-1].tolist() == result.x.tolist()


@pytest.mark.parametrize("error", [ZeroDivisionError(), KeyboardInterrupt(), StopIteration()])
@pytest.mark.parametrize("fail_at", [0, 7, 20, 59])
def test_an_exception_arrives_as_itself_with_the_best_point_so_far(error, fail_at):
    fun = Recorder(fail_at, error)
    with pytest.raises(type(error)) as caught:
        sf.minimize(fun, BOX, seed=0)
    partial = caught.value.partial_result
    assert caught.value is error
    if fail_at == 0:
        assert partial is None
    else:
        assert (partial.nfev, partial.success) == (fail_at, False)
        assert partial.x.tolist() == min(fun.points, key=sphere).tolist()


def test_the_unfinished_block_counts_with_constraints_too():
    fun, x0 = Recorder(3, OSError()), [[0, 0, 0], [2, 0, 0.5], [1, 0, 0.5], [0.5, 0.5, 0.5]]
    with pytest.raises(OSError) as caught:
        sf.minimize(fun, BOX, constraints=SPELLINGS["linear"], x0=x0, workers=map)
    assert caught.value.partial_result.x.tolist() == x0[2]


@pytest.mark.parametrize("spelling", ["linear", "nonlinear", "dicts", "infinite sides"])
def test_vectorized_and_mapped_calls_give_the_same_run(spelling):
    options = {"constraints": SPELLINGS[spelling], "seed": 0, "max_evaluations": 141}
    plain = sf.minimize(sphere, BOX, **options)
    with ThreadPoolExecutor(2) as pool:
        for way in ({"vectorized": True}, {"workers": pool.map}):
            result = sf.minimize(sphere, BOX, **options, **way)
            assert (result.x.tolist(), result.nfev) == (plain.x.tolist(), 141)


def test_worker_processes(tmp_path, monkeypatch):
    (tmp_path / "remote_objective.py").write_text(
        "import os\n"
        "def f(x, parent, log):\n"
        "    assert os.getpid() != parent\n"
        "    if os.path.exists(log) and os.path.getsize(log) >= 50: raise LookupError('enough')\n"
        "    with open(log, 'a') as file: file.write('.')\n"
        "    return float(x @ x)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    from remote_objective import f

    with pytest.raises(LookupError, match="enough") as caught:
        sf.minimize(f, BOX, (os.getpid(), tmp_path / "log"), workers=2, seed=0)
    partial = caught.value.partial_result
    assert 49 <= partial.nfev <= 51 and partial.fun == partial.x @ partial.x
    assert partial.fun <= sf.minimize(sphere, BOX, seed=0, max_evaluations=40).fun + 1e-12


def test_a_subprocess_as_the_objective():
    def simulate(x):
        command = [sys.executable, "-S", "-c", f"print(abs({x[0]} - 1))"]
        return float(subprocess.check_output(command))

    result = sf.minimize(simulate, BOX, x0=[1, 0, 0], seed=0, max_evaluations=3)
    assert (result.fun, result.nfev) == (0, 3)


def test_choices_target_and_stall():
    result = sf.minimize(sphere, BOX, choices={1: [-1.5, 0.25, 9]}, seed=0, target=0.07)
    assert result.x[1] == 0.25 and result.status == sf.Status.TARGET_REACHED
    assert result.fun <= 0.07 and result.nfev < 2000
    result = sf.minimize(lambda x: 1, BOX, seed=0, stall=4)
    assert (result.status, result.nit, result.success) == (sf.Status.STALLED, 4, True)


def test_jit_compiles_the_whole_run():
    calls = []

    def fun(x, centre):
        calls.append(x.dtype)
        return jnp.sum((x - centre) ** 2)

    kept = LinearConstraint([1, 1, 0], 1, 3, keep_feasible=True)
    with enable_x64(False):
        result = sf.minimize(
            fun, BOX, (0,), constraints=[kept, SPELLINGS["dicts"][2]], seed=0, jit=True
        )
    assert set(calls) == {np.dtype("float64")} and len(calls) < 3 and result.nfev > 100_000
    assert result.success and result.x.dtype == np.float64 and len(result.constr) == 2
    np.testing.assert_allclose(result.x, 0.5, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fun": 3}, "fun must be a function"),
        ({"fun": lambda x: x}, "<lambda>.*test_minimize.py.*scalar"),
        ({"fun": lambda x: None}, "real numbers.*None"),
        ({"fun": lambda x: 1j}, "real numbers"),
        ({"fun": lambda x: x.sum(), "vectorized": True}, r"must return shape \(20,\)"),
        ({"fun": lambda x: x, "vectorized": True}, r"must return shape \(20,\)"),
        ({"fun": lambda x: math.sin(x[0]), "jit": True}, "drop jit=True"),
        ({"fun": lambda x: 0, "workers": 2}, "top level"),
        ({"fun": rosen, "workers": lambda f, xs: []}, "0 values for 20 points"),
        ({"workers": 0}, "workers must"),
        ({"bounds": (0, 1)}, "pair for each variable"),
        ({"bounds": [[0, 0, 0], [1, 1, 1]]}, "pair for each variable"),
        ({"bounds": []}, "at least one variable"),
        ({"x0": [0, 0, 3]}, r"x\[2\] = 3"),
        ({"integrality": [True, False]}, "integrality has shape"),
        ({"seed": -1}, "seed must"),
        ({"seed": 1.5}, "seed must"),
        ({"rng": 1}, "not both"),
        ({"maxiter": 0}, "maxiter must"),
        ({"callback": print, "jit": True}, "drop callback"),
        ({"popsize": 15}, r"SFABC\(sn="),
        ({"tol": 1e-6}, "stall="),
        ({"polish": True}, "sfabc-plus"),
        ({"init": np.zeros((5, 3))}, "x0"),
        ({"method": "abc", "constraints": SPELLINGS["linear"]}, "no constraints"),
        ({"constraints": [rosen]}, "constraint 0 must be"),
        ({"constraints": {"type": ">=", "fun": rosen}}, "'ineq' or 'eq'"),
        ({"constraints": {"type": "eq", "fun": rosen, "arg": 1}}, "'arg'"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x[0] > 0}}, "comparison"),
        ({"constraints": {"type": "eq", "fun": lambda x: x[: 1 + (x[0] > 0)]}}, "values, and now"),
        ({"constraints": NonlinearConstraint(rosen, 2, 1)}, "never hold"),
        ({"constraints": NonlinearConstraint(rosen, [0, 0], 1)}, "1 values, but has 2"),
        ({"constraints": LinearConstraint([1, 1], 0, 1)}, "2 columns"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sf.minimize(**{"fun": sphere, "bounds": BOX} | QUICK | options)
