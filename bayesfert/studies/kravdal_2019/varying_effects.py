"""The bias that section 6.2 asks about: a woman's fertility effect differs by birth, or weighs more in some groups.

The paper gives no numbers for this, so the populations are ours. All else in them is as in Table 4.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations

import pandas as pd

from bayesfert.histories import Histories
from bayesfert.model import Model
from bayesfert.studies.calibration import with_rows
from bayesfert.studies.kravdal_2019.paper import DEATH, EDUCATION, true_parameters
from bayesfert.studies.replication.experiment import Estimator, Experiment
from bayesfert.studies.replication.results import Replications
from bayesfert.studies.reproduction import Table, crossed

REPLICATIONS = 10
FIRST, LATER = "first_birth", "later_births"
#: Each birth's effect has an sd of 1, and this correlation with those of the other births.
BETWEEN_BIRTHS = 0.5
#: The correlation of each birth's effect with the mortality effect, by scenario.
WITH_MORTALITY = {"by-birth": (0.5,) * 5, "by-birth-fading": (0.5, 0.375, 0.25, 0.125, 0.0)}
#: The sd of the one fertility effect at each level of education, in the scenario ``by-education``.
BY_EDUCATION = dict(zip(EDUCATION, (1.5, 1.2, 0.9, 0.6), strict=True))
SCENARIOS = [*WITH_MORTALITY, "by-education"]


def experiments(women: Histories, seed: int) -> dict[tuple[str, int], Experiment]:
    """By scenario and number of replications, as for the paper's tables. Each fits the model of Table 4."""
    joint, found = Model.load("kravdal_2019"), {}
    for name in SCENARIOS:
        model, truth = (
            by_birth(joint, WITH_MORTALITY[name]) if name in WITH_MORTALITY else by_education(joint)
        )
        found[name, REPLICATIONS] = Experiment(model, women, truth, {"multiprocess": Estimator(joint)}, seed)
    return found


def by_education(joint: Model) -> tuple[Model, pd.DataFrame]:
    """Loadings that give the fertility effect the sds of ``BY_EDUCATION``."""
    (_, first), *others = BY_EDUCATION.items()
    table = true_parameters()
    table.loc[(table["term"] == "sd") & (table["level"] == "fertility"), "estimate"] = first
    rows = [
        (own, "loading:education", level, sd / first - 1) for own in (FIRST, LATER) for level, sd in others
    ]
    model = joint.update(FIRST, loading="education").update(LATER, loading="education")
    return model, with_rows(table, [*rows, (LATER, "loading:Intercept", "", 1.0)])


def by_birth(joint: Model, with_mortality: Sequence[float]) -> tuple[Model, pd.DataFrame]:
    """A process and an effect for each birth, with the coefficients of the joint model."""
    table, later = true_parameters(), joint.processes[LATER]
    shared = table[(table["process"] == LATER) & (table["term"] != "order")]
    by_order = table[(table["process"] == LATER) & (table["term"] == "order")].set_index("level")["estimate"]
    names, formula = [f"birth_{order}" for order in range(1, 6)], later.formula.replace(" + C(order)", "")
    processes, parts = {}, [table[table["process"].isin([FIRST, DEATH])]]
    for order, name in enumerate(names[1:], 2):
        processes[name] = later.copy(update={"order": order, "formula": formula, "effect": name})
        shift = by_order.get(str(order), 0.0) * (shared["term"] == "Intercept")
        parts.append(shared.assign(process=name, estimate=shared["estimate"] + shift))
    rows = [("sd", name, 1.0) for name in (*names, "frailty")]
    rows += [("corr", ",".join(pair), BETWEEN_BIRTHS) for pair in combinations(names, 2)]
    rows += [("corr", f"{name},frailty", link) for name, link in zip(names, with_mortality, strict=True)]
    model = joint.update(FIRST, effect=names[0]).replace(later_births=None, **processes)
    return model, with_rows(pd.concat(parts), [("effects", *row) for row in rows])


def bias_table(results: Mapping[tuple[str, int], Replications]) -> Table:
    """The error of each effect on mortality, by scenario."""
    summaries = {name: results[name, REPLICATIONS].summary() for name in SCENARIOS}
    frame = pd.concat(summaries, names=["scenario"]).reset_index("scenario").drop(columns="estimator")
    frame = frame[(frame["process"] == DEATH) & (frame["term"] != "Intercept")].reset_index(drop=True)
    note = (
        "The mean estimate of Table 4's model less the truth, in log odds of infant death, with its Monte Carlo "
        "error. The paper proposes this study and gives no numbers, so the populations are ours.\n\n"
        "- by-birth: each of the five births has its own effect, with an sd of 1. These correlate "
        f"{BETWEEN_BIRTHS} with each other, and {WITH_MORTALITY['by-birth'][0]} with the mortality effect.\n"
        "- by-birth-fading: the same, but the correlations with the mortality effect are "
        f"{', '.join(map('{:g}'.format, WITH_MORTALITY['by-birth-fading']))}.\n"
        "- by-education: there is one fertility effect, whose sd is "
        f"{', '.join(map(str, BY_EDUCATION.values()))} from the least educated to the most."
    )
    shown = crossed(frame, ["term", "level", "truth"], "scenario", "bias", "mc_error", decimals=3)
    return Table("The bias when the fertility effect varies by birth or by education", frame, note, shown)
