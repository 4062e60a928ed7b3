"""From a model, women and parameters to Histories."""

from __future__ import annotations

import secrets
from dataclasses import replace
from numbers import Integral
from os import PathLike

import numpy as np
import pandas as pd

from bayesfert.episodes.binding import names_taken
from bayesfert.episodes.lives import Lives
from bayesfert.errors import InputError
from bayesfert.histories import Histories
from bayesfert.limits import check_lives, check_whole
from bayesfert.simulation.effects import Correlated, draw_effects
from bayesfert.simulation.parameters import Parameters
from bayesfert.simulation.population import (
    Women,
    births_table,
    first_births,
    has_children,
    starting_histories,
    without_stand_ins,
)
from bayesfert.simulation.runner import Runner
from bayesfert.specification import Birth, ChildDeath, Specification, Transition


def simulate(
    model: Specification,
    women: Women,
    parameters: Parameters | pd.DataFrame | str | PathLike[str],
    *,
    seed: int | None = None,
    correlated: Correlated | None = None,
) -> Histories:
    """See :meth:`bayesfert.Model.simulate`."""
    seed = secrets.randbelow(2**31) if seed is None else seed
    check_whole("seed", seed, 0)
    if isinstance(women, Integral):
        check_lives(int(women))
    if not isinstance(parameters, Parameters):
        parameters = Parameters.read(model, parameters)
    # Streams of their own: users often draw their women's covariates from default_rng(seed) too.
    for_women, for_effects = np.random.default_rng([int(seed), 0xBA7E5]).spawn(2)
    start = starting_histories(model, women, for_women, drawn=correlated or {})
    effects, variables = draw_effects(parameters, len(start.women), correlated or {}, for_effects)
    if taken := [name for name in variables if name in start.women]:
        raise InputError(
            f"'{taken[0]}' is to be drawn, but {start.sources['women']} has it already. Rename one."
        )
    start = replace(start, women=start.women.assign(**variables))
    real, notes, first_dates = Lives.of(start), start.notes, None
    if not len(real.mother) and min((p.orders[0] for p in model.of_type(Birth).values()), default=1) > 1:
        first_dates, note = first_births(model, real, for_women)
        notes += (note,)
    for name, process in model.processes.items():
        if process.missing == "group" and not parameters.has_codings:
            model = model.replace(
                **{name: process.bound(names_taken(process, start), parameters.grouped(name))}
            )
    runner = Runner(model, start, other_deaths=False, first_births=first_dates)
    run, start = runner.run([parameters], int(seed), effects=effects), runner.histories
    if model.of_type(Transition) and (changes := run.lives.histories.changes) is not None:
        ids = start.women["woman_id"].array[changes["woman_id"].to_numpy()]
        start = replace(start, changes=changes.assign(woman_id=ids))
    start = replace(start, women=start.women.assign(**{name: run.lives.of_women[name] for name in run.means}))
    lives = replace(run.lives, histories=start)
    start = replace(start, spells=replace(run, lives=lives).with_spells(start.spells).histories.spells)
    start = replace(start, notes=(*notes, *runner.notes))
    if not has_children(model):
        return without_stand_ins(start)
    sources, lacking = (
        {**start.sources, "births": "the simulated births"},
        tuple({*start.lacking} - {"births"}),
    )
    start = replace(start, no_deaths=None) if model.of_type(ChildDeath) else start
    return without_stand_ins(replace(start, births=births_table(lives), sources=sources, lacking=lacking))
