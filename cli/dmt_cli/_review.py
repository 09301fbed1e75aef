import getpass
import html
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dmt_cli._console import err, error, out, warn
from dmt_cli._tables import print_table, print_warnings, printable
from nnunet_dmt._support.errors import DMTError

if TYPE_CHECKING:
    from nnunet_dmt.review import Desk


def review(
    output: Annotated[
        Path, typer.Argument(metavar="OUTPUT", help="The folder that `predict` wrote.")
    ],
    images: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Where the inputs are, if they have moved."),
    ] = None,
    reviewer: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who decides; else the user's login.")
    ] = None,
    host: Annotated[
        str, typer.Option(help="The address to listen on.", rich_help_panel="The page")
    ] = "127.0.0.1",
    port: Annotated[
        int | None,
        typer.Option(
            min=0, max=65535, help="Else 8765, or any that is free.", rich_help_panel="The page"
        ),
    ] = None,
    no_browser: Annotated[
        bool,
        typer.Option("--no-browser", help="Only print the address.", rich_help_panel="The page"),
    ] = False,
    decisions: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help='Decide as in {"CASE": {"EDIT_ID": "reject"}}, and publish.',
            rich_help_panel="Without the page",
        ),
    ] = None,
    masks: Annotated[
        list[str] | None,
        typer.Option(
            "--mask",
            metavar="CASE=FILE",
            help="Take in a corrected mask, and publish. Repeatable.",
            rich_help_panel="Without the page",
        ),
    ] = None,
    publish: Annotated[
        bool,
        typer.Option(
            "--publish",
            help="Publish all decisions, and masks that were corrected in place.",
            rich_help_panel="Without the page",
        ),
    ] = False,
    dataset: Annotated[
        int | None,
        typer.Option(
            "--add-to-dataset",
            metavar="ID",
            min=1,
            max=999,
            help="Add the reviewed cases to this dataset.",
            rich_help_panel="Without the page",
        ),
    ] = None,
) -> None:
    """Look at each edit and suspect in a browser, decide on it, and publish the result.

    \b
    dmt-cli review predictions/
    dmt-cli review predictions/ --decisions decisions.json
    dmt-cli review predictions/ --publish --add-to-dataset 1
    """
    from nnunet_dmt.review import Desk, add_reviewed_cases, apply_decisions

    desk, who = Desk(output, images), (reviewer or "").strip()[:64] or _login()
    corrected = dict(_case_and_file(desk, text) for text in masks or ())
    decided = apply_decisions(desk, decisions, who) if decisions else []
    if left_out := desk.left_out():
        warn(f"{left_out} of the results are of another model or other settings, and left out.")
    if decisions or corrected or publish:
        _publish(desk, who, decided, corrected)
    elif dataset is None:
        _serve(desk, who, host, port, no_browser)
    if dataset is not None:
        added = add_reviewed_cases(desk, dataset)
        for note in added.notes:
            warn(printable(note))
        out.print(printable(f"Added to {added.folder}: {', '.join(added.keys) or 'nothing'}"))
        out.print(f"Next: dmt-cli plan {dataset}")


def _login() -> str:
    with suppress(OSError, KeyError):  # A container's user may have no name.
        return getpass.getuser()
    return "unnamed"


def _case_and_file(desk: "Desk", text: str) -> tuple[str, Path]:
    """Either may hold an equals sign."""
    for at in (index for index, letter in enumerate(text) if letter == "="):
        if (file := Path(text[at + 1 :])).is_file():
            return desk.entry(text[:at]).record.case, file
    raise DMTError(f"--mask is '{text}'. Give a case and a file that exists, as in a=a.seg.nrrd.")


def _publish(desk: "Desk", who: str, decided: list[str], masks: dict[str, Path]) -> None:
    pending = [each.record.case for each in desk.standings() if each.is_pending]
    pending += [name for name in decided if desk.standing(desk.entry(name)).is_pending]
    records, has_failed = [], False
    for name in dict.fromkeys([*pending, *masks]):
        try:
            records.append(desk.publish(name, who, masks.get(name)))
        except DMTError as fault:
            error(printable(f"{name} was not published, but its decisions are kept. {fault}"))
            has_failed = True
    desk.write_report()
    print_warnings(record.as_json() for record in records)
    rows = [
        [r.case, name, own.betti, own.voxels] for r in records for name, own in r.classes.items()
    ]
    if rows:
        print_table(["case", "class", "Betti numbers", "voxels"], rows)
        out.print(f"Report: {desk.folder.path / 'report.html'}")
    elif not has_failed:
        out.print("All is published already.")
    if has_failed:
        raise typer.Exit(1)


def _serve(desk: "Desk", who: str, host: str, port: int | None, no_browser: bool) -> None:
    from nnunet_dmt.review import ReviewServer

    if not (standings := desk.standings()):
        raise DMTError(f"{desk.folder.path} holds no predicted case. See its report.html for why.")
    try:
        desk.inputs.find(desk.entry(standings[0].record.case))
    except DMTError as fault:
        warn(printable(str(fault)))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ReviewServer(desk, who, host, port) as server:
        if not server.is_local:
            warn(f"On {host}, other machines may reach this page, and it is not encrypted.")
        out.print(server.url)
        sys.stdout.flush()
        err.print("Open that address. Each decision is saved at once. Stop with Ctrl-C.")
        browser = _opened(server.url) if not no_browser and _has_a_screen() else nullcontext()
        with suppress(KeyboardInterrupt), browser:
            server.serve_forever()
    if pending := sum(each.is_pending for each in desk.standings()):
        warn(f"{pending} of the cases have decisions that are not published. Use --publish.")


def _has_a_screen() -> bool:
    is_graphical = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & {*os.environ}
    return sys.stdout.isatty() and bool(is_graphical)


@contextmanager
def _opened(url: str) -> Iterator[None]:
    """Through a file, since other users can read a browser's command line."""
    import webbrowser
    from tempfile import TemporaryDirectory

    with TemporaryDirectory() as private:
        page = Path(private, "review.html")
        page.write_text(f'<meta http-equiv="refresh" content="0;url={html.escape(url)}">')
        webbrowser.open(page.as_uri())
        yield
