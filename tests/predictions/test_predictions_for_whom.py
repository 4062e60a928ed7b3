"""Which women a result is for, where features meet. Births come at constant rates, from age 20 to 40."""

from dataclasses import replace

import numpy as np
import pytest

import bayesfert as bf
from bayesfert import progress

QUICK = {"draws": 40, "size": 200, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")


def children(result, **labels):
    table = result.summary[result.summary["quantity"] == "children"]
    for name, label in labels.items():
        table = table[table[name] == label]
    return table["estimate"].tolist()


@pytest.fixture(scope="module")
def histories(make):
    """Women of 25, of whom every other lives in a town."""
    town = np.arange(200) % 2
    women = make.women(200, 25.0, town=1.0 * town, weight=1.0 + 3 * town)
    return bf.Model(b=bf.Birth(age=(20, 40))).simulate(
        women, make.parameters(("b", "Intercept", "", -1.5)), seed=1
    )


def sure(make, histories, rates, survey=None, **keys):
    model = bf.Model(b=bf.Birth(age=(20, 40), **keys), survey=survey)
    return make.with_draws(make.fitted(model, histories), np.log(rates))


def test_women_are_chosen_by_their_real_values(make, histories):
    noisy = replace(histories, women=histories.women.assign(rich=np.arange(200) % 4 == 0))
    fit, contrast = sure(make, noisy, [0.1, 2, 3], formula="town + rich"), {"town": [0, 1]}
    # Half of the villagers are rich, and nobody in a town.
    result = bf.predict(fit, noisy, contrast=contrast, by="town", **QUICK)
    assert children(result, group="0", measure="prediction") == pytest.approx([4, 8], rel=0.03)
    assert children(result, group="1", measure="prediction") == pytest.approx([2, 4], rel=0.03)
    result = bf.predict(fit, noisy, values={"town": 0}, where="town == 1", **QUICK)
    assert children(result) == pytest.approx([2], rel=0.03)
    with pytest.raises(bf.InputError, match="'town' is set for everyone"):
        bf.predict(fit, noisy, contrast=contrast, where="town == 1 and years_ago < 3", **QUICK)


def test_women_whom_the_births_skip_do_not_count(make, histories):
    town = histories.women["town"].mask(np.arange(200) < 100)
    lacking = replace(histories, women=histories.women.assign(town=town))
    fit = sure(make, lacking, [0.1, 2], formula="town", missing="skip")
    result = bf.predict(fit, lacking, **QUICK)
    assert children(result) == pytest.approx([3], rel=0.03)
    assert any("leave out the 100 women" in note for note in result.notes)
    moved = bf.counterfactual(fit, lacking, values={"town": 1}, **QUICK)
    assert children(moved) == pytest.approx([3, 4, 1], rel=0.05)
    assert bf.check_parity(fit, lacking, ages=[24], **QUICK).joint["women"].item() == 100
    ahead = bf.predict_women(fit, lacking, [100, 200], **QUICK).summary.query(
        "quantity == 'further children'"
    )
    assert ahead["estimate"].tolist() == pytest.approx([np.nan, 1.5], rel=0.04, nan_ok=True)


def test_women_whom_no_birth_process_chooses_do_not_count(make, histories):
    fit = sure(make, histories, [0.2], where="town and age < 30")
    assert children(bf.predict(fit, histories, **QUICK)) == pytest.approx([2], rel=0.03)
    with pytest.raises(bf.InputError, match="That leaves nobody"):
        bf.predict(fit, histories, contrast={"town": [1, 0]}, **QUICK)


def test_paths_change_no_weights(make, histories):
    fit = sure(make, histories, [0.1, 2], bf.Survey(weights=True), formula="town")
    paths = replace(histories, women=histories.women.assign(weight=1.0))
    assert children(bf.counterfactual(fit, histories, paths=paths, **QUICK), measure="change") == [0]


def test_paths_must_keep_the_changes_of_a_modelled_state(make):
    women = make.women(50, state="a", x=0.0)
    model = bf.Model(move=bf.Transition(state="state", leaves="a", enters="b"))
    lives = model.simulate(women, make.parameters(("move", "Intercept", "", -2)), seed=1)
    paths = replace(lives, changes=lives.changes.drop(columns="state").assign(x=1.0))
    with pytest.raises(bf.InputError, match="changes of paths lack state"):
        bf.counterfactual(make.fitted(model, lives), lives, paths=paths, **QUICK)


def test_some_women_can_be_given_any_group_of_the_fit(make, histories):
    place = histories.women["town"].map({0: "farm", 1: "town"}).astype("category")
    everyone = replace(histories, women=histories.women.assign(place=place))
    fit, farms = sure(make, everyone, [0.1, 2], formula="place"), everyone.subset("place == 'farm'")
    assert children(bf.predict(fit, farms, values={"place": "town"}, **QUICK)) == pytest.approx([4], rel=0.03)


def test_new_children_take_their_covariates_by_the_weights(make, histories):
    """Only the children of the towns, whose mothers have four times the weight, are born in a clinic."""
    clinic = histories.women["town"].to_numpy()[histories.mother]
    births = histories.births.assign(clinic=clinic, kilos=2 + clinic + np.arange(len(clinic)) % 3 / 10)
    model = bf.Model(
        b=bf.Birth(age=(20, 40)),
        k=bf.ChildOutcome(outcome="kilos", family="gaussian", formula="clinic"),
        survey=bf.Survey(weights=True),
    )
    fit = make.with_draws(make.fitted(model, own := replace(histories, births=births)), [-1.5, 0, 1, 0.1])
    result = bf.predict(fit, own, **QUICK)
    kilos = result.summary.set_index("quantity")["estimate"]["mean kilos"]
    assert kilos == pytest.approx(np.average(clinic, weights=1 + 3 * clinic), abs=0.02)
    assert any("take clinic from real children" in note for note in result.notes)


def test_a_fit_to_whole_years_is_pointed_out(make, histories):
    fit = sure(make, histories, [0.2])
    yearly = replace(fit, run=fit.run | {"whole_years": True, "women": 1})
    results = (
        bf.counterfactual(yearly, histories, coefficients=fit, **QUICK),
        bf.counterfactual(fit, histories, coefficients=yearly, **QUICK),
        bf.check_parity(yearly, histories, ages=[24], **QUICK),
        bf.check_posterior(yearly, histories, draws=10, seed=1, progress=False),
        bf.check_stability({"exact": fit, "yearly": yearly}),
    )
    assert all(any("whole years" in note for note in own.notes) for own in results)


def test_compiling_is_no_part_of_the_time_left(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "perf_counter", lambda: clock[0])
    with progress.Progress(True).stage("simulate", "Simulating lives", 6, compiles=True) as advance:
        for clock[0] in (62.0, 64.0):
            advance()
    assert capsys.readouterr().err.splitlines()[1:] == ["Simulating lives: about 8 seconds left ..."]
