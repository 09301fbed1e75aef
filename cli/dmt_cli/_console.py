"""Results go to standard output; progress, warnings and errors to standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

# File and class names may hold brackets and colons, which must not be read as markup.
out = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
err = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)

_SECONDS_BETWEEN_LOG_LINES = 5


def warn(message: str) -> None:
    err.print(Text.assemble(("warning: ", "yellow"), message))


def error(message: str) -> None:
    err.print(Text.assemble(("error: ", "bold red"), message))


@contextmanager
def progress(title: str) -> Iterator[Callable[[int, int], None]]:
    """A `(done, total)` callback: a bar on a terminal, and occasional lines in a log."""
    if err.is_terminal:
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=err, transient=True) as bar:
            task = bar.add_task(escape(title), total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return

    last = time.monotonic()

    def log(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= _SECONDS_BETWEEN_LOG_LINES:
            last = time.monotonic()
            err.print(f"{title}: {done}/{total}")

    yield log
