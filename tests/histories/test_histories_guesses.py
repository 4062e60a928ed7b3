"""Long files, and what `check` says of a file that it does not understand."""

import shlex

import pandas as pd
import pytest
from command_line import exit_status

from bayesfert.errors import BayesfertWarning, InputError
from bayesfert.histories import read_histories

MONTH_CODES = """mother,mother_born,interview,child_born,months_at_death
1,1000,1386,1290,
1,1000,1386,1320,4
2,1060,1386,1350,
3,1010,1387,1280,0
3,1010,1387,1300,
3,1010,1387,1341,
"""
#: The last woman is childless, and the only twins share a date.
DAYS = """village;Mor nr;Mor född;Barn född;died (date);Sist sedd;sex
1;a;14.03.1850;21.09.1878;;31.12.1899;male
1;a;14.03.1850;03.02.1881;17.06.1881;31.12.1899;female
1;b;02.11.1852;15.01.1880;;30.06.1890;male
1;b;02.11.1852;15.01.1880;16.01.1880;30.06.1890;male
1;b;02.11.1852;25.05.1883;;30.06.1890;female
2;c;20.07.1855;;;31.12.1899;
"""
COLUMNS = {"woman_id": "mother", "women.birth_date": "mother_born", "women.end_date": "interview"}
COLUMNS |= {"births.birth_date": "child_born", "births.death_age": "months_at_death"}


def check(capsys, *arguments):
    return exit_status("check", *arguments), "".join(capsys.readouterr())


def follow_the_advice(capsys, file):
    status, message = check(capsys, file)
    (command,) = (line for line in message.splitlines() if line.startswith("  bayesfert check "))
    assert status
    status, account = check(capsys, *shlex.split(command)[2:])
    assert not status, account
    return message, account


@pytest.mark.parametrize(
    ("text", "counts"),
    [(MONTH_CODES, "0 of them childless\n6 children in 6"), (DAYS, "1 of them childless\n5 children in 4")],
)
def test_the_printed_command_reads_a_long_file(tmp_path, capsys, text, counts):
    (tmp_path / "my children.csv").write_text(text, encoding="utf-8")
    message, account = follow_the_advice(capsys, tmp_path / "my children.csv")
    assert "a row for each child" in message
    assert f"3 women, {counts} deliveries" in account
    assert "2 deaths" in account


def test_the_printed_command_finds_the_births_of_a_mics(tmp_path, capsys):
    (tmp_path / "wm.csv").write_text("HH1,HH2,LN,WDOB,WDOI\n1,1,2,1000,1386\n1,2,2,1060,1386\n")
    (tmp_path / "bh.csv").write_text("HH1,HH2,LN,BH4C,BH9C\n1,1,2,1290,\n1,1,2,1320,4\n")
    assert "2 women, 1 of them childless\n2 children" in follow_the_advice(capsys, tmp_path / "wm.csv")[1]


def test_one_long_file_alone_or_as_both_tables(tmp_path):
    for name in ("women", "births"):
        (tmp_path / f"{name}.csv").write_text(MONTH_CODES)
    for data in (tmp_path, tmp_path / "births.csv"):
        histories = read_histories(data, columns=COLUMNS, dates="cmc", unit="months")
        assert histories.mother.tolist() == [0, 0, 1, 2, 2, 2]
        assert (histories.births["death_age_max"].dropna() * 12).tolist() == pytest.approx([5, 1])


def test_a_long_file_in_which_no_woman_has_two_children():
    table = pd.DataFrame({"woman_id": [1, 2], "birth_date": 1960, "end_date": 2000, "born": [1990, None]})
    histories = read_histories(table.assign(town=["a", "b"]), columns={"births.birth_date": "born"})
    assert (len(histories.women), len(histories.births)) == (2, 1)
    assert ("town" in histories.women, "town" in histories.births) == (True, False)


def test_a_spoilt_id_in_a_long_file_gets_a_warning():
    table = pd.DataFrame({"woman_id": ["#REF!", *map(str, range(30))], "birth_date": 1960, "end_date": 2000})
    with pytest.warns(BayesfertWarning, match="but not #REF!"):
        read_histories(table.assign(born=1990), columns={"births.birth_date": "born"})


def test_a_file_without_a_command_gets_a_remedy(tmp_path):
    (tmp_path / "idhs_00001.dat").write_text("4040640406404201440406   1 1\n4040640406404201440406   1 2\n")
    with pytest.raises(InputError, match="choose Stata"):
        read_histories(tmp_path / "idhs_00001.dat")
    with pytest.raises(InputError, match="has the columns price, size, town"):
        read_histories(pd.DataFrame({"price": [1, 1, 2], "size": [1990, 1991, 1992], "town": "a"}))


@pytest.mark.parametrize("names", [["women", "births"], ["children"]])
def test_the_printed_command_reads_a_folder_with_one_long_file(tmp_path, capsys, names):
    for name in names:
        (tmp_path / f"{name}.csv").write_text(MONTH_CODES)
    assert "3 women, 0 of them childless\n6 children" in follow_the_advice(capsys, tmp_path)[1]


def test_a_column_of_yes_and_no_is_not_taken_for_an_id(tmp_path, capsys):
    (tmp_path / "jobs.csv").write_text("years,event,paid\n1,1,0\n2,0,1\n3,1,1\n4,1,0\n")
    assert "4 women" in follow_the_advice(capsys, tmp_path / "jobs.csv")[1]


@pytest.mark.parametrize(
    ("header", "ends"),
    [
        ("entry,exit", ("2004-03-01", "2009-07-15")),
        ("Start date,End date", ("01/03/2004", "15/07/2009")),
        ("entry,years", (4, 8)),
    ],
)
def test_the_printed_command_reads_a_survival_file_with_dates(tmp_path, capsys, header, ends):
    (tmp_path / "cases.csv").write_text(
        f"id,{header},died\n1,2000-03-01,{ends[0]},1\n2,2001-07-15,{ends[1]},0\n"
    )
    message, account = follow_the_advice(capsys, tmp_path / "cases.csv")
    assert "2 spells in 2 rows" in account
    assert "--unit" not in message


def test_a_survey_that_lacks_a_variable_is_told_so():
    women = pd.DataFrame({"COUNTRY": 566, "HHID": [1, 1, 2], "DOBCMC": [900, 1050, 1000], "INTDATECMC": 1375})
    with pytest.raises(InputError, match=r"IPUMS-DHS extract, but lacks .*KIDDOBCMC"):
        read_histories(women)
    with pytest.raises(InputError, match="DHS file, but lacks caseid"):
        read_histories(pd.DataFrame({"v008": [1386], "v011": 1000, "b3_01": 1320, "b3_02": 1290}))


def test_an_id_in_parts_is_found_and_a_weight_is_no_id(tmp_path, capsys):
    rows = ["1,1,2,0.7,1000,1290", "1,1,2,0.7,1000,1320", "1,1,3,0.8,1060,1350", "1,2,2,0.9,1010,1280"]
    rows += ["2,1,2,1.1,1020,1300", "2,1,2,1.1,1020,1341"]
    text = "\n".join(["village,house,line,wt,mdob,cdob,doi", *(f"{row},1386" for row in rows)])
    (tmp_path / "kids.csv").write_text(text)
    message, account = follow_the_advice(capsys, tmp_path / "kids.csv")
    assert "woman_id=village+house+line " in message
    assert "4 women, 0 of them childless\n6 children" in account


def test_a_mics_is_not_advised_to_be_read_as_a_long_file():
    births = pd.DataFrame({"HH1": [1, 1, 2], "HH2": 1, "LN": 2, "WDOB": [1000, 1000, 1060], "WDOI": 1386})
    with pytest.raises(InputError, match=r"MICS birth history\.\nOf its columns, name only"):
        read_histories(births.assign(BH4C=[1290, 1320, 1350], welevel=1), columns={"education": "welevel"})
