"""Results go to standard output; progress, warnings and errors to standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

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
    first: list[tuple[float, int]] = []  # A run that resumes does not start from nothing.

    def left(done: int, total: int) -> str:
        first.extend([(time.monotonic(), done)] if done and not first else [])
        if not first or done <= first[0][1]:
            return ""
        seconds = (time.monotonic() - first[0][0]) * (total - done) / (done - first[0][1])
        return f"about {timedelta(seconds=round(seconds))} left"

    if err.is_terminal:
        from rich.markup import escape
        from rich.progress import Progress

        columns = Progress.get_default_columns()[:-1]
        with Progress(*columns, "{task.fields[left]}", console=err, transient=True) as bar:
            task = bar.add_task(escape(title), total=None, left="")
            yield lambda done, of: bar.update(task, completed=done, total=of, left=left(done, of))
        return

    last, shown = time.monotonic(), -1

    def log(done: int, total: int) -> None:
        nonlocal last, shown
        estimate = left(done, total)
        if time.monotonic() - last >= _SECONDS_BETWEEN_LOG_LINES and done != shown:
            last, shown = time.monotonic(), done
            err.print(", ".join(filter(None, (f"{title}: {done}/{total}", estimate))))

    yield log
