"""Saved states. To add a method's fixture: python -m tests.storage.test_checkpoint METHOD."""

import json
import os
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest

import sfabc_jax as sf
from sfabc_jax._storage.checkpoint import VERSION
from sfabc_jax._storage.files import write_atomically
from sfabc_jax._xla.modes import enable_x64
from tests.helpers.adjustable import METHODS, make

KEY = jax.random.key(0)
FIXTURES = Path(__file__).parents[1] / "fixtures"
STATES = sorted(p for p in FIXTURES.glob("state-v*.npz") if "ask-tell" not in p.name)
SAVED = FIXTURES / "state-v1-sfabc.npz"
ARGS = {"squares": 1, "centre": 0.3, "A": [[1, 1, 0], [0, 0, 1]], "b": [0.2, 5], "e": [1, 0, -1]}
PROBLEM = make(**ARGS)


def problem_for(method):
    return make(**ARGS, constrained=method != "abc")


def halfway(method):
    """With the program that the other tests have compiled."""
    problem = problem_for(method)
    return sf.solve(problem, KEY, method, x0=problem.upper, max_evaluations=2000).state


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    for p, q in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert (p.dtype, p.shape) == (q.dtype, q.shape)
        assert np.asarray(p).tobytes() == np.asarray(q).tobytes()


def test_fifty_and_fifty_cycles_are_a_hundred(tmp_path):
    method, path = sf.SFABC(mcn=100, cp=2, gc=80), tmp_path / "half.npz"
    whole = sf.solve(PROBLEM, KEY, method, runs=3, cycles=100)
    half = sf.solve(PROBLEM, KEY, method, runs=3, cycles=50)
    assert (half.state.delta > whole.state.delta).all()
    sf.save(path, half.state, PROBLEM)
    assert_same(sf.solve(PROBLEM, sf.load(path, PROBLEM), method), whole)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gets_its_state_back(tmp_path, method):
    state = halfway(method)
    for saved in (state, jax.tree.map(lambda a: np.broadcast_to(a, (2, 3, *a.shape)), state)):
        sf.save(tmp_path / "state", saved, problem_for(method))
        assert_same(sf.load(tmp_path / "state", problem_for(method)), saved)


def test_a_state_with_a_part_switched_off(tmp_path):
    outline = jax.eval_shape(lambda: sf.init(PROBLEM, KEY, sf.SFABCPlus(local_search=False)))
    state = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), outline)
    sf.save(tmp_path / "state", state, PROBLEM)
    assert_same(sf.load(tmp_path / "state", PROBLEM), state)


@pytest.mark.parametrize("path", STATES, ids=lambda path: path.stem)
def test_a_stored_fixture_still_goes_on(path):
    method = path.stem.split("-", 2)[2]
    problem = problem_for(method)
    state = sf.load(path, problem)
    assert state.evaluations == 2000
    np.testing.assert_allclose(state.best.f, problem.evaluate(state.best.x)[0])
    result = sf.solve(problem, state, method, max_evaluations=20_000)
    assert result.evaluations == 20_000 and result.feasible
    assert result.f == pytest.approx(0 if method == "abc" else 0.32 / 3, abs=0.01)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (make(**ARGS | {"centre": 0.3001}), "objective differ"),
        (make(**ARGS | {"b": [0.2, 6]}), "inequalities differ"),
        (make(**ARGS | {"d": 0.01}), "equalities differ"),
        (make(**ARGS, constrained=False), "2 inequalities, not 0"),
        (make(-1, 2, **ARGS), "bounds"),
        (PROBLEM.replace(maximize=True), "direction"),
        (PROBLEM.replace(integrality=[0, 1, 0]), "integer variables"),
        (PROBLEM.replace(choices={0: [0, 1]}), "choices"),
        (PROBLEM.replace(lower=[0, 0], upper=[1, 1]), "variables"),
    ],
)
def test_another_problem_is_refused(other, cause):
    with pytest.raises(ValueError, match=f"another problem.*{cause}"):
        sf.load(SAVED, other)


def test_another_precision_or_kind_is_refused():
    with enable_x64(False), pytest.raises(ValueError, match="in float64, but JAX"):
        sf.load(SAVED, PROBLEM)
    with pytest.raises(ValueError, match=r"AskTell\.load"):
        sf.load(FIXTURES / "state-v1-ask-tell.npz", PROBLEM)


def test_a_truncated_file_is_refused(tmp_path):
    data, path = SAVED.read_bytes(), tmp_path / "cut.npz"
    for length in (0, 1, *range(30, len(data), 499), len(data) - 1):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"cut\.npz is truncated"):
            sf.load(path, PROBLEM)


def test_a_flipped_bit_never_gives_another_state(tmp_path):
    data, path, refused = SAVED.read_bytes(), tmp_path / "flipped.npz", 0
    state, rng = sf.load(SAVED, PROBLEM), np.random.default_rng(0)
    for place in rng.integers(len(data), size=40):
        path.write_bytes(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :])
        try:
            assert_same(sf.load(path, PROBLEM), state)
        except ValueError as error:
            assert "flipped.npz" in str(error)
            refused += 1
    assert refused > 20


def test_a_later_version_and_foreign_files_are_refused(tmp_path):
    path = tmp_path / "file.npz"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "sfabc-jax", "version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        sf.load(path, PROBLEM)
    for write in (lambda: path.write_text("x,f\n"), lambda: np.savez(path, x=np.array([{}]))):
        write()
        with pytest.raises(ValueError, match="not a file that sfabc-jax saved"):
            sf.load(path, PROBLEM)


def test_save_refuses_what_it_cannot_store(tmp_path):
    state, path = sf.load(SAVED, PROBLEM), tmp_path / "state"
    with pytest.raises(TypeError, match=r"result\.state"):
        sf.save(path, PROBLEM, state)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda state: sf.save(path, state, PROBLEM))(state)
    with pytest.raises(ValueError, match="another problem"):
        sf.save(path, state, PROBLEM.replace(maximize=True))
    with pytest.raises(ValueError, match="another problem"):
        sf.save(path, state, problem_for("abc"))
    with pytest.raises(FileNotFoundError, match="missing"):
        sf.save(tmp_path / "missing" / "state", state, PROBLEM)
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "state"
    write_atomically(path, b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        sf.save(path, sf.load(SAVED, PROBLEM), PROBLEM)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name = sys.argv[1]
    sf.save(FIXTURES / f"state-v{VERSION}-{name}.npz", halfway(name), problem_for(name))
