"""The lives that the same women would lead under other covariates or coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.group_means import keeping_means
from bayesfert.errors import InputError, some
from bayesfert.histories import Histories
from bayesfert.predictions.coefficients import Coefficients, check_fit
from bayesfert.predictions.fertility import AgeRates, Distribution, Horizon
from bayesfert.predictions.intervals import NUMBERS, interleaved
from bayesfert.predictions.measures import Quantity
from bayesfert.predictions.modelled_births import ModelledBirths, usable
from bayesfert.predictions.notes import noise_notes, warn, weighting_notes
from bayesfert.predictions.other_women import other_dates
from bayesfert.predictions.paired_runs import DRAWS, SIZE, PairedRuns, check_sizes
from bayesfert.predictions.quantities import last_age
from bayesfert.predictions.scenarios import Scenario, covered, swapped_processes, with_paths
from bayesfert.predictions.state_shares import StateShares
from bayesfert.printing import Page, Printed
from bayesfert.results.record import FitRecord
from bayesfert.specification import Birth

#: Rates are deliveries per this many women.
_PER = 1000
#: All draws together simulate at least this many lives for each woman, so that more data mean less noise too.
_LIVES = 10


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual(Printed):
    """The result of :func:`counterfactual`. Both tables end in ``estimate, lower, upper, mc_error``.

    Attributes
    ----------
    summary : DataFrame
        By ``quantity`` (the mean number of children, the shares by parity, mean intervals in years, and the
        shares in each modelled state) and
        ``measure`` (``base``, ``scenario``, ``change`` and, where one covariate is scaled, ``elasticity``).
    rates : DataFrame
        Deliveries per 1,000 women, by ``order``, ``age`` in completed years and ``measure`` (``base``,
        ``scenario``, and the ``partial`` and ``total`` effects).
    age : float
        The age to which the women are followed.
    notes : tuple of str
    """

    summary: pd.DataFrame
    rates: pd.DataFrame
    age: float
    notes: tuple[str, ...] = ()

    def _page(self) -> Page:
        rows = dict(list(self.summary.set_index("quantity").groupby("measure")))
        shown = pd.DataFrame({name: rows[name]["estimate"] for name in ("base", "scenario", "change")})
        shown = shown.join(rows["change"][["lower", "upper", "mc_error"]])
        if "elasticity" in rows:
            shown["elasticity"] = rows["elasticity"]["estimate"]
        title = f"By age {self.age:g}, with 95% intervals for the changes"
        return Page(tables={title: shown.reset_index()}, notes=self.notes)


def counterfactual(
    fit: FitRecord,
    histories: Histories,
    *,
    scale: Mapping[str, float] | None = None,
    values: Mapping[str, Any] | None = None,
    paths: Histories | None = None,
    coefficients: FitRecord | None = None,
    processes: Iterable[str] | None = None,
    age: float | None = None,
    top: int | None = None,
    draws: int = DRAWS,
    size: int = SIZE,
    seed: int = 1,
    progress: bool = True,
) -> Counterfactual:
    """Simulate the women's lives as they are and under a scenario, with the same random numbers.

    Parameters
    ----------
    fit : Fit
    histories : Histories
        The women. Each is followed to ``age``, whatever her ``end_date``, and counts by her weight if the
        fit used weights.
    scale : dict, optional
        Factors that multiply covariates at all times, as in ``{"wage": 1.1}``.
    values : dict, optional
        Values that covariates, modelled outcomes or states take for all women at all times, as in
        ``{"education": "high"}``. With ``{"last_child_dead": False}``, no child dies.
    paths : Histories, optional
        The same women with other covariates, in the tables ``women``, ``changes`` and ``calendar``. A table
        that it lacks stays as it is.
    coefficients : Fit, optional
        A fit of the same model to other women, whose coefficients the scenario uses.
    processes : list of str, optional
        The processes, or ``"effects"``, that take those coefficients. By default, all.
    age : float, optional
        By default, the highest at which the model has women at risk.
    size : int
        The least number of lives to simulate for each draw.
    top, draws, seed, progress
        As for :func:`check_parity`.

    Returns
    -------
    Counterfactual
        With the tables ``summary`` and ``rates``.
    """
    check_fit(fit)
    check_sizes(draws, size, seed)
    if processes is not None and coefficients is None:
        raise InputError("processes says which coefficients to swap, so it needs coefficients=another_fit.")
    if not (scale or values) and paths is None and coefficients is None:
        raise InputError("Say what changes, with scale, values, paths or coefficients.")
    histories = usable(fit.model, histories)
    own = other = Coefficients.of_fit(fit, draws, np.random.default_rng([seed, 2]))
    horizon, notes, below = None, [], np.zeros(0, dtype=int)

    def modelled(women: Histories) -> Histories:
        return keeping_means(fit.model, women).without(below, "below the model's first order")

    if (age := last_age(Scenario(fit.model, histories, own), age)) is None:
        raise InputError(
            "The model has no birth process and no transition, so it has no lives to change. For deaths, outcomes "
            "and spells, use bf.predict(fit, histories, contrast=...)."
        )
    if fit.model.of_type(Birth):
        births = ModelledBirths.of(fit.model, histories)
        below = np.flatnonzero(births.parities(births.lives, [age])[0] < births.given)
        horizon = Horizon.of(births, age, top)
        notes = [*births.notes(), *replace(births, histories=modelled(histories)).notes_to(age)]

    if coefficients is not None:
        check_fit(coefficients, "coefficients")
        chosen = swapped_processes(fit.model, coefficients.model, processes)
        if coefficients is not fit:
            rng = np.random.default_rng([seed, 3])
            other = own.taking(Coefficients.of_fit(coefficients, draws, rng, "The other fit"), chosen)
    women = histories if paths is None else with_paths(fit.model, histories, paths)
    scenario = Scenario(fit.model, women, other).changed(values or {}, scale)
    if fixed := [name for name in values or () if name in scenario.fixed]:
        raise InputError(
            f"values: {some(fixed)} can be set only in children's risks. Use bf.predict for those."
        )
    alone = scale and len(scale) == 1 and not values and paths is None and coefficients is None
    rise = next(iter(scale.values())) - 1 if scale and alone else 0.0

    histories, scenario = modelled(histories), replace(scenario, histories=modelled(scenario.histories))
    (base, scenario), left_out = covered(Scenario(fit.model, histories, own), scenario)
    doubts = (
        *own.cautions,
        *other.cautions,
        *(text for each in (fit, coefficients or fit) for text in other_dates(each, histories)),
        *base.cautions,
        *scenario.cautions,
    )
    cautions = tuple(dict.fromkeys(doubts))
    runs = PairedRuns(max(size, _LIVES * len(histories.women) // draws), seed, progress)
    result = compare_scenarios(horizon or age, base, scenario, rise, runs)
    warn(cautions)
    notes += [*left_out, *weighting_notes(fit.model, histories)]
    return replace(result, notes=(*cautions, *notes, *result.notes))


def compare_scenarios(
    horizon: Horizon | float, base: Scenario, scenario: Scenario, rise: float, runs: PairedRuns
) -> Counterfactual:
    """``rise`` is the relative change in a covariate to which elasticities refer, or 0 for none.

    For a model without births, ``horizon`` is an age.
    """
    age, of_births = (horizon.age, [horizon]) if isinstance(horizon, Horizon) else (horizon, [])
    shown: list[Distribution | StateShares] = [*map(Distribution, of_births)]
    shown += [
        own for own in [StateShares.of(base.model, scenario.held if of_births else (), age)] if own.states
    ]
    quantities, by_age = [own for measure in shown for own in measure.quantities], [*map(AgeRates, of_births)]
    scenarios = [own.followed_to(age) for own in (base, scenario)]
    pairs = runs.of(scenarios, [*shown, *by_age])
    (before, old_rates), (after, new_rates) = (own.split([len(quantities)]) for own in pairs)
    parts = {"base": before.summary(quantities), "scenario": after.summary(quantities)}
    parts["change"] = after.combined(before, np.subtract).summary()
    if rise:
        parts["elasticity"] = after.combined(before, lambda new, old: (new / old - 1) / rise).summary()
    summary = interleaved(pd.DataFrame({"quantity": [own.name for own in quantities]}), parts, "measure")

    rates = pd.DataFrame(columns=["order", "age", "measure", *NUMBERS, "rough"])
    for own in by_age:
        cells = pd.MultiIndex.from_product([own.horizon.orders, own.ages], names=["order", "age"])
        old, new, partial, total = new_rates.combined(old_rates, _rate_effects).split(4)
        parts = {"base": old.summary([Quantity("rate")]), "scenario": new.summary([Quantity("rate")])}
        parts |= {"partial": partial.summary(), "total": total.summary()}
        rates = interleaved(cells.to_frame(index=False), parts, "measure")
    notes = (
        *dict.fromkeys(text for own in scenarios for text in own.notes()),
        *noise_notes(summary, runs.size),
    )
    return Counterfactual(summary.drop(columns="rough"), rates.drop(columns="rough"), age, notes)


def _rate_effects(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """From deliveries and years at risk in the scenario and the base: both rates, the partial and the total effect."""
    (base, at_risk), (scenario, now_at_risk) = (np.split(own, 2, axis=-1) for own in (old, new))
    # Where the scenario puts nobody at risk it has no rate among them, and the base's stands.
    partial = np.where(now_at_risk > 1e-9, scenario * at_risk / now_at_risk - base, 0)
    return _PER * np.concatenate([base, scenario, partial, scenario - base], axis=-1)
