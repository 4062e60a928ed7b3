"""Keys and terms in pairs, where the episodes or the simulator could pass over one of them."""

import datetime

import numpy as np
import pandas as pd
import pytest
from engine_helpers import parameter_table, random_histories, random_tables, read

import bayesfert as bf
from bayesfert.episodes.binding import bound
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.risk_set import find_segments
from bayesfert.simulation.parameters import Parameters
from bayesfert.simulation.population import stand_in_weights
from bayesfert.simulation.runner import Runner
from bayesfert.simulation.states import Moves
from bayesfert.simulation.unmodelled import unmodelled_deaths

#: Intercepts at which an event never comes, and a yes always does.
NEVER, ALWAYS = -50.0, 30.0


def women(size, **columns):
    return {"woman_id": np.arange(size), "birth_date": 1970.0, "end_date": 2010.0, **columns}


def one_child_each(size, **columns):
    return read(women(size, **columns), {"woman_id": np.arange(size), "birth_date": 1990.0})


def children_of(model, histories, truth):
    """Each woman's number of children in a simulation."""
    births = model.simulate(histories, parameter_table(truth), seed=1).births
    return np.bincount(births["woman_id"], minlength=len(histories.women))


def drawn_lives(model, histories, truth):
    """As a prediction draws them."""
    runner = Runner(model, histories)
    values = {tuple(row[:3]): row[3] for row in parameter_table(truth).to_numpy()}
    return runner.run([Parameters(runner.model, values, "the truth")], seed=1).lives


@pytest.mark.parametrize(("comparison", "chosen"), [("==", "a"), ("!=", "b")])
def test_missing_text_that_is_only_compared_has_a_term_of_its_own(comparison, chosen):
    kind = pd.Series(np.tile(["a", "b", None], 20))
    histories = read(
        women(60, kind=kind), {"woman_id": np.arange(60), "birth_date": 1990.0, "kilos": range(60)}
    )
    formula = f"I(kind {comparison} 'a')"
    model = bf.Model(p=bf.ChildOutcome(outcome="kilos", family="gaussian", formula=formula, missing="group"))
    wanted = np.column_stack([np.ones(60), kind == chosen, kind.isna()])
    rows = model.episodes(histories).risk_sets["p"].batches[0]
    np.testing.assert_array_equal(rows.design.matrix()[rows.row[rows.template]], wanted)
    truth = {"p Intercept": 1.0, f"p {formula}": 2.0, "p missing(kind)": 4.0, "p sigma": 0.0}
    drawn = model.simulate(histories, parameter_table(truth), seed=1).births["kilos"]
    np.testing.assert_allclose(drawn, wanted @ [1, 2, 4])


@pytest.mark.parametrize(
    ("where", "missing", "at_risk"),
    [
        ("~(kind == 'a')", "skip", [False, True, False]),
        ("kind != 'a'", "skip", [False, True, False]),
        ("not (x > 0 or age > 60)", "skip", [False, True, False]),
        ("~((x > 0) & (age > 60))", "skip", [True, True, True]),
        ("kind != 'a'", "group", [False, True, True]),
        ("~(x > 0)", "group", [False, True, True]),
    ],
)
def test_a_where_with_missing_values_chooses_the_same_women_in_a_simulation(where, missing, at_risk):
    histories = one_child_each(3, kind=["a", "b", None], x=[1.0, -1.0, np.nan])
    model = bound(bf.Model(p=bf.Birth(order=2, where=where, missing=missing)), histories)
    segments = find_segments(model.processes["p"], Lives.of(histories))[0]
    assert list(np.isin(range(3), segments.woman)) == at_risk
    assert list(children_of(model, histories, {"p Intercept": 1.0}) == 2) == at_risk


def test_a_where_on_a_drawn_outcome_does_not_keep_the_real_births():
    model = bf.Model(
        school=bf.WomanOutcome(outcome="schooled", family="logit"), p=bf.Birth(where="schooled == 1")
    )
    truth = {"school Intercept": ALWAYS, "p Intercept": NEVER}
    assert not children_of(model, one_child_each(2, schooled=[0.0, 1.0]), truth).any()


@pytest.mark.parametrize(
    ("first", "later", "kept"),
    [
        ({"gestation": 0.75}, {"gestation": 0.75}, [1, 0, 0]),
        ({"age": (20, 50)}, {}, [1, 1, 0]),
        ({}, {"age": (30, 50)}, [0, 0, 0]),
        ({"age": (20, 50)}, {"age": (30, 50)}, [2, 2, 0]),
    ],
)
def test_births_before_the_lowest_age_for_their_order_are_kept(first, later, kept):
    ages = np.array([15.5, 17, 18, 19, 22, 24])
    histories = read(women(3), {"woman_id": np.repeat(range(3), 2), "birth_date": 1970 + ages})
    model = bf.Model(first=bf.Birth(order=1, **first), later=bf.Birth(order="2+", **later))
    assert list(children_of(model, histories, {"first Intercept": NEVER, "later Intercept": NEVER})) == kept


def test_a_womans_outcome_counts_the_drawn_outcomes_of_her_children():
    histories = read(women(4), {"woman_id": range(4), "birth_date": 1990.0, "ill": [0.0, 0.0, 0.0, 1.0]})
    model = bf.Model(
        ill=bf.ChildOutcome(outcome="ill", family="logit"),
        worry=bf.WomanOutcome(outcome="worry", family="gaussian", formula="children(ill=1)"),
    )
    truth = {
        "ill Intercept": ALWAYS,
        "worry Intercept": 0.0,
        "worry children(ill=1)": 1.0,
        "worry sigma": 0.0,
    }
    assert (model.simulate(histories, parameter_table(truth), seed=1).women["worry"] == 1).all()


def test_a_count_of_drawn_categories_does_not_take_in_those_between():
    model = bf.Model(
        place=bf.ChildOutcome(outcome="place", family="multinomial", categories=["a", "b", "c"]),
        p=bf.Birth(formula="children(place=['a', 'c'])"),
    )
    truth = {"place b:Intercept": 0.0, "place c:Intercept": 0.0, "p Intercept": -2.0}
    with pytest.raises(bf.InputError, match=r"I\(children\(place='a'\) \+ children\(place='c'\)\)"):
        model.simulate(3, parameter_table(truth | {"p children(place=['a', 'c'])": 0.1}), seed=1)


@pytest.mark.parametrize("dates", [None, "decimal"])
def test_a_womans_outcome_sees_the_births_and_deaths_just_before_her_end_date(dates):
    """The second child died in its third year, of which little had passed. The third is of the last year."""
    births = pd.DataFrame({"woman_id": 0, "birth_date": [2000, 2007.8 if dates else 2008, 2010]})
    births.loc[1, ["death_age_min", "death_age_max"]] = 2.0, 3.0
    histories = read(women(1, ideal=2.0), births, dates=dates)
    process = bf.WomanOutcome(outcome="ideal", family="poisson", formula="children() + children(alive=True)")
    found = find_segments(process.bound(()), Lives.of(histories))[0].variables
    assert (found["children()"], found["children(alive=True)"]) == (3, 2)


@pytest.mark.filterwarnings("ignore:.*will count as twins")
@pytest.mark.parametrize("kind", [bf.Birth, bf.ChildDeath])
def test_new_years_day_ends_the_follow_up_of_whole_years_as_its_year_does(kind):
    lives = Lives.of(random_histories(60, whole_years=True))
    for year in range(1996, 2000):
        by_year, by_day = (
            find_segments(kind(family="logit", before=own), lives)[0]
            for own in (year, datetime.date(year, 1, 1))
        )
        np.testing.assert_array_equal(by_day.stop, by_year.stop)


def test_the_column_child_age_serves_where_the_children_have_no_dates():
    births = pd.DataFrame({"woman_id": [0, 0, 1], "child_age": [1.0, 3.0, 2.0], "height": [70.0, 95.0, 80.0]})
    histories = bf.read_histories(women=pd.DataFrame({"woman_id": [0, 1]}), births=births)
    model = bf.Model(p=bf.ChildOutcome(outcome="height", family="gaussian", formula="child_age"))
    assert list(model.episodes(histories)["p"]["child_age"]) == [1, 3, 2]


def test_outcomes_before_entry_are_counted_and_checked():
    births = {"woman_id": [0, 0, 1, 1], "birth_date": [1990.0, 2000.0] * 2, "place": ["c", "a", "a", "b"]}
    histories = read(women(2, entry_date=1995.0), births)
    model = bf.Model(p=bf.ChildOutcome(outcome="place", family="multinomial", categories=["a", "b"]))
    assert model.episodes(histories).account()[-1] == "  not counted: 2 children before entry_date"
    with pytest.raises(bf.InputError, match="is c for 1 child"):
        model.update("p", effect="care").episodes(histories)


def test_a_groups_effect_stays_the_groups_under_other_effects():
    model = bf.Model(p=bf.ChildDeath(effect="local"), effects=bf.Effects(levels={"local": "cluster"}))
    assert model.replace(effects=bf.Effects(correlated=False)).group_effect_names == ("local",)
    assert model.replace(effects=bf.Effects(levels={})).effect_names == ("local",)


def test_messages_name_pieces_in_words():
    own, births = random_tables(150)
    births = births.assign(death_date=births["death_date"].where(births["sex"] == "male"))
    histories = read(own, births.drop(columns=["death_age_min", "death_age_max"]))
    model = bf.Model(p=bf.ChildDeath(until=5 / 12, formula="steps(child_age, [1/12]):sex"))
    episodes = model.episodes(histories)
    assert "no deaths where child_age is under 1/12 and sex is female, or where" in episodes.warnings[0]
    assert "at age 5/12" in str(episodes)
    twice = "steps(child_age, [1/12]) + steps(I(child_age), [1/12])"
    with pytest.raises(bf.InputError, match=r"follows exactly from child_age \(1/12 or more\)"):
        model.update("p", formula=twice, step=1 / 12, family="logit").episodes(histories)


def test_exact_dates_in_place_of_whole_years_are_read_as_those_years():
    """Births in continuous time are drawn with exact dates, but the coefficients are those of whole years."""
    born = np.tile([1970, 1971], 10)
    births = {"woman_id": np.arange(20), "birth_date": 1990, "seen": 0.0}
    histories = read(women(20, birth_date=born, end_date=2010, asked=0.0), births, dates=None)
    model = bf.Model(
        p=bf.Birth(order=2, where="cohort <= 1970"),
        seen=bf.ChildOutcome(outcome="seen", family="gaussian", formula="birth_year + years_ago"),
        asked=bf.WomanOutcome(outcome="asked", family="gaussian", formula="age + cohort"),
    )
    truth = {"p Intercept": 1.0, "seen birth_year": 1.0, "seen years_ago": 100.0}
    truth |= {"asked age": 100.0, "asked cohort": 1.0}
    truth |= {f"{name} {term}": 0.0 for name in ("seen", "asked") for term in ("Intercept", "sigma")}
    lives = drawn_lives(model, histories, truth)
    assert list(np.bincount(lives.mother)) == [2, 1] * 10
    year = np.floor(lives.child_born)
    np.testing.assert_allclose(lives.of_children["seen"], year + 100 * (2010 - year))
    np.testing.assert_allclose(lives.of_women["asked"], born + 100 * (2010 - born))


@pytest.mark.parametrize(
    ("young", "older", "warned"),
    [
        ({"gestation": 0.75}, {}, True),
        ({"family": "logit"}, {}, True),
        ({"gestation": 0.75}, {"gestation": 0.75}, False),
        ({"family": "logit"}, {"family": "logit"}, False),
    ],
)
def test_processes_that_meet_at_an_age_say_if_they_overlap(young, older, warned):
    model = bf.Model(
        young=bf.Birth(order="2+", age=(15, 30), **young), older=bf.Birth(order="2+", age=(30, 50), **older)
    )
    assert any("count twice" in text for text in model.episodes(random_histories(60)).warnings) == warned


def test_weights_count_in_the_stand_ins_as_copies_of_the_women_would():
    own, births = random_tables(40)
    own = own.assign(weight=1 + np.arange(40) % 2, state="single")
    moves = ((0, "married", 18), (0, "widowed", 21), (1, "cohabiting", 17), (2, "married", 19))
    moves += ((3, "married", 20), (3, "widowed", 21), (4, "married", 20))
    changes = pd.DataFrame(
        [(woman, state, own["birth_date"][woman] + age) for woman, state, age in moves],
        columns=["woman_id", "state", "date"],
    )
    copied = [
        pd.concat([table, table[table["woman_id"] % 2 == 1].assign(woman_id=lambda t: t["woman_id"] + 40)])
        for table in (own, births, changes)
    ]
    model = bf.Model(
        union=bf.Transition(state="state", leaves="single", enters=["married", "cohabiting"]),
        later=bf.Birth(order="2+", formula="last_child_dead"),
        death=bf.ChildDeath(until=0.5),
    )

    def stand_ins(model, own, births, changes):
        lives = Lives.of(read(own, births, changes=changes))
        moves = Moves("state", model.of_type(bf.Transition), lives, stand_in_weights(model, lives))
        shares = np.maximum(moves.shares["union"], 0)
        return unmodelled_deaths(model, lives).shares, moves.rates, shares / shares.sum()

    weighted = stand_ins(model.replace(survey=bf.Survey(weights=True)), own, births, changes)
    plain = stand_ins(model, own, births, changes)
    for found, wanted, unweighted in zip(weighted, stand_ins(model, *copied), plain, strict=True):
        np.testing.assert_allclose(found, wanted)
        assert not np.allclose(found, unweighted)
