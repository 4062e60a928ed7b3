"""Read and check birth histories: a user's tables, survival files and surveys."""

from bayesfert.histories.formats.files import read_table
from bayesfert.histories.histories import Histories
from bayesfert.histories.readers.reading import read_histories
from bayesfert.histories.writing import write_histories

__all__ = ["Histories", "read_histories", "read_table", "write_histories"]
