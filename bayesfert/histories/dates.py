"""Read a column of dates as decimal years, and remember how precise each one is.

A column in the wrong unit is refused whole, since leaving out the rows that show it would spoil the rest.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfert.errors import InputError, counted, some
from bayesfert.histories import cells
from bayesfert.years import DAYS_PER_YEAR, TIME_TOLERANCE

#: The months that make a calendar's century-month codes Gregorian. Afghan codes count from the year 1300.
CALENDARS = {"ethiopian": 92, "nepali": -681, "afghan": 255}
#: The same for Nepali codes that count from the year 2000, not 1900, as in the DHS of 1996.
EARLY_NEPALI = 519
#: What a user may declare about dates.
DECLARATIONS = ("cmc", "decimal", "dmy", "mdy", *CALENDARS)

#: The century-month code of the month from which NumPy counts.
JANUARY_1970 = 841

# With this part of a day added, floor() of a date is its calendar year from 1901 to 2099.
_DAY_OFFSET = 0.625
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_TIME = re.compile(r"[t ,:]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?(\d\d)?)?$")
_SHORT_YEAR = re.compile(r"(\d\d?[-/.]\d\d?[-/.]|(\d\d?[-/. ]?)?[a-z]{3}[-/. ]?)\d\d")
_FORMS = [
    re.compile(form)
    for form in (
        r"(?P<y>\d{4})[-/. ](?P<m>\d\d?)[-/. ](?P<d>\d\d?)",
        r"(?P<first>\d\d?)[-/. ] ?(?P<second>\d\d?)[-/. ] ?(?P<y>\d{4})",
        r"(?P<d>\d\d?)(st|nd|rd|th)?[-/. ]*(?P<m>[a-z]{3,9})[-/., ]*(?P<y>\d{4})",
        r"(?P<m>[a-z]{3,9})[. ]+(?P<d>\d\d?)(st|nd|rd|th)?[, ]+(?P<y>\d{4})",
        r"(?P<y>\d{4})[-/ ](?P<m>[a-z]{3,9})[-/ ](?P<d>\d\d?)",
        r"(?P<y>\d{4})[-/m](?P<m>\d\d?)",
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<m>[a-z]{3,9})[-/. ]*(?P<y>\d{4})",
    )
]
#: Codes for 'no date'.
NO_DATE = (0, -1, -9, -99, -999, 99, 999, 9998, 9999, 99999, 999999, 9999999, 99999999)
_NO_MONTH = (0, 9998, 9999, 99999)


@dataclass(frozen=True)
class Dates:
    """A column of dates.

    Attributes
    ----------
    years
        Decimal years: the middle of a month, or a calendar year's own number. NaN if missing or unreadable.
    months
        How many months each date spans: 0 if it is exact, else 1 or 12.
    unreadable
        Where the column holds something that is not a date.
    calendar
        Whether the exact dates were days of the calendar, as opposed to decimal years.
    """

    years: np.ndarray
    months: np.ndarray
    unreadable: np.ndarray
    calendar: bool = False

    @property
    def known(self) -> np.ndarray:
        """Where there is a date."""
        return ~np.isnan(self.years)


def from_days(days: np.ndarray) -> np.ndarray:
    """Days since 1 January 1970 as decimal years, so that every duration is days / 365.25."""
    return 1970 + (days + _DAY_OFFSET) / DAYS_PER_YEAR


def to_days(years: np.ndarray) -> np.ndarray:
    """The inverse of :func:`from_days`, as ``datetime64[D]``."""
    return np.rint((years - 1970) * DAYS_PER_YEAR - _DAY_OFFSET).astype(np.int64).astype("datetime64[D]")


def first_days(months: np.ndarray) -> np.ndarray:
    """The first day of each month. Both are counted from the start of 1970."""
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


def from_month_codes(codes: np.ndarray) -> np.ndarray:
    """Century-month codes (1 is January 1900) as decimal years at mid-month."""
    return 1900 + (codes - 0.5) / 12


def parse_dates(column: pd.Series, declared: str | None, where: str) -> Dates:
    """Read dates in any of the accepted forms. ``where`` names the file and the column in messages."""
    if pd.api.types.is_datetime64_any_dtype(column) and not isinstance(column.dtype, pd.ArrowDtype):
        days = column.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
        years = np.where(np.isnat(days), np.nan, from_days(days.astype(np.int64)))
        return Dates(years, np.zeros(len(days), np.int8), np.zeros(len(days), bool), calendar=True)
    if column.dtype == pd.PeriodDtype("M"):
        years = np.where(column.isna(), np.nan, from_month_codes(column.array.asi8 + float(JANUARY_1970)))
        return Dates(years, np.ones(len(years), np.int8), np.zeros(len(years), bool))
    if declared == "cmc" or declared in CALENDARS:
        column = cells.ungrouped(column)
    if pd.api.types.is_numeric_dtype(column):
        return _from_numbers(cells.as_numbers(column)[0], declared, where)
    codes, distinct = cells.distinct_text(column)
    numbers, worded = cells.as_numbers(distinct)
    dates = _from_numbers(numbers, declared, where)
    years, months = dates.years.copy(), dates.months.copy()
    years[worded], months[worded] = _from_words(distinct[worded].tolist(), declared, where)
    unreadable = dates.unreadable | (worded & np.isnan(years))
    if declared in CALENDARS and (written := worded & ~unreadable).any():
        raise InputError(
            f"{where} holds written dates ({some(distinct[written], 3)}), but --dates {declared} is for month "
            "codes, or for a year and a month in columns of their own. Give the dates in one of those ways."
        )
    calendar = dates.calendar or bool((worded & ~unreadable & (months == 0)).any())
    return Dates(years[codes], months[codes], unreadable[codes], calendar)


def dates_as_years(column: pd.Series, declared: str | None, where: str) -> np.ndarray:
    """Dates as decimal years, in the middle of their months or years. Any other value is refused."""
    dates = parse_dates(column, declared, where)
    if (odd := dates.unreadable | (dates.years < 1500) | (dates.years > 2200)).any():
        raise InputError(
            f"{where} is no date in {counted(int(odd.sum()), 'row')} (row {some(column.index[odd])}: "
            f"{some(column[odd].unique(), 3)}). {advice(column[odd].unique()[:4])}"
        )
    return dates.years + 0.5 * (dates.months == 12)


def is_written_date(text: str) -> bool:
    """Whether text has the form of a date, as opposed to that of a number."""
    return bool(_parts(text) or _SHORT_YEAR.fullmatch(text.lower()))


def advice(unreadable: Iterable[object]) -> str:
    """How to write these values so that they are read as dates."""
    texts = [str(each).strip().lower() for each in unreadable]
    forms = "Write dates as 1878-09-21, 1878-09 or 1878, and leave unknown ones empty."
    if "00:00:00" in texts:
        return f"00:00:00 is a spreadsheet's day zero: a copy of an empty cell, or the end of 1899. {forms}"
    if any(_SHORT_YEAR.fullmatch(text) for text in texts):
        return f"A year needs all four digits, since the century is never guessed. {forms}"
    return forms


def _from_numbers(numbers: np.ndarray, declared: str | None, where: str) -> Dates:
    unreadable = np.isinf(numbers)
    years = np.where(unreadable, np.nan, numbers)
    known = years[~np.isnan(years)]
    months = np.zeros(len(years), np.int8)
    if not len(known):
        return Dates(years, months, unreadable)
    whole = bool((known == np.rint(known)).all())
    typical = np.median(known)
    if declared == "cmc" or declared in CALENDARS:
        unreadable |= np.abs(years - np.rint(years)) > 0
        if declared in CALENDARS:
            # Codes for 'no date' stay recognisable.
            shift = EARLY_NEPALI if declared == "nepali" and typical < 1000 else CALENDARS[declared]
            years = np.where(np.isin(years, _NO_MONTH), years, years + shift)
        return Dates(np.where(unreadable, np.nan, from_month_codes(years)), months + 1, unreadable)
    if whole and (150_001 <= typical <= 220_012 or 15_000_101 <= typical <= 22_001_231):
        digits = pd.Series(years).astype("Int64").astype("string")
        dashed = digits.str.replace(r"^(\d{4})(\d\d)(\d\d)?$", r"\1-\2-\3", regex=True).str.rstrip("-")
        if dashed.str.contains("-").any():
            return parse_dates(dashed, declared, where)
    if whole and declared != "decimal":
        return Dates(years, months + 12, unreadable)
    if declared != "decimal":
        _refuse_year_dot_month(known, where)
    nearest = np.rint(years)
    return Dates(np.where(np.abs(years - nearest) < TIME_TOLERANCE, nearest, years), months, unreadable)


def _refuse_year_dot_month(known: np.ndarray, where: str) -> None:
    hundredths = (known - np.floor(known)) * 100
    month = np.rint(hundredths)
    if month.min() >= 1 and month.max() <= 12 and np.allclose(hundredths, month) and len(set(month)) > 2:
        raise InputError(
            f"{where} looks like years and months ({some(known, 3)}), not decimal years.\n"
            'Write months as 1878-09, or pass --dates decimal (dates="decimal") if these are decimal years.'
        )


def _from_words(texts: list[str], declared: str | None, where: str) -> tuple[np.ndarray, np.ndarray]:
    parts = [_parts(text) for text in texts]
    _refuse_half_converted(texts, parts, where)
    day_first = _day_first(texts, parts, declared, where)
    years, months = np.full(len(texts), np.nan), np.zeros(len(texts), np.int8)
    for position, part in enumerate(parts):
        if "first" in part:
            part["d"], part["m"] = (part["first"], part["second"])[:: 1 if day_first else -1]
        # Parish registers write 00 for a day or a month that is unknown.
        if part.get("d") == "00":
            del part["d"]
            if part["m"] == "00":
                years[position], months[position] = int(part["y"]), 12
                continue
        try:
            month = MONTHS.get(part["m"]) or int(part["m"])
            date = datetime.date(int(part["y"]), month, int(part.get("d", 1)))
        except (KeyError, ValueError):
            continue
        if "d" in part:
            years[position] = date.toordinal() - _EPOCH
        else:
            years[position], months[position] = (date.year - 1900) * 12 + month, 1
    return np.select([months == 1, months == 12], [from_month_codes(years), years], from_days(years)), months


def _parts(text: str) -> dict[str, str]:
    text = text.lower()
    if ":" in text:
        text = _TIME.sub("", text)
    for form in _FORMS:
        if match := form.fullmatch(text):
            return match.groupdict()
    return {}


def _refuse_half_converted(texts: list[str], parts: list[dict[str, str]], where: str) -> None:
    """A spreadsheet that expects the month first converts 03/09/1978 to March, and leaves 21/09/1978 as text."""
    pairs = list(zip(texts, parts, strict=True))
    left = [(text, part) for text, part in pairs if "first" in part and int(part["y"]) >= 1900]
    if not left or any(max(int(part["first"]), int(part["second"])) <= 12 for _, part in left):
        return
    converted = [(text, part) for text, part in pairs if "d" in part]
    if len(converted) >= 3 and all(int(part["d"]) <= 12 for _, part in converted):
        raise InputError(
            f"{where} holds dates only up to the 12th of a month ({converted[0][0][:10]}), and the later days "
            f"as text ({left[0][0]}). A spreadsheet seems to have swapped day and month where it could.\n"
            "Use the original file, or import the column again as text."
        )


def _day_first(texts: list[str], parts: list[dict[str, str]], declared: str | None, where: str) -> bool:
    """Whether the day comes before the month. Only the user or the column itself may say."""
    pairs = {
        text: (int(part["first"]), int(part["second"]))
        for text, part in zip(texts, parts, strict=True)
        if "first" in part and int(part["first"]) != int(part["second"])
    }
    day_first = [text for text, (first, second) in pairs.items() if second <= 12 < first <= 31]
    month_first = [text for text, (first, second) in pairs.items() if first <= 12 < second <= 31]
    if declared in ("dmy", "mdy"):
        fitting, contrary = (day_first, month_first) if declared == "dmy" else (month_first, day_first)
        # Leaving out the rows that show it would keep the others, with day and month swapped.
        if len(contrary) > len(fitting) / 20:
            raise InputError(
                f"{where} was declared as {declared}, but holds {some(contrary, 3)}.\n"
                "Declare the other order, or write dates as 1878-09-21."
            )
        return declared == "dmy"
    if not pairs or bool(day_first) != bool(month_first):
        return bool(day_first)
    cause = (
        f"has the day first in {day_first[0]}, but the month first in {month_first[0]}"
        if day_first
        else f"does not show whether the day or the month comes first ({some(pairs, 3)})"
    )
    raise InputError(
        f"{where} {cause}.\n"
        'Write dates as 1878-09-21, or pass --dates dmy or --dates mdy (in Python, dates="dmy" or "mdy").'
    )


def refuse_wrong_unit(dates: Dates, declared: str | None, where: str, of_women: str | None) -> None:
    """Refuse a column most of whose numbers cannot be in the unit that they were read in.

    ``of_women`` is the column's name if it is one of the women table.
    """
    known = dates.years[dates.known]
    if dates.calendar:
        _refuse_day_counts(dates.years[dates.known & (dates.months == 12)], where)
    if not len(known) or dates.calendar:
        return
    typical = np.median(known)
    month_codes = declared == "cmc" or declared in CALENDARS
    given = np.rint((known - 1900) * 12 + 0.5) if month_codes else known
    coded = np.isin(given, _NO_MONTH if month_codes else NO_DATE)
    if coded.mean() >= 0.5:
        raise InputError(
            f"{where} is {some(f'{code:.0f}' for code in np.unique(given[coded]))} in "
            f"{counted(int(coded.sum()), 'row')}, which looks like a code for 'no date'. Empty those cells."
        )
    if month_codes:
        # No woman with a birth history has a code as high as a year's number, or as a Nepali interview's.
        if typical > {"birth_date": 2035, "end_date": 2055}.get(of_women or "", 2200):
            nepali = 'If they are in the Nepali calendar, pass --dates nepali (dates="nepali"). '
            raise InputError(
                f"{where} was declared as century-month codes, but those would be dates around {typical:.0f}.\n"
                f'{nepali * (declared == "cmc")}If it holds years, leave out --dates {declared} (dates="{declared}").'
            )
    elif not 1500 <= typical <= 2200:
        shown = some((f"{value:.10g}" for value in pd.unique(known)), 3)
        cause = (
            'If these are century-month codes, pass --dates cmc (dates="cmc"). '
            if 100 < typical < 2200
            else "If these are ages or two-digit years, give full dates. "
            if 0 <= typical <= 100
            else ""
        )
        raise InputError(
            f"{where} holds numbers that are not years ({shown}).\n{cause}"
            "If they count days, as in Excel, Stata or SAS, format them as dates there and save again."
        )


def refuse_filler(dates: Dates, column: pd.Series, where: str, deaths: bool) -> None:
    """Refuse one value in most rows that is no date, or that is the day on which most children died.

    It stands for the living or the unknown, so leaving out those women would select the rest.
    """
    odd = dates.unreadable | (dates.years < 1500) | (dates.years > 2200)
    filled = dates.known | dates.unreadable
    if deaths and dates.calendar and filled.sum() >= 20:
        odd |= dates.known & (dates.months == 0)
    if odd.sum() < max(3, filled.sum() / 2):
        return
    counts = column[odd].value_counts()
    if counts.iloc[0] >= max(3, filled.sum() / 2):
        raise InputError(
            f"{where} is '{counts.index[0]}' in {counts.iloc[0]:,} of its {filled.sum():,} filled rows, which "
            "looks like a code for 'no date'. Empty those cells."
        )


def _refuse_day_counts(whole: np.ndarray, where: str) -> None:
    """Excel keeps dates before 1900 as text and counts later ones in days. Those of 1904-05 pass for years."""
    counts = np.unique(
        whole[((whole < 1500) | (whole > 2200)) & (whole < 100_000) & ~np.isin(whole, NO_DATE)]
    )
    if len(counts) > 1:
        raise InputError(
            f"{where} holds dates, but also numbers that are not years ({some(map('{:g}'.format, counts), 3)}).\n"
            "If they count days, as a spreadsheet's dates do from 1900, format them as dates there and save again."
        )


def note_whole_among_decimal(ends: Dates, where: str, notes: list[str]) -> None:
    """Among decimal years 2010 is the start of that year, though its author may have meant the end."""
    exact = ends.years[ends.known & (ends.months == 0)]
    whole = exact[exact == np.floor(exact)]
    if len(exact) / 10 < len(whole) < len(exact):
        notes.append(
            f"{where} holds decimal years, so {whole[0]:.0f} means the start of that year. "
            f"For its end, write {whole[0] + 1:.0f}."
        )
