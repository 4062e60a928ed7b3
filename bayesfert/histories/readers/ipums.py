"""Read an extract of IPUMS-DHS, by giving each of its samples back the names and codes of a DHS recode."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, some
from bayesfert.histories import cells
from bayesfert.histories.covariates import as_covariate
from bayesfert.histories.dates import CALENDARS
from bayesfert.histories.formats.files import Source, Table, load
from bayesfert.histories.histories import Histories
from bayesfert.histories.readers import dhs_codes
from bayesfert.histories.readers.dhs import read_recode
from bayesfert.histories.readers.dhs_codes import codes, column_of
from bayesfert.histories.readers.reader import Claim, Guess, Offer, Reader, Survey
from bayesfert.histories.readers.request import Request
from bayesfert.histories.readers.reshaping import stacked
from bayesfert.histories.readers.survey_variables import chosen, further, joined, varies, with_own_names

#: The recode's name for each variable, and its lowest code for "unknown" or "not in universe" (NIU).
_RECODE = {
    "intdatecmc": ("v008", 9997),
    "dobcmc": ("v011", 9997),
    "educlvl": ("v106", 6),
    "urban": ("v025", 7),
    "wealthq": ("v190", 7),
    "cheb": ("v201", 97),
    "kiddobcmc": ("b3", 9997),
    "kidsex": ("b4", 7),
    "kidalive": ("b5", 7),
    "kidagedeath": ("b6", 997),
    "kidagediedimp": ("b7", 997),
    "kidbord": ("bord", 97),
}
_DATES = ("intdatecmc", "dobcmc", "kiddobcmc")
#: Each comes from the first of its variables that the sample filled.
_DESIGN = {
    "woman_id": ("caseid", ("caseid", "idhspid")),
    "cluster": ("v021", ("psu", "idhspsu", "clusterno")),
    "stratum": ("v022", ("strata", "idhsstrata")),
}
_OTHERS = ("sample", "country", "year", "perweight", "awfactt", "marstat")
#: A child's slot, where women are the unit (KIDSEX_01 is the latest birth), and before it an Ethiopian date's mark.
_NAME = re.compile(r"(.+?)(_et)?(?:_(\d\d))?")
#: Regions have a variable for each sample (GEO_KE2014), and one for a country's samples together (GEO_KE1989_2014).
_REGION = re.compile(r"geo_[a-z]{2}\d{4}(_\d{4})?")
_FIXED_WIDTH = re.compile(r"idhs_\d+\.(dat|xml|do|cbk)\b")
_NIU = re.compile(r"niu\b|not in universe", re.IGNORECASE)
_NEVER_MARRIED = 10
_UNIT = "Make an extract with births as the unit of analysis, or with women and all of each child's variables (_ALL)."


def claims(offers: Sequence[Offer], request: Request) -> list[Claim]:
    if request.data is None or with_own_names((), request.columns):
        return []
    for path in (each.path for each in offers if each.path and _FIXED_WIDTH.match(each.path.name)):
        raise InputError(
            f"{path.name} looks like an IPUMS-DHS extract as fixed-width text, or its codebook.\n"
            "Revise the extract, and choose Stata (.dta) or SPSS (.sav) as its data format."
        )
    extracts = [each for each in offers if _is_extract(each.header) and not _absent(each.header)]
    return [
        Claim([each], partial(_read, each.source, request, each.role))
        for each in extracts
        if not with_own_names(each.header, request.columns)
    ]


def guess(request: Request) -> Guess | None:
    if _is_extract(request.header) and (absent := _absent(request.header)):
        remedy = "Revise the extract to add them, with births or women as the unit of analysis."
        return Guess(f"an IPUMS-DHS extract, but lacks {some(absent, 6)}", remedy=remedy)
    return None


def _plain(column: str) -> str:
    return re.sub(r"[ .$-]", "_", column.lower())


def _parts(column: str) -> tuple[str, bool, str | None]:
    """A column's variable, whether it is in the Ethiopian calendar, and its slot."""
    match = _NAME.fullmatch(_plain(column))
    return (match[1], bool(match[2]), match[3]) if match else (column, False, None)


def _is_extract(header: Iterable[str]) -> bool:
    return not {"idhspid", "perweight", *_DATES}.isdisjoint(_parts(name)[0] for name in header)


def _absent(header: Iterable[str]) -> list[str]:
    present = {_parts(name)[0] for name in header}
    needed = [("caseid", "idhspid"), *zip(_DATES)]
    return [" or ".join(name.upper() for name in names) for names in needed if present.isdisjoint(names)]


def _read(source: Source, request: Request, role: str) -> list[Survey]:
    # In lower case these two are a model's clocks, which the columns of every extract would hide.
    extra = further(each for each in request.variables if each not in ("age", "year"))
    named = chosen(request.columns)
    wanted = {*_RECODE, *_OTHERS, *extra.values()}.union(*named.values(), *(n for _, n in _DESIGN.values()))

    def choose(names: list[str]) -> list[str]:
        return [n for n in names if {_plain(n), _parts(n)[0]} & wanted or _REGION.fullmatch(_plain(n))]

    table = load(source, role, text=["caseid", "idhspid"], choose=choose)
    frame, labels = table.frame.rename(columns=_plain), {_plain(k): v for k, v in table.labels.items()}
    if not len(frame):
        raise InputError(f"{table.name} has no rows.")
    if not frame.index.is_unique:
        frame = frame.reset_index(drop=True)
    keys = ["sample"] if "sample" in frame else [name for name in ("country", "year") if name in frame]
    groups = frame.groupby(keys, sort=False, dropna=False, observed=True) if keys else [((), frame)]
    surveys = []
    for key, rows in groups:
        title = "-".join(_label(value, labels.get(name, {})) for name, value in zip(keys, key, strict=True))
        name = table.name if len(rows) == len(frame) else f"{table.name}, {title}"
        histories = _sample(Table(rows, name, labels, list(table.notes)), request, named, extra)
        country = str(rows["country"].iloc[0]) if "country" in rows else ""
        surveys.append(Survey(histories, "IPUMS", country, (title or table.name.partition(".")[0],)))
    return surveys


def _label(value: object, labels: Mapping[object, str]) -> str:
    return str(labels.get(value, value)).removesuffix(".0")


def _sample(
    table: Table, request: Request, named: Mapping[str, Sequence[str]], extra: Mapping[str, str]
) -> Histories:
    """One sample, read as the recode that it was made from."""
    recode = _as_recode(table, named, request.dates)
    by_birth = "b3" in recode
    _refuse_partial(recode, table.name)
    plain = replace(request, columns={}, dates=None, variables=[] if by_birth else ["bidx"])
    try:
        histories = read_recode(recode, plain, table.name).histories
    except InputError as error:
        raise InputError(_in_ipums_names(str(error))) from None
    women, births = histories.women.copy(deep=False), histories.births.copy(deep=False)
    slot = None if by_birth else births.pop("bidx").to_numpy(float)
    for ours, theirs in extra.items():
        found = {_parts(name)[2]: name for name in table.frame if _parts(name)[:2] == (theirs, False)}
        if theirs in table.frame:
            column = table.frame[theirs].loc[births.index]
            of_child = by_birth and (theirs.startswith("kid") or varies(column, histories.mother))
            column = column if of_child else table.frame[theirs].loc[women.index]
        elif found and slot is not None:
            slots = {int(at or 0): name for at, name in found.items()}
            every = stacked(table.frame, slots, list(range(1, int(slot.max(initial=1)) + 1)))
            row = table.frame.index.get_indexer(births.index)
            of_child, column = True, every.take((slot.astype(int) - 1) * len(table.frame) + row)
        else:
            continue
        labels = table.labels.get(theirs if theirs in table.frame else next(iter(found.values())), {})
        (births if of_child else women)[ours] = _other(
            column, labels, f"{table.name}: {ours}", table.notes
        ).array
    # The advice on strata names variables that only a recode has.
    notes = [note for note in histories.notes if "stratum=v023" not in note]
    return replace(
        histories,
        women=women,
        births=births,
        notes=tuple(dict.fromkeys([*table.notes, *map(_in_ipums_names, notes)])),
        no_deaths=histories.no_deaths and _in_ipums_names(histories.no_deaths),
        cautions=tuple(map(_in_ipums_names, histories.cautions)),
        no_first_births=_no_first_births(table, by_birth) or histories.no_first_births,
    )


def _as_recode(table: Table, named: Mapping[str, Sequence[str]], declared: str | None) -> pd.DataFrame:
    frame = table.frame
    if "weight" in named:
        frame = frame.assign(perweight=joined(frame, named["weight"], table.name))
    if (unreadable := cells.as_numbers(weights := column_of(frame, "perweight"))[1]).any():
        raise InputError(
            f"{table.name}: the weight is not a number in row {some(frame.index[unreadable])} "
            f"('{weights[unreadable].iloc[0]}'). Correct or empty those cells."
        )
    # The country is left open, since the dates are Gregorian by then.
    recode: dict[str, object] = {"v000": "ZZ"}
    shifts = _calendar_shifts(table, declared)
    for column in frame:
        variable, ethiopian, slot = _parts(column)
        if variable not in _RECODE or (variable in _DATES and ethiopian != shifts[variable][0]):
            continue
        name, lowest = _RECODE[variable]
        values = _without_niu(frame[column], lowest)
        if variable in _DATES:
            values = cells.as_numbers(values)[0] + shifts[variable][1]
        recode[name if slot is None else f"{name}_{slot}"] = values
        if variable == "kiddobcmc" and slot:
            recode[f"bidx_{slot}"] = float(slot)
    for ours, (name, variables) in _DESIGN.items():
        filled = [each for each in variables if column_of(frame, each).nunique() > (ours != "woman_id")]
        if ours in named:
            recode[name] = joined(frame, named[ours], table.name)
        elif filled or ours == "woman_id":
            recode[name] = column_of(frame, (filled or variables)[0])
    # Both have implied decimals in the fixed-width file, which the other formats have put in.
    for theirs, name, scale in (("perweight", "v005", 1e6), ("awfactt", "awfactt", 100)):
        if (values := pd.Series(codes(frame, theirs), frame.index)).notna().any():
            recode[name] = values if values.median() >= 100 else np.rint(values * scale)
    regions = named.get("region") or sorted(filter(_REGION.fullmatch, frame), key=len)
    for name in regions:
        region = dhs_codes.standard_variable(
            joined(frame, [name], table.name), "region", table.labels.get(name, {})
        )
        region = region.cat.remove_categories(list(filter(_NIU.search, region.cat.categories)))
        if region.notna().any():
            recode["v024"] = region
            break
    return pd.DataFrame(recode, frame.index)


def _without_niu(column: pd.Series, lowest: float) -> pd.Series:
    """A column of codes or of labels, missing where IPUMS has a code for no answer."""
    numbers, worded = cells.as_numbers(cells.ungrouped(column))
    if not worded.any():
        return pd.Series(np.where(numbers < lowest, numbers, np.nan), column.index)
    niu = cells.as_text(column).str.contains(_NIU.pattern, case=False, na=False).to_numpy(bool)
    return column.mask(niu | (numbers >= lowest))


def _calendar_shifts(table: Table, declared: str | None) -> dict[str, tuple[bool, int]]:
    """For each date, whether to take its Ethiopian variable, and the months that make it Gregorian.

    IPUMS converts only some of Ethiopia's dates, and by the day. Durations are exact in the Ethiopian ones.
    A ``declared`` calendar counts only where no YEAR shows it.
    """
    frame, filled = table.frame, {}
    for column in frame:
        variable, ethiopian, _ = _parts(column)
        if variable in _DATES and (months := _without_niu(frame[column], 9997)).notna().any():
            filled[variable, ethiopian] = months
    if empty := [name for name in _DATES if not {(name, False), (name, True)} & filled.keys()]:
        raise InputError(
            f"{table.name} has no values in {some(map(str.upper, empty))}. For Ethiopia, add "
            f"{some(f'{name.upper()}_ET' for name in _DATES)} to the extract. Otherwise leave out the sample."
        )
    shift = 0
    year = pd.Series(cells.as_numbers(cells.ungrouped(column_of(frame, "year")))[0])
    if ("intdatecmc", False) in filled:
        asked = pd.Series(cells.as_numbers(filled["intdatecmc", False])[0]).median()
        if year.notna().any():
            gap = (year.median() - 1900) * 12 + 6 - asked
            shift = min((0, *dhs_codes.CALENDAR_MONTHS), key=lambda months: abs(gap - months))
        else:
            shift = CALENDARS.get("nepali" if asked > dhs_codes.LATEST_GREGORIAN else declared or "", 0)
    shifts = {
        name: (True, CALENDARS["ethiopian"]) if (name, True) in filled else (False, shift) for name in _DATES
    }
    if moved := sorted({months for _, months in shifts.values() if months}):
        table.notes.append(
            f"{table.name}: dates in the country's own calendar were converted to the Gregorian "
            f"({some(f'{months:+}' for months in moved)} months)."
        )
    return shifts


def _refuse_partial(recode: pd.DataFrame, name: str) -> None:
    """Refuse an extract with only the latest births, which its other variables need not show."""
    if "b3" in recode:
        ages = (recode["v008"] - recode["b3"]).dropna()
        ever_born = pd.Series(np.fmax(codes(recode, "bord"), codes(recode, "v201")), recode.index)
        mothers = ever_born.groupby(recode["caseid"], observed=True).agg(["max", "size"])
        lacking = (mothers["max"] > mothers["size"]).sum() > max(1, len(mothers) / 5)
        if (lacking or len(ages) >= (20 if ever_born.max() > 1 else 100)) and ages.max() < 84:
            raise InputError(
                f"{name} has only the births of the last years, as when children are the unit of analysis. "
                f"The models need full birth histories.\n{_UNIT}"
            )
        return
    slots = sorted(column for column in recode if column.startswith("b3_"))
    listed = recode[slots].notna().sum(axis="columns").to_numpy()
    short = listed < codes(recode, "v201") if "v201" in recode else listed == len(slots)
    if short.sum() > max(2, len(recode) / 100):
        raise InputError(
            f"{name} has the dates of {len(slots)} births for each woman (KIDDOBCMC), and {short.sum():,} women "
            f"{'have more (CHEB)' if 'v201' in recode else 'may have more (CHEB would tell)'}.\n{_UNIT}"
        )


def _other(column: pd.Series, labels: dhs_codes.Labels, where: str, notes: list[str]) -> pd.Series:
    """Any other variable, read as one of DHS is, with NIU as "not applicable"."""
    labels = {code: "not applicable" if _NIU.search(label) else label for code, label in labels.items()}
    if not pd.api.types.is_numeric_dtype(column):
        column = column.map(
            lambda each: "not applicable" if _NIU.search(str(each)) else each, na_action="ignore"
        )
    return as_covariate(dhs_codes.other_variable(column, "", labels, where, notes), where, notes)


def _no_first_births(table: Table, by_birth: bool) -> str | None:
    if by_birth:
        return f"{table.name} holds no childless women (an extract with women as the unit of analysis does)"
    status = codes(table.frame, "marstat", {"": 0, "never": _NEVER_MARRIED})
    if np.isfinite(status).sum() >= 100 and not (status == _NEVER_MARRIED).any():
        return f"{table.name} holds only ever-married women (MARSTAT), so it lacks most of the childless"
    if "marstat" not in table.frame and "awfactt" not in table.frame:
        table.notes.append(
            f"{table.name} has neither MARSTAT nor AWFACTT, so it was taken for a sample of all women. "
            "First births would be wrong in one of ever-married women."
        )
    return None


def _in_ipums_names(text: str) -> str:
    names = {name: theirs for theirs, (name, _) in _RECODE.items()} | {"v021": "psu", "v022": "strata"}
    return re.sub(
        r"(?<![\w./\\])(?:[bv]\d+|bord)\b(?!\.\w)",
        lambda m: names[m[0]].upper() if m[0] in names else m[0],
        text,
    )


READER = Reader("an IPUMS-DHS extract", claims=claims, guess=guess)
