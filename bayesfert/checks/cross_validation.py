"""Leave-one-woman-out cross-validation, by Pareto-smoothed importance sampling of her integrated likelihood.

Under a survey design the fit's draws have the design's covariance. Each woman's value is then found as
without one, and counted by her weight. To second order the sum is the design-based AIC of Lumley and Scott
(2015), whose penalty is the trace of the design effects.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesfert import compat
from bayesfert.checks.by_woman import Fitted
from bayesfert.episodes.arrays import distinct_rows
from bayesfert.episodes.level import Level
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.splitting import period_length
from bayesfert.episodes.survey import survey_design
from bayesfert.errors import BayesfertWarning, InputError, counted, some
from bayesfert.histories import Histories
from bayesfert.histories.histories import as_histories
from bayesfert.parallel import Mapper, available_cores, threads
from bayesfert.predictions.coefficients import check_fit
from bayesfert.results.record import FitRecord
from bayesfert.specification import ChildDeath, Specification
from bayesfert.specification.outcome import Outcome

#: The most log-likelihoods that are held at once (200 MB), and the most women that ArviZ gets at once.
_HELD, _SMOOTHED = 25_000_000, 500
#: Pareto k needs a tail to fit.
_FEWEST_DRAWS = 100


class _Pointwise:
    """The units that are left out are the women or, given a model with a level, its groups."""

    def __init__(self, fitted: Fitted, values: np.ndarray, levelled: Specification | None) -> None:
        self.ids, self.design, self.weights = fitted.ids, fitted.problem.survey, fitted.problem.weights
        if levelled:
            histories = fitted.problem.episodes.histories
            groups, design = Level.of(str(levelled.level), histories), survey_design(levelled, histories)
            first = np.unique(groups.number, return_index=True)[1]
            self.ids, self.design = groups.labels, design and replace(design, cluster=design.cluster[first])
            if design and design.weights is not None:
                self.weights = groups.split_weights(design.weights)[0]
        # Each unit's own, before any weight. The spread is the range of its log-likelihood over the draws.
        self.elpd, self.penalty, self.pareto_k, spread = values
        self.draws = len(fitted.coefficients)
        self.good_k = min(1 - 1 / np.log10(self.draws), 0.7)
        # Pareto k ignores scale, so among thousands of women some have a high one for weights that hardly vary.
        self.unreliable = np.flatnonzero((self.pareto_k > self.good_k) & (spread > 1))

    def standard_error(self, values: np.ndarray) -> float:
        """That of the weighted sum of one value for each woman."""
        residuals = self.weights * (values - np.mean(self.weights * values))
        if self.design:
            residuals = self.design.deviations(np.bincount(self.design.cluster, residuals))
        return float(np.linalg.norm(residuals))

    def for_arviz(self) -> Any:
        return compat.loo_result(
            self.weights * self.elpd,
            self.pareto_k,
            self.ids,
            se=self.standard_error(self.elpd),
            p=float(np.sum(self.weights * self.penalty)),
            draws=self.draws,
            good_k=self.good_k,
            warning=bool(len(self.unreliable)),
        )


def loo(fit: FitRecord, histories: Histories, *, draws: int = 1000) -> Any:
    """How well a fit predicts the whole history of a woman whom it has not seen.

    For a model with a level, whole groups are left out, since their women are not independent.

    Parameters
    ----------
    fit : Fit
    histories : Histories
        Those of the fit.
    draws : int
        The most of the fit's draws to use, from 100 up.

    Returns
    -------
    ELPDData
        What ``arviz.loo`` returns, with a value and a Pareto k for each ``woman_id`` or group. If the fit used a
        survey design, the values are weighted and the standard error is the design's.
    """
    return _pointwise(fit, histories, draws, "The fit", _levelled({"": fit})).for_arviz()


def compare_loo(fits: Mapping[str, FitRecord], histories: Histories, *, draws: int = 1000) -> pd.DataFrame:
    """Rank fits of the same events by how well they predict women whom they have not seen.

    Parameters
    ----------
    fits : dict of Fit
        Two or more, by name. They must cover the same women, events and time at risk. If any has a level,
        whole groups are left out of all.
    histories, draws
        As for :func:`loo`.

    Returns
    -------
    DataFrame
        One row per ``model``, the best first. ``elpd`` is the log probability of the women left out, with its
        ``se``, and ``p`` the effective number of parameters. ``elpd_diff`` is the distance below the best,
        and ``dse`` its standard error. ``weight`` is ArviZ's stacking weight; it is NaN under survey weights.
        ``unreliable`` counts the women whose values cannot be trusted, by their Pareto k.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise InputError('Give two or more fits by name, as in {"separate": a, "joint": b}.')
    for name, fit in fits.items():
        check_fit(fit, f"'{name}'")
    _check_comparable(fits)
    _check_deaths_by_month(fits, histories)
    found = {}
    for name, fit in fits.items():
        found[name] = _pointwise(fit, histories, draws, f"The fit '{name}'", _levelled(fits))
    order = sorted(found, key=lambda name: -np.sum(found[name].weights * found[name].elpd))
    best, rows = found[order[0]], {}
    for name in order:
        own = found[name]
        if not np.array_equal(own.ids, best.ids):
            raise InputError(_other_women(order[0], name))
        rows[name] = {
            "elpd": np.sum(own.weights * own.elpd),
            "se": own.standard_error(own.elpd),
            "p": np.sum(own.weights * own.penalty),
            "elpd_diff": np.sum(own.weights * (own.elpd - best.elpd)),
            "dse": own.standard_error(own.elpd - best.elpd),
            "weight": np.nan,
            "unreliable": len(own.unreliable),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    if np.isscalar(best.weights):
        table["weight"] = compat.stacking_weights([found[name].for_arviz() for name in order])
    return table


def _levelled(fits: Mapping[str, FitRecord]) -> Specification | None:
    """A model with the level that any of the fits has."""
    for fit in fits.values():
        check_fit(fit)
    models = {fit.model.level: fit.model for fit in fits.values() if fit.model.level}
    if len(models) > 1:
        raise InputError(
            f"The fits have different levels ({some(models)}), so no groups can be left out of all."
        )
    return next(iter(models.values()), None)


def _pointwise(
    fit: FitRecord, histories: Histories, draws: int, name: str, levelled: Specification | None
) -> _Pointwise:
    fitted = Fitted.of(fit, histories, draws, _FEWEST_DRAWS, name)
    values, episodes = np.zeros((4, len(fitted.ids))), fitted.problem.episodes
    unit = np.arange(len(fitted.ids))
    with threads(available_cores()) as mapper:
        if levelled:
            groups = Level.of(str(levelled.level), episodes.histories)
            values, unit = _groups(fitted, groups, mapper), groups.number
        for batch in () if levelled else episodes.batches:
            values[:, batch] = _batch(fitted, batch, mapper)
    if len(lost := np.flatnonzero(~np.isfinite(values[0, unit]))):
        raise InputError(
            f"{name} has draws under which some histories are impossible "
            f"({episodes.histories.where('women', lost)}). Fit it with the method nuts."
        )
    own, cautions = _Pointwise(fitted, values, levelled), list(fitted.coefficients.cautions)
    if len(high := own.unreliable):
        units = counted(len(high), "group") if levelled else counted(len(high), "woman", "women")
        cautions.append(
            f"{name} leans so much on {units} ({levelled.level if levelled else 'woman_id'} {some(own.ids[high])}) "
            f"that leaving one out cannot be imitated well: Pareto k is above {own.good_k:.2f}. Look for errors in "
            "these histories, or for groups that few other women are in."
        )
    for caution in cautions:
        warnings.warn(caution, BayesfertWarning, stacklevel=3)
    return own


def _groups(fitted: Fitted, groups: Level, mapper: Mapper) -> np.ndarray:
    """As :func:`_batch`, for all the groups of a level, whether or not the fit has it."""
    problem = fitted.problem
    within = groups.split_weights(problem.survey.weights if problem.survey else None)[1]

    def by_group(theta: np.ndarray) -> np.ndarray:
        if problem.model.level:
            return problem.likelihood.by_group(theta, fitted.grid)
        return np.bincount(groups.number, within * problem.likelihood.by_woman(theta, fitted.grid))

    values = np.array(list(mapper(by_group, fitted.coefficients.values))).T
    return np.hstack([_leave_out(own) for own in np.array_split(values, -(-len(values) // _SMOOTHED))])


def _batch(fitted: Fitted, batch: np.ndarray, mapper: Mapper) -> np.ndarray:
    """The elpd, penalty, Pareto k and spread of the women of one batch, of shape (4, women)."""
    draws = fitted.coefficients.values
    likelihood = fitted.problem.likelihood
    if fitted.problem.form:
        draws, likelihood = fitted.problem.form(draws), likelihood.reduced
    parts = [part for _, own in likelihood.parts for part in own if part.women is batch]

    def by_woman(theta: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = (part.by_woman(theta, part.component.rule(theta, fitted.grid)) for part in parts)
            return sum(values, np.zeros(len(batch)))

    def chunks(women: np.ndarray) -> Iterator[np.ndarray]:
        for held in np.array_split(women, -(-len(women) * len(draws) // _HELD)):
            values = np.empty((len(held), len(draws)))
            for draw, own in enumerate(mapper(lambda theta, held=held: by_woman(theta)[held], draws)):
                values[:, draw] = own
            yield from np.array_split(values, -(-len(held) // _SMOOTHED))

    # Women whose likelihoods agree to the last digit under three draws have the same history.
    number, first = distinct_rows(map(by_woman, draws[:3]), len(batch))
    return np.hstack([_leave_out(chunk) for chunk in chunks(first)])[:, number]


def _leave_out(log_likelihood: np.ndarray) -> np.ndarray:
    """From log-likelihoods of shape (women, draws)."""
    result = np.zeros((4, len(log_likelihood)))
    result[0] = log_likelihood.mean(axis=1)
    # A woman who was never at risk has the same likelihood under every draw, and so no tail to smooth.
    moves = np.isfinite(result[0]) & (log_likelihood.max(axis=1) > result[0] + 1e-10)
    if moves.any():
        own = log_likelihood[moves]
        log_weights, pareto_k = compat.smooth_rows(-own)
        elpd = logsumexp(log_weights + own, axis=1)
        penalty = logsumexp(own, axis=1) - np.log(own.shape[1]) - elpd
        result[:, moves] = elpd, penalty, pareto_k, np.ptp(own, axis=1)
    return result


def _check_comparable(fits: Mapping[str, FitRecord]) -> None:
    """The probabilities of different events, or of one on different scales of time, cannot be ranked."""
    (first, model), *others = fits.items()
    for name, fit in others:
        if fit.run["women"] != model.run["women"]:
            raise InputError(_other_women(first, name))
        if fit.model.survey != model.model.survey:
            raise InputError(f"'{first}' and '{name}' differ in [survey]. Fit both with the same design.")
        ours, theirs = _explained(model), _explained(fit)
        for key in sorted({*ours, *theirs}):
            if not np.isclose(ours[key], theirs[key], rtol=1e-9):
                raise InputError(
                    f"'{first}' and '{name}' do not explain the same data, so they cannot be ranked. For {key[0]}, "
                    f"the {key[1]} is {ours[key]:,.9g} in one and {theirs[key]:,.9g} in the other. Give both the "
                    "same orders, ages, 'until' and scale of time."
                )


def _check_deaths_by_month(fits: Mapping[str, FitRecord], histories: Histories) -> None:
    """A hazard takes such a death as spread by an assumed curve, and a lognormal by its own."""
    shapes = {
        frozenset(
            (p.ages, p.where) for p in fit.model.of_type(ChildDeath).values() if p.distribution.log_time
        )
        for fit in fits.values()
    }
    if len(shapes) > 1 and not np.isnan(Lives.of(as_histories(histories)).months_to_death).all():
        raise InputError(
            "The deaths are dated by month, which a lognormal and a hazard allow for in different ways, so the two "
            "cannot be ranked. Give ages at death, or compare the fits' predictive checks."
        )


def _explained(fit: FitRecord) -> Counter[tuple[str, str]]:
    totals: Counter[tuple[str, str]] = Counter()
    for name, process in fit.model.processes.items():
        if isinstance(process, Outcome):
            family = process.distribution
            kind = "a count" if family.counts else "a number" if family.numeric else "a yes or no"
            what = f"{process.outcome} as {' or '.join(sorted(process.labels)) or kind}"
        else:
            scale = "continuous time" if process.continuous else f"steps of {period_length(process):g}"
            what = f"{process.explains} in {scale}"
        totals[what, "count of events"] += fit.run["processes"][name]["events"]
        totals[what, "exposure"] += fit.run["processes"][name]["exposure"]
    return totals


def _other_women(first: str, second: str) -> str:
    return (
        f"'{first}' and '{second}' were fitted to different women, perhaps because a covariate of one is missing "
        "for some. Fit both to the same women: model.episodes(histories).histories holds those that a model uses."
    )
