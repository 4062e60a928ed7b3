"""Give segments the variables that change by date: those of the timeline, and series by calendar year and age."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayesfert.episodes.arrays import expand, offsets_of, starts_run, tidy
from bayesfert.episodes.lives import Lives, column_values, table_columns
from bayesfert.episodes.segments import Segments, periods_up
from bayesfert.episodes.splitting import period_length
from bayesfert.episodes.timeline import Sight, States, Track
from bayesfert.errors import InputError, some
from bayesfert.expressions import life_term, split_lag
from bayesfert.life_terms import FUTURE, Count, Entered, Missing, Moment
from bayesfert.specification import Process
from bayesfert.years import PREGNANCY, TIME_TOLERANCE

Cuts = tuple[np.ndarray, np.ndarray]


class _Source(Protocol):
    def cuts(self, segments: Segments) -> Iterator[Cuts]:
        """The positions of segments, and times within them at which the value may change."""

    def values(self, segments: Segments) -> Any:
        """The value in each segment, once they are cut."""


def with_varying(
    process: Process, segments: Segments, lives: Lives, names: Collection[str] | None = None
) -> Segments:
    """Cut the segments wherever one of these variables changes, and give each piece its values.

    By default they are those of the process's formulas.
    """
    wanted = process.variables if names is None else names
    names = [name for name in lives.varying_names(process) if name in wanted]
    sources = {name: _source(process, lives, name) for name in names}
    if sources and np.isnan(segments.origin).any():
        raise InputError(f"'{names[0]}' changes by date, so every spell needs an origin_date.")
    if cuts := [own for source in sources.values() for own in source.cuts(segments)]:
        owner, time = (np.concatenate(part) for part in zip(*cuts, strict=True))
        time = time if process.continuous else periods_up(time, period_length(process))
        segments = segments.cut_many(owner, time)
    variables, clocks = dict(segments.variables), dict(segments.clocks)
    for name, source in sources.items():
        values, term = source.values(segments), life_term(name)
        if isinstance(term, Moment) and term.running:
            clocks[name] = tidy(segments.origin - values)
        else:
            variables[name] = ~np.isnan(values) if isinstance(term, Moment) else values
    for name in wanted:
        if isinstance(term := life_term(name), Missing) and term.variable in variables:
            variables[name] = np.asarray(pd.isna(variables[term.variable]))
    variables |= {name: np.zeros(len(segments)) for name in process.log_hazards.values() if name in wanted}
    return replace(segments, variables=variables, clocks=clocks)


def _source(process: Process, lives: Lives, name: str) -> _Source:
    """For a moment, the values are its date."""
    strict = process.type == "transition" and not process.continuous
    if at_end := process.type == "woman_outcome":
        # A recorded death has happened by then, even if the middle of its interval lies later.
        oldest = lives.child_end + lives.whole_years - lives.child_born
        lives = replace(lives, death_age_max=np.clip(oldest, lives.death_age_min, lives.death_age_max))
    sight = Sight(lives, process.continuous, strict, getattr(process, "death_lag", 0.0), at_end)
    term, (column, lag) = life_term(name), split_lag(name)
    if isinstance(term, Count):
        return _Children.of(term, sight, at_birth=process.table == "births")
    if isinstance(term, Moment) and term.x in process.moments:
        return _moment(process, term.x, sight)
    column = term.x if isinstance(term, Moment) else term.column if isinstance(term, Entered) else column
    follows = not lag and not getattr(process, "gestation", 0)
    if column not in table_columns(lives.histories, "changes"):
        return _Tracked(sight.dates(column), follows) if term else _Series(lives, column, lag, sight.mid_year)
    track: Track = (states := States.of(lives, column))
    if isinstance(term, Entered):
        track = states.entered(term.value)
    elif term:
        track = states.holding(np.where(np.isinf(states.date), np.nan, states.date))
    if column == getattr(process, "state", None) and not lag:
        return _OfVisit(track.values)
    return _Tracked(sight.changes(track, lag), follows)


def _moment(process: Process, x: str, sight: Sight) -> _Source:
    if x in FUTURE:
        return _OfDelivery(x, sight)
    if x == "last_birth":
        return (
            _OfDelivery(x, sight)
            if process.table == "births"
            else _LastBirth(sight.births(), lives=sight.lives)
        )
    follows_delivery = process.table == "births" or process.type == "birth"
    return _OfDelivery(x, sight, process.table == "births") if follows_delivery else _Tracked(sight.losses())


@dataclass(frozen=True)
class _Tracked:
    track: Track
    #: Whether a change in the month of the spell's event comes after it. It may be the event's result, as when
    #: a woman leaves work at a birth. A conception has no such results.
    follows: bool = False

    def _at(self, segments: Segments, time: np.ndarray) -> np.ndarray:
        if segments.spread and self.follows:
            time = np.minimum(time, np.maximum(segments.spread.recorded - 2 * TIME_TOLERANCE, 0))
        return self.track.at(segments.woman, segments.origin + time)

    def cuts(self, segments: Segments) -> Iterator[Cuts]:
        first = self._at(segments, segments.start)
        owner, number = expand(self._at(segments, segments.stop) - first)
        yield owner, self.track.date[first[owner] + number + 1] - segments.origin[owner]

    def values(self, segments: Segments) -> Any:
        return self.track.values[self._at(segments, segments.start)]


@dataclass(frozen=True, kw_only=True)
class _LastBirth(_Tracked):
    """The latest delivery, which is never the one that ends the spell."""

    lives: Lives

    def _at(self, segments: Segments, time: np.ndarray) -> np.ndarray:
        position = super()._at(segments, time)
        if segments.parity is None:
            return position
        # The track has one more entry for each woman than she has deliveries.
        last = _last_delivery(self.lives, segments)
        return np.minimum(
            position, np.where(last < 0, self.track.offsets[segments.woman], last + segments.woman + 1)
        )


@dataclass(frozen=True)
class _OfVisit:
    """What a transition knows of its own state, which is the same throughout a spell."""

    of_visits: Any

    def cuts(self, segments: Segments) -> Iterator[Cuts]:
        return iter(())

    def values(self, segments: Segments) -> Any:
        return self.of_visits[segments.spell]


@dataclass(frozen=True)
class _OfDelivery:
    """A moment of the delivery before a spell or, for a child, of the one after its own."""

    x: str
    sight: Sight
    #: Whether it counts only if it came before the spell's origin.
    earlier: bool = False

    def _dates(self, segments: Segments) -> tuple[np.ndarray, np.ndarray]:
        """The moment of each segment, and when it is seen; infinite for never."""
        lives, own = self.sight.lives, self.sight.lives.deliveries
        if self.x in FUTURE:
            date = np.where(starts_run(own.woman), np.inf, own.date - PREGNANCY * (self.x == FUTURE[1]))
            date = np.append(date, np.inf)[own.of_child[segments.spell] + 1]
        else:
            date = own.date if self.x == "last_birth" else own.loss_date + self.sight.death_lag
            date = np.append(date, np.inf)[_last_delivery(lives, segments)]
        if self.earlier:
            date = np.where(lives.died_before(date, lives.child_born[segments.spell]), date, np.inf)
        return date + self.sight.mid_year, self.sight.event(date)

    def cuts(self, segments: Segments) -> Iterator[Cuts]:
        seen = self._dates(segments)[1]
        owner = np.flatnonzero(np.isfinite(seen))
        yield owner, (seen - segments.origin)[owner]

    def values(self, segments: Segments) -> Any:
        date, seen = self._dates(segments)
        return np.where(seen - segments.origin <= segments.start + TIME_TOLERANCE, date, np.nan)


def _last_delivery(lives: Lives, segments: Segments) -> np.ndarray:
    """The position of the delivery before each segment's spell, or -1."""
    assert segments.parity is not None
    child = np.searchsorted(lives.mother, segments.woman) + segments.parity - 1
    return np.append(lives.deliveries.of_child, -1)[np.where(segments.parity > 0, child, -1)]


@dataclass(frozen=True)
class _Children:
    """Each child counts from one date until another, with a weight of 1, 0 or, if that is unknown, NaN."""

    offsets: np.ndarray
    begins: np.ndarray
    ends: np.ndarray
    weight: np.ndarray
    at_birth: bool

    @classmethod
    def of(cls, term: Count, sight: Sight, at_birth: bool) -> _Children:
        lives = sight.lives
        born = lives.deliveries.date[lives.deliveries.of_child]
        died = sight.event(lives.child_died + sight.death_lag)
        if at_birth:
            # A death on the day of a birth, or in its year where dates are whole years, is not before it.
            died = np.floor(lives.child_died + TIME_TOLERANCE) if lives.whole_years else lives.child_died
            died = died + sight.mid_year + 3 * TIME_TOLERANCE
        begins = np.maximum(sight.event(born), born + sight.mid_year + term.age[0])
        ends = born + sight.mid_year + term.age[1]
        if term.alive is not None:
            begins, ends = (
                (begins, np.minimum(ends, died)) if term.alive else (np.maximum(begins, died), ends)
            )
        weight = np.ones(len(born))
        for own in term.columns:
            chosen = own.chooses(lives.of_children[own.column])
            weight = np.where((weight == 0) | (chosen == 0), 0, weight * chosen)
        ends = np.where((weight == 0) | (ends <= begins), -np.inf, ends)
        offsets = offsets_of(np.bincount(lives.mother, minlength=len(lives.born)))
        return cls(offsets, np.where(ends > -np.inf, begins, -np.inf), ends, weight, at_birth)

    def _pairs(self, segments: Segments) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions of segments and of a child that they may count: first each eldest, and so on."""
        first = self.offsets[segments.woman]
        count = self.offsets[segments.woman + 1] - first if segments.parity is None else segments.parity
        owner = np.arange(len(segments))
        for rank in range(count.max(initial=0)):
            owner = owner[count[owner] > rank]
            yield owner, first[owner] + rank

    def cuts(self, segments: Segments) -> Iterator[Cuts]:
        for owner, child in () if self.at_birth else self._pairs(segments):
            for dates in (self.begins, self.ends):
                time = dates[child] - segments.origin[owner]
                inside = (time > segments.start[owner]) & (time < segments.stop[owner])
                yield owner[inside], time[inside]

    def values(self, segments: Segments) -> Any:
        date = segments.origin + (0 if self.at_birth else segments.start) + TIME_TOLERANCE
        total = np.zeros(len(segments))
        for owner, child in self._pairs(segments):
            counts = (self.begins[child] <= date[owner]) & (date[owner] < self.ends[child])
            total[owner[counts]] += self.weight[child[counts]]
        return total


class _Series:
    """A column of ``calendar``. A value holds through its calendar year and, if given, the woman's year of age."""

    def __init__(self, lives: Lives, column: str, lag: float, mid_year: float) -> None:
        table = lives.histories.calendar
        assert table is not None
        self._table, self._column, self._lag = table[table[column].notna()], column, lag
        self._born, self._source = lives.born + mid_year, lives.histories.sources["calendar"]

    def _clocks(self, segments: Segments) -> dict[str, np.ndarray]:
        year = segments.origin - self._lag
        return (
            {"year": year, "age": year - self._born[segments.woman]}
            if "age" in self._table
            else {"year": year}
        )

    def cuts(self, segments: Segments) -> Iterator[Cuts]:
        for offset in self._clocks(segments).values():
            first, last = (np.floor(np.nan_to_num(offset + time)) for time in (segments.start, segments.stop))
            owner, number = expand((last - first).astype(np.int64))
            yield owner, first[owner] + number + 1 - offset[owner]

    def values(self, segments: Segments) -> Any:
        wanted = {
            name: np.floor(offset + segments.start + TIME_TOLERANCE)
            for name, offset in self._clocks(segments).items()
        }
        keys = [rows["year"] * 1000 + rows.get("age", 0) for rows in (self._table, wanted)]
        row = pd.Index(np.asarray(keys[0], dtype=float)).get_indexer(keys[1])
        if (row < 0).any():
            gaps = pd.DataFrame(wanted)[row < 0].drop_duplicates().sort_values(list(wanted))
            names = (" at age ".join(f"{value:.0f}" for value in gap) for gap in gaps.to_numpy())
            lagged = f" (it is read {self._lag:g} years back)" if self._lag else ""
            raise InputError(
                f"{self._source}: '{self._column}' has no value for {some(names, 10)}, when women are at risk{lagged}. "
                f"Fill in all {len(gaps):,} of the gaps, or narrow the process with 'age', 'before' or 'where'."
            )
        return column_values(self._table[self._column])[row]
