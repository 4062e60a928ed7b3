"""A program written against a release keeps working."""

import pytest
from manual_examples import run_or_skip
from manual_pages import ROOT, blocks, command_faults, command_lines, examples, load_model_files
from release_files import RELEASES, read_json, short_name
from release_interface import describe, losses, results, summary_rows

import bayesfert as bf

pytestmark = pytest.mark.filterwarnings("ignore::bayesfert.BayesfertWarning")


def frozen(name, pattern, wanted=bool):
    cases = [
        (release, path) for release in RELEASES for path in sorted(release.glob(pattern)) if wanted(path)
    ]
    assert cases
    return pytest.mark.parametrize(("release", name), cases, ids=[short_name(path) for _, path in cases])


@frozen("file", "interface.json")
def test_nothing_public_is_lost(release, file):
    old = read_json(file)
    new = describe(old.pop("imports"), results())
    assert losses(old, new) == []


@frozen("file", "models/*.toml")
def test_a_model_file_loads(release, file):
    model = bf.Model.load(file)
    assert bf.Model.from_toml(model.to_toml()) == model


@frozen("file", "models/*.toml")
def test_a_model_file_keeps_its_rows_and_its_built_in_model_loses_none(release, file):
    rows = read_json(release / "rows.json")[file.stem]
    assert summary_rows(file.stem, bf.Model.load(file)) == rows
    assert set(rows) <= set(summary_rows(file.stem, bf.Model.load(file.stem)))


@frozen("page", "manual/**/*.md", lambda page: blocks(page, "toml"))
def test_the_manuals_model_files_load(release, page):
    load_model_files(page, release / "models" / "demo.toml")


@frozen("page", "manual/**/*.md", lambda page: blocks(page, "sh"))
def test_the_manuals_commands_parse(release, page):
    assert [fault for line in command_lines(page) for fault in command_faults(*line)] == []


def rewritten(page):
    """Whether today's page no longer starts with these examples. If it does, its own test runs them."""
    release = next(release for release in RELEASES if page.is_relative_to(release))
    today = ROOT / page.relative_to(release / "manual")
    old, new = ([block.content for block in examples(one)] if one.exists() else [] for one in (page, today))
    return new[: len(old)] != old


@pytest.mark.examples
@frozen("page", "manual/**/*.md", examples)
def test_the_manuals_examples_run(release, page, tmp_path):
    if not rewritten(page):
        pytest.skip("today's manual has the same examples, and runs them")
    run_or_skip(page, tmp_path)


def before(model, histories=None, *, draws=1000, seed=1): ...


@pytest.mark.parametrize(
    ("after", "loss"),
    [
        (lambda model, histories=None, more=0, *, seed=1, draws=None, other=0: 0, None),
        (lambda model, histories=None, draws=1000, seed=1: 0, None),
        (lambda model, histories=None, *, draws=1000: 0, "seed is gone"),
        (lambda model, histories, *, draws=1000, seed=1: 0, "histories was None by default, and is required"),
        (lambda model, histories=None, *, draws=1000, seed=2: 0, "seed was 1 by default, and is 2"),
        (lambda model, more=0, histories=None, *, draws=1000, seed=1: 0, "histories has moved"),
        (lambda model, *, histories=None, draws=1000, seed=1: 0, "and is KEYWORD_ONLY"),
        (lambda model, histories=None, *, more, draws=1000, seed=1: 0, "more is new and required"),
        (3, "cannot be called"),
    ],
)
def test_additions_pass_and_losses_are_found(after, loss):
    found = losses(describe([], {"f": before}), describe([], {"f": after}))
    assert [loss in text for text in found] == [True] * (loss is not None)


def test_lost_names_columns_flags_and_choices_are_found():
    names = ["bayesfert.Birth", "bayesfert.table"]
    old, new = describe(names, {"run": {"a": 1, "b": 2}}), describe(names[:1], {"run": {"a": 1, "c": 3}})
    del new["$ bayesfert fit"]["arguments"]["--seed"]
    new["bayesfert.Birth"]["arguments"]["family"]["choices"].remove("logit")
    assert losses(old, new) == [
        "bayesfert.Birth: family cannot be logit",
        "bayesfert.table is gone",
        "run has lost b",
        "$ bayesfert fit: --seed is gone",
    ]
