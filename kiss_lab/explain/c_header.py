"""A lookup table as a whole node in C99."""

from node_agent.exported.c_node import c_node
from node_agent.exported.table import Table


def to_c_header(table: Table) -> str:
    return c_node(table).header


def size_in_bytes(table: Table) -> int:
    return c_node(table).table_bytes
