import numpy as np
import pandas as pd
import pytest
from command_line import exit_status
from scipy import stats

#: Each order's births per woman, and their mean age.
ORDERS = {"1": (0.85, 26), "2": (0.68, 29), "3": (0.27, 31), "4": (0.08, 33), "5+": (0.04, 35)}


@pytest.fixture(scope="session")
def table():
    """A plain table of invented rates, as known at the end of ``last``. They change by ``growth`` a year."""

    def table(first=1950, last=2000, growth=0.0):
        rows = [
            (cohort, age, order, total * density * np.exp(growth * max(cohort + age - 1985, 0)))
            for order, (total, mean) in ORDERS.items()
            for age, density in enumerate(stats.norm.pdf(np.arange(15, 50), mean, 4), 15)
            for cohort in range(first, last - age)
        ]
        return pd.DataFrame(rows, columns=["cohort", "age", "order", "rate"])

    return table


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command in an empty folder. Gives its status, its output and its messages."""
    monkeypatch.chdir(tmp_path)

    def command(*words):
        status = exit_status(
            *[part for word in words for part in (word.split() if isinstance(word, str) else [word])]
        )
        return status, *capsys.readouterr()

    return command
