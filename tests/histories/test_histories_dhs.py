"""DHS recodes: a small one made here, and the model data."""

import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayesfert as bf
from bayesfert.errors import InputError
from bayesfert.histories import read_histories, write_histories

NAN, DAY = np.nan, 1 / 365.25
LABELS = {
    "v024": {1: "South", 2: "North"},
    "v106": {0: "No education", 1: "Primary", 3: "Higher", 9: "Missing"},
    "v130": {2: "Muslim", 1: "Orthodox", 96: "Other"},
    "v133": {97: "Inconsistent"},
}


def individual(**changes):
    return pd.DataFrame(
        {
            "caseid": ["   1 1", "   1 2", "   2 1", "   2 2"],
            **{"v000": "ZZ7", "v005": 1500000, "v001": [1, 1, 2, 2], "v007": 2015, "v008": 1386, "v020": 0},
            **{"v011": [1000, 1100, 1150, 1160], "v024": [2, 1, 1, 1], "v106": [3, 0, 9, 1]},
            **{"v130": [96, 2, 1, 99], "v133": [12, 0, 97, 99], "v201": [2, 1, 0, 0]},
            **{"b3_01": [1350, 1386, NAN, NAN], "b4_01": [2, 1, NAN, NAN], "b5_01": [1, 0, NAN, NAN]},
            **{"b6_01": [NAN, 101, NAN, NAN], "b7_01": [NAN, 0, NAN, NAN], "b11_01": [50, NAN, NAN, NAN]},
            **{"b3_02": [1300, NAN, NAN, NAN], "b4_02": [1, NAN, NAN, NAN], "b5_02": [0, NAN, NAN, NAN]},
            **{"b6_02": [203, NAN, NAN, NAN], "b7_02": [3, NAN, NAN, NAN], "b11_02": NAN},
            **changes,
        }
    )


@pytest.mark.parametrize("ending", ["dta", "SAV"])
def test_stata_and_spss(tmp_path, ending):
    table, labels, write = individual(), LABELS, pyreadstat.write_dta
    if ending == "SAV":
        table = table.rename(columns=lambda name: name.upper().replace("_", "$"))
        labels, write = {name.upper(): each for name, each in LABELS.items()}, pyreadstat.write_sav
    write(table, str(tmp_path / f"IR.{ending}"), variable_value_labels=labels)
    histories = read_histories(tmp_path / f"IR.{ending}", variables=["v130", "v133", "b11", "sex", "age"])
    women, births = histories.women, histories.births
    assert histories.no_first_births is None
    assert women["weight"].tolist() == [1.5] * 4
    assert women["cluster"].tolist() == [1, 1, 2, 2]
    assert women["education"].cat.categories.tolist() == ["no education", "primary", "higher"]
    assert women["education"].cat.codes.tolist() == [2, 0, -1, 1]
    assert women["region"].cat.categories.tolist() == ["south", "north"]
    assert women["v130"].cat.codes.tolist() == [2, 1, 0, -1]
    np.testing.assert_array_equal(women["v133"], [12, 0, NAN, NAN])
    assert "v133 was set to missing in 2 records" in " ".join(histories.notes)
    assert births.index.tolist() == [1, 1, 2]
    assert births["sex"].tolist() == ["male", "female", "male"]
    np.testing.assert_array_equal(births["b11"], [NAN, 50, NAN])
    np.testing.assert_allclose(births["birth_date"], 1900 + (np.array([1300, 1350, 1386]) - 0.5) / 12)


def test_the_place_of_delivery_belongs_to_the_children_that_it_was_asked_for(tmp_path):
    table, places = individual(m15_1=[21, 11, NAN, NAN]), {11: "Home", 21: "Hospital"}
    pyreadstat.write_dta(table, str(tmp_path / "IR.dta"), variable_value_labels={"m15_1": places})
    histories = read_histories(tmp_path / "IR.dta", variables=["m15", "m15_1"])
    assert histories.births["m15"].astype(object).fillna("").tolist() == ["", "Hospital", "Home"]
    assert histories.women["m15_1"].tolist()[:2] == ["Hospital", "Home"]


def test_labels_in_place_of_codes(tmp_path):
    individual(
        v020="All woman sample",
        v106=["Higher", "No education", "Missing", "Primary"],
        v133=["12", "0", "inconsistent", "3"],
        b4_01=["Female", "Male", None, None],
        b4_02=["Male", None, None, None],
        b5_01=["Yes", "No", None, None],
        b5_02=["No", None, None, None],
        b6_01=[None, "Days: 1", None, None],
    ).to_csv(tmp_path / "ir.csv", index=False)
    words, codes = read_histories(tmp_path / "ir.csv", variables=["v133"]), read_histories(individual())
    pd.testing.assert_frame_equal(words.births.reset_index(drop=True), codes.births.reset_index(drop=True))
    pd.testing.assert_series_equal(words.women["education"], codes.women["education"], check_index=False)
    np.testing.assert_array_equal(words.women["v133"], [12, 0, NAN, 3])


@pytest.mark.parametrize(
    ("b6", "b7", "low", "high"),
    [
        (100, 0, 0, DAY),
        (130, 1, 30 * DAY, 31 * DAY),
        (211, 11, 11 / 12, 1),
        (301, 12, 1, 2),
        (302, NAN, 2, 3),
        (199, 0, 0, 1 / 12),
        (299, 12, 1, 13 / 12),
        (399, 48, 4, 5),
        (997, 5, 5 / 12, 6 / 12),
        (NAN, 5, 5 / 12, 6 / 12),
        (310, 86, 86 / 12, 87 / 12),
    ],
)
def test_ages_at_death(b6, b7, low, high):
    child = read_histories(individual(b6_02=b6, b7_02=b7)).births.iloc[0]
    assert (child["death_age_min"], child["death_age_max"]) == pytest.approx((low, high))
    assert child["end_date"] > child["birth_date"] + low + DAY / 2


def test_a_death_in_the_month_of_interview_is_kept():
    histories = read_histories(individual())
    followed = histories.births["end_date"].to_numpy() - histories.women["end_date"].iloc[0]
    np.testing.assert_allclose(followed, [0, 0, 1 / 12], atol=1e-9)


@pytest.mark.parametrize(
    ("country", "year", "code", "gregorian", "calendar"),
    [
        ("ET7", 2008, 1301, (2016, 1), "Ethiopian"),  # Tir 2008 began on 10 January 2016.
        ("NP7", 2073, 2080, (2016, 7), "Nepali"),  # Shrawan 2073 began on 16 July 2016.
        ("NP3", 52, 634, (1996, 1), "Nepali"),  # Magh 2052 began on 15 January 1996.
        ("AF7", 1394, 1132, (2015, 7), "Afghan"),  # Saratan 1394 ran from 22 June to 22 July 2015.
        ("NP7", 2073, 1399, (2016, 7), None),
        ("ET7", 2008, 1393, (2016, 1), None),
    ],
)
def test_calendars(country, year, code, gregorian, calendar):
    table = individual(v000=country, v007=year)
    table[["v008", "v011", "b3_01", "b3_02"]] += code - 1386
    histories = read_histories(table)
    interview = gregorian[0] + (gregorian[1] - 0.5) / 12
    assert histories.women["end_date"].iloc[0] == pytest.approx(interview, abs=1e-9)
    assert histories.births["birth_date"].iloc[1] == pytest.approx(interview - 3, abs=1e-9)
    said = [note for note in histories.notes if "calendar" in note]
    assert [calendar in note for note in said] == ([True] if calendar else [])


def test_an_ever_married_sample_has_no_first_births():
    assert "ever-married" in read_histories(individual(v020=1)).no_first_births
    assert "ever-married" in read_histories(individual(awfactt=[100, 250, 100, 100])).no_first_births


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"v201": [5, 4, 0, 0]}, "histories are truncated.\nMalaria"),
        ({"v201": [3, 1, 0, 0]}, "fewer births listed"),
        ({"b6_02": 999, "b7_02": NAN}, "a death without an age"),
        ({"b6_02": 320, "b7_02": 240}, "beyond the interview"),
        ({"b5_02": NAN}, "no survival status"),
    ],
)
def test_faulty_recodes(changes, message):
    with pytest.raises(InputError, match=message):
        read_histories(individual(**changes))


def test_the_two_model_recodes_agree(data_folder):
    full, mothers = (
        read_histories(data_folder / "dhs_model" / f"ZZ{kind}62FL.DTA", variables=["v012", "b0", "bord"])
        for kind in ("IR", "BR")
    )
    assert (len(full.women), len(mothers.women), len(full.births)) == (8348, 8348 - 2187, 23666)
    assert full.no_first_births is None
    assert "births recode" in mothers.no_first_births
    for first, second in (
        (full.births, mothers.births),
        (full.women.iloc[np.unique(full.mother)], mothers.women),
    ):
        pd.testing.assert_frame_equal(first.reset_index(drop=True), second.reset_index(drop=True))
    dead = full.births.dropna(subset="death_age_min")
    assert len(dead) == 4778
    assert (dead["end_date"] > dead["birth_date"] + dead["death_age_min"] + 1e-6).all()


def test_a_childs_variables_follow_the_index_of_their_table():
    # The first woman's younger child has no row of health or height, so the first slot is the elder's.
    tables = {"hidx_1": [2, 1, NAN, NAN], "h11_1": [1, 0, NAN, NAN], "hwidx_1": [2, 1, NAN, NAN]}
    tables |= {"hw70_1": [-250, 9998, NAN, NAN], "midx_1": [2, 1, NAN, NAN], "midx_2": [1, 3, NAN, NAN]}
    tables |= {"m18_1": [5, 3, NAN, NAN], "m18_2": [1, 2, NAN, NAN]}
    tables |= {"idx94_1": [2, NAN, NAN, NAN], "s426_1": [7, NAN, NAN, NAN]}
    histories = read_histories(
        individual(**tables), variables=["h11", "hw70", "m18", "s426", "height_for_age"]
    )
    expected = {"h11": [1, NAN, 0], "hw70": [-250, NAN, NAN], "m18": [5, 1, 3], "s426": [7, NAN, NAN]}
    for name, values in (expected | {"height_for_age": [-2.5, NAN, NAN]}).items():
        np.testing.assert_array_equal(histories.births[name], values)
    notes = " ".join(histories.notes)
    assert "m18 was not used in 1 slot whose midx names no birth" in notes
    assert "hw70 is in hundredths" in notes
    with pytest.raises(InputError, match="negative numbers"):
        read_histories(individual(hw70_1=["(250)", "12", None, None]), variables=["hw70"])
    assert "has no hwidx" in " ".join(read_histories(individual(hw70_1=NAN), variables=["hw70"]).notes)


def test_a_stillbirth_in_the_maternity_table_is_no_childs():
    table = individual(v000="ZZ8", m80_1=[3, 1, NAN, NAN], m80_2=[1, NAN, NAN, NAN])
    table = table.assign(m15_1=[21, 12, NAN, NAN], m15_2=[11, NAN, NAN, NAN])
    indexed = table.assign(midx_1=[0, 1, NAN, NAN], midx_2=[1, NAN, NAN, NAN])
    np.testing.assert_array_equal(read_histories(indexed, variables=["m15"]).births["m15"], [NAN, 11, 12])
    for unsure in (table, table.assign(midx_1=[1, 1, NAN, NAN], midx_2=[2, NAN, NAN, NAN])):
        with pytest.raises(InputError, match="m15 cannot be matched to the births"):
            read_histories(unsure, variables=["m15"])


@pytest.mark.parametrize(("country", "months"), [("ZZ7", 0), ("ET7", -92), ("NP7", 681)])
@pytest.mark.parametrize("name", ["first_union", "v509"])
def test_first_union_is_a_date_in_any_calendar(country, months, name):
    table = individual(v000=country, v007=NAN, v509=[1290, 1380, 1374, NAN])
    table[["v008", "v011", "b3_01", "b3_02", "v509"]] += months
    model = bf.Model(first=bf.Birth(order=1, where=f"happened({name})"))
    histories = read_histories(table, variables=model.covariates)
    # Ten and six months to a birth, and twelve to the interview.
    assert "first: 2 deliveries in 2.3 woman-years" in " ".join(model.episodes(histories).account())
    expected = table["v509"] if name == "v509" else 1900 + (table["v509"] - months - 0.5) / 12
    np.testing.assert_allclose(histories.women[name], expected)


def test_an_unknown_first_union_is_not_taken_for_none():
    table = individual(v509=[1290, 9998, NAN, NAN])
    with pytest.raises(InputError, match="1 woman has a first union"):
        read_histories(table, variables=["first_union"])


def test_an_extract_without_deaths_serves_models_of_births():
    table = individual(awfactt=120).filter(regex="caseid|v005|v008|v011|awfactt|b3")
    histories = read_histories(table)
    assert "later: 1 deliver" in " ".join(bf.Model(later=bf.Birth(order="2+")).episodes(histories).account())
    with pytest.raises(InputError, match="ever-married"):
        bf.Model(first=bf.Birth(order=1)).episodes(histories)
    for pooled in (histories, read_histories([table, individual(v011=900)])):
        for process in (bf.ChildDeath(), bf.Birth(order="2+", formula="last_child_dead")):
            with pytest.raises(InputError, match=r"has no ages at death \(b6, b7\)"):
                bf.Model(own=process).episodes(pooled)


def test_the_user_chooses_the_strata():
    table = individual(v022=[1, 2, 3, 4], v023=[1, 1, 1, 2], v025=[1, 1, 2, 2])
    assert "v022, with 4 strata. Many older surveys" in " ".join(read_histories(table).notes)
    for choice, strata in (("V023", [1, 1, 1, 2]), ("v024+v025", ["2_1", "1_1", "1_2", "1_2"])):
        assert read_histories(table, columns={"stratum": choice}).women["stratum"].tolist() == strata
    with pytest.raises(InputError, match="no values of v139"):
        read_histories(table, columns={"stratum": ["v024", "v139"]})


def test_files_that_cannot_be_read_name_the_one_to_download(tmp_path):
    flat = tmp_path / "flat"
    flat.mkdir()
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        for ending in ("DAT", "DCT", "MAP"):
            (flat / f"KEIR8CFL.{ending}").write_text("        1   1  2KE8       1   1  2\n" * 3)
            archive.write(flat / f"KEIR8CFL.{ending}", f"KEIR8CFL.{ending}")
    mothers = {"caseid": ["1", "1", "2"], "v008": 1386, "v011": 1000}
    files = {
        "KEGR8CFL": mothers | {"p3": 1380, "p32": [1, 2, 1]},
        "KENR8CFL": mothers | {"p32": [1, 2, 1], "b3": [1380, NAN, 1370]},
        "KEKR8CFL": mothers | {"v201": 5, "b3": [1380, 1360, 1370]},
        "KEPR8CFL": {"hhid": ["1"], "hv000": "KE8", "hv001": 1},
    }
    for name, columns in files.items():
        pd.DataFrame(columns).to_csv(tmp_path / f"{name}.csv", index=False)
    for source in (flat, flat / "KEIR8CFL.DAT", tmp_path / "download.zip", *tmp_path.glob("*.csv")):
        with pytest.raises(InputError, match=r"Download .*KEIR8CDT.ZIP"):
            read_histories(source)


def test_recent_births_alone_give_a_warning():
    table = pd.DataFrame({"caseid": range(40), "v008": 1386, "v011": 900, "b3_01": 1340 + np.arange(40)})
    with pytest.warns(bf.BayesfertWarning, match="seem truncated"):
        read_histories(table)


def test_month_codes_may_have_a_mark_between_thousands():
    marked = read_histories(individual(v008="1,386", b3_01=["1.350", "1.386", None, None]))
    pd.testing.assert_frame_equal(marked.births, read_histories(individual()).births)


def test_deaths_that_are_simulated_for_an_extract_can_be_modelled():
    extract = read_histories(individual().filter(regex="caseid|v008|v011|b3"))
    model = bf.Model(births=bf.Birth(), deaths=bf.ChildDeath())
    truth = pd.DataFrame({"process": ["births", "deaths"], "term": "Intercept", "level": "", "estimate": 0})
    assert "deaths: " in " ".join(model.episodes(model.simulate(extract, truth, seed=1)).account())


@pytest.mark.parametrize(("months", "declared"), [(92, "ethiopian"), (255, "afghan"), (-681, None)])
def test_the_calendar_of_an_extract_without_its_country(months, declared):
    table = individual().drop(columns=["v000", "v007"])
    table[["v008", "v011", "b3_01", "b3_02"]] -= months
    np.testing.assert_allclose(read_histories(table, dates=declared).women["end_date"], 2015 + 5.5 / 12)


def test_unknown_sizes_at_birth_without_labels():
    table = individual(m18_1=[8, 5, NAN, NAN], m18_2=[9, NAN, NAN, NAN], v136=[8, 9, 2, 3])
    histories = read_histories(table, variables=["m18", "v136"])
    np.testing.assert_array_equal(histories.births["m18"], [NAN, NAN, 5])
    assert histories.women["v136"].tolist() == [8, 9, 2, 3]


def test_a_married_woman_without_a_date_of_union_is_not_single():
    table = individual(v509=[1250, NAN, NAN, NAN], v502=[1, 2, 0, 0])
    with pytest.raises(InputError, match=r"1 woman has a first union \(v509\) that is unknown"):
        read_histories(table, variables=["first_union"])


def test_writing_warns_of_what_the_files_cannot_say(tmp_path):
    with pytest.warns(bf.BayesfertWarning, match="ever-married.*do not model first births"):
        write_histories(read_histories(individual(v020=1)), tmp_path)
    without_ages = individual().drop(columns=["b6_01", "b6_02", "b7_01", "b7_02"])
    with pytest.warns(bf.BayesfertWarning, match="no ages at death.*do not model deaths"):
        write_histories(read_histories(without_ages), tmp_path)
