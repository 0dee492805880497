"""A finished protocol's chunks as tables and files."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from problems_jax._internals import DEFINITIONS, records
from sfabc_jax import stats
from sfabc_jax._results.result import History
from sfabc_jax._studies import tables
from sfabc_jax._studies.protocols import comparison, competition, competition_tables, official
from sfabc_jax._studies.protocols.competition_report import competition_report
from sfabc_jax._studies.protocols.paper_report import reproduce_report
from sfabc_jax._studies.protocols.protocol import OUTCOMES, Protocol
from sfabc_jax._studies.study import Study, as_csv
from sfabc_jax.stats._measures import mean_violation


@dataclass(frozen=True)
class Outcome:
    protocol: Protocol
    study: Study

    @functools.cached_property
    def runs(self) -> pd.DataFrame:
        frame = self._frame("", OUTCOMES)
        if self.protocol.name == "cec2020":
            v = np.array(list(map(mean_violation, *self._constraints.values())))
            # g is evaluated again after a run, and may then round to the other side of 0.
            frame["mean_violation"] = np.where(
                frame["feasible"], 0, v + frame["violation"] * (v == 0)
            )
        return frame

    @functools.cached_property
    def standing(self) -> competition.Standing:
        return competition.standing(self.runs.assign(**self._constraints))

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

    @functools.cached_property
    def official_tables(self) -> dict[str, tables.Table]:
        if not self.protocol.official:
            return {}
        constraints = {
            name: [
                row for chunk in self._chunks for run in chunk[f"checkpoint_{name}"] for row in run
            ]
            for name in "gh"
        }
        return official.tables(self.checkpoints.assign(**constraints), self.successes)

    def text(self) -> str:
        if self.protocol.name == "cec2020":
            return competition_tables.text(self.standing) + tables.wrapped(*self._caveats())
        official = "\n".join(map(tables.to_text, self.official_tables.values()))
        return (official or comparison.text(self.runs)) + tables.wrapped(*self._caveats())

    def data_files(self) -> dict[str, str]:
        frames = {"runs": self.runs, "summary": stats.summary(self.runs), "history": self.history}
        if self.protocol.official:
            frames |= {"checkpoints": self.checkpoints, "successes": self.successes}
        files = {f"{name}.csv": as_csv(frame) for name, frame in frames.items()}
        return files | {"solutions.csv": as_csv(self._solutions(), missing="")}

    def report_files(self) -> dict[str, str]:
        if self.protocol.name == "cec2020":
            return competition_report(self.standing, self.study.manifest, self._caveats())
        history = self.successes if self.protocol.official else self.history
        return reproduce_report(
            self.runs, history, self.study.manifest, self.official_tables, self._caveats()
        )

    @property
    def _chunks(self) -> list[dict[str, np.ndarray]]:
        return [self.study.chunks[number] for number in range(len(self.protocol.pairs))]

    @property
    def _constraints(self) -> dict[str, list[np.ndarray]]:
        """Each run's g and h at its end."""
        return {name: [row for chunk in self._chunks for row in chunk[name]] for name in "gh"}

    def _caveats(self) -> list[str]:
        budget, caveats = self.protocol.max_evaluations, []
        if budget is not None and self.protocol.name == "paper":
            caveats += [f"These runs had {budget:,} evaluations each; the paper allows 240,000."]
        if self.protocol.name == "cec2020":
            caveats += self._departures()
        if self.protocol.settings["precision"] != "float64":
            caveats += ["These runs were made, and judged feasible or not, in float32."]
        return caveats

    def _departures(self) -> list[str]:
        """How these runs differ from the competition's."""
        protocol, found = self.protocol, []
        if missing := {*records.NAMES} - {*protocol.problems}:
            found += [f"The score covers {len(protocol.problems)} of the 57 problems."]
            if missing == {entry.name for entry in DEFINITIONS if entry.read}:
                found += ["The others need the organisers' tables: see --data."]
        if protocol.runs != 25:
            found += [f"The winners had 25 runs of each problem, and these have {protocol.runs}."]
        if any(protocol.budget(name) != records.budget(name) for name in protocol.problems):
            found += [
                f"These runs had {protocol.max_evaluations:,} evaluations, unlike the winners."
            ]
        return [" ".join(found)] if found else []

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
        return frame

    def _solutions(self) -> pd.DataFrame:
        """A category is given by its name."""
        points = [pd.DataFrame(chunk["x"].astype(float)) for chunk in self._chunks]
        for frame, (problem, _) in zip(points, self.protocol.pairs, strict=True):
            for index, kind in self.protocol.problems[problem]._variables.categories:
                frame[index] = frame[index].map(dict(enumerate(kind.names)))
        labels = self.runs[["problem", "method", "run"]]
        return labels.join(pd.concat(points, ignore_index=True).add_prefix("x"))
