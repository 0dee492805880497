"""Ask/tell files of SFABCPlus that version 1 saved within a cycle, which no longer repeats."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import sfabc_jax as sf
from tests.helpers.adjustable import make, values

FIXTURES = Path(__file__).parents[1] / "fixtures"
PROBLEM = make(squares=[1, 2, 4], centre=[0.3, -0.4, 0.1])


def loaded(path):
    key = jax.random.key(3)
    search = sf.AskTell(PROBLEM.lower, PROBLEM.upper, key, "sfabc-plus", max_evaluations=1500)
    search.load(FIXTURES / path)
    return search


def finished(search):
    while not search.done:
        search.tell(*values(PROBLEM, search.ask()))
    return search.result


# What the release that saved each file gave as its result. Its last whole cycle had a higher f.
@pytest.mark.parametrize(
    ("name", "f", "evaluations"),
    [("told", 0.0886174179682629, 64), ("asked", 0.03528783934024443, 70)],
)
def test_the_told_values_are_kept_and_the_run_goes_on(name, f, evaluations):
    search = loaded(f"ask-tell-v1-sfabc-plus-{name}.npz")
    assert (search.result.f, search.result.evaluations) == (f, evaluations)
    result = finished(search)
    assert result.evaluations == 1500 and result.f < 1e-10


@pytest.mark.parametrize("path", ["v1-sfabc-plus-asked", "v2-sfabc-plus-strays"])
def test_the_asked_points_can_be_told_straight_after_loading(path):
    with np.load(FIXTURES / "ask-tell-v1-sfabc-plus-asked.npz") as file:
        x = file["waiting"][:, file["wanted"]].T
    search = pickle.loads(pickle.dumps(loaded(f"ask-tell-{path}.npz")))
    search.tell([-1.0], *values(PROBLEM, x)[1:])
    assert (search.result.f, search.result.evaluations) == (-1, 71)
    np.testing.assert_array_equal(finished(search).x, x[0])
