"""Checked birth histories: what every later stage reads."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfert.errors import InputError, counted, suggest
from bayesfert.expressions import Expression, parse_python
from bayesfert.histories.coarse_dates import Precision
from bayesfert.histories.faults import pointer
from bayesfert.histories.schemas import ALL_WOMEN, DATES, absent_columns
from bayesfert.punctuation import plain_punctuation
from bayesfert.years import TIME_TOLERANCE

#: The columns of numbers that each table must have. The first is never missing, and orders a woman's rows.
_TIMES = {
    "women": ("birth_date", "end_date"),
    "births": ("birth_date", "end_date", "death_date", "death_age_min", "death_age_max"),
    "changes": ("date",),
    "spells": ("start", "stop"),
}
_REREAD = "Edit the tables before reading them, with bf.read_histories(women=..., births=...)."


@dataclass(frozen=True, eq=False, repr=False)
class Histories:
    """Women and their births, read and checked. Get one from :func:`bayesfert.read_histories`.

    Dates are decimal years. In every table, covariates are floats, booleans or unordered categoricals whose
    first category is the reference, and may have missing values. The index of each table is the row's
    number in its source, as messages quote it (it can repeat: a DHS row holds all of a woman's births).

    Attributes
    ----------
    women
        One row per woman: ``woman_id``, ``birth_date``, ``end_date`` and covariates.
    births
        One row per child, in the order of ``women`` and then by date: ``woman_id``, ``birth_date``,
        ``end_date`` (the child's own, else the mother's), ``death_date``, ``death_age_min``,
        ``death_age_max`` and covariates. A dead child has either the date or both ages, a living one none.
    whole_years
        Whether dates are calendar years alone. They are then whole numbers, and ``end_date`` is the last
        year that was observed in full.
    sources
        The name of each table's file, for messages.
    notes
        What reading converted or assumed, in a user's words.
    dropped
        The women left out as invalid: ``woman_id`` and ``reason``.
    drop_invalid
        Whether a model may also leave out women, where they lack a covariate that it needs.
    no_first_births
        Why first births cannot be modelled on this sample, if its source says so.
    changes
        One row per woman and date, in the order of ``women`` and then by date: ``woman_id``, ``date`` and
        covariates, which are missing where they do not change. A namesake in ``women`` is the value before
        the first change, and has the same dtype.
    calendar
        One row per ``year``, or per ``year`` and ``age`` (integers), in that order, with covariates.
    spells
        One row per stretch, in the order of ``women``, then by spell and ``start``: ``woman_id``,
        ``spell_id``, ``start``, ``stop`` (years from the spell's origin), ``event`` (floats or categories),
        perhaps ``origin_date``, and covariates.
    lacking
        Which of ``"women"`` and ``"births"`` were not given. ``births`` is then empty, and ``women`` holds
        the ids of ``spells``, with missing dates. Also the columns of dates that were not given, such as
        ``"women.end_date"``, which are then missing throughout.
    precision
        Which children's dates stand for a month or a year. With None, models take all dates as they stand.
    cautions
        Doubts about the data, of which reading warned and every fit warns again.
    event_codes
        The label of each code of ``event``, where the file of spells had value labels.
    no_deaths
        Why children's deaths cannot be modelled, if the source does not record them.
    """

    women: pd.DataFrame
    births: pd.DataFrame
    whole_years: bool = False
    sources: Mapping[str, str] = field(default_factory=lambda: {"women": "women", "births": "births"})
    notes: tuple[str, ...] = ()
    dropped: pd.DataFrame = field(default_factory=lambda: pd.DataFrame({"woman_id": [], "reason": []}))
    drop_invalid: bool = False
    no_first_births: str | None = None
    changes: pd.DataFrame | None = None
    calendar: pd.DataFrame | None = None
    spells: pd.DataFrame | None = None
    lacking: tuple[str, ...] = ()
    precision: Precision | None = field(default_factory=Precision)
    cautions: tuple[str, ...] = ()
    event_codes: Mapping[str, str] = field(default_factory=dict)
    no_deaths: str | None = None

    @cached_property
    def mother(self) -> np.ndarray:
        """For each child, the position of its mother in ``women``."""
        mother = self.owners("births")
        if not _in_order(self.births["birth_date"].to_numpy(float), mother):
            raise InputError(
                f"histories.births is no longer in the order of the women and of the dates. {_REREAD}"
            )
        return mother

    @property
    def undated(self) -> tuple[str, ...]:
        return tuple(name for name in self.lacking if name in DATES)

    def check_dates(self, who: str, dates: Collection[str] = DATES) -> None:
        """Refuse histories that were read without some of these dates, which ``who`` needs."""
        lines = []
        for role in ("women", "births"):
            table = getattr(self, role)
            if names := [name for name in _TIMES[role] if f"{role}.{name}" in {*dates} & {*self.lacking}]:
                given = [name for name in table if name not in _TIMES[role] or table[name].notna().any()]
                lines.append(absent_columns(role, self.sources[role], names, given))
        if lines:
            raise InputError("\n".join([f"{who} needs dates.", *lines]))

    def owners(self, table: str) -> np.ndarray:
        """For each row of ``births``, ``changes`` or ``spells``, the position of its woman in ``women``."""
        ids = pd.Index(self.women["woman_id"])
        if not ids.is_unique:
            raise InputError(
                f"histories.women repeats a woman_id ({self.where('women', np.flatnonzero(ids.duplicated()))}). "
                "Give each woman an id of her own, in all tables."
            )
        theirs = getattr(self, table)["woman_id"].array
        # A woman's rows are usually together, and then need one look-up.
        begins = np.ones(len(theirs), dtype=bool)
        begins[1:] = pd.array(theirs[1:] != theirs[:-1]).to_numpy(bool, na_value=True)
        owner = ids.get_indexer(theirs[begins])[np.cumsum(begins) - 1]
        if len(rows := np.flatnonzero(owner < 0)):
            raise InputError(
                f"histories.{table} has {counted(len(rows), 'row')} whose woman is not in histories.women "
                f"({self.where(table, rows)}). To choose women with all their rows, use histories.subset(...) "
                "on the histories as they were read."
            )
        return owner

    def subset(self, where: str | ArrayLike) -> Histories:
        """Choose some women, with all their rows.

        Parameters
        ----------
        where
            A comparison of columns of ``women``, such as ``"residence == 'rural'"``, or a truth value for
            each woman. A woman who lacks a value that the comparison needs is not chosen.

        Returns
        -------
        Histories
            Without the groups that none of these women is in. A note says what was chosen.
        """
        keep, unknown = self._meeting(where) if isinstance(where, str) else (self._marked(where), 0)
        condition = f" ({where})" if isinstance(where, str) else ""
        if not keep.any():
            raise InputError(f"The subset{condition} holds none of the {len(keep):,} women.")
        note = f"This is a subset{condition}: {keep.sum():,} of {len(keep):,} women."
        note += f" For {unknown:,} of the others, a value that it needs is missing." * bool(unknown)
        tables = {role: table.copy() for role, table in self._rows_of(keep).items()}
        for role, table in tables.items():
            for name in table.select_dtypes("category"):
                # A column of both women and changes keeps one list of groups.
                sharing = ("women", "changes") if role in ("women", "changes") else (role,)
                columns = [tables[each][name] for each in sharing if name in tables.get(each, ())]
                used = {each for column in columns if column.dtype == "category" for each in column.unique()}
                groups = [each for each in table[name].cat.categories if each in used]
                table[name] = table[name].cat.set_categories(groups)
        return replace(self, **tables, notes=(*self.notes, note))

    def _meeting(self, condition: str) -> tuple[np.ndarray, int]:
        """Which women meet a condition, and how many lack a value for it."""
        expression = Expression.of(parse_python(plain_punctuation(condition)))
        values, known = {}, np.ones(len(self.women), dtype=bool)
        for name in sorted(expression.variables):
            if name not in self.women:
                raise InputError(f"A subset chooses women, who have no '{name}'. {suggest(name, self.women)}")
            column = self.women[name]
            known &= column.notna().to_numpy()
            if column.dtype == bool:
                values[name] = column.to_numpy()
            elif pd.api.types.is_numeric_dtype(column):
                values[name] = column.to_numpy(float, na_value=np.nan)
            else:
                values[name] = pd.Categorical(column)
        meets = expression.evaluate(values)
        if not isinstance(meets, np.ndarray) or meets.dtype != bool or meets.shape != known.shape:
            raise InputError(
                f"'{condition}' is not a comparison of columns, such as \"residence == 'rural'\"."
            )
        return meets & known, int((~known).sum())

    def _marked(self, marks: ArrayLike) -> np.ndarray:
        if isinstance(marks, pd.Series) and pd.api.types.is_bool_dtype(marks):
            if not marks.index.equals(self.women.index):
                raise InputError(
                    "The Series does not have the index of histories.women. Make it from that table."
                )
            marks = marks.to_numpy(bool, na_value=False)
        marks = np.asarray(marks)
        if marks.dtype != bool or marks.shape != (len(self.women),):
            raise InputError(
                f"A subset needs a comparison, or True or False for each of the {len(self.women):,} women."
            )
        return marks

    def _rows_of(self, keep: np.ndarray) -> dict[str, pd.DataFrame]:
        """Each table's rows for the women that are marked."""
        given = (role for role in ("births", "changes", "spells") if getattr(self, role) is not None)
        return {"women": self.women[keep]} | {
            role: getattr(self, role)[keep[self.owners(role)]] for role in given
        }

    def where(self, table: str, positions: np.ndarray) -> str:
        """Point to rows of a table, given by position: ``rows 18, 502; women 1041, 77``."""
        rows = getattr(self, table).iloc[positions]
        return pointer(rows.sort_index(kind="stable"), "woman_id" in rows)

    def without(self, positions: np.ndarray, reason: str) -> Histories:
        """Leave out the women at these positions, with all their rows, and record why."""
        keep = np.ones(len(self.women), dtype=bool)
        keep[positions] = False
        gone = pd.DataFrame({"woman_id": self.women["woman_id"].to_numpy()[~keep], "reason": reason})
        dropped = pd.concat([self.dropped, gone], ignore_index=True) if len(self.dropped) else gone
        return replace(self, **self._rows_of(keep), dropped=dropped)

    def __repr__(self) -> str:
        parts = [counted(len(self.women), "woman", "women")]
        if "births" not in self.lacking or self.spells is None:
            parts.append(counted(len(self.births), "child", "children"))
        for name in ("changes", "calendar", "spells"):
            if (table := getattr(self, name)) is not None:
                parts.append(f"{counted(len(table), 'row')} of {name}")
        return f"Histories({', '.join(parts)})"


def all_women_factors(histories: Histories) -> np.ndarray | None:
    """How many women each stands for in the denominator of a rate, or None if the childless are missing."""
    if ALL_WOMEN in histories.women and not histories.women[ALL_WOMEN].hasnans:
        return histories.women[ALL_WOMEN].to_numpy(float)
    if histories.no_first_births or len(np.unique(histories.mother)) == len(histories.women):
        return None
    return np.ones(len(histories.women))


def _in_order(*keys: np.ndarray) -> bool:
    """Whether rows are sorted by these keys, of which the last comes first."""
    back = np.zeros(max(len(keys[0]) - 1, 0), dtype=bool)
    for key in keys:
        step = np.diff(key)
        back = (step < -TIME_TOLERANCE) | (back & (step == 0))
    return not back.any()


def as_histories(histories: object) -> Histories:
    """What a user gave as data, with its rows matched to women again, since the tables may have been edited."""
    if not isinstance(histories, Histories):
        raise InputError("The data must be Histories. Read them first: bf.read_histories(...).")
    tables = {role: table for role in _TIMES if (table := getattr(histories, role)) is not None}
    for role, table in tables.items():
        _check_columns(histories, role, table)
    owners = {role: histories.owners(role) for role in tables if role != "women"}
    _check_births(histories, owners["births"])
    ordered = {}
    for role, owner in owners.items():
        table = tables[role]
        keys = [table[_TIMES[role][0]].to_numpy(float), owner]
        if role == "spells":
            # Spells in order of appearance, so that any order of whole spells passes.
            keys.insert(1, pd.factorize(owner * len(table) + pd.factorize(table["spell_id"])[0])[0])
        if not _in_order(*keys):
            ordered[role] = table.take(np.lexsort(keys))
    if ordered:
        return replace(histories, **ordered)
    # What was worked out before an edit in place no longer holds.
    vars(histories)["mother"] = owners["births"]
    return histories


def _check_columns(histories: Histories, role: str, table: pd.DataFrame) -> None:
    for name in ("woman_id", *_TIMES[role], *(("spell_id", "event") if role == "spells" else ())):
        if name not in table:
            raise InputError(f"histories.{role} has lost its column {name}. {_REREAD}")
    for name in _TIMES[role] if len(table) and not (role == "women" and role in histories.lacking) else ():
        if not pd.api.types.is_numeric_dtype(table[name]):
            raise InputError(f"histories.{role}: {name} must hold years as numbers. {_REREAD}")
        absent = {f"{role}.{name}", f"women.{name}" * (name == "end_date")} & {*histories.lacking}
        if not name.startswith("death") and not absent and len(rows := np.flatnonzero(table[name].isna())):
            raise InputError(
                f"histories.{role}: {name} is missing ({histories.where(role, rows)}). {_REREAD}"
            )


def _check_births(histories: Histories, mother: np.ndarray) -> None:
    born = histories.births["birth_date"].to_numpy(float)
    first, last = (histories.women[name].to_numpy(float)[mother] for name in _TIMES["women"])
    if len(rows := np.flatnonzero((born < first - TIME_TOLERANCE) | (born > last + TIME_TOLERANCE))):
        raise InputError(
            f"histories.births has {counted(len(rows), 'child', 'children')} born before the mother's birth_date "
            f"or after her end_date ({histories.where('births', rows)}). To stop at an earlier date, give the "
            f"processes 'before'. {_REREAD}"
        )
