"""Decides whether a user's problem can be compiled without changing what it computes."""

import contextlib
import io
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from problems_jax import Problem
from problems_jax._internals import PyTree, compiled_values
from sfabc_jax._loop.job import make_job

UNTRACEABLE = "JAX cannot trace the functions"


def obstacle(problem: Problem) -> str | None:
    """Why the functions must be called point by point, or None if they can be compiled.

    Only functions that JAX can trace are given numbers here, so a simulator is never run.
    """
    try:
        with (
            contextlib.redirect_stdout(io.StringIO()) as printed,
            warnings.catch_warnings(action="ignore"),  # the run gives them again
        ):
            job = make_job(problem, jax.random.key(0), None)
    except Exception:  # a real mistake shows again with plain numbers, and more clearly
        return UNTRACEABLE
    if printed.getvalue():
        return "the functions print"
    space = job.space
    lower, upper = map(space.variables.flatten, (problem.lower, problem.upper))
    (x,) = space.probes(lower, upper, 1)
    frozen = compiled_values(job.functions.problem, x)
    for _ in range(2):
        with jax.disable_jit():
            fresh = problem._values(jnp.asarray(x))
        for a, b in zip(frozen, fresh, strict=True):
            if a.shape != b.shape or not np.allclose(a, b, 1e-9, 1e-9, equal_nan=True):
                return "the functions' values at one point change from call to call"
    return None


def with_indices(problem: Problem) -> Problem:
    """With an integer for each category, for functions that were written to be traced."""
    variables = problem._variables
    lower, upper = variables.flatten(problem.lower), variables.flatten(problem.upper)
    for index, kind in variables.categories:
        lower[index], upper[index] = 0, len(kind.values) - 1
    integers = variables.mask([*variables.integers, *dict(variables.categories)])
    return problem.replace(
        lower=variables.unflatten(lower),
        upper=variables.unflatten(upper),
        integrality=variables.unflatten(integers),
        choices=dict(variables.choices),
    )


def inputs(problem: Problem, x: np.ndarray) -> tuple[PyTree, ...]:
    """The arguments of a black box's functions at a flat point."""
    point = problem._variables.labelled(x)
    return (point,) if problem.args is None else (point, problem.args)
