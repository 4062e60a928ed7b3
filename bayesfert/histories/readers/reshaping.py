"""Split one table into women and births: a wide one with numbered columns, or one with a row per child."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, counted, some
from bayesfert.histories import cells
from bayesfert.histories.cells import name_key
from bayesfert.histories.dates import dates_as_years
from bayesfert.histories.formats.files import Table
from bayesfert.histories.joining import joined_dates, joined_ids, parts_of, split_names
from bayesfert.histories.readers.request import Request
from bayesfert.histories.schemas import mapping_for, meant_for_another, schema

# The child's number is the last in the name: dob_1, dob01, b3.1, child1_dob.
_NUMBERED = re.compile(r"(.*?)[\W_]*(?<!\d)(\d\d?)(\D*)")
_NOT_OF_CHILDREN = re.compile(r"union|marr|cohab|wedding|^i?sep|^i?div|^job", re.IGNORECASE)

#: The columns of one variable, by the child's number.
_Slots = dict[int, str]


def numbered(names: Iterable[str]) -> dict[str, _Slots]:
    """Sets of names that differ only in a number, by the name without it."""
    stems: dict[str, str] = {}
    found: dict[str, _Slots] = {}
    for name in names:
        if (match := _NUMBERED.fullmatch(name)) and (stem := (match[1] + match[3]).strip("_. ")):
            slots = found.setdefault(stems.setdefault(name_key(stem), stem), {})
            # Of x1 and x01, the second is kept as a column by itself.
            slots.setdefault(int(match[2]), name)
    return found


def birth_columns(names: Iterable[str], columns: Mapping[str, str]) -> _Slots:
    """The numbered columns of children's birth dates, if there are any."""
    mapping, sets = mapping_for("births", columns), numbered(names)
    year = split_names(mapping.get("birth_date", "birth_date"))[0]
    return _slots_of("birth_date", sets, mapping) or _slots_of(
        "birth_date", sets, mapping | {"birth_date": year}
    )


def join_columns(tables: Mapping[str, Table], request: Request, holder: str | None) -> None:
    """Add, in place, a column for each mapping such as ``A+B``. The parts of dates go, unless they are used.

    In the table ``holder``, the children's mappings may name numbered columns, and give such columns.
    """
    several = {ours: theirs for ours, theirs in request.columns.items() if len(split_names(theirs)) > 1}
    used = {*map(name_key, [*request.variables, *request.columns.values()])}
    for role, table in tables.items() if several else ():
        frame, made, spent = table.frame, {}, []
        for ours, theirs in several.items():
            owner, _, name = ours.rpartition(".")
            parts, dated = parts_of(theirs, frame), name.endswith("date")
            where = f"{table.name}: {theirs}"
            if (
                role == holder
                and dated
                and owner in ("", "births")
                and (slots := slots_of_parts(theirs, frame))
            ):
                numbers = sorted(slots[0])
                dates = stacked_dates(frame, slots, numbers, request.dates, where, table.notes)
                for at, number in enumerate(numbers):
                    made[f"{theirs} {number}"] = dates.array[at * len(frame) : (at + 1) * len(frame)]
                spent += [each for own in slots for each in own.values()]
            elif len(parts) > 1:
                spent += parts * dated
                if owner not in ("", role) or (not owner and meant_for_another(name, role, tables)):
                    continue
                columns = [frame[each] for each in parts]
                if not dated:
                    made[theirs] = joined_ids(columns, table.name).array
                    continue
                dates = joined_dates(columns, request.dates, where, table.notes)
                made[theirs] = (
                    dates.array if name in schema(role) else dates_as_years(dates, request.dates, where)
                )
        spent = [name for name in spent if name_key(name) not in used]
        table.frame = pd.concat([frame.drop(columns=spent), pd.DataFrame(made, frame.index)], axis="columns")
        table.labels = {name: own for name, own in table.labels.items() if name not in spent}


def slots_of_parts(theirs: str, names: Iterable[str]) -> list[_Slots]:
    """The numbered columns of each name in a mapping. Empty unless there are some for all."""
    sets = numbered(names)
    found = [_slots_of(part, sets, {}) for part in split_names(theirs)]
    return found if all(found) else []


def stacked_dates(
    frame: pd.DataFrame,
    slots: list[_Slots],
    numbers: list[int],
    declared: str | None,
    where: str,
    notes: list[str],
) -> pd.Series:
    """The dates in these slots, one slot below the other, from one set of columns or from their parts."""
    parts = [stacked(frame, own, numbers) for own in slots]
    return joined_dates(parts, declared, where, notes) if len(parts) > 1 else parts[0]


def stacked(frame: pd.DataFrame, slots: _Slots, numbers: list[int]) -> pd.Series:
    """All cells of these slots, one slot below the other. A slot without a column is empty."""
    return _stacked(
        frame, [slots.get(number) for number in numbers], np.ones((len(numbers), len(frame)), bool)
    )


def wide_hint(names: Iterable[str]) -> str:
    """Advice for a table that may be wide, but whose birth dates were not found."""
    sets = {stem: slots for stem, slots in numbered(names).items() if {1, 2} <= slots.keys()}
    if not sets:
        return ""
    stem = next(iter(sets))
    return (
        f"\nIf numbered columns ({some((slots[1] for slots in sets.values()), 8)}) describe each child, name "
        f"those of the birth dates without the number, as in --column births.birth_date={stem}."
    )


def split_wide(table: Table, columns: Mapping[str, str], lists_women: bool) -> tuple[Table, Table] | None:
    """The table without the children's columns, and a table of births. None if it is not wide.

    In a table that does not also list the women, each child gets the columns without a number too.
    """
    frame, mapping = table.frame, mapping_for("births", columns)
    sets = numbered(frame)
    dates = _slots_of("birth_date", sets, mapping)
    by_key = {name_key(name): name for name in frame}
    own_id = mapping_for("women" if lists_women else "births", columns).get("woman_id", "woman_id")
    ids = by_key.get(name_key(own_id))
    if not dates or ids is None:
        return None
    plain = by_key.get(name_key(mapping.get("birth_date", "birth_date")))
    if not lists_women and plain is not None:
        if frame[ids].duplicated().any():
            return None
        if plain not in dates.values():
            raise InputError(
                f"{table.name} has both {plain} and {some(dates.values(), 2)}, and one row per woman.\n"
                f"If {plain} is the first child's, number it too. If it is the mother's, remove it here, or "
                "give this table as the women table, without a births table."
            )
    ours = {
        mapping.get(name, name): slots
        for name in schema("births")
        if name != "woman_id" and (slots := _slots_of(name, sets, mapping))
    }
    others = {
        stem: slots
        for stem, slots in sets.items()
        if slots.keys() == dates.keys() and slots not in ours.values() and ids not in slots.values()
    }
    numbers = sorted({number for slots in ours.values() for number in slots})
    dated = _children(frame, numbers, ours.values(), ())
    apart = [stem for stem, slots in others.items() if _of_something_else(frame, stem, slots, numbers, dated)]
    others = {stem: slots for stem, slots in others.items() if stem not in apart}
    present = _children(frame, numbers, ours.values(), others.values())
    row = np.concatenate([np.flatnonzero(each) for each in present])
    used = [name for slots in (ours | others).values() for name in slots.values()]
    rest = frame.drop(columns=used)
    births = (
        rest[[ids]].set_axis([mapping.get("woman_id", "woman_id")], axis="columns") if lists_women else rest
    ).take(row)
    kept = {name: own for name, own in table.labels.items() if name in rest}
    labels = {} if lists_women else dict(kept)
    for stem, slots in (ours | others).items():
        births[stem] = _stacked(frame, [slots.get(number) for number in numbers], present).array
        if own := {
            code: text for name in slots.values() for code, text in table.labels.get(name, {}).items()
        }:
            labels[stem] = own
    note = (
        f"{table.name} has births in wide form: {counted(len(row), 'child', 'children')} were read from "
        f"{', '.join(f'{slots[min(slots)]} to {slots[max(slots)]}' for slots in (ours | others).values())}."
    )
    if apart:
        note += (
            f" {some(apart, 10)} are also filled where there is no child, and were not taken for children's."
        )
    return (
        Table(rest, table.name, kept, table.notes),
        Table(births.take(np.argsort(row, kind="stable")), table.name, labels, [*table.notes, note]),
    )


def _slots_of(ours: str, sets: Mapping[str, _Slots], mapping: Mapping[str, str]) -> _Slots:
    """The columns for one of our names, which may be mapped to their stem or to the first of them."""
    theirs = name_key(mapping.get(ours, ours))
    elsewhere = {name_key(name) for key, name in mapping.items() if key != ours}
    for stem, slots in sets.items():
        keys = {number: name_key(name) for number, name in slots.items()}
        first = keys.get(1) == theirs and 2 in keys and elsewhere.isdisjoint(keys.values())
        if name_key(stem) == theirs or first:
            return slots
    return {}


def _children(
    frame: pd.DataFrame, numbers: list[int], ours: Iterable[_Slots], others: Iterable[_Slots]
) -> np.ndarray:
    """Which slots hold a child, shape (slots, women). One without a date counts, so that it is reported."""
    present = np.zeros((len(numbers), len(frame)), dtype=bool)
    for slots in ours:
        for number, name in slots.items():
            present[numbers.index(number)] |= _filled(frame[name])
    empty = ~present
    for slots in others:
        # Unused slots are either empty or all hold one filler, such as a sex of 0.
        spare = _stacked(frame, [slots.get(number) for number in numbers], empty)
        codes = np.where(_filled(spare), pd.factorize(spare)[0] + 1, 0)
        if len(codes) and (codes == 0).mean() > 0.5:
            present[empty] |= codes > 0
    # A gap before a later child would shift the birth orders.
    return np.logical_or.accumulate(present[::-1])[::-1]


def _of_something_else(
    frame: pd.DataFrame, stem: str, slots: _Slots, numbers: list[int], dated: np.ndarray
) -> bool:
    """Whether numbered columns describe unions or the like, which only happen to have as many slots."""
    column = stacked(frame, slots, numbers)
    filled, child = _filled(column), dated.ravel()
    strays = filled & ~child
    if not strays.any() or (strays.sum() > (~child).sum() / 2 and column[strays].nunique() == 1):
        return False
    # What describes children is known for nearly all of them, and for few who lack a date.
    unlike = (filled & child).sum() < 0.8 * child.sum() and strays.sum() > max(2, filled.sum() / 5)
    return bool(unlike or _NOT_OF_CHILDREN.search(stem))


def _filled(column: pd.Series) -> np.ndarray:
    worded = not pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_datetime64_any_dtype(column)
    return (cells.as_text(column) if worded else column).notna().to_numpy()


def _stacked(frame: pd.DataFrame, names: list[str | None], rows: np.ndarray) -> pd.Series:
    """The chosen cells of each slot, below one another. An empty slot has no say in the type."""
    starts = np.append(0, np.cumsum(rows.sum(axis=1)))
    pieces = [
        frame[name][chosen].set_axis(pd.RangeIndex(start, stop)).dropna()
        for name, chosen, start, stop in zip(names, rows, starts, starts[1:], strict=False)
        if name is not None
    ]
    pieces = [piece for piece in pieces if len(piece)] or [pd.Series([], dtype=float)]
    if all(isinstance(piece.dtype, pd.CategoricalDtype) for piece in pieces):
        groups = list(dict.fromkeys(group for piece in pieces for group in piece.cat.categories))
        pieces = [piece.cat.as_unordered().cat.set_categories(groups) for piece in pieces]
    elif len({piece.dtype for piece in pieces}) > 1 and all(map(pd.api.types.is_numeric_dtype, pieces)):
        pieces = [piece.astype(float) for piece in pieces]
    return pd.concat(pieces).reindex(pd.RangeIndex(starts[-1]))


def part_shared_file(women: Table, births: Table, certain: bool) -> None:
    """Where one file of children was given as both tables, leave each table its own rows and columns.

    Unless that is ``certain``, ids that repeat alike in both tables must show it.
    """
    mothers, children = women.frame, births.frame
    ids = mothers["woman_id"]
    if not ids.equals(children["woman_id"]) or (not certain and (ids.hasnans or ids.is_unique)):
        return
    # Rows without an id are no siblings, and are reported.
    woman = pd.factorize(np.where(ids.isna(), -1 - np.arange(len(ids)), pd.factorize(ids)[0]))[0]
    first = np.unique(woman, return_index=True)[1]
    varying = [name for name in mothers if _differs(mothers[name], first[woman]).any()]
    ours = {*schema("women")}
    # Rows that disagree on a woman's own dates or design stay, and are reported as duplicates.
    at_odds = np.zeros(len(ids), dtype=bool)
    for name in ours.intersection(varying):
        at_odds |= _differs(mothers[name], first[woman])
    of_child = [name for name in varying if name not in ours]
    # The births table must hold each of the child's columns, under whatever name.
    held = (any(mothers[name].equals(children[other]) for other in children) for name in of_child)
    if at_odds.sum() > ids.duplicated().sum() / 2 or not all(held):
        return
    women.frame = mothers[(first[woman] == np.arange(len(ids))) | at_odds].drop(columns=of_child)
    of_mother = [name for name in women.frame if name in children and name not in schema("births")]
    if certain:
        hers = [mothers[name] for name in ours if name in mothers and name.endswith("date")]
        of_mother += [n for n in children if n not in schema("births") and any(map(children[n].equals, hers))]
    childless = (np.bincount(woman)[woman] == 1) & ("birth_date" in children)
    for name in ("birth_date", "death_date", "death_age", "death_age_min", "death_age_max"):
        if name in children:
            childless &= children[name].isna().to_numpy()
    births.frame = children[~childless].drop(columns=of_mother)
    note = f"{women.name} has a row for each child, and was read as {counted(len(first), 'woman', 'women')}"
    if childless.any():
        note += f", of whom {childless.sum():,} have no child's date and count as childless"
    if of_child:
        note += f". Columns that differ between siblings are the children's ({some(of_child)})"
    women.notes.append(f"{note}.")


def _differs(column: pd.Series, other_row: np.ndarray) -> np.ndarray:
    codes = pd.factorize(column)[0]
    return codes != codes[other_row]
