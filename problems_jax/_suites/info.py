"""What is known about a built-in problem, kept apart from the `Problem` that a solver sees."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True, kw_only=True, eq=False)
class ProblemInfo:
    """A built-in problem's best-known solution, source and features.

    The fields from `kind` on are Table I of Mezura-Montes, Damián-Araoz and Cetina-Domínguez
    (IEEE CEC 2010), as printed. They are None outside the CEC 2006 suite.

    Attributes:
        name: What `get` takes.
        title: What the problem models, if its name does not say.
        dimension: The number of variables.
        x_star: The best-known point, a read-only float64 array. None in the CEC 2017 and CEC 2020
            suites, whose organisers list no points.
        f_star: The best-known value of the objective. None in the CEC 2017 suite, whose
            organisers list none.
        source: Where the formulation is stated.
        notes: The variant, and anything that differs between sources. May be empty.
        kind: The kind of objective: linear, quadratic, cubic, polynomial or nonlinear.
        rho: The estimated feasible share of the box (ρ), from 0 to 1.
        linear_ineq: The number of linear inequalities (LI).
        nonlinear_ineq: The number of nonlinear inequalities (NI).
        linear_eq: The number of linear equalities (LE).
        nonlinear_eq: The number of nonlinear equalities (NE).
        active: The number of constraints that are active at `x_star` (A).
    """

    name: str
    title: str = ""
    dimension: int = 0
    x_star: NDArray[np.float64] | None
    f_star: float | None
    source: str
    notes: str = ""
    kind: str | None = None
    rho: float | None = None
    linear_ineq: int | None = None
    nonlinear_ineq: int | None = None
    linear_eq: int | None = None
    nonlinear_eq: int | None = None
    active: int | None = None

    def __post_init__(self) -> None:
        if self.x_star is not None:
            object.__setattr__(self, "dimension", np.size(self.x_star))


def read_only(values: ArrayLike) -> NDArray[np.float64]:
    """An array that no caller can change, since all of them share it."""
    return np.frombuffer(np.array(values, np.float64).tobytes()).reshape(np.shape(values))
