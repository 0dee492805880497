"""The matrix adaptation evolution strategy, which guides the first colony and every second one.

It is Beyer and Sendhoff's MA-ES, which learns a factor of the covariance and factorises nothing. As
in active CMA-ES, the worse half of the points count against their directions.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from sfabc_jax._colony import bees, moves, random
from sfabc_jax._colony.hive import Hive, choose
from sfabc_jax._colony.ordering import Rank
from sfabc_jax._methods.plus.runwise import places, sums
from sfabc_jax._methods.plus.state import Gaussian
from sfabc_jax._qp import matmul, times

SIGMA = 0.3  # the standard deviation after a restart, and the widest, in widths of the box
MOST_VARIABLES = 200  # no budget would teach it a larger matrix
SHORTEST_STRIDE = 0.5  # the least share of a generation's step that the mean takes


def first(hive: Hive, x: Array) -> Gaussian:
    """As wide as the first sources, which a user may have given. Unused if all is discrete."""
    u = jnp.nan_to_num((x / 2 - hive.lower / 2) / (hive.upper / 2 - hive.lower / 2))
    mean, square = (total / hive.sn for total in sums(hive, u, u * u))
    in_use = jnp.broadcast_to(~hive.discrete.all(), hive.runs)
    return _uncorrelated(in_use, mean, jnp.sqrt(abs(square - mean**2)))


def draw(hive: Hive, cycle: Array, gaussian: Gaussian) -> Array:
    """A point for each lane."""
    z = _normals(hive, cycle, len(gaussian.mean))
    steps = jax.vmap(matmul, (-1, 0), 1)(gaussian.factor, z)
    u = (gaussian.mean[..., None] + steps).reshape(len(steps), -1)
    return moves.anywhere(abs(u - 2 * jnp.round(u / 2)), hive.lower, hive.upper)


def learn(
    hive: Hive,
    cycle: Array,
    gaussian: Gaussian,
    ranks: Rank,
    drawn: Array,
    restarted: Array,
    widest: ArrayLike = SIGMA,
) -> Gaussian:
    """From the ranks of the points that were `drawn`. A restart changes the colony's kind."""

    def learnt() -> Gaussian:
        n, taken = len(gaussian.mean), hive.by_run(drawn)
        place = places(Rank(*(hive.by_run(jnp.where(drawn, part, jnp.inf)) for part in ranks)))
        z = _normals(hive, cycle, n)
        new = jax.vmap(_adapted, (-1, 0, 0, 0, 0), -1)(
            gaussian, z, place, taken, jnp.broadcast_to(widest, hive.runs)
        )
        fresh = _uncorrelated(~gaussian.in_use, jnp.full_like(gaussian.mean, 0.5), SIGMA)
        return choose(restarted, fresh, choose(taken.sum(1) > 1, new, gaussian))

    return lax.cond(drawn.any() | restarted.any(), learnt, lambda: gaussian)


def _uncorrelated(in_use: Array, mean: Array, deviation: Array | float) -> Gaussian:
    zero = jnp.zeros_like(mean)
    return Gaussian(in_use, mean, jnp.eye(len(mean))[..., None] * (deviation + zero), zero)


def _adapted(gaussian: Gaussian, z: Array, place: Array, drawn: Array, widest: Array) -> Gaussian:
    """One run's generation, with the default rates of Beyer and Sendhoff (2017)."""
    n, factor = len(z), gaussian.factor
    utility = jnp.where(drawn, jnp.log((drawn.sum(dtype=z.dtype) + 1) / (2 * place + 2)), 0)
    better, worse = (jnp.maximum(sign * utility, 0) for sign in (1, -1))
    # Where all its points are undefined, a generation may have no better half.
    better, worse = (jnp.nan_to_num(weights / weights.sum()) for weights in (better, worse))
    mu = 1 / jnp.minimum(times(better, better) + (better.sum() == 0), 1)
    c_s, c_1 = (mu + 2) / (n + mu + 5), 2 / ((n + 1.3) ** 2 + mu)
    c_mu = jnp.minimum(1 - c_1, 2 * (mu - 2 + 1 / mu) / ((n + 2) ** 2 + mu))

    step = matmul(z, better)
    path = (1 - c_s) * gaussian.path + jnp.sqrt(mu * c_s * (2 - c_s)) * step
    rank_one, rank_mu = jnp.outer(path, path) - jnp.eye(n), matmul(z * (better - worse), z.T)
    adapted = factor + matmul(factor, c_1 / 2 * rank_one + c_mu / 2 * rank_mu)
    growth = jnp.exp(c_s / 2 * (times(path, path) / n - 1))
    adapted *= jnp.minimum(growth, widest / jnp.sqrt(times(adapted, adapted).max()))
    mean = gaussian.mean + _stride(factor) * times(factor, step)
    return gaussian._replace(mean=mean, factor=adapted, path=path)


def _stride(factor: Array) -> Array:
    """The share of its step that the mean takes.

    Short steps average over generations, which sees through ripples as a larger population would.
    A Gaussian that has grown long and thin has found a valley, and follows it with full steps.
    """
    covariance = matmul(factor, factor.T)
    roundness = 1 / (len(factor) * ((covariance / jnp.trace(covariance)) ** 2).sum())  # 1/n to 1
    return jnp.fmax(1 - roundness, SHORTEST_STRIDE)


def _normals(hive: Hive, cycle: Array, variables: int) -> Array:
    """(runs, variables, sn), the same each time in a cycle."""
    bits = random.draw(hive, cycle, bees.FREE_STREAM + 1, variables)
    return random.near_normal(hive.by_run(bits).swapaxes(0, 1))
