"""RC24: a robot gripper whose force should vary little over the actuator's stroke."""

import jax.numpy as jnp
from jax import Array

from problems_jax._suites.cec2020.brent import local_minimum
from problems_jax._suites.definition import Definition

STROKE = 99.9999
JAMMED = 1e4  # stands for a value that does not exist because the links form no triangle


def _triangle(x: Array, stroke: Array) -> tuple[Array, Array, Array]:
    """The links a and b span a diagonal: its run, its square, and four times the area or NaN."""
    a, b, _, offset, _, length, _ = x
    run = length - stroke
    diagonal2 = run**2 + offset**2
    return run, diagonal2, jnp.sqrt(((a + b) ** 2 - diagonal2) * (diagonal2 - (a - b) ** 2))


def force(x: Array, stroke: Array) -> Array:
    """100 b sin(α + β) / (2 c cos α), with the angles eliminated by the law of cosines."""
    a, b, c, offset = x[:4]
    run, diagonal2, area4 = _triangle(x, stroke)
    return 50 * area4 * diagonal2 / (c * ((a**2 - b**2 + diagonal2) * run - area4 * offset))


def _openings(x: Array) -> Array:
    """The distance between the jaws at the end of the stroke and at its start."""
    a, b, c, offset, jaw, _, bend = x
    run, diagonal2, area4 = _triangle(x, jnp.array([STROKE, 0], x.dtype))
    beta = jnp.arctan2(area4, b**2 - a**2 + diagonal2) - jnp.arctan2(offset, run)
    return 2 * (offset + jaw + c * jnp.sin(beta + bend))


def rc24_f(x: Array) -> Array:
    signs = jnp.array([1, -1], x.dtype)
    extremes = local_minimum(lambda z: signs * force(x, z), 0 * signs, STROKE * abs(signs))
    return jnp.where(jnp.isnan(_openings(x)).any(), JAMMED, -extremes.sum())


def rc24_g(x: Array) -> list[Array]:
    a, b, _, offset, _, length, _ = x
    closed, opened = _openings(x)
    ranges = jnp.stack([closed - 50, -closed, 100 - opened, opened - 150])
    return [
        jnp.where(jnp.isnan(ranges), JAMMED, ranges),
        length**2 + offset**2 - (a + b) ** 2,
        b**2 - (a - offset) ** 2 - (length - STROKE) ** 2,
        STROKE - length,
    ]


DEFINITIONS = (
    Definition(
        "rc24", rc24_f, [10, 10, 100, 0, 10, 100, 1], [150, 150, 200, 50, 150, 300, 3.14], rc24_g
    ),
)
