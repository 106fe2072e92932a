"""Reads tables as people save them."""

from .sheet import Sheet, read_table

__all__ = ["Sheet", "read_table"]
