"""The test functions of plus_problems.py. Those of z have their optimum at or near the origin."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array


def sphere(z: Array) -> Array:
    return (z**2).sum()


def ellipsoid(z: Array) -> Array:
    return (np.logspace(0, 3, len(z)) * z**2).sum()


def rosenbrock(z: Array, size: Callable[[Array], Array] = jnp.square) -> Array:
    return (size(10 * (z[1:] + 1 - (z[:-1] + 1) ** 2)) + size(z[:-1])).sum()


def rastrigin(z: Array) -> Array:
    return (z**2 + 10 - 10 * jnp.cos(2 * np.pi * z)).sum()


def ackley(z: Array) -> Array:
    funnel = 20 - 20 * jnp.exp(-0.2 * jnp.sqrt((z**2).mean()))
    return funnel + np.e - jnp.exp(jnp.cos(2 * np.pi * z).mean())


def griewank(z: Array) -> Array:
    return 1 + sphere(z) / 4000 - jnp.cos(z / np.sqrt(np.arange(1, len(z) + 1))).prod()


def levy(z: Array) -> Array:
    w = z / 4
    inner = (w[:-1] ** 2 * (1 + 10 * jnp.sin(np.pi * w[:-1] + 1) ** 2)).sum()
    return jnp.sin(np.pi * w[0]) ** 2 + inner + w[-1] ** 2 * (1 + jnp.sin(2 * np.pi * w[-1]) ** 2)


def schwefel(x: Array) -> Array:
    return (418.9828872724338 - x * jnp.sin(jnp.sqrt(jnp.abs(x)))).sum()


def styblinski_tang(x: Array) -> Array:
    return ((x**4 - 16 * x**2 + 5 * x) / 2 + 39.16616570377142).sum()


def michalewicz(x: Array) -> Array:
    return -(jnp.sin(x) * jnp.sin(np.arange(1, len(x) + 1) * x**2 / np.pi) ** 20).sum()


def fit_errors(z: Array) -> Array:
    """Of a linear model with three observations for each coefficient."""
    return np.random.default_rng(0).normal(size=(3 * len(z), len(z))) @ z


def chained_lq(z: Array) -> Array:
    a, b = z[:-1], z[1:]
    return (np.sqrt(2) - a - b + jnp.maximum(a**2 + b**2 - 1, 0)).sum()


def depots(x: Array) -> Array:
    """The distance from each of 40 towns to the nearest of the points in x."""
    towns = np.random.default_rng(0).uniform(-4, 4, (40, 1, 2))
    return jnp.linalg.norm(towns - x.reshape(-1, 2), axis=2).min(1).sum()


def alpine(z: Array) -> Array:
    return jnp.abs(z * jnp.sin(z) + 0.1 * z).sum()


def quartic(z: Array) -> Array:
    return (np.arange(1, len(z) + 1) * z**4).sum()


def weierstrass(z: Array) -> Array:
    k = np.arange(4)[:, None]
    return (0.5**k * (1 - jnp.cos(2 * np.pi * 3**k * z))).sum()


def schaffer(z: Array) -> Array:
    s = jnp.hypot(z[:-1], z[1:])
    return (jnp.sqrt(s) * (1 + jnp.sin(50 * s**0.2) ** 2)).mean() ** 2


def two_funnels(z: Array) -> Array:
    ripples = (10 - 10 * jnp.cos(2 * np.pi * z)).sum()
    return jnp.minimum(sphere(z), len(z) + 0.8 * sphere(z + 3)) + ripples


def salomon(z: Array) -> Array:
    radius = jnp.sqrt(sphere(z))
    return 1 - jnp.cos(2 * np.pi * radius) + 0.1 * radius


def bump(x: Array) -> Array:
    """The objective of g02, in any number of variables."""
    squares = jnp.cos(x) ** 2
    height = jnp.abs((squares**2).sum() - 2 * squares.prod())
    return -height / jnp.sqrt((np.arange(1, len(x) + 1) * x**2).sum())
