"""One model with other effects: without any, which tells selection from cause, and with mass points."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import pandas as pd

from bayesfert.comparisons.comparison import Comparison, check_model, in_turn
from bayesfert.episodes import complete_cases
from bayesfert.errors import InputError
from bayesfert.histories import Histories
from bayesfert.model import Fit, Model
from bayesfert.presentation.tables import table
from bayesfert.progress import Progress
from bayesfert.results.record import FitWarning
from bayesfert.specification import Effects
from bayesfert.specification.specification import refuse_level

_READING = (
    "The separate fit compares the women who are at risk. The joint fit compares women with the same effect, "
    "so that who comes to be at risk does not enter its ratios."
)
#: A start agrees with the best if it ends within this much of its log-likelihood.
_AGREES = 0.1


def without_effects(model: Model) -> Model:
    """The same processes with no effect or loading, which is to fit each of them on its own."""
    for name, process in model.processes.items():
        staying = {"stayers_effect": None} if "stayers" in process.formulas else {}
        model = model.update(name, effect=None, loading=None, **staying)
    priors = {
        key: text
        for key, text in model.priors.items()
        if not key.startswith("effects.") and not key.partition(".")[2].lstrip().startswith("loading:")
    }
    return model.replace(title="Without effects", effects=None, priors=priors)


def compare_effects(
    model: Model,
    histories: Histories,
    *,
    method: str = "nuts",
    seed: int | None = None,
    draws: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    progress: bool = True,
    sampler: str = "auto",
) -> Comparison:
    """Fit a model without its woman-level effects and with them.

    Parameters
    ----------
    model : Model
        At least one process must name an effect. Its ``[survey]`` holds for both fits.
    histories : Histories
        A woman who is left out of the whole model, for lack of a covariate, is left out of both fits.
    method, seed, draws, chains, cores, progress, sampler
        As for :meth:`Model.fit`. They apply to each fit.

    Returns
    -------
    Comparison
        It prints the two side by side, and holds them as ``separate`` and ``joint``.
    """
    check_model(model)
    if not (model.effect_names or model.level):
        raise InputError(
            'The model has no effect, so the two fits would be the same. Add effect = "fertility" to the '
            "processes that are to share one."
        )
    histories = complete_cases(model, histories)
    # The joint model goes first: it is the one that may be refused.
    fitters = {"joint": model.fit, "separate": without_effects(model).fit}
    made, missed = in_turn(fitters, histories, method, seed, draws, chains, cores, progress, sampler)
    whole = table(dict(reversed(made.items())))
    shown = whole if missed else replace(whole, notes=(*whole.notes, _READING))
    return Comparison(shown, missed, separate=made.get("separate"), joint=made["joint"])


def compare_mass_points(
    model: Model,
    histories: Histories,
    *,
    points: Iterable[int] = (1, 2, 3, 4),
    cores: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Fit a model by maximum likelihood with each number of mass points, in place of its own distribution.

    Parameters
    ----------
    model : Model
        A model with at least one effect.
    histories : Histories
    points : list of int
        The numbers to try. One point is the model without effects.
    cores : int, optional
        The most threads to use.
    progress : bool
        Whether to show progress on standard error.

    Returns
    -------
    DataFrame
        By ``points``: ``log_likelihood``, the number of free ``parameters``, ``aic``, ``bic`` (whose sample
        size is the number of women), ``smallest_mass``, the number of ``starts``, how many were ``agreeing``
        on the maximum, whether the fit ``converged``, and its ``warnings``.
    """
    check_model(model)
    refuse_level(model, "The comparison of mass points")
    if not model.effect_names:
        raise InputError(
            'The model has no effect to give mass points. Add effect = "fertility" to a process.'
        )
    counts = list(points) if isinstance(points, Iterable) else []
    if not counts or not all(isinstance(count, Integral) and count >= 1 for count in counts):
        raise InputError(f"points must list whole numbers from 1 up, as in [1, 2, 3], not {points!r}.")
    models = {count: _with_points(model, count) for count in sorted(set(map(int, counts)))}
    # The model of one point has no loading, and so may need fewer covariates.
    histories = complete_cases(model, histories)
    rows: list[dict[str, Any]] = []
    with Progress(progress).stage("fit", "Fitting", len(models)) as advance, warnings.catch_warnings():
        # They go into the table.
        warnings.simplefilter("ignore", FitWarning)
        for count, own in models.items():
            fit = own.fit(histories, method="mle", seed=1, draws=10, chains=1, cores=cores, progress=False)
            rows.append(_row(count, fit, max((row["log_likelihood"] for row in rows), default=-math.inf)))
            advance()
    return pd.DataFrame(rows)


def _with_points(model: Model, count: int) -> Model:
    # Maximum likelihood uses no priors, and some would name parameters that are gone.
    if count > 1:
        return model.replace(effects=Effects(distribution="mass_points", points=count), priors={})
    return without_effects(model).replace(priors={})


def _row(count: int, fit: Fit, best_so_far: float) -> dict[str, Any]:
    summary, free, height = fit.summary(), fit.run["free_parameters"], fit.run["log_likelihood"]
    masses = summary.query("process == 'effects' and term == 'mass'")["estimate"]
    shortfalls = fit.run["starts"] or [0.0]
    remarks = [*([] if fit.converged else [fit.verdict]), *fit.run["warnings"]]
    if missed := height < best_so_far - _AGREES:
        remarks.insert(0, "Fewer points have a higher likelihood, so this is not the maximum.")
    if fit.model.survey.weights or fit.model.survey.clusters:
        remarks.append(
            "The log-likelihood has any weights, but AIC and BIC ignore the survey's design, so they tend to "
            "favour too many points."
        )
    return {
        "points": count,
        "log_likelihood": height,
        "parameters": free,
        "aic": 2 * free - 2 * height,
        "bic": math.log(fit.run["women"]) * free - 2 * height,
        "smallest_mass": masses.min() if count > 1 else 1.0,
        "starts": len(shortfalls),
        "agreeing": sum(shortfall <= _AGREES for shortfall in shortfalls),
        "converged": fit.converged and not missed,
        "warnings": " ".join(remarks),
    }
