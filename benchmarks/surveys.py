"""The DHS model data, and any number of surveys like it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

import bayesfert as bf
from bayesfert.histories.histories import as_histories


def pooled(recode: str, women: int) -> bf.Histories:
    """Copies with clusters of their own. Each is a year earlier, so that no two have a woman or a child alike."""
    one, tables = bf.read_histories(recode), {"women": [], "births": []}
    number = {"women": np.arange(len(one.women)), "births": one.mother}
    for copy in range(-(-women // len(one.women))):
        for role, copies in tables.items():
            table = getattr(one, role).assign(woman_id=number[role] + copy * len(one.women))
            dates = [name for name in table if name.endswith("_date")]
            table[dates] -= copy
            for name in table.columns.intersection(["cluster", "stratum"]):
                table[name] = pd.factorize(table[name])[0] + 1000 * copy
            copies.append(table[table["woman_id"] < women])
    return as_histories(
        replace(one, **{role: pd.concat(own, ignore_index=True) for role, own in tables.items()})
    )
