"""Decides whether a user's problem can be compiled without changing what it computes."""

import contextlib
import io
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax import Problem
from sfabc_jax._results.space import Space


def obstacle(problem: Problem) -> str | None:
    """Why the functions must be called point by point, or None if they can be compiled.

    Only functions that JAX can trace are given numbers here, so a simulator is never run.
    """
    space = Space.of(problem)
    lower, upper = space.box(*map(space.variables.flatten, (problem.lower, problem.upper)))
    u = np.random.default_rng(0).random(len(lower))
    x = space.decode(np.clip(lower * (1 - u) + upper * u, lower, upper))
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            # With args traced too, as `solve` will have them.
            traced = jax.jit(lambda problem, x: problem._values(x)).trace(problem, x)
    except Exception:  # a real mistake shows again with plain numbers, and more clearly
        return "JAX cannot trace the functions"
    if printed.getvalue():
        return "the functions print"
    _check_indices(problem, x)
    frozen = traced.lower().compile()(problem, x)
    for _ in range(2):
        with jax.disable_jit():
            fresh = problem._values(jnp.asarray(x))
        for a, b in zip(frozen, fresh, strict=True):
            if a.shape != b.shape or not np.allclose(a, b, 1e-9, 1e-9, equal_nan=True):
                return "the functions' values at one point change from call to call"
    return None


def inputs(problem: Problem, x: np.ndarray) -> tuple[Any, ...]:
    """The arguments of the problem's functions at a flat point."""
    point = problem._variables.unflatten(x)
    return (point,) if problem.args is None else (point, problem.args)


def _check_indices(problem: Problem, x: np.ndarray) -> None:
    """JAX reads the last element for an index past the end, where NumPy raises IndexError."""
    for function in filter(None, (problem.objective, problem.ineq, problem.eq)):
        # These come from a function that needs JAX's arrays.
        with contextlib.suppress(AttributeError, TypeError), np.errstate(all="ignore"):
            function(*inputs(problem, x.copy()))
