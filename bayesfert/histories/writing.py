"""Write Histories as tables that read back the same."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfert.errors import BayesfertWarning, InputError, some
from bayesfert.histories import cells
from bayesfert.histories.histories import Histories
from bayesfert.histories.schemas import TABLES, is_date
from bayesfert.years import TIME_TOLERANCE

_OPTIONAL = ("end_date", "entry_date", "death_date", "death_age_min", "death_age_max")


def write_histories(histories: Histories, folder: str | os.PathLike[str]) -> None:
    """Write ``women.csv``, ``births.csv`` and any other tables, which :func:`read_histories` reads back.

    Dates are written as decimal years with all their digits, or as whole years. A CSV file cannot keep the
    order of categories: read back, the first in sorted order is the reference.

    Parameters
    ----------
    histories
        What to write.
    folder
        Where to write. It is made if need be, and files of those names in it are replaced.
    """
    births = histories.births
    # A child's own end_date may not precede its death; the mother's, which stands in for it, may.
    inherited = births["end_date"].to_numpy() == histories.women["end_date"].to_numpy()[histories.mother]
    tables = {"women": histories.women, "births": births.assign(end_date=births["end_date"].mask(inherited))}
    # Stand-ins for tables that were not given are left out, but never births that were added since.
    tables = {
        role: table.drop(columns=[name for name in table if f"{role}.{name}" in histories.lacking])
        for role, table in tables.items()
        if role not in histories.lacking or table["birth_date"].notna().any()
    }
    tables |= {role: table for role in TABLES[2:] if (table := getattr(histories, role)) is not None}
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
        for role, table in tables.items():
            _for_csv(role, table, histories.whole_years).to_csv(path / f"{role}.csv", index=False)
    except OSError as error:
        raise InputError(f"Cannot write to {path} ({error.strerror}). Choose another folder.") from error
    childless = len(np.unique(histories.mother)) < len(histories.women)
    limits = {"first births": childless and histories.no_first_births, "deaths": histories.no_deaths}
    for what, why in limits.items():
        if why:
            message = f"{why}. The files in {path} cannot say so: do not model {what} on them."
            warnings.warn(message, BayesfertWarning, stacklevel=2)
    if stale := [f"{role}.csv" for role in TABLES if role not in tables and (path / f"{role}.csv").exists()]:
        warnings.warn(
            f"{path} already held {some(stale)}, which would be read with these tables. Move it away.",
            BayesfertWarning,
            stacklevel=2,
        )


def _for_csv(role: str, table: pd.DataFrame, whole_years: bool) -> pd.DataFrame:
    table = table.drop(columns=[name for name in _OPTIONAL if name in table and table[name].isna().all()])
    for name in table:
        column = table[name]
        if is_date(role, name) and whole_years:
            table[name] = column.astype("Int64")
        elif is_date(role, name) and (column.dropna() % 1 == 0).all():
            # A column of whole numbers would be read as calendar years. Reading rounds this mark away.
            table[name] = column + TIME_TOLERANCE / 10
        elif isinstance(column.dtype, pd.CategoricalDtype) and name not in ("woman_id", "cluster", "stratum"):
            numbers, _ = cells.as_numbers(pd.Series(column.cat.categories))
            if len(numbers) and not np.isnan(numbers).any():
                warnings.warn(
                    f"The groups of {name} are named by numbers, and will be read back as a quantity. "
                    f"Write C({name}) in formulas.",
                    BayesfertWarning,
                    stacklevel=3,
                )
    return table
