"""One row for each child that can be compared with a sibling, and an account of the others."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesfert.episodes.arrays import offsets_of, starts_run
from bayesfert.episodes.child_segments import potential_end
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.segments import Segments
from bayesfert.specification import ChildDeath, ChildOutcome
from bayesfert.years import TIME_TOLERANCE


@dataclass(frozen=True)
class Sibships:
    """Children in the order of their mothers."""

    woman: np.ndarray
    #: The child's position in ``births``.
    child: np.ndarray
    outcome: np.ndarray
    variables: dict[str, Any]

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(np.flatnonzero(starts_run(self.woman)), append=len(self.woman))

    @cached_property
    def offsets(self) -> np.ndarray:
        return offsets_of(self.sizes)

    @cached_property
    def number(self) -> np.ndarray:
        """For each child, its sibship."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def eldest(self) -> np.ndarray:
        """For each child, the row of the first in its sibship."""
        return self.offsets[self.number]

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.number, values, len(self))

    def where(self, chosen: np.ndarray) -> Sibships:
        """The sibships for which ``chosen`` is true."""
        rows = np.flatnonzero(chosen[self.number])
        variables = {name: values[rows] for name, values in self.variables.items()}
        return Sibships(self.woman[rows], self.child[rows], self.outcome[rows], variables)

    def discordant(self) -> Sibships:
        """The sibships whose children do not all have the same outcome."""
        return self.where(self.totals(self.outcome != self.outcome[self.eldest]) > 0)


def find_sibships(
    process: ChildDeath | ChildOutcome, segments: Segments, lives: Lives, entry: np.ndarray | None
) -> Sibships:
    """The children whose outcome is known, less those born before their mother's date of ``entry``.

    The outcome of a death process is death before the age ``until``.
    """
    rows = np.flatnonzero(segments.begins_spell)
    if isinstance(process, ChildDeath):
        last = np.flatnonzero(starts_run(segments.spell[::-1])[::-1])
        known = _followed(process, segments, last, lives)
        rows, outcome = rows[known], segments.event[last[known]].astype(float)
    else:
        assert segments.outcome is not None
        outcome = segments.outcome
    if entry is not None:
        seen = segments.origin[rows] >= entry[segments.woman[rows]] - TIME_TOLERANCE
        rows, outcome = rows[seen], outcome[seen]
    variables = {name: values[rows] for name, values in (segments.variables | segments.clocks).items()}
    if "child_age" in variables and process.continuous:
        # Any age serves that all children share, except zero, which has no logarithm.
        variables["child_age"] = np.full(len(rows), TIME_TOLERANCE)
    return Sibships(segments.woman[rows], segments.spell[rows], outcome, variables)


def _followed(process: ChildDeath, segments: Segments, last: np.ndarray, lives: Lives) -> np.ndarray:
    """Whether each child was followed to ``until``, or would have been had it lived.

    To keep the deaths among children born too late, but not the survivors, would make the last-born frail.
    """
    age = process.ages[1] - TIME_TOLERANCE
    end = np.minimum(potential_end(lives), process.last_date(lives.whole_years) - lives.whole_years)
    could_reach = (end - lives.child_born)[segments.spell[last]]
    could_reach += 0.5 * (lives.whole_years and process.continuous)
    return (could_reach >= age) & (segments.event[last] | (segments.stop[last] >= age))
