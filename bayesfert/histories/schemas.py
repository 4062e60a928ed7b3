"""Load the shipped table schemas, find their columns in a user's table, and validate by them."""

from __future__ import annotations

import difflib
import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, some, suggest
from bayesfert.histories.cells import name_key
from bayesfert.histories.faults import Fault
from bayesfert.histories.formats.files import Table
from bayesfert.histories.joining import parts_of, split_names
from bayesfert.resources import shipped_folder

TABLES = ("women", "births", "changes", "calendar", "spells")
#: The dates that place a life in time. A table may lack them, since an outcome can be modelled without.
DATES = ("women.birth_date", "women.end_date", "births.birth_date")
#: A column of women in an ever-married sample: how many women, married or not, each stands for in a rate.
ALL_WOMEN = "all_women_factor"
#: A column of women from a DHS recode in another calendar: the months that make its own date variables Gregorian.
CALENDAR_SHIFT = "calendar_shift"

#: Finds the name of a column that seems to be about deaths.
DEATH = re.compile(r"death|dead|died|^dod$", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """What a schema says of one column. Its numbers lie from ``low`` to ``high``, if it has those."""

    description: str
    required: bool
    nullable: bool
    unique: bool = False
    low: float | None = None
    high: float = np.inf


@cache
def schema(role: str) -> dict[str, Column]:
    """The columns of one of the ``TABLES``. The files are in pandera's format, for users' own checks too."""
    columns = json.loads((shipped_folder("data_schemas") / f"{role}.json").read_bytes())["columns"]
    for column in columns.values():
        column.pop("dtype", None)
        for check in column.pop("checks", ()):
            column.update(low=check["min_value"], high=check.get("max_value", np.inf))
    return {name: Column(**column) for name, column in columns.items()}


def is_date(role: str, name: str) -> bool:
    """Whether this is one of our columns of dates."""
    return name in schema(role) and name.endswith("date")


def mapping_for(role: str, columns: Mapping[str, str]) -> dict[str, str]:
    """Our names and the user's in one table. ``births.birth_date`` comes before a bare ``birth_date``."""
    for ours in columns:
        if "." in ours and ours.partition(".")[0] not in (*TABLES, "unions"):
            raise InputError(
                f"The column mapping '{ours}' names no table. {suggest(ours.split('.')[0], TABLES)}"
            )
    bare = {ours: theirs for ours, theirs in columns.items() if "." not in ours}
    return bare | {
        ours.partition(".")[2]: theirs for ours, theirs in columns.items() if ours.startswith(f"{role}.")
    }


def rename(tables: Mapping[str, Table], columns: Mapping[str, str], variables: Collection[str] = ()) -> None:
    """Give the columns our names and the spelling of ``variables``. Refuse tables that lack a required one."""
    problems, used = [], set()
    respelt = [name for name in variables if all(name not in table.frame for table in tables.values())]
    for role, table in tables.items():
        names: dict[str, str] = {}
        for ours, theirs in mapping_for(role, columns).items():
            if f"{role}.{ours}" not in columns and meant_for_another(ours, role, tables):
                continue
            if (found := _find(table, theirs)) is None:
                continue
            if found in names:
                raise InputError(
                    f"{table.name}: {found} is mapped to both {names[found]} and {ours}. Map it once."
                )
            names[found] = ours
            used.add(f"{role}.{ours}" if f"{role}.{ours}" in columns else ours)
        kept = {name: table.frame[name] for name in names if role == "spells" and _stays(name, names)}
        for ours in schema(role):
            if ours not in names.values() and (found := _find(table, ours)) is not None:
                names.setdefault(found, ours)
        for wanted in respelt:
            found = None if wanted in names.values() else _find(table, wanted)
            # x1_2 and x12 are different questions, whereas Years of school is years_of_school.
            if found and found not in variables and re.findall(r"\d+", found) == re.findall(r"\d+", wanted):
                names.setdefault(found, wanted)
        replaced = [name for name in table.frame if name in names.values() and name not in names]
        if replaced:
            table.notes.append(f"{table.name}: mapped columns take the place of its own {some(replaced)}.")
        table.frame = table.frame.drop(columns=replaced).rename(columns=names).assign(**kept)
        problems += _lacking(role, table)
    everything = [name for table in tables.values() for name in table.frame]
    unused = [
        f"There is no column '{name}' to use as {ours}. {suggest(name, everything)}"
        for ours, theirs in columns.items()
        if ours not in used and ("births" in tables or not ours.startswith("births."))
        for name in [each for each in split_names(theirs) if not parts_of(each, everything)][:1] or [theirs]
    ]
    if unused or problems:
        raise InputError("\n".join(unused + problems))


def meant_for_another(ours: str, role: str, roles: Collection[str]) -> bool:
    """Whether a bare name belongs elsewhere: ``birth_date=date`` must not take the date from ``changes``."""
    owners = {each for each in roles if ours in schema(each)}
    return bool(owners) and role not in owners and not {role, *owners} <= {"women", "births"}


def _stays(theirs: str, names: Mapping[str, str]) -> bool:
    """Whether a mapped column of spells is also kept as a covariate. ``duration`` is the clock's name."""
    taken = {*schema("spells"), *names.values(), "duration"}
    return names[theirs] != "woman_id" and name_key(theirs) not in map(name_key, taken)


def _find(table: Table, name: str) -> str | None:
    if name in table.frame:
        return name
    alike = [each for each in table.frame if name_key(each) == name_key(name)]
    if len(alike) > 1:
        raise InputError(f"{table.name}: {some(alike)} could each be {name}. Rename or remove one.")
    return alike[0] if alike else None


def _lacking(role: str, table: Table) -> list[str]:
    """Messages on absent required columns. An optional one that seems misspelt gets a note."""
    others = {name.lower(): name for name in table.frame if name not in schema(role)}
    absent = {name: column for name, column in schema(role).items() if name not in table.frame}
    for name, column in absent.items():
        if (
            not column.required
            and name != "death_age"
            and (close := difflib.get_close_matches(name, others, n=1, cutoff=0.86))
        ):
            table.notes.append(
                f"{table.name}: {others[close[0]]} was read as a covariate. "
                f"If it is {name}, map it to that name."
            )
    if {"death_date", "death_age", "death_age_min"} <= absent.keys() and (
        fates := [*filter(DEATH.search, others.values())]
    ):
        table.notes.append(
            f"{table.name} has no death_date or death_age, so every child counts as alive. "
            f"If {some(fates)} records deaths, give their dates or ages under those names."
        )
    required = [name for name, column in absent.items() if column.required]
    if all(f"{role}.{name}" in DATES for name in required):
        return []
    return [absent_columns(role, table.name, required, table.frame)]


def absent_columns(role: str, source: str, names: Sequence[str], columns: Iterable[str]) -> str:
    return (
        f"{source} has no column {some(names)}. Its columns are: {some(columns, 30)}.\n"
        f"Say which to use, as in --column {role}.{names[0]}=NAME "
        f'(in Python, columns={{"{role}.{names[0]}": "NAME"}}).'
    )


def schema_faults(role: str, frame: pd.DataFrame, unreadable: Mapping[str, np.ndarray]) -> list[Fault]:
    """Validate a parsed table. Cells that were ``unreadable`` are not reported again as missing."""
    faults = []
    for name, rule in schema(role).items():
        if name not in frame:
            continue
        column, missing = frame[name], frame[name].isna().to_numpy()
        if not rule.nullable:
            faults.append(Fault(role, missing & ~unreadable.get(name, np.False_), f"no {name}"))
        if rule.unique:
            rows = column.duplicated(keep=False).to_numpy() & ~missing
            faults.append(Fault(role, rows, f"a duplicate {name}", "Each woman needs exactly one row."))
        if rule.low is not None:
            rows = ((column < rule.low) | (column > rule.high)).to_numpy()
            found = np.floor(column[rows]) if is_date(role, name) else column[rows]
            hint = f"Found {some((f'{value:g}' for value in found.unique()), 3)}. {rule.description}"
            faults.append(Fault(role, rows, f"an impossible {name}", hint))
    return faults
