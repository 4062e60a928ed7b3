"""Read one table with a row for each child, in which the mother's values are repeated."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, some
from bayesfert.histories import cells
from bayesfert.histories.cells import name_key
from bayesfert.histories.dates import parse_dates
from bayesfert.histories.formats.files import load
from bayesfert.histories.histories import Histories
from bayesfert.histories.readers import tables
from bayesfert.histories.readers.reader import Guess, Reader
from bayesfert.histories.readers.request import Request
from bayesfert.histories.schemas import DEATH, mapping_for

#: A guess looks at no more rows and columns than these.
_ROWS, _COLUMNS = 50_000, 100
_MOTHER = re.compile(r"mother|mom|mum|woman|case|resp|^m_?id|^id$", re.IGNORECASE)
_END = re.compile(r"end|int|doi|survey|cens|exit|last", re.IGNORECASE)


def recognises(request: Request) -> bool:
    """Whether the mother's date of birth and the child's have been told apart."""
    hers, its = (
        mapping_for(role, request.columns).get("birth_date", "birth_date") for role in ("women", "births")
    )
    return request.is_one_table and request.places.keys().isdisjoint({"women", "births"}) and hers != its


def read(request: Request) -> Histories:
    """Read the table. With no list of women to check them against, a spoilt id would split a woman in two."""
    histories = tables.read_long(request)
    ids = histories.women["woman_id"]
    odd = cells.as_numbers(ids)[1] | np.isinf(cells.as_numbers(ids)[0])
    if not 0 < odd.sum() <= len(ids) / 20:
        return histories
    caution = (
        f"{histories.sources['women']}: nearly all ids are numbers, but not {some(ids[odd])} "
        f"(row {some(ids.index[odd])}). If one is mistyped, its child counts as another woman's."
    )
    return replace(histories, cautions=(*histories.cautions, caution))


def guess(request: Request) -> Guess | None:
    """Look for an id that repeats, with a date that stays the same and one that varies 10 to 55 years later."""
    if len(request.header) < 3:
        return None
    frame = load(request.data, choose=lambda names: names[:_COLUMNS]).frame.iloc[:_ROWS]
    ids = _possible_ids(frame)
    for declared in (None, "cmc"):
        dates = {name: years for name in frame if (years := _as_dates(frame[name], declared)) is not None}
        for parts, woman in ids.items():
            if any(name in dates and not _MOTHER.search(name) for name in parts):
                continue
            key = "+".join(parts)
            first = np.unique(woman, return_index=True)[1][woman]
            others = {name: years for name, years in dates.items() if name not in parts}
            hers = {name for name, years in others.items() if _mostly(years == years[first])}
            for mother, child in permutations(others, 2):
                age = (others[child] - others[mother])[~np.isnan(others[child])]
                if (
                    mother in hers
                    # A constant, such as a country's code, is the same for siblings too.
                    and frame[mother].nunique() > 1
                    and child not in hers
                    and not DEATH.search(child)
                    and _mostly((age >= 10) & (age < 55))
                ):
                    return _described(frame, others, hers, (key, mother, child), declared, request)
    return None


def _possible_ids(frame: pd.DataFrame) -> dict[tuple[str, ...], np.ndarray]:
    """The columns that may tell the mothers apart, the likeliest first, with each row's mother.

    Surveys begin with an id in parts, such as cluster, household and line. A weight or a score is no id.
    """
    whole = [
        name
        for name in frame
        if not (np.nan_to_num(cells.as_numbers(frame[name])[0], posinf=0, neginf=0) % 1).any()
    ]
    runs = [tuple(whole[at : at + count]) for count in (3, 2) for at in range(min(5, len(whole) - count + 1))]
    found = {
        parts: frame.groupby(list(parts), sort=False, dropna=False, observed=True).ngroup().to_numpy()
        for parts in (*zip(whole), *runs)
    }
    sizes = {parts: len(frame[list(parts)].dropna().drop_duplicates()) for parts in found}
    usable = [parts for parts in found if len(frame) / 20 < sizes[parts] < frame[parts[0]].count()]
    usable.sort(key=lambda parts: (len(parts) > 1 or not _MOTHER.search(parts[0]), -sizes[parts], len(parts)))
    return {parts: found[parts] for parts in usable}


def _as_dates(column: pd.Series, declared: str | None) -> np.ndarray | None:
    try:
        dates = parse_dates(column, declared, "")
    except InputError:
        return None
    years = dates.years[dates.known | dates.unreadable]
    low, high = (1920, 2040) if declared else (1500, 2100)
    return dates.years if len(years) and _mostly((years >= low) & (years < high)) else None


def _mostly(truths: np.ndarray) -> bool:
    return bool(truths.sum() >= 0.95 * len(truths))


def _described(
    frame: pd.DataFrame,
    dates: dict[str, np.ndarray],
    hers: set[str],
    found: tuple[str, str, str],
    declared: str | None,
    request: Request,
) -> Guess:
    """The guess, with any columns that seem to end the mother's record and the child's life."""
    key, mother, child = found
    columns = {"woman_id": key, "women.birth_date": mother, "births.birth_date": child}
    ends = [name for name in dates if name in hers and _mostly(~(dates[name] < dates[child]))]
    advice, unit = ["Check that each column is what it was taken for."], None
    if ends := sorted(ends, key=lambda name: not _END.search(name)):
        columns["women.end_date"] = ends[0]
    else:
        advice.append(
            "Models of births also need the date when each mother was last observed (women.end_date)."
        )
    for name in (name for name in frame if DEATH.search(name) and name not in columns.values()):
        units = [each for each in ("days", "weeks", "months", "years") if each[:-1] in name.lower()]
        if name in dates:
            columns["births.death_date"] = name
        elif units and frame[name].isna().any() and not cells.as_numbers(frame[name])[1].any():
            columns["births.death_age"], unit = name, units[0]
        else:
            continue
        break
    else:
        advice.append(
            "For deaths, add --column births.death_date=NAME, or births.death_age=NAME with --unit."
        )
    columns = {
        ours: theirs
        for ours, theirs in columns.items()
        if ours.endswith("birth_date") or name_key(ours.rpartition(".")[2]) != name_key(theirs)
    }
    looks = "a table with a row for each child, and the mother's values repeated"
    return Guess(looks, columns, declared or request.dates, unit, remedy=" ".join(advice))


READER = Reader(
    "a table with a row for each child and both birth dates",
    recognises,
    read,
    guess=guess,
    rank=2,
)
