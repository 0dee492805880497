"""A problem that is built under `jit` from constants is the one that is built without it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from problems_jax import Problem


def built_under(transformation, build):
    """The problem that `build` makes of a traced number."""
    problems = []
    jax.eval_shape(transformation(lambda c: problems.append(build(c)) or c), jnp.ones(()))
    return problems[0]


def in_a_scan(function):
    return lambda c: jax.lax.scan(lambda c, _: (function(c), None), c, length=1)


def in_a_vmap(function):
    return lambda c: jax.vmap(function)(c[None])


@pytest.mark.parametrize("transformation", [jax.jit, in_a_scan, in_a_vmap, jax.grad])
def test_constant_arrays_describe_the_same_variables(transformation):
    def build(c):
        return Problem(
            lambda x, c: c * x.sum(),
            jnp.ones(4).at[0].set(-jnp.inf),
            jnp.where(jnp.arange(4) < 3, 9, jnp.inf),
            args=c,
            integrality=jnp.array([False, True, False, False]),
            log_scale=jnp.arange(4) == 3,
            choices={2: jnp.linspace(1, 2, 3)},
            eq_tolerance=jnp.full(2, 0.5),
        )

    eager, traced = build(1.0), built_under(transformation, build)
    assert traced._variables == eager._variables and eager._variables.wide == (0,)
    assert traced.eq_tolerance == (0.5, 0.5)
    np.testing.assert_array_equal(traced.upper, [9, 9, 9, np.inf])


@pytest.mark.parametrize(
    ("transformation", "upper"),
    [
        (jax.jit, lambda c: jnp.array([c, jnp.inf])),
        (jax.jit, lambda c: jnp.full(2, jnp.inf).at[0].set(c)),
        (jax.jit, lambda c: [2 * c, None]),
        (in_a_vmap, lambda c: [c, np.inf]),
    ],
)
def test_an_infinite_bound_is_seen_beside_a_traced_one(transformation, upper):
    problem = built_under(transformation, lambda c: Problem(jnp.sum, jnp.zeros(2), upper(c)))
    assert problem._variables.wide == (1,)


def test_a_bound_that_depends_on_an_input_stays_traced():
    def upper(c):
        return Problem(jnp.sum, [0, 0], jnp.minimum(c, jnp.full(2, jnp.inf))).upper

    assert jax.jit(upper)(3.0).tolist() == [3, 3]


def test_a_mask_that_depends_on_an_input_is_refused_by_name():
    with pytest.raises(TypeError, match="integrality is static"):
        built_under(jax.jit, lambda c: Problem(jnp.sum, 0, 1, integrality=c > 0))
