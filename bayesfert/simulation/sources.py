"""Where the loop finds each variable: the user's columns as numbers, and the record that points to them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.lives import Lives, column_values, table_columns
from bayesfert.episodes.timeline import States, date_column
from bayesfert.errors import InputError
from bayesfert.expressions import life_term, split_lag
from bayesfert.life_terms import Count, Entered, Match, Missing, Moment, label_of
from bayesfert.simulation.loop import tables as T
from bayesfert.specification import Process
from bayesfert.years import PREGNANCY, TIME_TOLERANCE

_SUPPLIED = {
    **{"duration": T.ORIGIN, "child_age": T.ORIGIN, "age": T.BORN, "year": T.YEAR_ZERO, "cohort": T.COHORT},
    **{"order": T.ORDER, "age_at_last_birth": T.LAST_AGE, "age_at_first_birth": T.FIRST_AGE},
    **{"interval": T.INTERVAL, "previous_interval": T.PREVIOUS_INTERVAL, "first_interval": T.FIRST_INTERVAL},
    **{"mother_age": T.MOTHER_AGE, "birth_year": T.BIRTH_YEAR, "years_ago": T.YEARS_AGO},
    "age_at_origin": T.ORIGIN_AGE,
}
_FLAGS = {"last_child_dead": T.LAST_DEAD, "previous_child_dead": T.LAST_DEAD}
_FLAGS |= {"first_born": T.FIRST_BORN, "multiple": T.MULTIPLE}
_MOMENTS = {"last_birth": T.LAST_BIRTH, "last_child_death": T.LAST_DEATH}
_NUMBER, _FLAG = np.zeros(0), np.zeros(0, dtype=bool)
#: No table of the loop reaches this age.
OLDEST = 130

Fields = dict[str, Any]


def as_floats(values: Any) -> np.ndarray:
    """A column as the loop holds it: a text by its code, and NaN for a missing value."""
    if isinstance(values, pd.Categorical):
        return np.where(values.codes < 0, np.nan, values.codes)
    return np.asarray(values, dtype=float)


def as_column(numbers: np.ndarray, like: Any) -> Any:
    """The loop's numbers as a column of the same type as another."""
    if isinstance(like, pd.Categorical):
        return pd.Categorical.from_codes(np.nan_to_num(numbers, nan=-1).astype(np.int64), dtype=like.dtype)
    return numbers.astype(bool) if like.dtype == bool and not np.isnan(numbers).any() else numbers


def number_of(label: str, like: Any) -> float:
    """The loop's number for a value of a column, given by its label. NaN if it can have no such value."""
    if isinstance(like, pd.Categorical):
        labels = [label_of(own) for own in like.categories]
        return float(labels.index(label)) if label in labels else np.nan
    return float(pd.to_numeric(label, errors="coerce"))


class Sources:
    """Gathers the columns that the processes need, as they ask for them.

    ``children`` holds the columns from which a new child's are drawn, and ``outcomes`` names the modelled ones.
    """

    def __init__(self, lives: Lives, children: dict[str, Any], outcomes: list[str]) -> None:
        self.lives, self.children, self.outcomes = lives, children, outcomes
        self.of_women: dict[Any, np.ndarray] = {}
        self.of_children: dict[Any, np.ndarray] = {}
        self.states: dict[str, States] = {}
        self.numbers: list[float] = []

    def store(self, numbers: Any) -> int:
        """Keep some numbers for the loop, and return where they begin."""
        first = len(self.numbers)
        self.numbers += np.ravel(numbers).tolist()
        return first

    def column(self, name: str) -> int:
        """The position of a column of ``changes``."""
        if name not in self.states:
            states = self.states[name] = States.of(self.lives, name)
            self.of_women["first", name] = as_floats(states.values)[np.isinf(states.date)]
        return list(self.states).index(name)

    def variable(self, process: Process, name: str) -> tuple[Fields, Any]:
        """The fields of a variable's record, and an empty array of its type."""
        term, (column, lag), histories = life_term(name), split_lag(name), self.lives.histories
        if isinstance(term, Moment):
            return self._moment(process, term.x), _NUMBER if term.running else _FLAG
        if isinstance(term, Missing):
            return {"kind": T.MISSING}, _FLAG
        if name in process.clocks or name in process.built_in:
            if name == "years_ago" and name in process.clocks:
                return {"kind": T.OBSERVED, "rate": -1.0}, _NUMBER
            return ({"kind": _FLAGS[name]}, _FLAG) if name in _FLAGS else ({"kind": _SUPPLIED[name]}, _NUMBER)
        values: Any = _NUMBER
        if isinstance(term, Count):
            fields = self._count(term)
        elif isinstance(term, Entered):
            fields = {"kind": T.ENTERED, "column": self.column(term.column)}
            fields["value"] = number_of(term.value, self.states[term.column].values)
        elif column in table_columns(histories, "changes"):
            fields = {"kind": T.STATE, "column": self.column(column), "lag": lag}
            values = self.states[column].values
        elif column in table_columns(histories, "calendar"):
            fields, values = self._series(column, lag)
        elif process.table == "spells" and name in table_columns(histories, "spells"):
            fields, values = {}, column_values(histories.spells[name])  # type: ignore[index]
        elif process.table == "births" and name in self.children:
            values = self.children[name]
            fields = {"kind": T.OF_CHILD, "column": self._of_child(name, values)}
        else:
            values = self.lives.of_women[name]
            fields = {"kind": T.OF_WOMAN, "column": _place(self.of_women, name, values)}
        sample, needed = values[:0], name in process.variables and f"missing({name})" not in process.variables
        if isinstance(sample, pd.Categorical) and process.groups_missing(name):
            sample = sample if "missing" in sample.categories else sample.add_categories("missing")
            return fields | {"fill": number_of("missing", sample)}, sample
        return fields | {"required": needed}, sample

    def _of_child(self, key: Any, values: Any) -> int:
        if key in self.outcomes:
            return self.outcomes.index(key)
        return len(self.outcomes) + _place(self.of_children, key, values)

    def _moment(self, process: Process, x: str) -> Fields:
        if x in process.moments:
            return {"kind": _MOMENTS.get(x, T.NEXT_BIRTH), "lag": -PREGNANCY * (x == "next_conception")}
        if x in table_columns(self.lives.histories, "changes"):
            return {"kind": T.CHANGED, "column": self.column(x)}
        return {"kind": T.DATE, "column": _place(self.of_women, ("date", x), date_column(self.lives, x))}

    def _count(self, term: Count) -> Fields:
        matches = [self._match(own) for own in term.columns]
        fields = {"kind": T.COUNT, "numbers": self.store(matches), "size": len(matches)}
        alive = -1 if term.alive is None else int(term.alive)
        return fields | {"alive": alive, "youngest": term.age[0], "oldest": term.age[1]}

    def _match(self, match: Match) -> tuple[float, float, float]:
        """A column of the children, and the bounds within which they match."""
        values = self.children[match.column]
        chosen = match.chooses(values)
        if match.column not in self.outcomes:
            return self._of_child(match, chosen), 1.0, 2.0
        numbers = [number_of(label, values) for label in match.labels]
        neighbours = isinstance(values, pd.Categorical) and (np.diff(sorted(numbers)) <= 1).all()
        if len(numbers) > 1 and not neighbours:
            each = " + ".join(f"children({match.column}='{label}')" for label in match.labels)
            raise InputError(
                f"'{match.column}' is drawn, so children(...) cannot match this list of its values. Count each "
                f"on its own, as in I({each})."
            )
        low, high = (min(numbers), max(numbers) + 2 * TIME_TOLERANCE) if numbers else match.bounds
        return self._of_child(match.column, values), low - TIME_TOLERANCE, high - TIME_TOLERANCE

    def _series(self, column: str, lag: float) -> tuple[Fields, Any]:
        table = self.lives.histories.calendar
        assert table is not None
        table = table[table[column].notna()]
        values, year = column_values(table[column]), table["year"].to_numpy(np.int64)
        age = table["age"].to_numpy(np.int64) if "age" in table else np.zeros(len(year), dtype=np.int64)
        first = year.min() if len(year) else 0
        grid = np.full((year.max(initial=first) - first + 1, OLDEST if "age" in table else 1), np.nan)
        kept = (age >= 0) & (age < OLDEST)
        grid[year[kept] - first, age[kept]] = as_floats(values)[kept]
        fields = {"kind": T.SERIES, "numbers": self.store(grid), "value": first, "lag": lag}
        return fields | {"size": grid.shape[0], "ages": grid.shape[1]}, values


def _place(columns: dict[Any, np.ndarray], key: Any, values: Any) -> int:
    if key not in columns:
        columns[key] = as_floats(values)
    return list(columns).index(key)
