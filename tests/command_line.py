"""Run a command in the tests' own process."""

import pytest

from bayesfert.cli import main


def exit_status(*words):
    """An error that the command fails to explain comes through, as a traceback would."""
    with pytest.raises(SystemExit) as stop:
        main([str(word) for word in words])
    return stop.value.code
