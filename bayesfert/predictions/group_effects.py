"""What a fit says of the groups of its level: each one's effects, and their share of the variance."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, polygamma

from bayesfert.episodes import Episodes
from bayesfert.episodes.survey import woman_weights
from bayesfert.errors import InputError, suggest
from bayesfert.histories import Histories
from bayesfert.life_terms import label_of
from bayesfert.likelihood.effects.groups import GroupPosterior
from bayesfert.likelihood.grouped import GroupedLikelihood
from bayesfert.likelihood.layout import Layout
from bayesfert.parallel import available_cores, threads
from bayesfert.predictions.coefficients import (
    Coefficients,
    check_fit,
    codings_of,
    keys_of,
    unconverged,
    usable_draws,
)
from bayesfert.predictions.effect_moments import grid_of, lattice_moments
from bayesfert.predictions.notes import warn
from bayesfert.predictions.other_women import prepared
from bayesfert.results.record import FitRecord
from bayesfert.simulation.effects import given_key

_NO_LEVEL = 'The model has no level. Name an effect under [effects.levels], as in local_frailty = "cluster".'


class GroupEvidence:
    """What their women's histories say of some groups' effects, under any parameters of a fit."""

    cautions: tuple[str, ...] = ()

    def __init__(self, fit: FitRecord, histories: Histories) -> None:
        if not fit.model.level:
            raise InputError(_NO_LEVEL)
        histories, codings = prepared(fit, histories), codings_of(fit)
        # The time before a woman's entry is evidence too.
        model = fit.model.replace(entry="whole_history") if fit.model.entry == "conditional" else fit.model
        episodes = Episodes(model, histories, codings)
        self.histories, self._effects = episodes.histories, model.effect_names
        self._likelihood = GroupedLikelihood(
            episodes, Layout(model, codings), woman_weights(model, self.histories)
        )
        self.groups = self._likelihood.groups
        self._grid = grid_of(fit)

    def posterior(self, theta: np.ndarray) -> GroupPosterior:
        return self._likelihood.posterior(theta, self._grid)

    def moments(self, theta: np.ndarray) -> np.ndarray:
        """The means of each woman's own effects and of their squares, of shape (effects, 2, women).

        They are found at each of the points of her group's effects, and then averaged over those.
        """
        groups, moments = self.posterior(theta), {}
        weights = groups.weights[self.groups.number]
        for component in (own for own in self._likelihood.components if own.effects != (None,)):
            given = partial(self._likelihood.given, theta, component, points=groups.points)
            for effect, own in lattice_moments(component, component.rule(theta, self._grid), given).items():
                moments[effect] = (np.array(own) * weights).sum(axis=(2, 3))
        return np.array([moments[name] for name in self._effects])


def group_effects(fit: FitRecord, histories: Histories, *, draws: int = 100) -> pd.DataFrame:
    """The posterior of each group's effects, such as each community's frailty.

    Small groups are drawn towards zero, so the estimates vary less than the effects do.

    Parameters
    ----------
    fit : Fit
        Of a model with ``[effects.levels]``.
    histories : Histories
        The women of the fit, or those of other groups.
    draws : int
        The most of the fit's draws to average over, from 10 up.

    Returns
    -------
    DataFrame
        One row per ``group`` and ``effect``: the number of ``women``, and the posterior mean ``estimate`` and
        ``sd`` on the link scale. ``lower`` and ``upper`` lie 1.96 sds from the estimate.
        :func:`plot_group_effects` draws it.
    """
    check_fit(fit)
    own, coefficients = GroupEvidence(fit, histories), Coefficients.at_most(fit, draws, 10)
    with threads(available_cores()) as mapper:
        found = [(each.mean, each.covariance) for each in mapper(own.posterior, coefficients.values)]
    warn(coefficients.cautions)
    (means, covariances), names = map(np.array, zip(*found, strict=True)), fit.model.group_effect_names
    estimate = means.mean(axis=0).ravel()
    sd = np.sqrt(means.var(axis=0) + np.diagonal(covariances.mean(axis=0), axis1=1, axis2=2)).ravel()
    table = pd.DataFrame({"group": own.groups.labels.repeat(len(names)), "effect": names * len(own.groups)})
    reach = ndtri(0.975) * sd
    table = table.assign(women=own.groups.sizes.repeat(len(names)), estimate=estimate, sd=sd)
    return table.assign(lower=estimate - reach, upper=estimate + reach)


def in_group(
    fit: FitRecord, coefficients: Coefficients, histories: Histories | None, group: Any, seed: int
) -> tuple[Coefficients, Any, str]:
    """The draws with the effects of a typical or a named group, that group's label, and whom they are for."""
    level, names = fit.model.level, fit.model.group_effect_names
    if not level:
        raise InputError(f"group is about a level above the woman. {_NO_LEVEL}")
    if group == "average":
        return coefficients, None, f"The effects of each {level} vary as the fit says."
    label, values = None, np.zeros((len(coefficients), len(names)))
    note = f"The effects of the {level} are zero, so it is a typical one and not the average of all."
    if group != "typical":
        if histories is None:
            raise InputError('A named group needs histories. Without them, group is "typical" or "average".')
        own = GroupEvidence(fit, histories)
        labels = [label_of(each) for each in own.groups.labels]
        wanted = label_of(group) if np.isscalar(group) else repr(group)
        if wanted not in labels:
            raise InputError(
                f"There is no {level} {wanted}. {suggest(wanted, ['typical', 'average', *labels])}"
            )
        place, rng = labels.index(wanted), np.random.default_rng([seed, 5])
        with threads(available_cores()) as mapper:
            found = [
                (each.mean[place], each.covariance[place])
                for each in mapper(own.posterior, coefficients.values)
            ]
        # Deviates with exactly the right mean and sd add less noise.
        z = rng.normal(size=values.shape)
        z = (z - z.mean(axis=0)) / z.std(axis=0)
        ridge = 1e-12 * np.eye(len(names))
        values = np.array([m + np.linalg.cholesky(c + ridge) @ x for (m, c), x in zip(found, z, strict=True)])
        label = own.groups.labels[place]
        note = (
            f"Only the {own.groups.sizes[place]:,} women of {level} {wanted} count. Its effects are drawn from what "
            "their histories say of them, taken as normal."
        )
    keys = [*coefficients.keys, *map(given_key, names)]
    return replace(coefficients, keys=keys, values=np.hstack([coefficients.values, values])), label, note


def variance_shares(fit: FitRecord) -> pd.DataFrame:
    """How the variance that the covariates leave is shared between groups, women and single events.

    It is the variance on the link scale. That of single events is the family's own: pi^2 / 3 for a logit, 1 for a
    probit, pi^2 / 6 for a hazard, and sigma^2 for a number. A count has none. With a loading, the shares hold where
    it is 1.

    Returns
    -------
    DataFrame
        By ``process`` and ``between`` (the level's column, ``women`` or ``events``): the share's ``estimate``,
        ``lower`` and ``upper`` (95%).
    """
    check_fit(fit)
    summary, model, rows = fit.summary(), fit.model, []
    values = usable_draws(fit).reshape(-1, len(summary))
    sds = dict(zip(keys_of(summary), np.vstack([summary["estimate"], values]).T, strict=True))
    for name, process in model.processes.items():
        named = {model.level: process.group_effect, "women": process.effect}
        parts = {between: sds["effects", "sd", effect] ** 2 for between, effect in named.items() if effect}
        if not parts:
            continue
        if "women" in parts and model.effects.distribution == "gamma":
            parts["women"] = polygamma(1, 1 / np.maximum(parts["women"], 1e-12))
        family = process.distribution
        if family.has_sigma and family.among_siblings == "gaussian":
            parts["events"] = sds[name, "sigma", ""] ** 2
        elif family.latent_variance:
            parts["events"] = np.full(len(values) + 1, family.latent_variance)
        for between, variance in parts.items():
            share = variance / sum(parts.values())
            estimate = share[0] if fit.method == "mle" else share[1:].mean()
            rows.append((name, between, estimate, *np.quantile(share[1:], [0.025, 0.975])))
    if not rows:
        raise InputError("No process of the model has an effect, so there is no variance to share.")
    warn(unconverged(fit, "The fit"))
    return pd.DataFrame(rows, columns=["process", "between", "estimate", "lower", "upper"])
