"""Ordered, multinomial and count outcomes: against R, against sums written here, and in every method."""

import io

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from engine_helpers import differences, fit_quietly, random_tables, read, summary
from in_r import run_r
from numpy.testing import assert_allclose
from outcome_data import (
    OUTCOMES,
    PLACES,
    log_chances,
    outcome,
    outcome_histories,
    outcome_tables,
    somewhere,
)
from scipy import stats
from scipy.special import logsumexp

import bayesfert as bf
from bayesfert.likelihood.effects.distributions import Grid
from bayesfert.likelihood.sampled import conditional_terms
from bayesfert.posterior.density import ModelSpace
from bayesfert.posterior.problem import JointProblem

RIGHT = "x + area"
#: Each case: our family and effect, and R's call on the children.
CASES = {
    "polr": ("ordered_logit", None, f"MASS::polr(grade ~ {RIGHT}, k, Hess = TRUE)"),
    "polr probit": ("ordered_probit", None, f"MASS::polr(grade ~ {RIGHT}, k, Hess = TRUE, method = 'probit')"),
    "clmm": ("ordered_logit", "a", f"clmm(grade ~ {RIGHT} + (1 | id), data = k, nAGQ = 15)"),
    "clmm probit": ("ordered_probit", "a", f"clmm(grade ~ {RIGHT} + (1 | id), data = k, nAGQ = 15, link = 'probit')"),
    "multinom": ("multinomial", None, f"nnet::multinom(place ~ {RIGHT}, k, trace = FALSE, reltol = 1e-14)"),
    "glm": ("poisson", None, f"glm(visits ~ {RIGHT}, poisson, k)"),
    "glmer": ("poisson", "a", f"glmer(visits ~ {RIGHT} + (1 | id), k, poisson, nAGQ = 20)"),
    "glm.nb": ("negative_binomial", None, f"MASS::glm.nb(days ~ {RIGHT}, k)"),
}  # fmt: skip
SCRIPT = """
k <- read.csv("k.csv"); k$id <- factor(k$woman_id); k$grade <- ordered(k$grade, c("low", "fair", "good", "top"))
show <- function(name, m) {
  se <- sqrt(diag(as.matrix(vcov(m)))); value <- as.numeric(logLik(m))
  if (inherits(m, "polr")) { b <- c(m$zeta, coef(m)); se <- se[c(3:5, 1:2)] }
  else if (inherits(m, "clmm")) { b <- c(coef(m), m$ST[[1]]); se[6] <- NaN }
  else if (inherits(m, "negbin")) { b <- c(coef(m), m$theta^-0.5); se[4] <- m$SE.theta / 2 / m$theta^1.5 }
  else if (inherits(m, "merMod")) {
    # With quadrature, glmer leaves out the saturated model's log-likelihood.
    b <- c(fixef(m), getME(m, "theta")); se[4] <- NaN; value <- value + sum(dpois(k$visits, k$visits, log = TRUE))
  } else b <- c(t(coef(m)))
  cat(name, ",", sprintf("%.4f ", value), ",", sprintf("%.5f %.5f ", b, se), "\\n", sep = "")
}
"""
#: What that prints: the log-likelihood, and each estimate with its standard error.
FROM_R = """
polr,-1321.4934,-0.72507 0.09107 0.42222 0.08850 1.20717 0.09537 0.48464 0.05978 0.54489 0.11566
polr probit,-1321.2889,-0.43848 0.05520 0.26287 0.05427 0.74158 0.05689 0.29190 0.03558 0.33395 0.06981
clmm,-1308.6016,-0.82452 0.11856 0.48963 0.11574 1.39312 0.12701 0.55499 0.06785 0.60518 0.15179 0.85491 NaN
clmm probit,-1308.9426,-0.48890 0.07000 0.29569 0.06884 0.83399 0.07354 0.32746 0.03939 0.36232 0.08974 0.50485 NaN
multinom,-1050.7524,-0.56372 0.12188 0.50526 0.08722 0.33294 0.16673 -0.08658 0.10551 -0.16001 0.07636 0.24744 0.14774
glm,-1544.3649,0.10158 0.04302 0.34696 0.02693 0.28734 0.05500
glmer,-1500.8346,-0.00342 0.05886 0.33246 0.02922 0.28131 0.07535 0.45832 NaN
glm.nb,-1946.5189,0.59882 0.05109 0.32727 0.03464 0.28935 0.06893 0.83365 0.03472
"""


def parsed(text):
    rows = pd.read_csv(io.StringIO(text), header=None, index_col=0, dtype=str)
    return {
        name: (float(own[1]), np.array(own[2].split(), float).reshape(-1, 2).T)
        for name, own in rows.iterrows()
    }


@pytest.fixture(scope="module")
def histories():
    return outcome_histories(400)


def test_the_kept_values_are_those_of_r():
    women, births = outcome_tables(400)
    calls = "".join(f'show("{name}", {case[2]})\n' for name, case in CASES.items())
    found = parsed(run_r(SCRIPT + calls, "ordinal", "lme4", "nnet", k=births.merge(women)))
    assert found.keys() == CASES.keys()
    for name, (value, numbers) in found.items():
        assert value == pytest.approx(parsed(FROM_R)[name][0], abs=1e-3)
        assert_allclose(numbers, parsed(FROM_R)[name][1], atol=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_maximum_likelihood_is_that_of_r(name, histories):
    (family, effect, _), (value, (estimates, errors)) = CASES[name], parsed(FROM_R)[name]
    fit = fit_quietly(bf.Model(p=outcome(family, effect=effect)), histories)
    found, known = fit.summary(), ~np.isnan(errors)
    assert fit.converged
    assert fit.run["log_likelihood"] == pytest.approx(value, abs=0.005)
    assert_allclose((found.estimate - estimates) / found.sd, 0, atol=0.01)
    # glm.nb has the expected information, and not the observed.
    assert_allclose(found.sd[known], errors[known], rtol=0.03 if name == "glm.nb" else 0.01)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("family", OUTCOMES)
def test_the_likelihood_is_a_sum_over_the_effects(family, shared):
    """Beside a count of the woman's, with weights: one effect with free loadings, or two correlated ones."""
    women, births = outcome_tables(40, 1)
    model = bf.Model(
        w=bf.WomanOutcome(outcome="wanted", family="poisson", effect="a"),
        p=outcome(family, effect="a" if shared else "b", loading=None if family == "multinomial" else "x"),
        survey=bf.Survey(weights=True),
    )
    problem = JointProblem(model, bf.read_histories(women=women, births=births))
    b, grid = somewhere(problem), Grid(64, 8.0)
    theta, z = np.array([*b.values()]), np.linspace(-8, 8, 201)
    child = log_chances(family, b, births.merge(women), 0.6 * z)
    of_children = pd.DataFrame(child).groupby(births.woman_id).sum().to_numpy()
    own = stats.poisson.logpmf(women[["wanted"]], np.exp(b["w Intercept"] + 0.6 * z))
    if shared:
        expected = logsumexp(own + of_children + stats.norm.logpdf(z), axis=1) + np.log(0.08)
    else:
        r = b["effects corr a,b"]
        joint = stats.multivariate_normal(cov=[[1, r], [r, 1]]).pdf(np.dstack(np.meshgrid(z, z))) * 0.08**2
        expected = np.log(np.einsum("wi,ij,wj->w", np.exp(own), joint, np.exp(of_children)))
    assert_allclose(problem.likelihood.by_woman(theta, grid), expected, atol=1e-7)
    value, gradient = problem.likelihood.evaluate(theta, grid)
    assert value == pytest.approx(women.weight @ expected / women.weight.mean())
    assert_allclose(gradient, differences(lambda x: problem.likelihood.value(x, grid), theta), atol=2e-6)

    effects = pt.as_tensor(np.full((40, 2), 0.6 * z[110]))
    terms = conditional_terms(problem.episodes, problem.layout, pt.as_tensor(theta), effects)
    twin = sum(np.bincount(woman, term.eval(mode="FAST_COMPILE")) for woman, term in terms)
    assert_allclose(twin, (own + of_children)[:, 110], rtol=1e-7)


def test_a_negative_binomial_becomes_a_poisson(histories):
    spread, plain = (
        JointProblem(bf.Model(p=outcome(family, outcome="days")), histories).likelihood
        for family in ("negative_binomial", "poisson")
    )
    grid, beta = Grid(16, 6.0), np.array([0.4, 0.2, 0.1])
    assert spread.value(np.append(beta, 1e-9), grid) == pytest.approx(plain.value(beta, grid), abs=1e-8)
    theta = np.append(beta, 0.035)
    assert_allclose(
        spread.evaluate(theta, grid)[1], differences(lambda x: spread.value(x, grid), theta), rtol=1e-5
    )
    even = bf.read_histories(women=pd.DataFrame({"woman_id": range(90), "n": [1, 2, 3] * 30}))
    fit = fit_quietly(bf.Model(p=bf.WomanOutcome(outcome="n", family="negative_binomial")), even)
    assert 'Use the family "poisson"' in fit.verdict


@pytest.mark.parametrize("family", ["ordered_probit", "multinomial", "negative_binomial"])
def test_the_posterior_is_near_the_maximum_and_is_kept(family, histories, tmp_path):
    # These few women leave a multinomial's sd near zero, where the posterior is skewed, and far from the maximum.
    model = bf.Model(p=outcome(family, effect=None if family == "multinomial" else "a"))
    best = fit_quietly(model, histories).summary()
    fit = fit_quietly(model, histories, "laplace" if family == "negative_binomial" else "nuts")
    assert fit.converged and fit.model == model
    assert_allclose((fit.summary().estimate - best.estimate) / best.sd, 0, atol=0.35)
    fit.save(tmp_path / "fit.nc")
    kept = bf.Fit.load(tmp_path / "fit.nc")
    assert str(kept) == str(fit) and kept.model.processes["p"].labels == fit.model.processes["p"].labels
    assert len(bf.loo(kept, histories).pareto_k) == len(histories.women)


def test_the_cuts_posterior_is_that_of_a_grid():
    """One woman in the middle category leaves a gap whose posterior depends on the prior and its Jacobian."""
    data = bf.read_histories(women=pd.DataFrame({"woman_id": range(9), "y": [1] * 5 + [2] + [3] * 3}))
    model = bf.Model(p=bf.WomanOutcome(outcome="y", family="ordered_logit"), priors={"p.cut": "normal(1, 2)"})
    low, high = np.meshgrid(*[np.linspace(-6, 8, 500)] * 2)
    below, above = stats.logistic.cdf(low), stats.logistic.sf(high)
    weights = (
        below**5
        * np.maximum(1 - below - above, 0)
        * above**3
        * stats.norm(1, 2).pdf([low, high]).prod(axis=0)
    )
    expected = [np.average(own, weights=weights) for own in (low, high)]
    assert_allclose(fit_quietly(model, data, "nuts", draws=2000).summary().estimate, expected, atol=0.06)


def test_the_cuts_prior_does_not_depend_on_a_covariates_zero(histories):
    found = []
    for shift in (0, 2000):
        problem = JointProblem(bf.Model(p=outcome("ordered_logit", formula=f"I(x + {shift})")), histories)
        found.append(
            ModelSpace.of(problem).forward(np.array([[-1, 0, 1, 0.5]]) + np.array([1, 1, 1, 0]) * shift / 2)[
                1
            ]
        )
    assert found[0] == pytest.approx(found[1])


def test_a_womans_outcome_reads_her_life_at_its_end():
    women, births = random_tables(60)
    process = bf.WomanOutcome(
        outcome="income", family="gaussian", formula="age + children()", where="place == 'rural'"
    )
    table = bf.Model(p=process).episodes(read(women, births))["p"]
    rural = women[women.place == "rural"]
    assert_allclose(table["age"], rural.end_date - rural.birth_date, atol=1e-6)
    assert table["children()"].tolist() == np.bincount(births.woman_id, minlength=60)[rural.woman_id].tolist()
    with pytest.raises(bf.InputError, match="needs the table 'births'"):
        bf.Model(p=process).episodes(bf.read_histories(women=women))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outcome": "code"}, r"empty category, 3, .*nearest is 4 \(rows 3, 7.*categories = \[1, 2, 4\]"),
        ({"outcome": "code", "categories": [1, 2, 4, 5]}, "empty category, 5, "),
        ({"outcome": "code", "categories": [1, 2]}, r"is 4 for 10 women \(rows 3, 7"),
        (
            {"outcome": "word", "where": "code < 4", "family": "multinomial"},
            r"all 10 women in it \(rows 3, 7",
        ),
        ({"outcome": "half", "family": "poisson"}, r"such as 0.5 \(rows 1, 3"),
        ({"outcome": "half"}, "too many for categories"),
        ({"outcome": "word", "family": "logit"}, "or use the family"),
    ],
)
def test_bad_outcomes_are_refused_with_their_rows(keys, message):
    columns = {
        "woman_id": range(40),
        "code": [1, 1, 2, 4] * 10,
        "word": [*"aabc"] * 10,
        "half": np.arange(40) / 2,
    }
    with pytest.raises(bf.InputError, match=message):
        model = bf.Model(p=bf.WomanOutcome(**{"family": "ordered_logit"} | keys))
        model.episodes(bf.read_histories(women=pd.DataFrame(columns)))


def test_doubtful_categories_are_pointed_out(histories):
    found = bf.Model(p=outcome("ordered_logit", categories=None)).episodes(histories).warnings
    assert any("alphabet: fair < good < low < top" in text for text in found)
    model = bf.Model(p=outcome("multinomial", where="(area == 'rural') | (grade == 'low') & (x < -2)"))
    assert any(
        "no answers 'private' where area is urban" in text for text in model.episodes(histories).warnings
    )


def test_the_reference_category_changes_no_chance(histories):
    first, second = (
        fit_quietly(bf.Model(p=outcome("multinomial", effect="a", categories=own)), histories)
        for own in (PLACES, ["public", "home", "private"])
    )
    assert first.run["log_likelihood"] == pytest.approx(second.run["log_likelihood"], abs=0.01)
    assert summary(first).estimate["p public:x"] == pytest.approx(
        -summary(second).estimate["p home:x"], abs=1e-3
    )
