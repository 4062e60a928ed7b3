import numpy as np
import pandas as pd
import pytest

import bayesfert as bf
from bayesfert.cohort import estimate_progression, published_progression, rates_from_histories

pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")


def histories(*groups):
    """Each group is a number of women, their birth date, end date and weight, and their children's dates."""
    lives = [life for count, *life in groups for _ in range(count)]
    women = pd.DataFrame([own[:3] for own in lives], columns=["birth_date", "end_date", "weight"])
    births = pd.DataFrame(
        [(woman, date) for woman, own in enumerate(lives) for date in own[3]],
        columns=["woman_id", "birth_date"],
    )
    return bf.read_histories(women=women.assign(woman_id=women.index), births=births)


def test_rates_by_hand_with_twins_weights_and_a_year_seen_in_part():
    data = histories(
        (1, 1960.9, 1990.5, 3.0, [1985.1, 1985.1, 1990.2]),
        (1, 1960.2, 1990.5, 1.0, []),
        (1, 1960.5, 1986.5, 1.0, [1986.2]),
        (1, 1960.5, 1990.5, 1.0, [1987.9]),
    )
    with pytest.warns(bf.BayesfertWarning, match="typically has 4 women"):
        rates = rates_from_histories(data).sel(cohort=1960, age=slice(25, 30))
    assert rates.attrs["ages"] == "end-of-year"
    expected = [[1 / 4, 0, 1 / 3, 0, 0, np.nan], [1 / 4, 0, 0, 0, 0, np.nan], [0, 0, 0, 0, 0, np.nan]]
    np.testing.assert_allclose(rates[:3], expected)
    assert rates_from_histories(data, weights=True).sel(cohort=1960, order="1", age=25) == 3 / 6


def test_whole_years_are_observed_through_the_last():
    rates = rates_from_histories(histories((1, 1960, 1990, 1, [1990]), (1, 1960, 1990, 1, [])))
    np.testing.assert_array_equal(rates[0, 0].sel(age=[29, 30, 31]), [0, 0.5, np.nan])


@pytest.mark.parametrize("year", range(1990, 1994))
@pytest.mark.parametrize(("end", "rate"), [("-12-31", 0.5), ("", 0.5), ("-12-30", np.nan)])
def test_a_register_that_ends_with_a_year_keeps_that_year(year, end, rate):
    lives = [(1, "1960-05-04", f"{year}{end}", 1, births) for births in ([f"{year}-12-29"], [])]
    rates = rates_from_histories(histories(*lives))[0, 0].sel(age=slice(year - 1961, year - 1959))
    np.testing.assert_array_equal(rates, [0, rate, np.nan])


def test_a_sample_of_mothers_gives_no_rates():
    with pytest.raises(bf.InputError, match="only mothers"):
        rates_from_histories(histories((3, 1960.5, 1990.5, 1, [1985.5])))


@pytest.fixture(scope="module")
def two_generations():
    return histories(
        (50, 1930.5, 2000.5, 1, [1952.5, 1954.5]),
        (25, 1930.5, 2000.5, 1, [1957.5, 1970.5]),
        (25, 1930.5, 2000.5, 1, [1957.5]),
        (40, 1950.5, 2000.5, 2, [1972.5, 1976.5]),
        # Too recent to show long intervals.
        (99, 1975.5, 2000.5, 1, [1997.5, 1998.5]),
    )


def test_progression_by_hand(two_generations):
    with pytest.warns(bf.BayesfertWarning, match="Fewer than 30 births"):
        found = estimate_progression(two_generations, year_cuts=[1970], cohort_cuts=[1940])
    # In 1930's cohort all of the earlier half go on, and half of the later: three quarters in all.
    functions = found["function"].sel(parity=1, relative_age=[0, 0.25, 0.5, 0.75, 1])
    np.testing.assert_allclose(functions, [[4 / 3, 4 / 3, 1, 2 / 3, 2 / 3], [1, 1, 1, 1, 1]])
    young = found.sel(parity=1, from_age=20)
    np.testing.assert_array_equal(young["intervals"], np.eye(11)[[2, 4]])
    np.testing.assert_array_equal(young["births"], [50, 40])
    paper = published_progression()["intervals"].sel(parity=1, from_age=20, from_year=0)
    np.testing.assert_array_equal(found["intervals"].sel(parity=1, from_age=25, from_year=0), paper)


def test_weights_and_long_intervals(two_generations):
    found = estimate_progression(two_generations, age_cuts=[], weights=True)["intervals"][0, 0, 0]
    np.testing.assert_allclose(found[[1, 2, 4, 10]], np.array([0, 50, 80, 25]) / 155)


def test_estimates_by_period_reach_equation_1(two_generations, table):
    tables = estimate_progression(two_generations, age_cuts=[], year_cuts=[1970], cohort_cuts=[1940])
    rates = bf.cohort.read_rates(table(1960, 2010), ages="end-of-year")
    found = bf.cohort.standardise(rates, ratios=(0.85, 0.5), cohort=1960, progression=tables)
    np.testing.assert_allclose(found["predicted"][1, 4:], 0.5 * found["actual"][0, :-4])


def test_bad_requests(two_generations):
    with pytest.raises(bf.InputError, match="age_cuts must be a list of whole numbers that rise"):
        estimate_progression(two_generations, age_cuts=[30, 20])
    with pytest.raises(bf.InputError, match="Add older women"):
        estimate_progression(histories((99, 1975.5, 2000.5, 1, [1997.5, 1998.5])))
