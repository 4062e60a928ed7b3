"""Check that the data can serve a model, and find each process's segments among the women who remain."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesfert.episodes.binding import bound
from bayesfert.episodes.claims import check_claims
from bayesfert.episodes.follow_up import with_lapses
from bayesfert.episodes.group_means import with_means
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.risk_set import find_segments
from bayesfert.episodes.segments import Segments, Tally
from bayesfert.episodes.types import type_of
from bayesfert.episodes.variables import (
    check_deaths,
    check_names,
    check_tables,
    doubtful_values,
    missing_values,
)
from bayesfert.errors import InputError
from bayesfert.histories.attrition import attrition
from bayesfert.histories.histories import Histories, as_histories
from bayesfert.specification import Specification
from bayesfert.specification.specification import located

_BY_RULE = (
    'In the process, missing = "skip" leaves out only those spells or children, and missing = "group" gives '
    "them a group of their own."
)


def complete_cases(model: Specification, histories: Histories) -> Histories:
    """The histories without the women who lack a covariate, if they were read with ``drop_invalid``."""
    histories = as_histories(histories)
    if not (histories.drop_invalid and model.covariates):
        return histories
    return checked_segments(model, histories, estimating=False)[0]


def checked_segments(
    model: Specification, histories: Histories, estimating: bool = True
) -> tuple[Histories, dict[str, tuple[Segments, Tally]], list[str]]:
    model = bound(model, histories := with_means(model, as_histories(histories)))
    lives, found, warnings = with_lapses(model, Lives.of(histories)), {}, list(histories.cautions)
    faults: dict[str, str] = {}
    lacking: dict[str, np.ndarray] = {}
    if any(process.explains == "deaths" or process.sees_deaths for process in model.processes.values()):
        check_deaths(histories)
    for name, process in model.processes.items():
        with located(f"[process.{name}]"):
            check_tables(process, histories)
            # A few women need not have been in every state.
            if estimating or process.type != "transition":
                warnings += type_of(process).check(process, lives)
            warnings += [f"{name}: {text}" for text in check_names(process, histories)]
            found[name] = find_segments(process, lives)
            for fault in found[name][1].faults if estimating else ():
                raise InputError(fault)
            if estimating and process.where and not len(found[name][0]):
                raise InputError(
                    f"'where' chooses nobody: \"{process.where}\" never holds for those at risk. Correct it; "
                    "times are in years."
                )
        for variable, women, message in missing_values(process, found[name][0], histories):
            faults[variable] = message
            lacking.setdefault(variable, np.zeros(len(histories.women), dtype=bool))[women] = True
        for doubts in (doubtful_values, type_of(process).doubts):
            warnings += [f"{name}: {text}" for text in doubts(process, found[name][0])]
        if histories.whole_years and process.continuous and "births" in process.tables:
            warnings.append(
                f"{name}: The dates are whole years, so each birth is spread evenly over its year. That blurs "
                'short intervals, and biases the effects\' sds. family = "cloglog" takes the years as they are.'
            )
    if (
        histories.drop_invalid
        and model.level in histories.women
        and histories.women[model.level].isna().any()
    ):
        lacking[str(model.level)] = homeless = histories.women[model.level].isna().to_numpy()
        rows = histories.where("women", np.flatnonzero(homeless))
        faults[str(model.level)] = f"{histories.sources['women']}: The {model.level} is missing ({rows})."
    if faults:
        rest = _without_lacking(model, histories, lacking, list(faults.values()))
        return checked_segments(model, rest, estimating)
    warnings += check_claims(model, {name: segments for name, (segments, _) in found.items()}, histories)
    return histories, found, warnings


def _without_lacking(
    model: Specification, histories: Histories, lacking: dict[str, np.ndarray], faults: list[str]
) -> Histories:
    """Leave out the women who lack each variable, if that was asked for and would not select on events."""
    processes = model.processes.values()
    explained = {process.explains for process in processes}
    # Children who are left because their families are small are no fair sample either.
    compared = explained | {"births" for process in processes if "births" in process.tables}
    roles = [role for role in ("births", "spells") if getattr(histories, role) is not None]
    gone = np.logical_or.reduce(list(lacking.values()))
    selected = attrition(
        {role: getattr(histories, role) for role in ("women", *roles)},
        {role: histories.owners(role) for role in roles},
        gone,
        compared,
        explained,
    )
    if gone.all():
        raise InputError(
            "\n".join([*faults, "This concerns every woman. Fill in the values, or remove the term."])
        )
    if selected and (selected.grave or not histories.drop_invalid):
        remedy = f"Fill in the values, or remove the term. {selected.objection}"
        raise InputError("\n".join([*faults, remedy, _BY_RULE]))
    if not histories.drop_invalid:
        remedy = "Fill in the values, remove the term, or pass --drop-invalid to leave these women out."
        raise InputError("\n".join([*faults, remedy, _BY_RULE]))
    left = np.ones(len(gone), dtype=bool)
    for variable, women in lacking.items():
        histories = histories.without(np.flatnonzero(women[left]), f"{variable} is missing")
        left &= ~women
    return replace(histories, cautions=(*histories.cautions, selected.caution)) if selected else histories
