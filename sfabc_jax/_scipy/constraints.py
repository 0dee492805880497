"""Reads SciPy's forms of constraint as lb <= c(x) <= ub."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from problems_jax._internals import Floats, as_floats
from sfabc_jax._black_box.constraints import Constraint
from sfabc_jax._black_box.user_function import UserFunction


def read_constraints(constraints: object, variables: int) -> list[Constraint]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping) or not np.iterable(constraints):
        constraints = [constraints]
    return [_read(given, f"constraint {i}", variables) for i, given in enumerate(constraints)]


def _read(given: Any, name: str, variables: int) -> Constraint:
    from scipy import optimize, sparse

    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("ineq", "eq") or not callable(given.get("fun")):
            raise ValueError(f"{name} needs a 'type', 'ineq' or 'eq', and a function 'fun'")
        if unknown := set(given) - {"type", "fun", "args", "jac"}:
            raise ValueError(f"{name} has the unknown key {unknown.pop()!r}")
        ub = np.array([np.inf if kind == "ineq" else 0])
        return Constraint(
            UserFunction.of(given["fun"], given.get("args"), name), np.zeros(1), ub, None
        )
    if isinstance(given, optimize.NonlinearConstraint):
        if not callable(given.fun):
            raise TypeError(f"{name} needs a function, got {given.fun!r}")
        function = UserFunction.of(given.fun, (), name)
        name = function.name
    elif isinstance(given, optimize.LinearConstraint):
        matrix = given.A.toarray() if sparse.issparse(given.A) else np.asarray(given.A, float)
        if matrix.shape[1] != variables:
            raise ValueError(f"{name} has {matrix.shape[1]} columns, for {variables} variables")
        function = UserFunction(_product, (matrix,), name, takes_labels=False)
    elif isinstance(given, optimize.Bounds):
        function = UserFunction(_itself, (), name, takes_labels=False)
    else:
        raise TypeError(
            f"{name} must be a NonlinearConstraint, a LinearConstraint, a Bounds or a dict such as "
            f"{{'type': 'ineq', 'fun': f}} for f(x) >= 0, got {given!r}"
        )
    sides = (as_floats(side, f"the bounds of {name}").ravel() for side in (given.lb, given.ub))
    try:
        lb, ub, keep = np.broadcast_arrays(*sides, np.ravel(given.keep_feasible).astype(bool))
    except ValueError as error:
        raise ValueError(f"{name} needs numbers of one length as lb and ub: {error}") from None
    for index in np.flatnonzero(~(lb <= ub) | (lb == np.inf) | (ub == -np.inf)):
        raise ValueError(f"{name} can never hold: it has lb = {lb[index]} and ub = {ub[index]}")
    kept = keep & (lb < ub)  # as in SciPy, it does not apply to an equality
    return Constraint(function, lb, ub, kept if kept.any() else None)


def _product(x: Floats, matrix: np.ndarray) -> Floats:
    return matrix @ x


def _itself(x: Floats) -> Floats:
    return x
