"""Check and order the stretches of the spells table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, counted, some
from bayesfert.histories import cells
from bayesfert.histories.covariates import as_covariate
from bayesfert.histories.faults import OLDEST, Fault, pointer
from bayesfert.histories.ids import UNITS, as_units, plain_ids
from bayesfert.years import TIME_TOLERANCE

#: The labels, in any letter case, that mean that a stretch ends without an event.
NO_EVENT = ("0", "false", "no", "censored", "none")
#: So many events that a spell goes on after are a way of coding, if no row is coded otherwise.
_NO_SLIP = 2
_YES = ("1", "true", "yes", "y")


def event_key(label: object) -> str:
    """What two spellings of one event share: ``Marriage`` and ``marriage``, or ``1``, ``1.0`` and ``yes``."""
    key = " ".join(str(label).casefold().replace("_", " ").split()).removesuffix(".0").removesuffix(".")
    return "1" if key in _YES else "0" if key in NO_EVENT else key


def among_events(labels: np.ndarray, events: Iterable[str], codes: Mapping[str, str]) -> np.ndarray:
    """Which labels name one of these events, in any spelling. ``codes`` gives the labels of coded events.

    The event ``any`` names all of them, unless it is a label itself.
    """
    keys = {event_key(name) for event in events for name in (event, codes.get(event, event))}
    known = {label: event_key(label) for label in pd.unique(labels)}
    if "any" in keys - {*known.values()}:
        keys |= {*known.values()} - {"0"}
    return np.isin(labels, [label for label, key in known.items() if key in keys])


def as_event(column: pd.Series, where: str, notes: list[str]) -> pd.Series:
    """The column as codes (floats) or as labels (categories)."""
    if isinstance(column.dtype, pd.CategoricalDtype) or not pd.api.types.is_numeric_dtype(column):
        typed = cells.retyped(column)
        column = typed if pd.api.types.is_numeric_dtype(typed) else column
    remarks: list[str] = []
    event = as_covariate(column, where, remarks)
    if isinstance(event.dtype, pd.CategoricalDtype) and (spellings := _spellings(event, where)):
        usual = {label: own[0] for own in spellings for label in own}
        labels = [usual.get(label, label) for label in event.cat.categories]
        distinct = pd.Index(labels).unique()
        codes = np.append(distinct.get_indexer(labels), -1)[event.cat.codes]
        event = pd.Series(pd.Categorical.from_codes(codes, distinct), index=event.index)
        listed = "; ".join(" and ".join(map(repr, own)) for own in spellings)
        remarks = [f"{where} spells an event in several ways, which were read as one ({listed})."]
    notes += [remark for remark in remarks if not remark.endswith("kept apart.")]
    return event.astype(float) if pd.api.types.is_bool_dtype(event) else event


def _spellings(event: pd.Series, where: str) -> list[list[str]]:
    """The labels of each event that has several, the commonest first."""
    kinds: dict[str, list[str]] = {}
    for label in event.value_counts().index:
        kinds.setdefault(event_key(label), []).append(label)
    kinds.pop("0", None)
    yes = kinds.get("1", [])
    if len({str(label)[0].isdigit() for label in yes}) > 1 and any(
        key.isdigit() for key in kinds.keys() - {"1"}
    ):
        raise InputError(
            f"{where} mixes codes and words ({some(event.cat.categories, 10)}), so 'yes' may be any of the "
            "events. Write each event in one way."
        )
    return [own for own in kinds.values() if len(own) > 1]


def has_event(event: pd.Series) -> np.ndarray:
    """Where a stretch ends in an event of any kind."""
    if not isinstance(event.dtype, pd.CategoricalDtype):
        return event.fillna(0).to_numpy() != 0
    happened = np.array([event_key(label) != "0" for label in event.cat.categories], dtype=bool)
    return np.append(happened, False)[event.cat.codes]


def read_layout(spells: pd.DataFrame, woman: np.ndarray, source: str, notes: list[str]) -> None:
    """Rewrite, in place, Stata's split rows and the rows of recurrent events as spells of ours."""
    if "start" not in spells:
        return
    order, continued = _stretches(spells, woman)
    back = np.argsort(order)
    event = spells["event"]
    empty = event.isna().to_numpy()[order]
    # Stata empties all stretches but the last. Where most are filled, an empty one is a gap in the data.
    if (empty & continued).sum() > continued.sum() / 2:
        nothing: float | str = 0.0
        if isinstance(event.dtype, pd.CategoricalDtype):
            nothing = next((each for each in event.cat.categories if event_key(each) == "0"), "censored")
            event = event if nothing in event.cat.categories else event.cat.add_categories(nothing)
        spells["event"] = event.mask((empty & continued)[back], nothing)
        notes.append(
            f"{source}: event is empty in {counted(int((empty & continued).sum()), 'row')} that the spell goes "
            "on from, as after Stata's stsplit. That was read as no event."
        )
    ends = has_event(spells["event"])[order]
    early = ends & continued
    spell = np.cumsum(~np.roll(continued, 1))
    last = np.flatnonzero(~continued)
    again = np.isin(spell[last], spell[early])
    # If a spell's final event was copied to its other rows, none is censored after an event. A few are slips.
    censored = (again & ~ends[last]).sum()
    start, stop = (spells[name].to_numpy()[order] for name in ("start", "stop"))
    overlapping = (early & (np.roll(start, -1) < stop - TIME_TOLERANCE)).any()
    if not overlapping and censored and censored >= again.sum() / 4 and early.sum() >= ends.sum() / 20:
        number = pd.Series(~np.roll(continued & ~early, 1)).groupby(woman[order]).cumsum().to_numpy()
        spells["spell_id"] = pd.Series(number[back], spells.index, "Int64").mask(spells["spell_id"].isna())
        notes.append(
            f"{source}: follow-up goes on after {counted(int(early.sum()), 'event')}, so events were read as "
            "recurrent. Each ends a spell, spell_id now counts a woman's spells, and duration runs on from the "
            "first origin. For first events only, remove the rows that follow them."
        )
    elif not overlapping and not (~ends & continued).any() and early.sum() >= _NO_SLIP:
        # Leaving out these women would keep only the spells that ended before their second row.
        values = some(str(each).removesuffix(".0") for each in spells["event"].iloc[order[early]].unique())
        raise InputError(
            f"{source}: all {early.sum():,} rows that a spell goes on from end in an event ({values}; "
            f"{pointer(spells.iloc[order[early]], True)}).\nIf that means that nothing happened, write 0 or "
            "censored in its place. If events recur, give each spell a spell_id of its own."
        )


def spell_faults(spells: pd.DataFrame, woman: np.ndarray, born: np.ndarray) -> list[Fault]:
    """Find stretches that cannot make up a spell. ``woman`` is each row's position in ``born``, or -1."""
    order, continued = _stretches(spells, woman)

    def pairs(first: np.ndarray) -> np.ndarray:
        return (first & continued) | np.roll(first & continued, 1)

    found = {}
    if "start" in spells:
        start, stop = spells["start"].to_numpy()[order], spells["stop"].to_numpy()[order]
        found["a stop before the start"] = (stop < start - TIME_TOLERANCE, "")
        found["an overlap with another stretch of the spell"] = (
            pairs(np.roll(start, -1) < stop - TIME_TOLERANCE),
            "Each of a woman's spells needs its own spell_id.",
        )
        found["a stop equal to the start, in a spell of several stretches"] = (
            pairs(continued) & (np.abs(stop - start) <= TIME_TOLERANCE),
            "Join it to the stretch beside it.",
        )
        found["an event before the spell's last stretch"] = (
            continued & has_event(spells["event"])[order],
            f"An event ends a spell. Where there is none, write one of: {', '.join(NO_EVENT)}.",
        )
    else:
        found["the same spell_id as another of the woman's rows"] = (
            pairs(continued),
            "A spell of several stretches needs a start column.",
        )
    if "origin_date" in spells:
        origin = spells["origin_date"].to_numpy()[order]
        found["an origin_date that differs within the spell"] = (
            pairs(np.abs(np.roll(origin, -1) - origin) > TIME_TOLERANCE),
            "It is the date from which all of the spell's start and stop count.",
        )
        # A spell may run from her birth, of which only the year may be known.
        earliest = np.floor(np.append(born, np.nan)[woman[order]])
        found["an origin_date before the woman's birth_date"] = (origin < earliest - TIME_TOLERANCE, "")
    back = np.argsort(order)
    return [Fault("spells", rows[back], what, hint) for what, (rows, hint) in found.items()]


def settle_spells(spells: pd.DataFrame, woman: np.ndarray, source: str, notes: list[str]) -> pd.DataFrame:
    """Checked spells in order, with a start."""
    spells = spells.take(_stretches(spells, woman)[0]).copy(deep=False)
    spells["spell_id"] = plain_ids(spells["spell_id"])
    if "start" not in spells:
        spells.insert(2, "start", 0.0)
        notes.append(f"{source} has no column start, so each spell is observed from its origin (start = 0).")
    return spells


def share_design(
    spells: pd.DataFrame, woman: np.ndarray, women: pd.DataFrame, source: str, notes: list[str]
) -> None:
    """Give the women, in place, the weight, cluster and stratum that their spells agree on."""
    for name in (name for name in ("weight", *UNITS) if name in spells):
        column = spells[name]
        if name == "weight" and (column.dtype != float or (column < 0).any()):
            notes.append(f"{source}: weight holds text or negative numbers, so it is only a covariate.")
            continue
        given = np.flatnonzero(column.notna())
        row = np.full(len(women), -1)
        row[woman[given]] = given
        codes = pd.factorize(column)[0]
        if len(differing := given[codes[given] != codes[row[woman[given]]]]):
            notes.append(
                f"{source}: {name} differs between a woman's rows ({pointer(spells.iloc[differing], True)}), so it "
                "is only a covariate. A survey's design needs one value for each woman."
            )
            continue
        own = pd.Series(column.array.take(row, allow_fill=True), women.index, name=name)
        women[name] = own if name == "weight" else as_units(own, source)


def _stretches(spells: pd.DataFrame, woman: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows' order, and whether each row, in that order, is followed by another of its spell."""
    spell = pd.factorize(spells["spell_id"], sort=True)[0]
    times = [spells[name].to_numpy() for name in ("stop", "start") if name in spells]
    order = np.lexsort((*times, spell, woman))
    known = ((woman >= 0) & spells["spell_id"].notna().to_numpy())[order]
    continued = np.zeros(len(order), dtype=bool)
    continued[:-1] = (np.diff(woman[order]) == 0) & (np.diff(spell[order]) == 0) & known[1:]
    return order, continued


def check_units(spells: pd.DataFrame, unit: str | None, source: str, notes: list[str]) -> None:
    """Refuse times that cannot be years from the origin, and note those that are unlikely to be."""
    stop = spells["stop"].dropna().to_numpy()
    if len(np.unique(stop[stop > OLDEST])) >= 3 and (stop > OLDEST).mean() > 0.01:
        raise InputError(
            f"{source}: stop is above {OLDEST} years in {counted(int((stop > OLDEST).sum()), 'row')}, up to "
            f"{stop.max():g}, so it seems to hold months, days or dates.\n"
            "Name the unit of times since the spell's origin, as in --unit months (unit='months'). Write dates as "
            "1990-09-21 or 1990-09."
        )
    if unit is None and len(stop) >= 20 and not (stop % 1).any() and np.quantile(stop, 0.95) >= 48:
        notes.append(
            f"{source}: stop was read as years, up to {stop.max():g}. If it counts months, pass --unit months."
        )
