"""Plain aligned tables, which no terminal width cuts short."""

from collections.abc import Iterable, Sequence

from dmt_cli._console import out


def printable(text: str) -> str:
    """File names may hold control characters, or bytes that are no text at all."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich.cells import cell_len

    from nnunet_dmt.reports import show

    lines = [list(headings), *([printable(show(value)) for value in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (cell + " " * (w - cell_len(cell)) for cell, w in zip(line, widths, strict=True))
        out.print("  ".join(cells).rstrip(), style="bold" if line is lines[0] else None)
