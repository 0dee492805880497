"""`get`, `suite` and `info`, and what every built-in problem promises."""

import dataclasses
import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import problems_jax as pj
from sfabc_jax._xla.modes import enable_x64

CEC2006 = [f"g{number:02}" for number in range(1, 25)]
ENGINEERING = [
    "welded-beam",
    "pressure-vessel",
    "tension-spring",
    "speed-reducer",
    "three-bar-truss",
    "gear-train",
]
NAMES = CEC2006 + ENGINEERING


def functions(problem):
    return [fn for fn in (problem.objective, problem.ineq, problem.eq) if fn is not None]


@pytest.mark.parametrize(("suite", "names"), [("cec2006", CEC2006), ("engineering", ENGINEERING)])
def test_suites_are_fresh_lists_in_order(suite, names):
    pj.suite(suite).clear()
    assert [problem.name for problem in pj.suite(suite)] == names


@pytest.mark.parametrize("name", NAMES)
def test_info_belongs_to_its_problem(name):
    problem, info = pj.get(name), pj.info(name)
    assert problem.name == info.name == name
    assert info.x_star.dtype == np.float64
    assert info.x_star.shape == problem.lower.shape == (info.dimension,)
    assert type(info.f_star) is float
    assert info.source
    assert (info.kind is None) == (name in ENGINEERING)


def test_info_cannot_be_changed():
    info = pj.info("g06")
    with pytest.raises(dataclasses.FrozenInstanceError):
        info.f_star = 0.0
    with pytest.raises(ValueError, match="read-only"):
        info.x_star[0] = 0.0


@pytest.mark.parametrize("name", ["g07", "pressure-vessel", "gear-train"])
def test_getting_a_problem_again_does_not_retrace(name):
    traces = []

    @jax.jit
    def width(problem):
        traces.append(problem.name)
        return problem.upper - problem.lower

    width(pj.get(name))
    width(pj.get(name))
    assert traces == [name]


@pytest.mark.parametrize("name", NAMES)
def test_functions_can_be_sent_to_other_processes(name):
    assert pickle.loads(pickle.dumps(functions(pj.get(name)))) == functions(pj.get(name))


@pytest.mark.parametrize(
    ("x64", "dtype"), [(True, "float64"), (True, "float32"), (False, "float32")]
)
@pytest.mark.parametrize("name", NAMES)
def test_functions_keep_the_dtype_of_x(name, x64, dtype):
    with enable_x64(x64):
        x = jax.ShapeDtypeStruct((pj.info(name).dimension,), dtype)
        values = jax.tree.leaves([jax.eval_shape(fn, x) for fn in functions(pj.get(name))])
    assert {(value.shape, value.dtype.name) for value in values} == {((), dtype)}


@pytest.mark.parametrize(
    ("look_up", "name", "nearest", "another"),
    [
        (pj.get, "g7", "g07", "gear-train"),
        (pj.get, "G07", "g07", "g24"),
        (pj.get, "7", "g07", "g24"),
        (pj.get, "welded_beam", "welded-beam", "g01"),
        (pj.info, "spring", "tension-spring", "g01"),
        (pj.suite, "cec06", "cec2006", "engineering"),
    ],
)
def test_an_unknown_name_gets_the_nearest_and_the_valid_ones(look_up, name, nearest, another):
    with pytest.raises(ValueError, match=f"'{name}'. Did you mean '{nearest}'.*{another}"):
        look_up(name)


def test_a_name_like_no_other_gets_no_guess():
    with pytest.raises(ValueError, match=r"Unknown problem 'zzz'\. The problems are: g01, g02"):
        pj.get("zzz")


def test_a_name_must_be_a_string():
    with pytest.raises(TypeError, match="must be a string, not int"):
        pj.get(7)


def test_import_and_info_leave_the_backend_alone():
    """With a platform that does not exist, making any JAX array is an error."""
    code = (
        "import sys, problems_jax; problems_jax.info('g01'); assert 'sfabc_jax' not in sys.modules"
    )
    subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(pj.__file__).parents[1],
        env={**os.environ, "JAX_PLATFORMS": "no-such-platform"},
        check=True,
    )
