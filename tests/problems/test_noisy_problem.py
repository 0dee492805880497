"""Functions that take a PRNG key, and the names of the constraints."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from problems_jax import Problem
from problems_jax._internals import compiled_values, fixed_key


def cost(x, scale, key):
    return x @ x + scale * jax.random.normal(key)


def limit(x, scale, key):
    return x[0] + jax.random.normal(key)


NOISY = Problem(cost, [-1, -1], [1, 1], limit, args=2.0, noisy=True)
X = np.array([0.5, 0.25])


def test_the_functions_of_one_evaluation_share_its_key():
    keys = jax.random.split(jax.random.key(1), 3)
    f, g, _ = jax.vmap(NOISY.evaluate, (None, 0))(X, keys)
    noise = jax.vmap(jax.random.normal)(keys)
    np.testing.assert_allclose(f, X @ X + 2 * noise, 1e-6)
    np.testing.assert_allclose(g[:, 0], X[0] + noise, 1e-6)


def test_without_args_the_key_comes_second():
    problem, key = Problem(lambda x, key: cost(x, 2, key), -X, X, noisy=True), jax.random.key(3)
    assert problem.evaluate(X, key)[0] == pytest.approx(NOISY.evaluate(X, key)[0])


def test_keys_of_every_kind_are_taken():
    assert NOISY.evaluate(X, jax.random.PRNGKey(1))[0] == NOISY.evaluate(X, jax.random.key(1))[0]
    a, b = (NOISY.evaluate(X, jax.random.key(seed, impl="rbg"))[0] for seed in (1, 2))
    assert a != b


@pytest.mark.parametrize("key", [None, 3, np.float32(3)])
def test_evaluate_needs_a_key(key):
    with pytest.raises(TypeError, match=r"jax.random.key\(0\)"):
        NOISY.evaluate(X, key)


def test_noisy_survives_replace_pytrees_and_pickles():
    copies = NOISY.replace(args=1.0), jax.tree.map(abs, NOISY), pickle.loads(pickle.dumps(NOISY))
    assert all(copy.noisy for copy in copies)
    assert jax.tree.structure(NOISY) != jax.tree.structure(NOISY.replace(noisy=False))


def test_probes_without_a_key_all_get_the_fixed_one():
    traced, expected = NOISY._tracing().problem, float(NOISY.evaluate(X, fixed_key())[0])
    x = jnp.asarray(X)
    for f in (compiled_values(traced, x)[0], NOISY._values(x)[0], traced.objective(x, traced.args)):
        assert f == pytest.approx(expected)


def test_flat_values_go_back_under_their_names():
    problem = Problem(jnp.sum, -X, X, lambda x: {"stress": jnp.outer(x, x), "mass": x[0]})
    names = problem._tracing().problem.names
    named = names.ineq.unflatten(np.stack([problem.evaluate(X)[1]] * 3))
    np.testing.assert_array_equal(named["stress"], [np.outer(X, X)] * 3)
    np.testing.assert_array_equal(named["mass"], [X[0]] * 3)
    assert names.ineq.labels("g")[:2] == ["g['mass']", "g['stress'][0, 0]"]
    assert names.eq.unflatten(np.zeros(0)) is None
    assert {names} == {problem.replace()._tracing().problem.names}
