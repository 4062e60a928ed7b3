"""Models with a level above the woman, as users write, fit and save them."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from command_line import exit_status
from engine_helpers import fit_quietly, read, summary
from numpy.testing import assert_allclose

import bayesfert as bf

TEXT = """
[process.births]
type = "birth"
formula = "rural"
effect = ["local_fertility", "fertility"]

[process.deaths]
type = "child_death"
until = 5
effect = "local_frailty"

[effects.levels]
local_fertility = "cluster"
local_frailty = "cluster"
"""
MODEL = bf.Model.from_toml(TEXT)
BIRTHS = MODEL.replace(deaths=None)
TRUTH = {"births Intercept": -2.0, "births rural": 0.3, "deaths Intercept": -3.0, "effects sd fertility": 0.5}
TRUTH |= {"effects sd local_fertility": 0.4, "effects sd local_frailty": 0.7}
TRUTH |= {"effects corr local_fertility,local_frailty": 0.5}


def local_effects(groups, rng):
    """They have exactly the moments of ``TRUTH``, however few they are."""
    z = rng.normal(size=(groups, 2))
    z = np.linalg.qr(z - z.mean(axis=0))[0] * np.sqrt(groups)
    return z @ np.linalg.cholesky([[0.16, 0.14], [0.14, 0.49]]).T


def tables(sizes, seed=0):
    """Lives under ``TRUTH``. Constant hazards need no simulator: a woman's births are a Poisson process."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    local = local_effects(len(sizes), rng)[cluster]
    years, rural = rng.uniform(5, 30, len(cluster)), cluster % 2 == 1
    rate = np.exp(-2 + 0.3 * rural + local[:, 0] + 0.5 * rng.normal(size=len(cluster)))
    mother = np.repeat(np.arange(len(cluster)), rng.poisson(rate * years))
    born = 2020 - years[mother] * rng.uniform(size=len(mother))
    died = born + rng.exponential(np.exp(3 - local[mother, 1]))
    women = {"woman_id": np.arange(len(cluster)), "birth_date": 2005 - years, "end_date": 2020.0}
    births = pd.DataFrame(
        {"woman_id": mother, "birth_date": born, "death_date": np.where(died < 2020, died, np.nan)}
    )
    # Births a few days apart would be taken for twins.
    births = births.sort_values(["woman_id", "birth_date"])
    births = births[~(births.groupby("woman_id")["birth_date"].diff() < 0.03)]
    return pd.DataFrame(women | {"cluster": cluster + 1, "rural": rural}), births


@cache
def histories():
    return read(*tables([1, 4, 10, 25] * 20))


def test_a_list_of_effects_is_sorted_by_level_and_survives_the_file():
    births, deaths = MODEL.processes.values()
    assert (births.effect, births.group_effect, deaths.effect) == ("fertility", "local_fertility", None)
    assert MODEL.level == "cluster" and "cluster" in MODEL.covariates
    assert bf.Model.from_toml(MODEL.to_toml()) == MODEL and "group_effect" not in MODEL.to_toml()
    assert "Effects of each cluster (normal, correlated): local_fertility, local_frailty" in repr(MODEL)
    written = bf.Birth(formula="rural", effect=["fertility", "local_fertility"])
    assert bf.Model(births=written, effects=bf.Effects(levels={"local_fertility": "cluster"})) == BIRTHS
    assert BIRTHS.update("births", effect="fertility").level is None
    assert BIRTHS.update("births", formula="1").processes["births"].group_effect == "local_fertility"
    assert bf.Birth(formula="I((rural | (age > 30)) * 2) + I(rural | rural)").variables == {"rural", "age"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"rural"', '"rural + (1 | cluster)"', 'local_frailty = "cluster"'),
        ('"rural"', '"(1 + log(age)|region/cluster)"', "pooled(region)"),
        ('local_fertility = "cluster"', "", "both the woman's"),
        ('"fertility"]', '"local_frailty"]', "both a group's"),
        ('"fertility"]', '"fertility", "third"]', "at most one effect of each level"),
        ('effect = "local_frailty"', 'effect = "frailty"', "No process has the effect 'local_frailty'"),
        ('local_frailty = "cluster"', 'local_frailty = "region"', "write pooled(region)"),
        ("[effects.levels]", '[effects.levels]\nthird = "cluster"', "at most two effects"),
        ("until = 5", 'stayers = "1"\nstayers_effect = "local_frailty"', "must be an effect of the woman"),
    ],
)
def test_a_faulty_model_gets_its_remedy(old, new, message):
    with pytest.raises(bf.InputError, match=re.escape(message)):
        bf.Model.from_toml(TEXT.replace(old, new))


SURVEYED = TEXT.replace('"cluster"', '"village"') + "[survey]\nclusters = true"


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        (
            TEXT,
            {"cluster": lambda w: w.cluster.mask(w.woman_id == 7)},
            r"1 woman has no cluster \(row .*drop-invalid",
        ),
        (TEXT, {"cluster": lambda w: w.cluster % 4}, r"only 4 groups .*row.*plain term C\(cluster\)"),
        (TEXT, {"cluster": lambda w: w.woman_id}, "No two women"),
        (
            TEXT,
            {"stratum": lambda w: w.woman_id == 7},
            r"not nested in the column stratum: 1 cluster .*cluster 3; row",
        ),
        (
            SURVEYED,
            {"village": lambda w: w.woman_id // 20},
            "groups and the survey's clusters are not nested.*row",
        ),
        (SURVEYED, {}, "no column 'village'"),
        (TEXT.replace('"rural"', '"rural + C(cluster)"'), {}, "'cluster' gives each cluster"),
        (
            TEXT.replace('"rural"', '"pooled(cluster)"'),
            {},
            "'cluster' gives each cluster .*row.*Remove the term",
        ),
        (
            TEXT.replace('"rural"', '"name"'),
            {"name": lambda w: "c" + w.cluster.astype(str)},
            "'name' gives each",
        ),
    ],
)
def test_faulty_groups_get_status_2_with_the_rows(text, columns, message, tmp_path, capsys):
    women, births = tables([1, 4, 10, 25] * 3)
    women.assign(**columns).to_csv(tmp_path / "women.csv", index=False)
    births.to_csv(tmp_path / "births.csv", index=False)
    (tmp_path / "model.toml").write_text(text)
    model, data = str(tmp_path / "model.toml"), str(tmp_path)
    for command in (["check", data, "--model", model], ["fit", model, data, "--out", str(tmp_path / "out")]):
        assert exit_status(*command) == 2 and re.search(message, " ".join(capsys.readouterr().err.split()))


def test_a_group_that_changes_within_a_life_is_refused():
    women, births = tables([5] * 8)
    moved = read(women.drop(columns="cluster"), births.assign(cluster=np.arange(len(births)) % 8))
    with pytest.raises(
        bf.InputError, match=r"must be nested in their groups.* It changes for \d+ women \(row"
    ):
        MODEL.episodes(moved)


def test_warnings_and_women_without_a_group():
    women, births = tables([5] * 8)
    lacking = read(women.assign(cluster=women.cluster.mask(women.woman_id == 7)), births, drop_invalid=True)
    episodes = BIRTHS.episodes(lacking)
    assert episodes.histories.dropped["reason"].tolist() == ["cluster is missing"]
    assert "8 groups by cluster, of 4 to 5 women" in episodes.account()
    assert any("rests on only 8 groups" in text for text in episodes.warnings)
    mistaken = bf.Model(births=bf.Birth(effect="cluster")).episodes(histories())
    assert any('local = "cluster" under [effects.levels]' in text for text in mistaken.warnings)


def test_guatemalas_three_level_logit_is_the_published_one(data_folder):
    path = data_folder / "guatemala_immunisation" / "children.csv"
    children = pd.read_csv(path, dtype={"ord": str}).rename(columns={"mom": "woman_id"})
    children = children.assign(ord="order " + children["ord"], immun=children["immun"] == "Y")
    children["birth_date"] = 1980.0 + children.groupby("woman_id").cumcount()
    women = children.drop_duplicates("woman_id")[["woman_id", "comm"]].assign(
        birth_date=1955.0, end_date=1990.0
    )
    formula = "kid2p + mom25p + ord + ethn + momEd + husEd + momWork + rural + pcInd81"
    process = bf.ChildOutcome(
        outcome="immun", family="logit", formula=formula, effect=["mother", "community"]
    )
    model = bf.Model(immunised=process, effects=bf.Effects(levels={"community": "comm"}))
    fit = fit_quietly(model, read(women, children.drop(columns="comm")))
    found = summary(fit).set_axis([key.removesuffix(" Y") for key in summary(fit).index])
    assert fit.converged and fit.run["log_likelihood"] == pytest.approx(-1323.953, abs=0.02)
    for term, estimate, se in (
        ("kid2p", 1.7167, 0.2173),
        ("rural", -0.8883, 0.3062),
        ("pcInd81", -1.1498, 0.5004),
    ):
        assert_allclose(
            found.loc[f"immunised {term}", ["estimate", "sd"]].tolist(), [estimate, se], atol=0.05 * se
        )
    for effect, sd in (("mother", 2.316), ("community", 1.025)):
        row = found.loc[f"effects sd {effect}"]
        assert abs(row["estimate"] - sd) < 0.05 * row["sd"]


@pytest.mark.parametrize("sizes", [[1, 4, 10, 25] * 100, [1, 3000] + [150] * 25], ids=["small", "large"])
def test_recovery(sizes):
    fit = fit_quietly(MODEL, read(*tables(sizes)))
    found = summary(fit)
    assert fit.run["survey"] is None
    assert fit.converged and fit.run["integration"]["shift"] < 0.02 and fit.run["groups"] == len(sizes)
    assert ((found["estimate"] - pd.Series(TRUTH)) / found["sd"]).abs().max(skipna=False) < 3


def test_the_three_methods_agree_and_a_fit_is_saved(tmp_path):
    fits = {
        method: fit_quietly(MODEL, histories(), method, draws=300, chains=2)
        for method in ("nuts", "laplace", "mle")
    }
    nuts = summary(fits["nuts"])
    assert sorted(nuts.index) == sorted(TRUTH) and fits["nuts"].run["integration"]["shift"] < 0.05
    for method in ("laplace", "mle"):
        assert ((summary(fits[method])["estimate"] - nuts["estimate"]).abs() < 0.6 * nuts["sd"]).all()
        assert_allclose(summary(fits[method])["sd"], nuts["sd"], rtol=0.3)
    fits["nuts"].save(tmp_path / "fit.nc")
    loaded = bf.Fit.load(tmp_path / "fit.nc")
    assert loaded.model == MODEL and loaded.summary().equals(fits["nuts"].summary())
    assert list(loaded.idata.posterior["group_sd"]["group_effect"]) == ["local_fertility", "local_frailty"]


def test_the_sandwich_is_by_group():
    """Doubling each group makes no difference to a design that knows the copies to be one cluster."""
    women, births = tables([6] * 60)
    women = women.assign(village=women.cluster, weight=1.0 + women.cluster % 3)
    model = bf.Model.from_toml(SURVEYED + "\nweights = true").replace(deaths=None)
    copies = women.assign(woman_id=women.woman_id + 1000, village=women.village + 1000)
    twice = read(
        pd.concat([women, copies]), pd.concat([births, births.assign(woman_id=births.woman_id + 1000)])
    )
    one, two = (fit_quietly(model, own) for own in (read(women, births), twice))
    assert_allclose(summary(one)[["estimate", "sd"]], summary(two)[["estimate", "sd"]], atol=2e-4)
    assert "Each village counts by the mean weight" in one.run["survey"]
    # Where the groups hold several clusters each, they are the units.
    split = fit_quietly(model, read(women.assign(cluster=women.woman_id // 2), births))
    assert_allclose(summary(one)["sd"], summary(split)["sd"], atol=1e-6)


def test_the_pymc_model_has_a_term_for_each_group_and_can_be_extended():
    with pm.Model() as built:
        BIRTHS.to_pymc(histories(), parameters={"effects.sd.local_fertility": pm.HalfNormal("spread", 1.5)})
    assert built.named_vars_to_dims["events"] == ("group", "process")
    assert built.rvs_to_values[built["events"]].eval().shape == (80, 1)
    own, plain = (
        fit_quietly(BIRTHS, histories(), "laplace", draws=200, pymc_model=own) for own in (built, None)
    )
    assert ((summary(own)["estimate"] - summary(plain)["estimate"]).abs() < 0.25 * summary(plain)["sd"]).all()
