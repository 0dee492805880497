"""Brent's search for a local minimum on an interval, with the tolerances of MATLAB's `fminbnd`.

RC24's objective is whatever this search finds, so no other would give the organisers' values.
R. P. Brent (1973), Algorithms for Minimization without Derivatives, chapter 5.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

GOLDEN = (3 - math.sqrt(5)) / 2
# A fixed count needs no `while_loop`. Golden sections alone end RC24's searches in 29 steps.
STEPS = 40


class Bracket(NamedTuple):
    """The interval, the three best points as (position, value), and the last two steps."""

    low: Array
    high: Array
    best: Array
    second: Array
    third: Array
    step: Array
    earlier_step: Array


def local_minimum(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least value that the search meets. An elementwise function has a search an element."""
    start = low + GOLDEN * (high - low)
    point, zero = jnp.stack([start, function(start)]), jnp.zeros_like(start)
    bracket = Bracket(low, high, point, point, point, zero, zero)
    narrow = partial(_narrow, function)
    return jax.lax.scan(lambda old, _: (narrow(old), None), bracket, length=STEPS)[0].best[1]


def _narrow(function: Callable[[Array], Array], old: Bracket) -> Bracket:
    low, high, best, second, third = old[:5]
    x, middle = best[0], (low + high) / 2
    tolerance = 2**-26 * abs(x) + 1e-4 / 3
    step, earlier_step = _choose_step(old, tolerance)
    u = x + jnp.where(step < 0, -1, 1) * jnp.maximum(abs(step), tolerance)
    trial = jnp.stack([u, function(u)])

    is_best = trial[1] <= best[1]
    is_second = (trial[1] <= second[1]) | (second[0] == x)
    is_third = (trial[1] <= third[1]) | (third[0] == x) | (third[0] == second[0])
    loser, cuts_low = jnp.where(is_best, x, u), is_best == (u >= x)
    new = Bracket(
        low=jnp.where(cuts_low, loser, low),
        high=jnp.where(cuts_low, high, loser),
        best=jnp.where(is_best, trial, best),
        second=jnp.where(is_best, best, jnp.where(is_second, trial, second)),
        third=jnp.where(is_best | is_second, second, jnp.where(is_third, trial, third)),
        step=step,
        earlier_step=earlier_step,
    )
    finished = abs(x - middle) <= 2 * tolerance - (high - low) / 2
    return jax.tree.map(partial(jnp.where, finished), old, new)


def _choose_step(bracket: Bracket, tolerance: Array) -> tuple[Array, Array]:
    """To the vertex of the parabola through the three points if that is safe, else golden."""
    low, high, (x, fx), (w, fw), (v, fv), step, earlier_step = bracket
    middle = (low + high) / 2
    r, q = (x - w) * (fx - fv), (x - v) * (fx - fw)
    leap = ((x - w) * r - (x - v) * q) / (2 * (q - r))
    is_safe = (abs(earlier_step) > tolerance) & (abs(leap) < abs(earlier_step) / 2)
    is_safe &= (low - x < leap) & (leap < high - x)
    near_end = jnp.minimum(x + leap - low, high - x - leap) < 2 * tolerance
    leap = jnp.where(near_end, jnp.where(middle < x, -tolerance, tolerance), leap)
    larger_part = jnp.where(x >= middle, low, high) - x
    return jnp.where(is_safe, leap, GOLDEN * larger_part), jnp.where(is_safe, step, larger_part)
