"""What lies ahead of particular women, given their own histories so far."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.episodes.admission import checked_segments
from bayesfert.episodes.group_means import keeping_means
from bayesfert.episodes.lives import Lives
from bayesfert.errors import InputError, some
from bayesfert.histories import Histories
from bayesfert.predictions.child_risks import Children
from bayesfert.predictions.coefficients import Coefficients, check_fit
from bayesfert.predictions.intervals import Pairs
from bayesfert.predictions.measures import Quantity
from bayesfert.predictions.modelled_births import ModelledBirths
from bayesfert.predictions.notes import noise_notes, warn
from bayesfert.predictions.other_women import prepared
from bayesfert.predictions.paired_runs import check_sizes
from bayesfert.predictions.predict import FEWEST_DRAWS, Prediction
from bayesfert.predictions.quantities import child_ages, last_age
from bayesfert.predictions.scenarios import Scenario
from bayesfert.predictions.state_shares import in_states, named_states, state_names
from bayesfert.predictions.woman_effects import OwnEffects
from bayesfert.progress import Progress
from bayesfert.results.record import FitRecord
from bayesfert.simulation.run import Run
from bayesfert.simulation.runner import Runner, passes
from bayesfert.simulation.unmodelled import UNCOVERED, uncovered_women
from bayesfert.specification import Birth
from bayesfert.specification.specification import refuse_level
from bayesfert.years import TIME_TOLERANCE

#: The women taken at a time, which bounds the memory. By default each draw has about so many lives in all.
_AT_ONCE, _LIVES = 200, 5_000
#: New children are made of real ones, and fewer than this are no fair sample.
_FEWEST_CHILDREN = 200


def predict_women(
    fit: FitRecord,
    histories: Histories,
    women: Iterable[Any] | None = None,
    *,
    years: Iterable[float] = (1, 5),
    age: float | None = None,
    draws: int = FEWEST_DRAWS,
    size: int | None = None,
    seed: int = 1,
    progress: bool = True,
) -> Prediction:
    """Continue the lives of particular women from their ``end_date``.

    Each keeps her real children, deaths and states, and the time for which she has waited. Under each draw of
    the parameters, her effects are drawn from their posterior given that history.

    Parameters
    ----------
    fit : Fit
    histories : Histories
        The women of the fit, or others. What the model does not explain, such as twins and a child's sex, is
        drawn from all of them, so give a whole sample and choose with ``women``.
    women : list, optional
        The ``woman_id`` of those to predict for. By default, all.
    years : list of float
        The times after each woman's ``end_date`` at which to give her chances of a birth and of each state.
    age : float, optional
        The age to which births are counted. By default, the highest at which the model has women at risk.
    draws : int
        The number of posterior draws, from 40 up.
    size : int, optional
        The lives simulated for each woman under each draw, from 20 up. By default from 1,000 for a few women
        down to 20 for many.
    seed, progress
        As for :func:`predict`.

    Returns
    -------
    Prediction
        Its ``summary`` begins with ``woman_id``. The intervals are those of her chances and expected numbers.
    """
    check_fit(fit)
    refuse_level(fit.model, "Predictions from a woman's own history")
    model, histories = fit.model, prepared(fit, histories)
    histories = keeping_means(model, checked_segments(model, histories, estimating=False)[0])
    chosen = _positions(histories, women)
    size = int(np.clip(_LIVES // len(chosen), 20, 1000)) if size is None else size
    check_sizes(draws, size, seed, FEWEST_DRAWS, 20)
    coefficients = Coefficients.of_fit(fit, draws, np.random.default_rng([seed, 2]))
    scenario = Scenario(model, histories, coefficients)
    if (age := last_age(scenario, age)) is None:
        raise InputError("The model has neither births nor transitions to continue. Use bf.woman_effects.")
    future = _Future.of(scenario, age, years)
    scenario = scenario.followed_to(age)
    assert scenario.end is not None
    # A period counts only if it is followed to its end.
    longest = future.years[-1] + scenario.margin
    end = np.maximum(scenario.end, histories.women["end_date"].to_numpy(float) + longest)
    runner = Runner(scenario.model, histories, end=end, onward=True)

    tables, rng = [], np.random.default_rng([seed, 5])
    batches, lives = np.array_split(chosen, -(-len(chosen) // _AT_ONCE)), size + size % 2
    steps = sum(len(passes(draws, lives * len(own))) for own in batches)
    with Progress(progress).stage("simulate", "Simulating lives", steps, compiles=True) as advance:
        for own in batches:
            others = np.setdiff1d(np.arange(len(histories.women)), own)
            effects = OwnEffects(fit, histories.without(others, "not chosen")) if model.effect_names else None
            pairs = _pairs(runner, future, coefficients, effects, own, lives, rng, advance)
            tables.append(pairs.summary(future.quantities * len(own)))
    names = [
        histories.women["woman_id"].array[chosen],
        [own.name for own in future.quantities],
        [""],
        ["prediction"],
    ]
    rows = pd.MultiIndex.from_product(names, names=["woman_id", "quantity", "level", "measure"])
    table = pd.concat(tables).set_axis(rows).reset_index()

    cautions = [*coefficients.cautions, *scenario.cautions]
    if future.births and len(histories.births) < _FEWEST_CHILDREN:
        cautions.append(
            f"Twins, children's covariates and deaths that no process covers are drawn from only "
            f"{len(histories.births)} real children. Give these women within a whole sample, and choose with women=."
        )
    warn(cautions)
    notes = [
        *cautions,
        "Each life goes on from the woman's end_date, with effects drawn from what her history says of them. "
        "Trends go on, and a column of changes that is not modelled keeps its last value.",
        *future.notes(),
        *runner.notes,
        *noise_notes(table, size),
    ]
    return Prediction(table.drop(columns="rough"), tuple(notes))


def _positions(histories: Histories, women: object) -> np.ndarray:
    ids = pd.Index(histories.women["woman_id"])
    if women is None:
        return np.arange(len(ids))
    wanted = list(women) if isinstance(women, Iterable) and not isinstance(women, str) else [women]
    found, example = ids.get_indexer(pd.Index(wanted, object)), f"such as {ids[:2].tolist()}"
    if absent := [own for own, place in zip(wanted, found, strict=True) if place < 0]:
        raise InputError(f"The histories have no woman_id {some(map(repr, absent))}. Give ids {example}.")
    if not wanted:
        raise InputError(f"Give women as a list of ids, {example}.")
    return np.unique(found)


@dataclass(frozen=True)
class _Future:
    """The quantities of one life after its real end."""

    births: ModelledBirths | None
    age: float
    years: Sequence[float]
    children: Children
    states: Mapping[str, Mapping[str, bool]]
    #: The real women whose births the model does not give.
    uncovered: np.ndarray

    @classmethod
    def of(cls, scenario: Scenario, age: float, years: object) -> _Future:
        model, histories = scenario.model, scenario.histories
        times: list[Any] = list(years) if isinstance(years, Iterable) else [years]
        if not times or not all(isinstance(own, Real) and 0 < float(own) <= 60 for own in times):
            raise InputError(
                f"years must be numbers above 0 and up to 60, as in years=[1, 5], not {years!r}."
            )
        if histories.whole_years and any(own % 1 for own in times):
            raise InputError("The dates are whole years, so years must be whole too.")
        births = ModelledBirths.of(model, histories) if model.of_type(Birth) else None
        children = Children(model, child_ages(model, None), {}, False, np.zeros(0))
        uncovered = uncovered_women(model, histories)
        return cls(births, age, sorted(set(map(float, times))), children, named_states(model), uncovered)

    @property
    def quantities(self) -> list[Quantity]:
        when, by = (
            [f"{word} {own:g} year{'s' * (own != 1)}" for own in self.years] for word in ("in", "within")
        )
        shares = [Quantity(name, 0, 1) for name in state_names(self.states, when, by)]
        if not self.births:
            return shares
        chances = (Quantity(f"chance of a birth{own}", 0, 1) for own in ("", *(f" {own}" for own in by)))
        return [
            Quantity("children"),
            Quantity("further children"),
            *chances,
            *self.children.quantities,
            *shares,
        ]

    def notes(self) -> Iterator[str]:
        if self.births:
            yield f"Children are counted to age {self.age:g}. Risks are those of the children still to be born."
        if self.births and self.births.given:
            yield f"The model starts at parity {self.births.given}, so it says nothing of a woman below that."
        if self.uncovered.any():
            yield f"Births are left empty for any woman {UNCOVERED}."

    def tally(self, run: Run) -> np.ndarray:
        """Each quantity's numerator and denominator in each life, of shape (lives, 2, quantities)."""
        lives, count = run.lives, len(run.women)
        dates = lives.observed_to + lives.whole_years + np.array(self.years)[:, None]
        parts = [(own, 1) for own in in_states(self.states, lives, dates)]
        if self.births:
            parts[:0] = self._of_births(self.births, run, lives, dates)
        return np.array([[np.broadcast_to(own, count) for own in pair] for pair in parts], dtype=float).T

    def _of_births(self, births: ModelledBirths, run: Run, lives: Lives, dates: np.ndarray) -> list[Any]:
        def sums(chosen: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
            return np.bincount(lives.mother[chosen], values, len(run.women))

        new = lives.child_born > lives.observed_to[lives.mother] + TIME_TOLERANCE
        further = new & (births.child_ages(lives) < self.age - TIME_TOLERANCE)
        soon = (sums(new & (lives.child_born < own[lives.mother] - TIME_TOLERANCE)) > 0 for own in dates)
        # The model says nothing of a woman who has not reached the parity at which it starts.
        known = (sums(~new) >= births.given) & ~self.uncovered[run.women]
        parts = [
            (own * known, known) for own in (sums(~new | further), sums(further), sums(further) > 0, *soon)
        ]
        risks = self.children.risks(run, np.flatnonzero(further)).T if self.children.quantities else ()
        return [
            *parts,
            *((sums(further, np.nan_to_num(own)), sums(further, ~np.isnan(own))) for own in risks),
        ]


def _pairs(
    runner: Runner,
    future: _Future,
    coefficients: Coefficients,
    effects: OwnEffects | None,
    women: np.ndarray,
    size: int,
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> Pairs:
    """The quantities of one woman after another, under each draw and under the mean of the draws."""
    centre, owner = coefficients.centre(), np.tile(np.arange(len(women)), size)
    usual = effects.posteriors(centre.values[0]) if effects else []
    runs, pooled = [], np.zeros(1)
    for chosen in passes(len(coefficients), len(owner)):
        seed, values = int(rng.integers(2**62)), []
        for own, draws in ((coefficients, chosen), (centre, 0 * chosen)):
            drawn, chance = [], np.random.default_rng([seed, 6])
            for draw in draws:
                posteriors = effects.posteriors(own.values[draw]) if effects and own is not centre else usual
                drawn.append({k: x for part in posteriors for k, x in part.draw(owner, chance).items()})
            sets = [own.parameters(runner.model, draw) for draw in draws]
            given = {name: np.concatenate([part[name] for part in drawn]) for name in drawn[0]}
            totals = future.tally(runner.run(sets, seed, np.tile(women[owner], len(sets)), given))
            halves = totals.reshape(len(sets), 2, size // 2, len(women), 2, -1).sum(axis=2)
            values.append(_ratios(np.concatenate([halves.sum(axis=1, keepdims=True), halves], axis=1)))
        runs.append(np.array(values))
        pooled = pooled + halves.sum(axis=(0, 1))
        advance()
    return Pairs(_ratios(pooled), np.concatenate(runs, axis=1))


def _ratios(totals: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return (totals[..., 0, :] / totals[..., 1, :]).reshape(*totals.shape[:-3], -1)
