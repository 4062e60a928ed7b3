"""Copies of the real women, real or simulated, and the sums over each group of them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bayesfert.episodes.arrays import expand, offsets_of
from bayesfert.episodes.follow_up import cut_at_entry, entry_dates, with_lapses
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.risk_set import find_segments
from bayesfert.episodes.segments import Segments
from bayesfert.histories import Histories
from bayesfert.specification import Process, Specification


@dataclass(frozen=True)
class Copies:
    """Lives in groups of equal size, one group after another."""

    model: Specification
    lives: Lives
    #: For each life, the position of its woman among the real ones.
    women: np.ndarray
    groups: int = 1
    #: The weight of each real woman, with mean 1. With None, all count alike.
    weights: np.ndarray | None = None

    @classmethod
    def real(cls, model: Specification, histories: Histories, weights: np.ndarray | None = None) -> Copies:
        """The real lives, as one group. Like simulated children, theirs are followed no longer than the mother."""
        lives = Lives.of(histories)
        end, dead = lives.end[lives.mother], ~np.isnan(lives.death_ages[0])
        lives = replace(lives, child_end=np.where(dead, end, np.minimum(lives.child_end, end)))
        return cls(model, lives, np.arange(len(lives.born)), 1, weights)

    def totals(
        self, woman: np.ndarray, level: np.ndarray | int, levels: int, values: ArrayLike = 1.0
    ) -> np.ndarray:
        """Weighted sums of shape (groups, levels), over records of these lives. Level -1 is left out."""
        if self.weights is not None:
            values = self.weights[self.women[woman]] * values
        cell = woman // (len(self.women) // self.groups) * (levels + 1) + (level + 1)
        sums = np.bincount(cell, np.broadcast_to(values, cell.shape), self.groups * (levels + 1))
        return sums.reshape(self.groups, -1)[:, 1:]

    def sums(self, woman: np.ndarray, *columns: ArrayLike) -> np.ndarray:
        """Weighted sums of shape (groups, columns), over records of these lives."""
        return np.hstack([self.totals(woman, 0, 1, values) for values in columns])

    def by_woman(self, woman: np.ndarray) -> np.ndarray:
        """How many of these records each life has, of shape (groups, women)."""
        return np.bincount(woman, minlength=len(self.women)).reshape(self.groups, -1)

    def at_risk(self, process: Process) -> Segments:
        """The process's segments under observation, without its covariates. Births keep their ``order``."""
        segments = time_at_risk(process, with_lapses(self.model, self.lives))
        if (entry := entry_dates(self.model, self.lives.histories)) is None:
            return segments
        pieces, after = cut_at_entry(process, segments, entry)
        return pieces.take(np.flatnonzero(after))


def time_at_risk(process: Process, lives: Lives) -> Segments:
    """The segments with all dates as they stand. Covariates are read only where the lack of one leaves time out."""
    texts = {key: getattr(process, key) for key in process.formulas} if process.missing == "skip" else {}
    bare = texts or dict.fromkeys({"loading", "stayers", "stayers_effect"} & {*type(process).model_fields})
    bare["formula"] = texts.get("formula", "1") + " + order" * (process.type == "birth")
    return find_segments(process.model_copy(update=bare), replace(lives, precision=None))[0]


def repeated(histories: Histories, women: np.ndarray) -> Histories:
    """The women at these positions, which may repeat, with all their rows and under new ids."""
    tables = {"women": histories.women.iloc[women].assign(woman_id=np.arange(len(women)))}
    for name in ("births", "changes", "spells"):
        if (table := getattr(histories, name)) is not None:
            counts = np.bincount(histories.owners(name), minlength=len(histories.women))
            owner, number = expand(counts[women])
            tables[name] = table.iloc[offsets_of(counts)[women][owner] + number].assign(woman_id=owner)
    return replace(histories, **tables)
