"""Whom a prediction speaks of: the groups of ``by``, and the women, children and time that ``where`` chooses."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bayesfert.episodes.child_segments import child_segments
from bayesfert.episodes.choosing import chosen_segments
from bayesfert.episodes.lives import TABLES, column_values, table_columns
from bayesfert.episodes.risk_set import find_segments
from bayesfert.episodes.segments import Tally
from bayesfert.episodes.variables import check_names
from bayesfert.errors import InputError, counted, some, suggest
from bayesfert.expressions import columns_behind, life_term
from bayesfert.histories import Histories
from bayesfert.life_terms import labelled
from bayesfert.predictions.measures import Quantity
from bayesfert.predictions.scenarios import Scenario
from bayesfert.simulation.copies import Copies
from bayesfert.simulation.population import on_model_scale
from bayesfert.simulation.unmodelled import remembers_deaths
from bayesfert.specification import Birth, ChildDeath, WomanOutcome
from bayesfert.specification.specification import located
from bayesfert.years import TIME_TOLERANCE

#: Each group is a simulation of its own.
_MOST_GROUPS = 60


class Group(NamedTuple):
    #: Which of the women are in it.
    among: np.ndarray
    #: Which of their children or of their time, if not all.
    where: str | None


def groups_of(scenario: Scenario, by: object, where: object) -> tuple[dict[str, Group], list[str]]:
    """The groups by their labels, which is empty without ``by``, and notes on them."""
    histories, weighty, notes = _as_they_are(scenario), scenario.weights() > 0, []
    if (by is not None or where is not None) and not scenario.real:
        raise InputError("by and where choose among real women and their children, so give histories too.")
    if where is not None and not isinstance(where, str):
        raise InputError('Give where as a comparison in quotes, as in where="years_ago < 10".')
    columns = {table: table_columns(histories, table) for table in ("women", "births", "changes")}
    with located("where"):
        probe, fixed = _of_children(scenario, where), {*columns["women"]} - {*columns["changes"]}
        for name in sorted(
            probe.choosing - {*columns["women"], *columns["births"]} if histories.undated else ()
        ):
            histories.check_dates(f"'{name}'", probe.dates(name))
        named = probe.choosing | ({by} if by in columns["births"] else set())
        for name in sorted(named & {*probe.built_in, *probe.clocks} & {*_taken(scenario)}):
            raise InputError(
                f"'{name}' is both a column and a built-in variable, so it is not clear which is to choose. "
                "Rename the column."
            )
        for name in (own.outcome for own in scenario.model.of_type(WomanOutcome).values()):
            if name == by or name in probe.choosing:
                raise InputError(
                    f"'{name}' is drawn anew for each woman, so her real value cannot choose her. Use "
                    f"contrast={{'{name}': [...]}}."
                )
        if where is not None and probe.choosing - {"cohort"} <= probe.columns & fixed:
            dated = replace(histories, women=histories.women.assign(cohort=histories.women["birth_date"]))
            chosen = dated.subset(where).women["woman_id"]
            weighty &= histories.women["woman_id"].isin(chosen).to_numpy()
            notes, where = [f"Only the {counted(len(chosen), 'woman', 'women')} with {where} count."], None
    read_later = {name for own in probe.choosing for name in columns_behind(own)} if where else set()
    read_later |= {own for own in columns["births"] if own == by}
    for name in sorted(read_later & scenario.overwritten.keys()):
        raise InputError(
            f"'{name}' is set for everyone, so it cannot also choose children or time. Leave it out of where and "
            "by. To choose women by their real values, give by a column of women."
        )
    groups = {"": Group(weighty, where)}
    if by is not None:
        if not isinstance(by, str) or by not in columns["women"] + columns["births"]:
            raise InputError(
                f"by takes one column of women or births, and {by!r} is none. "
                + suggest(str(by), columns["women"] + columns["births"])
            )
        table = "women" if by in columns["women"] else "births"
        codes, labels = labelled(values := column_values(getattr(histories, table)[by]))
        if len(present := np.unique(codes[codes >= 0])) > _MOST_GROUPS:
            raise InputError(
                f"by: '{by}' has {len(present):,} values. Join them into {_MOST_GROUPS} or fewer."
            )
        groups = {}
        for code in present:
            label = str(bool(float(labels[code]))) if values.dtype == bool else labels[code]
            own = f"`{by}` == {labels[code] if isinstance(values, np.ndarray) else repr(label)}"
            groups[label] = (
                Group(weighty & (codes == code), where)
                if table == "women"
                else Group(weighty, f"({where}) & ({own})" if where else own)
            )
        if lacking := int(np.count_nonzero(codes < 0)):
            notes.append(f"{counted(lacking, 'row')} of {table} without a value of {by} are in no group.")
        if by in columns["changes"]:
            notes.append(f"The groups are by each woman's first value of {by}.")
    if not (groups := {label: own for label, own in groups.items() if own.among.any()}):
        raise InputError("No woman with a weight above zero is chosen. Choose others.")
    return groups, notes


def _as_they_are(scenario: Scenario) -> Histories:
    """Women are chosen by their real values, and not by those that the scenario gives them."""
    women = scenario.histories.women
    real = {
        name: own.loc[women["woman_id"]].array
        for name, own in scenario.overwritten.items()
        if own is not None
    }
    return replace(scenario.histories, women=women.assign(**real))


def _scale(scenario: Scenario) -> dict[str, Any]:
    """With whole years, time is chosen year by year."""
    return {"family": "logit"} if on_model_scale(scenario.model, scenario.histories).whole_years else {}


def _taken(scenario: Scenario) -> list[str]:
    columns = (name for table in TABLES for name in table_columns(scenario.histories, table))
    return [*columns, *scenario.histories.undated]


def _of_children(scenario: Scenario, where: str | None) -> ChildDeath:
    """A process that does nothing but choose children."""
    return ChildDeath(where=where, missing="skip", **_scale(scenario)).bound(_taken(scenario), ())


@dataclass(frozen=True)
class Period:
    """The children that a comparison chooses and, if it speaks of nothing but women and time, the women's time.

    Its own quantities are the births per woman, the total fertility rate and the shares of time in each state.
    """

    of_children: ChildDeath
    of_time: Birth | None
    #: Whether the model has births, and the ends of the groups of age.
    fertile: bool
    ages: np.ndarray
    states: Mapping[str, Mapping[str, bool]]

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        where: str,
        ages: tuple[float, float] | None,
        states: Mapping[str, Mapping[str, bool]],
    ) -> Period:
        model, histories, of_time = scenario.model, scenario.histories, None
        fertile, changing = bool(model.of_type(Birth)), table_columns(histories, "changes")
        with located("where"):
            check_names(of_children := _of_children(scenario, where), histories)
            new = {*table_columns(histories, "births")} - {*model.covariates} if fertile else set()
            if absent := sorted(new & of_children.columns):
                raise InputError(f"The model does not use {some(absent)}, so simulated children lack it.")
            if of_children.sees_deaths and not remembers_deaths(model):
                raise InputError("Nothing in the model depends on deaths, so the simulated lives have none.")
        of_life = (name for name in of_children.choosing if life_term(name))
        of_births = of_children.choosing & {*of_children.built_in} - {"years_ago", "birth_year", "cohort"}
        if ages and not of_births and all({*columns_behind(name)} & {*changing} for name in of_life):
            formula = " + ".join(f"`{column}`" for column in states) or "1"
            text = re.sub(r"\bbirth_year\b", "year", where)
            # What describes a child, or cannot be followed in time, chooses no time.
            with suppress(InputError):
                own = Birth(age=ages, formula=formula, where=text, missing="skip", **_scale(scenario))
                check_names(own := own.bound(_taken(scenario), ()), histories)
                of_time = own
        edges = np.append(np.arange(*ages, 5), ages[1]) if ages else np.zeros(0)
        return cls(of_children, of_time, fertile, edges, states if of_time else {})

    def children(self, run: Copies) -> np.ndarray:
        """Which of the children are chosen. None is born after the end of the mother's real observation."""
        lives, count = run.lives, len(run.lives.mother)
        segments = child_segments(self.of_children, lives, np.ones(count), np.zeros(count, dtype=bool))
        chosen = chosen_segments(self.of_children, segments, Tally("", ""), lives)[0].spell
        late = self.fertile & (lives.child_born > lives.observed_to[lives.mother] + TIME_TOLERANCE)
        return (np.bincount(chosen, minlength=count) > 0) & ~late

    @property
    def quantities(self) -> list[Quantity]:
        births = ["births per woman", *["total fertility rate"] * bool(self.of_time)] * self.fertile
        shares = (f"{column}: share of time {label}" for column, own in self.states.items() for label in own)
        return [*map(Quantity, births), *(Quantity(name, 0, 1) for name in shares)]

    def tally(self, run: Copies) -> np.ndarray:
        """The women and their births. Then by age the births and the years, and the years in each state."""
        lives, chosen = run.lives, self.children(run)
        totals = [run.sums(np.arange(len(run.women)), 1.0), run.sums(lives.mother[chosen], 1.0)]
        if self.of_time is None:
            return np.hstack(totals)
        age = (lives.child_born - lives.born[lives.mother])[chosen, None] + TIME_TOLERANCE
        totals.append(run.sums(lives.mother[chosen], *((age >= self.ages[:-1]) & (age < self.ages[1:])).T))
        segments = find_segments(self.of_time, lives)[0]
        woman, zero = segments.woman, segments.origin - lives.born[segments.woman]
        last = (lives.observed_to + lives.whole_years - lives.born)[woman]
        start, stop = (np.minimum(zero + own, last) for own in (segments.start, segments.stop))
        years = np.diff(np.clip(self.ages[:, None], start, stop), axis=0)
        totals.append(run.sums(woman, *years))
        for column, labels in self.states.items():
            codes, known = labelled(segments.variables[column])
            within = (np.equal(known, label)[codes] for label in labels)
            totals.append(run.sums(woman, *(own * years.sum(axis=0) for own in within)))
        return np.hstack(totals)

    def values(self, totals: np.ndarray) -> np.ndarray:
        groups = len(self.ages) - 1
        women, children, births, years, states = np.split(totals, [1, 2, 2 + groups, 2 + 2 * groups], axis=-1)
        parts = [children / women] * self.fertile
        if self.of_time:
            rates = births / np.where(years > TIME_TOLERANCE, years, math.nan)
            parts += [rates @ np.diff(self.ages)[:, None]] * self.fertile
            parts.append(states / years.sum(axis=-1, keepdims=True))
        return np.concatenate(parts, axis=-1)

    def notes(self) -> Iterator[str]:
        yield "Children are chosen as at their birth, and each is followed in full."
        ages = f"ages {self.ages[0]:g} to {self.ages[-1]:g}" if len(self.ages) else ""
        if self.fertile:
            yield "Births per woman are those of the chosen children, up to each woman's end_date."
        if self.fertile and self.of_time:
            yield f"The total fertility rate adds up the rates in the chosen time, by five-year groups of {ages}."
        if self.states:
            yield f"Shares of time are of the women's chosen years at {ages}, up to their end_date."
