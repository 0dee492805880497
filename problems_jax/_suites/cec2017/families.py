"""The 28 problems, each a family over the number of variables, the shift and the rotations."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from problems_jax._suites.cec2017 import formulas as f
from problems_jax._suites.definition import Constraints


class Family(NamedTuple):
    """The box is ±`half_width`, and the shift lies within ±`shift`, as the organisers' does."""

    title: str
    half_width: float
    shift: float
    objective: Callable[..., Array]
    ineq: Constraints | None
    eq: Constraints | None
    rotations: tuple[str, ...] = ()


def _rotated(family: Family) -> Family:
    return family._replace(title=f"{family.title}, rotated", rotations=("rotation",))


_C01 = Family("Schwefel 1.2", 100, 50, f.schwefel, f.c01_g, None)
_C02_TO_C11 = (
    _C01._replace(title="Schwefel 1.2 with a rotated inequality", rotations=("rotation",)),
    _C01._replace(title="Schwefel 1.2 with an oscillating equality", eq=f.c03_h),
    Family("Rastrigin with oscillating inequalities", 10, 5, f.rastrigin, f.c04_g, None),
    Family(
        "Rosenbrock with rotated inequalities",
        *(10, 5, f.rosenbrock, f.c05_g, None),
        rotations=("rotation1", "rotation2"),
    ),
    Family("Rastrigin with oscillating equalities", 20, 10, f.rastrigin, None, f.c06_h),
    Family("Sum of y sin y", 50, 10, f.c07_f, None, f.c07_h),
    Family("Largest variable, with odd and even partial sums", 100, 10, f.largest, None, f.c08_h),
    Family("Largest variable, in a curved valley", 10, 10, f.largest, f.c09_g, f.c09_h),
    Family("Largest variable, with partial sums", 100, 50, f.largest, None, f.c10_h),
    Family("Sum of equal variables", 100, 10, f.c11_f, f.c11_g, f.c11_h),
)
_C12_TO_C19 = (
    Family("Rastrigin between a diamond and a ball", 100, 50, f.rastrigin, f.c12_g, None),
    Family("Rosenbrock within a level of Rastrigin", 100, 50, f.rosenbrock, f.c13_g, None),
    Family("Ackley on a sphere", 100, 50, f.c14_f, f.c14_g, f.c14_h),
    Family("Maximum norm on shells", 100, 50, f.c15_f, f.c15_g, f.c15_h),
    Family("1-norm on shells", 100, 50, f.c16_f, f.c15_g, f.c16_h),
    Family("Griewank with a stepped inequality", 100, 50, f.c17_f, f.c17_g, f.c17_h),
    Family("Stepped Rastrigin in a curved valley", 100, 50, f.c18_f, f.c18_g, f.c18_h),
    Family("Kursawe", 50, 50, f.c19_f, f.c19_g, None),
)
_C20 = Family("Expanded Schaffer", 100, 50, f.c20_f, f.c20_g, None)

FAMILIES = dict(
    enumerate((_C01, *_C02_TO_C11, *_C12_TO_C19, _C20, *map(_rotated, _C12_TO_C19)), start=1)
)
INFEASIBLE = (17, 19, 26, 28)
