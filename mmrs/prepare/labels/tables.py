"""The table format: points or WKT shapes in a CSV file. They are read as vector files are."""

from collections.abc import Sequence

from ...sources.discovery import InputFile
from ...sources.vector_tables import is_vector_table
from .vectors import read

__all__ = ['TITLE', 'read', 'select']

TITLE = 'tables of points or WKT'


def select(files: Sequence[InputFile]) -> list[InputFile]:
    return [file for file in files if is_vector_table(file.path)]
