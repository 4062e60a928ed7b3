"""Read tables in our own layout: those of a folder or a workbook, a single one, and any given one by one."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bayesfert.errors import InputError, some
from bayesfert.histories.assembly import assemble
from bayesfert.histories.cells import name_key
from bayesfert.histories.formats.files import Source, Table, load
from bayesfert.histories.histories import Histories
from bayesfert.histories.ids import UNITS
from bayesfert.histories.joining import parts_of
from bayesfert.histories.readers import guessing, survival, unions
from bayesfert.histories.readers.reader import Reader, best_guess, readers
from bayesfert.histories.readers.request import Places, Request
from bayesfert.histories.readers.reshaping import (
    birth_columns,
    join_columns,
    part_shared_file,
    slots_of_parts,
    split_wide,
    wide_hint,
)
from bayesfert.histories.schemas import TABLES, mapping_for, rename


def recognises(request: Request) -> bool:
    return not request.is_one_table or _single_role(request) is not None or bool(_undated_table(request))


def read(request: Request) -> Histories:
    """Read a set of tables, unless no model could use it."""
    try:
        return _read_tables(request)
    except InputError as error:
        if advice := _advice_on_folder(request):
            raise InputError(f"{error}\n{advice}") from None
        raise


def _advice_on_folder(request: Request) -> str | None:
    """The command for a folder that holds one file with other names than ours, perhaps as both women and births."""
    names = request.names or {}
    both = sorted(map(name_key, names.values())) == ["births", "women"]
    if request.columns or request.places or not (both or len(names) == 1) or not request.path.is_dir():
        return None
    one, *others = (replace(request, data=request.path / name) for name in names)
    if "birthdate" in map(name_key, one.header) or any(each.header != one.header for each in others):
        return None
    if name_key(one.path.stem) == "spells" or any(each.recognises(one) for each in readers()):
        return None
    guess = best_guess(one)
    if not guess or not guess.columns or (both and "births.birth_date" not in guess.columns):
        return None
    return guess.advice(request.data if both else one.data)


def _read_tables(request: Request) -> Histories:
    places = _places(request, TABLES)
    if request.is_one_table and (role := _single_role(request)):
        places[role] = (request.data, None)
        if role == "spells" and len(places) == 1:
            _refuse_unnamed_spells(request)
    elif place := _undated_table(request):
        return _read({"women": place, "births": place}, request, wide=False, alone=True)
    header = request.header_of(*places["women"]) if places.keys() == {"women"} else []
    absent = []
    if "women" not in places and ("births" in places or "spells" not in places):
        absent.append("women")
    others = len(request.names or ()) > ("women" not in request.places)
    if not places or (others and places.keys() == {"women"} and not birth_columns(header, request.columns)):
        absent.append("births")
    if absent and request.names is not None:
        raise InputError(f"{_absent_table(absent[0], request.path, request.names)}{wide_hint(header)}")
    if absent:
        raise InputError(
            f"There is no {' or '.join(absent)} table. Give a folder, a workbook or a DHS recode as data, "
            f"or both women= and births=, or spells=.{wide_hint(header)}"
        )
    histories = _read(places, request)
    if header and "births" in histories.lacking:
        note = f"There is no births table, so only the women's outcomes can be modelled.{wide_hint(header)}"
        histories = replace(histories, notes=(*histories.notes, note))
    return replace(histories, cautions=(*_near_misses(request, places), *histories.cautions))


def _refuse_unnamed_spells(request: Request) -> None:
    """Give the whole command for a survival file that has only some of our names."""
    columns = {**request.columns, **survival.usual_names(request.header, request.columns)}
    known = {*map(name_key, [*request.header, *mapping_for("spells", columns)])}
    absent, guess = {"stop", "event"} - known, guessing.survival_file(request)
    if guess and "womanid" not in known and "woman_id" in guess.columns and known & {"start", "spellid"}:
        absent.add("woman_id")
    if absent and guess:
        name = "The DataFrame" if isinstance(request.data, pd.DataFrame) else request.data
        raise InputError(f"{name} has no column {some(sorted(absent))}.\n{guess.advice(request.data)}")


def read_childless(request: Request) -> Histories:
    """Read all but the births. The data may also be the table of women itself."""
    places = _places(request, [role for role in TABLES if role != "births"])
    if request.names is None:
        places["women"] = (request.data, None)
    elif "women" not in places:
        raise InputError(_absent_table("women", request.path, request.names))
    histories = _read(places, request, wide=False)
    unread = _near_misses(request, [*places, "births"])
    return replace(histories, lacking=histories.undated, cautions=(*unread, *histories.cautions))


def read_long(request: Request) -> Histories:
    """Read the data as both the women and the births."""
    place = (request.data, None)
    return _read({"women": place, "births": place, **request.places}, request, wide=False, long=True)


def _read(
    places: Places, request: Request, *, wide: bool = True, alone: bool = False, long: bool = False
) -> Histories:
    """Load, name and check the tables. With ``wide``, numbered columns may hold the births.

    A table that is ``alone`` stands for both women and births. If no id repeats, it lists only the women.
    A ``long`` one has a row for each child even then.
    """
    columns, ids = request.columns, {}
    for role in TABLES:
        ours = ["year"] if role == "calendar" else ["woman_id", *(UNITS if role == "women" else ())]
        ids[role] = {*map(name_key, [*ours, *(mapping_for(role, columns).get(name, name) for name in ours)])}
    tables = {
        role: load(places[role][0], role, text=ids[role], sheet=places[role][1])
        for role in TABLES
        if role in places
    }
    holder = "births" if "births" in tables else "women"
    cautions = _doubtful_mappings(tables, request)
    join_columns(tables, request, holder if wide else None)
    if of_unions := {ours: theirs for ours, theirs in columns.items() if ours.startswith("unions.")}:
        columns = {ours: theirs for ours, theirs in columns.items() if ours not in of_unions}
        unions.add_mapped(tables, of_unions, request)
    codes = {}
    if "spells" in tables:
        columns = {**columns, **survival.usual_names(tables["spells"].frame.columns, columns)}
        codes = survival.prepare(tables["spells"], columns, alone=tables.keys() <= {"spells", "calendar"})
    if wide and holder in tables and (parts := split_wide(tables[holder], columns, holder == "women")):
        tables[holder], tables["births"] = parts
    # Ids keep their codes, which the tables share even where their labels differ.
    tables = {role: tables[role].labelled(except_for=ids[role]) for role in TABLES if role in tables}
    try:
        rename(tables, columns, request.variables)
    except InputError as error:
        undated = "births" in tables and "birth_date" not in tables["births"].frame
        raise InputError(f"{error}{wide_hint(tables['births'].frame) if undated else ''}") from None
    if "spells" in tables:
        survival.refuse_spreadsheet_habits(tables["spells"], request.unit)
        survival.dates_to_durations(tables["spells"], request.dates, request.unit)
        survival.number_spells(tables["spells"])
    if alone and tables["women"].frame["woman_id"].dropna().is_unique:
        del tables["births"]
    if "births" in tables and "birth_date" not in tables["births"].frame:
        tables["births"].notes += filter(None, [wide_hint(tables["births"].frame).strip()])
    if {"women", "births"} <= tables.keys():
        part_shared_file(tables["women"], tables["births"], long)
    for role, table in tables.items():
        if not len(table.frame):
            table.notes.append(
                f"{table.name} has no rows{', so every woman is childless' * (role == 'births')}."
            )
    histories = assemble(tables, declared=request.dates, drop_invalid=request.drop_invalid, unit=request.unit)
    return replace(histories, cautions=(*cautions, *histories.cautions), event_codes=codes)


def _doubtful_mappings(tables: Mapping[str, Table], request: Request) -> list[str]:
    """Warnings on columns whose names say that they hold another unit, a part of a date, or men."""
    cautions, names = [], [name for table in tables.values() for name in table.frame]
    if {"borny", "kidy1", "sex"} <= {*map(name_key, names)}:
        cautions.append(
            "These look like Harmonized Histories, but were read as a plain wide table, so any men count as women. "
            "To leave them out, give the file alone and map none of its dates."
        )
    for ours, theirs in request.columns.items():
        name = ours.rpartition(".")[2]
        if name in ("stop", "death_age", "death_age_min") and request.unit is None:
            cautions += [
                f"{theirs} was read as years. If it counts {unit}s, pass --unit {unit}s, and else --unit years."
                for unit in ("day", "week", "month")
                if unit in theirs.lower()
            ]
        if name.endswith("date") and "+" not in theirs:
            month = re.sub(
                r"(?i)year|(?<![a-z])y(?![a-z])", lambda y: "M" if len(y[0]) == 1 else "month", theirs
            )
            if month != theirs and (parts_of(month, names) or slots_of_parts(month, names)):
                cautions.append(
                    f"{ours} is {theirs} alone, though {month} seems to hold the month. Children of one year would "
                    f"count as twins. To use both, pass --column {ours}={theirs}+{month}."
                )
    return cautions


def _places(request: Request, roles: Collection[str]) -> Places:
    """The tables that were given, and those of the other ``roles`` that the folder or workbook holds."""
    found = dict(request.places)
    for role in (role for role in roles if role not in request.places):
        if matches := [name for name, stem in (request.names or {}).items() if name_key(stem) == role]:
            path = request.path
            if len(matches) > 1:
                raise InputError(
                    f"{path} has more than one {role} table ({some(matches)}). Keep only one there."
                )
            found[role] = _place(path, matches[0])
    return found


def _near_misses(request: Request, found: Collection[str]) -> list[str]:
    """Warnings on files or sheets that were not read, though their names are much like an absent table's."""
    if request.names is None:
        return []
    path, absent = request.path, [role for role in TABLES if role not in found]
    stems = dict(request.names)
    if path.is_dir():
        # As changes.rds, whose ending is not a table's.
        stems |= {
            file.name: file.stem
            for file in sorted(path.iterdir())
            if name_key(file.stem) in absent and file.is_file()
        }
    warnings = []
    for name, stem in stems.items():
        words = [name_key(stem), *re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", stem).lower())]
        roles = [role for word in words for role in difflib.get_close_matches(word, absent, 1, 0.8)]
        roles += ["births"] * ("births" in absent and words[0] in ("child", "children", "kids"))
        if roles and name_key(stem) not in found:
            wanted = f"save it as {roles[0]}.csv" if path.is_dir() else f"name the sheet {roles[0]}"
            warnings.append(
                f"{path} holds {name}, which was not read. If it is the {roles[0]} table, {wanted}."
            )
    return warnings


def _absent_table(role: str, path: Path, names: Mapping[str, str]) -> str:
    remedy = (
        f"Name the file {role}.csv, or {role} with another table's ending. "
        "For a DHS recode, a workbook, a wide file or a table of spells, give the file itself."
        if path.is_dir()
        else f"Name the sheet {role}, or spells if it holds those."
    )
    return f"{path} has no {role} table (it holds {some(names) or 'no tables'}).\n{remedy}"


def _undated_table(request: Request) -> tuple[Source, str | None] | None:
    """The only table, if it has ids and no dates of birth: it has a row for each child, or for each woman."""
    places = [*request.places.values(), *[(request.data, None)] * request.is_one_table]
    places += [_place(request.path, name) for name in request.names or ()]
    if len(places) != 1 or {*request.places, *map(name_key, (request.names or {}).values())} & {*TABLES[2:]}:
        return None
    header, mapping = request.header_of(*places[0]), mapping_for("births", request.columns)
    found = {*map(name_key, header)}
    dated = "birthdate" in found or "birth_date" in mapping | mapping_for("women", request.columns)
    known = parts_of(mapping.get("woman_id", "woman_id"), header)
    return places[0] if known and not dated and not birth_columns(header, request.columns) else None


def _place(path: Path, name: str) -> tuple[Source, str | None]:
    return (path / name, None) if path.is_dir() else (path, name)


def _single_role(request: Request) -> str | None:
    """Which table the data are, if they are one of spells, or of women with their births in wide form."""
    # One column that only spells need is enough. Reading the table then names any that it lacks.
    found = map(name_key, [*request.header, *mapping_for("spells", request.columns)])
    wide = birth_columns(request.header, request.columns)
    usual = not wide and survival.usual_names(request.header, request.columns)
    if "spells" not in request.places and (usual or not {"spellid", "stop", "event"}.isdisjoint(found)):
        return "spells"
    if not request.places.keys() & {"women", "births"} and wide:
        return "women"
    return None


READER = Reader(
    "a table of spells (with stop and event) or of women with births in wide form (birth_date_1, birth_date_2, ...)",
    recognises,
    read,
    guess=guessing.guess,
    rank=1,
)
