"""A natural evolution strategy on the Lagrangian, for one run.

Each step is linear in the samples, so it is the expected f and g that are optimised, whatever the
noise's distribution. The Gaussian narrows until its points differ by about as much as the noise,
and the average of its means is the answer. Last, samples at that answer alone move it to just
inside the constraints, which the Gaussian saw only blurred.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sfabc_jax._methods.plus.noisy.step import constrained_step, lengths, linearised, moved
from sfabc_jax._qp import matmul

MARGIN = 3.5  # inside each inequality, in standard errors of the final estimate
LEAST_MARGIN = 1e-3  # and in standard deviations of the search, for one without noise
TEMPERATURE = 0.3  # the Lagrangian's curvature at rest, as a share of its spread
NORMAL_WIDTH = 0.7  # what an active constraint adds to that spread, where nothing else limits it
WIDTH, WIDEST = 0.2, 0.5  # of the box: the deviation along which nothing changes, and any
LONGEST_STEP = 3
LARGEST_MULTIPLIER = 10  # times what makes a constraint vary as much as f
ROUNDING = 100  # units in the last place, which count as noise
NOISY = 0.3  # the noise's share of the spread from which no mean is forgotten

# The weight of each generation in what is learnt.
NOISE_RATE, MULTIPLIER_RATE, PATH_RATE, SPREAD_RATE, SIZE_RATE = 0.1, 0.3, 0.2, 0.5, 0.25
JACOBIAN_RATES = 0.05, 0.6  # for a constraint that is all noise, and more for one without


class Strategy(NamedTuple):
    """In widths of the box. A point is mean + factor @ z, and derivatives are by z."""

    mean: Array
    factor: Array
    path: Array  # the mean's recent steps
    jacobian: Array  # of g and h
    multipliers: Array  # of g, h and the bounds
    noise: Array  # the variance of f, g and h at the mean
    spread: Array  # the Lagrangian's standard deviation over a generation
    answer: Array  # the average of the means
    mean_jacobian: Array  # and of the Jacobians
    averaged: Array  # over this many generations
    generations: Array
    calibrations: Array


class Samples(NamedTuple):
    """Of f, g and h, a row for each, of which only the `used` columns count."""

    values: Array
    used: Array

    @property
    def size(self) -> Array:
        return self.used.sum(dtype=self.values.dtype)

    @property
    def deviations(self) -> Array:
        return jnp.where(self.used, self.values - self.mean[..., None], 0)

    @property
    def mean(self) -> Array:
        """Exact if they are all equal."""
        one = jnp.where(self.used, self.values, -jnp.inf).max(-1)
        return one + jnp.where(self.used, self.values - one[..., None], 0).sum(-1) / self.size

    @property
    def variance(self) -> Array:
        return (self.deviations**2).sum(-1) / (self.size - 1).clip(1)


class Goal(NamedTuple):
    is_equality: Array
    samples: Array  # that will judge the answer
    averaging: Array


def first(mean: Array, width: Array, constraints: int) -> Strategy:
    n, zero = len(mean), jnp.zeros_like(width)
    jacobian, noise = jnp.zeros((constraints, n)), jnp.zeros(constraints + 1)
    learnt = jnp.zeros(n), jacobian, jnp.zeros(constraints + n), noise, zero
    return Strategy(mean, width * jnp.eye(n), *learnt, mean, jacobian, zero, zero, zero)


def explored(
    old: Strategy, goal: Goal, z: Array, drawn: Array, cloud: Samples, centre: Samples
) -> Strategy:
    """After a generation: `cloud` holds the usable ones of the `drawn` points."""
    old = _with_noise(old, centre)
    n, count = len(z), drawn.sum(dtype=z.dtype)
    u = Samples(jnp.clip(old.mean[:, None] + matmul(old.factor, z), 0, 1), cloud.used)
    y, z = jnp.concatenate([cloud.deviations, u.deviations]), Samples(z, drawn).deviations
    variance, noise = jnp.concatenate([cloud.variance, u.variance]), old.noise
    share = jnp.fmin(noise / cloud.variance, 1)

    g, rate = cloud.deviations[1:], JACOBIAN_RATES[0] + JACOBIAN_RATES[1] * (1 - share[1:, None])
    missed = jnp.where(cloud.used, g - matmul(old.jacobian, z), 0)
    rate = jnp.where(old.generations > 0, rate, 1)
    jacobian = old.jacobian + rate * matmul(missed, z.T) / (count + n)

    combined = y[0] + matmul(old.multipliers, y[1:])
    # An undefined point is as bad as the worst.
    lagrangian = Samples(jnp.where(cloud.used, combined, abs(combined).max()), drawn)
    spread = _blend(old.spread, jnp.sqrt(lagrangian.variance), SPREAD_RATE, old.generations)
    scale = jnp.where(spread > 0, spread, 1)

    # The cloud's mean is blurred, and the centre's is noisy.
    values = jnp.where(centre.size > 0, centre.mean, cloud.mean)
    values = (values + share * (cloud.mean - values))[1:] + _margin(old, goal, values[0], jacobian)
    rows = linearised(jacobian, values, goal.is_equality, old.factor, old.mean)
    gradient = matmul(z, lagrangian.deviations / scale) / count
    step, found = constrained_step(gradient, rows, old.multipliers / scale)
    step *= jnp.minimum(LONGEST_STEP / lengths(step), 1)
    largest = LARGEST_MULTIPLIER * jnp.sqrt(variance[0]) / jnp.sqrt(variance[1:])
    multipliers = old.multipliers + MULTIPLIER_RATE * (found * spread - old.multipliers)
    multipliers = jnp.sign(multipliers) * jnp.fmin(abs(multipliers), largest)

    weights = jnp.concatenate([jnp.ones(1), old.multipliers[: len(jacobian)]])
    rounding = ROUNDING * jnp.finfo(z.dtype).eps * abs(cloud.mean)
    noisiness = jnp.minimum(lengths(weights * (jnp.sqrt(noise) + rounding)) / scale, 1)
    path = old.path + PATH_RATE * (step - old.path)
    normals = old.multipliers[:, None] * rows.normals / scale
    change = _reshaping(old.factor, z, lagrangian, noisiness, normals, path)

    mean, jacobian = moved(old.mean, old.factor, step), matmul(jacobian, change)
    averaged = 1 + old.averaged * goal.averaging * jnp.minimum(noisiness / NOISY, 1)
    mean_jacobian = matmul(old.mean_jacobian, change)
    return Strategy(
        mean=mean,
        factor=matmul(old.factor, change),
        path=path,
        jacobian=jacobian,
        multipliers=multipliers,
        noise=noise,
        spread=spread,
        answer=old.answer + (mean - old.answer) / averaged,
        mean_jacobian=mean_jacobian + (jacobian - mean_jacobian) / averaged,
        averaged=averaged,
        generations=old.generations + 1,
        calibrations=jnp.zeros_like(old.calibrations),
    )


def calibrated(old: Strategy, goal: Goal, samples: Samples) -> Strategy:
    """After samples at the answer: Newton's method, with Robbins and Monro's gains under noise."""
    old = _with_noise(old, samples)
    values = samples.mean[1:] + _margin(old, goal, samples.mean[0], old.mean_jacobian)
    is_exact = jnp.sqrt(old.noise[1:]) <= LEAST_MARGIN**2 * lengths(old.mean_jacobian)
    values *= jnp.where(is_exact, 1, 1.5 / (old.calibrations + 3))
    rows = linearised(old.mean_jacobian, values, goal.is_equality, old.factor, old.answer)
    multipliers = old.multipliers / jnp.where(old.spread > 0, old.spread, 1)
    step, _ = constrained_step(jnp.zeros_like(old.mean), rows, multipliers)
    return old._replace(
        answer=moved(old.answer, old.factor, step), calibrations=old.calibrations + 1
    )


def _reshaping(
    factor: Array, z: Array, lagrangian: Samples, noisiness: Array, normals: Array, path: Array
) -> Array:
    """What the factor is multiplied by. Curvature narrows the Gaussian, and noise widens it."""
    n, count, deviations = len(z), lagrangian.size, lagrangian.deviations
    # Ranks bear wild values, but under skewed noise only the values themselves are unbiased.
    beaten = jnp.where(lagrangian.used, jnp.sign(deviations - deviations[:, None]), 0).sum(1)
    by_rank = 3**0.5 * beaten / count
    by_value = -jnp.nan_to_num(deviations / jnp.sqrt(lagrangian.variance))
    utility = by_rank + noisiness * (by_value - by_rank)

    temperature, identity = TEMPERATURE * (2 / n) ** 0.5, jnp.eye(n)
    limits = temperature**0.5 * jnp.concatenate([normals / NORMAL_WIDTH, factor / WIDTH])
    limits /= jnp.maximum(2**0.5 * lengths(limits), 1)[:, None]
    gradient = matmul(z * utility, z.T) / count + jnp.outer(path, path)
    gradient += temperature * noisiness * identity - matmul(limits.T, limits)
    change = identity + jnp.minimum(count / (n + 2) ** 2, 0.5) / 2 * gradient
    change *= jnp.exp(SIZE_RATE * jnp.trace(gradient) / n)
    width = lengths(matmul(factor, change)).max()
    return change * jnp.clip(width, ROUNDING * jnp.finfo(z.dtype).eps, WIDEST) / width


def _margin(strategy: Strategy, goal: Goal, f: Array, jacobian: Array) -> Array:
    error = jnp.sqrt(strategy.noise[1:] / goal.samples.clip(1))
    # Once rounding limits the search, a small share of its width would be rounded away.
    narrowness = jnp.where(strategy.spread > 0, abs(f) / strategy.spread, 0)
    narrowness += 1 / lengths(strategy.factor).max()
    share = jnp.clip(ROUNDING * jnp.finfo(f.dtype).eps * narrowness, LEAST_MARGIN, 1)
    return jnp.where(goal.is_equality, 0, MARGIN * error + share * lengths(jacobian))


def _with_noise(old: Strategy, centre: Samples) -> Strategy:
    noise = _blend(old.noise, centre.variance, NOISE_RATE, old.generations)
    return old._replace(noise=jnp.where(centre.size > 1, noise, old.noise))


def _blend(old: Array, new: Array, rate: float, seen: Array) -> Array:
    return old + jnp.maximum(rate, 1 / (seen + 1)) * (new - old)
