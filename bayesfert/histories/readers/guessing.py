"""Guess from the names of its columns how a survival file or a wide file is to be read."""

from __future__ import annotations

import re
from collections.abc import Iterable

from bayesfert.histories.cells import name_key
from bayesfert.histories.formats.files import load
from bayesfert.histories.readers.reader import Guess
from bayesfert.histories.readers.request import Request
from bayesfert.histories.readers.reshaping import numbered, wide_hint
from bayesfert.histories.readers.survival import PERSON, holds_dates, is_flag

_SPAN = r"(days?|weeks?|months?|years)"
_SPELLS = {
    "stop": (
        r"t?stop|(time)?exit|t1|time2",
        rf"(fu|surv|survival)?time(in)?{_SPAN}?|dur(ation)?{_SPAN}?|{_SPAN}|.*ivl|t",
    ),
    "start": (r"t?start|enter|entry|t0|time0",),
    "event": (
        r"event|fail(ed|ure)?|status|fustat",
        r"died|dead|death|divorced?|separated|ended|relapse|arrest|d",
    ),
}
_IDS = r"(woman|mother|person|subject|resp)?id", PERSON.pattern
#: The dates of a spell, where no column holds its length.
_DATED = {"start": "(entry|enter|start|begin|in)", "stop": "(exit|stop|end|out)"}
_YEAR, _MONTH = r"(year|yr|yy|y)", r"(month|mon|mo|mm|m)"
_CHILD = r".*(kid|child|ch|birth|born|dob|bdate).*|b"
_DEATH = r".*(death|died|dod).*|kidd"
_WOMEN = {"women.birth_date": r".*(birth|born|dob).*", "women.end_date": r".*(int|survey|end|doi).*|s"}
_UNIONS = {
    "unions.start": r".*(union|cohab).*",
    "unions.marriage": r".*(marr|wed).*",
    "unions.separation": r"sep.*",
    "unions.divorce": r"div.*",
    "unions.widowhood": r"wid.*",
}


def guess(request: Request) -> Guess | None:
    return wide_file(request) or survival_file(request) or _any_wide_file(request)


def survival_file(request: Request) -> Guess | None:
    found = {ours: name for ours, forms in _SPELLS.items() if (name := _first(request.header, *forms))}
    dated = {ours: _first(request.header, f"{own}date|date(of)?{own}") for ours, own in _DATED.items()}
    if "stop" not in found and all(dated.values()):
        found |= {ours: theirs for ours, theirs in dated.items() if theirs}
    found |= {ours.removeprefix("spells."): theirs for ours, theirs in request.columns.items()}
    if not {"stop", "event"} <= found.keys():
        return None
    people = [name for name in request.header if PERSON.fullmatch(name_key(name))]
    frame = load(
        request.data, choose=lambda names: [n for n in names if n in (*people, *found.values())]
    ).frame
    if own_id := _first((name for name in people if not is_flag(frame[name])), *_IDS):
        found.setdefault("woman_id", own_id)
    dates = {ours for ours in _DATED if found.get(ours) in frame and holds_dates(frame[found[ours]])}
    if dates == {"start"} and "origin_date" not in found:
        found["origin_date"] = found.pop("start")
    named = (f"{unit}s" for unit in ("day", "week", "month") if unit in found["stop"].lower())
    unit = request.unit or next(named, None)
    remedy = f"0 in {found['event']} must mean censored."
    if not unit and "stop" not in dates and "year" not in found["stop"].lower():
        remedy += f" If {found['stop']} is not in years, add --unit days, weeks or months."
    columns = {ours: theirs for ours, theirs in found.items() if name_key(ours) != name_key(theirs)}
    return Guess(
        "a survival file, with a row for each spell or stretch", columns, request.dates, unit, remedy=remedy
    )


def wide_file(request: Request) -> Guess | None:
    sets = {stem: slots for stem, slots in numbered(request.header).items() if {1, 2} <= slots.keys()}
    in_sets = {name for slots in sets.values() for name in slots.values()}
    plain = [name for name in request.header if name not in in_sets]
    dates, found = _dates(sets), {}
    for ours, form in (("births.death_date", _DEATH), *_UNIONS.items(), ("births.birth_date", _CHILD)):
        if key := _first(dates, form):
            found[ours] = dates.pop(key)
    if "births.birth_date" not in found:
        return None
    if not found.keys() & {"unions.start", "unions.marriage"}:
        found = {ours: theirs for ours, theirs in found.items() if ours not in _UNIONS}
    dates = _dates(plain)
    own = {"woman_id": _first(plain, *_IDS)}
    own |= {ours: dates.pop(key) if (key := _first(dates, form)) else None for ours, form in _WOMEN.items()}
    given = {ours.removeprefix("women.") for ours in request.columns}
    own = {ours: theirs for ours, theirs in own.items() if ours.removeprefix("women.") not in given}
    columns = {ours: theirs or "NAME" for ours, theirs in own.items()} | found | dict(request.columns)
    columns = {ours: theirs for ours, theirs in columns.items() if ours.rpartition(".")[2] != theirs}
    remedy = "Put your own column in place of NAME." * ("NAME" in columns.values())
    return Guess("a wide file, with a row for each woman", columns, request.dates, remedy=remedy)


def _any_wide_file(request: Request) -> Guess | None:
    hint = wide_hint(request.header).strip()
    return Guess("a table in wide form", remedy=hint) if hint else None


def _dates(names: Iterable[str]) -> dict[str, str]:
    """The mappings that may give dates, by what the names hold besides "year": pairs first, then single columns."""
    keys = {name_key(name): name for name in names}
    found = {}
    for key, name in keys.items():
        for form in ("(.*?){}", "{}(.*)"):
            if match := re.fullmatch(form.format(_YEAR.replace("(", "(?:")), key):
                month = _first(
                    keys.values(), form.format(_MONTH).replace("(.*?)", match[1]).replace("(.*)", match[1])
                )
                if month or form.startswith("("):
                    found[match[1]] = f"{name}+{month}" if month else name
    dated = {key: name for key, name in keys.items() if re.search(r"date|do[bdi]|cmc|born$|interview$", key)}
    return found | {key: name for key, name in dated.items() if key not in found}


def _first(names: Iterable[str], *forms: str) -> str | None:
    names = list(names)
    return next((name for form in forms for name in names if re.fullmatch(form, name_key(name))), None)
