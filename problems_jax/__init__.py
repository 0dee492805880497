"""Constrained optimisation problems in JAX: the `Problem` type and the built-in suites."""

from problems_jax._problem.problem import Problem
from problems_jax._suites.info import ProblemInfo
from problems_jax._suites.registry import get, info, suite

__all__ = ["Problem", "ProblemInfo", "get", "info", "suite"]
