"""What a table shows, in which columns, with stars, and in Word."""

import re

import docx
import numpy as np
import pytest
from scipy.special import ndtri

import bayesfert as bf
from bayesfert.presentation.rows import Row


def test_chosen_processes_and_terms_come_in_their_order_and_the_rest_is_named(make_fit):
    fit = make_fit("mle")
    table = bf.table(fit, processes="births", terms=["region", "births.Intercept"])
    assert list(dict.fromkeys(key[1] for key in table.frame.index))[:2] == [
        "region",
        "Baseline rate per year",
    ]
    levels = table.frame.index.get_level_values("level")
    assert {"fertility", "fertility,frailty", "births"} <= {*levels} and not {"frailty", "deaths", "<1"} & {
        *levels
    }
    assert table.frame.equals(bf.table(fit).frame.loc[table.frame.index])
    assert "Terms of the model that are not shown: Time since last birth." in table.notes
    assert "Fitted together with: Deaths." in table.notes
    assert bf.table(fit, processes=["deaths", "births"]).frame.index[0][0] == "deaths"


def test_processes_side_by_side(make_fit):
    fit = make_fit("mle")
    long, wide = (
        bf.table(fit).frame.iloc[:, 0],
        bf.table(fit, columns="processes", labels={"deaths": "Dying"}).frame,
    )
    assert list(wide) == ["Births", "Dying"]
    for (process, term, level), cell in long[["births", "deaths"]].items():
        assert wide.loc[("", term, level)].tolist() == ([cell, ""] if process == "births" else ["", cell])
    assert wide.loc[("sample and fit", "events", "")].tolist() == ["2,500", "300"]
    assert wide.loc[("effects", "sd", "frailty")].tolist() == ["", "0.90 (0.70, 1.10)"]
    with pytest.warns(bf.BayesfertWarning):
        fits = {"a": fit, "b": make_fit("mle", problems=("No maximum.",))}
    head = repr(bf.table(fits, columns="processes", processes="deaths")).splitlines()[0]
    assert re.split(" {2,}", head.strip()) == ["a: Deaths", "b: Deaths (NOT CONVERGED)"]


@pytest.mark.parametrize("method", ["mle", "nuts"])
def test_stars_follow_the_tails(make_posterior, fit_of, method):
    posterior, z = make_posterior(method, draws=1000), np.array([1.9, -2.1, 2.7, 3.5])
    posterior.parameters.loc[[1, 2, 3, 5], ["mode", "se"]] = np.column_stack([z, np.ones(4)])
    normal = np.random.default_rng(1).permutation(ndtri((np.arange(4000) + 0.5) / 4000))
    posterior.draws[:, :, [1, 2, 3, 5]] = normal.reshape(4, -1, 1) + z
    fit = fit_of(posterior)
    table = bf.table(fit, stars=True)
    assert table.frame.iloc[:11, 0].str.count(r"\*").tolist() == [0, 0, 0, 1, 0, 2, 0, 3, 0, 0, 2]
    assert ("* p < 0.05" if method == "mle" else "not p-values") in " ".join(table.notes)
    assert bf.table(fit, stars=[0.05, 0.1]).frame.iloc[1:4, 0].str.count(r"\*").tolist() == [1, 0, 2]


@pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")
def test_few_draws_earn_few_stars(make_fit):
    table = bf.table(make_fit(draws=25), stars=True)
    assert table.frame.iloc[:, 0].str.count(r"\*").max() == 1
    assert "With 100 draws, a fit has too few to earn **." in table.notes


def test_a_ratio_near_one_gets_its_digits_and_a_hint(make_posterior, make_fit, fit_of):
    posterior = make_posterior("mle")
    posterior.parameters.loc[5, ["mode", "se", "lower", "upper"]] = [2e-9, 5e-10, 1e-9, 3e-9]
    fit, hint = fit_of(posterior), "One unit of I(mother_age / 10) changes the ratio too little"
    assert "1.0000000020 (1.0000000010, 1.0000000030)" in repr(bf.table(fit))
    assert hint in repr(fit) and hint in repr(bf.table(make_fit("mle"), decimals=2))
    assert hint not in repr(bf.table(make_fit("mle")))


def test_word_has_a_real_table_with_the_same_cells(make_fit, tmp_path):
    label = "<b>=1+1 &amp; {x}\x07"
    table = bf.table({label: make_fit("mle")}, labels={"region": label}, stars=True)
    table.save(tmp_path / "table.docx")
    document = docx.Document(tmp_path / "table.docx")
    (grid,) = document.tables
    lines = [[cell.text for cell in row.cells] for row in grid.rows]
    assert lines[0] == ["", label[:-1] + " "] and [label[:-1] + " ", ""] in lines
    assert [cell.replace("\u2212", "-") for _, cell in lines[1:] if cell] == table.frame[label].tolist()
    assert [own.text for own in document.paragraphs] == list(table.notes)


def test_latex_puts_intervals_under_their_estimates_where_columns_are_many(make_fit):
    fit = make_fit("mle")
    assert "0.50 (0.41, 0.61)" in bf.table(dict.fromkeys("abc", fit)).to_latex()
    lines = bf.table(dict.fromkeys("abcde", fit)).to_latex().splitlines()
    place = next(number for number, line in enumerate(lines) if "under 1 year" in line)
    assert lines[place].endswith(" & 0.50" * 5 + r" \\") and lines[place + 1].count("& (0.41, 0.61)") == 5


def test_a_joint_test_takes_a_bare_term_or_several(make_fit):
    fit = make_fit("mle")
    assert fit.test("duration").statistic == fit.test("births.duration").statistic
    # The draws are independent, so the squares of the z's add up.
    both = fit.test(["duration", "deaths.I(mother_age / 10)", "births.duration"])
    assert (both.df, both.statistic) == (3, pytest.approx(2 * (np.log(2) / 0.1) ** 2 + 2**2, rel=0.1))
    with pytest.raises(bf.InputError, match=r"births\.Intercept, deaths\.Intercept"):
        fit.test("Intercept")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"processes": ["birth"]}, "Did you mean 'births'?"),
        ({"processes": []}, "Leave it out"),
        ({"processes": "deaths", "terms": "region"}, "no term 'region'"),
        ({"columns": "process"}, "Did you mean 'processes'?"),
        ({"stars": [5, 1]}, "below 0.5"),
        ({"columns": "processes", "labels": {"births": "Deaths"}}, "Two columns"),
    ],
)
def test_bad_choices(make_fit, options, words):
    with pytest.raises(bf.InputError, match=re.escape(words)):
        bf.table(make_fit("mle"), **options)


def test_a_large_coefficient_keeps_its_digits():
    income = Row("income", "Intercept", "", "linear", 152_345.0, 151_000.0, 153_690.0)
    assert income.interval("{}, {}") == "151000.00, 153690.00"


def test_a_joint_test_refuses_coefficients_that_are_fixed_or_tied(make_posterior, fit_of):
    posterior = make_posterior()
    posterior.draws[:, :, 2], posterior.draws[:, :, 3] = posterior.draws[:, :, 1], 0.1
    posterior.parameters.loc[3, "prior"] = "fixed in PyMC"
    for term, words in (("duration", "follow exactly"), ("region", "no set of free")):
        with pytest.raises(bf.InputError, match=words):
            fit_of(posterior).test(term)
