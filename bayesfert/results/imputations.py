"""Join the fits to several imputations of the same data."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit, stdtrit

from bayesfert.errors import InputError, some
from bayesfert.results.record import FitRecord, FitWarning
from bayesfert.results.summary import NAME_COLUMNS

_Fit = TypeVar("_Fit", bound=FitRecord)
#: For each bounded kind of parameter: the map to the whole line, its derivative, and the way back.
_BOUNDED: dict[str, Any] = {
    "sd": (np.log, lambda x: 1 / x, np.exp),
    "corr": (np.arctanh, lambda x: 1 / (1 - x * x), np.tanh),
    "mass": (logit, lambda x: 1 / (x * (1 - x)), expit),
}


def pool(fits: Iterable[_Fit]) -> _Fit:
    """Join fits of one model to several imputations of the same women.

    Posteriors are mixed in equal shares. Maximum likelihood follows Rubin's rules, with intervals from Student's t.

    Parameters
    ----------
    fits : list of Fit
        Two or more, by the same method.

    Returns
    -------
    Fit
        It has converged only if all have. ``r_hat`` and the effective draws are those of the worst.
        ``run["missing_information"]`` has, for each parameter, the share of its variance that the missing data cause.
    """
    fits = _checked(fits)
    first, count = fits[0], len(fits)
    chains, length = np.min([fit.draws.shape[:2] for fit in fits], axis=0)
    draws = np.array([fit.draws[:chains, :length] for fit in fits])
    found = {
        name: np.array([fit.parameters[name] for fit in fits])
        for name in first.summary().loc[:, "estimate":"r_hat"]
    }
    mean, between = found["estimate"].mean(axis=0), (1 + 1 / count) * found["estimate"].var(axis=0, ddof=1)
    total = (found["sd"] ** 2).mean(axis=0) + between
    share = np.divide(between, total, out=np.zeros(len(mean)), where=total > 0)
    table = first.parameters.assign(mode=np.nan, se=np.nan, r_hat=found["r_hat"].max(axis=0))
    table = table.assign(**{name: found[name].min(axis=0) for name in ("ess_bulk", "ess_tail")})
    if first.method == "mle":
        table = _by_rubins_rules(table, mean, np.sqrt(total), freedom(count, share))
        # Predictions and curves use the draws, whose mixture lacks the error of a mean of so few imputations.
        away = (found["estimate"] - mean) * ~table["kind"].isin([*_BOUNDED]).to_numpy()
        draws += (math.sqrt((count + 1) / (count - 1)) - 1) * away[:, None, None]
        for _, cuts in table[table["kind"] == "cut"].groupby("process"):
            draws[..., cuts.index] = np.sort(draws[..., cuts.index])
    else:
        mixed = draws.reshape(-1, len(table))
        lower, upper = np.quantile(mixed, [0.025, 0.975], axis=0)
        table = table.assign(
            estimate=mixed.mean(axis=0), sd=mixed.std(axis=0, ddof=1), lower=lower, upper=upper
        )
    statistics = {
        name: np.concatenate([fit.sample_stats[name][:chains, :length] for fit in fits])
        for name in first.sample_stats
        if all(name in fit.sample_stats for fit in fits)
    }
    variables = first.variables
    if variables is not None:
        parts = [fit.variables.isel(chain=slice(chains), draw=slice(length)) for fit in fits]
        variables = xr.concat(parts, "chain").assign_coords(chain=np.arange(count * chains))
    run = _run(fits, share)
    for message in (*run["warnings"], *[run["verdict"]] * (not run["converged"])):
        warnings.warn(message, FitWarning, stacklevel=2)
    return replace(
        first,
        parameters=table,
        draws=np.concatenate(draws),
        sample_stats=statistics,
        run=run,
        variables=variables,
    )


def freedom(count: int, share: np.ndarray) -> np.ndarray:
    """Rubin's degrees of freedom, for this many imputations and these shares of missing information."""
    return (count - 1) / np.maximum(share, 1e-6) ** 2


def refuse_pooled(fit: FitRecord, what: str) -> None:
    if "imputations" in fit.run:
        raise InputError(
            f"{what} needs a fit to one set of data. Use each imputation's own fit, not the pooled one."
        )


def _checked(given: Any) -> list[Any]:
    fits = list(given) if isinstance(given, Iterable) else []
    if len(fits) < 2 or not all(isinstance(fit, FitRecord) for fit in fits):
        raise InputError("pool takes a list of two or more fits, one for each imputation.")

    def rows(fit: FitRecord) -> set[tuple[str, ...]]:
        return {*fit.parameters[[*NAME_COLUMNS, "reference"]].itertuples(name=None)}

    first = fits[0]
    for number, fit in enumerate(fits, 1):
        refuse_pooled(fit, "pool")
        odd = dict.fromkeys(" ".join(own[1:3]) for own in sorted(rows(fit) ^ rows(first)))
        if fit.model != first.model or fit.run.get("pymc_model") != first.run.get("pymc_model"):
            cause = "are of different models. Fit the same model to each imputation"
        elif fit.method != first.method:
            cause = f"are by different methods ({first.method} and {fit.method}). Use one for all"
        elif fit.run["women"] != first.run["women"]:
            cause = (
                f"have {first.run['women']:,} and {fit.run['women']:,} women. Imputations have the same women"
            )
        elif odd or fit.run.get("bindings") != first.run.get("bindings"):
            cause = f"have different groups or columns ({some(odd) or 'in their data'}). Code all imputations alike"
        else:
            continue
        raise InputError(f"Fits 1 and {number} {cause}.")
    return fits


def _by_rubins_rules(
    table: pd.DataFrame, mean: np.ndarray, sd: np.ndarray, degrees: np.ndarray
) -> pd.DataFrame:
    reach = np.array([[-1], [1]]) * stdtrit(degrees, 0.975) * sd
    bounds = mean + reach
    with np.errstate(all="ignore"):
        for kind, (link, slope, back) in _BOUNDED.items():
            bounds = np.where(table["kind"] == kind, back(link(mean) + slope(mean) * reach), bounds)
    return table.assign(estimate=mean, mode=mean, sd=sd, se=sd, lower=bounds[0], upper=bounds[1])


def _run(fits: Sequence[FitRecord], share: np.ndarray) -> dict[str, Any]:
    count, first, run = len(fits), fits[0], deepcopy(fits[0].run)
    for name, counts in run["processes"].items():
        for key, value in counts.items():
            counts[key] = type(value)(sum(fit.run["processes"][name][key] for fit in fits) / count)
    worst = " ".join(filter(None, first.parameters[NAME_COLUMNS].iloc[share.argmax()]))
    cautions = list(dict.fromkeys(text for fit in fits for text in fit.run["warnings"]))
    if count < (wanted := math.ceil(100 * share.max())) and share.max() > 0.1:
        short = ", and are too narrow" * (first.method != "mle")
        cautions.append(
            f"With only {count} imputations, the intervals would change with other ones{short}. Use about {wanted}."
        )
    if len({fit.run["log_likelihood"] for fit in fits} - {None}) == 1:
        cautions.append(
            "All the fits have the same likelihood, so their data seem not to differ. Check them."
        )
    rule = "by Rubin's rules" if first.method == "mle" else "by mixing their draws"
    run["notes"] = [
        *run.get("notes", ()),
        f"These are {count} imputations, pooled {rule}. The missing data cause up to {share.max():.0%} of a "
        f"variance (that of '{worst}'). The account of the data is the first imputation's.",
    ]
    failed = [number for number, fit in enumerate(fits, 1) if not fit.converged]
    loose = dict.fromkeys(name for fit in fits for name in fit.run.get("no_maximum") or ())
    verdict = f"Converged: each of the {count} fits passed its checks."
    verdict += f" But some have no estimate for {some(loose, 10)}." * bool(loose)
    if failed:
        verdict = (
            f"NOT CONVERGED: do not use these estimates yet. {len(failed)} of the {count} fits failed their checks "
            f"(number {some(failed)}). Fit {failed[0]} says: {fits[failed[0] - 1].verdict}"
        )
    return run | {
        **{"converged": not failed, "verdict": verdict, "warnings": cautions, "log_likelihood": None},
        **{"imputations": count, "missing_information": share.tolist()},
        **({"no_maximum": list(loose)} if loose else {}),
        "complete": all(fit.complete for fit in fits),
        "divergences": sum(fit.run["divergences"] for fit in fits),
        "seconds": {key: sum(fit.run["seconds"].get(key, 0) for fit in fits) for key in run["seconds"]},
    }
