"""Default labels: each says what the coefficient is of, and nothing false."""

import numpy as np
import pandas as pd
import pytest

import bayesfert as bf
from bayesfert.presentation.words import Vocabulary
from bayesfert.specification.formula import parse_formula

LATER, CHILD = bf.Birth(order="2-5", age=(15, 45)), bf.ChildDeath(until=1)


def factor_of(process, term, **options):
    factor = parse_formula(term).factors[0]
    return Vocabulary(process.copy(update={"formula": term}), **options), factor


@pytest.mark.parametrize(
    ("process", "term", "groups"),
    [
        (CHILD, "steps(child_age, [1/12, 1/6, 1/2])", "under 1 month|1 month|2-5 months|6-11 months"),
        (bf.ChildDeath(age=(1, 5)), "steps(child_age, [1.5])", "12-17 months|18-59 months"),
        (bf.ChildDeath(), "steps(child_age, [7/365.25, 1])", "under 7 days|7 days to 1 year|1 year or more"),
        # An interval of exactly two months lies below this cut.
        (CHILD, "steps(interval, [0.1667])", "under 0.1667 years|0.1667 years or more"),
        (CHILD, "steps(interval, [2, 3])", "under 2 years|2 to under 3 years|3 years or more"),
        (CHILD, "steps(order, [2, 4])", "1|2-3|4 or more"),
        (LATER, "steps(order, [3.5])", "2-3|4-5"),
        (LATER, "steps(age, [20, 22.5])", "15-19|20 to 22.5|22.5 to 45"),
        (LATER, "steps(year, [1970, 1975])", "before 1970|1970-1974|1975 or later"),
        (LATER, "steps(children(), [1, 3])", "0|1-2|3 or more"),
        (LATER, "steps(income, [-1, 4])", "under -1|-1 to under 4|4 or more"),
        # A period is in the group of its start, so the second year lies wholly below a cut at 1.5.
        (bf.Birth(family="logit"), "steps(duration, [1.5])", "under 2 years|2 years or more"),
        (bf.Spell(), "steps(duration, [1, 2])", "up to 1 year|over 1 and up to 2 years|over 2 years"),
        (bf.Spell().bound(["age"]), "steps(age, [20, 25])", "under 20|20 to under 25|25 or more"),
    ],
)
def test_groups(process, term, groups):
    words, factor = factor_of(process, term)
    assert "|".join(words.of(factor.x).groups(factor.knots)) == groups


@pytest.mark.parametrize(
    ("process", "term", "label"),
    [
        (LATER, "I((cohort - 1980) / 10)", "woman's year of birth, per 10 years (centred at 1980)"),
        (CHILD, "I(cohort / 10 - 198)", "mother's year of birth, per 10 years (centred at 1980)"),
        (CHILD, "I(12 * interval)", "preceding birth interval, per month"),
        (CHILD, "I(wage / 1000)", "wage, per 1000 units"),
        (CHILD, "I(30 - mother_age)", "I(30 - mother_age)"),
        (CHILD, "I(mother_age / -5)", "I(mother_age / -5)"),
        (CHILD, "I(interval <= 0.75)", "preceding birth interval: up to 9 months"),
        (CHILD, "I(school != 'none')", "school other than 'none'"),
        (LATER, "I(children() > 0)", "number of children: 1 or more"),
        (LATER, "children(alive=True, sex='male', age=[0, 6])", "number of living sons aged 0-5"),
        (CHILD, "children(age=[0, 6])", "number of older siblings born in the preceding 6 years"),
        (CHILD, "happened(next_conception)", "next child conceived"),
        (bf.Birth(order=1, origin=12), "duration", "time since age 12, per year"),
        (bf.Birth(order=2, gestation=0.75), "log(duration)", "log of time since last conception in years"),
        (bf.Spell(), "interval", "interval"),
    ],
)
def test_numbers(process, term, label):
    words, factor = factor_of(process, term)
    assert words.number(factor.x) == label


def by_label(table):
    """The cells of each line of a printed table, by its label."""
    lines = (line.strip().split("   ") for line in repr(table).splitlines())
    return {label: [cell.strip() for cell in cells if cell] for label, *cells in lines}


def fitted(histories, **processes):
    return bf.Model(**processes).fit(histories, method="mle", seed=1, draws=10, cores=1, progress=False)


def test_a_spell_that_ends_on_a_cut_counts_where_its_label_says():
    stops = np.repeat([1.0, 2.0, 3.0], 20)
    spells = pd.DataFrame({"woman_id": range(60), "spell_id": 1, "start": 0.0, "stop": stops, "event": 1})
    fit = fitted(bf.read_histories(spells=spells), job=bf.Spell(formula="steps(duration, [2]) - 1"))
    cells = by_label(bf.table(fit))
    # 40 spells end in 100 years, and then 20 in 20.
    assert (cells["up to 2 years"][0][:4], cells["over 2 years"][0][:4]) == ("0.40", "1.00")


@pytest.fixture(scope="module")
def histories():
    simulated = bf.datasets.simulated(300)
    women = simulated.women.assign(rooms=np.arange(300) % 6, acres=np.arange(300) % 12 / 2)
    return bf.read_histories(women=women, births=simulated.births)


def test_a_column_of_whole_numbers_gets_whole_ranges_and_first_births_are_not_hidden(histories):
    formula = "steps(rooms, [1, 4]) + steps(acres, [2, 5]) + steps(interval, [2], ref=2) + sex * education"
    fit = fitted(histories, death=bf.ChildDeath(until=1, formula=formula, title="Before the first birthday"))
    cells = by_label(bf.table(fit, labels={"sex": "Child", "sex.male": "boy", "rooms.4+": "many"}))
    assert {"1-3", "many", "2 to under 5", "2 years or more, or none", "Before the first birthday"} <= {
        *cells
    }
    assert {"Child \u00d7 Education", "boy \u00d7 secondary"} <= {*cells}
    assert {"1-4", "2-5"} <= {*fit.summary()["level"]}
    assert bf.Model.from_toml(fit.model.to_toml()) == fit.model
    assert bf.plot_curves(fit.curve("death", "interval", at=[1, 3])).get_xlabel() == (
        "Preceding birth interval (years)"
    )


def test_a_row_of_two_fits_has_a_label_that_is_true_of_both(histories):
    def first(formula, end):
        return fitted(histories, first=bf.Birth(order=1, age=(15, end), formula=formula))

    young = first("steps(age, [25])", 30)
    assert "25-29" in by_label(bf.table(young))
    assert {"25 or more", "15-24"} <= {*by_label(bf.table({"a": young, "b": first("steps(age, [25])", 45)}))}
    assert {"age", "25+"} <= {*by_label(bf.table({"a": young, "b": first("slopes(age, [25])", 45)}))}


def test_a_threshold_is_not_passed_off_as_an_odds_ratio():
    histories = bf.read_histories(women=pd.DataFrame({"woman_id": range(60), "level": [0, 1, 2] * 20}))
    fit = fitted(histories, level=bf.WomanOutcome(outcome="level", family="ordered_logit"))
    assert "Threshold (not a ratio)" in repr(fit)
