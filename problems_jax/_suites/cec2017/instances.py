"""One problem of a family, and its name: "c03-d30" is the organisers', "c03-d30-i2" a drawn one."""

import functools
import numbers
import re
from typing import NamedTuple

from problems_jax._suites.cec2017 import transforms
from problems_jax._suites.cec2017.families import FAMILIES, INFEASIBLE
from problems_jax._suites.definition import Definition
from problems_jax._suites.info import ProblemInfo

SOURCE = (
    "Wu, Mallipeddi and Suganthan (2017), Problem definitions and evaluation criteria for the CEC "
    "2017 competition on constrained real-parameter optimization, as in its C++ code"
)
DEFAULT_DIMENSION = 10
EVALUATIONS_A_VARIABLE = 20_000

_NAME = re.compile(r"c(\d\d)(?:-d(\d+))?(?:-i(\d+))?")


class Instance(NamedTuple):
    number: int
    dimension: int
    seed: int | None  # None for the organisers' shift and rotations

    @property
    def name(self) -> str:
        drawn = "" if self.seed is None else f"-i{self.seed}"
        return f"c{self.number:02}-d{self.dimension}{drawn}"

    @property
    def budget(self) -> int:
        return EVALUATIONS_A_VARIABLE * self.dimension

    def definition(self) -> Definition:
        family, n = FAMILIES[self.number], self.dimension
        box = [-family.half_width] * n, [family.half_width] * n
        entry = Definition(self.name, family.objective, *box, family.ineq, family.eq)
        if self.seed is None:
            return entry._replace(read=functools.partial(transforms.read, self.number, n))
        return entry._replace(args=transforms.draw(self.number, n, self.seed))


def instance_named(name: str) -> Instance | None:
    """The instance whose problem has just this name, if there is one."""
    try:
        found = choose(name, has_data=True)
    except ValueError:
        return None
    return found if found and found.name == name else None


def choose(
    name: str, dimension: int | None = None, instance: int | None = None, has_data: bool = False
) -> Instance | None:
    """What `get`'s arguments ask for, or None if the name is not one of this suite's."""
    if not (parts := _split(name)):
        return None
    if has_data and instance is not None:
        raise ValueError(
            "Pass data, for the organisers' instance, or instance, for a drawn one, but not both."
        )
    dimension = _agreed(name, "dimension", parts[1], dimension, least=2)
    instance = _agreed(name, "instance", parts[2], instance, least=0)
    if instance is None and not has_data:
        instance = 0
    return Instance(parts[0], dimension or DEFAULT_DIMENSION, instance)


def record(name: str, instance: Instance) -> ProblemInfo:
    return ProblemInfo(
        name=name,
        title=FAMILIES[instance.number].title,
        dimension=instance.dimension,
        x_star=None,
        f_star=None,
        source=SOURCE,
        notes="No point is feasible." * (instance.number in INFEASIBLE),
    )


def _split(name: str) -> tuple[int, int | None, int | None] | None:
    match = _NAME.fullmatch(name) if isinstance(name, str) else None
    if not match or int(match[1]) not in FAMILIES:
        return None
    dimension, instance = (None if text is None else int(text) for text in match.groups()[1:])
    return int(match[1]), dimension, instance


def _agreed(name: str, what: str, named: int | None, given: int | None, least: int) -> int | None:
    """A number that may be in the name, in an argument, or in both."""
    value = named if given is None else given
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{what} must be an integer, got {value!r}")
    if not least <= value < 2**32:
        raise ValueError(f"{what} must be at least {least} and below 2**32, got {value}")
    if named not in (None, value):
        raise ValueError(f"The name {name!r} has the {what} {named}, but {what}={given} was given.")
    return int(value)
