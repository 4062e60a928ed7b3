"""The predicted distribution of parities by age, against the observed one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from bayesfert.checks.statistics import up_to
from bayesfert.episodes.group_means import keeping_means
from bayesfert.episodes.survey import design_parts, woman_weights
from bayesfert.errors import InputError, counted, some
from bayesfert.histories import Histories
from bayesfert.predictions.coefficients import Coefficients, check_fit
from bayesfert.predictions.fertility import parity_totals
from bayesfert.predictions.measures import Quantity
from bayesfert.predictions.modelled_births import ModelledBirths, usable
from bayesfert.predictions.notes import warn, weighting_notes
from bayesfert.predictions.other_women import other_dates
from bayesfert.predictions.paired_runs import DRAWS, SIZE, PairedRuns, check_sizes
from bayesfert.predictions.scenarios import Scenario
from bayesfert.printing import Page, Printed
from bayesfert.results.record import FitRecord
from bayesfert.simulation.copies import Copies
from bayesfert.simulation.recording import Recording
from bayesfert.simulation.unmodelled import UNCOVERED, uncovered_women

#: An age is tested by default if this many women are observed to it.
_ENOUGH_WOMEN = 50
#: Below this many expected women in a cell, the chi-squared distribution is a poor guide.
_FEW = 5
_BIAS = "The tests ignore that the model was fitted to the same women, which makes them reject too seldom."


@dataclass(frozen=True, eq=False, repr=False)
class ParityCheck(Printed):
    """The result of :func:`check_parity`.

    Attributes
    ----------
    cells : DataFrame
        By ``age`` and ``parity``: the ``women`` observed to that age, the ``observed`` and ``predicted``
        shares, the latter's ``lower``, ``upper`` and ``mc_error``, and the cell's ``statistic`` and ``p``.
    joint : DataFrame
        By ``age``: ``women``, ``statistic``, ``df`` and ``p``.
    bonferroni : Series
        For all ages together: the largest joint ``statistic``, its ``critical`` value at 5%, and ``p``.
    notes : tuple of str
    """

    cells: pd.DataFrame
    joint: pd.DataFrame
    bonferroni: pd.Series
    notes: tuple[str, ...] = ()

    def _page(self) -> Page:
        statistic, critical, p = self.bonferroni
        overall = (
            f"All ages (Bonferroni): the largest statistic is {statistic:.2f}, against {critical:.2f} "
            f"at the 5% level (p = {p:.3f})."
        )
        tables = {"Parities by age": self.cells, "All parities together": self.joint}
        return Page(tables=tables, notes=(overall, *self.notes))


def check_parity(
    fit: FitRecord,
    histories: Histories,
    *,
    ages: Iterable[float] | None = None,
    top: int | None = None,
    draws: int = DRAWS,
    size: int = SIZE,
    seed: int = 1,
    progress: bool = True,
) -> ParityCheck:
    """Compare the shares of women with 0, 1, 2, ... children by age with those that a fit predicts.

    With N women, and shares o observed and p predicted, a cell's statistic is N (o - p)² / (p (1 - p)), and
    an age's is the sum of N (o - p)² / p (Heckman and Walker 1989).

    Parameters
    ----------
    fit : Fit
    histories : Histories
        The women of the fit, or others. At each age, those observed to it are compared.
    ages : list of float, optional
        Exact ages in years. By default every fifth from 20, while 50 women are observed.
    top : int, optional
        The last parity, which holds all higher ones. By default the highest that one woman in twenty has.
    draws : int
        The number of posterior draws to simulate under.
    size : int
        The lives to simulate for each draw, or the number of women if that is more.
    seed : int
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    ParityCheck
        With the tables ``cells`` and ``joint``, and ``bonferroni``.
    """
    check_fit(fit)
    check_sizes(draws, size, seed)
    model, everyone = fit.model, keeping_means(fit.model, usable(fit.model, histories))
    # Their births would be copied from the data, and so agree whatever the fit.
    if len(outside := np.flatnonzero(uncovered_women(model, everyone))):
        if len(outside) == len(everyone.women):
            raise InputError(f"Every woman here is one {UNCOVERED}. Give other histories.")
        kept = everyone.without(outside, "not covered")
        everyone = replace(kept, dropped=everyone.dropped)
    histories = ModelledBirths.of(model, everyone).explained()
    births, real = ModelledBirths.of(model, histories), Copies.real(model, histories)
    ages = _ages(births, ages)
    top = births.top(top, births.parities(births.lives, ages)[-1])
    weights = woman_weights(model, histories)
    seen, counts, squares = (
        parity_totals(births, replace(real, weights=own), ages, top, observed=True)[0][0]
        for own in (None, weights, None if weights is None else weights**2)
    )
    if not (total := counts.sum(axis=1)).all():
        raise InputError(
            "At one of the ages, all the women observed have a weight of zero. Choose other ages."
        )

    coefficients = Coefficients.of_fit(fit, draws, np.random.default_rng([seed, 2]))
    runs = PairedRuns(max(size, len(histories.women)), seed, progress)
    cells = predict_parity(scenario := Scenario(model, histories, coefficients), ages, top, runs)
    cells.insert(2, "women", seen.sum(axis=1).astype(int).repeat(counts.shape[1]))
    cells.insert(3, "observed", (counts / total[:, None]).ravel())
    effective = (total**2 / squares.sum(axis=1)).repeat(counts.shape[1])
    notes = [*births.notes(), *scenario.notes(), _BIAS, *weighting_notes(model, histories)]
    if len(outside):
        notes.append(f"The check leaves out the {counted(len(outside), 'woman', 'women')} {UNCOVERED}.")
    if fit.model.survey.weights:
        notes.append(
            "The tests use the effective number of women: (sum of weights)² / sum of squared weights."
        )
    if "clusters" in design_parts(histories):
        notes.append("The tests ignore the survey's clusters, which makes them reject too often.")
    if beyond := len(everyone.births) - len(histories.births):
        notes.append(
            f"Not counted, as outside the model's orders, ages or dates: {counted(beyond, 'birth')}."
        )
    if len(few := cells[effective * cells["predicted"].fillna(0) < _FEW]):
        places = some(f"parity {cell.parity} at {cell.age:g}" for cell in few.itertuples())
        notes.append(f"Fewer than {_FEW} women are expected for {places}, so those ages' p-values are rough.")
    warn(cautions := (*coefficients.cautions, *other_dates(fit, histories)))
    return parity_tests(cells, (*cautions, *notes), effective)


def predict_parity(scenario: Scenario, ages: Sequence[float], top: int, runs: PairedRuns) -> pd.DataFrame:
    """The columns ``age, parity, predicted, lower, upper, mc_error``."""
    births = ModelledBirths.of(scenario.model, scenario.histories)
    shares = _Shares(births, ages, top, Recording.of(Copies.real(scenario.model, scenario.histories)))
    end = np.minimum(births.lives.end, births.end_for(max(ages)))
    table = runs.of([replace(scenario, end=end)], [shares])[0].summary([Quantity("share", 0, 1)])
    table.index = pd.MultiIndex.from_product([ages, up_to(births.given, top)], names=["age", "parity"])
    return table.drop(columns="rough").rename(columns={"estimate": "predicted"}).reset_index()


@dataclass(frozen=True)
class _Shares:
    """The shares by parity among the women observed to each age, with births dated as the real ones are."""

    births: ModelledBirths
    ages: Sequence[float]
    top: int
    recording: Recording

    def tally(self, run: Copies) -> np.ndarray:
        dated = replace(run, lives=replace(run.lives, child_born=self.recording.dated(run.lives.child_born)))
        counts = parity_totals(self.births, dated, self.ages, self.top, observed=True)[0]
        return counts.reshape(run.groups, -1)

    def values(self, totals: np.ndarray) -> np.ndarray:
        by_age = totals.reshape(*totals.shape[:-1], len(self.ages), -1)
        return (by_age / by_age.sum(axis=-1, keepdims=True)).reshape(totals.shape)


def parity_tests(
    cells: pd.DataFrame, notes: tuple[str, ...] = (), effective: np.ndarray | None = None
) -> ParityCheck:
    """The three tests, from the columns ``age, women, observed, predicted``.

    ``effective`` stands in for each cell's number of women where they are weighted.
    """
    predicted = cells["predicted"]
    square = (cells["women"] if effective is None else effective) * (cells["observed"] - predicted) ** 2
    # A cell that is neither predicted nor observed, or holds everyone in both, has nothing to test.
    single = square / (predicted * (1 - predicted))
    by_age = cells.assign(part=square / predicted).groupby("age", as_index=False)
    joint = by_age.agg(women=("women", "first"), statistic=("part", "sum"), df=("part", "count"))
    joint["df"] -= 1
    joint["p"] = stats.chi2.sf(joint["statistic"], joint["df"])
    worst = joint.loc[joint["p"].fillna(1).idxmin()]
    bonferroni = {
        "statistic": worst["statistic"],
        "critical": stats.chi2.isf(0.05 / len(joint), worst["df"]),
        "p": min(worst["p"] * len(joint), 1.0),
    }
    cells = cells.assign(statistic=single, p=stats.chi2.sf(single, 1))
    return ParityCheck(cells, joint, pd.Series(bonferroni), notes)


def _ages(births: ModelledBirths, ages: Iterable[float] | None) -> list[float]:
    def women(age: float) -> int:
        reached = births.parities(births.lives, [age])[0] >= births.given
        return int(np.count_nonzero(reached & (births.observed_to >= age)))

    if ages is None:
        ages = [age for age in range(20, 55, 5) if births.ages[0] < age <= births.ages[1]]
        ages = [age for age in ages if women(age) >= _ENOUGH_WOMEN]
    chosen = sorted({births.check_age(age) for age in (ages if isinstance(ages, Iterable) else [ages])})
    if not chosen:
        raise InputError("Give the ages at which to compare, as in ages=[20, 25].")
    if empty := [f"{age:g}" for age in chosen if not women(age)]:
        who = f"woman of parity {births.given} or more" if births.given else "woman"
        raise InputError(f"No {who} is observed at age {some(empty)}. Choose other ages.")
    return chosen
