"""Sampling weights, clusters and strata."""

import io

import numpy as np
import pandas as pd
import pytest
from engine_helpers import fit_quietly, mode_of, random_tables, read
from in_r import run_r
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayesfert as bf
from bayesfert.posterior.problem import JointProblem

PROCESSES = {
    "births": bf.Birth(order="2+", formula="steps(duration, [2]) + place", effect="fertility"),
    "deaths": bf.ChildDeath(until=1, formula="sex + income"),
}


def model(**survey):
    return bf.Model(**PROCESSES, survey=bf.Survey(**survey))


@pytest.fixture(scope="module")
def tables():
    women, births = random_tables(600, seed=4)
    rng = np.random.default_rng(5)
    # Women of a cluster are alike, and the weights tell something about fertility.
    children = births.groupby("woman_id").size().reindex(women.woman_id, fill_value=0).to_numpy()
    cluster = np.argsort(np.argsort(children + rng.normal(0, 3, len(women)))) // 10
    weight = np.exp(rng.normal(0, 0.4, len(women)) + 0.05 * children)
    return women.assign(weight=weight, cluster=cluster, stratum=cluster % 7), births


def fitted(own, tables, method="mle", **columns):
    return fit_quietly(own, read(tables[0].assign(**columns), tables[1]), method, draws=250)


@pytest.mark.parametrize("method", ["mle", "laplace", "nuts"])
def test_unit_weights_change_nothing(tables, method):
    plain, weighted = (fitted(model(weights=own), tables, method, weight=1.0) for own in (False, True))
    assert_frame_equal(plain.summary(), weighted.summary())
    assert "all equal" in weighted.run["survey"]


def test_the_scale_of_the_weights_changes_nothing(tables):
    small, large = (
        fitted(model(weights=True, clusters=True), tables, weight=tables[0].weight * scale)
        for scale in (1, 1e6)
    )
    assert_frame_equal(small.summary(), large.summary(), rtol=1e-4)
    assert small.run["log_likelihood"] == pytest.approx(large.run["log_likelihood"])


def copied(tables, times):
    women, births = tables
    copies = [
        women[times > k].assign(woman_id=lambda t, k=k: t.woman_id + 1000 * k) for k in range(times.max())
    ]
    children = pd.concat(births.assign(woman_id=births.woman_id + 1000 * k) for k in range(times.max()))
    return pd.concat(copies), children[children.woman_id.isin(pd.concat(copies).woman_id)]


def test_a_weight_is_so_many_copies_of_a_woman(tables):
    times = np.arange(len(tables[0])) % 4
    weighted = fitted(model(weights=True, clusters=True), tables, weight=times).summary()
    copies = fitted(model(clusters=True), copied(tables, times)).summary()
    assert_allclose((weighted.estimate - copies.estimate) / copies.sd, 0, atol=0.02)
    assert_allclose(weighted.sd, copies.sd, rtol=0.01)


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_copies_within_a_cluster_add_no_certainty(tables, method):
    women = tables[0].assign(cluster=tables[0].woman_id).drop(columns=["stratum", "weight"])
    once = fitted(model(clusters=True), (women, tables[1])).summary()
    four = copied((women, tables[1]), np.full(len(women), 4))
    assert_allclose(fitted(model(clusters=True), four, method).summary().sd, once.sd, rtol=0.15)
    assert (fitted(model(), four).summary().sd < 0.65 * once.sd).all()


SCRIPT = """
options(survey.lonely.psu = "adjust")
show <- function(name, ...) {
  design <- svydesign(..., weights = ~weight, data = read.csv(paste0(name, ".csv")), nest = TRUE)
  m <- svyglm(event ~ I(duration >= 2) + place + income + offset(log(exposure)), subset(design, exposure > 0),
              family = quasipoisson(), control = list(epsilon = 1e-12))
  cat(sprintf("%s,%.10g,%.10g\\n", name, coef(m), SE(m)), sep = "")
}
show("clusters", ids = ~cluster, strata = ~stratum)
show("lonely", ids = ~cluster, strata = ~stratum)
show("weights", ids = ~woman_id)
"""


@pytest.fixture(scope="module")
def svyglm(tables):
    """For each design: our model, the histories, and R's estimates."""
    women, births = tables
    lonely = women.assign(stratum=np.where(women.cluster >= 58, women.cluster, women.stratum))
    process, ours, rows = bf.Birth(order="2+", formula="steps(duration, [2]) + place + income"), {}, {}
    for case, own in {"clusters": women, "lonely": lonely, "weights": women}.items():
        design = bf.Model(births=process, survey=bf.Survey(weights=True, clusters=case != "weights"))
        ours[case] = design, (histories := read(own, births))
        episodes = design.episodes(histories)["births"][["woman_id", "duration", "exposure", "event"]]
        merged = own.merge(episodes.astype({"woman_id": int, "event": int}), how="left")
        rows[case] = merged.fillna({"exposure": 0, "event": 0, "duration": 0})
    theirs = pd.read_csv(io.StringIO(run_r(SCRIPT, "survey", **rows)), names=["estimate", "sd"])
    return {case: (*own, theirs.loc[case].reset_index(drop=True)) for case, own in ours.items()}


@pytest.mark.parametrize("case", ["clusters", "lonely", "weights"])
def test_a_model_without_effects_matches_svyglm(svyglm, case):
    own, histories, expected = svyglm[case]
    fit = fit_quietly(own, histories)
    assert_allclose((fit.summary().estimate - expected.estimate) / expected.sd, 0, atol=0.005)
    assert_allclose(fit.summary().sd, expected.sd, rtol=1e-3)
    assert ("alone in their stratum (2)" in fit.run["survey"]) == (case == "lonely")


def test_mass_points_keep_their_draws_when_relabelled(tables):
    own = model().replace(effects=bf.Effects(distribution="mass_points", points=3))
    mode = mode_of(JointProblem(own, read(*tables)), flat=False)
    space, x = mode.target.space, np.random.default_rng(0).normal(size=(2, 9, len(mode.x)))
    relabelled = space.labelled_as(mode.x, x)
    assert_allclose(space.constrain(relabelled), space.constrain(x))
    places = space.layout.heterogeneity.points
    assert (relabelled[..., places].argsort() == mode.x[places].argsort()).all()


def test_a_fit_says_what_it_did_with_the_design(tables):
    used = fitted(model(weights=True, clusters=True), tables).run["survey"]
    assert (
        used == "The survey design was used: the weights, scaled to a mean of 1, and 60 clusters in 7 strata."
    )
    assert "weights and clusters were ignored" in fitted(model(), tables).run["survey"]
    assert "data's weights were ignored" in fitted(model(clusters=True), tables).run["survey"]
    plain = tables[0].drop(columns=["weight", "cluster", "stratum"]), tables[1]
    assert fitted(model(), plain).run["survey"] is None
    few = fitted(model(clusters=True), tables, cluster=tables[0].cluster % 14)
    assert any("7 degrees of freedom" in text for text in few.run["warnings"])


def test_a_design_that_cannot_be_used_is_refused(tables):
    women, births = tables
    with pytest.raises(bf.InputError, match="no column weight"):
        fitted(model(weights=True), (women.drop(columns="weight"), births))
    with pytest.raises(bf.InputError, match="one cluster"):
        fitted(model(clusters=True), tables, cluster=1, stratum=1)
    with pytest.raises(bf.InputError, match="cannot be sampled"):
        model(weights=True).to_pymc(read(women, births), integrated=False)
