"""Survival files as Stata and R users keep them, and the options for units, ids, dates and calendars."""

import io

import numpy as np
import pandas as pd
import pytest

import bayesfert as bf
from bayesfert.errors import BayesfertWarning, InputError
from bayesfert.histories import read_histories, write_histories

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("error::bayesfert.errors.BayesfertWarning")


def table(text):
    return pd.read_csv(io.StringIO("\n".join(text.split())))


def totals(histories, **process):
    rows = bf.Model(exit=bf.Spell(**process)).episodes(histories)["exit"]
    return pytest.approx((rows["event"].sum(), rows["exposure"].sum()))


@pytest.mark.parametrize("columns", [{}, {"stop": "_t"}])
def test_stata_after_stset_and_stsplit(columns):
    data = table("id,t,_st,_d,_t,_t0 1,9,1,0,12,6 1,9,1,1,30,12 2,9,1,0,48,0 3,9,0,,,")
    histories = read_histories(data, columns={"woman_id": "id"} | columns, unit="months")
    assert totals(histories) == (1, 6)
    assert any("1 row that stset excluded" in note for note in histories.notes)
    with pytest.raises(InputError, match="no column woman_id"):
        read_histories(data)


@pytest.mark.parametrize("unit", [None, "months"])
def test_dates_count_from_the_first_start_of_each_spell(unit):
    data = table(
        "woman_id,spell_id,start,stop,event 1,1,2000-01-11,2000-01-31,1 1,1,2000-01-01,2000-01-11,0 "
        "1,2,2003-02-01,2003-03-01,0"
    )
    for given in (data, data.astype({"start": "M8[s]", "stop": "M8[s]"})):
        spells = read_histories(given, unit=unit).spells
        np.testing.assert_allclose(spells[["start", "stop"]] * 365.25, [[0, 10], [10, 30], [0, 28]])
        np.testing.assert_allclose(spells["origin_date"], [2000, 2000, 2003 + 31 / 365], atol=0.003)


def test_dates_count_from_an_origin_which_tells_the_spells_apart():
    data = table(
        "woman_id,origin_date,start,stop,event 1,1990-01,1992-01,1995-07,1 1,1997-04,1997-04,1998-04,0"
    )
    assert totals(read_histories(data)) == (1, 3.5 + 1)
    assert totals(read_histories(data.drop(columns="start"))) == (1, 5.5 + 1)
    for words, given in [
        ("may be one spell or several", data.drop(columns="origin_date")),
        ("needs the date from which", data.drop(columns=["origin_date", "start"])),
        ("start holds dates, but stop does not", data.assign(stop=3)),
        (r"stop is no date in 2 rows.*four digits", data.assign(stop="21/09/99")),
        ("start is no date", data.assign(start=0)),
    ]:
        with pytest.raises(InputError, match=words):
            read_histories(given)


def test_counting_process_rows_of_r():
    data = table("id,tstart,tstop,status 1,0,2,1 1,2,5,0 2,0,3,0 3,1,2,1 3,3,4,0")
    histories = read_histories(data, columns={"woman_id": "id", "event": "status"})
    assert (totals(histories), histories.spells["spell_id"].tolist()) == ((2, 10), [1, 2, 1, 1, 2])


def test_rows_that_go_on_from_each_other_need_their_start():
    data = table("woman_id,from,stop,event 1,0,2,0 1,2,5,1 2,0,3,0")
    with pytest.raises(InputError, match="--column start=from"):
        read_histories(data)
    rising = pd.DataFrame({"woman_id": np.arange(60) // 3, "stop": np.arange(60) % 3 + 1, "event": 0})
    with pytest.raises(InputError, match="seem to go on from each other"):
        read_histories(rising)
    assert totals(read_histories(data.drop(columns="from"))) == (1, 10)


@pytest.mark.parametrize(
    ("text", "years", "women"),
    [
        ("couple,years,divorced 1,10,0 2,3,1", 13, 2),
        ("id,start,stop,event 1,0,1,0 1,1,3,1", 3, 1),
        ("months,event 12,0 24,1", 3, 2),
        ("id,enter,exit,event 1,0,1,0 1,1,3,1", 3, 1),
    ],
)
def test_a_refusal_prints_the_call_that_reads_the_file(text, years, women):
    data = table(text)
    with pytest.raises(InputError, match="It looks like a survival file") as error:
        read_histories(data)
    (call,) = (line.strip() for line in str(error.value).splitlines() if "bf.read_histories" in line)
    histories = eval(call, {"bf": bf, "data": data})
    assert (totals(histories), len(histories.women)) == ((1, years), women)


def test_a_name_that_suggests_another_unit_gets_a_warning():
    with pytest.warns(BayesfertWarning, match="pass --unit weeks"):
        read_histories(table("week,event 20,1 52,0"), columns={"stop": "week"})
    with pytest.raises(InputError, match="Did you mean 'months'"):
        read_histories(table("stop,event 20,1"), unit="month")


@pytest.mark.parametrize(
    ("labels", "events"),
    [
        ({0: "Still married", 1: "Divorced", 2: "Widowed"}, {1: 1, "Divorced": 1, 2: 2, "widowed": 2}),
        ({0: "Dead", 1: "Alive", 2: "Moved"}, {"Dead": 3, 2: 2}),
    ],
)
def test_a_labelled_event_is_named_by_its_code_or_its_label(tmp_path, labels, events):
    data = pd.DataFrame({"woman_id": range(6), "stop": 1.0, "event": [0, 0, 0, 1, 2, 2]})
    data.to_stata(tmp_path / "spells.dta", write_index=False, value_labels={"event": labels})
    histories = read_histories(tmp_path)
    assert [totals(histories, event=event) for event in events] == [(count, 6) for count in events.values()]


def test_the_design_in_spells(tmp_path):
    data = table("woman_id,stop,event,w,region,psu 1,1,1,2,a,1 1,2,0,,a,1 2,3,1,5,b,1")
    histories = read_histories(data, columns={"weight": "w", "cluster": ["region", "psu"]})
    write_histories(histories, tmp_path)
    for each in (histories, read_histories(tmp_path)):
        assert each.women[["weight", "cluster"]].to_numpy().tolist() == [[2, "a_1"], [5, "b_1"]]
    assert totals(histories, formula="cluster") == (2, 6)
    varying = read_histories(data.assign(weight=[60, 62, 70]))
    assert totals(varying, formula="weight") == (2, 6)
    with pytest.raises(InputError, match="needs one weight for each woman"):
        bf.Model.from_toml("[process.exit]\ntype = 'spell'\n[survey]\nweights = true").fit(
            varying, method="mle"
        )


WOMEN = table("hh,line,birth_date,end_date 1,11,1970-01,2000-06 11,1,1971-01,2000-06")


def test_an_id_of_several_columns():
    births = table("HH,Line,birth_date 11,1,1995-02 11,1,1997-02").astype({"HH": float}).assign(Line="01")
    for theirs in ("hh+line", ["hh", "line"], "HH + LINE"):
        histories = read_histories(women=WOMEN, births=births, columns={"woman_id": theirs})
        assert (histories.women["woman_id"].tolist(), histories.mother.tolist()) == (["1_11", "11_1"], [1, 1])
    with pytest.raises(InputError, match=r"no column 'lines'.*Did you mean 'line'|no column 'lines'.*'Line'"):
        read_histories(women=WOMEN, births=births, columns={"woman_id": "hh+lines"})
    with pytest.raises(InputError, match="1 child has no woman_id"):
        read_histories(women=WOMEN, births=births.assign(HH=[11, NAN]), columns={"woman_id": "hh+line"})
    with pytest.raises(InputError, match="different ids would become one"):
        read_histories(table("a,b,stop,event x_y,z,1,1 x,y_z,1,1"), columns={"woman_id": "a+b"})


def test_a_name_with_a_plus_is_still_one_column():
    histories = read_histories(table("a+b,a,b,stop,event 7,1,2,1,1"), columns={"woman_id": "a+b"})
    assert histories.women["woman_id"].tolist() == [7]


def children(text, **options):
    births = table(text).assign(hh=1, line=11)
    columns = {"woman_id": "hh+line"} | options.pop("columns", {})
    return read_histories(women=WOMEN, births=births, columns=columns, **options).births


def test_dates_of_year_month_and_day():
    text, columns = "y,m,d 1990,2,28 1992,March,99 1994,23,5", {"births.birth_date": "y+m+d"}
    expected = children("birth_date 1990-02-28 1992-03 1994")
    pd.testing.assert_frame_equal(children(text, columns=columns), expected)
    with pytest.raises(InputError, match="must name the year first"):
        children(text, columns={"births.birth_date": "d+m+y"})
    for row in ("1990,2,30", ",2,3", "unknown,2,3"):
        with pytest.raises(InputError, match="1 child has an unreadable birth_date"):
            children(f"{text} {row}", columns=columns)


@pytest.mark.parametrize(
    ("unit", "per_year"), [("days", 365.25), ("weeks", 365.25 / 7), ("months", 12), (None, 1)]
)
def test_one_column_of_completed_ages(unit, per_year):
    births = children("birth_date,Death_Age 1990-01,0 1992-01, 1994-01,3", unit=unit)
    ages = births[["death_age_min", "death_age_max"]] * per_year
    np.testing.assert_allclose(ages, [[0, 1], [NAN, NAN], [3, 4]])
    with pytest.raises(InputError, match="is 999 in 1 row"):
        children("birth_date,death_age 1990-01,0 1992-01,999", unit=unit)


def test_death_age_beside_dates_stays_a_covariate():
    births = children("birth_date,death_date,death_age 1990-01,1990-05,4 1992-01,,-1 1993-01,,0 1994-01,,-1")
    assert births["death_age"].tolist() == [4, -1, 0, -1]
    np.testing.assert_allclose(births["death_age_max"], [NAN, NAN, 1, NAN])


# Each calendar's first month of a year, and the Gregorian month in which most of it lies or it begins.
@pytest.mark.parametrize(
    ("calendar", "year", "code", "month"),
    [
        ("nepali", 2071, 2053, (2014, 4)),
        ("nepali", 2053, 637, (1996, 4)),
        ("ethiopian", 2008, 1297, (2015, 9)),
        ("afghan", 1394, 1129, (2015, 4)),
    ],
)
def test_other_calendars(calendar, year, code, month):
    women = pd.DataFrame({"woman_id": [1], "birth_date": code - 300, "end_date": code, "y": year, "m": 1})
    for columns in ({}, {"end_date": "y+m"}):
        end = read_histories(women=women, columns=columns, dates=calendar).women["end_date"]
        assert end.tolist() == pytest.approx([month[0] + (month[1] - 0.5) / 12])
    with pytest.raises(InputError, match="holds written dates"):
        read_histories(women=women.assign(end_date=f"{year}-01-05"), dates=calendar)


@pytest.mark.parametrize(
    ("rows", "message"),
    [("1;1.903;1 2;250;0", "between thousands"), ("1;20;1 2;30;0 Total;50;1", "row 4 seems")],
)
def test_what_a_spreadsheet_adds_is_not_taken_for_data(tmp_path, rows, message):
    (tmp_path / "spells.csv").write_text("\n".join(["woman_id;stop;event", *rows.split()]))
    with pytest.raises(InputError, match=message):
        read_histories(tmp_path, unit="days")


def test_labels_in_place_of_codes_as_stata_exports_them():
    data = table("woman_id,start,stop 1,0,2 1,2,3 2,0,4")
    labelled = data.assign(event=["Still married", "Divorced", "Still married"])
    assert totals(read_histories(labelled)) == (1, 7)
    outcomes = data.drop(columns="start").assign(event=["Still birth", "Live birth", "Live birth"])
    assert totals(read_histories(outcomes), event="any") == (3, 9)


@pytest.mark.parametrize("codes", [("Alive", "Dead"), (1, 2)])
def test_split_rows_with_another_code_for_no_event_are_not_dropped(codes):
    data = table("woman_id,start,stop 1,0,5 1,5,9 2,0,4 2,4,7 3,0,6")
    with pytest.raises(
        InputError, match=f"all 2 rows that a spell goes on from end in an event .{codes[0]};"
    ):
        read_histories(data.assign(event=[codes[at] for at in (0, 1, 0, 0, 1)]), drop_invalid=True)
