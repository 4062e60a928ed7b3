from dataclasses import replace

import numpy as np
import pytest

import bayesfert as bf


def squeezed(shown):
    return [" ".join(line.split()) for line in repr(shown).splitlines() if line]


def test_the_printed_fit(make_fit):
    assert squeezed(make_fit("mle")) == [
        "By hand",
        "1,000 women; maximum likelihood; log-likelihood -1,234.50",
        "Births: 2,500 events in 10,000 years at risk",
        "Hazard ratio 95% interval",
        "Baseline rate per year 0.25 0.23 to 0.28",
        "Time since last birth",
        "under 1 year 0.50 0.41 to 0.61",
        "1 to 2 years 1 reference",
        "2 years or more 2.00 1.64 to 2.43",
        "Region",
        "NA 1 reference",
        "[bold]Umeå 1.00 0.82 to 1.22",
        "Deaths: 300 events in 3,500 years at risk",
        "Odds ratio 95% interval",
        "Baseline odds 0.10 0.08 to 0.12",
        "Mother's age at the birth, per 10 years 1.002 1.000 to 1.004",
        "Woman-level effects",
        "Estimate 95% interval",
        "Standard deviation",
        "fertility 0.70 0.50 to 0.90",
        "frailty 0.90 0.70 to 1.10",
        "Correlation",
        "fertility, frailty -0.30 -0.50 to -0.10",
        "fit.summary() and summary.csv have these rows by name, under births and deaths.",
        "Converged: the maximum of the likelihood was found.",
    ]


def test_estimates_at_the_edge_can_be_printed(make_posterior, fit_of):
    posterior = make_posterior("mle")
    posterior.parameters.loc[1, ["mode", "lower", "upper"]] = [-25, -9000, 9000]
    posterior.parameters.loc[7, ["mode", "se", "lower", "upper"]] = [0, np.nan, np.nan, np.nan]
    posterior.parameters.loc[3, "level"] = "two\nlines\x1b[31m"
    lines = squeezed(fit_of(posterior))
    assert "under 1 year 1.4e-11 0 to inf" in lines
    assert "frailty 0.00 no interval" in lines
    assert "two lines [31m 1.00 0.82 to 1.22" in lines


def test_a_fit_of_one_process_does_not_reorder_the_table(make_posterior, make_fit, fit_of):
    posterior = make_posterior("mle")
    deaths = replace(posterior, parameters=posterior.parameters[4:6], draws=posterior.draws[:, :, 4:6])
    frame = bf.table({"deaths": fit_of(deaths), "joint": make_fit("mle")}).frame
    assert list(frame.index.unique("process")) == ["births", "deaths", "effects", "sample and fit"]


def test_rows_are_matched_and_kept_with_their_terms(make_posterior, make_fit, fit_of):
    posterior = make_posterior("mle")
    kept = [0, 3, 4]
    small = replace(posterior, parameters=posterior.parameters.loc[kept], draws=posterior.draws[:, :, kept])
    joint = make_fit("mle")
    table = bf.table({"separate": fit_of(small), "joint": joint})
    frame = table.frame
    assert frame.index.equals(bf.table(joint).frame.index)
    assert frame.loc[("births", "duration", "2+")].tolist() == ["", "2.00 (1.64, 2.43)"]
    assert frame.loc[("births", "region", "NA")].tolist() == ["1 (ref.)", "1 (ref.)"]
    assert frame.loc[("effects", "corr", "fertility,frailty"), "joint"] == "-0.30 (-0.50, -0.10)"
    assert frame.loc[("sample and fit", "events", "deaths")].tolist() == ["300", "300"]
    assert "[bold]Umeå 1.00 (0.82, 1.22) 1.00 (0.82, 1.22)" in squeezed(table)
    assert "Hazard ratios for Births; odds ratios for Deaths" in table.notes[0]


def test_a_table_says_which_fit_did_not_converge(make_fit):
    with pytest.warns(bf.BayesfertWarning):
        bad = make_fit("mle", problems=("No maximum.",))
    text = repr(bf.table({"good": make_fit("mle"), "bad": bad}))
    assert "bad: NOT CONVERGED" in text
    assert "good: NOT" not in text


@pytest.mark.parametrize("fits", [{}, [], {"a": "run/fit.nc"}])
def test_a_table_needs_named_fits(fits):
    with pytest.raises(bf.InputError, match="with their headings"):
        bf.table(fits)


def test_warnings_and_verdicts_name_rows_by_their_labels(make_posterior, fit_of):
    warnings = (
        "births: There are no births in the group <1, 2+ of 'duration'. Merge it.",
        "The likelihood has no maximum for births duration (<1), deaths I(mother_age / 10), as when it has none.",
    )
    posterior = make_posterior(warnings=warnings)
    posterior.draws[0, :, 2] += 0.1
    with pytest.warns(bf.BayesfertWarning):
        fit = fit_of(posterior)
    assert "'births duration 2+'" in fit.verdict
    for shown in (fit, bf.table(fit)):
        text = " ".join(repr(shown).split())
        assert (
            'Births: There are no births in the group "under 1 year", "2 years or more" of "Time since'
            in text
        )
        assert (
            'last birth, under 1 year", "Deaths: Mother\'s age at the birth, per 10 years", as when' in text
        )
        assert 'for "Births: Time since last birth, 2 years or more", and should' in text
    assert '"Births: Wait, under 1 year"' in " ".join(bf.table(fit, labels={"duration": "Wait"}).notes)


def test_a_note_names_its_fits_unless_it_holds_for_all(make_fit):
    notes = bf.table({"a": make_fit(), "b": make_fit(run={"notes": ["Only here."]})}).notes
    assert notes[0].startswith("Hazard ratios for Births") and notes[0].endswith("(full posterior, by MCMC).")
    assert "b: Only here." in notes
