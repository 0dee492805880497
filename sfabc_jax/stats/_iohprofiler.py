"""Writes histories in the format of IOHprofiler's logger."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from sfabc_jax.stats._ecdf import best_errors
from sfabc_jax.stats._groups import RUN_ID
from sfabc_jax.stats._results import Histories
from sfabc_jax.stats._runs import Optimum, dimension_of

_FORMAT_VERSION = "0.3.15"
# Stands for the error of a run that has no feasible point yet, since JSON has no infinity.
_INFEASIBLE = 1e300


def to_iohprofiler(
    history: Histories,
    folder: str | os.PathLike[str],
    *,
    f_star: Optimum | None = None,
    dimension: int | Mapping[str, int] | None = None,
) -> None:
    """Writes histories in IOHprofiler's format, which `iohinspector` opens.

    The value written is the error of the best feasible point so far, which is never below 0, and
    is 1e300 until there is one. Each setting of each method is an algorithm. Problems are numbered
    from 1 in the order of their names, so export together all that is to be compared.

    Args:
        history: Results with a history, or a table of histories.
        folder: A new or empty folder.
        f_star: The best-known f, as in `success`.
        dimension: The number of variables, as in `ecdf`.
    """
    records, folder = best_errors(history, f_star), Path(folder)
    records["error"] = records["error"].clip(0, _INFEASIBLE)
    problems = sorted({*records["problem"]})
    sizes = {name: dimension_of(name, dimension) for name in problems}
    if folder.exists() and any(folder.iterdir()):
        raise FileExistsError(f"{folder} is not empty, and a reader would mix its files with these")

    for place, (method, own) in enumerate(records.groupby("method", sort=False), 1):
        for problem, rows in own.groupby("problem", observed=True):
            number, root = problems.index(problem) + 1, folder / f"algorithm-{place}"
            path = f"data_f{number}/IOHprofiler_f{number}_DIM{sizes[problem]}.dat"
            runs = [_improvements(run) for _, run in rows.groupby(RUN_ID)]
            index = {
                "version": _FORMAT_VERSION,
                "suite": "sfabc-jax",
                "function_id": number,
                "function_name": str(problem) or "problem",
                "maximization": False,
                "algorithm": {"name": method or "method", "info": ""},
                "attributes": ["evaluations", "raw_y"],
                "scenarios": [
                    {"dimension": sizes[problem], "path": path, "runs": list(map(_entry, runs))}
                ],
            }
            (root / path).parent.mkdir(parents=True)
            (root / path).write_text("".join(map(_lines, runs)))
            (root / f"IOHprofiler_f{number}.json").write_text(json.dumps(index, indent=1))


def _improvements(run: pd.DataFrame) -> pd.Series:
    """Errors by evaluations. A reader knows a new run by its record of evaluation 1."""
    errors = run["error"].groupby(run["evaluations"].astype(int).clip(lower=1)).min()
    errors = errors.reindex(errors.index.union([1]), fill_value=_INFEASIBLE)
    return errors[(errors.diff() != 0) | (errors.index == errors.index[-1])]


def _entry(errors: pd.Series) -> dict[str, object]:
    best = {"evals": int(errors.idxmin()), "y": float(np.min(errors)), "x": []}
    return {"instance": 1, "evals": int(errors.index[-1]), "best": best}


def _lines(errors: pd.Series) -> str:
    return "evaluations raw_y\n" + "".join(f"{count} {error}\n" for count, error in errors.items())
