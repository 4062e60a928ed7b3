"""Priors, the three methods against each other and against exact posteriors, and the PyMC model."""

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pyarrow as pa
import pymc as pm
import pytensor.tensor as pt
import pytest
from engine_helpers import (
    differences,
    family,
    fit_quietly,
    in_numpy,
    mode_of,
    parameter_table,
    population,
    random_histories,
    read,
    summary,
)
from numpy.testing import assert_allclose
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.pytensorf import join_nonshared_inputs, rewrite_pregrad
from scipy import integrate, stats

import bayesfert as bf
from bayesfert.likelihood.effects.normal import Normal, correlation_matrix
from bayesfert.posterior.density import ModelSpace
from bayesfert.posterior.factory import without_c
from bayesfert.posterior.problem import JointProblem
from bayesfert.posterior.space import FlatSpace

JOINT = bf.Model(
    births=bf.Birth(order="2+", formula="education", effect="a"),
    deaths=bf.ChildDeath(until=1, family="logit", formula="sex", effect="b"),
)
TRUTH = {
    "births Intercept": -1.8,
    "births education low": 0.3,
    "deaths Intercept": -1,
    "deaths sex male": 0.2,
}
TRUTH |= {"effects sd a": 0.6, "effects sd b": 1.0, "effects corr a,b": 0.4}
NAMES = ("births", "deaths", "sd", "corr")
THREE = {
    "births": bf.Birth(formula="education * income + age", effect="a", loading="place"),
    "deaths": bf.ChildDeath(until=1, formula="mother_age", effect="b"),
    "weight": bf.ChildOutcome(outcome="kilos", family="gaussian", formula="sex", effect="c"),
}
FOURTH = {"illness": bf.ChildOutcome(outcome="ill", family="probit", effect="d")}
OWN_PRIORS = {
    "births.education": "student_t(3, 0.1, 0.7)",
    "births.education.low": "normal(1, 0.2)",
    "deaths.Intercept": "normal(-3, 2)",
    "effects.sd.a": "gamma(2, 4)",
    "effects.sd.b": "exponential(2)",
    "effects.corr": "lkj(3.5)",
}


@pytest.fixture(scope="module")
def histories():
    return JOINT.simulate(population(300), parameter_table(TRUTH), seed=1)


@pytest.fixture(scope="module")
def nuts(histories):
    return fit_quietly(JOINT, histories, "nuts")


def assert_same_posterior(ours, draws):
    """Means within four Monte Carlo errors, for draws of shape (chains, draws, parameters)."""
    ess = np.array([float(az.ess(draws[..., i])) for i in range(draws.shape[-1])])
    error = ours.sd * np.sqrt(1 / ess + 1 / ours.ess_bulk)
    assert_allclose((draws.mean(axis=(0, 1)) - ours.estimate) / error, 0, atol=4)
    assert_allclose(draws.std(axis=(0, 1)), ours.sd, rtol=0.2)


def draws_of(posterior):
    return np.concatenate([posterior[name].to_numpy() for name in NAMES], axis=-1)


def stated_log_prior(problem, theta):
    """What docs/models.md says, by SciPy."""
    priors, total = problem.priors, 0.0
    for prior, value in zip(priors.priors, priors.centring @ theta, strict=True):
        a = prior.arguments
        total += {
            "normal": lambda v=value, a=a: stats.norm.logpdf(v, *a),
            "student_t": lambda v=value, a=a: stats.t.logpdf(v, *a),
            "half_normal": lambda v=value, a=a: stats.halfnorm.logpdf(v, 0, *a),
            "exponential": lambda v=value, a=a: -a[0] * v,
            "gamma": lambda v=value, a=a: stats.gamma.logpdf(v, a[0], 0, 1 / a[1]),
            "lkj": lambda: 0,
        }[prior.distribution]()
    matrix = correlation_matrix(theta[problem.layout.corr], len(problem.model.effect_names))
    return total + (priors.priors[-1].arguments[0] - 1) * np.linalg.slogdet(matrix)[1]


@pytest.mark.parametrize(
    ("priors", "more"), [({}, {}), (OWN_PRIORS, {}), (OWN_PRIORS, FOURTH)], ids=["default", "own", "four"]
)
def test_the_compiled_prior_is_the_stated_one_and_has_its_gradient(priors, more):
    problem = JointProblem(bf.Model(priors=priors, **THREE, **more), random_histories(20))
    space, flat, gaps = ModelSpace.of(problem), FlatSpace(problem.layout, problem.priors), []
    for x, pull in np.random.default_rng(0).normal(0, 0.8, (4, 2, len(problem.layout))):
        (theta,), (prior,) = space.forward(x[None])
        jacobian = np.linalg.slogdet(differences(space.constrain, x))[1]
        gaps.append(prior - jacobian - stated_log_prior(problem, theta))
        assert_allclose(flat.constrain(x), theta)
        for own in (space, flat):
            numeric = differences(lambda x, s=own, p=pull: s.forward(x[None])[1][0] + s.constrain(x) @ p, x)
            assert_allclose(own.backward(x, pull), numeric, rtol=1e-5, atol=1e-5)
    assert_allclose(gaps, gaps[0], atol=1e-4)


def test_a_prior_for_a_level_overrides_that_for_its_term():
    problem = JointProblem(bf.Model(priors=OWN_PRIORS, **THREE), random_histories(20))
    texts = dict(
        zip(map(problem.layout.name, range(len(problem.layout))), problem.priors.texts(), strict=True)
    )
    assert texts["births education (low)"] == "normal(1, 0.2)"
    assert texts["births education (middle)"] == "student_t(3, 0.1, 0.7)"
    assert texts["effects sd (b)"] == "exponential(2)"


@pytest.mark.parametrize("formula", ["sex + {}", "sex * {}", "0 + education * {}", "sex * income * {}"])
def test_default_priors_do_not_depend_on_a_covariates_zero_or_unit(formula):
    found = []
    for x, unit in (("I(birth_year - 1995)", 1), ("birth_year", 1), ("I(12 * birth_year)", 12)):
        model = bf.Model(p=bf.ChildDeath(until=1, formula=formula.format(x)))
        mode = mode_of(JointProblem(model, random_histories(30)), flat=False)
        found.append(unit * np.array([mode.x[-1], np.linalg.norm(mode.root[-1])]))
    assert_allclose(found[1:], [found[0]] * 2, atol=0.005 * found[0][1])


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_a_skewed_posterior_in_one_dimension(method):
    # Four births in ten years. The mean lies 0.2 sds from the mode.
    model = bf.Model(p=bf.Birth(order="2+"), priors={"p.Intercept": "normal(-1, 2)"})
    grid = np.linspace(-8, 3, 4001)
    density = np.exp(4 * grid - 10 * np.exp(grid)) * stats.norm.pdf(grid, -1, 2)
    density /= np.trapezoid(density, grid)
    mean = np.trapezoid(grid * density, grid)
    bounds = np.interp([0.025, 0.975], integrate.cumulative_trapezoid(density, grid, initial=0), grid)
    row = fit_quietly(model, family(1990, 1992, 1994, 1996, 1998), method, draws=2000).summary().iloc[0]
    assert row.estimate == pytest.approx(mean, abs=0.035)
    assert row.sd == pytest.approx(np.trapezoid((grid - mean) ** 2 * density, grid) ** 0.5, rel=0.08)
    assert_allclose([row.lower, row.upper], bounds, atol=0.15)


def test_nuts_converges_with_the_defaults(nuts):
    found = summary(nuts)
    assert nuts.converged and nuts.run["divergences"] == 0
    assert found.r_hat.max() <= 1.01 and found.ess_bulk.min() >= 400
    assert ((found.estimate - pd.Series(TRUTH)).abs() < 3.5 * found.sd).all()
    assert_allclose(draws_of(nuts.idata.posterior).mean(axis=(0, 1)), found.estimate)


def test_laplace_is_near_nuts(histories, nuts):
    fit, exact = fit_quietly(JOINT, histories, "laplace"), nuts.summary()
    assert fit.converged
    assert_allclose((fit.summary().estimate - exact.estimate) / exact.sd, 0, atol=0.12)
    assert_allclose(fit.summary().sd, exact.sd, rtol=0.1)


@pytest.mark.parametrize("method", ["nuts", "laplace", "mle"])
def test_the_draws_depend_on_the_seed_alone(histories, method):
    def draws(seed, cores):
        fit = fit_quietly(JOINT, histories, method, seed=seed, cores=cores, draws=20, chains=2)
        return draws_of(fit.idata.posterior)

    first = draws(0, 1)
    assert (first == draws(0, 2)).all()
    assert (first != draws(1, 1)).all()
    assert (first[0] != first[1]).any()


@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_the_libraries_own_samplers_agree_with_the_guided_one(histories, nuts, sampler):
    fit = fit_quietly(JOINT, histories, "nuts", sampler=sampler, draws=600, chains=2)
    assert (nuts.run["sampler"], fit.run["sampler"]) == ("guided", sampler)
    assert set(fit.idata.sample_stats) == set(nuts.idata.sample_stats)
    assert_same_posterior(nuts.summary(), fit.draws)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "nutpy"}, "Did you mean 'nutpie'"),
        ({"sampler": "pymc", "method": "mle"}, "uses no sampler"),
    ],
)
def test_a_wrong_sampler_is_refused(histories, options, message):
    with pytest.raises(bf.InputError, match=message):
        JOINT.fit(histories, **options)


@pytest.mark.filterwarnings("ignore:.*Cannot cache compiled function")
def test_nuts_agrees_with_the_sampled_effects_twin(histories, nuts):
    """Only the density is compiled. nutpie's compiler for PyMC would also compile the way to every variable."""
    twin = JOINT.to_pymc(histories, integrated=False)
    with without_c():
        point = twin.initial_point(0)
        kept = twin.replace_rvs_by_values([pt.concatenate([twin[name] for name in NAMES])])
        (logp, theta), x = join_nonshared_inputs(point, [twin.logp(), *kept], twin.value_vars)
        logp = rewrite_pregrad(logp)
        density, parameters = pm.compile([x], [logp, pt.grad(logp, x)], mode="NUMBA"), in_numpy([x], [theta])
    start = np.concatenate([point[own.name].ravel() for own in twin.value_vars])
    # nutpie swallows what the density raises, and would then try new starts without end.
    assert np.isfinite(density(start)[0])
    sampled = from_pyfunc(
        len(start),
        lambda: lambda x: (float((own := density(x))[0]), own[1]),
        lambda *_: lambda x: {"theta": parameters(x)[0]},
        [np.dtype("float64")],
        [(len(TRUTH),)],
        ["theta"],
        make_initial_point_fn=lambda seed: start + np.random.default_rng(seed).uniform(-0.5, 0.5, len(start)),
    )
    trace = nutpie.sample(sampled, draws=600, tune=300, chains=2, cores=1, seed=1, progress_bar=False)
    assert_same_posterior(nuts.summary(), trace.posterior["theta"].to_numpy())


def test_the_pymc_model_has_names_and_can_be_extended_and_sampled(histories, nuts):
    with JOINT.to_pymc(histories) as model:
        assert model.named_vars_to_dims["births"] == ("births_term",)
        assert model.coords["births_term"] == ("Intercept", "education[low]")
        assert (model.coords["effect"], model.coords["effect_pair"]) == (("a", "b"), ("a,b",))
        pm.Deterministic("ratio", pm.math.exp(model["births"][1]))
        pm.Normal("survey", pm.Normal("mean", 0, 1), 1, observed=2.0)
        posterior = pm.sample(400, tune=300, chains=2, cores=1, random_seed=1, progressbar=False).posterior
    assert_same_posterior(nuts.summary(), draws_of(posterior))
    assert_allclose(posterior["ratio"], np.exp(posterior["births"].sel(births_term="education[low]")))
    assert float(posterior["mean"].mean()) == pytest.approx(1, abs=0.15)


def test_sampled_effects_agree_with_four_that_are_integrated(monkeypatch):
    rng, names = np.random.default_rng(0), list("wxyz")
    effects = rng.multivariate_normal(
        np.zeros(4), np.eye(4) + 0.8 * np.eye(4)[::-1] * [[1], [-1], [-1], [1]], 60
    )
    births = pd.DataFrame(np.repeat(effects, 4, axis=0) + rng.normal(size=(240, 4)), columns=names)
    births = births.assign(woman_id=np.repeat(range(60), 4), birth_date=np.tile([1990, 1992, 1994, 1996], 60))
    data = read({"woman_id": range(60), "birth_date": 1970.0, "end_date": 2000.0}, births)
    model = bf.Model(
        **{name: bf.ChildOutcome(outcome=name, family="gaussian", effect=name) for name in names}
    )
    integrated = summary(fit_quietly(model, data, "nuts", draws=300, chains=2))
    # As for more than eight.
    monkeypatch.setattr(Normal, "propagable", False)
    with pytest.raises(bf.InputError, match="Use the method nuts"):
        fit_quietly(model, data)
    stored, batch = set(), pa.record_batch
    monkeypatch.setattr(
        pa, "record_batch", lambda own: stored.update((made := batch(own)).schema.names) or made
    )
    found = summary(fit_quietly(model, data, "nuts", draws=150, chains=1))
    assert "theta" in stored and not any("effects" in name for name in stored)
    noise = found.sd * np.sqrt(1 / found.ess_bulk + 1 / integrated.ess_bulk)
    assert ((found.estimate - integrated.estimate).abs() < 4.5 * noise).all(), (found, integrated)
    truth = pd.Series(0.0, found.index).mask(found.term.isin(["sd", "sigma"]), 1)
    truth[["effects corr w,z", "effects corr x,y"]] = 0.8, -0.8
    assert ((found.estimate - truth).abs() < 3.5 * found.sd).all(), found
    assert found.lower["effects corr w,z"] > 0 > found.upper["effects corr x,y"]
    assert fit_quietly(model.replace(effects=bf.Effects(correlated=False)), data).converged


def paired(y, z):
    """Forty women with two children each."""
    births = {"woman_id": np.repeat(range(40), 2), "birth_date": np.tile([1990, 1992], 40), "y": y, "z": z}
    return read({"woman_id": range(40), "birth_date": 1970.0, "end_date": 2000.0}, births)


def test_a_maximum_at_an_sd_of_zero():
    # Siblings always differ, which no effect can explain.
    fit = fit_quietly(
        bf.Model(p=bf.ChildOutcome(outcome="y", family="logit", effect="a")), paired([0, 1] * 40, 0)
    )
    found = fit.summary()
    assert not fit.converged and "boundary" in fit.verdict
    assert_allclose(found.estimate, 0, atol=0.005)
    assert_allclose(found.sd, [1 / np.sqrt(80 / 4), np.nan], rtol=0.01)
    assert fit.run["log_likelihood"] == pytest.approx(80 * np.log(0.5), abs=1e-3)


def test_a_maximum_at_a_correlation_of_one():
    rng = np.random.default_rng(0)
    y = np.repeat(rng.normal(size=40), 2) + rng.normal(size=80)
    model = bf.Model(**{name: bf.ChildOutcome(outcome=name, family="gaussian", effect=name) for name in "yz"})
    data = paired(y, y + rng.normal(0, 0.1, 80))
    fit, shared = (
        fit_quietly(model, data),
        model.replace(z=bf.ChildOutcome(outcome="z", family="gaussian", effect="y", loading="1")),
    )
    assert not fit.converged and "boundary" in fit.verdict
    assert fit.summary().estimate.iloc[-1] > 0.99
    assert fit.run["log_likelihood"] == pytest.approx(
        fit_quietly(shared, data).run["log_likelihood"], abs=0.1
    )


@pytest.mark.parametrize(
    "process",
    [
        bf.ChildOutcome(outcome="y", family="gaussian", effect="a"),
        bf.ChildOutcome(outcome="z", family="probit", effect="a"),
    ],
    ids=["gaussian", "probit"],
)
def test_an_effect_that_one_child_each_cannot_identify_does_not_pass(process):
    rng = np.random.default_rng(0)
    births = {
        "woman_id": range(400),
        "birth_date": 1990,
        "y": rng.normal(size=400),
        "z": rng.uniform(size=400) < 0.3,
    }
    data = read({"woman_id": range(400), "birth_date": 1970.0, "end_date": 2000.0}, births)
    assert not fit_quietly(bf.Model(p=process), data).converged


def test_laplace_takes_very_few_draws():
    fit = fit_quietly(bf.Model(b=bf.Birth()), random_histories(40), "laplace", draws=10, chains=1)
    assert fit.idata.posterior["b"].shape == (1, 10, 1)
    assert np.isfinite(fit.run["pareto_k"])
