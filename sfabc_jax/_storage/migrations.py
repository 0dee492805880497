"""Turns the arrays of a version-1 file into version 2's. Only SFABCPlus's differ."""

import numpy as np

Arrays = dict[str, np.ndarray]

_EPOCH, _LOCAL = "colony.extra.epoch.", "colony.extra.local."
_GAUSSIAN, _BEST = "colony.extra.gaussian.", "colony.best."


def from_version_1(arrays: Arrays, method: str | None, asked: bool) -> Arrays:
    """The colony goes on as it was, and the local search starts again from the record.

    SFABCPlus no longer repeats an ask/tell cycle that was under way. Its told points are entered
    into the record, and so are its asked ones, the *strays*, once they are told.
    """
    if method != "sfabc-plus":
        return arrays
    new = arrays | {
        _EPOCH + "memory.steps": arrays[_EPOCH + "habits.steps"],
        _EPOCH + "memory.rewards": arrays[_EPOCH + "habits.yields"],
    }
    new |= {_GAUSSIAN + name: leaf for name, leaf in _gaussian(arrays).items()}
    if _LOCAL + "turn" in arrays:
        new |= {_LOCAL + name: leaf for name, leaf in _local_search(arrays).items()}
    for name in [name for name in arrays if name.startswith("told.")]:
        table = new.pop(name)
        told = ~np.isnan(table[len(arrays[_BEST + "x"]) :]).all(0)
        new |= with_points(new, table[:, told])
    if asked:
        new["strays"] = arrays["waiting"][:, arrays["wanted"]]
    return new


def with_points(arrays: Arrays, table: np.ndarray) -> Arrays:
    """One run's changed arrays, after evaluating the columns (x, f, g, h) outside any cycle."""
    old = [arrays[_BEST + name] for name in ("x", "f", "excess", "g", "h")]
    x, (f,), g, h = np.split(table, np.cumsum([len(old[0]), 1, len(old[3])]))
    excess = np.maximum(g, 0).sum(0)
    usable = np.isfinite(f) & np.isfinite(excess) & np.isfinite(h).all(0)
    fresh = x, np.where(usable, f, np.inf), np.where(usable, excess, np.inf), g, h
    x, f, excess, g, h = (np.concatenate(pair, -1) for pair in zip(old, fresh, strict=True))
    violation = excess + np.fmax(abs(h) - arrays["tolerance"], 0).sum(0)
    kept = np.lexsort((f, violation))[: len(old[1])]
    best = {"x": x, "f": f, "excess": excess, "g": g, "h": h}
    spent = {"colony.evaluations": arrays["colony.evaluations"] + table.shape[1]}
    return spent | {_BEST + name: leaf[..., kept] for name, leaf in best.items()}


def _gaussian(arrays: Arrays) -> Arrays:
    """Out of use until the colony is next scattered, which sets the rest."""
    zero = np.zeros_like(arrays["colony.sources.x"][..., :1])
    root = np.broadcast_to(zero[..., None, :, :], zero.shape[:-1] + zero.shape[-2:])
    unused = np.zeros_like(arrays[_EPOCH + "spent"])
    return {"in_use": unused, "mean": zero, "root": root, "path": zero}


def _local_search(arrays: Arrays) -> Arrays:
    """What version 2 adds or means otherwise. Leaves that kept their names stay as they are."""
    count, real = np.zeros_like(arrays[_LOCAL + "turn"]), np.zeros_like(arrays[_LOCAL + "floor"])
    iterations = 30 * (arrays["colony.sources.x"].shape[-2] + 2)
    return {
        "search.shift": np.zeros_like(arrays[_LOCAL + "search.plan.z"]),
        "search.plan.expected": arrays[_LOCAL + "search.at.values"],
        "search.iterations": count,
        "search.corrections": count,
        "search.status": count + 1,  # ended
        "search.stage": count + 1,
        "search.stale": count > 0,
        "search.interior": count > 0,
        "account.credit": real + iterations,
        "account.rate": real + 0.5,
        "in_window": count == 0,
        "closing": count > 0,
        "turn": count + 1,  # from the record
        "baseline": real + np.inf,
        "endings": np.repeat(count[..., None, :], 5, -2),
    }
