"""A batch of results is indexed like an array, and gives the constraints by name."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sfabc_jax as sf
from tests.helpers.compiling import quickly


def limits(x, _):
    return {"stress": x["size"] - 0.5, "mass": x["size"].sum() - 0.8}


@pytest.fixture(scope="module")
def batch():
    def solve(weight):
        box = {"size": np.zeros(2)}, {"size": np.ones(2)}
        problem = sf.Problem(
            lambda x, weight: weight * x["size"][0], *box, limits, args=weight, maximize=True
        )
        return sf.solve(problem, jax.random.key(0), sf.SFABC(mcn=5), runs=3, history=2)

    return quickly(jax.vmap(solve))(jnp.array([1.0, 2.0]))


def test_an_index_reaches_every_array_and_only_the_batch_axes(batch):
    assert (len(batch), len(batch[0]), len(list(batch[1]))) == (2, 3, 3)
    host = jax.device_get(batch)
    for index in (-1, (1, 2), np.s_[:, 1:], np.array(batch.f > batch.f.mean())):
        expected = jax.tree.map(lambda leaf, index=index: leaf[index], host)
        chex.assert_trees_all_equal(host[index], expected)
    chex.assert_trees_all_equal(host[..., 0], host[:, 0])
    chex.assert_trees_all_equal(jax.jit(lambda i: host[1, i])(2), batch[1, 2], host[1, 2])
    assert batch[1, 2].history.f.shape == (2,) and batch[1, 2].state.sources["size"].ndim == 2


def test_an_index_out_of_range_or_into_one_run_is_refused(batch):
    with pytest.raises(IndexError):
        batch[2]
    with pytest.raises(TypeError, match="one run"):
        batch[1, 2][0]
    assert batch[1, 2]


def test_the_best_run_is_feasible_first_and_follows_the_direction(batch):
    assert batch.best.f == batch.f.max() == jax.jit(lambda batch: batch.best.f)(batch)
    f = np.array([[9, 1, 2], [np.nan, 8, 0]])
    for violation, winner in (([[1, 0, 0], [np.inf, 2, 0]], 2), ([[3, 2, 2], [np.inf, 1, 4]], 8)):
        violation = np.array(violation)
        values = {"f": f, "violation": violation, "feasible": violation == 0}
        assert dataclasses.replace(jax.device_get(batch), **values).best.best.f == winner


def test_constraints_are_also_given_by_name(batch):
    assert batch.ineq.shape == (2, 3, 3) and batch.named_eq is None
    expected = jax.vmap(jax.vmap(limits))(batch.x, batch.f)
    chex.assert_trees_all_close(batch.named_ineq, expected, atol=1e-15)


def test_a_batch_of_any_shape_is_labelled(batch):
    for runs in (batch, batch[0], batch[0, 0], batch[batch.f > 9]):
        np.testing.assert_array_equal(runs.labelled["size"], runs.x["size"], strict=True)
    with pytest.raises(ValueError, match="no runs"):
        _ = batch[batch.f > 9].best
