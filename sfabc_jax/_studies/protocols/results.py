"""A finished protocol's chunks as tables."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sfabc_jax import stats
from sfabc_jax._results.result import History
from sfabc_jax._studies.protocols.protocol import OUTCOMES, Protocol
from sfabc_jax._studies.study import Study, as_csv
from sfabc_jax.stats._measures import mean_violation
from sfabc_jax.stats._tables import provenance


@dataclass(frozen=True)
class StudyResults:
    protocol: Protocol
    study: Study

    @functools.cached_property
    def runs(self) -> pd.DataFrame:
        frame = self._frame("", OUTCOMES)
        if "g" in self._chunks[0]:
            v = np.array(list(map(mean_violation, *self.constraints().values())))
            # g is evaluated again after a run, and may then round to the other side of 0.
            frame["mean_violation"] = np.where(
                frame["feasible"], 0, v + frame["violation"] * (v == 0)
            )
        return frame

    @property
    def runs_with_constraints(self) -> pd.DataFrame:
        return self.runs.assign(**self.constraints())

    @functools.cached_property
    def history(self) -> pd.DataFrame:
        return self._frame("history_", History._fields)

    @functools.cached_property
    def checkpoints(self) -> pd.DataFrame:
        frame = self._frame("checkpoint_", OUTCOMES)
        frame.insert(3, "checkpoint", np.resize(self.protocol.checkpoints, len(frame)))
        return frame

    @functools.cached_property
    def successes(self) -> pd.DataFrame:
        """Each run as it stood at its first success, or else at its end."""
        return self._frame("success_", OUTCOMES)

    def constraints(self, prefix: str = "") -> dict[str, list[np.ndarray]]:
        """The `g` and `h` of each row of `runs`, or with its prefix, of `checkpoints`."""

        def rows(values: np.ndarray) -> list[np.ndarray]:
            return [values[index] for index in np.ndindex(values.shape[:-1])]

        return {
            name: [row for chunk in self._chunks for row in rows(chunk[prefix + name])]
            for name in "gh"
        }

    def data_files(self) -> dict[str, str]:
        frames = {"runs": self.runs, "summary": stats.summary(self.runs), "history": self.history}
        if self.protocol.checkpoints:
            frames |= {"checkpoints": self.checkpoints, "successes": self.successes}
        files = {f"{name}.csv": as_csv(frame) for name, frame in frames.items()}
        return files | {"solutions.csv": as_csv(self._solutions(), missing="")}

    def caveats(self) -> list[str]:
        """What every report says of its runs: the evaluations that they spent, and any float32."""
        spent = self.runs["evaluations"]
        least, most = spent.min(), spent.max()
        amount = f"{most:,}" if least == most else f"from {least:,} to {most:,}"
        found = [f"The runs spent {amount} evaluations each."]
        if short := (spent < self.runs["budget"]).sum():
            found += [f"{short:,} of the {len(spent):,} ended short of their budget."]
        if self.protocol.settings["precision"] != "float64":
            found += ["These runs were made, and judged feasible or not, in float32."]
        return found

    def departures(self, rivals: str) -> list[str]:
        """How these runs differ from those of the rivals, who kept to the competition's rules."""
        protocol, rules, found = self.protocol, self.protocol.rules, []
        if protocol.runs != rules.runs:
            found += [
                f"The {rivals} had {rules.runs} runs of each problem, and these have "
                f"{protocol.runs}."
            ]
        if any(protocol.budget(name) != rules.budget(name) for name in protocol.problems):
            found += [
                f"These runs had {protocol.max_evaluations:,} evaluations, unlike the {rivals}."
            ]
        return found

    @property
    def _chunks(self) -> list[dict[str, np.ndarray]]:
        return [self.study.chunks[number] for number in range(len(self.protocol.pairs))]

    @functools.cached_property
    def _provenance(self) -> pd.DataFrame:
        """The `options`, `budget` and `key` of each chunk."""
        protocol = self.protocol
        return pd.DataFrame(
            provenance(protocol.methods[method], protocol.key, protocol.budget(problem))
            for problem, method in protocol.pairs
        )

    def _frame(self, prefix: str, names: Iterable[str]) -> pd.DataFrame:
        """One row for each element of these arrays, which lead with an axis of runs."""
        values = {
            name: np.stack([chunk[prefix + name] for chunk in self._chunks]) for name in names
        }
        pair, run = (index.ravel() for index in np.indices(values["f"].shape)[:2])
        problem, method = np.array(self.protocol.pairs, object)[pair].T
        frame = pd.DataFrame({"problem": problem, "method": method, "run": run})
        for name, array in values.items():
            frame[name] = array.ravel().astype({"f": float, "i": int, "b": bool}[array.dtype.kind])
        if maximized := [name for name, p in self.protocol.problems.items() if p.maximize]:
            frame["maximize"] = frame["problem"].isin(maximized)
        return frame.join(self._provenance.iloc[pair].reset_index(drop=True))

    def _solutions(self) -> pd.DataFrame:
        """A category is given by its name."""
        points = [pd.DataFrame(chunk["x"].astype(float)) for chunk in self._chunks]
        for frame, (problem, _) in zip(points, self.protocol.pairs, strict=True):
            for index, kind in self.protocol.problems[problem]._variables.categories:
                frame[index] = frame[index].map(dict(enumerate(kind.names)))
        labels = self.runs[["problem", "method", "run"]]
        return labels.join(pd.concat(points, ignore_index=True).add_prefix("x"))
