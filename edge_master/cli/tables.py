"""Prints tables. Cells are plain text, so neither markup nor control characters in them take effect."""

from collections.abc import Iterable, Sequence

from edge_master.errors import printable


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, numbers: Iterable[str] = ()) -> None:
    """Print a table on standard output. The columns named in `numbers` are aligned right."""
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    right = set(numbers)
    columns = (Column(name, justify="right" if name in right else "left", overflow="fold") for name in headings)
    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    console = Console()
    if not console.is_terminal:  # a file or a pipe has no width to fold to
        console.width = 1000
    with console.capture() as capture:
        console.print(table)
    print("\n".join(line.rstrip() for line in capture.get().splitlines()))
