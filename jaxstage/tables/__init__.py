"""Reads tables as people save them."""

from .reading import read, read_table
from .sheet import Sheet

__all__ = ["Sheet", "read", "read_table"]
