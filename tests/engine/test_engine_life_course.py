"""The timeline, ``where``, age bands, transitions and missing values, against tables and loops written out here."""

import math
import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from engine_helpers import random_tables
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import bayesfert as bf
from bayesfert.episodes.admission import checked_segments
from bayesfert.episodes.lives import Lives
from bayesfert.episodes.risk_set import find_segments
from bayesfert.episodes.splitting import split

NAN = math.nan
STATES = ("single", "married", "separated", "widowed")


def episodes(histories, **processes):
    """The rows of the first process, without the checks that a handful of women could not pass."""
    model = bf.Model(**processes)
    name = next(iter(processes))
    process = model.processes[name].bound(())
    segments = checked_segments(model, histories)[1][name][0]
    pieces = split(process, segments)
    events, exposure = segments.counts(pieces.segment, pieces.start, pieces.stop)
    origin = segments.origin[pieces.segment]
    columns = {"woman": segments.woman[pieces.segment], "spell": segments.spell[pieces.segment]}
    columns |= {
        "from": origin + pieces.start,
        "to": origin + pieces.stop,
        "event": events,
        "exposure": exposure,
    }
    return pd.DataFrame(columns | segments.variables_at(pieces.segment, pieces.start))


def same(table, columns, rows):
    np.testing.assert_allclose(table[columns].to_numpy(float), rows, atol=1e-8)


@pytest.fixture(scope="module")
def one():
    """Married from 1990 to 1996 and from 1998. A son of 1992 dies in 1993, and a daughter is born in 1995."""
    return bf.read_histories(
        women=pd.DataFrame(
            {
                "woman_id": [1],
                "birth_date": 1970.0,
                "end_date": 2000.0,
                "marital": "single",
                "moved": "1994.5",
            }
        ),
        births=pd.DataFrame(
            {
                "woman_id": 1,
                "birth_date": [1992.0, 1995.0],
                "death_date": [1993.0, NAN],
                "sex": ["male", "female"],
            }
        ),
        changes=pd.DataFrame(
            {
                "woman_id": 1,
                "date": [1990.0, 1991.0, 1996.0, 1998.0],
                "marital": ["married", "married", "separated", "married"],
            }
        ),
        dates="decimal",
    )


def test_a_birth_process_row_by_row(one):
    terms = [
        "since(marital)",
        "children(alive=True)",
        "since(last_child_death)",
        "happened(moved)",
        "years_ago",
    ]
    table = episodes(one, p=bf.Birth(where="marital == 'married'", formula=" + ".join(terms), death_lag=0.75))
    same(
        table,
        ["from", "to", "event", *terms],
        [
            [1990, 1992, 1, 0, 0, NAN, 0, 10],
            [1992, 1993.75, 0, 2, 1, NAN, 0, 8],
            [1993.75, 1994.5, 0, 3.75, 0, 0, 0, 6.25],
            [1994.5, 1995, 1, 4.5, 0, 0.75, 1, 5.5],
            [1995, 1996, 0, 5, 1, NAN, 1, 5],
            [1998, 2000, 0, 0, 1, NAN, 1, 2],
        ],
    )


def test_a_transition_row_by_row(one):
    terms = ["duration", "children(age=[0, 2])", "entered(marital, 'married')", "since(last_birth)"]
    parting = bf.Transition(state="marital", leaves="married", enters="separated", formula=" + ".join(terms))
    same(
        episodes(one, p=parting),
        ["from", "to", "event", *terms],
        [
            [1990, 1992, 0, 0, 0, 1, NAN],
            [1992, 1994, 0, 2, 1, 1, 0],
            [1994, 1995, 0, 4, 0, 1, 2],
            [1995, 1996, 1, 5, 1, 1, 0],
            [1998, 2000, 0, 0, 0, 2, 3],
        ],
    )
    same(episodes(one, p=parting.copy(update={"formula": "age_at_origin"})), ["age_at_origin"], [[20], [28]])
    marriage = bf.Transition(
        state="marital", leaves=["single", "separated"], enters="married", formula="duration"
    )
    same(
        episodes(one, p=marriage),
        ["from", "to", "event", "duration"],
        [[1985, 1990, 1, 0], [1996, 1998, 1, 0]],
    )


def test_in_periods_a_transition_sees_only_earlier_ones(one):
    parting = bf.Transition(
        state="marital", leaves="married", enters="separated", formula="children()", family="logit", step=2
    )
    same(
        episodes(one, p=parting),
        ["from", "event", "children()"],
        [[1990, 0, 0], [1992, 0, 0], [1994, 0, 1], [1996, 1, 2], [1998, 0, 2]],
    )


def test_with_gestation_covariates_are_those_at_conception(one):
    table = episodes(one, p=bf.Birth(order=2, gestation=0.75, formula="children() + since(last_birth)"))
    same(
        table,
        ["from", "to", "event", "children()", "since(last_birth)"],
        [[1991.25, 1992, 0, 0, NAN], [1992, 1994.25, 1, 1, 0]],
    )


def test_the_next_conception_counts_from_its_moment_and_ends_follow_up_early():
    histories = bf.read_histories(
        women=pd.DataFrame({"woman_id": [1], "birth_date": 1970.0, "end_date": 2000.0}),
        births=pd.DataFrame({"woman_id": 1, "birth_date": [1995.0, 1997.0], "death_date": [1996.5, 1999.5]}),
        dates="decimal",
    )
    terms = ["happened(next_conception)", "children(alive=False)", "years_ago"]
    table = episodes(histories, p=bf.ChildDeath(age=(1, 5), formula=" + ".join(terms)))
    rows = [[1996, 1996.25, 0, 0, 0, 5], [1996.25, 1996.5, 1, 1, 0, 5], [1998, 1999.25, 0, 0, 1, 3]]
    same(table, ["from", "to", "event", *terms], rows)


@pytest.mark.parametrize(
    ("gestation", "wedding", "marital"), [(0, 1101, 0), (0.75, 1092, 0.5), (0.75, 1091, 1)]
)
def test_a_wedding_in_the_month_of_a_birth_or_of_a_conception(gestation, wedding, marital):
    histories = bf.read_histories(
        women=pd.DataFrame({"woman_id": [1], "birth_date": 841, "end_date": 1200, "marital": "single"}),
        births=pd.DataFrame({"woman_id": 1, "birth_date": [1101]}),
        changes=pd.DataFrame({"woman_id": 1, "date": [wedding], "marital": ["married"]}),
        dates="cmc",
    )
    table = episodes(histories, p=bf.Birth(where="marital == 'married'", gestation=gestation))
    assert table["event"].sum() == pytest.approx(marital)
    wed = episodes(
        histories, p=bf.Transition(state="marital", leaves="single", enters="married", formula="children()")
    )
    assert wed["event"] @ wed["children()"] == pytest.approx(0.5 * (wedding == 1101))


def test_whole_years():
    histories = bf.read_histories(
        women=pd.DataFrame({"woman_id": [1], "birth_date": 1970, "end_date": 1990, "marital": "single"}),
        births=pd.DataFrame({"woman_id": 1, "birth_date": [1987]}),
        changes=pd.DataFrame({"woman_id": 1, "date": [1986, 1989], "marital": ["married", "single"]}),
    )
    keys = {"state": "marital", "leaves": "married", "enters": "single"}
    table = episodes(
        histories, p=bf.Transition(**keys, family="logit", formula="duration + children() + years_ago")
    )
    rows = [[1987, 0, 1, 0, 3], [1988, 0, 2, 1, 2], [1989, 1, 3, 1, 1]]
    same(table, ["from", "event", "duration", "children()", "years_ago"], rows)
    with pytest.raises(bf.InputError, match='family = "cloglog"'):
        episodes(histories, p=bf.Transition(**keys))


def tables(size=150, seed=3):
    """Untidy lives with unions, a date of moving and dated spells."""
    (women, births), rng, changes = random_tables(size, seed), np.random.default_rng(seed), []
    for woman in women.itertuples():
        date, state = woman.birth_date + 13, "single"
        while (date := date + 0.1 + rng.exponential(5)) < woman.end_date:
            state = "married" if state != "married" else rng.choice(STATES[2:], p=[0.8, 0.2])
            changes.append((woman.woman_id, date, state))
    moved = (women["birth_date"] + rng.uniform(10, 50, size)).where(lambda date: date < women["end_date"])
    spells = pd.DataFrame(
        {"woman_id": women["woman_id"], "spell_id": 1, "start": 0.0, "event": rng.integers(2, size=size)}
    )
    spells = spells.assign(origin_date=women["birth_date"] + 16, stop=rng.uniform(0.5, 6, size))
    return {
        "women": women.assign(marital="single", moved=moved),
        "births": births,
        "changes": pd.DataFrame(changes, columns=["woman_id", "date", "marital"]),
        "spells": spells,
    }


def by_month(given):
    """The same lives with century-month codes. Deaths keep their dates or intervals."""
    coded = {}
    for name, table in given.items():
        dates = [own for own in table if own.endswith("date") or own == "moved"]
        coded[name] = table.assign(**{own: np.floor((table[own] - 1900) * 12) + 1 for own in dates})
    late = coded["births"]["death_age_min"].notna()
    coded["births"].loc[late, ["death_age_min", "death_age_max"]] = NAN
    return bf.read_histories(**coded, dates="cmc")


@pytest.fixture(scope="module")
def lives():
    return bf.read_histories(**tables(), dates="decimal")


@pytest.fixture(scope="module")
def monthly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return by_month(tables(900))


def rows_of(histories):
    """Each woman's own row, her children and her changes."""
    tables = [list(table.itertuples()) for table in (histories.births, histories.changes)]
    return [
        (her, *([own for own in rows if own.woman_id == her.woman_id] for rows in tables))
        for her in histories.women.itertuples()
    ]


def plainly(her, births, changes, now):
    """Each term for one woman at one moment, by loops over her rows."""
    kids = [own for own in births if own.birth_date <= now]
    changes = [own for own in changes if own.date <= now]

    def born(kid):
        return min(own.birth_date for own in kids if abs(own.birth_date - kid.birth_date) < 0.03)

    def died(kid):
        date = np.fmin(kid.death_date, kid.birth_date + (kid.death_age_min + kid.death_age_max) / 2)
        return math.inf if math.isnan(date) else date

    latest = [kid for kid in kids if born(kid) == born(kids[-1])]
    loss = max(map(died, latest), default=math.inf)
    return {
        "children(alive=True, sex='male')": sum(died(kid) > now and kid.sex == "male" for kid in kids),
        "children(alive=False)": sum(died(kid) <= now for kid in kids),
        "children(age=[1, 6], ill=1)": sum(1 <= now - born(kid) < 6 and kid.ill == 1 for kid in kids),
        "since(marital)": now - changes[-1].date if changes else NAN,
        "entered(marital, 'married')": sum(own.marital == "married" for own in changes),
        "since(moved)": now - her.moved if her.moved <= now else NAN,
        "since(last_birth)": now - born(kids[-1]) if kids else NAN,
        "since(last_child_death)": now - loss if loss <= now else NAN,
        "years_ago": her.end_date - now,
        "age": now - her.birth_date,
    }


KINDS = {
    "birth": bf.Birth,
    "spell": bf.Spell,
    "transition": lambda **keys: bf.Transition(
        state="marital", leaves=["married", "single"], enters=["separated", "married"], **keys
    ),
}


@pytest.mark.parametrize("family", ["hazard", "logit"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_term_against_loops(lives, kind, family):
    few = lives.subset("income > 0.7")
    women = rows_of(few)
    terms = list(plainly(*women[0], 2000))
    table = episodes(few, p=KINDS[kind](formula=" + ".join(terms), family=family))
    # A twin is born two days after its delivery, and a period's first moment belongs to the events before it.
    table = table[table["to"] - table["from"] > 0.03].sample(120, replace=True, random_state=1)
    for _, row in table.iterrows():
        for shift in (0.01, row["to"] - row["from"] - 0.01) if family == "hazard" else (0.0,):
            expected = plainly(*women[int(row["woman"])], row["from"] + shift + 1e-7)
            if family != "hazard" and expected["since(last_birth)"] < 0.01:
                continue
            for name, value in expected.items():
                pace = -1 if name == "years_ago" else name.startswith(("since", "age"))
                assert row[name] + pace * shift == pytest.approx(value, abs=1e-6, nan_ok=True), name


NUMBERS = {"year": (1985, 2010), "years_ago": (0, 20), "children()": (0, 4), "income": (-1, 1)}
NUMBERS |= {"children(alive=True, age=[0, 3])": (0, 2), "entered(marital, 'married')": (0, 3)}
CLOCKS = {"age": (15, 40), "duration": (0, 5), "since(marital)": (0, 6), "age - since(last_birth)": (18, 35)}


def conditions(numbers):
    def compared(name):
        cut = st.integers(numbers[name][0] * 12, numbers[name][1] * 12)
        return st.builds(
            lambda sign, cut: f"{name} {sign} {cut}/12", st.sampled_from(["<", "<=", ">", ">="]), cut
        )

    plain = st.sampled_from(sorted(numbers)).flatmap(compared)
    plain |= st.sampled_from(["marital == 'married'", "happened(moved)", "happened(last_child_death)"])
    return plain | st.builds("({}) {} ({})".format, plain, st.sampled_from("&|"), plain)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.data(), st.sampled_from([*KINDS, "death"]), st.sampled_from(["hazard", "cloglog"]), st.booleans())
def test_any_where_and_its_complement_conserve_events_and_exposure(
    lives, monthly, data, kind, family, coarse
):
    where = data.draw(conditions(NUMBERS if kind == "death" else NUMBERS | CLOCKS))
    keys = {"family": family} | ({"step": 0.25} if family != "hazard" else {})
    make = KINDS.get(kind, lambda **keys: bf.ChildDeath(age=(0.25, 2), **keys))

    def totals(where):
        segments, tally = find_segments(make(where=where, **keys), Lives.of(monthly if coarse else lives))
        events, exposure = segments.counts(np.arange(len(segments)), segments.start, segments.stop)
        assert segments.begins_spell.sum() == segments.event.sum() + sum(map(len, tally.censored.values()))
        return np.array([events.sum(), exposure.sum()])

    np.testing.assert_allclose(totals(where) + totals(f"~({where})"), totals(None), atol=1e-5)


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize("cuts", [(0, 1 / 12, 1, 5), (0, 0.25, 0.5, 2)])
def test_bands_share_out_the_deaths_and_the_exposure(lives, monthly, coarse, cuts):
    histories = monthly if coarse else lives
    if not coarse and cuts[1] < 0.25:
        with pytest.raises(bf.InputError, match=r"whether the child reached age 1/12.*Set 'age'"):
            episodes(histories, p=bf.ChildDeath(age=cuts[1:3]))
        return
    whole = episodes(histories, p=bf.ChildDeath(until=cuts[-1]))
    bands = pd.concat(episodes(histories, p=bf.ChildDeath(age=band)) for band in pairwise(cuts))
    each = [table.groupby("spell")[["event", "exposure"]].sum() for table in (whole, bands)]
    np.testing.assert_allclose(each[0]["event"], each[1]["event"], atol=1e-6)
    # Of the deaths in one month, some are put wholly on each side of a limit. That moves time between them.
    assert each[0]["exposure"].sum() == pytest.approx(
        each[1]["exposure"].sum(), rel=1e-4 if coarse else 1e-12
    )


def test_overlapping_clocks_are_integrated_exactly(lives):
    formula = (
        "slopes(since(marital), [2]) + slopes(years_ago, [7]) + since(last_birth) + steps(since(moved), [3])"
    )
    clocks = ["since(marital)", "years_ago", "since(last_birth)", "since(moved)", "since(last_child_death)"]
    # These rows know no cuts, so the integral has to find the bends by itself.
    table = episodes(lives, p=bf.Birth(formula=" + ".join(clocks)))
    for extra, tolerance in (("", 1e-6), (" + log(since(last_child_death))", 2e-3)):
        fit = bf.Model(p=bf.Birth(formula=formula + extra)).fit(lives, method="mle", progress=False)
        b = [*fit.summary()["estimate"], 0.0]

        def eta(time, start, b=b):
            union, ago, birth, moved, loss = (
                0.0 if math.isnan(own) else own + pace * time
                for own, pace in zip(start, (1, -1, 1, 1, 1), strict=True)
            )
            row = [1, min(union, 2), max(union - 2, 0), min(ago, 7), max(ago - 7, 0), birth, moved >= 3]
            return sum(x * own for x, own in zip([*row, math.log(loss or 1)], b, strict=False))

        total = 0.0
        for length, event, *start in table[["exposure", "event", *clocks]].to_numpy():
            bends = [time for time in (2 - start[0], start[1] - 7, 3 - start[3]) if 0 < time < length]
            total -= quad(
                lambda time, start=start: math.exp(eta(time, start)), 0, length, points=bends or None
            )[0]
            total += event * eta(length, start)
        assert fit.run["log_likelihood"] == pytest.approx(total, abs=tolerance)


def test_missing_values_are_refused_skipped_or_grouped(lives, tmp_path):
    births = lives.births
    known = births["kilos"].notna().to_numpy()

    def fitted(histories, formula, **keys):
        return bf.Model(p=bf.ChildDeath(until=2, formula=formula, **keys)).fit(
            histories, method="mle", progress=False
        )

    def read(**columns):
        given = tables()
        return bf.read_histories(
            women=given["women"], births=given["births"].assign(**columns), dates="decimal"
        )

    with pytest.raises(bf.InputError, match=r"'kilos' is missing for \d+ children(.|\n)*missing = \"skip\""):
        fitted(lives, "kilos")
    filled = read(kilos=births["kilos"].fillna(0).to_numpy(), gap=~known)
    skipped, grouped = (fitted(lives, "kilos", missing=rule) for rule in ("skip", "group"))
    np.testing.assert_allclose(
        skipped.summary()["estimate"], fitted(filled, "kilos", where="~gap").summary()["estimate"]
    )
    assert f"not counted: {(~known).sum()} children that lack kilos" in "\n".join(skipped.run["account"])
    np.testing.assert_allclose(
        grouped.summary()["estimate"], fitted(filled, "kilos + gap").summary()["estimate"]
    )
    grouped.save(tmp_path / "fit.nc")
    loaded = bf.Fit.load(tmp_path / "fit.nc")
    assert "missing(kilos)" in loaded.model.processes["p"].variables and "Kilos missing" in str(loaded)

    sexes = read(sex=births["sex"].where(known).to_numpy())
    assert list(fitted(sexes, "sex", missing="group").summary()["level"]) == ["", "male", "missing"]
    # A covariate is needed only for the rows that are chosen, also within the comparison itself.
    chosen = fitted(read(gap=~known), "kilos", where="~gap & (kilos > -9)")
    np.testing.assert_allclose(chosen.summary()["estimate"], skipped.summary()["estimate"])
    with pytest.raises(bf.InputError, match="'kilos' is missing"):
        fitted(lives, "sex", where="kilos > 2")


def test_a_column_wins_over_a_new_built_in_name_and_the_fit_remembers(lives, tmp_path):
    given = tables()
    own = bf.read_histories(
        **given | {"spells": given["spells"].assign(age=np.arange(150) % 40)}, dates="decimal"
    )
    model = bf.Model(p=bf.Spell(formula="I(age > 20)"))
    with pytest.warns(bf.BayesfertWarning, match="'age' is the column of that name"):
        model.fit(own, method="mle", progress=False).save(tmp_path / "fit.nc")
    assert "age" not in bf.Fit.load(tmp_path / "fit.nc").model.processes["p"].clocks
    with pytest.raises(bf.InputError, match=r"steps\(age"):
        model.episodes(lives)


def test_the_date_of_a_clock_may_be_written_as_any_date(monthly):
    process = bf.Birth(formula="since(moved)")
    codes = monthly.women["moved"]
    text = [
        own if math.isnan(own) else f"{1900 + (own - 1) // 12:.0f}-{(own - 1) % 12 + 1:02.0f}"
        for own in codes
    ]
    worded = replace(monthly, women=monthly.women.assign(moved=pd.Categorical(text)))
    pd.testing.assert_frame_equal(episodes(worded, p=process), table := episodes(monthly, p=process))
    started = table[table["since(moved)"].abs() < 1e-9]
    np.testing.assert_allclose(started["from"], 1900 + (codes.to_numpy()[started["woman"]] - 0.5) / 12)
    assert len(started) > 100


PARTING = {"state": "marital", "leaves": "married", "enters": "separated"}


@pytest.mark.parametrize(
    ("processes", "message"),
    [
        (
            lambda: [bf.Transition(**PARTING | {"enters": "seperated"})],
            "never 'seperated'. Did you mean 'separated'",
        ),
        (
            lambda: [bf.Transition(**PARTING | {"state": "maritl"})],
            "no column 'maritl'. Did you mean 'marital'",
        ),
        (lambda: [bf.Birth(formula="entered(marital, 'maried')")], "never 'maried'. Did you mean 'married'"),
        (lambda: [bf.Birth(where="marital == 'maried'")], "no group 'maried'. Did you mean 'married'"),
        (lambda: [bf.Birth(formula="children(sex='boy')")], "No child has 'boy' as its sex"),
        (lambda: [bf.Birth(formula="children(sx='male')")], "Did you mean 'sex'"),
        (lambda: [bf.Birth(formula="children(age=3)")], r"as in age=\[0, 6\]"),
        (lambda: [bf.Birth(formula="children")], r"Write children\(\)"),
        (lambda: [bf.Birth(formula="children(school=1)")], "lacks school for a child of theirs"),
        (lambda: [bf.Birth(formula="since(wedding)")], "needs 'wedding' as a date"),
        (lambda: [bf.Birth(formula="since(income)")], r"income is no date in the woman's life.*rows"),
        (lambda: [bf.Birth(formula="since(1990)")], r"Write since\(NAME\)"),
        (lambda: [bf.Birth(where="years_ago > 120")], "'where' chooses nobody"),
        (lambda: [bf.Birth(where="age")], "must be a comparison"),
        (lambda: [bf.Birth(where="log(age) > 3")], "Compare the clock itself"),
        (lambda: [bf.Birth(stayers="since(marital)")], "cannot depend on a running clock"),
        (lambda: [bf.Birth(stayers="years_ago")], "cannot depend on a running clock"),
        (lambda: [bf.ChildDeath(where="child_age < 1")], "For a band of ages"),
        (lambda: [bf.ChildDeath(until=1, age=(0, 1))], "Keep one of the two"),
        (lambda: [bf.Birth(formula="happened(next_birth)")], "looks into the future"),
        (lambda: [bf.ChildDeath(where="happened(next_conception)")], "looks into the future"),
        (lambda: [bf.ChildDeath(formula="next_conception")], r"Write happened\(next_conception\)"),
        (
            lambda: [bf.ChildOutcome(outcome="ill", family="logit", formula="since(next_birth)")],
            "looks into the future",
        ),
        (lambda: [bf.ChildDeath(until=1), bf.ChildDeath(age=(0.5, 5))], "count twice"),
        (lambda: [bf.Birth(), bf.Birth(where="age < 20")], "count twice"),
        (lambda: [bf.Birth(where="age < 21"), bf.Birth(where="marital == 'married'")], "count twice.*rows"),
        (lambda: [bf.ChildDeath(where="order < 3"), bf.ChildDeath(where="order > 1")], "count twice.*rows"),
        (
            lambda: [
                bf.Birth(where="marital == 'married'", gestation=0.75),
                bf.Birth(where="marital != 'married'"),
            ],
            "count twice",
        ),
        (
            lambda: [
                bf.Transition(**PARTING),
                bf.Transition(**PARTING | {"enters": ["widowed", "separated"]}),
            ],
            "count twice",
        ),
    ],
)
def test_bad_input(lives, processes, message):
    with pytest.raises(bf.InputError, match=message):
        bf.Model(**dict(zip("pq", processes(), strict=False))).episodes(lives)


def test_a_state_without_its_first_value_or_its_date_is_refused():
    given = tables()

    def with_first(value):
        women = given["women"].copy()
        wedding = given["changes"].groupby("woman_id")["date"].min() - women["birth_date"]
        women.loc[wedding.idxmax(), "marital"] = value
        return bf.read_histories(**given | {"women": women}, dates="decimal")

    with pytest.raises(bf.InputError, match="'marital' is missing for 1 woman before the first change"):
        bf.Model(p=bf.Transition(**PARTING)).episodes(with_first(None))
    clocked = (
        bf.Transition(**PARTING, formula="duration"),
        bf.Birth(where="marital == 'married'", formula="since(marital)"),
    )
    for process in clocked:
        with pytest.raises(bf.InputError, match="missing for 1 woman, who are in that state from the start"):
            bf.Model(p=process).episodes(with_first("married"))
        bf.Model(p=process.copy(update={"missing": "skip"})).episodes(with_first("married"))


def test_warnings_of_a_window_and_of_a_death_that_explains_its_own_cause(lives):
    def warned(**processes):
        return " ".join(bf.Model(**processes).episodes(lives).warnings)

    recent, early = (bf.Birth(where=where, effect="f") for where in ("years_ago < 10", "years_ago >= 10"))
    assert "drops the early part" in warned(p=recent)
    assert "drops the early part" not in warned(p=recent, q=early) + warned(p=early)
    assert "drops the early part" not in warned(p=bf.Birth(where="years_ago < 10"))
    death = bf.ChildDeath(formula="happened(next_conception)")
    assert "death_lag = 0.75" in warned(p=bf.Birth(formula="children(alive=True)"), q=death)
    assert "death_lag" not in warned(p=bf.Birth(formula="children(alive=True)", death_lag=0.75), q=death)


def test_a_model_file_takes_fractions_of_a_year():
    model = bf.Model.from_toml('[process.p]\ntype = "child_death"\nage = [1/12, 1]  # 11/12 of a year')
    assert model.processes["p"].ages == (1 / 12, 1) and bf.Model.from_toml(model.to_toml()) == model
