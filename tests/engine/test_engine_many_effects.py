"""Three to eight correlated effects: against integrals worked here from the raw table, and against the lattice."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from engine_helpers import differences, fit_quietly, random_histories, read, summary
from many_effects import correlations, model_of, spells
from numpy.testing import assert_allclose
from scipy.special import expit, logsumexp
from scipy.stats import multivariate_normal, norm, qmc

import bayesfert as bf
from bayesfert import limits
from bayesfert.inference import rules
from bayesfert.likelihood.effects.distributions import Grid
from bayesfert.posterior.problem import JointProblem
from bayesfert.predictions.woman_effects import OwnEffects

GRID, EXACT = Grid(40, 6.5, propagated=True), Grid(256, 7.0, propagated=True, draws=16384)


def at_truth(model, histories, matrix, sd=1.0):
    problem = JointProblem(model, histories)
    table, layout = problem.layout.table(), problem.layout
    theta = np.select([table.term == "Intercept", table.term == "stayers:Intercept"], [-1, -1.5], 0.5)
    theta[layout.sd], theta[layout.corr] = sd, matrix[np.triu_indices(len(matrix), 1)]
    return problem, theta


def sampled(table, matrix, sd=1.0, stayers=False):
    """Each woman's log-likelihood and her effects' means and sds, by plain quasi-random draws from their prior."""
    values, axes = np.linalg.eigh(matrix)
    normal = norm.ppf(qmc.Sobol(len(matrix), seed=0).random(2**17))
    effects, found = sd * normal @ (axes * np.sqrt(values.clip(0)))[:, ::-1].T, []
    for _, own in table.groupby("woman_id"):
        logs = 0
        for kind, x, stop, event in own[["kind", "x", "stop", "event"]].itertuples(index=False):
            eta, stays = -1 + 0.5 * x + effects[:, kind], expit(-1.5) * (stayers and kind == 0)
            moving = event * eta - stop * np.exp(eta)
            logs += np.log((1 - stays) * np.exp(moving) + stays * (1 - event)) if stays else moving
        weights = np.exp(logs - logsumexp(logs))
        mean = weights @ effects
        found.append([logsumexp(logs) - np.log(len(logs)), *mean, *np.sqrt(weights @ effects**2 - mean**2)])
    return np.array(found)


@pytest.mark.parametrize(
    ("effects", "strength", "stayers"), [(4, 0.7, False), (4, 0.8, True), (8, 0.95, False), (6, 1.0, False)]
)
def test_each_woman_s_likelihood_is_that_of_brute_force(effects, strength, stayers):
    matrix = correlations(effects, strength)
    table = spells(12, 1.0, matrix, stayers=0.2 * stayers)
    model = model_of(effects, stayers="1" if stayers else None)
    problem, theta = at_truth(model, bf.read_histories(spells=table), matrix)
    with np.errstate(divide="ignore"):
        expected = sampled(table, matrix, stayers=stayers)[:, 0]
    for grid in (GRID, EXACT):
        errors = problem.likelihood.by_woman(theta, grid) - expected
        assert abs(errors).max() < 5e-3 and abs(errors.mean()) < 5e-4, errors


def test_the_series_leaves_a_hundredth_of_what_it_corrects():
    # With one effect in six disguises, propagation alone is some 0.002 too low for each woman.
    histories = bf.read_histories(spells=spells(200, 1.0, ones := np.ones((6, 6))))
    problem, theta = at_truth(model_of(6), histories, ones)
    one, its_theta = at_truth(model_of(6, sharing=1), histories, np.eye(1))
    errors = problem.likelihood.by_woman(theta, GRID) - one.likelihood.by_woman(its_theta, Grid(128, 8.0))
    assert abs(errors.mean()) < 2e-5, errors.mean()


def test_eight_gaussian_outcomes_have_their_closed_form():
    rng, names, matrix = np.random.default_rng(1), list("abcdefgh"), correlations(8, 0.6)
    values = rng.normal(-1, 1.2, size=(20, 8))
    births = pd.DataFrame(values, columns=names).assign(woman_id=range(20), birth_date=1995.0)
    histories = read({"woman_id": range(20), "birth_date": 1970.0, "end_date": 2000.0}, births)
    model = bf.Model(**{own: bf.ChildOutcome(outcome=own, family="gaussian", effect=own) for own in names})
    problem, theta = at_truth(model, histories, matrix)
    expected = multivariate_normal(np.full(8, -1), matrix + 0.25 * np.eye(8)).logpdf(values)
    assert_allclose(problem.likelihood.by_woman(theta, GRID), expected, atol=1e-7)


def mixed(**keys):
    """Logits, windows, a loading, and stayers on another axis than their process's."""
    return bf.Model(
        first=bf.Birth(order=1, family="logit", effect="early", loading="income"),
        later=bf.Birth(order="2+", effect="pace", stayers="1", stayers_effect="stop"),
        death=bf.ChildDeath(until=2, formula="sex", **keys),
    )


def test_three_effects_have_the_lattice_s_value_and_gradient():
    problem, theta = at_truth(mixed(effect="early"), random_histories(80), correlations(3, 0.7), 0.8)
    lattice = problem.likelihood.evaluate(theta, Grid(48, 6.5))
    for grid, tolerance in ((GRID, 5e-3), (EXACT, 0.02)):
        for found, expected in zip(problem.likelihood.evaluate(theta, grid), lattice, strict=True):
            assert_allclose(found, expected, atol=tolerance)


def test_the_gradient_is_that_of_the_value():
    model = mixed(effect="frailty").replace(ill=bf.ChildOutcome(outcome="ill", family="probit", effect="ill"))
    problem, theta = at_truth(model, random_histories(60), correlations(5, 0.9), 1.2)
    expected = differences(lambda own: problem.likelihood.value(own, GRID), theta)
    assert_allclose(problem.likelihood.evaluate(theta, GRID)[1], expected, atol=2e-5)


def test_impossible_correlations_have_no_likelihood():
    problem, theta = at_truth(
        model_of(4), bf.read_histories(spells=spells(20, 1, np.eye(4))), -0.5 + np.eye(4)
    )
    assert problem.likelihood.evaluate(theta, GRID)[0] == problem.likelihood.value(theta, GRID) == -np.inf


def test_late_entry_divides_by_the_likelihood_of_the_time_before():
    whole, model, matrix = random_histories(60), mixed(effect="frailty"), correlations(4, 0.7)
    women, births = whole.women, whole.births
    late = read(women.assign(entry_date=women.birth_date + 21), births)
    conditional, theta = at_truth(model, late, matrix)
    unconditional = at_truth(model.replace(entry="whole_history"), late, matrix)[0]
    assert conditional.likelihood.value(theta, GRID) > unconditional.likelihood.value(theta, GRID) + 10
    three, own = at_truth(mixed(effect="early"), late, matrix[:3, :3])
    assert_allclose(*(three.likelihood.by_woman(own, grid) for grid in (GRID, Grid(48, 6.5))), atol=5e-4)


@pytest.fixture(scope="module")
def five():
    table = spells(700, 0.9, correlations(5, 0.5), seed=2)
    return table, bf.read_histories(spells=table)


@pytest.fixture(scope="module")
def maximum(five):
    return fit_quietly(model_of(5), five[1])


@pytest.mark.parametrize("method", ["mle", "laplace", "nuts"])
def test_five_effects_are_recovered(five, maximum, method):
    fit = maximum if method == "mle" else fit_quietly(model_of(5), five[1], method, draws=200, chains=2)
    found, truth = summary(fit), at_truth(model_of(5), five[1], correlations(5, 0.5), 0.9)[1]
    assert ((found.estimate - truth).abs() < 3.5 * found.sd).all(), found
    assert fit.run["integration"]["rule"] == "propagation" and fit.run["integration"]["shift"] < 0.05


def test_women_s_effects_are_those_of_brute_force(five, maximum):
    table, matrix = five[0].query("woman_id < 8"), correlations(5, 0.5)
    own = OwnEffects(maximum, bf.read_histories(spells=table))
    mean, square = own.moments(at_truth(model_of(5), five[1], matrix, 0.9)[1]).transpose(1, 2, 0)
    assert_allclose(
        np.hstack([mean, np.sqrt(square - mean**2)]), sampled(table, matrix, 0.9)[:, 1:], atol=6e-3
    )
    assert len(bf.woman_effects(maximum, five[1], draws=10)) == 5 * 700


def test_loo_and_pymc_have_the_likelihood(five):
    histories, model = bf.read_histories(spells=five[0].query("woman_id < 200 and kind < 4")), model_of(4)
    fit = fit_quietly(model, histories, "laplace", draws=300, chains=1)
    left_out = bf.loo(fit, histories)
    elpd = left_out.elpd_loo if isinstance(left_out, pd.Series) else left_out.elpd
    assert elpd == pytest.approx(fit.run["log_likelihood"] - len(fit.summary()), abs=5)
    with model.to_pymc(histories) as built:
        draws = fit.idata["posterior"].isel(draw=[0])
        point = {rv.name: draws[rv.name].values[0, 0] for rv in built.free_RVs}
        found = pm.logp(built["events"], built.rvs_to_values[built["events"]]).sum()
        found = found.eval({built[name]: value for name, value in point.items()}, mode="FAST_COMPILE")
    assert found == pytest.approx(
        JointProblem(model, histories).likelihood.value(fit.draws[0, 0], GRID), abs=0.05
    )


def test_survey_weights_count_as_copies():
    table = spells(150, 1.0, correlations(4, 0.4), seed=3)
    women = pd.DataFrame({"woman_id": range(150), "weight": np.resize([1, 2], 150)})
    women = women.assign(birth_date=1970.5, end_date=2010.5)
    weighted = fit_quietly(
        model_of(4).replace(survey=bf.Survey(weights=True)), bf.read_histories(women=women, spells=table)
    )
    copies = table.query("woman_id % 2 == 1").eval("woman_id = woman_id + 1000")
    doubled = fit_quietly(model_of(4), bf.read_histories(spells=pd.concat([table, copies])))
    assert_allclose(weighted.summary().estimate, doubled.summary().estimate, atol=3e-3)
    assert (weighted.summary().sd > doubled.summary().sd).mean() > 0.9


def test_a_singular_matrix_is_named():
    matrix = correlations(4, 0.3)
    matrix[3], matrix[:, 3] = matrix[1, [0, 1, 2, 1]], matrix[1, [0, 1, 2, 1]]
    table = spells(400, 1.0, matrix)
    # The same spells under two effects can only be explained by a correlation of 1.
    table.loc[table.kind == 3, ["x", "stop", "event"]] = table.loc[
        table.kind == 1, ["x", "stop", "event"]
    ].values
    fit = fit_quietly(model_of(4), bf.read_histories(spells=table))
    assert not fit.converged and "singular (the effect e3 follows from e1)" in fit.verdict


def test_an_inaccurate_propagation_says_so_or_gives_way_to_the_lattice(monkeypatch):
    monkeypatch.setattr(rules, "_CLOSE", 0.001)
    monkeypatch.setattr(rules, "WORST_SHIFT", 0.002)
    monkeypatch.setattr(rules, "_DRAWS", (16,))
    fits = [
        fit_quietly(model_of(k), bf.read_histories(spells=spells(300, 1, correlations(k, 0.4))))
        for k in (3, 4)
    ]
    assert [fit.run["integration"]["rule"] for fit in fits] == ["lattice", "propagation"]
    assert not fits[1].converged and "by an exact rule the estimates would move" in fits[1].verdict


def test_nine_effects_need_nuts_and_check_the_memory(monkeypatch):
    model, histories = model_of(9), bf.read_histories(spells=spells(30, 1.0, np.eye(9)))
    with pytest.raises(bf.InputError, match="More than 8 correlated effects"):
        fit_quietly(model, histories)
    monkeypatch.setattr(limits, "machine_memory", lambda: 300_000)
    with pytest.raises(bf.InputError, match="Sampling each woman's effects would need"):
        fit_quietly(model, histories, "nuts", draws=10)
