"""Formulas, model files and priors, without data."""

import math
import re
from contextlib import suppress

import numpy as np
import pytest
from formulaic import Formula
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesfert as bf
from bayesfert.specification.formula import parse_formula, term_name
from bayesfert.specification.priors import parse_prior

FILE = """
title = "Fødsler"
[process.first]
type = "birth"
order = 1
age = [15, 45]
formula = '''steps(age, [20, 25])
    + C(education, ref="low")'''
effect = "fertility"
[process.later]
type = "birth"
order = "2+"
family = "cloglog"
step = 0.5
effect = "fertility"
loading = "order"
[process.weight]
type = "child_outcome"
outcome = "kilos"
family = "gaussian"
formula = "sex + mother_age"
effect = "size"
[effects]
correlated = false
[priors]
first.education = "normal(0, 1/2)"
"effects.sd.size" = "exponential(2)"
"""


def names(text):
    return [term_name(term) for term in parse_formula(text).terms]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1", ["Intercept"]),
        ("a*b", ["Intercept", "a", "b", "a:b"]),
        ("(a + b):c + a + a", ["Intercept", "a", "a:c", "b:c"]),
        ("0 + C(a)", ["a"]),
        ("a - 1", ["a"]),
        ("steps(age, [1/12, 2]):sex + slopes(year, [1990])", ["Intercept", "year", "age:sex"]),
        ("I(mother_age - 30) + `år i skole`", ["Intercept", "I(mother_age - 30)", "år i skole"]),
    ],
)
def test_terms(text, expected):
    assert names(text) == expected


def test_arguments_of_a_term():
    (factor,) = parse_formula("steps(child_age, [1/12, 2**-1, 3], ref=1/4)").factors
    assert (factor.kind, factor.knots, factor.ref) == ("steps", (1 / 12, 0.5, 3), 0.25)


@pytest.mark.parametrize(
    "code",
    [
        "open({path}, 'w')",
        "__import__('pathlib').Path({path}).touch()",
        "I(open({path}, 'w'))",
        "{{open({path}, 'w')}}",
        "steps(age, [open({path}, 'w')])",
        "C(sex, ref=open({path}, 'w'))",
        "C(sex, contr.treatment(open({path}, 'w')))",
        "I([open({path}, 'w') for x in age])",
        "I((lambda: open({path}, 'w'))())",
        "I(age.tofile({path}))",
        "I(age.__class__)",
        "I(age[0])",
        "I((x := age))",
        "I(f'{{age}}')",
        "I(age if sex else 0)",
        "np.log(age)",
    ],
)
def test_code_is_refused_and_not_run(code, tmp_path):
    text = code.format(path=repr(str(tmp_path / "ran")))
    for options in ({"formula": text}, {"effect": "a", "loading": text}):
        with pytest.raises(bf.InputError, match="not allowed"):
            bf.Birth(**options)
    with pytest.raises(bf.InputError):
        parse_prior(f"normal(0, {text})")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ age", "no '~'"),
        ("age**2", "I(age**2)"),
        ("mother_age - 30", "I(mother_age - 30)"),
        ("I(age^2)", "**"),
        ("I(sex in ['male'])", "x == 'a' or x == 'b'"),
        ("step(age, [20])", "Did you mean 'steps'"),
        ("steps(age, [20], reff=1)", "Did you mean 'ref'"),
        ("steps(age)", "steps(x, cuts"),
        ("steps(age, 20)", "square brackets"),
        ("steps(age, [25, 20])", "must rise"),
        ("steps(age, [20, 20])", "must rise"),
        ("steps(age, [1/0])", "number is needed"),
        ("steps(age, [9**9**9])", "number is needed"),
        ("steps('age', [20])", "without quotes"),
        ("steps(age, [20]", "cannot be read"),
        ("age +", "cannot be read"),
        ("age sex", "cannot be read"),
        ("0", "no terms"),
    ],
)
def test_a_faulty_formula_is_explained(text, message):
    with pytest.raises(bf.InputError, match=re.escape(message)):
        parse_formula(text)


ALGEBRA = st.recursive(
    st.sampled_from("abcd"),
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("+:*"), inner),
    max_leaves=7,
)
PIECES = [
    *"()[],+-*:/~.`'\"{}=<&|%\\\n 01",
    "a",
    "age",
    "I(",
    "C(",
    "steps(",
    "log(",
    "ref=",
    "1e999",
    "None",
]


@given(ALGEBRA)
def test_the_algebra_is_that_of_formulaic(text):
    expected = {frozenset(str(term).split(":")) - {"1"} for term in Formula(text)}
    assert {frozenset(factor.name for factor in term) for term in parse_formula(text).terms} == expected


@settings(max_examples=600)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join) | st.text(max_size=12))
def test_any_text_is_refused_or_survives_its_model_file(text):
    model = None
    with suppress(bf.InputError):
        model = bf.Model(p=bf.Birth(formula=text))
    if model is not None:
        assert bf.Model.from_toml(model.to_toml()).processes["p"].formulas["formula"] == parse_formula(text)


@pytest.mark.parametrize("text", ["`years  of school`", "`a\nb`", "I(place == 'Mo  i Rana')"])
def test_blanks_within_quotes_are_kept(text):
    assert bf.Birth(formula=text).formulas["formula"] == parse_formula(text)


@given(
    st.recursive(
        st.sampled_from(["x", "y", "2", "0.5"]).map(
            lambda leaf: (leaf, {"x": 1.5, "y": -3.0}.get(leaf) or float(leaf))
        ),
        lambda inner: st.one_of(
            st.builds(lambda a, b: (f"({a[0]} - {b[0]})", a[1] - b[1]), inner, inner),
            st.builds(lambda a, b: (f"({a[0]} * {b[0]})", a[1] * b[1]), inner, inner),
            st.builds(lambda a, b: (f"({a[0]} < {b[0]})", float(a[1] < b[1])), inner, inner),
            st.builds(lambda a, b: (f"max({a[0]}, -{b[0]})", max(a[1], -b[1])), inner, inner),
        ),
        max_leaves=8,
    )
)
def test_arithmetic_has_its_usual_value(pair):
    (factor,) = parse_formula(f"I(x + {pair[0]})").factors
    assert factor.x.evaluate({"x": np.array([1.5]), "y": np.array([-3.0])}) == pytest.approx([1.5 + pair[1]])


def test_a_model_file_is_read_and_written_back(tmp_path):
    model = bf.Model.from_toml(FILE)
    assert (model.title, model.effect_names) == ("Fødsler", ("fertility", "size"))
    assert model.covariates == ("education", "kilos", "sex")
    assert [process.orders for process in list(model.processes.values())[:2]] == [(1, 1), (2, math.inf)]
    assert model.priors == {"first.education": "normal(0, 1/2)", "effects.sd.size": "exponential(2)"}
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / "model.toml").write_text(model.to_toml(), encoding, newline="\r\n")
        again = bf.Model.load(tmp_path / "model.toml")
        assert list(again.processes.items()) == list(model.processes.items())
        assert (again.effects, again.priors, again.title) == (model.effects, model.priors, model.title)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("title", "titel", "Did you mean 'title'"),
        ("[effects]", "[effect]", "Did you mean 'effects'"),
        ("correlated", "corelated", "[effects]: There is no key 'corelated'. Did you mean 'correlated'"),
        ("loading", "loadng", "[process.later]: There is no key 'loadng'. Did you mean 'loading'"),
        ('"child_outcome"', '"child_outcom"', "Did you mean 'child_outcome'"),
        ('"cloglog"', '"clogog"', "Did you mean 'cloglog'"),
        ('"cloglog"', '"hazard"', "'step' is for discrete time"),
        ('"cloglog"', '"gaussian"', "family cannot be 'gaussian'"),
        ("step = 0.5", "step = 0", "step cannot be 0"),
        ('outcome = "kilos"', "", "'outcome' is missing"),
        ('"2+"', '"5-2"', "not a range of birth orders"),
        ('"2+"', "0", "not a range of birth orders"),
        ('"2+"', '"1+"', "would count twice"),
        ("[15, 45]", "[45, 15]", "lower age first"),
        ("[15, 45]", "15", "needs two numbers"),
        ('loading = "order"', 'loading = "duration"', "running clock"),
        ('effect = "size"', 'loading = "sex"', "name one with 'effect'"),
        ('effect = "size"', 'effect = "size"\nloading = "0 + sex"', "needs its intercept"),
        ("sex + mother_age", "kilos", "cannot also explain itself"),
        ("first.education", "frist.education", "Did you mean 'first'"),
        ("normal(0, 1/2)", "norml(0, 1)", "Did you mean 'normal'"),
        ("normal(0, 1/2)", "normal(0, -1)", "sd must be above zero"),
        ("normal(0, 1/2)", "normal(0)", "normal(mean, sd)"),
        ('"gaussian"', "gaussian", "not a valid TOML file"),
        ("[process.weight]", "[process.effects]", "cannot be called 'effects'"),
    ],
)
def test_a_faulty_model_file_is_explained(old, new, message, tmp_path):
    (tmp_path / "mine.toml").write_text(FILE.replace(old, new), "utf-8")
    with pytest.raises(bf.InputError, match=r"mine\.toml: .*" + re.escape(message)):
        bf.Model.load(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    "content",
    [
        FILE.encode("cp1252"),
        FILE.encode("utf-16-le"),
        FILE.replace("\n", "\r").encode(),
        FILE.replace(" = ", "\u00a0= ").encode(),
        re.sub(r'"([^"\n]*)"', "\u201c\\1\u201d", FILE).encode(),
        f"```toml{FILE}```\n".encode(),
    ],
    ids=["Windows", "UTF-16", "old Mac", "no-break spaces", "curly quotes", "fenced"],
)
def test_a_model_file_as_editors_save_it(content, tmp_path):
    (tmp_path / "mine.toml.txt").write_bytes(content)
    assert bf.Model.load(tmp_path / "mine.toml") == bf.Model.from_toml(FILE)


def test_a_word_processors_dashes_are_undone_except_in_labels():
    typed = bf.Birth(order="2\u20135", formula="I(x \u2212 30) + C(group, ref='15\u201319 a\u030ar')")
    assert typed == bf.Birth(order="2-5", formula="I(x - 30) + C(group, ref='15\u201319 \u00e5r')")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"{\\rtf1 title", "a document"),
        (b"1,2,3\n" * 50_000, "model comes before the data"),
        (FILE.replace("0.5", "0,5").encode(), "decimal point"),
        (FILE.replace("false", "FALSE").encode(), "small letters"),
        (FILE.replace("later", "first").encode(), "its own name"),
    ],
    ids=["RTF", "data", "decimal comma", "capitals", "copied process"],
)
def test_what_cannot_be_a_model_file_gets_its_cause(content, message, tmp_path):
    (tmp_path / "mine.toml").write_bytes(content)
    with pytest.raises(bf.InputError, match=message):
        bf.Model.load(tmp_path / "mine.toml")


KEYS = sorted(
    {"title", "entry", "process", "priors", "survey", "effects", "points", "distribution"}
    | {*bf.Birth.model_fields, *bf.ChildDeath.model_fields, *bf.Spell.model_fields}
)
VALUES = [
    "0",
    "-1",
    "2",
    "0.5",
    "nan",
    "inf",
    "1e308",
    "true",
    '""',
    '"x"',
    '"2+"',
    "[]",
    "[1, 2]",
    '["a"]',
    "{}",
]
VALUES += ["{a = 1}", "[[1]]", "[{}]", "1998-01-01", "1998-01-01T10:00:00Z", "10:00:00", "9" * 400]


@settings(max_examples=150)
@given(st.integers(0, FILE.count("\n")), st.sampled_from(KEYS), st.sampled_from(VALUES))
def test_any_key_and_value_is_refused_or_survives_saving(place, key, value):
    lines = FILE.splitlines()
    lines[place : place + 1] = [f"{key} = {value}"]
    model = None
    with suppress(bf.InputError):
        model = bf.Model.from_toml("\n".join(lines))
    if model is not None:
        assert dict(bf.Model.from_toml(model.to_toml()).processes) == dict(model.processes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*".join(f"x{n}" for n in range(40)), "more than 10 variables"),
        ("*".join(["(a + b + c + d + e + f + g + h)"] * 8), "more than 2,000 terms"),
        (f"steps(x, {list(range(300))})", "limit is 299"),
        ("(" * 5000 + "x" + ")" * 5000, "more than 20 deep"),
        ("x + " * 60_000 + "x", "longer than"),
    ],
    ids=["variables", "terms", "cuts", "brackets", "length"],
)
def test_a_formula_past_the_limits_is_refused_before_it_is_expanded(text, message):
    with pytest.raises(bf.InputError, match=message):
        parse_formula(text)


@pytest.mark.parametrize(
    "part", [{"survey": {"weights": True}}, {"effects": False}, {"priors": "normal(0, 1)"}]
)
def test_a_part_of_the_wrong_kind_is_refused(part):
    with pytest.raises(bf.InputError, match=f"Give {next(iter(part))} as"):
        bf.Model(p=bf.Birth(), **part)


def test_a_misspelt_built_in_model():
    with pytest.raises(bf.InputError, match="Did you mean 'dhs_joint'"):
        bf.Model.load("dhs_jiont")


def test_a_printed_model_shows_its_priors():
    text = repr(bf.Model.from_toml(FILE))
    assert "first.education: normal(0, 1/2)" in text
    assert "half_normal" in text
    assert str(parse_prior("normal(-0.0, 5)")) == "normal(0, 5)"


def test_replacing_a_process_leaves_the_model_as_it_was():
    model = bf.Model.from_toml(FILE)
    smaller = model.replace(first=None)
    assert list(smaller.processes) == ["later", "weight"]
    assert list(smaller.priors) == ["effects.sd.size"]
    assert model == bf.Model.from_toml(FILE)


def test_the_priors_of_effects_go_with_those_effects():
    priors = {"effects.corr": "lkj(5)", "effects.sd.b": "half_normal(1)", "effects.sd": "half_normal(2)"}
    model = bf.Model(births=bf.Birth(effect="a"), deaths=bf.ChildDeath(effect="b"), priors=priors)
    assert model.update("deaths", until=1).priors == priors
    assert list(model.update("deaths", effect=None).priors) == ["effects.sd"]
    assert list(model.replace(effects=bf.Effects(correlated=False)).priors) == ["effects.sd.b", "effects.sd"]
    assert not model.replace(deaths=None).update("births", effect=None).priors
