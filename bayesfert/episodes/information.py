"""Warn where the data hold too little to estimate what a model asks for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from bayesfert.episodes.durations import too_early_for_deaths
from bayesfert.episodes.identification import column_name, mean_gram, term_cells, undetermined
from bayesfert.episodes.risk_set import RiskSet
from bayesfert.errors import counted
from bayesfert.histories.histories import Histories
from bayesfert.specification import Birth, Specification
from bayesfert.years import PREGNANCY, TIME_TOLERANCE

#: Hardly any women have two spells if they are fewer than this many, and under this share of those with one.
_FEW, _FEW_SHARE = 100, 0.05


def effect_warnings(
    model: Specification, histories: Histories, risk_sets: Mapping[str, RiskSet]
) -> Iterator[str]:
    staying = [name for name, own in model.processes.items() if "stayers" in own.formulas and own.effects]
    if staying and model.effects.points:
        yield (
            f"{', '.join(staying)}: Mass points and stayers together are barely identified, since a point at "
            "minus infinity is a stayer. Read neither by itself, and compare with a fit that has only one."
        )
    counts = np.ones(len(histories.women), dtype=bool)
    if model.survey.weights and "weight" in histories.women:
        counts = histories.women["weight"].to_numpy(float) != 0
    # Weights that are all zero are refused where they are read.
    if not counts.any():
        return
    for effect in model.effect_names:
        yield from _single_spells(
            effect, [s for s in risk_sets.values() if effect in s.process.effects], counts
        )
    for name, risk_set in risk_sets.items():
        found = [] if counts.all() else list(_zero_weights(risk_set, counts))
        yield from (f"{name}: {text}" for text in (*found, *_fixed_at_start(risk_set)))


def foresight_warnings(model: Specification) -> Iterator[str]:
    """Where a death both follows the next conception and helps to explain the same birth."""
    seeing = [name for name, p in model.processes.items() if "next_conception" in p.moments]
    for name, birth in model.of_type(Birth).items() if seeing else ():
        if birth.sees_deaths and birth.gestation + birth.death_lag < PREGNANCY - TIME_TOLERANCE:
            yield (
                f"{name}: A death during the next pregnancy explains that birth here, and is explained by it in "
                f"{', '.join(seeing)}. Both ratios are then biased, and no lives can be simulated. Add "
                "death_lag = 0.75."
            )


def _single_spells(effect: str, risk_sets: list[RiskSet], counts: np.ndarray) -> Iterator[str]:
    spells = np.zeros(len(counts), dtype=int)
    for segments in (rows.segments for own in risk_sets for rows in own.modelled):
        spells += np.bincount(segments.woman[segments.begins_spell], minlength=len(counts))
    women, repeated = (int(np.count_nonzero(spells[counts] >= least)) for least in (1, 2))
    if repeated >= min(_FEW, _FEW_SHARE * women):
        return
    of_children = all(own.process.table == "births" for own in risk_sets)
    who = f"Only {repeated:,} of {counted(women, 'woman', 'women')}" if repeated else "No woman"
    yield (
        f"{who} {'have' if repeated > 1 else 'has'} two or more {'children' if of_children else 'spells'} under "
        f"the effect '{effect}'. Its sd then rests on the shape of the model and on the prior, and can be far "
        "out, and the other estimates with it. Remove the effect, share it with another process, or use data "
        "with each woman's other births."
    )


def _zero_weights(risk_set: RiskSet, counts: np.ndarray) -> Iterator[str]:
    """What the data would determine, were it not for the women whose weight is zero."""
    unknown = "so the data say nothing of it. Its estimate is the prior's or, with mle, does not exist."
    for key, coding in risk_set.codings.items():
        every, parts = risk_set.totals(key), risk_set.totals(key, counts)
        if not any(exposure.any() for _, exposure, _ in parts):
            yield f"All who are at risk have a weight of zero, {unknown} Remove the process, or correct the weights."
            return
        named: set[object] = set()
        for before, cells in zip(term_cells(coding, every), term_cells(coding, parts), strict=True):
            if named & set(cells.factors):
                continue
            if (lost := (cells.exposure == 0) & (before.exposure > 0)).any():
                yield (
                    f"The group {cells.where(lost)} has only weights of zero, {unknown} "
                    "Merge it with another group, or leave those women out."
                )
            elif key == "formula" and (lost := (cells.events == 0) & (before.events > 0)).any():
                yield (
                    f"All the {risk_set.tally.events} {cells.where(lost)} have a weight of zero, so the data only "
                    "bound that group's estimate. Merge it with another group."
                )
            named |= set(cells.factors) if lost.any() else set()
        columns = undetermined(coding.columns, mean_gram(parts))
        if columns and not named & set(columns[0].block.term):
            yield (
                f"'{column_name(columns[0])}' varies by itself only where the weight is zero, {unknown} "
                "Remove the term."
            )


def _fixed_at_start(risk_set: RiskSet) -> Iterator[str]:
    """Stayers are drawn at the start of a spell, where a covariate may not have begun to vary."""
    if (coding := risk_set.codings.get("stayers")) is None:
        return
    if later := too_early_for_deaths(risk_set.process, [rows.segments for rows in risk_set.modelled]):
        yield (
            "Stayers read their covariates at the start of a spell, before the last child can have died. So the "
            f"stayers' term in 'last_child_dead' says nothing of deaths during the spell. {later} Or move it "
            "from stayers to the formula."
        )
        return
    starts = []
    for rows in risk_set.modelled:
        spells = np.bincount(rows.template, rows.segments.begins_spell, len(rows.templates))
        starts.append((rows.others["stayers"], spells, spells))
    if columns := undetermined(coding.columns, mean_gram(starts)):
        yield (
            f"Stayers read their covariates at the start of a spell, where '{column_name(columns[0])}' does not "
            f"vary by itself. Its estimate is the prior's or, with mle, does not exist. Move it from stayers to "
            "the formula."
        )
