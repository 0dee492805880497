"""Successive halving (Karnin, Koren and Somekh, ICML 2013), by mean rank over the problems."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sfabc_jax import stats
from sfabc_jax._studies.settings import Settings

# Five rounds cost 3/16 of giving every setting the finalists' runs.
_ROUNDS = 5
# Beyond about this many settings, a larger budget is spent on more runs of each.
_ENOUGH_SETTINGS = 256


@dataclass(frozen=True)
class Race:
    """After each round the worse half of the settings is dropped, and the others' runs double.

    Runs come in blocks. A block has a key of its own, and gives each remaining setting the same
    number of runs on each problem, so that one compiled program serves all the rounds.

    Attributes:
        settings: how many start.
        runs: of a setting on a problem, in one block.
    """

    settings: int
    runs: int = 1

    @classmethod
    def within(cls, max_runs: int, problems: int, settings: int | None) -> "Race":
        """The largest that fits, of this many settings if they are given."""
        budget, smallest = max_runs // problems, cls(settings or 2)
        if budget < smallest.cost:
            raise ValueError(
                f"max_runs must be at least {smallest.cost * problems:,} to race "
                f"{smallest.settings:,} settings on these problems, got {max_runs:,}"
            )
        if settings is None:
            runs = max(budget // cls(_ENOUGH_SETTINGS).cost, 1)
            settings = max(n for n in range(2, 2 * _ENOUGH_SETTINGS) if cls(n, runs).cost <= budget)
        return cls(settings, budget // cls(settings).cost)

    @property
    def rounds(self) -> list[tuple[int, int]]:
        """The settings and the new blocks of each."""
        count = min(_ROUNDS, (self.settings - 1).bit_length())  # the last has at least two settings
        return [(math.ceil(self.settings / 2**i), 2 ** max(i - 1, 0)) for i in range(count)]

    @property
    def cost(self) -> int:
        """The runs on each problem."""
        return self.runs * sum(settings * blocks for settings, blocks in self.rounds)

    def run(
        self, settings: Settings, solve: Callable[[Settings, int], pd.DataFrame]
    ) -> tuple[Settings, pd.DataFrame]:
        """The winner, and all the runs. `solve` gives some settings' runs in the nth block."""
        blocks: list[pd.DataFrame] = []
        for count, new_blocks in self.rounds:
            if blocks:
                settings = _leaders(settings, blocks, count)
            for _ in range(new_blocks):
                blocks.append(solve(settings, len(blocks)))
        return _leaders(settings, blocks, 1), pd.concat(blocks, ignore_index=True)


def _leaders(settings: Settings, blocks: list[pd.DataFrame], count: int) -> Settings:
    """Ranked among themselves, since only they have run all the blocks."""
    runs = pd.concat(blocks, ignore_index=True)
    runs = runs[runs["setting"].isin(settings.numbers)]
    scores = stats.ranks(runs).groupby(runs["setting"]).mean()[settings.numbers]
    return settings[np.sort(np.argsort(scores.round(12).to_numpy(), kind="stable")[:count])]
