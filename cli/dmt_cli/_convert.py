"""`dmt-cli convert`."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from dmt_cli._console import error, out, progress, warn
from dmt_cli._read_options import (
    Array,
    Axes,
    Channel,
    LabelArray,
    LeastRadius,
    Level,
    Nan,
    Roi,
    Spacing,
    Stack,
    Swc,
    Threshold,
    UseImageGrid,
    read_options,
)
from dmt_cli._report_options import parse_members
from dmt_cli._tables import printable
from nnunet_dmt._support.errors import DMTError

if TYPE_CHECKING:
    from nnunet_dmt.cases import Case
    from nnunet_dmt.images import Image, ReadOptions

_PAIRS_SHOWN = 20


def convert(
    images: Annotated[
        Path,
        typer.Argument(
            metavar="IMAGES", help="A folder, a CSV file of cases, or the file to rewrite."
        ),
    ],
    labels: Annotated[
        Path | None,
        typer.Argument(
            metavar="LABELS",
            help="Masks, cells or SWC tracings, if in another folder; or the file to write.",
        ),
    ] = None,
    dataset: Annotated[
        int | None,
        typer.Option("--dataset", "-d", metavar="ID", min=1, max=999, help="The dataset's number."),
    ] = None,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="[default: the folder's name]")
    ] = None,
    classes: Annotated[
        list[str] | None,
        typer.Option(
            "--labels",
            metavar="NAME=VALUE,...",
            help="Classes, by their values, segments or colours: background=255,membrane=0 or "
            "aorta,vein=portal+cava. Classes that share any become overlapping regions.",
        ),
    ] = None,
    invert: Annotated[
        bool, typer.Option("--invert", help="The masks are black on white: 0 is the structure.")
    ] = False,
    ignore: Annotated[
        int | None,
        typer.Option("--ignore", metavar="VALUE", help="The value of unlabelled voxels."),
    ] = None,
    instances: Annotated[
        bool,
        typer.Option("--instances", help="Each cell has an id: train on the membranes between."),
    ] = False,
    zero: Annotated[
        Literal["wall", "unlabelled", "cell"] | None,
        typer.Option(help="What 0 means among the ids of --instances; else inferred."),
    ] = None,
    priority: Annotated[
        str | None,
        typer.Option(metavar="NAME,...", help="Where segments overlap, the first of these wins."),
    ] = None,
    label_suffix: Annotated[
        str | None,
        typer.Option(metavar="TEXT", help="How the names of the labels to use end: _1stHO."),
    ] = None,
    skip_unpaired: Annotated[
        bool, typer.Option("--skip-unpaired", help="Leave out images and labels with no partner.")
    ] = False,
    channel_names: Annotated[
        str | None,
        typer.Option(
            metavar="NAME,...",
            help="One per channel; they may end the files' names. CT gets nnU-Net's CT scaling.",
        ),
    ] = None,
    test: Annotated[
        float | None,
        typer.Option(metavar="N", min=0, help="Hold out N cases, or a share such as 0.2."),
    ] = None,
    test_cases: Annotated[
        str | None,
        typer.Option(metavar="PATTERN,...", help="Hold out the cases with these names: 'mouse3*'."),
    ] = None,
    subjects: Annotated[
        str | None,
        typer.Option(
            metavar="REGEX",
            help="Cases in whose names this finds the same share a fold: 'mouse\\d+'.",
        ),
    ] = None,
    parts: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="Cut each training case into N; else only a lone one."
        ),
    ] = None,
    to: Annotated[
        str | None,
        typer.Option(
            "--to",
            metavar="FORMAT",
            help="Make no dataset; write each image into the second folder as nifti, tiff, nrrd, "
            "mha, png or zarr.",
        ),
    ] = None,
    series: Annotated[
        Path | None,
        typer.Option(metavar="SCAN", help="Write a mask as a DICOM SEG on this series."),
    ] = None,
    made: Annotated[
        Literal["automatic", "semiautomatic", "manual"] | None,
        typer.Option(help="How that SEG says it was made; else semiautomatic."),
    ] = None,
    channel: Channel = None,
    axes: Axes = None,
    spacing: Spacing = None,
    stack: Stack = False,
    array: Array = None,
    label_array: LabelArray = None,
    level: Level = None,
    roi: Roi = None,
    threshold: Threshold = None,
    nan: Nan = None,
    use_image_grid: UseImageGrid = False,
    swc: Swc = None,
    least_radius: LeastRadius = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show every pair and check it, but write nothing.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the dataset or file if it exists.")
    ] = False,
) -> None:
    """Make an nnU-Net dataset of images and labels, or change the format of images.

    \b
    dmt-cli convert images/ labels/ --dataset 1
    dmt-cli convert images/ cells/ --dataset 1 --instances
    dmt-cli convert cases.csv --dataset 2 --dry-run
    dmt-cli convert scan.nii.gz scan.tif
    dmt-cli convert slices/ brain.ome.zarr
    dmt-cli convert dicom/ volumes/ --to nifti
    dmt-cli convert mask.nii.gz mask.dcm --series dicom/ --labels aorta=1
    """
    options = read_options(
        channel=channel,
        axes=axes,
        spacing=spacing,
        stack=stack,
        threshold=threshold,
        nan=nan,
        use_image_grid=use_image_grid,
        swc=swc,
        least_radius=least_radius,
        array=array,
        label_array=label_array,
        level=level,
        roi=roi,
    )
    if series or made:
        if series is None or labels is None or dataset or to or dry_run or invert:
            raise typer.BadParameter(
                "a SEG is made with: MASK SEG.dcm --series SCAN [--labels ...]"
            )
        from nnunet_dmt.datasets import convert_to_seg
        from nnunet_dmt.images import Provenance

        how: Any = (made or "semiautomatic").upper()
        named = _parse_classes(classes or [])
        for note in convert_to_seg(
            images, series, labels, named, Provenance(algorithm=how), options, overwrite
        ):
            warn(note)
        out.print(f"Wrote {labels}")
        return
    if dataset is None:
        from nnunet_dmt.images.formats import is_folder

        values = (name, classes, ignore, priority, label_suffix, channel_names, test, test_cases)
        flags = (
            invert,
            skip_unpaired,
            use_image_grid,
            dry_run,
            instances,
            zero,
            subjects,
            parts,
            swc,
        )
        wants_dataset = any(flags) or any(value is not None for value in values)
        names_a_file = labels is not None and bool(labels.suffix) and not is_folder(labels)
        if labels is None or wants_dataset or not (to or names_a_file):
            raise typer.BadParameter(
                "give the dataset a number, as in --dataset 1. To change formats instead, name "
                "the file to write, or a folder and --to FORMAT."
            )
        _change_format(images, labels, to, options, overwrite)
        return

    if to is not None:
        raise typer.BadParameter("give --dataset or --to, not both.")
    if test is not None and test_cases is not None:
        raise typer.BadParameter("give --test or --test-cases, not both.")
    from nnunet_dmt.datasets import PREVIEW_FILE, convert_dataset

    with progress("Converting") as advance:
        result = convert_dataset(
            images,
            labels or images,
            dataset,
            name=name,
            classes=_parse_classes(classes or []),
            invert=invert,
            ignore=ignore,
            instances=instances,
            zero=zero,
            priority=_listed(priority),
            channel_names=_listed(channel_names),
            label_suffix=label_suffix,
            skip_unpaired=skip_unpaired,
            test=test_cases or test,
            subjects=subjects,
            parts=parts,
            options=options,
            overwrite=overwrite,
            dry_run=dry_run,
            show_pairs=partial(_print_pairs, None if dry_run else _PAIRS_SHOWN),
            progress=advance,
        )
    for note in result.notes:
        warn(note)
    meanings = (f"{name}={'+'.join(map(str, held))}" for name, held in result.classes.items())
    out.print(printable(f"{'Would write' if dry_run else 'Wrote'} {result.folder}"))
    out.print(
        f"  cases     {len(result.training_cases)} to train, {len(result.test_cases)} to test"
    )
    out.print(printable(f"  channels  {', '.join(result.channels)}"))
    out.print(printable(f"  labels    {', '.join(meanings)}"))
    if instances:
        out.print(f"  cells     {result.cells:,}, whose ids are kept for scoring")
    if not dry_run:
        out.print(f"Look at {result.folder / PREVIEW_FILE}, which shows some cases' labels.")
        out.print(f"Next: dmt-cli plan {dataset}")


def _listed(text: str | None) -> list[str] | None:
    return [name.strip() for name in text.split(",")] if text else None


def _print_pairs(most: int | None, pairs: "list[tuple[Case, Case]]") -> None:
    for image, label in pairs[:most]:
        out.print(printable(f"{image.name}: {_files_of(image)}  <-  {_files_of(label)}"))
    if most and pairs[most:]:
        out.print(f"and {len(pairs) - most} more pairs; --dry-run lists them all.")


def _files_of(case: "Case") -> str:
    """A folder is left out where it is that of the first file."""
    from nnunet_dmt.images.formats import listing

    if case.parts:
        first, *others = (part.path for part in case.parts)
    else:
        first, *others = case.files if case.kind in ("channels", "tracings") else [case.path]
    return listing([str(first), *(p.name if p.parent == first.parent else str(p) for p in others)])


def _change_format(
    source: Path, target: Path, to: str | None, options: "ReadOptions", overwrite: bool
) -> None:
    from nnunet_dmt.cases import Skipped
    from nnunet_dmt.datasets import convert_file, convert_folder
    from nnunet_dmt.images.formats import OUTPUT_FORMATS

    results: Iterable[tuple[Path, Image | DMTError | Skipped]]
    if to is None:
        with progress("Converting") as advance:
            results = [(target, convert_file(source, target, options, overwrite, advance))]
    elif to in OUTPUT_FORMATS:
        results = convert_folder(source, target, to, options, overwrite)
    else:
        raise typer.BadParameter(f"--to is '{to}'. Choose one of {', '.join(OUTPUT_FORMATS)}.")
    failed = False
    for path, result in results:
        if isinstance(result, Skipped):
            more = f" and {len(result.paths) - 1} more" if result.paths[1:] else ""
            warn(f"skipped {path}{more}: {result.reason}")
            continue
        if isinstance(result, DMTError):
            error(str(result))
            failed = True
            continue
        for note in result.notes:
            warn(f"{path.name}: {note}")
        out.print(f"Wrote {path}")
    if failed:
        raise typer.Exit(1)


def _parse_classes(texts: list[str]) -> dict[str, tuple[int | str, ...]]:
    """A name alone stands for the segment of that name."""
    classes: dict[str, tuple[int | str, ...]] = {}
    for part in (part for text in texts for part in text.split(",")):
        name, equals, members = map(str.strip, part.partition("="))
        own = parse_members(members.split("+")) if equals else (name,)
        if not name or not own or name in classes or "=" in members:
            raise typer.BadParameter(
                f"'{part}' in --labels. Name each class once, as in artery=1,vein=2+3."
            )
        classes[name] = own
    return classes
