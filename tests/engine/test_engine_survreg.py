"""Lognormal durations and probit periods against R, whose values are kept here for machines without it."""

import io

import numpy as np
import pandas as pd
import pytest
from engine_helpers import fit_quietly, read
from in_r import run_r
from numpy.testing import assert_allclose

import bayesfert as bf

LOGNORMAL = {"family": "lognormal", "formula": "x"}
#: Each case: our model, and R's call on the spells (s), the children (k) or the spells' years (y).
CASES = {
    "censored": (
        bf.Model(p=bf.Spell(**LOGNORMAL)),
        "survreg(Surv(stop, event) ~ x, s, dist = 'lognormal')",
    ),
    "weighted": (
        bf.Model(p=bf.Spell(**LOGNORMAL), survey=bf.Survey(weights=True, clusters=True)),
        "by_woman(survreg(Surv(stop, event) ~ x, s, weights = weight, dist = 'lognormal'))",
    ),
    "intervals": (
        bf.Model(p=bf.ChildDeath(until=5, **LOGNORMAL)),
        "survreg(Surv(lower, upper, type = 'interval2') ~ x, k, dist = 'lognormal')",
    ),
    "periods": (
        bf.Model(p=bf.Spell(family="probit", formula="x + duration")),
        "glm(event ~ x + duration, binomial('probit'), y)",
    ),
    "periods with an effect": (
        bf.Model(p=bf.Spell(family="probit", formula="x + duration", effect="a")),
        "glmer(event ~ x + duration + (1 | woman_id), y, binomial('probit'), nAGQ = 20)",
    ),
}
SCRIPT = """
s <- read.csv("s.csv"); k <- read.csv("k.csv"); y <- read.csv("y.csv")
# survreg's own `cluster` leaves the weights out of the scores.
by_woman <- function(m) {
  m$var <- crossprod(rowsum(residuals(m, "dfbeta") * s$weight, s$woman_id)) * 300 / 299
  m
}
show <- function(name, m) {
  b <- if (inherits(m, "merMod")) c(fixef(m), getME(m, "theta")) else c(coef(m), m$scale)
  se <- c(sqrt(diag(as.matrix(vcov(m)))), NaN)[seq_along(b)]
  if (inherits(m, "survreg")) se[3] <- se[3] * m$scale
  cat(sprintf("%s,%.5f,%.5f,%.4f\\n", name, b, se, logLik(m)), sep = "")
}
"""
#: What the script prints: estimates, standard errors and the log-likelihood.
FROM_R = """\
censored,1.03416,0.02388,-1146.8955
censored,0.31811,0.02488,-1146.8955
censored,0.62291,0.01839,-1146.8955
weighted,1.03463,0.03257,-1161.7700
weighted,0.31429,0.03411,-1161.7700
weighted,0.62663,0.02011,-1161.7700
intervals,2.91079,0.20194,-1150.5697
intervals,0.96912,0.17038,-1150.5697
intervals,4.00431,0.18680,-1150.5697
periods,-1.18298,0.04361,-1234.6990
periods,-0.40018,0.03311,-1234.6990
periods,0.27348,0.01995,-1234.6990
periods with an effect,-1.42705,0.07102,-1203.1294
periods with an effect,-0.52257,0.05504,-1203.1294
periods with an effect,0.43108,0.03123,-1203.1294
periods with an effect,0.59659,NaN,-1203.1294
"""


def table_of(text):
    return pd.read_csv(io.StringIO(text), names=["estimate", "se", "log_likelihood"])


@pytest.fixture(scope="module")
def data():
    """The histories, and R's tables."""
    rng, size, woman = np.random.default_rng(5), 300, np.repeat(np.arange(300), 3)
    women = pd.DataFrame({"woman_id": range(size), "x": rng.normal(size=size), "weight": [0.5, 1, 1.5] * 100})
    s = women.iloc[woman].reset_index(drop=True).rename_axis("spell_id").reset_index()
    time = np.exp(1 + 0.3 * s["x"] + rng.normal(0, 0.4, size)[woman] + rng.normal(0, 0.5, len(s)))
    seen = rng.integers(1, 9, len(s))
    s = s.assign(start=0.0, stop=np.minimum(time, seen), event=(time < seen).astype(int))
    y = s.loc[s.index.repeat(np.ceil(s["stop"]))]
    y = y.assign(duration=y.groupby("spell_id").cumcount())
    y["event"] *= y["duration"] + 1 >= y["stop"]

    age = np.exp(3 + 0.8 * s["x"] + rng.normal(0, 4, len(s)))
    edges = np.array([0, 1 / 365.25, 1 / 12, 0.5, 1, 2, 5, np.nan])
    piece = np.searchsorted(edges, age)
    k = s[["woman_id", "x"]].assign(lower=np.where(piece > 1, edges[piece - 1], np.nan), upper=edges[piece])
    births = s[["woman_id"]].assign(
        birth_date=1990.1 + s["spell_id"] % 3 * 2.3,
        death_age_min=np.where(age < 5, edges[piece - 1], np.nan),
        death_age_max=k["upper"],
    )
    women = women.assign(birth_date=1970.3, end_date=2010.6, cluster=women["woman_id"])
    return read(women, births, spells=s.drop(columns=["x", "weight"])), {"s": s, "k": k, "y": y}


@pytest.mark.parametrize("name", CASES)
def test_against_r(name, data):
    fit, theirs = fit_quietly(CASES[name][0], data[0]), table_of(FROM_R).loc[name]
    ours, given = fit.summary(), theirs.se.notna().to_numpy()
    assert fit.converged
    assert_allclose((ours.estimate - theirs.estimate.to_numpy()) / ours.sd, 0, atol=0.02)
    # glm takes standard errors from the expected curvature, and we from the observed.
    assert_allclose(ours.sd[given], theirs.se[given], rtol=0.03 if name == "periods" else 0.005)
    assert fit.run["log_likelihood"] == pytest.approx(theirs.log_likelihood.iloc[0], abs=0.02)


def test_the_kept_values_are_rs(data):
    calls = "".join(f"show('{name}', {call})\n" for name, (_, call) in CASES.items())
    printed = run_r(SCRIPT + calls, "survival", "lme4", **data[1])
    assert_allclose(table_of(printed), table_of(FROM_R), atol=2e-4)
