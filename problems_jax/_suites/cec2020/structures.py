"""RC27 and RC33: structures that are analysed by finite elements."""

import functools
import math

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array
from numpy.typing import NDArray

from problems_jax._suites.arithmetic import dot
from problems_jax._suites.definition import Definition

# The ten-bar truss: its joints, of which the last two are on the wall, and each bar's two ends.
JOINTS = 9.144 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
BARS = np.array([[2, 4], [0, 2], [3, 5], [1, 3], [2, 3], [0, 1], [3, 4], [2, 5], [1, 2], [0, 3]])
_SPANS = JOINTS[BARS[:, 1]] - JOINTS[BARS[:, 0]]
_LENGTHS = np.hypot(*_SPANS.T)
DENSITY, YOUNG, JOINT_MASS = 2770, 6.98e10, 454


@functools.cache
def _bar_matrices() -> NDArray[np.float64]:
    """Each bar's stiffness and consistent mass for a unit area, on the free joints: (10, 128)."""
    matrices = []
    for ends, span, length in zip(BARS, _SPANS, _LENGTHS, strict=True):
        start, end = np.eye(6)[ends, :4]
        stretch = np.kron(end - start, span / length)
        shared = np.outer(start + end, start + end) + np.diag(start + end)
        stiffness = YOUNG / length * np.outer(stretch, stretch)
        matrices.append([stiffness, DENSITY * length / 6 * np.kron(shared, np.eye(2))])
    return np.reshape(matrices, (len(BARS), -1))


def rc27_f(x: Array) -> Array:
    return DENSITY * (x * _LENGTHS.astype(x.dtype)).sum()


def rc27_g(x: Array) -> Array:
    """The three lowest natural frequencies must reach 7, 15 and 20 Hz."""
    stiffness, mass = dot(x, _bar_matrices().astype(x.dtype)).reshape(2, 8, 8)
    root = jnp.linalg.cholesky(mass + JOINT_MASS * jnp.eye(8, dtype=x.dtype))
    divide = functools.partial(jax.scipy.linalg.solve_triangular, root, lower=True)
    squares = jnp.linalg.eigvalsh(divide(divide(stiffness).T))[:3]
    return 2 * math.pi * jnp.array([7, 15, 20], x.dtype) / jnp.sqrt(squares) - 1


# The plate: 3 columns of 10 square elements, clamped on the left and pulled down at the last node.
COLUMNS, ROWS, PENALTY, LOAD = 3, 10, 3, -1e4
_COLUMN, _ROW = np.divmod(np.arange(COLUMNS * ROWS), ROWS)
_CLAMPED, _FREEDOMS = 2 * (ROWS + 1), 2 * (ROWS + 1) * (COLUMNS + 1)
_CORNERS = ((ROWS + 1) * _COLUMN + _ROW)[:, None] + [0, ROWS + 1, ROWS + 2, 1]
_ELEMENT_FREEDOMS = (2 * _CORNERS[..., None] + [0, 1]).reshape(-1, 8)


@functools.cache
def _element_stiffness() -> NDArray[np.float64]:
    """Of a bilinear square in plane stress, by Gauss's rule, which is exact for it."""
    young, poisson = 2.06e8, 0.3
    elasticity = np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, (1 - poisson) / 2]])
    across, up = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]])
    stiffness = np.zeros((8, 8))
    for s, t in zip(across / math.sqrt(3), up / math.sqrt(3), strict=True):
        ds, dt = across * (1 + up * t) / 4, up * (1 + across * s) / 4
        strain = np.stack([[ds, 0 * ds, dt], [0 * dt, dt, ds]], -1).reshape(3, 8)
        stiffness += strain.T @ elasticity @ strain
    return young / (1 - poisson**2) * stiffness


def _strain_energies(x: Array) -> Array:
    """uᵀ K u of each element, with K at full density."""
    element, freedoms = _element_stiffness().astype(x.dtype), _ELEMENT_FREEDOMS
    stiffness = jnp.zeros((_FREEDOMS, _FREEDOMS), x.dtype)
    stiffness = stiffness.at[freedoms[:, :, None], freedoms[:, None]].add(
        x[:, None, None] ** PENALTY * element
    )
    loads = jnp.zeros(_FREEDOMS - _CLAMPED, x.dtype).at[-1].set(LOAD)
    free = jax.scipy.linalg.solve(stiffness[_CLAMPED:, _CLAMPED:], loads, assume_a="pos")
    displacements = jnp.pad(free, (_CLAMPED, 0))[freedoms]
    return (dot(displacements, element) * displacements).sum(1)


def rc33_f(x: Array) -> Array:
    return (x**PENALTY * _strain_energies(x)).sum()


def rc33_g(x: Array) -> Array:
    """The compliance's sensitivities, smoothed over a radius of 1.5 elements."""
    weights = np.maximum(1.5 - np.hypot(_COLUMN - _COLUMN[:, None], _ROW - _ROW[:, None]), 0)
    weights = (weights / weights.sum(1, keepdims=True)).astype(x.dtype)
    return -PENALTY * dot(weights, x**PENALTY * _strain_energies(x)) / x


DEFINITIONS = (
    Definition("rc27", rc27_f, [0.645e-4] * 10, [50e-4] * 10, rc27_g),
    Definition("rc33", rc33_f, [0.001] * 30, [1] * 30, rc33_g),
)
