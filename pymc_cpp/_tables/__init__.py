"""A user's table as named, checked columns. Nothing here knows of models."""

from pymc_cpp._tables.formats import read_response, read_table
from pymc_cpp._tables.labels import KnownLabels
from pymc_cpp._tables.layout import conform
from pymc_cpp._tables.steps import even_spacing, find_steps, may_be_time
from pymc_cpp._tables.table import Column, Table, is_lazy, text_labels

__all__ = [
    "Column",
    "KnownLabels",
    "Table",
    "conform",
    "even_spacing",
    "find_steps",
    "is_lazy",
    "may_be_time",
    "read_response",
    "read_table",
    "text_labels",
]
