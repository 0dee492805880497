"""The code of a user's own method as text, so that a study can tell when it has been edited."""

import sys
import warnings
from types import CodeType

import jax

from problems_jax import Problem
from sfabc_jax import _version
from sfabc_jax._methods.base import Method
from sfabc_jax._solve import solve


def code_texts(method: Method, problem: Problem | None) -> dict[str, str]:
    """Each text under the releases within which it can be compared.

    The traced program also shows the helpers that the class calls and the globals that it reads.
    The bytecode outlasts a new JAX, and covers the branches that this problem does not take.
    """
    classes = [cls for cls in type(method).__mro__ if not cls.__module__.startswith("sfabc_jax.")]
    bytecode = [
        _bytecode(member.__code__)
        for cls in classes
        for name, member in sorted(vars(cls).items())
        if hasattr(member, "__code__") and not name.startswith("__")
    ]
    texts = {"python {}.{}".format(*sys.version_info): "".join(bytecode)}
    if problem is not None:
        with warnings.catch_warnings(action="ignore"):  # the study's own runs give them
            lowered = jax.jit(lambda key: solve(problem, key, method).f).lower(jax.random.key(0))
        texts[f"jax {jax.__version__}, sfabc-jax {_version.__version__}"] = lowered.as_text()
    return texts


def _bytecode(code: CodeType) -> str:
    """Without its file and line numbers, or the order of a set, which differs between processes."""

    def spelt(constant: object) -> object:
        if isinstance(constant, frozenset):
            return sorted(map(repr, constant))
        return _bytecode(constant) if isinstance(constant, CodeType) else constant

    return repr((code.co_name, code.co_code, code.co_names, [*map(spelt, code.co_consts)]))
