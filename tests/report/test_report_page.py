import re
from html import unescape

import numpy as np
import pytest

import bayesfert as bf
from bayesfert.presentation.report import page
from bayesfert.presentation.report.baselines import baseline, baselines
from bayesfert.presentation.report.effects import effects, ellipse
from bayesfert.presentation.report.forest import Axis, forests
from bayesfert.presentation.rows import Row

pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.results.record.FitWarning")
LABEL = "<b>$5^$</b>"


@pytest.fixture(scope="module")
def histories():
    simulated = bf.datasets.simulated(600)
    women = simulated.women.assign(weight=np.arange(600) % 3 + 1.0)
    women["education"] = np.where(women["education"] == "primary", "0", LABEL)
    return bf.read_histories(women=women, births=simulated.births)


@pytest.fixture(scope="module")
def fit_of(histories):
    def fit_of(method="mle", **parts):
        return bf.Model(**parts).fit(histories, method=method, seed=1, draws=100, cores=1, progress=False)

    return fit_of


@pytest.fixture(scope="module")
def fit(histories):
    model = bf.Model.load("demo").replace(title=LABEL)
    return model.fit(histories, method="laplace", seed=1, draws=100, cores=1, progress=False)


@pytest.fixture(scope="module")
def html(fit, histories, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    fit.report(path, histories)
    return path.read_text(encoding="utf-8")


def test_the_report_has_every_part(fit, html):
    text = unescape(html)
    for words in (fit.verdict, fit.run["survey"], "Posterior predictive check", *fit.priors["prior"]):
        assert words in text
    assert [line for line in fit.run["account"] if line.strip() not in text] == []
    assert "could not be made" not in text
    # Four clocks, three panels of the effects, and the checks.
    assert html.count("<img") == 8
    assert html.count('<i class="dot"') == len(fit.summary()) - 3
    toml = unescape(re.search("<pre>(.*)</pre>", html, re.DOTALL)[1])
    assert bf.Model.from_toml(toml) == fit.model


def test_the_report_needs_no_other_file_and_keeps_labels_as_text(html):
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]*)"', html))
    assert not re.search("<script|<link|<b>|url\\(", html)
    assert LABEL in unescape(html)


def test_the_forest_plot_puts_each_dot_at_its_ratio(fit):
    forest = forests(fit)[0]
    ticks = {float(text): place for place, text in forest.axis.ticks}
    top = max(ticks)
    (mark,) = [mark for _, label, _, mark in forest.lines if label == "20-24"]
    row = fit.summary().query("process == 'first_birth' and level == '20-25'").iloc[0]
    places = np.array([mark.point, mark.lower, mark.upper])
    read = (places - ticks[1]) / (ticks[top] - ticks[1]) * np.log(top)
    np.testing.assert_allclose(read, row[["estimate", "lower", "upper"]].to_numpy(float))


def test_a_group_without_events_runs_off_the_axis():
    empty, usual = Row("p", "x", "a", "ratio", 1e-11, 0, np.inf), Row("p", "x", "b", "ratio", 2, 1.5, 3)
    axis = Axis.around([empty, usual], ratios=True)
    mark = axis.mark(empty)
    assert (mark.point, mark.lower, mark.upper, mark.cut_below, mark.cut_above) == (None, 0, 100, True, True)
    assert 50 < axis.mark(usual).point < 60


def test_a_baseline_is_events_over_exposure(fit_of, histories):
    fit = fit_of(first=bf.Birth(order=1, age=(15, 45), formula="steps(age, [25], ref=30) * education"))
    women = histories.women.set_index("woman_id").query("education == '0'")
    age = histories.births.groupby("woman_id")["birth_date"].min().reindex(women.index) - women["birth_date"]
    rate = (age < 25).sum() / (age.fillna(25).clip(upper=25) - 15).sum()
    frame, caption = baseline(fit, "first", "age")
    assert frame.loc[20, "estimate"] == pytest.approx(rate, rel=1e-4)
    assert caption == "For the reference groups."


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("mother_age", "Relative to child's age = 0"),
        ("I((mother_age - 30) / 10)", "mother's age at the birth = 30"),
    ],
)
def test_no_baseline_is_given_for_a_mother_aged_zero(fit_of, term, words):
    fit = fit_of(death=bf.ChildDeath(until=1, formula=f"steps(child_age, [0.1]) + {term}"))
    frame, caption = baseline(fit, "death", "child_age")
    assert words in caption
    assert (frame["estimate"].iloc[0] == 1) == (term == "mother_age")


def test_a_weibull_is_drawn_and_a_clock_without_a_range_is_named(fit_of):
    panels, missing = baselines(fit_of(later=bf.Birth(order="2+", formula="box_cox(duration, [0]) + year")))
    assert [panel.title for panel in panels] == ["Later, by time since last birth"]
    assert len(missing) == 1
    assert 'fit.curve("later", "year"' in missing[0]


@pytest.mark.parametrize("share", [0.5, 0.95])
def test_an_ellipse_holds_its_share_of_the_women(share):
    from matplotlib.path import Path

    women = np.random.default_rng(1).multivariate_normal([0, 0], [[0.25, -0.6], [-0.6, 4]], 20_000)
    outline = Path(np.column_stack(ellipse((0.5, 2), -0.6, share)))
    assert outline.contains_points(women).mean() == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize("distribution", ["normal", "gamma", "mass_points"])
def test_each_distribution_of_one_effect_is_drawn(fit_of, distribution):
    fit = fit_of(
        later=bf.Birth(order="2+", formula="steps(duration, [1, 5]) + steps(age, [35])", effect="u"),
        effects=bf.Effects(distribution=distribution),
    )
    panels, sentences = effects(fit)
    sd = fit.summary().query("term == 'sd'")["estimate"].item()
    assert len(panels) == 2
    assert f"sd of {sd:.2f}." in sentences[0]
    assert (f"{np.exp(sd):.2f} times the hazard" in sentences[0]) == (distribution == "normal")


def test_a_part_that_fails_costs_no_other(fit_of, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "baselines", lambda fit: 1 / 0)
    fit = fit_of(death=bf.ChildDeath(until=1, formula="sex"))
    with pytest.warns(bf.BayesfertWarning, match="lacks the baseline curves. ZeroDivisionError"):
        fit.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert text.count("could not be made") == 1
    assert "checks need the data" in text
    assert fit.verdict in text


def test_slopes_are_not_passed_off_as_groups(fit, fit_of):
    sloped = fit_of(first=bf.Birth(order=1, formula="slopes(age, [25])"))
    for shown in (sloped, bf.table(sloped)):
        assert "Age, slope per year" in repr(shown) and "one more unit within its range" in repr(shown)
    assert "slope" not in repr(fit)


def test_a_probit_is_drawn_as_differences_which_may_be_negative(fit_of, monkeypatch):
    fit = fit_of(death=bf.ChildDeath(family="probit", until=3, formula="steps(child_age, [1, 2])"))
    monkeypatch.setattr("bayesfert.presentation.report.baselines.panel", lambda ax, *words: ax)
    (ax,), _ = baselines(fit)
    expected = [0, *fit.summary()["estimate"][1:]]
    assert max(expected[1:]) < -0.5
    np.testing.assert_allclose(np.unique(ax.lines[0].get_ydata()), sorted(expected))
    assert ax.get_ylabel() == "Difference"
