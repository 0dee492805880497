"""A user's function with its further arguments."""

import inspect
from collections.abc import Callable, Sized
from typing import Any, NamedTuple

import numpy as np

from problems_jax._internals import Variables, describe

Function = Callable[..., Any]


class Call(NamedTuple):
    """Every call gets an array of its own, which it may change or keep."""

    function: Function
    args: tuple[object, ...]
    name: str  # for messages
    takes_labels: bool = True  # False for our own functions, which need a category's index
    labels: Variables | None = None  # if there are categories to look up

    @classmethod
    def of(cls, function: Function, args: Any, role: str) -> "Call":
        return cls(function, _read_args(function, args), describe(function, role))

    def among(self, variables: Variables) -> "Call":
        return (
            self._replace(labels=variables) if variables.categories and self.takes_labels else self
        )

    def __call__(self, x: np.ndarray) -> object:
        """At a flat point, or at such points as columns."""
        x = x.copy() if self.labels is None else self.labels.labelled(x.T).T
        return self.function(x, *self.args)


def _read_args(function: Function, args: Any) -> tuple[object, ...]:
    """`differential_evolution` unpacks any sequence, and SciPy's `minimize` only a tuple.

    So an array or a list is one argument if the function could not take its items.
    """
    if args is None or isinstance(args, tuple):
        return args or ()
    if not np.iterable(args):
        return (args,)
    if not isinstance(args, Sized) or _fits(function, len(args)) or not _fits(function, 1):
        return tuple(args)
    return (args,)


def _fits(function: Function, count: int) -> bool:
    """Whether it takes x and this many arguments, for all that its signature says."""
    try:
        inspect.signature(function).bind(*[None] * (1 + count))
    except TypeError:
        return False
    except ValueError:  # some built-in functions have none
        pass
    return True
