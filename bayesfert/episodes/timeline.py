"""Each woman's timeline: her deliveries, her children's deaths and her changes of state, by date."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesfert.episodes.arrays import ends_run, offsets_of, starts_run, tidy
from bayesfert.episodes.lives import Lives, column_values
from bayesfert.errors import InputError, counted, some, suggest
from bayesfert.histories.dates import advice, parse_dates
from bayesfert.histories.schemas import CALENDAR_SHIFT
from bayesfert.life_terms import labelled
from bayesfert.years import TIME_TOLERANCE

#: A date of a woman's life lies between these ages.
_LIFE = (-1, 125)


@dataclass(frozen=True)
class Track:
    """A value through time, by woman and date. Every woman's first entry has the date minus infinity."""

    woman: np.ndarray
    date: np.ndarray
    values: Any

    @classmethod
    def of_events(cls, women: int, woman: np.ndarray, date: np.ndarray, values: np.ndarray) -> Self:
        """A number that is NaN at first, from events in the order of women and dates."""
        first = np.searchsorted(woman, np.arange(women))
        parts = ((woman, np.arange(women)), (date, -np.inf), (values, np.nan))
        return cls(*(np.insert(own, first, start) for own, start in parts))

    @cached_property
    def offsets(self) -> np.ndarray:
        return offsets_of(np.bincount(self.woman))

    def at(self, woman: np.ndarray, date: np.ndarray) -> np.ndarray:
        """The position of the entry that holds for each woman on each date, by bisection among her own."""
        low, high, date = self.offsets[woman], self.offsets[woman + 1], date + TIME_TOLERANCE
        for _ in range(int(np.diff(self.offsets).max(initial=1) - 1).bit_length()):
            middle = (low + high) // 2
            passed = self.date[middle] <= date
            low, high = np.where(passed, middle, low), np.where(passed, high, middle)
        return low

    def holding(self, values: Any) -> Track:
        return Track(self.woman, self.date, values)


class States(Track):
    """The visits of each woman to the values of a column of ``changes``. A row that repeats a value is none."""

    @classmethod
    def of(cls, lives: Lives, column: str) -> States:
        table, women = lives.histories.changes, np.arange(len(lives.born))
        assert table is not None
        given = table[column].notna().to_numpy()
        later, woman = table[column][given], lives.histories.owners("changes")[given]
        first = lives.histories.women.get(column, later.iloc[:0].reindex(women))
        if pd.api.types.is_bool_dtype(later) and column not in lives.histories.women:
            later, first = later.astype(float), first.astype(float)
        values = column_values(pd.concat([later, first]))
        places = np.searchsorted(woman, women)
        order = np.insert(np.arange(len(woman)), places, len(woman) + women)
        woman = np.insert(woman, places, women)
        date = np.insert(table["date"].to_numpy(float)[given], places, -np.inf)
        real = starts_run(woman) | starts_run(labelled(values)[0][order])
        return cls(woman[real], date[real], values[order[real]])

    @cached_property
    def coded(self) -> tuple[np.ndarray, list[str]]:
        """Each visit's code, or -1 if its value is unknown, and the labels of the codes."""
        return labelled(self.values)

    @property
    def until(self) -> np.ndarray:
        """The date on which each visit ended; infinite for a woman's last."""
        return np.where(ends_run(self.woman), np.inf, np.roll(self.date, -1))

    def among(self, labels: tuple[str, ...]) -> np.ndarray:
        """Whether each visit is to one of these states."""
        codes, known = self.coded
        return np.append(np.isin(known, labels), False)[codes]

    def check(self, labels: tuple[str, ...], column: str, source: str) -> None:
        """Refuse a state that the column does not have."""
        known = self.coded[1]
        for label in (own for own in labels if own not in known):
            raise InputError(f"{source}: {column} is never '{label}'. {suggest(label, known)}")

    def entered(self, label: str) -> Track:
        visits = self.among((label,))
        total = np.cumsum(visits)
        return self.holding((total - (total - visits)[self.offsets[self.woman]]).astype(float))

    def undated(self) -> np.ndarray:
        """The first visits that must have begun on some date, since most women start in another state."""
        codes, first = self.coded[0], np.isinf(self.date)
        usual = np.bincount(codes[first & (codes >= 0)], minlength=1).argmax()
        return first & (codes != usual) & np.isin(codes, codes[~first])


@dataclass(frozen=True)
class Sight:
    """From when a process sees the events of the timeline."""

    lives: Lives
    continuous: bool = True
    #: Whether an event on the first day of a period counts only from the next.
    strict: bool = False
    death_lag: float = 0.0
    #: Whether it looks back from ``end_date``, and so sees the last whole year too.
    at_end: bool = False

    @property
    def mid_year(self) -> float:
        return 0.5 * (self.lives.whole_years and self.continuous)

    def change(self, date: np.ndarray) -> np.ndarray:
        return date + 3 * TIME_TOLERANCE * self.strict

    def event(self, date: np.ndarray) -> np.ndarray:
        """Of a birth or a death. With whole years it counts from the next, lest it follow what it explains."""
        if self.lives.whole_years and not self.continuous:
            return np.floor(date + TIME_TOLERANCE) + (not self.at_end)
        return self.change(date + self.mid_year)

    def births(self) -> Track:
        """The date of the latest delivery."""
        own = self.lives.deliveries
        return Track.of_events(
            len(self.lives.born), own.woman, self.event(own.date), own.date + self.mid_year
        )

    def losses(self) -> Track:
        """The date on which the last child of the latest delivery died."""
        own = self.lives.deliveries
        loss = own.loss_date + self.death_lag
        following = np.where(ends_run(own.woman), np.inf, np.roll(own.date, -1))
        kept = np.column_stack([np.ones(len(loss), bool), self.event(loss) < self.event(following)]).ravel()
        date = self.event(np.column_stack([own.date, loss]).ravel())
        values = np.column_stack([np.full(len(loss), np.nan), loss + self.mid_year]).ravel()
        return Track.of_events(len(self.lives.born), np.repeat(own.woman, 2)[kept], date[kept], values[kept])

    def dates(self, name: str) -> Track:
        """The date in a column of ``women``, once it has come."""
        date = date_column(self.lives, name) + self.mid_year
        woman = np.flatnonzero(~np.isnan(date))
        return Track.of_events(len(date), woman, self.change(date[woman]), date[woman])

    def changes(self, track: Track, lag: float = 0.0) -> Track:
        return replace(track, date=self.change(track.date + lag))


def date_column(lives: Lives, name: str) -> np.ndarray:
    """A column of ``women`` as dates on the scale of the others. An empty cell, NaN, means never."""
    histories, column = lives.histories, lives.histories.women[name]
    where = f"{histories.sources['women']}: {name}"
    column = column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
    if column.isna().all():
        raise InputError(f"{where} holds no date, so its clock never starts. Fill it in, or remove the term.")
    codes_only = (
        CALENDAR_SHIFT in histories.women and re.match(r"[vs]\d", name.lower()) and column.dtype == float
    )
    if codes_only:
        column = column + histories.women[CALENDAR_SHIFT].fillna(0).to_numpy()

    def faults(declared: str | None) -> tuple[np.ndarray, np.ndarray]:
        dates = parse_dates(column, declared, where)
        years = dates.years + 0.5 * (dates.months == 12)
        age = years - lives.born
        return years, dates.unreadable | (age < _LIFE[0]) | (age > _LIFE[1])

    # The women's dates of birth show whether whole numbers are years or century-month codes.
    years, wrong = min(map(faults, ("cmc",) if codes_only else (None, "cmc")), key=lambda own: own[1].sum())
    if len(rows := np.flatnonzero(wrong)):
        raise InputError(
            f"{where} is no date in the woman's life for {counted(len(rows), 'woman', 'women')} "
            f"({histories.where('women', rows)}), such as {some(column.iloc[rows].unique(), 3)}. "
            f"{advice(column.iloc[rows])}"
        )
    return np.floor(years) if lives.whole_years else tidy(years)
