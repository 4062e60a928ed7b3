"""``offset``, ``spline``, ``mean`` and ``pooled``, against R and against columns made by hand."""

import io

import numpy as np
import pandas as pd
import pytest
from engine_helpers import fit_quietly, read
from in_r import run_r
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import bayesfert as bf

KNOTS = [-1.5, -0.3, 0.5, 2]


@pytest.fixture(scope="module")
def tables():
    """One child for each woman, in 25 regions with intercepts and slopes of their own."""
    rng, size = np.random.default_rng(7), 3000
    region, x, z = rng.integers(25, size=size), rng.normal(size=size), rng.normal(size=size)
    level, slope = rng.normal(0, 0.6, 25), rng.normal(0, 0.4, 25)
    women = pd.DataFrame(
        {"woman_id": range(size), "birth_date": 1970.0, "end_date": 2010.0, "region": region, "x": x}
    )
    births = pd.DataFrame(
        {"woman_id": range(size), "birth_date": 1985.1 + rng.gamma(3, 2, size).clip(max=24), "z": z}
    )
    births["ill"] = 1.0 * (rng.logistic(size=size) < np.sin(x) + z + level[region])
    births["kilos"] = 3 + level[region] + (0.5 + slope[region]) * x + rng.normal(size=size)
    return women, births


@pytest.fixture(scope="module")
def histories(tables):
    return read(*tables)


def fitted(histories, formula, outcome="ill", method="mle", **options):
    process = bf.ChildOutcome(
        outcome=outcome, family="logit" if outcome == "ill" else "gaussian", formula=formula
    )
    return fit_quietly(bf.Model(p=process), histories, method, **options)


@pytest.fixture(scope="module")
def from_r(tables):
    script = """
        k <- read.csv("k.csv"); show <- function(name, x) cat(sprintf("%s,%.10g\\n", name, x), sep = "")
        m <- glm(ill ~ splines::ns(x, knots = c(-0.3, 0.5), Boundary.knots = c(-1.5, 2)) + offset(z), binomial, k)
        show("log_likelihood", logLik(m)); show("curve", predict(m, data.frame(x = c(-1.5, -0.3, 0.5, 2, 3), z = 0)))
        m <- lmer(kilos ~ x + (1 | region) + (0 + x | region), k)
        show("fixed", coef(summary(m))[, 1:2]); show("sd", as.data.frame(VarCorr(m))$sdcor)
        show("groups", unlist(ranef(m)$region))
    """
    printed = run_r(script, "lme4", k=tables[1].merge(tables[0], on="woman_id"))
    return pd.read_csv(io.StringIO(printed), names=["value"])["value"]


def test_a_spline_and_an_offset_against_r(histories, from_r):
    fit = fitted(histories, f"spline(x, {KNOTS}) + offset(z)")
    summary, curve = fit.summary(), from_r["curve"].to_numpy()
    assert fit.converged and fit.run["free_parameters"] == 4
    assert fit.run["log_likelihood"] == pytest.approx(from_r["log_likelihood"], abs=1e-5)
    assert list(summary["level"]) == ["", "at -0.3", "at 0.5", "at 2", ""]
    assert_allclose(summary["estimate"], [curve[0], *(curve[1:4] - curve[0]), 1], atol=1e-4)
    assert_allclose(
        np.log(fit.curve("p", "x", at=[3], anchor=-1.5)["estimate"]), curve[4] - curve[0], atol=1e-3
    )


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_an_offset_stays_one_in_a_posterior(histories, method, tmp_path):
    exact, fit = (fitted(histories, "x + offset(z)", method=own) for own in ("mle", method))
    assert fit.converged and (fit.draws[..., 2] == 1).all()
    assert_allclose(fit.summary()["estimate"], exact.summary()["estimate"], atol=0.01)
    fit.save(tmp_path / "fit.nc")
    assert "Offset: z (not a ratio)" in str(bf.Fit.load(tmp_path / "fit.nc")) and "fixed" in str(fit)


@pytest.mark.parametrize("method", ["mle", "laplace"])
def test_pooled_intercepts_and_slopes_against_lme4(histories, from_r, method):
    fit = fitted(histories, "x + pooled(region) + pooled(region):x", "kilos", method)
    summary = fit.summary().set_index("term")
    assert fit.converged
    estimates, errors = from_r["fixed"].to_numpy().reshape(2, 2)
    assert_allclose((summary.loc[["Intercept", "x"], "estimate"] - estimates) / errors, 0, atol=0.15)
    assert_allclose(summary.loc[["Intercept", "x"], "sd"], errors, rtol=0.12)
    assert_allclose(summary.loc[["pooled", "sigma"], "estimate"], from_r["sd"], rtol=0.08)
    assert_allclose(summary.loc[["region", "region:x"], "estimate"], from_r["groups"], atol=0.03)


def test_a_spline_of_a_running_clock_is_integrated(tables, histories):
    knots = [16, 20, 25, 35]
    fit = fit_quietly(bf.Model(p=bf.Birth(order=1, formula=f"spline(age, {knots}, ref=20)")), histories)
    level, young, *others = fit.summary()["estimate"]
    inner = CubicSpline(knots, [young, 0, *others], bc_type="natural")

    def eta(age):
        edge = np.clip(age, knots[0], knots[-1])
        return level + inner(edge) + inner(edge, 1) * (age - edge)

    ages = np.sort(tables[1]["birth_date"].to_numpy() - 1970)
    steps = [quad(lambda age: np.exp(eta(age)), *pair)[0] for pair in zip([15, *ages], ages, strict=False)]
    assert fit.run["log_likelihood"] == pytest.approx(eta(ages).sum() - np.cumsum(steps).sum(), abs=0.01)


def test_means_by_group(tables):
    women, births = tables
    women = women.assign(
        kind=np.where(women["x"] > 0.5, "high", "low"), x=women["x"].mask(women.index % 9 == 0)
    )
    by = women["region"]
    made = women.assign(
        a=women["x"].groupby(by).transform("mean"),
        b=(women["kind"] == "high").groupby(by).transform("mean"),
        c=births["z"].groupby(by).transform("mean"),
    )
    ours = fitted(
        read(women, births), "mean(x, by=region) + mean(kind == 'high', by=region) + mean(z, by=region)"
    )
    assert_allclose(ours.summary()["estimate"], fitted(read(made, births), "a + b + c").summary()["estimate"])
    assert ours.model.covariates == ("ill", "kind", "region", "x", "z")


def test_the_simulator_follows_each_term(tables, histories):
    formula = f"spline(x, {KNOTS}) + offset(z) + pooled(region) + mean(x, by=region)"
    fit = fitted(histories, formula, "kilos")
    table = fit.summary().assign(estimate=lambda own: own["estimate"].mask(own["term"] == "sigma", 1e-9))
    drawn = fit.model.simulate(histories, table[table["term"] != "offset(z)"], seed=1).births["kilos"]
    women, values = tables[0], table.groupby("term")["estimate"].apply(np.array)
    inner, edge = (
        CubicSpline(KNOTS, [0, *values["x"]], bc_type="natural"),
        women["x"].clip(KNOTS[0], KNOTS[-1]),
    )
    expected = values["Intercept"] + inner(edge) + inner(edge, 1) * (women["x"] - edge) + tables[1]["z"]
    means = women.groupby("region")["x"].transform("mean")
    expected += values["region"][women["region"]] + values["mean(x, by=region)"] * means
    assert_allclose(drawn, expected, atol=1e-6)
    predicted = bf.predict(fit, histories, draws=40, progress=False).summary["estimate"].iloc[0]
    assert predicted == pytest.approx(tables[1]["kilos"].mean(), abs=0.03)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("spline(x, [0, 1])", "from 3 to 15 knots"),
        ("spline(x, [0, 1, 2], ref=0.5)", "ref must be one of them"),
        ("offset(x):z", "stands alone"),
        ("mean(x)", r"Write mean\(NAME, by=COLUMN\)"),
        ("mean(x, by=regin)", "Did you mean 'region'"),
        ("pooled(woman_id)", "no variable 'woman_id'"),
        ("pooled(x)", "too many for groups"),
        ("C(region) + pooled(region)", "both called 'region'"),
    ],
)
def test_bad_terms(histories, formula, message):
    with pytest.raises(bf.InputError, match=message):
        fitted(histories, formula)
