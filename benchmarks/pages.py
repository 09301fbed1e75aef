"""Tables for the terminal, and their way into the manual, so that no figure is copied by hand."""

from contextlib import contextmanager

from nnunet_dmt._support.atomic import write_text
from places import ROOT

_printed = []


def heading(*titles):
    _print(f"\n| {' | '.join(titles)} |\n" + "|---" * len(titles) + "|")


def row(*cells):
    _print(f"| {' | '.join(cells)} |")


def _print(text):
    _printed.append(text)
    print(text, flush=True)


@contextmanager
def published(page, name):
    """What is printed meanwhile also goes into the manual. It serves as a decorator too."""
    _printed.clear()
    yield
    write_between(ROOT / "docs" / f"{page}.md", name, "\n".join(_printed))


def write_between(page, name, text):
    """Between the page's two comments of that name."""
    before, _, after = page.read_text("utf-8").split(mark := f"<!-- {name} -->")
    write_text(page, f"{before}{mark}\n\n{text.strip()}\n\n{mark}{after}")
