"""Warnings, before any fit, where the data hold nothing of what a model asks for."""

import numpy as np
import pytest
from engine_helpers import random_tables, read

import bayesfert as bf

WOMEN, BIRTHS = random_tables(150)


def warned(women=WOMEN, births=BIRTHS, **model):
    return " ".join(bf.Model(**model).episodes(read(women, births)).warnings)


def test_an_effect_needs_women_with_two_spells():
    deaths, firsts = bf.ChildDeath(until=1, effect="a"), BIRTHS.drop_duplicates("woman_id")
    assert "No woman has two or more children under the effect 'a'" in warned(births=firsts, p=deaths)
    few = BIRTHS[BIRTHS.index.isin(firsts.index) | (BIRTHS["woman_id"] < 3)]
    assert "Only 2 of" in warned(births=few, p=deaths)
    assert "No woman has two or more spells" in warned(p=bf.Birth(order=2, effect="a"))
    assert not warned(p=deaths)
    assert "two or more" not in warned(p=bf.Birth(order=2, effect="a"), q=bf.Birth(order=3, effect="a"))


@pytest.mark.parametrize(
    ("zero", "formula", "words"),
    [
        ("education == 'low'", "education", "where education is low has only weights of zero"),
        ("education == 'high'", "education * place", "where education is high has only"),
        (
            "education == 'low' and place == 'urban'",
            "education * place",
            "where education is low and place is urban",
        ),
        ("education == 'low' and woman_id % 7 > 0", "education", "All the deliveries where education is low"),
        ("rich == 1", "rich", "'rich' varies by itself only where the weight is zero"),
        ("woman_id % 5 == 0", "education * place + rich", ""),
    ],
)
def test_what_only_women_of_zero_weight_could_tell(zero, formula, words):
    women = WOMEN.assign(rich=(WOMEN["income"] > 0).astype(float))
    women["weight"] = np.where(women.eval(zero), 0, 1.0)
    process = bf.Birth(order=1, age=(12, 50), formula=formula)
    text = warned(women, p=process, survey=bf.Survey(weights=True))
    assert words in text and text.count("p: ") == bool(words)
    assert not warned(women, p=process)


def test_a_covariate_of_stayers_must_vary_at_the_start_of_a_spell():
    assert "before the last child can have died" in warned(p=bf.Birth(order="2+", stayers="last_child_dead"))
    assert not warned(p=bf.Birth(order="2+", formula="last_child_dead", stayers="education"))
    changes = WOMEN[["woman_id"]].assign(date=WOMEN["birth_date"] + 17, job=1.0)
    histories = bf.read_histories(
        women=WOMEN.assign(job=0.0), births=BIRTHS, changes=changes, dates="decimal"
    )
    model = bf.Model(p=bf.Birth(order=1, age=(12, 50), stayers="job"))
    assert "where 'job' does not vary" in " ".join(model.episodes(histories).warnings)
