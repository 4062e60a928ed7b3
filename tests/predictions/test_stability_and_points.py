from dataclasses import replace

import numpy as np
import pytest

import bayesfert as bf


@pytest.fixture(scope="module")
def cohorts(make):
    model = bf.Model(first=bf.Birth(order=1, formula="place"))
    samples = {}
    for name, town in (("old", 0.0), ("middle", 0.2), ("young", 0.6)):
        truth = make.parameters(("first", "Intercept", "", -2.5), ("first", "place", "town", town))
        samples[name] = model.simulate(make.women(400, place=["farm", "town"] * 200), truth, seed=len(name))
    return model, samples, {name: make.fitted(model, own) for name, own in samples.items()}


def test_wald_tests_match_those_of_the_groups_rates(cohorts):
    """The model is saturated, so its joint test is that of each place's log rate, with variance 1 / events."""
    _, samples, fits = cohorts
    rates, events = np.zeros((2, 3, 2))
    for row, histories in enumerate(samples.values()):
        years = np.full(400, 35.0)
        years[histories.mother] = histories.births["birth_date"] - 1965.25
        events[row] = np.bincount(histories.mother % 2)
        rates[row] = np.log(events[row] / years.reshape(-1, 2).sum(axis=0))

    def statistic(values, weights):
        return (weights * (values - np.average(values, axis=0, weights=weights)) ** 2).sum()

    result = bf.check_stability(fits)
    tests = result.tests.set_index("term")
    contrast, variance = rates[:, 1] - rates[:, 0], (1 / events).sum(axis=1)
    assert tests["statistic"]["place"] == pytest.approx(statistic(contrast, 1 / variance), rel=0.005)
    assert tests["statistic"]["all terms"] == pytest.approx(statistic(rates, events), rel=0.06)
    assert tests["df"].tolist() == [2, 2, 4]
    row = result.differences.query("term == 'place' and fit == 'young' and minus == 'old'").iloc[0]
    expected = contrast[2] - contrast[0] + np.array([-1.96, 1.96]) * np.sqrt(variance[0] + variance[2])
    assert [row["lower"], row["upper"]] == pytest.approx(expected, abs=0.002)


def test_posterior_differences_do_not_pair_the_draws_of_one_seed(cohorts, make):
    fits = {
        name: make.with_draws(cohorts[2][name], [0.0, x], 0.3) for name, x in (("old", 0.0), ("young", 0.5))
    }
    for fit in fits.values():
        fit.run = fit.run | {"method": "nuts"}
    row = bf.check_stability(fits, terms=["place"]).differences.iloc[0]
    assert [row["lower"], row["upper"], row["probability_positive"]] == pytest.approx(
        [-0.33, 1.33, 0.88], abs=0.04
    )


def test_fits_that_cannot_be_compared_are_refused(cohorts, make):
    model, samples, fits = cohorts
    old = fits["old"]
    with pytest.raises(bf.InputError, match="independent samples"):
        bf.check_stability({"a": old, "b": old})
    with pytest.raises(bf.InputError, match="two or more"):
        bf.check_stability({"a": old})
    with pytest.raises(bf.InputError, match="Did you mean 'place'"):
        bf.check_stability(fits, terms=["places"])
    plain = make.fitted(bf.Model(first=bf.Birth(order=1)), samples["young"])
    with pytest.raises(bf.InputError, match="differ in first"):
        bf.check_stability({"a": old, "b": plain})
    with pytest.raises(bf.InputError, match="differ in first"):
        bf.counterfactual(old, samples["old"], coefficients=plain)

    def with_places(*places):
        women = samples["young"].women.assign(place=np.resize(places, 400))
        return make.fitted(model, bf.read_histories(women=women, births=samples["young"].births))

    with pytest.raises(bf.InputError, match="different reference groups"):
        bf.check_stability({"a": old, "b": with_places("city", "town")})
    with pytest.warns(bf.BayesfertWarning, match=r"Not compared.*village"):
        result = bf.check_stability({"a": old, "b": with_places("farm", "town", "village")})
    assert result.tests["df"].tolist() == [1, 1, 2]


def test_the_table_finds_two_mass_points(make):
    effects = bf.Effects(distribution="mass_points")
    model = bf.Model(births=bf.Birth(effect="a"), effects=effects)
    truth = make.parameters(
        ("births", "Intercept", "", -2.5),
        *(("effects", "point", "a,1", -0.6), ("effects", "point", "a,2", 1.4)),
        *(("effects", "mass", "1", 0.7), ("effects", "mass", "2", 0.3)),
    )
    histories = model.simulate(make.women(500), truth, seed=1)
    table = bf.compare_mass_points(model, histories, points=[1, 2, 3], cores=1, progress=False).set_index(
        "points"
    )
    births = len(histories.births)
    plain = births * (np.log(births / (500 * 35)) - 1)
    assert table.loc[1, ["log_likelihood", "aic"]].tolist() == pytest.approx([plain, 2 - 2 * plain], rel=0.01)
    assert table["parameters"].tolist() == [1, 3, 5]
    assert table["bic"].idxmin() == 2
    assert table["smallest_mass"][2] == pytest.approx(0.3, abs=0.05)
    assert table["agreeing"][2] > 1
    with pytest.raises(bf.InputError, match="no effect"):
        bf.compare_mass_points(bf.Model(births=bf.Birth()), histories)
    with pytest.raises(bf.InputError, match="whole numbers"):
        bf.compare_mass_points(model, histories, points=3)


def test_all_numbers_of_points_are_fitted_to_the_same_women(make):
    """The model of one point has no loading, and so does not need the covariate that some women lack."""
    plain, women = bf.Model(births=bf.Birth()), make.women(100, x=np.where(np.arange(100) < 10, np.nan, 1.0))
    histories = plain.simulate(women, make.parameters(("births", "Intercept", "", -2.5)), seed=1)
    model, histories = plain.update("births", effect="a", loading="x"), replace(histories, drop_invalid=True)
    table = bf.compare_mass_points(model, histories, points=[1], cores=1, progress=False)
    complete = make.fitted(plain, histories.subset("x == 1"))
    assert table["log_likelihood"].item() == pytest.approx(complete.run["log_likelihood"])


def test_an_offset_is_no_part_of_a_test_of_stability(cohorts, make):
    model = bf.Model(first=bf.Birth(order=1, formula="place + offset(size)"))
    samples = {
        name: replace(own, women=own.women.assign(size=np.arange(400) % 3 * 1e-6))
        for name, own in cohorts[1].items()
    }
    with pytest.warns(bf.BayesfertWarning, match="Not compared"):
        tests = bf.check_stability({name: make.fitted(model, own) for name, own in samples.items()}).tests
    expected = bf.check_stability(cohorts[2]).tests
    assert tests["statistic"].tolist() == pytest.approx(expected["statistic"].tolist(), rel=0.01)
