import numpy as np
import pytest
from scipy import special, stats

import bayesfert as bf
from bayesfert.cohort import bayesian_model, project, published_progression, read_rates
from bayesfert.cohort.pools import pools_of
from bayesfert.cohort.posterior import Draws, Prior, log_posterior, sample
from bayesfert.cohort.yearly_changes import CELLS, Changes, sampling_variance, yearly_changes
from bayesfert.studies.martinelle_backtest import baselines

#: The table of docs/method.md.
PRIORS = {
    "late_mothers": (stats.lognorm(1, scale=0.05), [""]),
    "spacing": (stats.beta(2, 2), ["2", "3+"]),
    "persistence": (stats.beta(6, 3), ["common", "own"]),
    "memory": (stats.beta(6, 4), ["common", "own"]),
    "carry_over": (stats.norm(0, 0.2), [""]),
    "shock_sd": (stats.lognorm(0.5, scale=0.03), [""]),
    "shock_by_age": (stats.lognorm(0.25), ["-24", "25-29", "30-34", "35+"]),
    "shock_by_order": (stats.lognorm(0.25), ["1", "2", "3+"]),
    "shock_correlation": (stats.beta(4, 3), ["ages", "orders"]),
}


def points(count):
    middle, sd = Prior().shape()
    return middle + sd * np.random.default_rng(1).normal(size=(count, len(sd)))


def births_alone(births, noise, seen):
    one, zero = np.ones_like(seen), np.zeros_like(seen)
    return Changes(seen, np.diff(seen, axis=0, prepend=0), births, noise * seen, one, one, zero, zero)


def test_without_trends_or_heavy_tails_the_filter_is_the_exact_normal_likelihood(monkeypatch):
    monkeypatch.setattr(bayesian_model, "TAILS", 1e9)
    rng, years = np.random.default_rng(1), 5
    seen = np.ones((years, CELLS))
    seen[:2, 6:] = 0
    births, noise = rng.normal(0, 0.05, seen.shape), rng.uniform(0, 0.003, CELLS)
    p = Prior()(points(2))[1] | {"persistence": np.zeros((2, 2)), "carry_over": np.zeros(2)}
    found = (
        bayesian_model.follow(p, births_alone(births, noise, seen))[0] - seen.sum() * np.log(2 * np.pi) / 2
    )
    differences = 2 * np.eye(years) - np.eye(years, k=1) - np.eye(years, k=-1)
    kept = seen.ravel() > 0
    for value, shocks in zip(found, bayesian_model.shock_covariance(p), strict=True):
        covariance = np.kron(np.eye(years), shocks) + np.kron(differences, np.diag(noise))
        assert value == pytest.approx(
            stats.multivariate_normal(cov=covariance[kept][:, kept]).logpdf(births.ravel()[kept])
        )


def test_the_trends_and_the_carry_over_by_hand():
    p = Prior()(points(1))[1]
    p |= {
        "persistence": np.array([[0.8, 0.5]]),
        "memory": np.array([[0.5, 0.0]]),
        "carry_over": np.array([0.3]),
    }
    births = np.zeros((5, CELLS))
    births[0, 1], births[4, 0] = 0.24, 0.12
    state = bayesian_model.follow(p, births_alone(births, 0, np.ones_like(births)))[1]
    expected = 0.8 * (0.02 / 32 + 0.01 / 2) + 0.5 * (births[4] - 0.01) + 0.3 * 0.24 * (np.arange(CELLS) == 4)
    np.testing.assert_allclose(bayesian_model.foretold(p, state)[0], expected)


def test_the_compiled_prior_is_that_of_the_manual():
    prior, x, expected = Prior(), points(5), 0
    density, values = prior(x)
    each = [own for own, labels in PRIORS.values() for _ in labels]
    columns = np.column_stack(list(values.values())).T
    for own, free, value, mode, sd in zip(each, x.T, columns, *prior.shape(), strict=True):
        if own.dist.name == "beta":
            a, b = own.args
            wanted, slope, shape = (
                special.expit(free),
                value * (1 - value),
                (np.log(a / b), (1 / a + 1 / b) ** 0.5),
            )
        elif own.dist.name == "lognorm":
            wanted, slope, shape = np.exp(free), value, (np.log(own.median()), own.args[0])
        else:
            wanted, slope, shape = free, 1, own.args
        np.testing.assert_allclose(value, wanted)
        assert (mode, sd) == pytest.approx(shape, abs=1e-6)
        expected += own.logpdf(value) + np.log(slope)
    np.testing.assert_allclose(density, expected, atol=1e-5)
    assert prior.names == [f"{name} {own}".strip() for name, (_, labels) in PRIORS.items() for own in labels]


def test_the_pymc_model_has_the_density_that_is_sampled(table):
    import pytensor

    rates, x = read_rates(table(1955, 2000, growth=-0.02)), points(3)
    # Interpreted, since compiling would take minutes.
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        model = bf.cohort.to_pymc(rates)
        logp, names = model.compile_logp(), [variable.name for variable in model.value_vars]
        ends = np.cumsum([len(labels) for _, labels in PRIORS.values()])[:-1]
        theirs = [logp(dict(zip(names, map(np.squeeze, np.split(own, ends)), strict=True))) for own in x]
    assert [variable.name for variable in model.free_RVs] == list(PRIORS)
    ours = log_posterior(x, yearly_changes(rates, pools_of(rates, published_progression())))
    np.testing.assert_allclose(np.diff(theirs), np.diff(ours), rtol=1e-6)


def test_the_sampler_gives_the_quantiles_of_a_known_posterior():
    # Twelve successes more turn the Beta(2, 2) of the first spacing into a Beta(14, 2).
    draws = sample(lambda x: Prior()(x)[0] + 12 * special.log_expit(x[:, 1]), 4000, np.random.default_rng(1))
    summary = draws.summary()[["lower", "upper"]]
    assert not draws.faults
    np.testing.assert_allclose(summary.loc["spacing 2"], stats.beta(14, 2).ppf([0.05, 0.95]), atol=0.015)
    np.testing.assert_allclose(
        summary.loc["shock_sd"], stats.lognorm(0.5, scale=0.03).ppf([0.05, 0.95]), rtol=0.06
    )


@pytest.mark.parametrize(("k", "effective"), [(0.8, 900), (np.nan, 900), (0.3, 100)])
def test_a_poor_sample_is_a_fault(k, effective):
    assert len(Draws({}, k, effective).faults) == 1


def test_the_size_of_a_cohort_is_read_from_the_noise(table):
    rows = table()
    rows["rate"] = np.random.default_rng(1).poisson(5000 * rows["rate"]) / 5000
    assert 1 / sampling_variance(read_rates(rows)) == pytest.approx(5000, rel=0.15)


@pytest.fixture(scope="module")
def steady(table):
    """2,000 women in each cohort, and nothing changes but by chance."""
    rows = table(1940, 2000)
    rows["rate"] = np.random.default_rng(2).poisson(2000 * rows["rate"]) / 2000
    rates = read_rates(rows[rows["cohort"] <= 1975])
    return rates, project(rates, seed=1, draws=800, progress=False)


def test_a_steady_population_is_projected_to_stay_so(steady):
    rates, result = steady
    assert result.attrs["converged"]
    estimate, lower, upper = result["completed"].sel(cohort=1972).to_numpy().T
    truth = [0.85, 0.68, 0.27, 0.08, 0.04, 1.92]
    np.testing.assert_allclose(estimate, truth, atol=0.05)
    assert ((lower < truth) & (truth < upper)).all()
    np.testing.assert_allclose(result["ratio"].sel(cohort=1972)[:3, 0], [0.85, 0.8, 0.4], atol=0.04)
    widths = result["completed"].sel(order="total", cohort=[1950, 1962, 1968, 1975]).diff("bound")[:, 1]
    assert (np.diff(widths) > 0).all()
    for bound in result["bound"]:
        given = result["rate"].drop_sel(order="total").sel(bound=bound).where(result["observed"])
        np.testing.assert_allclose(given, rates, atol=1e-12)


def test_the_parts_add_up_and_the_chart_shows_them(steady):
    result = steady[1]
    estimate = result.sel(bound="estimate")
    np.testing.assert_allclose(estimate["rate"].sum("age"), estimate["completed"], atol=1e-9)
    np.testing.assert_allclose(estimate["completed"][:, :5].sum("order"), estimate["completed"][:, 5])
    left, right = bf.cohort.plot(result).axes
    assert "1970" in left.get_title()
    assert right.lines[1].get_ydata()[-1] == estimate["completed"][-1, -1]


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_a_falling_trend_goes_on_for_a_while(table):
    known, later = (read_rates(table(1950, last, growth=-0.03)) for last in (2000, 2030))
    found = project(known, cohort=1972, seed=1, draws=100, progress=False)["completed"][0, -1]
    frozen = baselines(known, 1972)[0]
    outcome = float(later.sel(cohort=1972).sum())
    assert abs(found[0] - outcome) < 0.6 * (frozen - outcome)


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_one_unfinished_cohort_of_three_orders_is_enough(table):
    rows = table(1970, 2000).query("cohort == 1970 and order <= '3'").replace({"order": {"3": "3+"}})
    with pytest.warns(bf.BayesfertWarning) as caught:
        result = project(read_rates(rows), seed=1, draws=200, progress=False)
    said = " ".join(str(own.message) for own in caught)
    assert "One cohort shows no change" in said and "No cohort is observed beyond age 30" in said
    assert result["completed"][0, -1, 1] < 0.85 + 0.68 + 0.27 < result["completed"][0, -1, 2]


def test_a_missing_cohort_is_refused(table):
    with pytest.raises(bf.InputError, match=r"gap in the cohorts \(1960\)"):
        project(read_rates(table().query("cohort != 1960")))
