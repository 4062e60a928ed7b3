"""Bring an ordinary survival file, as Stata or R users keep it, into the shape of a table of spells."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, counted, some
from bayesfert.histories import cells
from bayesfert.histories.cells import name_key
from bayesfert.histories.dates import dates_as_years, is_written_date
from bayesfert.histories.faults import pointer
from bayesfert.histories.formats.files import Table
from bayesfert.histories.ids import tidy_ids
from bayesfert.histories.joining import parts_of
from bayesfert.histories.schemas import mapping_for
from bayesfert.histories.spells import event_key
from bayesfert.years import PER_YEAR

#: What Stata's stset and R's tmerge call their columns. R's read.csv puts an X before Stata's names.
_CONVENTIONS = (
    {"stop": "_t", "start": "_t0", "event": "_d"},
    {"stop": "x_t", "start": "x_t0", "event": "x_d"},
    {"stop": "tstop", "start": "tstart"},
)
#: Labels that can mean nothing but censoring, where a file has them in place of codes. A still birth is an event.
_CENSORED = re.compile(r"(right.?)?censor.*|no event|still (?!b).*", re.IGNORECASE)
PERSON = re.compile(r".*id|id.*|subject|person|woman|mother|mom|couple|patient|respondent|case")
_NOTHING = re.compile(r"(censor|alive|still|not|no|none)\b.*|censored.*")


def usual_names(header: Collection[str], columns: Mapping[str, str]) -> dict[str, str]:
    """The mappings that go without saying, where a file has Stata's or R's own names and not ours."""
    mapping, own = mapping_for("spells", columns), {*map(name_key, header)}
    spelt = {name.lower(): name for name in header}
    for names in _CONVENTIONS:
        stop = mapping.get("stop", "stop" if "stop" in own else names["stop"]).lower()
        if stop == names["stop"] and stop in spelt:
            return {
                f"spells.{ours}": spelt[theirs]
                for ours, theirs in names.items()
                # What stset made belongs together, whatever else the file holds.
                if theirs in spelt and ours not in mapping and (ours not in own or "stop" not in mapping)
            }
    return {}


def prepare(table: Table, columns: Mapping[str, str], alone: bool) -> dict[str, str]:
    """Complete a table that still has its own names, in place. Returns the label of each code of an event."""
    mapping = mapping_for("spells", columns)
    found = {
        ours: next(iter(parts_of(mapping.get(ours, ours), table.frame)), None)
        for ours in ("woman_id", "spell_id", "start", "event")
    }
    if mapping.get("stop", "").lower() in ("_t", "x_t"):
        used = next((table.frame[name] for name in table.frame if name.lower() in ("_st", "x_st")), None)
        if used is not None and (unused := cells.as_numbers(used)[0] == 0).any():
            table.frame = table.frame[~unused]
            table.notes.append(
                f"{table.name}: {counted(int(unused.sum()), 'row')} that stset excluded (_st = 0) were left out."
            )
    if alone and "woman_id" not in mapping and not (found["woman_id"] or found["spell_id"]):
        _number_people(table, found["start"])
    if (event := found["event"]) is None:
        return {}
    if "cens" in event.lower():
        table.notes.append(
            f"{table.name}: {event} was read as the event, so 0 means censored. If 1 does, reverse the column."
        )
    _find_censoring(table, event)
    return _label_events(table, event)


def is_flag(column: pd.Series) -> bool:
    """Whether a column holds only yes and no, so that a name such as ``paid`` or ``mother`` is not an id's."""
    values = column.dropna().unique()
    return len(values) == 2 and {*map(event_key, values)} == {"0", "1"}


def _number_people(table: Table, start: str | None) -> None:
    """Take each row for a person, unless something shows that people may have several."""
    frame = table.frame
    ids = (frame[name] for name in frame if PERSON.fullmatch(name_key(name)))
    repeated = any(column.duplicated().any() and not is_flag(column) for column in ids)
    if not repeated and (start is None or not np.nan_to_num(cells.as_numbers(frame[start])[0]).any()):
        table.frame = frame.assign(woman_id=frame.index if frame.index.is_unique else np.arange(len(frame)))
        table.notes.append(
            f"{table.name} has no woman_id, so each row was read as a person of its own. If people have several "
            "rows, name their id, as in --column woman_id=NAME."
        )


def _find_censoring(table: Table, event: str) -> None:
    """Stata writes labels in place of codes to a CSV file, so that its 0 arrives as "Still married"."""
    column = table.frame[event]
    if pd.api.types.is_numeric_dtype(column):
        return
    words = [*column.dropna().unique()]
    found = [word for word in words if _CENSORED.fullmatch(str(word).strip())]
    if len(found) == 1 and "0" not in map(event_key, words):
        table.frame = table.frame.assign(**{event: column.astype(object).replace(found[0], "censored")})
        table.notes.append(f"{table.name}: '{found[0]}' in {event} was read as no event.")


def _label_events(table: Table, event: str) -> dict[str, str]:
    """As in Stata, code 0 is no event whatever its label, unless another label says that of itself."""
    labels = table.labels.get(event, {})
    events = {code: label for code, label in labels.items() if code != 0 and not isinstance(code, str)}
    present = {*table.frame[event].dropna().unique()} if labels else set()
    nothing = {code for code in present if _NOTHING.fullmatch(labels.get(code, "").lower())}
    if (
        0 in present
        and present <= labels.keys()
        and event_key(labels[0]) != "0"
        and (0 in nothing or not nothing)
    ):
        table.labels[event] = labels | {0: "censored"}
        table.notes.append(f"{table.name}: 0 in {event} ('{labels[0]}') was read as no event.")
    return {f"{code:g}": label for code, label in events.items()}


def holds_dates(column: pd.Series) -> bool:
    """Whether a column mostly holds written dates. Numbers are never taken for dates here."""
    text = cells.as_text(column.dropna().iloc[:100]).dropna()
    return sum(map(is_written_date, text)) > len(text) / 2


def dates_to_durations(table: Table, declared: str | None, unit: str | None) -> None:
    """Where ``stop`` holds dates, count it and ``start`` from the spell's origin, in place and in the ``unit``.

    Without an ``origin_date``, the origin is the spell's first ``start``.
    """
    frame = table.frame
    dated = [name for name in ("start", "stop") if name in frame and holds_dates(frame[name])]
    if dated == ["start"]:
        raise InputError(
            f"{table.name}: start holds dates, but stop does not. Give both as dates. Or, if stop counts from "
            "those dates, name them as origin_date and not as start: --column origin_date=NAME."
        )
    if not dated:
        return
    if "start" not in frame and "origin_date" not in frame:
        raise InputError(
            f"{table.name}: stop holds dates, so each spell needs the date from which its time counts. Name "
            "that column, as in --column origin_date=NAME."
        )
    years = {
        name: dates_as_years(frame[name], declared, f"{table.name}: {name}")
        for name in ("start", "stop", "origin_date")
        if name in frame
    }
    woman = pd.factorize(tidy_ids(frame["woman_id"], table.name))[0]
    if "origin_date" in frame:
        origin, what = years.pop("origin_date"), "origin_date"
        if "spell_id" not in frame:
            number = pd.Series(origin).groupby(woman).rank(method="dense")
            frame = frame.assign(spell_id=number.fillna(0).to_numpy())
    else:
        if "spell_id" not in frame and (again := pd.Index(woman).duplicated() & (woman >= 0)).any():
            raise InputError(
                f"{table.name}: start and stop hold dates, and some women have several rows "
                f"({pointer(frame[again], True)}), which may be one spell or several.\nName the column that tells "
                "the spells apart (--column spell_id=NAME), or give each spell's first date as origin_date."
            )
        spell = pd.factorize(frame["spell_id"])[0] if "spell_id" in frame else woman
        starts = pd.Series(years["start"]).fillna(np.inf)
        first = starts.groupby([woman, spell]).transform("idxmin").to_numpy(int)
        origin, what = years["start"][first], "first start"
        frame = frame.assign(origin_date=frame["start"].array.take(first))
    table.frame = frame.assign(
        **{name: (own - origin) * PER_YEAR[unit or "years"] for name, own in years.items()}
    )
    table.notes.append(
        f"{table.name}: the dates in {' and '.join(years)} became the time since each spell's {what}."
        + " If the risk began earlier, give that date as origin_date." * (what != "origin_date")
    )


def refuse_spreadsheet_habits(table: Table, unit: str | None) -> None:
    """Refuse a row of totals, and times such as ``1.903`` days, in a table that has our names."""
    frame = table.frame
    if len(frame) and str(frame["woman_id"].iloc[-1]).strip().lower() in ("total", "sum"):
        raise InputError(f"{table.name}: row {frame.index[-1]} seems to hold totals. Remove it.")
    for name in ("start", "stop") if unit not in (None, "years") else ():
        if name in frame and not pd.api.types.is_numeric_dtype(frame[name]):
            text = cells.as_text(frame[name]).dropna()
            if len(either := text[text.str.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}")]):
                raise InputError(
                    f"{table.name}: {name} holds {some(either, 3)} (row {some(either.index, 3)}), whose mark may stand "
                    "between thousands or before decimals. Save the numbers without separators of thousands."
                )


def number_spells(table: Table) -> None:
    """Give a table that has our names, but no ``spell_id``, one in place."""
    frame = table.frame
    if "spell_id" in frame:
        return
    woman = pd.factorize(tidy_ids(frame["woman_id"], table.name))[0]
    number = pd.Series(woman).groupby(woman).cumcount().to_numpy() + 1
    several = bool((number[woman >= 0] > 1).any())
    if "start" in frame and np.nan_to_num(cells.as_numbers(frame["start"])[0]).any():
        number, reading = np.ones_like(number), "a woman's rows were read as stretches of one spell"
    else:
        reading = "each of a woman's rows was read as a spell of its own"
        if several and "start" not in frame:
            _refuse_stretches(table, woman)
    table.frame = frame.assign(spell_id=number)
    table.notes += [f"{table.name} has no spell_id, so {reading}."] * several


def _refuse_stretches(table: Table, woman: np.ndarray) -> None:
    """Rows that go on from each other would each count all the time before them again."""
    frame = table.frame
    stop = cells.as_numbers(frame["stop"])[0]
    order = np.lexsort((stop, woman))
    follows = np.diff(woman[order]) == 0
    before, after = order[:-1][follows], order[1:][follows]
    starts = [
        name
        for name in frame.select_dtypes("number")
        if ((values := cells.as_numbers(frame[name])[0])[after] == stop[before]).mean() > 0.9
        and (values < stop).mean() > 0.9
    ]
    # Durations of separate spells would not rise from row to row.
    if starts or (len(after) >= 20 and ((after > before) & (stop[after] > stop[before])).all()):
        raise InputError(
            f"{table.name}: a woman's rows seem to go on from each other, but there is no column start.\n"
            f"Name it, as in --column start={starts[0] if starts else 'NAME'}. If each row is a spell that begins "
            "at 0, name the column that numbers them, as in --column spell_id=NAME."
        )
