"""Prints Markdown tables, a row as soon as it is measured."""

from collections.abc import Iterable
from typing import Any

Rows = Iterable[dict[str, Any]]


def print_table(rows: Rows) -> bool:
    """Returns whether there was a row."""
    number = -1
    for number, row in enumerate(rows):
        if number == 0:
            print(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
        cells = (f"{x:.2f}" if isinstance(x, float) else str(x) for x in row.values())
        print(f"| {' | '.join(cells)} |", flush=True)
    return number >= 0
