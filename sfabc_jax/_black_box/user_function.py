"""A user's function with its further arguments."""

import inspect
from collections.abc import Callable, Sized
from typing import Any, NamedTuple

import numpy as np

from problems_jax._internals import Variables, describe

Function = Callable[..., Any]


class UserFunction(NamedTuple):
    """Every call gets an array of its own, which it may change or keep."""

    wrapped: Function
    args: tuple[object, ...]
    name: str  # for messages
    takes_labels: bool = True  # False for our own functions, which need a category's index
    labels: Variables | None = None  # if there are categories to look up

    @classmethod
    def of(cls, function: Function, args: Any, role: str) -> "UserFunction":
        return cls(function, _read_args(function, args), describe(function, role))

    def labelled(self, variables: Variables) -> "UserFunction":
        """One that is given the value of each category, not its index."""
        return (
            self._replace(labels=variables) if variables.categories and self.takes_labels else self
        )

    def input_at(self, x: np.ndarray) -> np.ndarray:
        """What the function gets for a flat point, or for such points as columns."""
        return x.copy() if self.labels is None else self.labels.labelled(x.T).T

    def __call__(self, x: np.ndarray) -> object:
        return self.wrapped(self.input_at(x), *self.args)


def _read_args(function: Function, args: Any) -> tuple[object, ...]:
    """`differential_evolution` unpacks any sequence, and SciPy's `minimize` only a tuple.

    So an array or a list is one argument if the function could not take its items.
    """
    if args is None or isinstance(args, tuple):
        return args or ()
    if not np.iterable(args):
        return (args,)
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in functions have none
        return tuple(args)
    if isinstance(args, Sized) and takes(signature, 2) and not takes(signature, 1 + len(args)):
        return (args,)
    return tuple(args)


def takes(signature: inspect.Signature, count: int) -> bool:
    """Whether a function can be called with this many positional arguments."""
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True
