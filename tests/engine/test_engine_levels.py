"""The likelihood with a level above the woman, against brute force and finite differences."""

from itertools import product

import numpy as np
import pytest
from engine_helpers import differences, keys_of, random_tables, read
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import bayesfert as bf
from bayesfert.episodes import episodes as episodes_module
from bayesfert.likelihood.effects.distributions import Grid
from bayesfert.likelihood.effects.groups import integrate_groups
from bayesfert.posterior.problem import JointProblem

GRID = Grid(24, 6.0, group_points=13)
#: From one woman up.
SIZES = [1, 1, 2, 5, 8, 13, 20]


def first(effect, **keys):
    return bf.Birth(order=1, age=(15, 40), formula="education", effect=effect, **keys)


def later(effect, **keys):
    return bf.Birth(order="2+", formula="steps(duration, [2])", effect=effect, **keys)


def death(effect, **keys):
    return bf.ChildDeath(until=2, formula="sex", effect=effect, **keys)


def outcome(column, family, effect, **keys):
    return bf.ChildOutcome(outcome=column, family=family, formula="income", effect=effect, **keys)


def model_of(*processes, effects=None, **keys):
    """The effects ``v`` and ``w`` are the village's."""
    named = {name for own in processes for name in (own.effect, own.group_effect)}
    effects = bf.Effects(**(effects or {}), levels={name: "village" for name in "vw" if name in named})
    return bf.Model(**{f"p{at}": own for at, own in enumerate(processes)}, effects=effects, **keys)


def villages(sizes=SIZES, **columns):
    women, births = random_tables(sum(sizes), seed=3)
    village = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    women = women.assign(village=[f"village {own}" for own in village], **columns)
    return read(women, births)


def some_parameters(problem):
    theta, layout = problem.start(True)[0], problem.layout
    theta += 0.1 * np.random.default_rng(1).normal(size=len(theta)) * ~layout.of_kind("sd")
    theta[layout.corr], theta[layout.groups.corr] = [0.3, -0.2, 0.1][: len(theta[layout.corr])], -0.6
    theta[layout.groups.sd] = [0.4, 0.6][: len(layout.groups.effects)]
    if layout.has_points:
        theta[layout.heterogeneity.points], theta[layout.of_kind("mass")] = (
            [-0.4, 0.6, 0.3, -0.45],
            [0.6, 0.4],
        )
    return theta


def lattice(sd, corr, points):
    """Equally spaced values of one or two normal effects, and the logarithms of their weights."""
    z = np.array(list(product(np.linspace(-5.5, 5.5, points), repeat=len(sd))))
    matrix = np.eye(len(sd)) + sum(corr) * (1 - np.eye(len(sd)))
    weights = -0.5 * (z * z).sum(axis=1)
    return z @ np.linalg.cholesky(matrix).T * sd, weights - logsumexp(weights)


def test_three_level_hazards_equal_a_sum_over_all_four_effects():
    """Nothing here is the product's but the table of episodes."""
    model = model_of(later(["a", "v"]), bf.ChildDeath(until=2, effect=["w", "b"]))
    women, births = random_tables(40, seed=3)
    women["village"] = np.repeat(np.arange(6), [1, 1, 3, 6, 10, 19])
    histories = read(women, births.drop(columns=["death_age_min", "death_age_max"]))
    values = {"p0 Intercept": -1.6, "p0 duration 2+": 0.4, "p1 Intercept": -1.9}
    values |= {"effects sd a": 0.5, "effects sd b": 0.8, "effects corr a,b": 0.4}
    values |= {"effects sd v": 0.3, "effects sd w": 0.7, "effects corr v,w": -0.5}
    (u, u_weights), (v, v_weights) = lattice([0.5, 0.8], [0.4], 21), lattice([0.3, 0.7], [-0.5], 51)
    given = np.zeros((len(women), len(v), len(u)))
    for axis, table in enumerate(model.episodes(histories).values()):
        eta = values[f"p{axis} Intercept"] + (0.4 * (table["duration"] >= 2) if axis == 0 else 0)
        parts = (table["event"] * eta, table["event"], table["exposure"] * np.exp(eta))
        fixed, events, hazard = (
            np.bincount(table["woman_id"], own, len(women))[:, None, None] for own in parts
        )
        effect = v[:, axis, None] + u[:, axis]
        given += fixed + events * effect - hazard * np.exp(effect)
    hers = np.log(np.exp(given) @ np.exp(u_weights))
    joint = np.array([hers[women["village"] == own].sum(axis=0) for own in range(6)]) + v_weights
    expected = logsumexp(joint, axis=1)
    shares = np.exp(joint - expected[:, None])

    problem = JointProblem(model, histories)
    theta = np.array([values[key] for key in keys_of(problem.layout.table())])
    found = problem.likelihood.posterior(theta, GRID)
    assert_allclose(found.log_likelihood, expected, atol=2e-4)
    assert_allclose(found.mean, mean := shares @ v, atol=1e-4)
    squares = np.einsum("gp,pi,pj->gij", shares, v, v)
    assert_allclose(found.covariance, squares - mean[:, :, None] * mean[:, None], atol=1e-4)
    assert_allclose((found.weights.sum(axis=1) * found.points[:, 1]).sum(axis=1), mean[:, 1], atol=1e-4)


MODELS = {
    "alone": model_of(death("v"), later(None)),
    "two alone": model_of(later("v"), death("w", family="logit", step=0.5)),
    "crossed the other way": model_of(
        first("a"), outcome("ill", "logit", "v"), later(["a", "w"]), death(["b", "v"])
    ),
    "shared by two axes": model_of(later(["a", "v"], family="logit"), death(["b", "v"], family="logit")),
    "two on one axis": model_of(first(["a", "v"]), later(["a", "w"], family="cloglog"), death("a")),
    "three axes": model_of(first(["a", "v"]), later(["b", "v"]), death(["c", "w"])),
    "outcomes": model_of(
        outcome("kilos", "gaussian", ["a", "v"]),
        outcome("school", "probit", ["b", "w"]),
        outcome("ill", "logit", ["b", "w"], loading="1"),
    ),
    "independent": model_of(later(["a", "v"]), death(["b", "w"]), effects={"correlated": False}),
    "gamma": model_of(later(["a", "v"]), effects={"distribution": "gamma"}),
    "mass points": model_of(later(["a", "v"]), death(["b", "w"]), effects={"distribution": "mass_points"}),
    "stayers": model_of(
        first("v", stayers="1", stayers_effect="s"), later(["a", "v"], stayers="1", stayers_effect="s")
    ),
    "lognormal": model_of(bf.Birth(order="2+", family="lognormal", effect=["a", "v"])),
}


def by_moving_intercepts(model, histories, theta, keys, grid):
    """Each group's log-likelihood from the model without a level, in which a group's effect moves the intercepts."""
    plain = model
    for name, process in model.processes.items():
        plain = plain.update(name, effect=process.effect)
    problem, values = JointProblem(plain, histories), dict(zip(keys, theta, strict=True))
    own_keys, names = keys_of(problem.layout.table()), model.group_effect_names
    moves = np.zeros((len(names), len(own_keys)))
    for name, process in model.processes.items():
        if process.group_effect:
            loading = values.get(f"{name} loading:Intercept", 1)
            moves[names.index(process.group_effect), own_keys.index(f"{name} Intercept")] = loading
    corr = [value for key, value in values.items() if key.endswith(",".join(names)) and " corr " in key]
    v, weights = lattice(
        [values[f"effects sd {name}"] for name in names], corr, 81 if len(names) == 1 else 45
    )
    base, village = (
        np.array([values[key] for key in own_keys]),
        histories.women["village"].factorize(sort=True)[0],
    )
    sums = [np.bincount(village, problem.likelihood.by_woman(base + own, grid)) for own in v @ moves]
    return logsumexp(np.transpose(sums) + weights, axis=1)


@pytest.mark.parametrize("name", MODELS)
def test_every_family_and_shape_of_effects_against_moved_intercepts_and_differences(name):
    model, histories = MODELS[name], villages()
    problem, grid = (
        JointProblem(model, histories),
        GRID._replace(points=16 if name == "three axes" else 24, reach=4.5),
    )
    theta, likelihood = some_parameters(problem), problem.likelihood
    expected = by_moving_intercepts(model, histories, theta, keys_of(problem.layout.table()), grid)
    assert_allclose(likelihood.by_group(theta, grid), expected, atol=5e-4)
    value, gradient = likelihood.evaluate(theta, grid)
    assert value == pytest.approx(expected.sum(), abs=1e-3)
    assert_allclose(gradient, differences(lambda x: likelihood.value(x, grid), theta), atol=2e-3, rtol=1e-4)


def test_with_late_entry_a_groups_likelihood_is_divided_by_that_of_its_early_histories():
    model = model_of(first(["a", "v"]), later(["a", "w"]))
    histories = villages(entry_date=lambda own: np.minimum(own["birth_date"] + 24, own["end_date"] - 0.5))
    women, births = histories.women.drop(columns="entry_date"), histories.births[["woman_id", "birth_date"]]
    entry = histories.women.set_index("woman_id")["entry_date"]
    early = read(
        women.assign(end_date=entry.to_numpy()), births[births.birth_date < births.woman_id.map(entry)]
    )
    problem = JointProblem(model, histories)
    theta, likelihood = some_parameters(problem), problem.likelihood
    whole, before = (
        by_moving_intercepts(model, own, theta, keys_of(problem.layout.table()), GRID)
        for own in (read(women, births), early)
    )
    assert_allclose(likelihood.by_group(theta, GRID), whole - before, atol=5e-4)
    value, gradient = likelihood.evaluate(theta, GRID)
    assert value == pytest.approx((whole - before).sum(), abs=1e-3)
    assert likelihood.values(theta[None], GRID._replace(single=True))[0] == pytest.approx(value, abs=1e-3)
    assert_allclose(gradient, differences(lambda x: likelihood.value(x, GRID), theta), atol=2e-3, rtol=1e-4)


LOADED = {
    "loadings": model_of(later(["a", "v"], loading="income"), death("w", loading="education")),
    "categories": model_of(
        bf.WomanOutcome(outcome="education", family="multinomial", effect="w"),
        outcome("grade", "ordered_logit", ["a", "v"]),
        outcome("visits", "negative_binomial", ["a", "w"]),
    ),
}


@pytest.mark.parametrize("name", LOADED)
def test_given_its_effects_a_group_has_the_likelihood_of_the_model_with_both_levels_sampled(name):
    histories = villages()
    grades = np.random.default_rng(1).integers(3, size=len(histories.births))
    histories = read(histories.women, histories.births.assign(grade=grades, visits=grades[::-1] ** 2))
    problem, built = JointProblem(LOADED[name], histories), LOADED[name].to_pymc(histories, integrated=False)
    theta, likelihood, layout = some_parameters(problem), problem.likelihood, problem.layout
    standard, found = np.random.default_rng(2).normal(size=(len(SIZES), 2)), 0
    shared = standard @ np.linalg.cholesky([[1, -0.6], [-0.6, 1]]).T * theta[layout.groups.sd]
    for component in likelihood.components:
        rule = component.rule(theta, GRID)
        rule = rule._replace(points=0 * rule.points + 0.5 * theta[layout.sd] * (component.effects == ("a",)))
        found += likelihood.given(theta, component, rule, shared[..., None]).sum()
    values = {name: theta[own] for name, own in layout.table().groupby("variable").indices.items()}
    values |= {"effects_scaled": np.full((sum(SIZES), 1), 0.5), "group_effects_scaled": standard}
    values = {built[name]: own if built[name].ndim else own[0] for name, own in values.items()}
    assert found == pytest.approx(built["likelihood"].eval(values, mode="FAST_COMPILE"), abs=1e-8)
    gradient = likelihood.evaluate(theta, GRID)[1]
    assert_allclose(gradient, differences(lambda x: likelihood.value(x, GRID), theta), atol=1e-3)


@pytest.mark.parametrize(
    ("events", "sd", "corr"),
    [(3, [1.5, 2.0], 0.5), (50_000, [0.6, 1.0], 0.3), (20, [0.5, 0.5], 0.9999), (20, [1e-9, 0.5], 0.5)],
    ids=["large sds", "huge groups", "one effect twice", "no spread"],
)
def test_the_rule_finds_each_group_wherever_it_lies(events, sd, corr):
    rng, prior = np.random.default_rng(0), np.outer(sd, sd) * [[1, corr], [corr, 1]]
    root = np.linalg.cholesky(prior)
    truth = np.vstack([rng.normal(size=(6, 2)), [[5, 0]]]) @ root.T
    counts = rng.poisson(events * np.exp(truth))

    def own(v, axis):
        return counts[:, axis, None] * v - events * np.exp(v)

    def table(points, _):
        return own(points[:, 0], 0)[:, :, None] + own(points[:, 1], 1)[:, None]

    found = integrate_groups(prior, len(counts), 15, table, table)
    steps = np.array(list(product(np.linspace(-12, 12, 161), repeat=2)))
    for group, (mean, covariance) in enumerate(zip(found.mean, found.covariance, strict=True)):
        # A fine lattice in the standardised effects, over wherever the rule saw the mass.
        inverse = np.linalg.inv(np.linalg.cholesky(prior + 1e-12 * np.eye(2)))
        spread = np.linalg.cholesky(inverse @ covariance @ inverse.T)
        z = inverse @ mean + steps @ spread.T
        v = z @ root.T
        joint = own(v[:, 0], 0)[group] + own(v[:, 1], 1)[group] - 0.5 * (z * z).sum(axis=1)
        expected = logsumexp(joint) + np.log(0.15**2 * np.linalg.det(spread) / (2 * np.pi))
        assert found.log_likelihood[group] == pytest.approx(expected, abs=1e-4, rel=0)


def test_batches_and_the_order_of_the_women_change_nothing(monkeypatch):
    model, histories = MODELS["two on one axis"], villages()
    problem = JointProblem(model, histories)
    theta = some_parameters(problem)
    value, gradient = problem.likelihood.evaluate(theta, GRID)
    monkeypatch.setattr(episodes_module, "_BATCH", 9)
    other = JointProblem(model, read(histories.women[::-1], histories.births))
    assert len(other.episodes.batches) > 2
    assert other.likelihood.evaluate(theta, GRID)[0] == pytest.approx(value, abs=1e-9)
    assert_allclose(other.likelihood.evaluate(theta, GRID)[1], gradient, atol=1e-9)


def test_a_group_counts_by_its_mean_weight_and_its_women_by_their_shares():
    model = model_of(later(["a", "v"]), survey=bf.Survey(weights=True))
    histories = villages(weight=np.resize([0.0, 1.0, 2.5, 0.7], sum(SIZES)))
    problem, weight = JointProblem(model, histories), histories.women["weight"].to_numpy()
    theta, likelihood, number = some_parameters(problem), problem.likelihood, problem.episodes.groups.number
    (component,), (v, shares) = likelihood.components, lattice([0.4], [], 81)
    points = np.broadcast_to(v.T, (len(SIZES), 2, len(v)))
    hers, expected = likelihood.given(theta, component, component.rule(theta, GRID), points)[..., 0], 0
    for group in range(len(SIZES)):
        if (own := (number == group) & (weight > 0)).any():
            mean = weight[own].mean()
            expected += mean / weight.mean() * logsumexp(weight[own] / mean @ hers[own] + shares)
    value, gradient = likelihood.evaluate(theta, GRID)
    assert value == pytest.approx(expected, abs=1e-5)
    assert_allclose(gradient, differences(lambda x: likelihood.value(x, GRID), theta), atol=1e-4)
