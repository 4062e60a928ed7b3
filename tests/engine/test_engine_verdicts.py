"""A verdict rests on the tails too, draws more where that is all it needs, and lets no second mode vanish."""

from dataclasses import replace

import numpy as np
import pytest
from engine_helpers import fit_quietly, mode_of, parameter_table, population, read, summary
from scipy import special, stats

import bayesfert as bf
from bayesfert.inference import methods
from bayesfert.inference.rivals import Rivals
from bayesfert.inference.samplers import laplace, nuts, warm_up
from bayesfert.inference.samplers.chains import only_short
from bayesfert.posterior.problem import JointProblem

PLAIN = bf.Model(births=bf.Birth(order="2+", formula="education"))
LOADED = bf.Model(
    births=bf.Birth(order="2+", effect="a"),
    deaths=bf.ChildDeath(until=1, family="logit", effect="a", loading="1"),
)


@pytest.fixture(scope="module")
def lives():
    truth = {"births Intercept": -1.8, "births education low": 0.3}
    return PLAIN.simulate(population(100), parameter_table(truth), seed=1)


@pytest.fixture
def short_start(monkeypatch):
    monkeypatch.setattr(methods, "_FIRST_DRAWS", 60)
    monkeypatch.setattr(methods, "_MOST_DRAWS", 960)
    # Sound chains of 60 draws reach an R-hat of 1.13 by chance alone.
    monkeypatch.setattr("bayesfert.inference.samplers.chains._HOPELESS_R_HAT", 1.25)


@pytest.mark.parametrize("route", ["guided", "exact gradients", "laplace"])
def test_too_few_draws_are_made_up_unless_the_user_chose_them(lives, short_start, monkeypatch, route):
    if route == "exact gradients":
        monkeypatch.setattr(warm_up, "fit_guide", lambda *_: None)
    method = "laplace" if route == "laplace" else "nuts"
    fit, chosen = fit_quietly(PLAIN, lives, method), fit_quietly(PLAIN, lives, method, draws=60)
    made, least = fit.run["draws"]["made"], fit.summary()[["ess_bulk", "ess_tail"]].min(axis=None)
    assert fit.converged and least >= 400 and fit.idata.posterior.sizes["draw"] == made > 60
    assert (
        f" {int(least):,} " in fit.verdict
        and f"60 draws in each chain were too few, so {made}" in fit.verdict
    )
    assert fit.run["route"][-1] == f"{made // 2} draws in each chain are too few, so {made} are made."
    assert chosen.run["draws"] == {"first": 60, "made": 60, "most": 60} and "too few" not in chosen.verdict
    assert (fit.draws == fit_quietly(PLAIN, lives, method, cores=2).draws).all()
    if method == "nuts":
        assert not chosen.converged and (fit.draws[:, :60] == chosen.draws).all()


def test_the_draws_stop_at_their_cap(lives, short_start, monkeypatch):
    monkeypatch.setattr(methods, "_MOST_DRAWS", 120)
    fit = fit_quietly(PLAIN, lives, "nuts", chains=2)
    assert not fit.converged and "so 120 were made, the most unless you set --draws" in fit.verdict


def test_ctrl_c_while_drawing_more_keeps_the_first_draws(lives, short_start, monkeypatch):
    def sample(*arguments, draws, usual=nuts.sample_nuts, **options):
        return usual(*arguments, draws=60 if draws == 60 else 10, **options)._replace(complete=draws == 60)

    monkeypatch.setattr(warm_up, "fit_guide", lambda *_: None)
    monkeypatch.setattr(nuts, "sample_nuts", sample)
    fit = fit_quietly(PLAIN, lives, "nuts")
    assert not fit.complete and fit.run["draws"]["made"] == 60


@pytest.mark.parametrize(
    ("bulk", "tail", "r_hat", "short"),
    [(900, 300, 1.0, True), (900, 900, 1.02, True), (900, 900, 1.0, False), (20, 20, 1.3, False)],
)
def test_more_draws_are_only_for_chains_that_are_short(bulk, tail, r_hat, short):
    assert only_short(np.array([bulk]), np.array([tail]), np.array([r_hat])) == short


def test_the_tail_ess_of_weighted_draws_gives_the_error_of_a_quantile():
    x = np.random.default_rng(1).normal(size=(600, 2000))
    weights = special.softmax(0.5 * x, axis=1)
    variance = (weights * (x > stats.norm.ppf(0.95, 0.5))).sum(axis=1).var()
    found = np.median([laplace.tail_effective(a[:, None], b) for a, b in zip(x, weights, strict=True)])
    assert found == pytest.approx(0.05 * 0.95 / variance, rel=0.15)
    assert found < 0.5 / (weights[0] @ weights[0])


def test_a_guided_fit_says_what_diverging_means(lives, tmp_path):
    import xarray as xr

    fit = fit_quietly(PLAIN, lives, "nuts", draws=400)
    assert "no draw diverged from the sampler's guide" in fit.verdict
    fit.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", group="sample_stats", engine="h5netcdf") as stored:
        assert "guide" in stored["diverging"].attrs["description"]


def weakly_shared(seed):
    """Deaths cluster strongly and births hardly at all, which leaves the sign of the loading open."""
    truth = {"first Intercept": -1.5, "births Intercept": -1.8, "deaths Intercept": -1.5}
    truth |= {"deaths loading:Intercept": 40, "effects sd a": 0.03}
    whole = LOADED.replace(first=bf.Birth(order=1, age=(18, 45)))
    return whole.simulate(population(300), parameter_table(truth), seed=seed)


@pytest.fixture(scope="module")
def two_signs():
    """Of some simulated data sets, the one whose two signs are most evenly matched."""
    modes = [
        (mode_of(JointProblem(LOADED, own), flat=False), own) for own in map(weakly_shared, range(14, 20))
    ]
    return min(modes, key=lambda pair: pair[0].shortfalls[1] if pair[0].rivals else np.inf)


def test_the_share_of_the_other_sign_is_right_and_fails_the_fit(two_signs):
    mode, histories = two_signs
    wide = [stats.multivariate_t(m.x, 2 * m.root @ m.root.T, df=4, seed=1) for m in (mode, *mode.rivals)]
    x = np.vstack([own.rvs(1500) for own in wide])
    ratios = list(map(mode.target.value, x)) - special.logsumexp([own.logpdf(x) for own in wide], axis=0)
    share = special.softmax(ratios)[x[:, 2] * mode.x[2] < 0].sum()
    assert share > 0.1
    for method in ("nuts", "laplace"):
        fit = fit_quietly(LOADED, histories, method, draws=100, chains=2)
        assert fit.run["modes"][1]["share"] == pytest.approx(share, abs=0.03)
        assert not fit.converged and "another mode, where deaths loading:Intercept is" in fit.verdict
        assert "an effect of its own" in fit.verdict
    assert any("another maximum" in text for text in fit_quietly(LOADED, histories).run["warnings"])


def test_a_mode_that_was_sampled_is_named_and_fails_nothing(two_signs):
    rivals = Rivals.of(two_signs[0], map)
    values = np.repeat([own.theta for own in rivals.modes], (100 * rivals.shares).astype(int), axis=0)
    problems, warnings = rivals.findings(values)
    assert not problems and "another mode" in warnings[0]


def test_a_prior_that_settles_the_sign_removes_the_rival(two_signs):
    model = LOADED.replace(priors={"deaths.loading:Intercept": "normal(4, 0.5)"})
    fit = fit_quietly(model, two_signs[1], "laplace", draws=100)
    assert "another mode" not in " ".join([fit.verdict, *fit.run["warnings"]])


def test_a_smooth_term_keeps_the_rival(two_signs):
    births = bf.Birth(order="2+", formula="smooth(age, [25, 30, 35])", effect="a")
    mode = mode_of(JointProblem(LOADED.replace(births=births), two_signs[1]), flat=False)
    assert len(mode.shortfalls) == 2 and Rivals.of(mode, map).shares[1] > 0.02


def clustered(means, children=3):
    """Each woman's children have outcomes around her row of means."""
    women, rng = len(means), np.random.default_rng(1)
    values = np.repeat(means, children, axis=0)
    births = dict(zip("xyz", (values + 0.5 * rng.normal(size=values.shape)).T, strict=False))
    births |= {
        "woman_id": np.repeat(range(women), children),
        "birth_date": np.tile(1990 + 2 * np.arange(children), women),
    }
    return read({"woman_id": range(women), "birth_date": 1970.0, "end_date": 2000.0}, births)


def outcomes(names, **options):
    processes = {name: bf.ChildOutcome(outcome=name, family="gaussian", effect=name) for name in names}
    return bf.Model(**processes, **options)


def loaded_by_kind(loadings, link):
    """The effect on x has these loadings in three kinds of women, and this correlation with the effect on y."""
    u, v = np.random.default_rng(2).normal(size=(2, 450))
    kind = np.arange(450) % 3
    histories = clustered(np.c_[np.take(loadings, kind) * u, link * u + (1 - link**2) ** 0.5 * v])
    return replace(histories, women=histories.women.assign(kind=np.take(list("abc"), kind)))


@pytest.mark.parametrize("loadings", [(1, 1, -1), (1, -1, -1), (1, 1, 0.6)])
def test_each_group_gets_the_sign_of_its_loading(loadings, monkeypatch):
    def start(problem, flat, usual=JointProblem.start):
        theta, precision = usual(problem, flat)
        theta[problem.layout.processes["x"].loading] = (0, -2 * (min(loadings) > 0))
        return theta, precision

    # Each climb starts with a wrong sign.
    monkeypatch.setattr(JointProblem, "start", start)
    fit = fit_quietly(outcomes("xy").update("x", loading="kind"), loaded_by_kind(loadings, 0.7), draws=10)
    rows = fit.summary().set_index("term")["estimate"]
    assert [*(1 + rows["loading:kind"]), rows["corr"]] == pytest.approx([*loadings[1:], 0.7], abs=0.25)
    assert fit.converged


@pytest.mark.parametrize("correlated", [True, False])
def test_loadings_keep_one_sign_where_the_data_hardly_tell(correlated):
    model = outcomes("xy", effects=bf.Effects(correlated=correlated)).update("x", loading="kind")
    fit = fit_quietly(model, loaded_by_kind((1, 1, -1), 0.0), draws=10)
    found = fit.summary().query("term == 'loading:kind'")["estimate"]
    assert fit.converged and found.to_numpy() == pytest.approx([0, 0], abs=0.25)


def test_mass_points_have_rivals_but_their_labels_make_none():
    model = outcomes("x", effects=bf.Effects(distribution="mass_points", points=2))
    two, three = (np.repeat(centres, 30)[:, None] for centres in ([-2.0, 2.0], [-2.0, 0.0, 2.0]))
    fit = fit_quietly(model, clustered(two), "laplace", draws=100)
    assert fit.run["starts"][1] < 0.01 and fit.run["modes"] == []
    assert any("laplace can miss a long tail" in text for text in fit.run["warnings"])
    # Two points for three like groups: the middle one joins either side, and the data are their own mirror.
    histories = clustered(three)
    births = histories.births.assign(x=np.r_[(x := histories.births["x"].to_numpy())[:135], -x[134::-1]])
    fit = fit_quietly(model, replace(histories, births=births), "laplace", draws=100)
    assert fit.run["modes"][1]["share"] == pytest.approx(0.5, abs=0.1)
    assert not fit.converged and "Use fewer points, or normal effects" in fit.verdict


def test_a_singular_matrix_is_named_though_no_correlation_is_near_one():
    x, y = np.random.default_rng(0).normal(0, 0.4, (2, 80))
    births = clustered(np.c_[x, y, x + y]).births
    # The women's means lie exactly in a plane.
    means = births.groupby("woman_id")[["x", "y", "z"]].transform("mean")
    histories = read(
        {"woman_id": range(80), "birth_date": 1970.0, "end_date": 2000.0},
        births[["woman_id", "birth_date", "x", "y"]].assign(
            z=births["z"] - means["z"] + means["x"] + means["y"]
        ),
    )
    fit = fit_quietly(outcomes("xyz"), histories, draws=10)
    assert fit.summary().query("term == 'corr'").estimate.abs().max() < 0.95
    assert not fit.converged and "is singular (the effect z follows from x and y)" in fit.verdict
    points = outcomes("xyz", effects=bf.Effects(distribution="mass_points", points=3))
    assert "singular whatever the data" in " ".join(fit_quietly(points, histories, draws=10).run["warnings"])


def test_a_coefficient_without_a_maximum_is_not_said_to_have_one():
    births = {"woman_id": range(40), "birth_date": 1990.0, "y": [0, 0, 1, 0] * 10, "kind": list("ab") * 20}
    histories = read({"woman_id": range(40), "birth_date": 1970.0, "end_date": 2000.0}, births)
    fit = fit_quietly(bf.Model(p=bf.ChildOutcome(outcome="y", family="logit", formula="kind")), histories)
    assert 'no maximum for "P: Kind, b"' in repr(fit) and "was found" not in repr(fit)
    assert fit.verdict == "Converged, except that there is no estimate for p kind (b)."
    assert summary(fit).estimate["p Intercept"] == pytest.approx(0, abs=1e-3)
