"""Predictive checks: the real lives against lives simulated for the same women."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from bayesfert import compat
from bayesfert.checks.statistics import Measure, Measured, Statistic
from bayesfert.episodes.admission import complete_cases
from bayesfert.episodes.group_means import keeping_means
from bayesfert.episodes.survey import woman_weights
from bayesfert.errors import InputError, counted, suggest
from bayesfert.histories import Histories
from bayesfert.histories.histories import as_histories
from bayesfert.posterior.problem import JointProblem
from bayesfert.predictions.coefficients import Coefficients, check_fit, keys_of
from bayesfert.predictions.intervals import FOR_QUANTILES, central_range
from bayesfert.predictions.modelled_births import ModelledBirths
from bayesfert.predictions.notes import death_notes, donor_notes, lacking_cautions
from bayesfert.predictions.other_women import other_dates
from bayesfert.predictions.paired_runs import FEWEST_DRAWS, check_sizes
from bayesfert.printing import Page, Printed
from bayesfert.progress import Progress
from bayesfert.results.record import FitRecord
from bayesfert.simulation.copies import Copies
from bayesfert.simulation.recording import Recording, recorded_lives
from bayesfert.simulation.runner import MOST_DELIVERIES, passes
from bayesfert.specification import Birth, ChildDeath, Specification, Spell
from bayesfert.specification.processes import ChildProcess

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A check misses where the share of women who reach the most births exceeds the real one by more than this.
_MOST_RUNAWAY = {"prior": 0.05, "posterior": 0.01}
#: A value that rests on fewer real women, children or spells is not shown.
_FEWEST = 20
#: The chance that a sound model has any miss at all.
_FALSE_ALARM = 0.05


def check_posterior(
    fit: FitRecord,
    histories: Histories,
    *,
    draws: int = 100,
    size: int = 10_000,
    seed: int | None = None,
    progress: bool = True,
) -> PredictiveCheck:
    """Compare the data with whole life histories simulated from a fit.

    Each simulation takes one draw of the parameters and new effects for the women. They keep their
    covariates and their end of observation, and a simulated death acts on the next birth.

    Parameters
    ----------
    fit : Fit
    histories : Histories
        Those of the fit, or other women on whom to try it.
    draws : int
        The number of simulations, from 10 up. Below 39, the intervals assume a normal spread.
    size : int
        The most women to use. Of more, a random sample is taken.
    seed : int, optional
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    PredictiveCheck
        Print it, or use its ``table``, ``plot()``, ``idata`` and ``notes``.
    """
    check_fit(fit)
    histories, rng = as_histories(histories), _generator(draws, FEWEST_DRAWS, size, seed)
    coefficients = Coefficients.of_fit(fit, draws, rng)
    notes = [*coefficients.cautions, *other_dates(fit, histories)]
    if fit.method == "mle":
        notes.append("The parameters are drawn from the normal approximation around the maximum likelihood.")
    return _check("posterior", fit.model, histories, coefficients, size, rng, notes, progress)


def check_prior(
    model: Specification,
    histories: Histories,
    *,
    draws: int = 200,
    size: int = 500,
    seed: int | None = None,
    progress: bool = True,
) -> PredictiveCheck:
    """Show what lives a model's priors allow, beside the data. No fit is needed.

    Parameters
    ----------
    model : Model
    histories : Histories
        They give the women and their censoring, and the scales of the default priors.
    draws, size, seed, progress
        As for :func:`check_posterior`. The priors' own spread is so wide that few women are needed, but
        so far from normal that ``draws`` must be at least 39.

    Returns
    -------
    PredictiveCheck
    """
    if not isinstance(model, Specification):
        raise InputError("model must be a Model. For the model of a fit, give fit.model.")
    histories, rng = as_histories(histories), _generator(draws, FOR_QUANTILES, size, seed)
    from bayesfert.posterior.factory import draw_prior

    problem = JointProblem(model, histories)
    layout = problem.layout
    coefficients = Coefficients(keys_of(layout.table()), draw_prior(problem, draws, rng), layout.codings)
    return _check("prior", problem.episodes.model, histories, coefficients, size, rng, [], progress)


def _generator(draws: int, fewest: int, size: int, seed: int | None) -> np.random.Generator:
    seed = secrets.randbelow(2**31) if seed is None else seed
    check_sizes(draws, size, seed, fewest)
    return np.random.default_rng([int(seed), 0xC4EC])


def _check(
    kind: str,
    model: Specification,
    histories: Histories,
    coefficients: Coefficients,
    size: int,
    rng: np.random.Generator,
    notes: list[str],
    progress: bool,
) -> PredictiveCheck:
    histories, about = _women(model, histories, size, rng)
    real, women = Copies.real(model, histories, woman_weights(model, histories)), len(histories.women)
    recording, measure = Recording.of(real), Measure(real)
    sets = [coefficients.parameters(model, draw) for draw in range(len(coefficients))]
    observed, simulated = measure(real), []
    steps = len(passes(len(sets), women))
    with Progress(progress).stage("simulate", "Simulating lives", steps, compiles=True) as advance:
        for lives in recorded_lives(recording, sets, rng):
            simulated.append(measure(lives))
            advance()
    if model.of_type(Birth):
        about += _mark_runaway(kind, [observed, *simulated])
    return PredictiveCheck(kind, observed, simulated, women, [*notes, *about, *_notes(real, recording)])


def _mark_runaway(kind: str, parts: list[Measured]) -> list[str]:
    """Add a missed statistic if many more simulated women than real ones reach the most births. Of few, give a note."""
    shares = [(own.by_woman["children"] >= MOST_DELIVERIES).mean(axis=1) for own in parts]
    share, women = np.concatenate(shares[1:]).mean(), parts[0].by_woman["children"].size
    finding = f"{share:.1%} of the simulated women reached {MOST_DELIVERIES} births, and were stopped there."
    if share - shares[0][0] <= _MOST_RUNAWAY[kind]:
        return [finding] if share >= 0.001 else []
    remedy = (
        "These priors allow impossible lives. To rule those out, narrow the priors of the births' intercept, "
        "terms and sd under [priors]."
        if kind == "prior"
        else "Let the rate of births fall with age and order, and be low just after a birth."
    )
    title = f"Women with {MOST_DELIVERIES} births"
    names = ("runaway", title, "Births", "% of women", [f"{MOST_DELIVERIES}+"])
    for part, own in zip(parts, shares, strict=True):
        values, counts = 100 * own.reshape(-1, 1, 1), np.full((len(own), 1, 1), women)
        part.statistics.append(Statistic(*names, values, counts, fault=f"{title}: {finding} {remedy}"))
    return []


def _women(
    model: Specification, histories: Histories, size: int, rng: np.random.Generator
) -> tuple[Histories, list[str]]:
    """The women to simulate, with only the children that a simulation could give them."""
    notes, count, histories = [], len(histories.women), keeping_means(model, histories)
    if count > size:
        histories = histories.without(rng.permutation(count)[size:], "not sampled")
        notes.append(
            f"The check uses a random sample of {size:,} of the {count:,} women. size= sets how many."
        )
    sampled, histories = len(histories.women), complete_cases(model, histories)
    if lacking := sampled - len(histories.women):
        notes.append(f"{counted(lacking, 'woman is', 'women are')} left out for lack of a covariate.")
    if model.of_type(Birth):
        children, histories = len(histories.births), ModelledBirths.of(model, histories).explained()
        if beyond := children - len(histories.births):
            notes.append(
                f"{counted(beyond, 'child is', 'children are')} left out, born at an age, order or date at which "
                "the model no longer follows the mother."
            )
    return histories, notes


def _notes(real: Copies, recording: Recording) -> list[str]:
    model, notes = real.model, []
    kinds = {type(process) for process in model.processes.values()}
    if not model.of_type(Birth) and model.of_type(ChildProcess):
        notes.append(
            "The model has no births, so the children are the real ones, with simulated fates."
            + " Where deaths lead to more births, a sound model can show misses by family."
            * (ChildDeath in kinds)
        )
    elif model.of_type(Birth) and (given := ModelledBirths.of(model, real.lives.histories).given):
        notes.append(f"The model starts at parity {given}, so the births up to it are the real ones.")
    if real.lives.whole_years and kinds - {Spell}:
        notes.append("The dates are whole years, so ages and intervals are differences of calendar years.")
    if recording.within_month is not None and model.of_type(Birth):
        notes.append("The real births are dated by the month, so the simulated ones are too.")
    notes += [*death_notes(model, real.lives.histories), *recording.runner.notes]
    notes += lacking_cautions(model, real.lives.histories)
    notes += donor_notes(model, real.lives.histories)
    if len(recording.lost) and ChildDeath in kinds:
        notes.append("Simulated children are lost to observation at random, as often as the real ones.")
    if "entry_date" in real.lives.histories.women and model.entry != "whole_history":
        notes.append(
            "Whole lives are simulated, and rates count from entry_date. If entry depended on earlier births or "
            "deaths, a sound model can show misses."
        )
    if Spell in kinds:
        notes.append("The spells are the real ones, with simulated endings.")
    if model.survey.weights:
        notes.append("Real and simulated women carry the survey's weights.")
    if model.level:
        notes.append(f"Each simulation gives every {model.level} new effects, which its women share.")
    elif model.survey.clusters:
        notes.append(
            "Simulated women of one cluster are no more alike than others, so a sound model can show misses."
        )
    return notes


class PredictiveCheck(Printed):
    """The data beside simulations, from :func:`bayesfert.check_posterior` or :func:`bayesfert.check_prior`.

    Attributes
    ----------
    table : DataFrame
        One row per value, named by ``statistic, group, level``. ``observed`` is the real value, ``predicted``
        the median of the simulations, and ``lower`` and ``upper`` hold 95% of them. ``count`` is the number
        of real women, children or spells behind it. ``missed`` marks a value that the model does not
        reproduce: for a fit, one further out than chance explains in a table of this size.
    notes : list of str
        What the comparison assumed or left out.
    """

    def __init__(
        self, kind: str, real: Measured, simulated: Sequence[Measured], women: int, notes: list[str]
    ) -> None:
        self.notes, self._kind, self._women = notes, kind, women
        self._statistics = {own.name: own for own in real.statistics}
        self._by_woman = {
            name: (own[0], np.concatenate([part.by_woman[name] for part in simulated]))
            for name, own in real.by_woman.items()
        }
        table = pd.concat(map(_cells, real.statistics), ignore_index=True)
        grids = [[own.values.reshape(len(own.values), -1) for own in part.statistics] for part in simulated]
        values, enough = np.block(grids), table["count"] >= _FEWEST
        shown = enough & table["observed"].notna() & (np.isfinite(values).sum(axis=0) > 1)
        if not shown.any():
            raise InputError(
                f"There is too little to check: no statistic rests on {_FEWEST} women or children."
            )
        faults = [own.name for own in real.statistics if own.fault]
        shown |= table["statistic"].isin(faults)
        self._values = values[:, shown]
        self.table, self._outside = _judged(table[shown].reset_index(drop=True), self._values, kind)
        self.table["missed"] |= self.table["statistic"].isin(faults)

    def plot(self, statistics: str | Sequence[str] | None = None) -> Figure:
        """Draw all the statistics, or those named. Save the result with ``.savefig("check.png")``."""
        from bayesfert.checks.plots import plot_check

        known = list(self.table["statistic"].unique())
        chosen = [statistics] if isinstance(statistics, str) else list(statistics or known)
        for name in chosen:
            if name not in known:
                raise InputError(f"The check has no statistic '{name}'. {suggest(str(name), known)}")
        return plot_check(self.table, [self._statistics[name] for name in chosen])

    @cached_property
    def idata(self) -> Any:
        """For ArviZ's plots: each statistic, and each woman's number of ``children`` and ``deaths``."""
        pairs = {name: ("woman", *own) for name, own in self._by_woman.items()}
        coords: dict[str, Any] = {"woman": np.arange(self._women)} if pairs else {}
        for name, rows in self.table.groupby("statistic", sort=False):
            coords[f"{name}_cell"] = [f"{g}: {x}" if g else x for g, x in rows[["group", "level"]].to_numpy()]
            pairs[str(name)] = (f"{name}_cell", rows["observed"].to_numpy(), self._values[:, rows.index])
        observed = xr.Dataset({name: (dim, real) for name, (dim, real, _) in pairs.items()}, coords)
        predicted = xr.Dataset(
            {name: (("chain", "draw", dim), own[None]) for name, (dim, _, own) in pairs.items()},
            coords | {"chain": [0], "draw": np.arange(len(self._values))},
        )
        return compat.inference_data({"observed_data": observed, f"{self._kind}_predictive": predicted})

    def _page(self) -> Page:
        sizes = f"{len(self._values):,} simulations of {self._women:,} women"
        heading = f"{self._kind.capitalize()} predictive check: {sizes}"
        misses: list[str] = []
        doubtful: list[str] = []
        matched: list[str] = []
        for name, rows in self.table.groupby("statistic", sort=False):
            statistic = self._statistics[str(name)]
            if rows["missed"].any():
                misses.append(statistic.fault or _miss(statistic, rows))
            else:
                (doubtful if self._outside[rows.index].any() else matched).append(statistic.title)
        subject = "The model" if self._kind == "posterior" else "The prior"
        total = counted(self.table["statistic"].nunique(), "statistic")
        verdict = f"{subject} misses {len(misses) or 'none'} of {total}{':' if misses else '.'}"
        lists = {
            "Outside the 95% range in places, but not far enough to rule out chance": doubtful,
            "Within the range throughout": matched,
        }
        rest = [f"{words}: {'; '.join(titles)}." for words, titles in lists.items() if titles]
        return Page(heading, verdict, misses, notes=rest + self.notes)


def _cells(statistic: Statistic) -> pd.DataFrame:
    cells = pd.MultiIndex.from_product([[statistic.name], statistic.groups, statistic.labels])
    return cells.to_frame(index=False, name=["statistic", "group", "level"]).assign(
        observed=statistic.values.ravel(),
        count=statistic.counts.ravel().round().astype(int),
        per=statistic.per,
    )


def _judged(table: pd.DataFrame, values: np.ndarray, kind: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The table with its ranges and misses, and which values lie outside their ranges."""
    observed, draws = table["observed"].to_numpy(), np.isfinite(values).sum(axis=0)
    (lower, upper), middle, per = central_range(values), np.nanmedian(values, axis=0), table["per"].to_numpy()
    lower = np.maximum(lower, np.where(per > 0, 0, -np.inf))
    upper = np.minimum(upper, np.where(per > 1, per, np.inf))
    # One record more or less is no miss, and a count that is nearly always zero still varies by one.
    record = (table["per"] / table["count"]).to_numpy()
    missed = outside = (observed < lower - record - 1e-9) | (observed > upper + record + 1e-9)
    if kind == "posterior":
        mean, sd = np.nanmean(values, axis=0), np.nanstd(values, axis=0, ddof=1)
        spread = np.hypot(sd * np.sqrt(1 + 1 / draws), record)
        limit = stdtrit(draws - 1, 1 - _FALSE_ALARM / 2 / len(table))
        missed = outside & (np.abs(observed - mean) > limit * spread)
    columns = ["statistic", "group", "level", "observed", "predicted", "lower", "upper", "count", "missed"]
    return table.assign(predicted=middle, lower=lower, upper=upper, missed=missed)[columns], outside


def _miss(statistic: Statistic, rows: pd.DataFrame) -> str:
    missed = rows[rows["missed"]]
    distance = (missed["observed"] - missed["predicted"]).abs() / (missed["upper"] - missed["lower"] + 1e-9)
    worst = missed.iloc[int(distance.argmax())]
    level = f"{statistic.across.lower()}: {worst['level']}" if statistic.across else ""
    digits = int(np.clip(1 - np.floor(np.log10(max(worst["upper"] - worst["lower"], 1e-3))), 0, 4))
    observed, predicted, lower, upper = (
        f"{worst[key]:.{digits}f}" for key in ("observed", "predicted", "lower", "upper")
    )
    where = "; ".join(filter(None, [worst["group"], level]))
    return (
        f"{statistic.title}: {len(missed)} of {counted(len(rows), 'value')}. The clearest{f' ({where})' * bool(where)} "
        f"is {observed} in the data and {predicted} in the simulations ({lower} to {upper}; {statistic.unit.lower()})."
    )
