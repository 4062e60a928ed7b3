"""The paper's figures, how its doubtful ones are read, and women drawn from its estimates."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfert.checks.stability import moments
from bayesfert.errors import InputError
from bayesfert.histories import Histories
from bayesfert.limits import check_whole
from bayesfert.model import Fit, Model
from bayesfert.predictions.coefficients import keys_of

#: The first year of birth of each five-year cohort, and its number of women.
FIRST_YEARS = {1: 1936, 2: 1941, 3: 1946, 4: 1951}
WOMEN = {1: 486, 2: 997, 3: 1006, 4: 1034}
#: Table 1: the women with 0, 1, 2, ... children at the survey.
PARITIES = {
    1: (60, 74, 207, 104, 29, 8, 3, 1),
    2: (114, 179, 449, 207, 43, 3, 2),
    3: (161, 200, 474, 148, 17, 6),
    4: (385, 280, 304, 60, 3, 2),
}
LOG_LIKELIHOODS = {1: -860.0, 2: -1677.8, 3: -1454.1, 4: -1118.4}
#: Table 6: the Wald statistics, by the coefficients tested and the transition.
WALD = {
    ("hazard", "first"): 28.44,
    ("hazard", "second"): 51.41,
    ("hazard", "third"): 102.89,
    ("earlier intervals", "second"): 4.35,
    ("earlier intervals", "third"): 18.82,
}
#: What Table 4's ``bdur2`` and its standard error are multiplied by.
BDUR2_FACTOR = 10

#: A year, in the paper's unit of 100 months.
YEAR = 0.12
#: The survey was taken in 1981. The paper gives no month.
SURVEY = 1981.5
#: Shares of women that the paper does not publish. They are taken as independent.
URBAN, WHITE_COLLAR = 0.30, 0.35
#: The term and level of each of the paper's variables.
TERMS = {
    "intercept": ("Intercept", ""),
    "ln duration": ("I(duration * 0.12)", "power 0"),
    "male income": ("I(male_income * in_union)", ""),
    "female wage": ("female_wage", ""),
    "urban": ("urban", ""),
    "white collar": ("white_collar", ""),
    "bdur1": ("I((age_at_first_birth - 13.75) * 0.12)", ""),
    "bdur2": ("I(interval * 0.12)", ""),
    "stayers": ("stayers:Intercept", ""),
}


def readings() -> pd.DataFrame:
    """Each doubtful place: what the text has, what is used, and why."""
    return pd.read_csv(Path(__file__).with_name("readings.csv"), dtype=str)


def estimates(table: int, bdur2_factor: float = BDUR2_FACTOR) -> pd.DataFrame:
    """Table 4, 7 or 9: ``cohort, process, variable, estimate, se``, with time in hundreds of months."""
    frame = pd.read_csv(Path(__file__).with_name("estimates.csv"))
    frame.loc[(frame["table"] == 4) & (frame["variable"] == "bdur2"), ["estimate", "se"]] *= bdur2_factor
    return frame[frame["table"] == table].drop(columns="table").reset_index(drop=True)


def shares() -> pd.DataFrame:
    """Table 5: ``cohort, age, parity, observed, predicted, statistic``. Parity ``joint`` has the joint test."""
    return pd.read_csv(Path(__file__).with_name("shares.csv"))


def parameters(published: pd.DataFrame, cohort: int) -> pd.DataFrame:
    """One cohort's published estimates, with hazards per year: ``process, term, level, estimate``."""
    own = published[published["cohort"] == cohort].reset_index(drop=True)
    table = pd.DataFrame([TERMS[name] for name in own["variable"]], columns=["term", "level"])
    table.insert(0, "process", own["process"])
    return table.assign(estimate=own["estimate"] + math.log(YEAR) * (own["variable"] == "intercept"))


def in_published_units(fit: Fit, published: pd.DataFrame, cohort: int) -> tuple[np.ndarray, np.ndarray]:
    """A fit's estimates and their covariance, for the rows of a published table."""
    truth = parameters(published, cohort)
    estimate, covariance = moments(fit, keys_of(truth))
    return estimate - math.log(YEAR) * (truth["term"] == "Intercept").to_numpy(), covariance


def spread(count: int, root: int) -> np.ndarray:
    """Numbers that fill the unit interval evenly, and independently of those for another prime ``root``."""
    return (0.5 + np.arange(count) * math.sqrt(root)) % 1


def basis(cohort: int, women: int | None = None) -> pd.DataFrame:
    """A cohort's women, born evenly over its five years and followed to the survey."""
    count = women or WOMEN[cohort]
    return pd.DataFrame(
        {
            "woman_id": np.arange(1, count + 1),
            "birth_date": FIRST_YEARS[cohort] + 5 * (np.arange(count) + 0.5) / count,
            "end_date": SURVEY,
            "urban": spread(count, 2) < URBAN,
            "white_collar": spread(count, 3) < WHITE_COLLAR,
        }
    )


def population(women: int = 1000, seed: int = 1, *, cohort: int = 2) -> Histories:
    """Simulate a cohort's first three births from the paper's Table 4, for the model ``heckman_walker``.

    Parameters
    ----------
    women : int
    seed : int
    cohort : {1, 2, 3, 4}
        Born in 1936-40, 1941-45, 1946-50 or 1951-55. All are followed to 1981.
    """
    if cohort not in WOMEN:
        raise InputError(f"cohort must be 1, 2, 3 or 4, not {cohort!r}.")
    check_whole("women", women, 1)
    truth = parameters(estimates(4), cohort)
    return Model.load("heckman_walker").simulate(basis(cohort, women), truth, seed=seed)
