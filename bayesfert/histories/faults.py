"""Find rows that contradict others, and collect all faults so that one message reports them."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfert.errors import counted, some
from bayesfert.histories.cells import name_key
from bayesfert.years import DAYS_PER_YEAR, TIME_TOLERANCE

_NOUNS = {"women": ("woman", "women"), "births": ("child", "children")}
YOUNGEST_MOTHER, OLDEST_MOTHER = 8, 65
#: No life, and so no spell, lasts more years.
OLDEST = 125
_CHILD_ID = re.compile(r"(child|kid)(id|key)|id(child|kid)|bidx")
#: No population has more second twins than this among its children, nor more siblings of one calendar year.
_MOST_TWINS, _MOST_IN_A_YEAR = 0.04, 0.07


@dataclass(frozen=True)
class Fault:
    """Rows of one table with one kind of fault.

    ``what`` completes "3 children have ...", ``rows`` is a mask, and ``hint`` is a sentence on the cause.
    """

    table: str
    rows: np.ndarray
    what: str
    hint: str = ""

    @property
    def reason(self) -> str:
        """The fault as the reason for leaving out a woman."""
        holder = {"women": "", "births": "a child with "}.get(self.table, f"a row of {self.table} with ")
        return holder + self.what

    def describe(self, frame: pd.DataFrame, source: str) -> str:
        """Say where, how many and what."""
        count = int(self.rows.sum())
        who = f"{counted(count, *_NOUNS.get(self.table, ('row', 'rows')))} {'has' if count == 1 else 'have'}"
        place = pointer(frame[self.rows], self.table != "calendar")
        return f"{source}: {who} {self.what} ({place}). {self.hint}".rstrip()


def pointer(rows: pd.DataFrame, of_women: bool) -> str:
    """Point to some rows of a table: ``rows 18, 502; women 1041, 77``."""
    numbers, ids = rows.index.unique(), rows["woman_id"].dropna().unique() if of_women else []
    place = f"{'row' if len(numbers) == 1 else 'rows'} {some(numbers)}"
    return f"{place}; {'woman' if len(ids) == 1 else 'women'} {some(ids)}" if len(ids) else place


def child_times(births: pd.DataFrame) -> list[np.ndarray]:
    """Each child's birth, end and death, and the two ages between which it died."""
    names = ("birth_date", "end_date", "death_date", "death_age_min", "death_age_max")
    return [births[name].to_numpy() for name in names]


def strangers(role: str, table: pd.DataFrame, woman: np.ndarray, listing: str) -> Fault:
    """Find rows whose woman is not in the table ``listing``. ``woman`` is -1 for those."""
    rows = (woman < 0) & table["woman_id"].notna().to_numpy()
    who = "mother" if role == "births" else "woman"
    return Fault(
        role, rows, f"a woman_id that is not in the {listing} table", f"Every {who} needs a row there."
    )


def cross_faults(
    women: pd.DataFrame, births: pd.DataFrame, mother: np.ndarray, slack: np.ndarray | float
) -> list[Fault]:
    """Find dates in an impossible order.

    ``births`` still has only the children's own ``end_date``. ``slack`` is how far, in years, an age at death
    worked out from each child's dates may be from the truth.
    """
    born, end = women["birth_date"].to_numpy(), women["end_date"].to_numpy()
    faults = [Fault("women", _before(end, born), "an end_date before the birth_date")]
    if "entry_date" in women:
        entry = women["entry_date"].to_numpy()
        faults += [
            Fault("women", _before(entry, np.floor(born)), "an entry_date before the birth_date"),
            Fault("women", _before(end, entry), "an entry_date after the end_date"),
        ]
    # Which of two women with one id is the mother is unknown, and the duplicate is reported already.
    sole = np.where(women["woman_id"].duplicated(keep=False), np.nan, 0)
    mother_born, mother_end = (np.append(each + sole, np.nan)[mother] for each in (born, end))
    birth, own_end, death, low, high = child_times(births)
    age = birth - mother_born
    odd_age = ~_before(age, 0) & (_before(age, YOUNGEST_MOTHER) | _before(OLDEST_MOTHER, age))
    ages = some((f"{each:.1f}" for each in age[odd_age]), 3)
    slack = np.maximum(slack, 1 / DAYS_PER_YEAR)
    child = {
        "a birth_date before the mother's own": (_before(age, 0), ""),
        f"a mother aged under {YOUNGEST_MOTHER} or over {OLDEST_MOTHER} at the birth": (
            odd_age,
            f"Found {ages}. Check that both tables give dates in the same unit."
            + " If they are month codes, pass --dates cmc or --dates nepali."
            * bool((age > 100).sum() > len(age) / 2),
        ),
        "a birth_date after the mother's end_date": (_before(mother_end, birth), ""),
        "an end_date before the birth_date": (_before(own_end, birth), ""),
        "a death_date before the birth_date": (_before(death, birth), ""),
        "a death after the child's own end_date": (
            _before(own_end, death) | (np.isnan(death) & _before(own_end + slack, birth + low)),
            "Ages at death are in years." if (low > 0).any() else "",
        ),
        "only one of death_age_min and death_age_max": (np.isnan(low) != np.isnan(high), "Give both."),
        "a death_age_min above the death_age_max": (_before(high, low), ""),
        "a death_date outside death_age_min to death_age_max": (
            _before(death - birth + slack, low) | _before(high, death - birth - slack),
            "Ages at death are in years.",
        ),
    }
    return faults + [Fault("births", rows, what, hint) for what, (rows, hint) in child.items()]


def _before(first: np.ndarray | float, second: np.ndarray | float) -> np.ndarray:
    """Where the first time is earlier than the second. False if either is missing."""
    return np.less(first, second - TIME_TOLERANCE)


def repeated_children(births: pd.DataFrame) -> list[Fault]:
    """Find rows that repeat a child whom an id identifies."""
    faults = []
    for name in (name for name in births if _CHILD_ID.fullmatch(name_key(name))):
        rows = births.duplicated(["woman_id", "birth_date", name]) & births[name].notna()
        hint = "Keep one row for each child, or they count as twins."
        faults.append(Fault("births", rows.to_numpy(), f"the {name} of another row", hint))
    return faults


def too_many_twins(births: pd.DataFrame, mother: np.ndarray, whole_years: bool, source: str) -> list[str]:
    """Twins are a few in a hundred children; far more means that a merge has repeated rows."""
    same = np.flatnonzero((np.diff(mother) == 0) & (np.diff(births["birth_date"].to_numpy()) == 0)) + 1
    most = len(births) * (_MOST_IN_A_YEAR if whole_years else _MOST_TWINS)
    if len(same) < max(5, most + 3 * most**0.5):
        return []
    return [
        f"{source}: {len(same):,} of {len(births):,} children have the birth_date of the sibling before them "
        f"(rows {some(births.index[same])}), and will count as twins. No population has so many. Check that "
        "rows are not repeated, as after a merge."
    ]
