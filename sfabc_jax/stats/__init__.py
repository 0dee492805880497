"""Measures and tests for tables of runs.

Each function takes a pandas DataFrame with one row a run and the columns `problem`, `f` and
`violation`. The columns `method`, `setting` and `checkpoint` divide the runs into groups,
`feasible` defaults to `violation == 0`, and a true `maximize` says that a larger `f` is better.
Infeasible runs rank below all feasible ones, by violation, and their `f` enters no average.
"""

from sfabc_jax.stats._files import read_csv
from sfabc_jax.stats._measures import error_table, success, summary
from sfabc_jax.stats._runs import ranks
from sfabc_jax.stats._significance import bootstrap, friedman, holm, mann_whitney
from sfabc_jax.stats._sobol import sobol

__all__ = [
    "bootstrap",
    "error_table",
    "friedman",
    "holm",
    "mann_whitney",
    "ranks",
    "read_csv",
    "sobol",
    "success",
    "summary",
]
