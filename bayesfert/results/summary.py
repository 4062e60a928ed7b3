"""Reduce a posterior to estimates, intervals and diagnostics, and say whether they can be trusted."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesfert.errors import counted, some
from bayesfert.inference.diagnostics import chain_diagnostics
from bayesfert.inference.samplers.chains import HIGHEST_R_HAT, LOWEST_ESS

if TYPE_CHECKING:
    from bayesfert.inference.estimates import Posterior

#: The columns that name a parameter, and all those of ``summary.csv``.
NAME_COLUMNS = ["process", "term", "level"]
SUMMARY_COLUMNS = [*NAME_COLUMNS, "estimate", "sd", "lower", "upper", "ess_bulk", "ess_tail", "r_hat"]


def summarise(posterior: Posterior) -> pd.DataFrame:
    """The posterior's table of parameters, with every column of ``summary.csv`` filled in."""
    table = posterior.parameters.reset_index(drop=True).assign(ess_bulk=np.nan, ess_tail=np.nan, r_hat=np.nan)
    if posterior.method == "mle":
        return table.assign(estimate=table["mode"], sd=table["se"])

    pooled = posterior.draws.reshape(-1, len(table))
    lower, upper = np.quantile(pooled, [0.025, 0.975], axis=0)
    sd = pooled.std(axis=0, ddof=1) if len(pooled) > 1 else np.nan
    table = table.assign(estimate=pooled.mean(axis=0), sd=sd, lower=lower, upper=upper)
    if posterior.method == "laplace":
        # Resampled draws look independent to a chain's diagnostics, however often they repeat one another.
        worth = float(min(len(pooled), posterior.run["importance_ess"]))
        return table.assign(ess_bulk=worth, ess_tail=posterior.diagnostics.get("ess_tail", worth))
    found = posterior.diagnostics or chain_diagnostics(posterior.draws)
    return table.assign(**{name: own[: len(table)] for name, own in found.items()})


def is_fixed(parameters: pd.DataFrame) -> pd.Series:
    """Which rows are given numbers. The sd of their draws need not round to zero."""
    return parameters["prior"].eq("fixed in PyMC") | parameters["kind"].eq("offset")


def judge(posterior: Posterior, summary: pd.DataFrame) -> tuple[bool, str]:
    """Whether the fit passed its checks, and the verdict."""
    if not posterior.run.get("complete", True):
        chains, draws, _ = posterior.draws.shape
        return False, (
            f"INCOMPLETE: do not use these estimates. Sampling was interrupted after {counted(draws, 'draw')} "
            f"in {counted(chains, 'chain')}, and before its checks. Run it again to the end."
        )
    faults, summary = list(posterior.problems), summary[~is_fixed(summary)]
    if posterior.further and posterior.method == "nuts":
        found = {name: own[-len(posterior.further) :] for name, own in posterior.diagnostics.items()}
        further = pd.DataFrame({"process": "", "term": posterior.further, "level": "", **found})
        summary = pd.concat([summary, further], ignore_index=True)
    if posterior.method == "nuts":
        faults += _chain_faults(posterior, summary)
    opening = "NOT CONVERGED: do not use these estimates yet." if faults else _passed(posterior, summary)
    return not faults, " ".join([opening, *_lengthened(posterior), *faults])


def _passed(posterior: Posterior, summary: pd.DataFrame) -> str:
    if posterior.method == "nuts":
        guided = posterior.run.get("sampler") == "guided"
        return (
            f"Converged: R-hat is at most {r_hat_text(summary['r_hat'].max())}, every parameter has at least "
            f"{math.floor(_least_ess(summary).min()):,} effective draws (bulk and tail), and no draw diverged"
            + (" from the sampler's guide." if guided else ".")
        )
    if posterior.method == "laplace":
        return (
            f"Converged: the approximation passed its check (Pareto k {posterior.run['pareto_k']:.2f}) "
            f"and is worth {math.floor(_least_ess(summary).min()):,} draws (bulk and tail)."
        )
    if loose := posterior.run.get("no_maximum"):
        return f"Converged, except that there is no estimate for {some(loose, 10)}."
    return "Converged: the maximum of the likelihood was found."


def _least_ess(summary: pd.DataFrame) -> pd.Series:
    return summary[["ess_bulk", "ess_tail"]].min(axis=1)


def _lengthened(posterior: Posterior) -> list[str]:
    draws = posterior.run.get("draws")
    if not draws or draws["made"] <= draws["first"]:
        return []
    limit = ", the most unless you set --draws" * (draws["made"] == draws["most"])
    return [
        f"The first {draws['first']:,} draws in each chain were too few, so {draws['made']:,} were made{limit}."
    ]


def _chain_faults(posterior: Posterior, summary: pd.DataFrame) -> list[str]:
    chains, draws, _ = posterior.draws.shape
    r_hat, ess = summary["r_hat"], _least_ess(summary)

    def name(row: int) -> str:
        return "'" + " ".join(filter(None, summary.loc[row, NAME_COLUMNS])) + "'"

    faults = []
    if chains == 1:
        faults.append("R-hat needs chains to compare: run at least 2 (--chains 4).")
    if ess.isna().all():
        faults.append(f"Too few draws to judge ({draws:,} in each chain): run more (--draws 1000).")
    elif (stuck := ess.isna() | (summary["sd"] == 0) | (r_hat.isna() & (chains > 1))).any():
        faults.append(f"The sampler did not move for {name(stuck.idxmax())}: simplify the model.")
    else:
        short = []
        if r_hat.max() > HIGHEST_R_HAT:
            short.append(
                f"The chains disagree: R-hat is {r_hat_text(r_hat.max())} for {name(r_hat.idxmax())}, "
                f"and should be at most {HIGHEST_R_HAT}."
            )
        if ess.min() < LOWEST_ESS:
            short.append(
                f"There are only {math.floor(ess.min()):,} effective draws of {name(ess.idxmin())}, "
                f"and {LOWEST_ESS} are needed."
            )
        if short:
            remedy = (
                f"Run longer chains (--draws {max(1000, 4 * draws)}). If that does not help, the data say "
                "little about this parameter: simplify the model or give it a narrower prior."
            )
            faults += [*short, remedy]
    if divergences := posterior.run["divergences"]:
        faults.append(
            f"{counted(divergences, 'draw')} diverged, so the sampler may have missed part of the posterior. "
            "Join groups that have few events, remove an effect whose sd is near zero, or narrow the priors."
        )
    return faults


def r_hat_text(value: float) -> str:
    # Rounded up, so that a value just over the limit is never printed as the limit.
    return f"{math.ceil(round(value * 1000, 9)) / 1000:.3f}" if math.isfinite(value) else "infinite"
