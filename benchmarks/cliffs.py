"""What awkward models cost, against their plain counterparts: ``python -m benchmarks.cliffs``."""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

import bayesfert as bf
from bayesfert.inference.target import Target
from bayesfert.progress import Progress
from benchmarks.cases import DATA, REFERENCE
from validation.cases import MODELS
from validation.experiment import calibration
from validation.villages import simulated

#: The ratio is to stay within this.
_TARGET = 4


class Cliff(NamedTuple):
    data: Callable[[], bf.Histories]
    model: bf.Model
    plain: bf.Model


@cache
def parish() -> bf.Histories:
    """Skellefteå, with groups of women by their dates of birth, and others by chance: 100 of each, of unequal sizes."""
    histories, rng = bf.read_histories(DATA / "skelleftea"), np.random.default_rng(1)
    women = histories.women
    shares = women["birth_date"].rank(method="first", pct=True)
    groups = {"band": np.ceil(100 * shares), "lot": 100 * rng.random(len(women)) ** 1.5}
    groups["parish"] = 12 * rng.random(len(women))
    histories = replace(histories, births=histories.births.assign(boy=histories.births["sex"] == "male"))
    return replace(
        histories, women=women.assign(**{name: [f"g{int(n)}" for n in own] for name, own in groups.items()})
    )


@cache
def dhs() -> bf.Histories:
    return bf.read_histories(DATA / "dhs_model" / "ZZIR62FL.DTA")


@cache
def nsfg() -> bf.Histories:
    return bf.read_histories(DATA / "nsfg")


def deliveries() -> bf.Histories:
    """The places of three deliveries for each of 600 women, whose effect has an sd of 0.3."""
    rng, woman = np.random.default_rng(1), np.arange(600).repeat(3)
    x, effect = rng.normal(size=len(woman)), 0.3 * rng.normal(size=600)[woman]
    odds = np.outer(effect, [0, 1, 0.5]) + np.outer(x, [0, 0.4, -0.3]) + rng.gumbel(size=(len(woman), 3))
    women = pd.DataFrame({"woman_id": np.arange(600), "birth_date": 1970.0, "end_date": 2010.0})
    births = {"woman_id": woman, "birth_date": np.tile([1992.0, 1995.0, 1999.0], 600), "x": x}
    births["place"] = np.array(["home", "public", "private"])[odds.argmax(axis=1)]
    return bf.read_histories(women=women, births=pd.DataFrame(births))


@cache
def few_women() -> bf.Histories:
    """A data set of the calibration with five effects."""
    case = calibration("five effects", 300, 1, 1)
    return simulated(case.model, case.women, case.parameters.assign(estimate=case.parameters[1]), 1)


def cliffs() -> dict[str, Cliff]:
    plain, joint = (
        bf.Model.load(REFERENCE / "later_births_and_infant_deaths.toml"),
        bf.Model.load("dhs_joint"),
    )
    births, deaths = (plain.processes[name].formula for name in ("later_births", "infant_death"))
    smooth = plain.update(
        "later_births",
        formula="smooth(duration, [1.04, 1.29, 1.54, 1.79, 2.04, 2.29, 2.54, 3.04, 3.54, 4.04, 5.04, 6.04, 8.04])"
        f"+ smooth(age, {[age + 0.04 for age in range(22, 46, 2)]}) + last_child_dead",
    ).update(
        "infant_death",
        formula=deaths.replace("I(mother_age - 30)", "smooth(mother_age, [22, 25, 28, 31, 34, 37, 40])"),
    )
    unions, five = bf.Model.load("unions_and_births"), MODELS["five effects"]
    apart = bf.Effects(correlated=False)
    place = {
        "outcome": "place",
        "family": "multinomial",
        "categories": ["home", "public", "private"],
        "formula": "x",
    }
    system = bf.Model(
        neonatal=bf.ChildDeath(
            family="probit",
            until=1 / 12,
            step=1 / 12,
            formula="sex + previous_child_dead + first_born + log(interval) + age_at_first_birth",
            effect="frailty",
        ),
        spacing=bf.Birth(
            order="2+",
            family="lognormal",
            where="duration >= 1/12",
            formula="last_child_dead + C(order, top=5) + age_at_first_birth",
            effect="pace",
            stayers="last_child_dead + order + age_at_last_birth",
            stayers_effect="stopping",
        ),
    )

    def with_deaths(terms: str) -> bf.Model:
        return plain.update("infant_death", formula=f"{deaths} + {terms}")

    boys = bf.ChildOutcome(outcome="boy", family="logit", effect="boys")
    return {
        "smooth": Cliff(parish, smooth, plain),
        "loading": Cliff(parish, plain.update("infant_death", effect="fertility", loading="1"), plain),
        "loadings": Cliff(
            parish,
            plain.update("later_births", formula=f"{births} + C(order, top=6)", loading="C(order, top=6)"),
            plain,
        ),
        "factor": Cliff(parish, with_deaths("lot"), plain),
        "pooled": Cliff(parish, with_deaths("pooled(band) + pooled(parish)"), plain),
        "zero-sd": Cliff(parish, bf.Model(later_births=plain.processes["later_births"], boys=boys), plain),
        "multinomial": Cliff(
            deliveries,
            bf.Model(place=bf.ChildOutcome(**place, effect="care")),
            bf.Model(place=bf.ChildOutcome(**place)),
        ),
        "five-effects": Cliff(
            few_women,
            five,
            five.replace(effects=apart, priors={k: v for k, v in five.priors.items() if k != "effects.corr"}),
        ),
        "dhs_multilevel": Cliff(dhs, bf.Model.load("dhs_multilevel"), joint),
        "dhs_spacing": Cliff(dhs, bf.Model.load("dhs_spacing"), joint),
        "unions_and_births": Cliff(nsfg, unions, unions.replace(effects=apart)),
        "stopping": Cliff(dhs, system, system.update("spacing", stayers_effect=None)),
    }


class Cost(NamedTuple):
    """Of finding the mode, warming up and sampling, for each effective draw."""

    #: On the CPU.
    seconds: float
    #: The likelihood's work, with a gradient at its measured cost.
    values: float
    #: The CPU seconds of one value, among many.
    each: float
    note: str


def cost(model: bf.Model, histories: bf.Histories, seed: int, draws: int | None) -> Cost:
    spent = {"gradient": 0.0, "values": 0.0, "count": 0, "stages": 0.0}
    gradient, values, stage = Target.__call__, Target.values, Progress.stage

    def timed_gradient(*arguments: Any) -> Any:
        began, found = time.thread_time(), gradient(*arguments)
        spent["gradient"] += time.thread_time() - began
        return found

    def timed_values(target: Target, points: np.ndarray, *arguments: Any) -> Iterable[float]:
        began, found = time.thread_time(), list(values(target, points, *arguments))
        spent["values"] += time.thread_time() - began
        spent["count"] += len(points)
        return found

    @contextmanager
    def timed_stage(progress: Progress, key: str, *arguments: Any) -> Iterator[Any]:
        began = time.process_time()
        with stage(progress, key, *arguments) as advance:
            yield advance
        spent["stages"] += (time.process_time() - began) * (key in ("mode", "sample"))

    timed = patch.multiple(Target, __call__=timed_gradient, values=timed_values)
    with timed, patch.object(Progress, "stage", timed_stage):
        fit = model.fit(histories, seed=seed, draws=draws, cores=1, progress=False)
    effective, each = fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None), spent["values"] / spent["count"]
    note = f"{len(fit.summary())} parameters, ESS {effective:,.0f}, {fit.run['sampler']}."
    note = " ".join([note, *fit.run["route"], *["NOT CONVERGED."] * (not fit.converged)])
    return Cost(
        spent["stages"] / effective, (spent["gradient"] + spent["values"]) / each / effective, each, note
    )


def main() -> None:
    cases, parser = cliffs(), argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(cases)}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draws", type=int, help="in each chain; by default as in any fit")
    given = parser.parse_args()
    if unknown := set(given.names) - set(cases):
        parser.error(f"There is no case {', '.join(sorted(unknown))}.")
    warnings.simplefilter("ignore", bf.BayesfertWarning)
    print(
        "| Model | CPU ms for an effective draw | Plain | Ratio | A value, times the plain one's "
        f"| Ratio beyond that (target: at most {_TARGET}) | Values for an effective draw | Plain | |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|---|")
    known: list[tuple[Cliff, Cost]] = []
    for name in given.names or cases:
        case, histories = cases[name], cases[name].data()
        same = (own for other, own in known if (other.data, other.plain) == (case.data, case.plain))
        plain = next(same, None) or cost(case.plain, histories, given.seed, given.draws)
        known.append((case, plain))
        own = cost(case.model, histories, given.seed, given.draws)
        ratio, dearer = own.seconds / plain.seconds, own.each / plain.each
        print(
            f"| {name} | {1000 * own.seconds:.2f} | {1000 * plain.seconds:.2f} | {ratio:.1f} | {dearer:.1f} "
            f"| {ratio / max(dearer, 1):.1f} | {own.values:.1f} | {plain.values:.1f} | {own.note} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
