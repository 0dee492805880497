"""The CEC 2017 constrained problems against their organisers' code.

`fixtures/cec2017-reference.npz` holds the boxes, and rows of x, f, g and h for each problem in 10
variables. They are what `cec17_test_COP.cpp` of September 2024 gives (Wu, Mallipeddi and Suganthan,
https://github.com/P-N-Suganthan/CEC2017) when its data files hold the shifts and rotations of
instance 0. So they also hold that instance to the numbers that it was first drawn with.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import problems_jax as pj
from problems_jax._suites import data_files, registry
from problems_jax._suites.cec2017 import transforms
from sfabc_jax._studies import inputs

NAMES = [f"c{number:02}" for number in range(1, 29)]
with np.load(Path(__file__).parents[1] / "fixtures/cec2017-reference.npz") as arrays:
    REFERENCE = dict(arrays)


@pytest.mark.parametrize("name", NAMES)
def test_values_are_the_organisers(name):
    problem, (points, expected) = pj.get(name), np.split(REFERENCE[name], [10], axis=1)
    lowered = jax.jit(jax.vmap(problem._values)).lower(points)
    found = lowered.compile({"xla_backend_optimization_level": 0})(points)
    np.testing.assert_allclose(np.column_stack(found), expected, rtol=1e-9, atol=1e-9)
    half_width = REFERENCE["half_widths"][NAMES.index(name)]
    np.testing.assert_array_equal([-problem.lower, problem.upper], np.full((2, 10), half_width))


@pytest.mark.parametrize("dimension", [2, 7])
def test_any_dimension_has_the_same_constraints_and_keeps_float32(dimension):
    for name, problem in zip(NAMES, pj.suite("cec2017", dimension=dimension), strict=True):
        x = jax.ShapeDtypeStruct((dimension,), "float32")
        functions = filter(None, problem._functions)
        values = jax.tree.leaves([jax.eval_shape(f, x, problem.args) for f in functions])
        assert [(v.shape, v.dtype) for v in values] == [((), "float32")] * len(values)
        assert len(values) == REFERENCE[name].shape[1] - 10
        assert (abs(problem.args["shift"]) < problem.upper).all()


def test_the_least_violation_is_the_published_one():
    """LSHADE44+IDE's median on C19 in 30 variables is at the shift, whichever that is."""
    problem = pj.get("c28", dimension=30, instance=5)
    f, g, _ = problem.evaluate(problem.args["shift"])
    assert f == 0 and np.maximum(g, 0).mean() == pytest.approx(21374.90806987, abs=1e-8)


def test_instances_differ_only_in_their_args():
    first, second = (pj.get("c05", dimension=6, instance=seed) for seed in (0, 1))
    assert (first.name, second.name) == ("c05-d6-i0", "c05-d6-i1")
    assert not any(np.allclose(first.args[name], second.args[name]) for name in first.args)
    programs = [jax.tree.structure(problem._tracing()[0]) for problem in (first, second)]
    assert programs[0] == programs[1]
    for name, condition in [("rotation1", 3), ("rotation2", 5)]:
        stretch = np.linalg.svd(second.args[name], compute_uv=False)
        np.testing.assert_allclose(stretch[[0, -1]], [condition, 1])


def test_a_full_name_gives_its_problem_and_is_kept_for_it():
    problem = pj.get("c22", dimension=30, instance=np.int64(2))
    assert pj.get(problem.name) is pj.get("c22-d30", instance=2) is problem
    assert (pj.info(problem.name).dimension, pj.info("c22").f_star) == (30, None)
    assert list(inputs.named([pickle.loads(pickle.dumps(problem))])) == ["c22-d30-i2"]
    for name in ("c22-d30-i3", "c22-d30"):
        with pytest.raises(ValueError, match="the name of a built-in problem"):
            inputs.named({name: problem})
    assert list(inputs.named({"c22": problem, "c22-d1": problem})) == ["c22", "c22-d1"]
    with pytest.raises(ValueError, match="read-only"):
        problem.args["shift"][0] = 0


@pytest.mark.parametrize(
    ("name", "options", "error", "cause"),
    [
        ("c29", {}, ValueError, "Unknown problem 'c29'"),
        ("C3", {}, ValueError, "Did you mean 'c03'"),
        ("c01", {"dimension": 1}, ValueError, "dimension must be at least 2"),
        ("c01", {"dimension": 10.0}, TypeError, "dimension must be an integer"),
        ("c01", {"instance": -1}, ValueError, "instance must be at least 0"),
        ("c01-d30", {"dimension": 10}, ValueError, "has the dimension 30"),
        ("c01", {"data": ".", "instance": 1}, ValueError, "not both"),
        ("c01", {"data": ".", "dimension": 20}, ValueError, "10, 30, 50 or 100 variables"),
        ("c01", {"data": "."}, FileNotFoundError, "has no shift_data_1.txt"),
        ("g01", {"dimension": 5}, ValueError, "g01 is fixed"),
    ],
)
def test_bad_requests_are_refused(name, options, error, cause):
    with pytest.raises(error, match=cause):
        pj.get(name, **options)


def test_the_organisers_files_are_read_and_checked(tmp_path, monkeypatch):
    rng, folder = np.random.default_rng(0), tmp_path / "inputData"
    shift, rotation = rng.uniform(-50, 50, (1, 100)), rng.normal(size=(30, 30))
    folder.mkdir()
    np.savetxt(folder / "shift_data_21.txt", shift)
    np.savetxt(folder / "M_21_D30.txt", rotation)
    monkeypatch.setattr(registry, "_READ", {})
    monkeypatch.setitem(transforms.SHIFT_DIGESTS, 1, data_files.digest(shift))
    with pytest.raises(ValueError, match=r"M_21_D30\.txt has the right shape, but not"):
        pj.get("c21-d30", data=folder)

    monkeypatch.setitem(transforms.ROTATIONS["rotation"].digests, 30, data_files.digest(rotation))
    problem = pj.get("c21", dimension=30, data=tmp_path)
    assert list(inputs.named([problem])) == ["c21-d30"]
    np.testing.assert_array_equal(problem.args["shift"], shift[0, :30])
    np.testing.assert_array_equal(problem.args["rotation"], rotation)
