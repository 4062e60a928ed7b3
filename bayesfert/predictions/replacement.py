"""How many more births women have because children of theirs die."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesfert.episodes.lives import table_columns
from bayesfert.errors import InputError
from bayesfert.histories import Histories
from bayesfert.predictions.coefficients import check_fit
from bayesfert.predictions.fertility import Horizon
from bayesfert.predictions.intervals import interleaved
from bayesfert.predictions.measures import Quantity
from bayesfert.predictions.modelled_births import ModelledBirths
from bayesfert.predictions.notes import noise_notes, warn, weighting_notes
from bayesfert.predictions.predict import Prediction, draws_and_runs, real_scenarios, stacked
from bayesfert.predictions.scenarios import covered
from bayesfert.predictions.selection import groups_of
from bayesfert.results.record import FitRecord
from bayesfert.simulation.copies import Copies
from bayesfert.specification import Birth, ChildDeath, Transition
from bayesfert.years import TIME_TOLERANCE

_QUANTITIES = [
    Quantity("extra births for each child death", -math.inf),
    Quantity("extra births per woman", -math.inf),
    *map(Quantity, ("child deaths per woman", "children", "children without those deaths")),
]


def replacement(
    fit: FitRecord,
    histories: Histories,
    *,
    by: str | None = None,
    age: float | None = None,
    draws: int | None = None,
    size: int | None = None,
    seed: int = 1,
    progress: bool = True,
) -> Prediction:
    """The extra births that each child death brings about, over the women's whole lives.

    Each woman is simulated twice, with the same effects and the same random numbers: as the fit says, and with
    the model's ``child_death`` processes turned off. The answer is the difference in births over that in deaths.
    So it holds nothing of the correlation between frailty and fertility, nor of large families having more
    children at risk. In a model without such a process, all deaths are turned off.

    Parameters
    ----------
    fit : Fit
        Its births must depend on deaths, as by ``last_child_dead`` or ``children(alive=True)``.
    histories : Histories
        The women to average over, by their weights if the fit used weights.
    by : str, optional
        A column of ``women``, for an answer in each of its groups.
    age, draws, size, seed, progress
        As for :func:`predict`.

    Returns
    -------
    Prediction
        The first row of its ``summary`` is ``extra births for each child death``.
    """
    check_fit(fit)
    model = fit.model
    if not model.of_type(Birth) or not any(
        own.sees_deaths for kind in (Birth, Transition) for own in model.of_type(kind).values()
    ):
        raise InputError(
            "The model has no births that depend on child deaths, so its replacement is zero by assumption. Add "
            "last_child_dead, since(last_child_death) or children(alive=True) to a birth process."
        )
    coefficients, runs = draws_and_runs(fit, draws, size, seed, progress)
    (scenario,), left_out = covered(*real_scenarios(fit, coefficients, histories, [{}]))
    if by in table_columns(scenario.histories, "births"):
        raise InputError(
            f"by: '{by}' describes a child, but replacement is of whole lives. Give a column of women."
        )
    horizon = Horizon.of(births := ModelledBirths.of(model, scenario.histories), age, None)
    bands = sorted({own.ages for own in model.of_type(ChildDeath).values()})
    losses = _Losses(horizon, bands or [(0.0, math.inf)])
    scenario = scenario.followed_to(horizon.age, max((own for _, own in bands if own < math.inf), default=0))
    groups, notes = groups_of(scenario, by, None)

    tables = {}
    for label, (among, _) in groups.items():
        real = replace(scenario, among=among)
        spared = replace(real, own_deaths=False) if bands else replace(real, bereaved=False)
        pairs = runs.of([real, spared], [losses])
        summary = pairs[0].combined(pairs[1], _answers).summary(_QUANTITIES)
        names = pd.DataFrame({"quantity": [own.name for own in _QUANTITIES]})
        tables[label] = interleaved(names, {("", "prediction"): summary}, "level", "measure")
    table = stacked(tables)
    if table["estimate"][table["quantity"] == _QUANTITIES[0].name].isna().all():
        raise InputError("Too few of the simulated children die to count the births that follow. Raise size.")
    cautions = [*coefficients.cautions, *scenario.cautions]
    notes = [
        *cautions,
        f"The same women, with the same effects, have births to age {horizon.age:g} with and without {losses.words}.",
        *left_out,
        *notes,
        *births.notes(),
        *births.notes_to(horizon.age),
        *real.notes(),
        *weighting_notes(model, scenario.histories),
        *noise_notes(table, runs.size),
    ]
    warn(cautions)
    return Prediction(table.drop(columns="rough"), tuple(notes))


@dataclass(frozen=True)
class _Losses:
    """Per woman, her children, and those of them who die within these bands of age."""

    horizon: Horizon
    bands: Sequence[tuple[float, float]]

    @property
    def words(self) -> str:
        lowest, highest = self.bands[0][0], max(own for _, own in self.bands)
        if math.isinf(highest):
            return f"the deaths of their children{f' from age {lowest:.3g}' * bool(lowest)}, until then"
        return f"the model's deaths, at ages {lowest:.3g} to {highest:.3g}. Other deaths stay, and are not counted"

    def tally(self, run: Copies) -> np.ndarray:
        births, lives = self.horizon.births, run.lives
        counted = births.parities(lives, [self.horizon.age])[0] >= births.given
        born = (births.child_ages(lives) < self.horizon.age - TIME_TOLERANCE) & counted[lives.mother]
        age = lives.death_ages[0] + TIME_TOLERANCE
        dead = np.logical_or.reduce([(age >= lowest) & (age < highest) for lowest, highest in self.bands])
        return np.hstack(
            [run.sums(np.flatnonzero(counted), 1.0), run.sums(lives.mother[born], 1.0, dead[born])]
        )

    def values(self, totals: np.ndarray) -> np.ndarray:
        return totals[..., 1:] / totals[..., :1]


def _answers(real: np.ndarray, spared: np.ndarray) -> np.ndarray:
    births, deaths = np.moveaxis(real - spared, -1, 0)
    return np.stack([births / deaths, births, deaths, real[..., 0], spared[..., 0]], axis=-1)
