"""The largest data and models that are accepted. Past these, the cause is nearly always a mistake."""

from __future__ import annotations

from functools import cache
from numbers import Integral

from bayesfert.errors import InputError

#: Rows in one table.
MOST_ROWS = 200_000_000
#: A compressed file may grow to ``MOST_EXPANSION`` times its size, and always to ``SMALL_FILE`` bytes.
MOST_EXPANSION, SMALL_FILE = 300, 200_000_000

#: Bytes in a model file, and so characters in a formula.
LONGEST_MODEL = 200_000
MOST_PROCESSES = 100
#: Variables in one interaction.
MOST_FACTORS = 10
#: Brackets within brackets in a formula.
MOST_BRACKETS = 20
#: Groups of one variable, and so cuts in one term.
MOST_GROUPS = 300
#: Coefficients, and so terms, in one formula.
MOST_COLUMNS = 2000
#: Distinct episodes of one process in one batch of women.
MOST_EPISODES = 20_000_000

#: Draws of all chains together, and chains.
MOST_DRAWS, MOST_CHAINS = 10_000_000, 1000
MOST_REPLICATIONS = 1_000_000
#: Simulated lives of all draws together, and the fewest bytes that a life takes while it is simulated.
MOST_LIVES, LIFE_BYTES = 2_000_000_000, 500

LESS_DATA = "Keep only the columns that you need, or a sample of the women."


def check_whole(name: str, value: object, least: int) -> None:
    """Refuse a count or a seed that is not a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")


def check_rows(count: int, name: str) -> None:
    """Refuse a table of more than ``MOST_ROWS``."""
    if count > MOST_ROWS:
        raise InputError(
            f"{name} has {count:,} rows, and the limit is {MOST_ROWS:,}. Check that a merge has not repeated "
            "rows, or draw a sample of women."
        )


def check_draws(draws: int | None, chains: int) -> None:
    """Refuse more draws or chains than any fit needs. None stands for the default number of draws."""
    if chains > MOST_CHAINS:
        raise InputError(f"{chains:,} chains are too many: the limit is {MOST_CHAINS:,}. Four usually serve.")
    if draws is not None and draws * chains > MOST_DRAWS:
        raise InputError(
            f"{draws:,} draws{f' in each of {chains:,} chains' * (chains > 1)} are too many: the limit is "
            f"{MOST_DRAWS:,} in all. A few thousand usually serve, so lower --draws or leave it out."
        )


def check_replications(count: int) -> None:
    if count > MOST_REPLICATIONS:
        raise InputError(
            f"{count:,} replications are too many: the limit is {MOST_REPLICATIONS:,}. A thousand give a "
            "coverage to within 1.4 points."
        )


def check_lives(size: int, draws: int = 1) -> None:
    """Refuse a simulation that could not be held, or would not end. ``size`` lives are simulated at a time."""
    check_memory(LIFE_BYTES * size, f"{size:,} simulated lives", "Simulate fewer.")
    if size * draws > MOST_LIVES:
        raise InputError(
            f"{size:,} simulated lives for each of {draws:,} draws are too many: the limit is {MOST_LIVES:,} "
            "in all. Lower size or draws."
        )


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that needs more bytes than the computer has. ``what`` is the sentence's subject."""
    if needed > machine_memory():
        raise InputError(
            f"{what} would need at least {needed / 1e9:,.0f} GB of memory, and this computer has "
            f"{machine_memory() / 1e9:,.0f} GB. {remedy}"
        )


@cache
def machine_memory() -> int:
    """Bytes of physical memory. What is free just now would make a refusal a matter of chance."""
    import psutil

    return int(psutil.virtual_memory().total)
