"""The period rates that ``bayesfert check`` prints."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayesfert as bf
from bayesfert.checks.indicators import Period, indicator_lines
from bayesfert.cli.models import check


def text(histories):
    return " ".join(" ".join(indicator_lines(histories)).split())


def test_the_dhs_model_data_give_the_published_rates(data_folder):
    period = Period(bf.read_histories(data_folder / "dhs_model" / "ZZIR62FL.DTA"))
    assert period.total_fertility() == pytest.approx(4.718102, abs=1e-6)
    assert [1000 * period.mortality(age) for age in (1, 5)] == pytest.approx([88.5, 150.1], abs=0.05)


def test_the_synthetic_cohort_of_a_few_children():
    # Months from birth to interview, the month of death, and the number of such children.
    kinds = [
        (61, 0, 4),
        (61, None, 16),
        (30, 0, 3),
        (30, 8, 6),
        (30, None, 41),
        (9, 7, 2),
        (9, None, 8),
        (0, 0, 5),
    ]
    ago, died = np.repeat(np.array(kinds, dtype=float)[:, :2], [kind[2] for kind in kinds], axis=0).T
    recode = pd.DataFrame(
        {"caseid": range(len(ago)), "v008": 1386, "v011": 1000, "b3": 1386 - ago, "b7": died}
    )
    # The eldest are a month old when the window opens, so only their first band counts half.
    first = (4 / 2 + 3) / (20 / 2 + 50 + 10)
    # From 6 to 11 months, those born 9 months ago count half, and their deaths in full.
    fourth = (6 + 2) / (16 + 47 + 10 / 2)
    expected = 1 - (1 - first) * (1 - fourth)
    assert Period(bf.read_histories(recode)).mortality(1) == pytest.approx(expected)
    # Days change nothing, even at the ends of their months.
    days = recode.assign(b17=np.where(recode.index % 2, 1, 28), v016=30)
    assert Period(bf.read_histories(days)).mortality(1) == pytest.approx(expected)


def test_all_women_factors_give_an_ever_married_sample_the_rates_of_all(steady):
    women, births = steady
    months = {"v008": 1441, "v011": (women["birth_date"] - 1900) * 12 + 1}
    everyone = pd.DataFrame({"caseid": women["woman_id"], "v000": "AA7", **months})
    for slot, age in (("b3_01", 32), ("b3_02", 22)):
        born = everyone["v011"] + 12 * age
        everyone[slot] = born.where((born < 1441) & everyone["caseid"].isin(births["woman_id"]))
    # Two childless women in each four never married, and so were not asked.
    married = everyone[everyone["caseid"] % 4 < 2].assign(awfactt=200, v000="BB7")
    assert "0.50 children" in text(bf.read_histories(married))
    assert "with the all-women factors" in text(bf.read_histories(married))
    assert "lack the childless" in text(bf.read_histories(married.assign(awfactt=100, v020=1)))
    assert text(bf.read_histories([everyone, married])).count("0.50 children") == 2
    with pytest.warns(bf.BayesfertWarning) as caught:
        rates = [bf.cohort.rates_from_histories(bf.read_histories(each)) for each in (everyone, married)]
    np.testing.assert_allclose(*rates)
    assert sum("all-women factors" in str(each.message) for each in caught) == 1


def test_check_prints_the_rates_that_a_births_recode_allows(data_folder, capsys):
    check(str(data_folder / "dhs_model" / "ZZBR62FL.DTA"))
    out = " ".join(capsys.readouterr().out.split())
    assert "Rates (weighted) total fertility: not given, since the data lack the childless women" in out
    assert "infant mortality: 88.5 per 1,000, in the 60 months before the month of" in out
    assert "Deaths heap at 12 months: 480" in out


@pytest.fixture(scope="module")
def steady():
    """Forty women for each year of birth. Ten of them have children at 22 and 32, and weigh three times."""
    born = np.repeat(np.arange(1960, 2008) + 0.25, 40)
    mother = np.arange(len(born)) % 4 == 0
    women = pd.DataFrame({"woman_id": range(len(born)), "birth_date": born, "end_date": 2020.0 + 1e-7})
    births = pd.concat(women[mother].eval(f"birth_date = birth_date + {age}") for age in (22, 32))
    births = births.query("birth_date < 2020").drop(columns="end_date")
    return women.assign(weight=1.0 + 2 * mother), births


def test_total_fertility_of_a_steady_population(steady):
    women, births = steady
    assert Period(bf.read_histories(women=women, births=births)).total_fertility() == pytest.approx(1)
    plain = women.drop(columns="weight")
    assert Period(bf.read_histories(women=plain, births=births)).total_fertility() == pytest.approx(0.5)
    years = bf.read_histories(women=(plain // 1).assign(end_date=2019), births=births // 1)
    assert (
        "(not weighted) total fertility: 0.50 children per woman aged 15-49, in the years 2017 to 2019"
        in text(years)
    )
    assert "infant mortality: not given, since the dates are whole years" in text(years)


def test_a_register_counts_only_the_time_observed(steady):
    women, births = steady
    # Two childless women in each four are unseen in the last three years: one has left, one has not come.
    turn = women["woman_id"] % 4
    women = women.assign(
        end_date=np.where(turn == 1, 2015.5, 2020.0), entry_date=np.where(turn == 2, 2020.0, 2008.0)
    )
    found = text(bf.read_histories(women=women.drop(columns="weight"), births=births))
    assert "1.00 children per woman aged 15-49, in the 3 years from 2017.0 to 2020.0" in found


def test_rates_that_the_data_cannot_give_say_why(steady):
    women, births = steady
    histories = bf.read_histories(women=women, births=births)
    assert "infant mortality: not given, since the data have no deaths" in text(histories)
    older = histories.without(np.flatnonzero(women["birth_date"] > 1995), "")
    assert "too few women are aged 15-19 in" in text(older)
    # One child in ten dies in its first month, and none later.
    dying = births.assign(death_date=(births["birth_date"] + 0.01).where(births["woman_id"] % 40 == 0))
    histories = bf.read_histories(women=women, births=dying)
    assert Period(histories).mortality(1) == pytest.approx(0.1, rel=0.002)
    assert "under-five mortality: not given, since the data have no deaths after the first" in text(histories)
    pooled = replace(histories, women=histories.women.assign(survey=np.where(women.index % 8 < 4, "a", "b")))
    assert text(pooled).count("total fertility: 1.00") == 2


def test_exact_dates_show_no_heaping(data_folder):
    found = text(bf.read_histories(data_folder / "skelleftea"))
    assert "Deaths by month of age" in found
    assert "heap" not in found
