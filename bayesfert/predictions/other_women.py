"""Women who were not in the fit. A few of them, or an invented one, need not be in every group that a model names."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise

import pandas as pd

from bayesfert.episodes.lives import TABLES
from bayesfert.errors import InputError
from bayesfert.expressions import life_term, split_lag
from bayesfert.histories import Histories
from bayesfert.histories.histories import as_histories
from bayesfert.life_terms import Count, Entered
from bayesfert.results.record import FitRecord
from bayesfert.simulation.states import with_states
from bayesfert.specification import Specification, Transition


def prepared(fit: FitRecord, histories: object) -> Histories:
    """Any women's histories, in the form that the fit's model expects."""
    histories = as_histories(histories)
    for fault in other_dates(fit, histories):
        raise InputError(fault)
    return with_states(fit.model, with_named_groups(fit.model, histories))


def other_dates(fit: FitRecord, histories: Histories) -> Iterator[str]:
    """A sentence if only one of the two has its dates in whole years."""
    if (whole_years := fit.run.get("whole_years")) is not None and whole_years != histories.whole_years:
        yield (
            f"The dates of {'the fit were' if whole_years else 'these histories are'} whole years, unlike the "
            "other's, so ages and intervals would mean different things. Give dates of the same kind."
        )


def _named_groups(model: Specification) -> Iterator[tuple[str, str]]:
    """Columns with the labels that the model names."""
    for move in model.of_type(Transition).values():
        yield from ((move.state, label) for label in (*move.origins, *move.destinations))
    for process in model.processes.values():
        for term in map(life_term, sorted(process.inputs)):
            if isinstance(term, Entered):
                yield term.column, term.value
            elif isinstance(term, Count):
                yield from ((own.column, label) for own in term.columns for label in own.labels)
        parts = [
            process.condition,
            *(own.x for formula in process.formulas.values() for own in formula.factors),
        ]
        for node in (node for own in parts if own for node in ast.walk(own.tree)):
            for pair in pairwise([node.left, *node.comparators]) if isinstance(node, ast.Compare) else ():
                match pair if isinstance(pair[0], ast.Name) else pair[::-1]:
                    case ast.Name(id=name), ast.Constant(value=str(label)):
                        yield split_lag(name)[0], label


def with_named_groups(model: Specification, histories: Histories) -> Histories:
    return with_groups(histories, _named_groups(model))


def with_groups(histories: Histories, groups: Iterable[tuple[str, str]]) -> Histories:
    """The histories with these labels among their columns' own. Another spelling is left, to be refused."""
    tables = {role: own for role in TABLES if (own := getattr(histories, role)) is not None}
    for column, label in groups:
        for role, table in tables.items():
            if column in table and isinstance(table[column].dtype, pd.CategoricalDtype):
                known = [str(own).strip().lower() for own in table[column].cat.categories]
                if label.strip().lower() not in known:
                    tables[role] = table.assign(**{column: table[column].cat.add_categories(label)})
    return replace(histories, **tables)
