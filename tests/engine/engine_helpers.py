"""Small tables and short cuts that the engine's tests share."""

import re
import warnings

import numpy as np
import pandas as pd

import bayesfert as bf
from bayesfert.inference.mode import search, space_of
from bayesfert.posterior.problem import JointProblem

NAMES = ["process", "term", "level"]


def read(women, births, **options):
    return bf.read_histories(
        women=pd.DataFrame(women), births=pd.DataFrame(births), **({"dates": "decimal"} | options)
    )


def family(*children, born=1970.0, end=2000.0, **options):
    """One woman. A child is its date of birth, or a dict of its columns."""
    rows = [child if isinstance(child, dict) else {"birth_date": child} for child in children]
    women = {"woman_id": [1], "birth_date": [born], "end_date": [end]}
    return read(women, [{"woman_id": 1} | row for row in rows], **options)


def random_tables(size, seed=0, *, whole_years=False):
    """Untidy histories from no model, made without the simulator: twins, censoring, both kinds of death."""
    rng = np.random.default_rng(seed)
    women, births = [], []
    for woman in range(size):
        born = rng.uniform(1960, 1975)
        end = born + rng.uniform(22, 52)
        education = ("high", "low", "middle")[woman % 3]
        women.append((woman, born, end, education, ("rural", "urban")[woman // 3 % 2], rng.normal()))
        date, pace = born + 14 + rng.exponential(6), rng.uniform(1, 5)
        while date < min(end - 0.02, born + 48) and woman % 7:
            for lag in (0, 2 / 365.25)[: 1 + (rng.uniform() < 0.12)]:
                age, kind = rng.exponential(1.0), rng.choice(3, p=[0.55, 0.25, 0.2])
                low = np.floor(age * 4) / 4
                dated = kind == 1 and date + lag + age < end
                vague = kind == 2 and date + lag + low + 0.25 < end and not whole_years
                death = (
                    date + lag + age if dated else np.nan,
                    *((low, low + 0.25) if vague else [np.nan] * 2),
                )
                measured = (rng.normal(3, 0.8), float(rng.uniform() < 0.4), float(rng.uniform() < 0.6))
                births.append((woman, date + lag, *death, rng.choice(["female", "male"]), *measured))
            date += 0.7 + rng.exponential(pace)
    women = pd.DataFrame(
        women, columns=["woman_id", "birth_date", "end_date", "education", "place", "income"]
    )
    deaths = ["death_date", "death_age_min", "death_age_max"]
    births = pd.DataFrame(
        births, columns=["woman_id", "birth_date", *deaths, "sex", "kilos", "ill", "school"]
    )
    births.loc[::11, ["kilos", "school"]] = np.nan
    if whole_years:
        women[["birth_date", "end_date"]] = np.floor(women[["birth_date", "end_date"]])
        births[["birth_date", "death_date"]] = np.floor(births[["birth_date", "death_date"]])
        births = births.drop(columns=deaths[1:])
    return women, births


def random_histories(size, seed=0, *, whole_years=False):
    return read(*random_tables(size, seed, whole_years=whole_years), dates=None if whole_years else "decimal")


def population(size, seed=0, *, whole_years=False):
    """Women to simulate from, of whom the younger half are censored before 50."""
    rng = np.random.default_rng([seed, 99])
    born = rng.uniform(1950, 1990, size)
    return pd.DataFrame(
        {
            "woman_id": np.arange(size),
            "birth_date": np.floor(born) if whole_years else born,
            "end_date": 2020 if whole_years else 2020.5,
            "education": rng.choice(["high", "low"], size),
        }
    )


def parameter_table(values):
    """From ``{"process term level": estimate}``."""
    rows = [(*[*re.split(r" (?![^(]*\))", key), ""][:3], value) for key, value in values.items()]
    return pd.DataFrame(rows, columns=[*NAMES, "estimate"])


def keys_of(table):
    return [" ".join(filter(None, row)) for row in table[NAMES].to_numpy()]


def summary(fit):
    """The summary, indexed by ``"process term level"``."""
    return fit.summary().set_axis(keys_of(fit.summary()))


def fit_quietly(model, histories, method="mle", **options):
    """For tests that read the verdict and the warnings from the fit itself."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bf.BayesfertWarning)
        return model.fit(histories, method=method, **({"seed": 1, "cores": 1, "progress": False} | options))


def prepared(model, histories, values):
    """The problem, and the vector of parameters given by ``{"process term level": value}``."""
    problem = JointProblem(model, histories)
    keys = keys_of(problem.layout.table())
    assert sorted(keys) == sorted(values)
    return problem, np.array([values[key] for key in keys], dtype=float)


def mode_of(problem, *, flat):
    return search(problem, space_of(problem, flat))


def in_numpy(inputs, outputs):
    """A PyTensor graph as a function. PyTensor's own backends take seconds to compile it, or to run it often."""
    from bayesfert.posterior.factory import without_c
    from bayesfert.posterior.numpy_backend import compiled

    with without_c():
        return compiled(inputs, outputs)


def differences(function, x, step=1e-5):
    return np.array(
        [(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))]
    )
