"""Ask for points, evaluate them anywhere, and tell their values."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from problems_jax import Problem
from sfabc_jax._compat import enable_x64
from sfabc_jax._drivers.job import make_job
from sfabc_jax._frontends.returns import as_numbers
from sfabc_jax._frontends.run import Run
from sfabc_jax._frontends.solve import read_key
from sfabc_jax._methods.base import Method
from sfabc_jax._results.result import Result
from sfabc_jax._results.state import State
from sfabc_jax._storage import checkpoint

_KIND = "ask-tell"


class AskTell:
    """One run whose points are evaluated by the caller. It works in NumPy float64.

    The arguments are those of `Problem` and `solve`. With the same key and the same values it
    visits the points that `solve` does, but for rounding in `SFABCPlus`'s local search.

    >>> search = AskTell([-1, -1], [1, 1], jax.random.key(0), max_evaluations=4000)
    >>> while not search.done:
    ...     x = search.ask()
    ...     search.tell((x**2).sum(1), ineq=1 - x.sum(1))
    >>> round(float(search.result.f), 2), bool(search.result.feasible)
    (0.5, True)
    """

    def __init__(
        self,
        lower: Any,
        upper: Any,
        key: jax.Array,
        method: Method | str | None = None,
        *,
        integrality: Any = None,
        choices: Mapping[Any, Sequence[float]] | None = None,
        maximize: bool = False,
        x0: Any = None,
        max_evaluations: int | None = None,
        target: float | None = None,
        stall: int | None = None,
    ) -> None:
        kinds: dict[str, Any] = {"integrality": integrality, "choices": choices}
        stops = {"max_evaluations": max_evaluations, "target": target, "stall": stall}
        with enable_x64(True):
            self._problem = Problem(_elsewhere, lower, upper, maximize=maximize, **kinds)
            job = make_job(self._problem, read_key(key), method, x0=x0, black_box=True, **stops)
        # NaN asks for a random source, so that any number of given ones meets the same program.
        first = np.full((job.method.sn, len(job.lower)), np.nan)
        if job.x0 is not None:
            first[: len(job.x0)] = job.x0
        self._job = dataclasses.replace(job, x0=first)
        self._run = Run.begin(self._job)
        self._asked = False

    @property
    def done(self) -> bool:
        """Whether the run has stopped. `result.status` says why."""
        return not len(self._run.wanted)

    @property
    def result(self) -> Result:
        """The best of all the points told so far."""
        return self._run.result()

    @property
    def state(self) -> State:
        """The colony after its last whole cycle."""
        return self._run.state()

    def ask(self) -> Any:
        """The points to evaluate next, along a leading axis. Their number varies.

        Until their values are told, asking again gives the same points.
        """
        run = self._run
        if self.done:
            raise RuntimeError("the run is over: check `done` before asking, and read `result`")
        self._asked = True
        return run.job.space.point(run.block.T[run.wanted])

    def tell(self, f: Any, ineq: Any = None, eq: Any = None) -> None:
        """Takes the values at all the points last asked for, in their order. NaN marks a failure.

        A call that is refused changes nothing.

        Args:
            f: the objective, (points,).
            ineq, eq: g <= 0 and h = 0, each (points, constraints), or (points,) for one.
        """
        if not self._asked:
            raise RuntimeError("no points are waiting for values: call ask before each tell")
        run = self._run
        count = int(np.count_nonzero(run.wanted))
        f, g, h = _rows(f, "f", count), _rows(ineq, "ineq", count), _rows(eq, "eq", count)
        if f.shape[1] != 1:
            raise ValueError(f"f must hold one value for each point, ({count},), got {f.shape}")
        counts = g.shape[1], h.shape[1]
        if run.counts not in (None, counts):
            raise ValueError(
                f"the numbers of inequalities and equalities were {run.counts} before, "
                f"and are {counts} now"
            )
        self._run, self._asked = run.told(run.table(f[:, 0], g, h), counts), False

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the run to a file, atomically. Points may be waiting for their values."""
        run = self._run
        header = {"settings": self._settings(), "counts": run.counts, "asked": self._asked}
        # A cycle under way is kept as its first state and the values since, and is run again.
        arrays = {f"told.{turn}": table for turn, table in enumerate(run.tables)}
        arrays |= {"waiting": run.block, "wanted": run.wanted}
        state = None if run.counts is None else run.state(keep_g=True)
        checkpoint.write(path, _KIND, self._problem, state, header, arrays)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Goes on from a saved run, which had the same variables and method as this one.

        Raises:
            ValueError: naming the cause, if the file does not fit. Nothing is changed then.
        """
        with enable_x64(True):
            file = checkpoint.read(path, _KIND, self._problem)
            for name, value in self._settings().items():
                if (saved := file.header["settings"].get(name)) != value:
                    raise file.refusal(f"was saved with {name}={saved!r}, not {value!r}")
            if file.header["counts"] is None:
                run = Run.begin(self._job)
            else:
                counts = tuple(file.header["counts"])
                state = file.state(self._problem, *counts)
                run = Run.resume(dataclasses.replace(self._job, start=state, x0=None), counts)
        turn = 0
        while (table := file.arrays.get(f"told.{turn}")) is not None:
            _check_same_points(file, run.block, table[: len(run.block)])
            run, turn = run.told(table, counts), turn + 1
        if file.header["asked"]:
            _check_same_points(file, run.wanted, file.array("wanted"))
            _check_same_points(file, run.block, file.array("waiting"))
            run = run._replace(block=file.array("waiting"))
        self._run, self._asked = run, file.header["asked"]

    def _settings(self) -> dict[str, Any]:
        method = self._job.method
        given = {spec.name: getattr(method, spec.name) for spec in dataclasses.fields(method)}
        plain = {k: "a schedule" if callable(v) else np.asarray(v).item() for k, v in given.items()}
        return {"method": method._name} | plain


def _elsewhere(x: Any) -> Any:
    raise NotImplementedError("the caller evaluates the points")


def _rows(values: Any, name: str, count: int) -> np.ndarray:
    if values is None and name != "f":
        return np.empty((count, 0))
    array = as_numbers(values, name, amounts=name != "f")
    if array.ndim > 2 or len(np.atleast_1d(array)) != count:
        raise ValueError(
            f"{name} has shape {array.shape}, but must have a row for each of the {count} points "
            "that were asked for"
        )
    return array.reshape(count, array.size // count)


def _check_same_points(file: checkpoint.File, again: np.ndarray, saved: np.ndarray) -> None:
    """Another machine may round differently, and then the saved points are the ones used."""
    scale = abs(saved.astype(float)).max(initial=0)
    if again.shape != saved.shape or not np.allclose(again, saved, 0, 1e-9 * scale):
        raise file.refusal(
            "was saved within a cycle that these arguments do not repeat: give the same key, x0, "
            "schedules and stopping rules"
        )
