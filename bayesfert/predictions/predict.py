"""A fit in demographers' units: deaths per 1,000, progression ratios, median intervals and children."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.admission import checked_segments
from bayesfert.errors import InputError
from bayesfert.histories import Histories
from bayesfert.predictions.coefficients import Coefficients, check_fit, pooled_draws
from bayesfert.predictions.group_effects import in_group
from bayesfert.predictions.intervals import NUMBERS, Pairs, interleaved
from bayesfert.predictions.invented_woman import invented_woman
from bayesfert.predictions.measures import Quantity
from bayesfert.predictions.modelled_births import usable
from bayesfert.predictions.notes import noise_notes, warn, weighting_notes
from bayesfert.predictions.other_women import prepared
from bayesfert.predictions.paired_runs import PairedRuns, check_sizes
from bayesfert.predictions.quantities import Quantities
from bayesfert.predictions.scenarios import Scenario, covered
from bayesfert.predictions.selection import groups_of
from bayesfert.printing import Page, Printed
from bayesfert.results.record import FitRecord
from bayesfert.simulation.population import is_yearly
from bayesfert.specification import Birth

_DRAWS, _MOST_ROWS = 200, 500
#: With fewer draws, the most extreme ones lie inside a 95% interval.
FEWEST_DRAWS = 40


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(Printed):
    """The result of :func:`predict`, :func:`replacement` or :func:`predict_women`.

    Attributes
    ----------
    summary : DataFrame
        By ``quantity``, ``level`` (the contrasted value as text, else empty) and ``measure`` (``prediction``,
        or its ``difference`` from or ``ratio`` to that at the first level): the posterior mean ``estimate``,
        ``lower`` and ``upper`` (95%), and the estimate's Monte Carlo standard error ``mc_error``.
        With ``by``, a first column ``group`` has each group's label.
    notes : tuple of str
        Whom the prediction is for, and what it assumes.
    """

    summary: pd.DataFrame
    notes: tuple[str, ...] = ()

    def _page(self) -> Page:
        first = self.summary["level"].iloc[0]
        titles = {"prediction": "Predictions, with 95% intervals", "difference": f"Differences from {first}"}
        columns = [*self.summary.loc[:, :"quantity"], *["level"] * bool(first), *NUMBERS]
        tables = {
            title: self.summary[self.summary["measure"] == own][columns] for own, title in titles.items()
        }
        cut = [f"A table shows {_MOST_ROWS} rows at most. summary has them all."]
        notes = [*self.notes, *cut * any(len(table) > _MOST_ROWS for table in tables.values())]
        return Page(
            tables={title: table[:_MOST_ROWS] for title, table in tables.items() if len(table)}, notes=notes
        )


def predict(
    fit: FitRecord,
    histories: Histories | None = None,
    *,
    values: Mapping[str, Any] | None = None,
    contrast: Mapping[str, Iterable[Any]] | None = None,
    at_least: Mapping[str, float] | None = None,
    by: str | None = None,
    where: str | None = None,
    effects: str | None = None,
    group: Any = None,
    age: float | None = None,
    top: int | None = None,
    durations: Iterable[float] | None = None,
    draws: int | None = None,
    size: int | None = None,
    seed: int = 1,
    progress: bool = True,
) -> Prediction:
    """Predict children, progression ratios, median intervals, deaths per 1,000, outcomes, states and spells.

    Parameters
    ----------
    fit : Fit
    histories : Histories, optional
        The women to average over, by their weights if the fit used weights. Without them, the prediction is
        for one woman who has ``values``, and the reference of any other group.
    values : dict, optional
        Values that hold for everyone at all times, as in ``{"education": "primary"}``. They may be those of
        covariates, of modelled outcomes and states, of children's built-in variables such as ``interval``, or
        of ``last_child_dead``.
    contrast : dict, optional
        One such variable and the values to compare with the first, as in ``{"interval": [3, 1.25]}``.
    at_least : dict, optional
        With ``{"interval": 2}``, compare the lives with those in which a birth that would come within two years
        of the last waits until then. Each ``difference`` is, with its sign turned, the children forgone or the
        deaths averted.
    by : str, optional
        A column of ``women`` or of ``births``, for a prediction in each of its groups.
    where : str, optional
        A comparison that chooses women or, like ``"years_ago < 10"``, children as at their birth. In the latter
        case fertility and states are those of the chosen time: births per woman, the total fertility rate, and
        the shares of time in each state.
    effects : {"average", "zero"}, optional
        Average over the woman-level effects, or set them to zero for a typical woman. By default the former
        with ``histories``, and the latter without.
    group : {"average", "typical"} or a label, optional
        For a model with a level: average over the groups' effects, set them to zero, or take one group with its
        own women and effects. By default the first, unless ``effects`` is ``"zero"``.
    age : float, optional
        The age to which births and states are followed. By default, the highest at which the model has women at risk.
    top : int, optional
        The highest birth order to show.
    durations : list of float, optional
        The ages of children, and the durations of spells, by which to give deaths and endings, in years.
    draws : int, optional
        The number of posterior draws, from 40 up. By default 200, if the fit has so many.
    size : int, optional
        The lives simulated for each draw. By default 1,000, or 15 times the root of the fit's number of women
        if that is more.
    seed : int
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    Prediction
        With the table ``summary``, and ``notes``.
    """
    check_fit(fit)
    if effects not in (None, "average", "zero"):
        raise InputError(f'effects must be "average" or "zero", not {effects!r}.')
    zero = effects == "zero" if effects else histories is None
    coefficients, runs = draws_and_runs(fit, draws, size, seed, progress)
    levels, named, of_level = _levels(values, contrast), None, list[str]()
    if fit.model.level or group is not None:
        group = ("typical" if zero else "average") if group is None else group
        coefficients, named, *of_level = in_group(fit, coefficients, histories, group, seed)
    if histories is None:
        whole_years = fit.run.get("whole_years")
        scenarios = [invented_woman(fit.model, coefficients, whole_years, own) for own in levels.values()]
    else:
        scenarios = real_scenarios(fit, coefficients, histories, levels.values())
    scenarios, left_out = covered(*scenarios)
    wanted, labels = Quantities.of(scenarios[0], age, top, durations), list(levels)
    scenarios = [replace(own, zero_effects=zero).followed_to(wanted.age) for own in scenarios]
    if at_least is not None:
        years = _shortest_interval(at_least, scenarios)
        scenarios.append(replace(scenarios[0], at_least=years))
        wanted, labels = replace(wanted, per_woman=True), ["no limit", f"interval >= {years:g}"]
    # A child's built-in variable changes no life, so one simulation serves all its levels.
    shared = any(name in scenarios[0].fixed for name in contrast or ())

    (groups, about), tables = groups_of(scenarios[0], by, where), {}
    members = None if named is None else (scenarios[0].histories.women[fit.model.level] == named).to_numpy()
    for label, part in groups.items():
        among = part.among if members is None else members if part.among is None else members & part.among
        if members is not None and not np.any(among):
            continue
        own = wanted.within(scenarios[0], part.where)
        chosen = [replace(own.needed(scenario), among=among) for scenario in scenarios]
        measures = own.measures(chosen[0])
        if shared:
            pairs = runs.of(chosen[:1], [m for s in chosen for m in own.measures(s)])[0].split(len(chosen))
        else:
            pairs = runs.of(chosen, measures)
        tables[label] = _table(
            [q for m in measures for q in m.quantities], dict(zip(labels, pairs, strict=True))
        )
    if not tables:
        raise InputError(f"where chooses no woman of {fit.model.level} {named}.")
    table = stacked(tables)
    if (
        table["estimate"].isna() | ((table["quantity"] == "births per woman") & (table["estimate"] == 0))
    ).all():
        remedy = (
            "Choose others." if where is None else "Choose others, or correct where; its times are in years."
        )
        raise InputError(f"Nobody is at risk under these values, so there is nothing to predict. {remedy}")
    cautions = [*coefficients.cautions, *scenarios[0].cautions]
    notes = [
        *cautions,
        *_whom(scenarios, values or {}, contrast or {}),
        *left_out,
        *of_level,
        *about,
        *own.notes(chosen[0]),
        *noise_notes(table, runs.size),
    ]
    warn(cautions)
    return Prediction(table.drop(columns="rough"), tuple(notes))


def draws_and_runs(
    fit: FitRecord, draws: int | None, size: int | None, seed: int, progress: bool
) -> tuple[Coefficients, PairedRuns]:
    draws = max(min(_DRAWS, len(pooled_draws(fit))), FEWEST_DRAWS) if draws is None else draws
    # The posterior narrows as the data grow, so the noise must shrink with it.
    size = max(1000, round(15 * math.sqrt(fit.run["women"]))) if size is None else size
    check_sizes(draws, size, seed, FEWEST_DRAWS)
    return Coefficients.of_fit(fit, draws, np.random.default_rng([seed, 2])), PairedRuns(size, seed, progress)


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The groups' tables under a column ``group``, or the only one if it has no label."""
    if list(tables) == [""]:
        return tables[""]
    return pd.concat(tables, names=["group"]).reset_index("group").reset_index(drop=True)


def _shortest_interval(at_least: object, scenarios: Sequence[Scenario]) -> float:
    years = at_least.get("interval") if isinstance(at_least, Mapping) and len(at_least) == 1 else None
    if not isinstance(years, Real) or not 0 < float(years) <= 15:
        raise InputError(
            "at_least takes the shortest interval between births, in years up to 15, as in at_least={'interval': 2}."
        )
    model = scenarios[0].model
    if not any(process.orders[1] > 1 for process in model.of_type(Birth).values()):
        raise InputError(
            "at_least postpones births, so the model needs a process for second or later ones. To set the interval "
            "in each child's risk alone, use contrast={'interval': [1.5, 3]}."
        )
    if len(scenarios) > 1 or scenarios[0].fixed:
        raise InputError(
            "at_least is a comparison of its own, of whole lives. Leave out contrast, and any values of children's "
            "built-in variables."
        )
    if scenarios[0].histories.whole_years and is_yearly(model) and float(years) % 1:
        raise InputError("The dates are whole years, so the interval in at_least must be whole too.")
    return float(years)


def _levels(values: object, contrast: object) -> dict[str, dict[str, Any]]:
    """All the values of each scenario, by the label of its contrasted value."""
    if not isinstance(values := {} if values is None else values, Mapping):
        raise InputError("Give values by variable, as in values={'education': 'primary'}.")
    if contrast is None:
        return {"": dict(values)}
    example = "as in contrast={'education': ['primary', 'secondary']}"
    if not isinstance(contrast, Mapping) or len(contrast) != 1:
        raise InputError(f"contrast takes one variable and its values, {example}.")
    ((name, levels),) = contrast.items()
    levels = list(levels) if isinstance(levels, Iterable) and not isinstance(levels, str) else []
    scenarios = {_label(level): {**values, name: level} for level in levels}
    if len(scenarios) < max(len(levels), 2):
        raise InputError(f"contrast needs two or more different values of '{name}', {example}.")
    if name in values:
        raise InputError(f"'{name}' is in both values and contrast. Keep one.")
    return scenarios


def real_scenarios(
    fit: FitRecord, coefficients: Coefficients, histories: Histories, levels: Iterable[Mapping[str, Any]]
) -> list[Scenario]:
    histories = usable(fit.model, prepared(fit, histories))
    scenarios = [Scenario(fit.model, histories, coefficients).changed(own) for own in levels]
    if "births" in histories.lacking and fit.model.of_type(Birth):
        return scenarios
    return [replace(own, histories=checked_segments(fit.model, own.histories, False)[0]) for own in scenarios]


def _table(quantities: Sequence[Quantity], pairs: Mapping[str, Pairs]) -> pd.DataFrame:
    (_, base), *others = pairs.items()
    parts = {(level, "prediction"): own.summary(quantities) for level, own in pairs.items()}
    for measure, operation in (("difference", np.subtract), ("ratio", np.divide)):
        parts |= {(level, measure): own.combined(base, operation).summary() for level, own in others}
    return interleaved(
        pd.DataFrame({"quantity": [own.name for own in quantities]}), parts, "level", "measure"
    )


def _whom(
    scenarios: Sequence[Scenario], values: Mapping[str, Any], contrast: Mapping[str, Any]
) -> Iterator[str]:
    model, real, histories = scenarios[0].model, scenarios[0].real, scenarios[0].histories
    assumed = {name: value for own in scenarios for name, value in own.assumed.items()}
    whom = f"Averaged over the {len(histories.women):,} women" if real else "For one woman"
    held = [f"{name} = {_label(value)}" for name, value in values.items()]
    held += [f"{name} = {_label(value)} (by default)" for name, value in assumed.items()]
    held += [f"{name} at each level" for name in contrast]
    yield f"{whom}{', with ' * bool(held)}{', '.join(held)}."
    if years := scenarios[-1].at_least:
        yield (
            f"With the limit, a birth that would come within {years:g} years of the last waits until then, and the "
            "life goes on from there. A difference below zero is children forgone, or deaths averted."
        )
    if model.effect_names:
        yield (
            "The woman-level effects are zero, so this is a typical woman and not the average of a population."
            if scenarios[0].zero_effects
            else "The woman-level effects vary as the fit says."
        )
    if real:
        yield from weighting_notes(model, histories)


def _label(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
