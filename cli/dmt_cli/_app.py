"""The table of commands, and the one place where failures become messages and exit codes.

Command modules import the library inside their functions, which keeps `--help` instant.
"""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from dmt_cli._console import error, out
from dmt_cli._help import GroupedCommand
from nnunet_dmt import __version__
from nnunet_dmt._support.errors import DMTError

app = typer.Typer(
    name="dmt-cli",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

# In the order of the work. Command `name` is the function `name` in the module `_name`.
COMMANDS = (
    "demo convert plan train tune fit export predict review send evaluate centrelines betti "
    "inspect doctor"
)

for name in COMMANDS.split():
    app.command(name, cls=GroupedCommand)(getattr(import_module(f"dmt_cli._{name}"), name))


def _print_version(asked: bool) -> None:
    if asked:
        out.print(f"dmt-cli {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Segment vessels, airways and membranes so that they come out connected."""


def run() -> None:
    atexit.register(gc.freeze)  # A last collection would only walk the libraries, for 0.3 s.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A name that the console cannot show is escaped.
            stream.reconfigure(errors="backslashreplace")
    try:
        app()
    except Exception as failure:
        if os.environ.get("DMT_DEBUG"):
            raise
        error(_explain(failure))
        sys.exit(1)


def _explain(failure: Exception) -> str:
    if isinstance(failure, DMTError):
        return str(failure)
    if isinstance(failure, OSError) and failure.strerror:
        where = f"{failure.filename}: " if failure.filename else ""
        return f"{where}{failure.strerror}. Check the path, its permissions and the free space."
    if isinstance(failure, ModuleNotFoundError):
        return (
            f"this command needs the package '{failure.name}', which is not installed here. "
            "Use a full install of nnunet-dmt."
        )
    return f"{type(failure).__name__}: {failure}\nSet DMT_DEBUG=1 to see where this happened."
