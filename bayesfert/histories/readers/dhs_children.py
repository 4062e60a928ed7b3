"""Find the children of a DHS recode, and give each the variables that belong to it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, counted, some
from bayesfert.histories import cells
from bayesfert.histories.readers.dhs_codes import codes, column_of

#: The tables that have a row for a child, by their index to the birth history: that history itself, and the tables of
#: maternity, health, height and weight, and malaria. (ml101 is the woman's own bed net.)
_TABLES = {
    "bidx": r"b\d+[a-z]?|bord|bidx",
    "midx": r"m\d+[a-z]*|midx",
    "hidx": r"h\d+[a-z]*|hidx",
    "hwidx": r"hw\d+[a-z]*|hwidx",
    "idxml": r"ml\d\d?[a-z]*|idxml",
}
# A slot of an individual recode: b3_01 in Stata, B3$01 in SPSS, b3.01 in R.
_SLOT = re.compile(r"([a-z0-9]+)[_$. ](\d+)")

#: For each column of slots: its variable, its number, and its table's index.
Slots = Mapping[str, tuple[str, int, str]]


def index_of(variable: str) -> str | None:
    """The index of the table that holds a standard variable, or None if it is not a child's."""
    return next((index for index, form in _TABLES.items() if re.fullmatch(form, variable)), None)


def slots_among(names: Iterable[str]) -> Slots:
    """The columns that hold a child's variable, by their names in lower case."""
    slots, own_table = {}, None
    for name in map(str.lower, names):
        variable, number = match.groups() if (match := _SLOT.fullmatch(name)) else ("", "")
        # A survey's own variables, such as s426, follow the index of their table, such as idx94.
        if re.fullmatch(r"idx9[2-7]", variable):
            own_table = variable
        elif not variable.startswith("s"):
            own_table = None
        if index := own_table or index_of(variable):
            slots[name] = (variable, int(number), index)
    return slots


def from_long(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Mothers, children and each child's mother, from a births recode."""
    # Two women with one caseid, as in appended surveys, stay two and are reported as duplicates.
    keys = frame[[name for name in ("v000", "v008", "v011") if name in frame]]
    keys = keys.assign(caseid=cells.as_text(frame["caseid"]).array).reset_index(drop=True)
    mother = keys.groupby(list(keys), sort=False, dropna=False, observed=True).ngroup().to_numpy()
    order = np.lexsort((-np.arange(len(frame)), codes(frame, "bord"), mother))
    return frame.iloc[np.unique(mother, return_index=True)[1]], frame.iloc[order], mother[order]


def from_wide(
    frame: pd.DataFrame, slots: Slots, name: str, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The same from an individual recode, whose first slot holds the latest birth.

    The other tables skip children in some surveys, and hold stillbirths in others. So their slots go to the births
    that their indices name.
    """
    children, mother, slot = _entries(frame, slots, "bidx")
    births = pd.MultiIndex.from_arrays([mother, slot])
    for index in dict.fromkeys(own for column, (_, _, own) in slots.items() if column in frame):
        if index == "bidx":
            continue
        entries, woman, place = _entries(frame, slots, index)
        variables = some(each for each in entries if each not in (index, "m80")) or "m80"
        # From DHS-8, the maternity table has pregnancies. m80 is 1 or 2 for those that ended in a live birth.
        lost = codes(entries, "m80", {"most recent still": 3, "prior still": 4, "miscarr": 5}) > 2
        if index in entries:
            place = np.nan_to_num(codes(entries, index)).astype(np.int64)
        else:
            notes.append(
                f"{name} has no {index}, so {variables} went to the births by slot, the latest first. That is "
                f"wrong where the table skips a child. To be sure, keep {index} in the extract."
            )
        of_pregnancies = index == "midx" and index not in entries and dhs_phase(frame) >= 8
        if of_pregnancies or (lost & (place > 0)).any():
            raise InputError(
                f"{name}: {variables} cannot be matched to the births, since the maternity table also holds "
                "stillbirths and miscarriages, and no midx names the live births alone.\n"
                "Use the whole individual recode (IR), or the births recode (BR)."
            )
        keys = pd.MultiIndex.from_arrays([woman, place])
        usable = keys.isin(births) & ~keys.duplicated(keep=False)
        if (stray := ~usable & ~lost).any():
            notes.append(
                f"{name}: {variables} was not used in {counted(int(stray.sum()), 'slot')} whose {index} names no "
                f"birth, or one that another slot names too (row {some(entries.index[stray].unique())})."
            )
        matched = entries[usable].reset_index(drop=True).reindex(keys[usable].get_indexer(births))
        children = children.assign(**{variable: matched[variable].array for variable in matched})
    return frame, children, mother


def dhs_phase(frame: pd.DataFrame) -> int:
    """The version of the recode, which is the digit of ``v000``, or 0 if the file does not say."""
    first = cells.as_text(column_of(frame, "v000").dropna().iloc[:1])
    return next((int(code[2]) for code in first.dropna() if code[2:3].isdigit()), 0)


def _entries(frame: pd.DataFrame, slots: Slots, index: str) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The filled slots of one table as rows, by woman and from the last slot, with the women and the slots."""
    columns: dict[int, dict[str, str]] = {}
    for column, (variable, number, own) in slots.items():
        if own == index and column in frame:
            columns.setdefault(number, {})[column] = variable
    pieces, positions = [], []
    for _, names in sorted(columns.items(), reverse=True):
        piece = frame[list(names)].rename(columns=names)
        filled = np.zeros(len(piece), dtype=bool)
        for variable in ("b3", "b5") if index == "bidx" else piece:
            numbers, worded = cells.as_numbers(column_of(piece, variable))
            filled |= worded | ~np.isnan(numbers)
        # An empty column has no say in the type of its variable.
        pieces.append(piece[filled].dropna(axis="columns", how="all"))
        positions.append(np.flatnonzero(filled))
    woman, slot = (
        np.concatenate(positions),
        np.repeat(sorted(columns, reverse=True), list(map(len, positions))),
    )
    order = np.argsort(woman, kind="stable")
    variables = dict.fromkeys(variable for names in columns.values() for variable in names.values())
    return pd.concat(pieces).reindex(columns=list(variables)).iloc[order], woman[order], slot[order]
