"""What cannot be simulated as the model says, found beforehand or in the lives that were drawn."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfert.episodes.child_segments import child_segments
from bayesfert.episodes.choosing import chosen_segments
from bayesfert.episodes.coding import Coding
from bayesfert.episodes.design import NotANumber
from bayesfert.episodes.lives import Lives, table_columns
from bayesfert.episodes.rows import build_rows
from bayesfert.episodes.segments import Segments, Tally
from bayesfert.episodes.timeline import States
from bayesfert.episodes.types.birth import check_gestation
from bayesfert.episodes.variables import check_names, missing_values
from bayesfert.errors import BayesfertWarning, InputError, counted
from bayesfert.expressions import columns_behind
from bayesfert.histories import Histories
from bayesfert.life_terms import FUTURE
from bayesfert.simulation.loop.tables import Tables
from bayesfert.simulation.parameters import Parameters
from bayesfert.simulation.population import Nursery, on_model_scale
from bayesfert.simulation.sources import as_column, number_of
from bayesfert.simulation.states import changes_table, modelled_states
from bayesfert.specification import Birth, ChildDeath, ChildOutcome, Process, Specification, WomanOutcome
from bayesfert.specification.processes import ChildProcess, EventProcess
from bayesfert.specification.specification import located
from bayesfert.years import PREGNANCY

#: Fewer periods with too large chances than this for each life, as under extreme effects, move no share visibly.
_RARE = 0.001


def _sees_states(model: Specification, process: Process) -> bool:
    return any(column in modelled_states(model) for name in process.inputs for column in columns_behind(name))


def is_responsive(model: Specification) -> bool:
    """Whether what becomes of a child depends on events that are drawn after its birth is."""
    return any(p.moments & {*FUTURE} or _sees_states(model, p) for p in model.of_type(ChildProcess).values())


def settled_ahead(model: Specification) -> float:
    """How many years before it comes a birth must be known to the deaths."""
    return PREGNANCY * any("next_conception" in process.moments for process in model.processes.values())


def check_simulable(model: Specification, nursery: Nursery) -> None:
    """Refuse a model that needs what these women and their children lack, or whose events cannot be put in order."""
    real, later = nursery.real, list(nursery.outcomes)
    start = replace(real.histories, births=real.histories.births.iloc[:0])
    start = replace(
        start, births=start.births.assign(**{name: own[:0] for name, own in nursery.pool.items()})
    )
    start = replace(
        start,
        changes=_all_states(model, real),
        lacking=tuple({*start.lacking} - {"births"}) if model.of_type(Birth) else start.lacking,
    )
    for name, process in model.processes.items():
        if process.table == "spells" and start.spells is None:
            raise InputError(
                f"[process.{name}] needs a table of spells, to say how long each can be followed."
            )
        with located(f"[process.{name}]"):
            check_names(process, start)
            if "relative_parity" in process.inputs:
                raise InputError(
                    "relative_parity depends on the births of all women, so it cannot be simulated."
                )
            if isinstance(process, ChildOutcome):
                later = later[later.index(process.outcome) + 1 :] if process.outcome in later else later
                if early := sorted(process.inputs & set(later)):
                    raise InputError(f"Put the process for '{early[0]}' first, so that it is drawn first.")
            if isinstance(process, Birth):
                _check_birth(model, process, real.whole_years and on_model_scale(model, start).whole_years)
    for column, processes in modelled_states(model).items():
        if len({process.step for process in processes.values() if not process.continuous}) > 1:
            raise InputError(
                f"The transitions of {column} compete within their periods, so give them one 'step'."
            )
    everyone = [p for p in model.processes.values() if p.missing == "refuse" and p.where is None]
    needed = {name for p in everyone for name in p.variables & p.columns} - {*table_columns(start, "changes")}
    needed -= {own.outcome for own in model.of_type(WomanOutcome).values()}
    for name in sorted(needed & real.of_women.keys()):
        if (missing := np.flatnonzero(pd.isna(real.of_women[name]))).size:
            raise InputError(
                f"{start.sources['women']}: '{name}' is missing for {counted(len(missing), 'woman', 'women')} "
                f"({start.where('women', missing)}). Fill in the values, or leave these women out."
            )


def _all_states(model: Specification, real: Lives) -> pd.DataFrame | None:
    """A table of changes in which every state occurs that a simulated woman can be in."""
    visits = {}
    for column, processes in modelled_states(model).items():
        states = States.of(real, column)
        labels = [*states.coded[1], *(label for own in processes.values() for label in own.destinations)]
        values = as_column(np.array([number_of(label, states.values) for label in labels]), states.values)
        visits[column] = np.zeros(len(labels), dtype=int), np.arange(len(labels), dtype=float), values
    return changes_table(real.histories, visits)


def _check_birth(model: Specification, process: Birth, whole_years: bool) -> None:
    check_gestation(process, whole_years)
    states, deaths = _sees_states(model, process), process.sees_deaths and process.death_lag < PREGNANCY
    if process.gestation < settled_ahead(model) and (states or deaths):
        remedy = f"gestation = {PREGNANCY}" + f" or death_lag = {PREGNANCY}" * (not states)
        raise InputError(
            "A child's death depends on next_conception, so each birth must be settled nine months before it comes. "
            f"This process looks at {'a modelled state' if states else 'deaths'} within those months, so it cannot "
            f"be simulated. Give it {remedy}."
        )


def followed_children(
    process: ChildDeath | ChildOutcome,
    lives: Lives,
    child: np.ndarray,
    age: float,
    fixed: Mapping[str, float | bool],
) -> Segments:
    """The segments of some children who all live to an age, with fixed values of some built-in variables."""
    lowest, highest = process.ages if isinstance(process, ChildDeath) else (0.0, 1.0)
    stop = np.full(len(lives.mother), min(age, highest) if isinstance(process, ChildDeath) else highest)
    segments = child_segments(process, lives, stop, np.zeros(len(stop), dtype=bool)).take(
        child[stop[child] > lowest]
    )
    own = {name: np.full(len(segments), fixed[name]) for name in fixed if name in segments.variables}
    segments = replace(segments.with_variables(**own), start=segments.start + lowest)
    return chosen_segments(process, segments, Tally("", ""), lives)[0]


def check_segments(
    name: str,
    process: Process,
    segments: Segments,
    histories: Histories,
    parameters: Parameters,
    codings: Mapping[str, Coding] | None,
) -> None:
    """Refuse simulated time at risk that lacks a value or a coefficient. With ``codings``, look into every term."""
    for _, _, message in missing_values(process, segments, histories):
        raise InputError(
            f'{message} Fill in the values, or give the process missing = "skip" or missing = "group".'
        )
    if not parameters.has_codings:
        parameters.check(name, process, segments)
    try:
        if codings and len(segments):
            build_rows(
                process,
                codings if "formula" in codings else {"formula": next(iter(codings.values()))},
                segments,
            )
    except NotANumber as fault:
        raise InputError(
            f"{fault} in some simulated lives. Look for a division by zero, or a logarithm of zero."
        ) from None


def warn_of_clipping(processes: Mapping[str, EventProcess], done: Sequence[Tables], lives: int) -> None:
    """Competing events are fitted one by one, so nothing keeps the sum of their chances in a period below 1."""
    if sum(own.now["overfull"][0] for own in done) > _RARE * lives:
        names = ", ".join(name for name, process in processes.items() if not process.continuous)
        warnings.warn(
            f"Among the processes {names}, the chances of competing events add up to more than 1 in some periods. "
            "Those that stand later in the model then get only what is left, and so have too few events. Use a "
            'shorter step, or family = "hazard".',
            BayesfertWarning,
            stacklevel=3,
        )
