"""Maximum likelihood against other programs."""

import io

import numpy as np
import pandas as pd
import pytest
from engine_helpers import fit_quietly, read
from in_r import run_r
from numpy.testing import assert_allclose

import bayesfert as bf

BIRTHS = bf.Birth(
    order="2+",
    formula="steps(duration, [1.04, 1.54, 2.04, 2.54, 3.04, 4.04, 6.04])"
    " + steps(age, [25.04, 30.04, 35.04, 40.04]) + last_child_dead",
    effect="fertility",
)
DEATHS = bf.ChildDeath(
    until=1, formula="steps(child_age, [0.08, 0.49]) + I(mother_age - 30) + multiple + sex", effect="frailty"
)
#: Estimates and standard errors from a separate program with a 40 x 40 Gauss-Hermite rule.
REFERENCE = """
    -4.73285 0.08874   3.11831 0.08760   4.22966 0.08571   4.96816 0.08643   5.14020 0.08899
     4.70008 0.09235   4.00658 0.09926   2.88048 0.11661  -0.23575 0.03659  -0.45101 0.03869
    -0.69143 0.04214  -1.58625 0.05412   0.52086 0.03835
    -1.55023 0.07434  -1.32846 0.06770  -1.87607 0.07447  -0.00457 0.00522   1.58462 0.12466   0.17648 0.05898
     0.74254 0.02217   0.74945 0.05467  -0.15285 0.06341
"""


@pytest.fixture(scope="module")
def skelleftea(data_folder):
    return bf.read_histories(data_folder / "skelleftea")


def test_the_reference_model(skelleftea):
    fit = fit_quietly(bf.Model(births=BIRTHS, deaths=DEATHS), skelleftea)
    estimates, errors = np.array(REFERENCE.split(), float).reshape(-1, 2).T
    assert fit.converged
    assert_allclose((fit.summary().estimate - estimates) / errors, 0, atol=0.05)
    assert_allclose(fit.summary().sd, errors, rtol=0.02)
    assert fit.run["log_likelihood"] == pytest.approx(-22085.657, abs=0.1)
    assert fit.run["processes"] == {
        "births": {"events": 11206, "exposure": pytest.approx(43896.7, abs=0.06)},
        "deaths": {"events": 1229, "exposure": pytest.approx(14533.7, abs=0.06)},
    }


def test_the_reference_deaths_alone_against_lme4(skelleftea):
    found = fit_quietly(bf.Model(deaths=DEATHS), skelleftea).summary()
    lme4 = [-1.57057, -1.32897, -1.87729, -0.00685, 1.58593, 0.17799, 0.74021]
    assert_allclose((found.estimate - lme4) / found.sd, 0, atol=0.05)


#: Each case: our process, and R's call on the person-years (y) or the children (k).
RIGHT = "age + I(duration >= 3) + x"
CASES = {}
for link in ("logit", "cloglog", "probit"):
    for effect, call, extra in ((None, "glm", ""), ("a", "glmer", " + (1 | id), nAGQ = 15")):
        options = {"family": link, "effect": effect}
        CASES[f"{call} {link}"] = (
            (
                bf.ChildOutcome(outcome="ill", formula="x + z", **options),
                f"{call}(ill ~ x + z{extra}, data = k, family = binomial('probit'))",
            )
            if link == "probit"
            else (
                bf.Birth(order="2+", formula="I((age - 28) / 10) + steps(duration, [3]) + x", **options),
                f"{call}(event ~ {RIGHT}{extra}, data = y, family = binomial('{link}'))",
            )
        )
CASES["lmer gaussian"] = (
    bf.ChildOutcome(outcome="grams", family="gaussian", formula="x + z", effect="a"),
    "lmer(grams ~ x + z + (1 | id), data = k, REML = FALSE)",
)

SCRIPT = """
y <- read.csv("years.csv"); k <- read.csv("children.csv")
show <- function(name, m) {
  s <- coef(summary(m))
  sds <- if (inherits(m, "merMod")) rev(as.data.frame(VarCorr(m))$sdcor)
  cat(sprintf("%s,%.10g,%.10g,%.10g\\n", name, c(s[, 1], sds), c(s[, 2], sds * NaN), logLik(m)), sep = "")
}
"""


@pytest.fixture(scope="module")
def from_r():
    """Histories drawn a year at a time, without the simulator, and what R makes of those years."""
    rng, years, children = np.random.default_rng(4), [], []
    x, effects = rng.normal(size=250), rng.normal(0, 0.8, 250)
    for woman in range(250):
        for year in range(1990, 2006):
            if year == 1990:
                event = True
            else:
                age, duration = (year - 1970 - 28) / 10, year - children[-1][1]
                event = (
                    rng.logistic()
                    < -1.8 - 0.4 * age + 0.6 * (duration >= 3) + 0.3 * x[woman] + effects[woman]
                )
                years.append((woman, age, duration, x[woman], int(event)))
            if event:
                z = rng.normal()
                ill, grams = 0.4 * z + effects[woman] + rng.normal(size=2)
                children.append((woman, year, x[woman], z, int(ill > 0.3), 3400 + 450 * grams))
    children = pd.DataFrame(children, columns=["id", "birth_date", "x", "z", "ill", "grams"])
    years = pd.DataFrame(years, columns=["id", "age", "duration", "x", "event"])
    calls = "".join(f"show('{name}', {call})\n" for name, (_, call) in CASES.items())
    printed = run_r(SCRIPT + calls, "lme4", children=children, years=years)
    women = {"woman_id": range(250), "birth_date": 1970, "end_date": 2005, "x": x}
    histories = read(women, children.drop(columns="x").rename(columns={"id": "woman_id"}), dates=None)
    return histories, pd.read_csv(io.StringIO(printed), names=["estimate", "se", "log_likelihood"])


@pytest.mark.parametrize("name", CASES)
def test_against_r(name, from_r):
    fit, theirs = fit_quietly(bf.Model(p=CASES[name][0]), from_r[0]), from_r[1].loc[name]
    ours, given = fit.summary(), theirs.se.notna().to_numpy()
    assert fit.converged
    assert_allclose((ours.estimate - theirs.estimate.to_numpy()) / ours.sd, 0, atol=0.05)
    # glm and lmer take standard errors from the expected curvature, and we from the observed.
    assert_allclose(ours.sd[given], theirs.se[given], rtol=0.03)
    assert fit.run["log_likelihood"] == pytest.approx(theirs.log_likelihood.iloc[0], abs=0.03)
