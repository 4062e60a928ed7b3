"""``mean(x, by=cluster)``: each group's mean of a covariate, as a column of ``women``."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np
import pandas as pd

from bayesfert.episodes.lives import column_values, table_columns
from bayesfert.errors import InputError, suggest
from bayesfert.expressions import Expression, group_mean
from bayesfert.histories.histories import Histories
from bayesfert.specification import Specification


class _KeptMeans(Histories):
    """Histories whose means stay as they are, whichever women and children are then left out."""


def keeping_means(model: Specification, histories: Histories) -> Histories:
    """For work on some of the women, whose groups' means are still those of all."""
    own = with_means(model, histories)
    return (
        own if own is histories else _KeptMeans(**{key.name: getattr(own, key.name) for key in fields(own)})
    )


def with_means(model: Specification, histories: Histories) -> Histories:
    """The histories with the means that the model uses, each worked out anew from these women."""
    if isinstance(histories, _KeptMeans):
        return histories
    names = sorted({name for process in model.processes.values() for name in process.inputs})
    means = {name: _mean(name, *own, histories) for name in names if (own := group_mean(name))}
    return replace(histories, women=histories.women.assign(**means)) if means else histories


def _mean(name: str, x: Expression, by: str, histories: Histories) -> np.ndarray:
    """Over the group's women who have a value or, for a column of ``births``, over its children."""
    of_women, of_children = (table_columns(histories, table) for table in ("women", "births"))
    for column, known in [(by, of_women), *((own, [*of_women, *of_children]) for own in sorted(x.variables))]:
        if column not in known or column in table_columns(histories, "changes"):
            raise InputError(
                f"{name} needs '{column}' as a column of {histories.sources['women']} that does not change. "
                + suggest(column, known) * (column not in known)
            )
    woman = histories.mother if x.variables - {*of_women} else np.arange(len(histories.women))
    values = {
        own: column_values(histories.women[own])[woman]
        if own in of_women
        else column_values(histories.births[own])
        for own in x.variables
    }
    if isinstance(numbers := x.evaluate(values), pd.Categorical):
        example = f"mean({x.text} == '{numbers.categories[0]}', by={by})"
        raise InputError(f"{name} is a mean of text. For the share of one group, write {example}.")
    group = pd.factorize(histories.women[by])[0]
    known = ~np.logical_or.reduce([pd.isna(own) for own in values.values()])
    means = pd.Series(numbers[known], dtype=float).groupby(group[woman][known]).mean()
    return np.where(group < 0, np.nan, means.reindex(group))
