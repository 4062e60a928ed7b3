"""The numbers in the paper's text and in its Note 4, its other models, and women drawn from its joint model."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesfert.comparisons.effects import without_effects
from bayesfert.histories import Histories
from bayesfert.histories.readers.reading import read_women
from bayesfert.model import Model
from bayesfert.studies.calibration import with_rows

LATER = ("second", "third", "fourth")
SD = 0.893
#: The middles of the years that the paper compares.
ANCHOR, LAST_YEAR, EARLY_YEAR = 1977.5, 1997.5, 1965.5

#: Note 4: birth rates in 1997, relative to 1977.
IN_1997 = {
    "separate": {"second": 1.17, "third": 1.73, "fourth": 1.57},
    "joint": {"second": 0.95, "third": 1.37, "fourth": 1.21},
    "proxy": {"second": 1.02, "third": 1.43, "fourth": 1.22},
}
#: The same for 1965, which the introduction quotes from separate models: "about" 1.7 and "more than" 2.5.
IN_1965 = {"second": 1.7, "third": 2.5}
#: Section 2.1: how many years older the women at risk of a second birth were in 1997 than in 1977.
OLDER = 3.0
#: Section 3: without the cohorts of 1936-40, the decline from the mid-1960s is "roughly" this much sharper.
SHARPER = 1 / 3

WOMEN = 400_000
COHORTS = range(1936, 1982)
END = 1998
#: Assumed, for the population that has two effects. The paper gives no estimate.
CORRELATION = 0.7
CALIBRATED = Path(__file__).with_name("calibrated.csv")


def _later_births(joint: Model, title: str, formula: str, **keys: Any) -> Model:
    """Separate models of the second to fourth births, with this formula and any other keys."""
    model = without_effects(joint).replace(title=title, first_young=None, first_old=None)
    for name in LATER:
        model = model.update(name, formula=formula, **keys)
    return model


def proxy(joint: Model) -> Model:
    """Each later birth with the woman's parity relative to her cohort's."""
    return _later_births(joint, "With a proxy", f"{joint.processes['second'].formula} + relative_parity")


def period_models(joint: Model) -> dict[str, Model]:
    """The separate models of sections 2 and 3, whose estimates the paper describes but does not show."""
    age, duration = "slopes(age, [35], ref=30)", "slopes(duration, [2, 4, 6, 8], ref=4)"

    def year(first: float = 1960) -> str:
        """From a later node for the women who are not yet at risk at the earlier ones."""
        return f"slopes(year, {np.arange(first, 1996, 2.5).tolist()}, ref={ANCHOR})"

    variants: dict[str, tuple[str, dict[str, Any]]] = {
        "period only": (year(), {}),
        "period and age": (f"{age} + {year()}", {}),
        "ages 15-30": (f"I(age - 30) + {duration} + {year()}", {"age": (15, 30)}),
        "ages 30-40": (f"{age} + {duration} + {year(1967.5)}", {"age": (30, 40)}),
        "born from 1941": (f"{age} + {duration} + {year(1965)}", {"where": "cohort >= 1941"}),
    }
    return {name: _later_births(joint, name, formula, **keys) for name, (formula, keys) in variants.items()}


def unsplit(joint: Model) -> Model:
    """Note 3: one equation for all first births."""
    young = joint.processes["first_young"]
    formula = young.formula.replace("[20, 25]", "[20, 25, 30, 35]")
    first = young.copy(update={"age": (15, 40), "formula": formula})
    return joint.replace(title="Without the split at 30", first_young=None, first_old=None, first=first)


def two_effects(joint: Model) -> Model:
    """One effect for the first two births, and a correlated one for the next two."""
    model = joint.replace(title="With two correlated effects")
    return model.update("third", effect="quantum").update("fourth", effect="quantum")


def true_parameters() -> pd.DataFrame:
    """The parameters of the built-in model ``kravdal_2002``: ``process, term, level, estimate``."""
    return with_rows(CALIBRATED, [("effects", "sd", "fertility", SD)])


def two_effects_parameters() -> pd.DataFrame:
    """The true parameters, with a second effect as large as the first."""
    more = [("effects", "sd", "quantum", SD), ("effects", "corr", "fertility,quantum", CORRELATION)]
    return with_rows(true_parameters(), more)


def basis(women: int) -> Histories:
    """Women born at even intervals through 1936-81, none of whom dies or emigrates."""
    born = COHORTS.start + (np.arange(women) + 0.5) * len(COHORTS) / women
    table = pd.DataFrame({"woman_id": np.arange(1, women + 1), "birth_date": born, "end_date": float(END)})
    return read_women(table, dates="decimal")


def population(women: int = WOMEN, seed: int = 1) -> Histories:
    """Simulate the first four births of Norwegian women from the paper's joint model, with exact dates.

    Parameters
    ----------
    women : int
        By default 400,000, about the paper's third of the register.
    seed : int
    """
    return Model.load("kravdal_2002").simulate(basis(women), true_parameters(), seed=seed)
