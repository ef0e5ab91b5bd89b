"""Read tables as people save them, and write ones that are safe to open in a spreadsheet."""

from projsel.tables.reading import ReadOptions, Table, read_table
from projsel.tables.writing import to_csv

__all__ = ["ReadOptions", "Table", "read_table", "to_csv"]
