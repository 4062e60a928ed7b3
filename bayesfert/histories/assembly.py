"""From tables with our column names to checked Histories."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, counted, some
from bayesfert.histories import cells, deaths, rounding, spells, time_varying
from bayesfert.histories.attrition import attrition
from bayesfert.histories.coarse_dates import Key, align
from bayesfert.histories.covariates import as_covariate, note_design
from bayesfert.histories.dates import (
    Dates,
    advice,
    note_whole_among_decimal,
    parse_dates,
    refuse_filler,
    refuse_wrong_unit,
)
from bayesfert.histories.faults import Fault, cross_faults, repeated_children, strangers, too_many_twins
from bayesfert.histories.formats.files import Table
from bayesfert.histories.histories import Histories
from bayesfert.histories.ids import UNITS, as_units, find_mothers, plain_ids, tidy_ids
from bayesfert.histories.schemas import DATES, is_date, schema, schema_faults
from bayesfert.years import PER_YEAR

_CHANGED = ("changes", "date")
_DURATIONS = {"births": ("death_age_min", "death_age_max"), "spells": ("start", "stop")}


def assemble(
    tables: Mapping[str, Table],
    *,
    declared: str | None,
    drop_invalid: bool,
    faults: Sequence[Fault] = (),
    unit: str | None = None,
) -> Histories:
    """Parse, check and sort the tables, which are emptied. ``faults`` were found by the caller.

    ``unit`` is that of ``start``, ``stop`` and ages at death, if the user named one.
    """
    lacking = tuple(role for role in ("women", "births") if role not in tables)
    listing = "spells" if "women" in lacking else "women"
    for role, _, name in (own.partition(".") for own in DATES):
        if role in tables and name not in tables[role].frame:
            lacking += (f"{role}.{name}",)
            tables[role].frame = tables[role].frame.assign(**{name: np.nan})
    tables = _completed(tables, listing)
    deaths.read_death_ages(tables["births"], unit)
    sources = {role: table.name for role, table in tables.items()}
    notes, found = [note for table in tables.values() for note in table.notes], list(faults)
    if undated := [name for name in lacking if name in DATES]:
        notes.append(f"The data have no {some(undated)}, so only outcomes can be modelled.")
    orders = time_varying.category_orders(
        *(tables[role].frame for role in ("women", "changes") if role in tables)
    )
    dates: dict[Key, Dates] = {}
    frames, unreadable = {}, {}
    for role, given in tables.items():
        frames[role], unreadable[role] = _parse(role, given, declared, dates, notes, found)
        # Dates as text take several times the memory of the result.
        given.frame = given.frame.iloc[:0].copy()
    cells.release_memory()
    if unit:
        _in_years(frames, unit, sources, notes)
    _restore_times(frames, dates, sources, notes)
    # Each row's woman, by her position in the women table.
    owners: dict[str, np.ndarray] = {
        role: find_mothers(frames["women"]["woman_id"], frames[role]["woman_id"])
        for role in ("births", "changes", "spells")
        if role in frames
    }

    timeline = align(dates, owners["births"], sources, declared == "decimal", notes)
    for (role, name), years in timeline.years.items():
        frames[role][name] = years
    ends = np.append(frames["women"]["end_date"], np.nan)[owners["births"]]
    deaths.refuse_one_age(frames["births"], sources["births"])
    deaths.refuse_ages_in_months(frames["births"], ends, sources["births"])
    if timeline.death_period is not None:
        deaths.periods_to_ages(frames["births"], timeline.death_period)

    if "spells" in frames:
        spells.read_layout(frames["spells"], owners["spells"], sources["spells"], notes)

    for role, frame in frames.items():
        if role not in lacking:
            given_columns = [name for name in frame if f"{role}.{name}" not in lacking]
            found += schema_faults(role, frame[given_columns], unreadable[role])
    found += [strangers(role, frames[role], woman, listing) for role, woman in owners.items()]
    slack = 1.0 if timeline.whole_years else dates["births", "birth_date"].months / 12
    found += cross_faults(frames["women"], frames["births"], owners["births"], slack)
    found.append(deaths.empty_intervals(frames["births"], timeline.whole_years))
    found += repeated_children(frames["births"])
    born = frames["women"]["birth_date"].to_numpy()
    if "changes" in frames:
        # Two changes in one year do not contradict each other merely because their days were taken away.
        changed = dates[_CHANGED].years if timeline.whole_years else timeline.years[_CHANGED]
        found += time_varying.change_faults(frames["changes"], owners["changes"], changed, sources["changes"])
    if "calendar" in frames:
        found += time_varying.calendar_faults(frames["calendar"])
    if "spells" in frames:
        spells.check_units(frames["spells"], unit, sources["spells"], notes)
        found += spells.spell_faults(frames["spells"], owners["spells"], born)
    found = [fault for fault in found if fault.rows.any()]
    cautions: list[str] = []
    keep, dropped = _women_to_keep(found, frames, owners, sources, drop_invalid, notes, cautions)

    women = _finished(frames["women"].take(np.flatnonzero(keep)))
    women["woman_id"] = plain_ids(women["woman_id"])
    kept = {}
    for role, owner in owners.items():
        rows = np.flatnonzero(np.append(keep, False)[owner])
        if role == "births":
            rows = rows[np.lexsort((frames[role]["birth_date"].to_numpy()[rows], owner[rows]))]
        table, woman = _finished(frames[role].take(rows)), (np.cumsum(keep) - 1)[owner[rows]]
        table["woman_id"] = women["woman_id"].array.take(woman)
        if role == "births":
            mothers_end = women["end_date"].to_numpy()[woman]
            deaths.settle_deaths(table, mothers_end, timeline.whole_years, sources[role], notes)
            cautions += too_many_twins(table, woman, timeline.whole_years, sources[role])
        elif role == "changes":
            table = time_varying.settle_changes(table, woman, changed[rows], born[keep], sources[role], notes)
            table = _finished(table)
            time_varying.share_types(women, table, orders, sources, notes)
        else:
            if "women" in lacking:
                spells.share_design(table, woman, women, sources[role], notes)
            table = spells.settle_spells(table, woman, sources[role], notes)
        kept[role] = table
    note_design(women, sources["women"], notes)
    return Histories(
        women,
        kept["births"],
        timeline.whole_years,
        sources,
        tuple(dict.fromkeys(notes)),
        dropped,
        drop_invalid,
        changes=kept.get("changes"),
        calendar=time_varying.settle_calendar(frames["calendar"]) if "calendar" in frames else None,
        spells=kept.get("spells"),
        lacking=lacking,
        precision=timeline.precision,
        cautions=tuple(cautions),
    )


def _in_years(frames: dict[str, pd.DataFrame], unit: str, sources: dict[str, str], notes: list[str]) -> None:
    """Convert the durations from the user's unit, in place."""
    for role, pair in _DURATIONS.items():
        if names := [name for name in pair if name in frames.get(role, ()) and frames[role][name].count()]:
            frames[role][names] /= PER_YEAR[unit]
            what = " and ".join(names) if role == "spells" else "ages at death"
            notes.append(f"{sources[role]}: {what} in {unit} became years, the unit of models and results.")


def _restore_times(
    frames: dict[str, pd.DataFrame], dates: dict[Key, Dates], sources: dict[str, str], notes: list[str]
) -> None:
    """Put rounded durations and decimal years back on their months, weeks or days, in place."""
    for role, pair in _DURATIONS.items():
        if names := [name for name in pair if name in frames.get(role, ())]:
            # As one column, so that a stretch still starts where the one before it stops.
            joined = np.concatenate([frames[role][name].to_numpy() for name in names])
            what = f"{sources[role]}: the times in {' and '.join(names)}"
            (joined,) = rounding.restore_times([joined], rounding.DURATIONS, what, notes)
            for name, values in zip(names, np.split(joined, len(names)), strict=True):
                frames[role][name] = values
    decimal = [key for key, each in dates.items() if not each.calendar and not each.months.all()]
    given = [dates[key].years for key in decimal]
    columns = rounding.restore_times(given, rounding.MONTHS, "The decimal years", notes)
    for key, years in zip(decimal, columns, strict=True):
        dates[key] = replace(dates[key], years=years)


def _completed(tables: Mapping[str, Table], listing: str) -> dict[str, Table]:
    """The tables with stand-ins for ``women`` and ``births``. ``listing`` is the one that lists the women."""
    listed = tables[listing]
    if not len(listed.frame):
        raise InputError(
            f"{listed.name} has no rows. It needs one for each {'woman' if listing == 'women' else 'spell'}."
        )
    women = listed
    if listing != "women":
        ids = tidy_ids(listed.frame["woman_id"], listed.name).dropna().drop_duplicates()
        women = Table(ids.to_frame("woman_id").assign(birth_date=np.nan, end_date=np.nan), listed.name)
    return {"women": women, "births": Table(women.frame[["woman_id"]].iloc[:0], "births"), **tables}


def _parse(
    role: str,
    table: Table,
    declared: str | None,
    dates: dict[Key, Dates],
    notes: list[str],
    faults: list[Fault],
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    """The table with typed columns, and its unreadable cells. Adds to the last three arguments."""
    # Any death_age that is still there is a covariate.
    given, rules = table.frame, {name: rule for name, rule in schema(role).items() if name != "death_age"}
    absent = pd.Series(np.nan, index=given.index)
    # Every births table has all the schema's columns, so that later stages need not ask.
    names = [name for name in rules if name in given or role == "births"]
    columns, unreadable = {}, {}
    for name in names + [name for name in given if name not in rules]:
        column, where = given.get(name, absent), f"{table.name}: {name}"
        if name in rules and name.endswith("_id"):
            columns[name] = tidy_ids(column, table.name).array
        elif role == "women" and name in UNITS:
            columns[name] = as_units(column, table.name).array
        elif (role, name) == ("spells", "event"):
            columns[name] = spells.as_event(column, where, notes).array
        elif name not in rules:
            columns[name] = as_covariate(column, where, notes).array
        elif is_date(role, name):
            parsed = dates[role, name] = parse_dates(column, declared, where)
            refuse_wrong_unit(parsed, declared, where, name if role == "women" else None)
            if not rules[name].required:
                refuse_filler(parsed, column, where, name == "death_date")
            if name == "end_date" and declared is None:
                note_whole_among_decimal(parsed, where, notes)
            columns[name], unreadable[name] = parsed.years, parsed.unreadable
        else:
            columns[name], unreadable[name] = cells.as_numbers(column)
        if name in unreadable and unreadable[name].any():
            odd = column[unreadable[name]].unique()[:4]
            values = some((f"'{value}'" for value in odd), 3)
            remedy = advice(odd) if is_date(role, name) else "Write plain numbers."
            faults.append(Fault(role, unreadable[name], f"an unreadable {name}", f"Found {values}. {remedy}"))
    return pd.DataFrame(columns, index=given.index, copy=False), unreadable


def _women_to_keep(
    faults: list[Fault],
    frames: dict[str, pd.DataFrame],
    owners: dict[str, np.ndarray],
    sources: dict[str, str],
    drop_invalid: bool,
    notes: list[str],
    cautions: list[str],
) -> tuple[np.ndarray, pd.DataFrame]:
    """Raise the faults, or else mark the women without any and list the others."""
    ids = frames["women"]["woman_id"]
    keep = np.ones(len(ids), dtype=bool)
    if not faults:
        return keep, pd.DataFrame({"woman_id": [], "reason": []})
    lines = [fault.describe(frames[fault.table], sources[fault.table]) for fault in faults]
    if any(fault.table == "calendar" for fault in faults):
        # Leaving out women cannot mend a series that they all share.
        raise InputError("\n".join([*lines, "Correct the data."]))
    if unmatched := [role for role, owner in owners.items() if len(owner) and (owner < 0).all()]:
        remedy = f"No id in {sources[unmatched[0]]} matches one of {some(ids, 3)}. Write the ids alike."
        raise InputError("\n".join([*lines, remedy]))
    listed = []
    for fault in faults:
        rows = np.flatnonzero(fault.rows) if fault.table == "women" else owners[fault.table][fault.rows]
        keep[rows[rows >= 0]] = False
        unlisted = frames[fault.table]["woman_id"][fault.rows][rows < 0]
        concerned = [*ids.iloc[rows[rows >= 0]], *unlisted]
        listed.append(pd.DataFrame({"woman_id": pd.Series(concerned, dtype=object), "reason": fault.reason}))
    if not keep.any():
        raise InputError("\n".join([*lines, "This concerns every woman. Correct the data."]))
    if selected := attrition(frames, owners, ~keep):
        if selected.grave or not drop_invalid:
            raise InputError("\n".join([*lines, f"Correct the data. {selected.objection}"]))
        cautions.append(selected.caution)
    if not drop_invalid:
        remedy = "Correct the data, or pass --drop-invalid (drop_invalid=True) to leave these women out."
        raise InputError("\n".join([*lines, remedy]))
    lost = {role: int((~np.append(keep, False)[owner]).sum()) for role, owner in owners.items()}
    parts = [counted(int((~keep).sum()), "woman", "women")]
    if len(frames["births"]) or len(lost) == 1:
        parts.append(counted(lost["births"], "child", "children"))
    parts += [f"{counted(count, 'row')} of {role}" for role, count in lost.items() if role != "births"]
    notes.append(f"Left out as invalid: {', '.join(parts[:-1])} and {parts[-1]}.")
    reasons = pd.concat(listed).drop_duplicates().groupby("woman_id", sort=False, dropna=False)["reason"]
    return keep, reasons.agg("; ".join).reset_index()


def _finished(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame without the categories that only dropped rows had."""
    frame = frame.copy(deep=False)
    for name in frame.select_dtypes("category"):
        codes = frame[name].cat.codes.to_numpy().astype(np.int64)
        if not np.bincount(codes + 1, minlength=len(frame[name].cat.categories) + 1)[1:].all():
            frame[name] = frame[name].cat.remove_unused_categories()
    return frame
