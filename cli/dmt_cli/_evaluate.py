import json
from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from dmt_cli._console import error, out, progress, warn
from dmt_cli._read_options import (
    Array,
    Axes,
    Channel,
    LabelArray,
    LeastRadius,
    Spacing,
    Stack,
    Swc,
    Threshold,
    UseImageGrid,
    read_options,
)
from dmt_cli._report_options import (
    ClassOption,
    ConnectivityOption,
    JsonOption,
    Neighbours,
    parse_classes,
)
from dmt_cli._tables import print_table, print_warnings, printable

# The scores on screen, under headings that keep a row short. The report has all.
_COLUMNS = {
    "dice": "Dice",
    "cldice": "clDice",
    "connected_recall": "conn. recall",
    "correct_routes": "routes",
    "shortcuts": "shortcuts",
    "centreline_precision": "precision",
    "length_recall": "traced found",
    "length_precision": "found traced",
    "branches_detected": "branches",
    "voi_split": "VOI split",
    "voi_merge": "VOI merge",
    "betti_matching_error": "matching error",
}
_COLUMNS_OF_CELLS = {
    "voi": "VOI",
    "voi_split": "split",
    "voi_merge": "merge",
    "adapted_rand": "adapted Rand",
    "cremi_score": "CREMI score",
    "cells": "cells",
    "cells_label": "in the label",
}


def evaluate(
    predictions: Annotated[
        Path, typer.Argument(metavar="PREDICTIONS", help="A folder of segmentations, or one file.")
    ],
    labels: Annotated[Path, typer.Argument(metavar="LABELS", help="Masks, cells or SWC tracings.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "-o", "--output", help="Folder for evaluation.json, .csv and .html; else PREDICTIONS."
        ),
    ] = None,
    baseline: Annotated[
        Path | None,
        typer.Option(help="Other predictions, to compare with by paired confidence intervals."),
    ] = None,
    images: Annotated[
        Path | None, typer.Option(help="The source images, to show under the errors.")
    ] = None,
    classes: ClassOption = None,
    ignore_label: Annotated[
        int | None, typer.Option(help="A value in LABELS that marks voxels to leave out.")
    ] = None,
    instances: Annotated[
        bool, typer.Option("--instances", help="Score cells against a label's ids.")
    ] = False,
    slices: Annotated[bool, typer.Option("--slices", help="Score cells slice by slice.")] = False,
    tolerance: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="Between centrelines and tracings: voxels, or as 2um."),
    ] = None,
    only_predicted: Annotated[
        bool, typer.Option("--only-predicted", help="Pass over labels that have no prediction.")
    ] = False,
    label_suffix: Annotated[
        str | None, typer.Option(help="Use only the labels whose names end in this.")
    ] = None,
    connectivity: ConnectivityOption = Neighbours.full,
    patch_size: Annotated[int, typer.Option(min=1, help="Side of the Betti error's patches.")] = 64,
    patches: Annotated[int, typer.Option(min=1, help="Random patches in each case.")] = 100,
    seed: Annotated[
        int, typer.Option(min=0, max=2**32 - 1, help="Seed of patches and routes.")
    ] = 0,
    threads: Annotated[int, typer.Option(min=1, help="Cases to score at once.")] = 1,
    as_json: JsonOption = False,
    threshold: Threshold = None,
    channel: Channel = None,
    axes: Axes = None,
    stack: Stack = False,
    array: Array = None,
    label_array: LabelArray = None,
    use_image_grid: UseImageGrid = False,
    spacing: Spacing = None,
    swc: Swc = None,
    least_radius: LeastRadius = None,
) -> None:
    """Score predictions against labels, for overlap and for topology.

    \b
    dmt-cli evaluate predictions/ labels/
    dmt-cli evaluate predictions/ labels/ --baseline predictions/unedited
    dmt-cli evaluate predictions/ cells/ --instances
    """
    from nnunet_dmt import quality
    from nnunet_dmt.images.formats import is_folder

    folder = output or (predictions if is_folder(predictions) else predictions.parent)
    options = read_options(
        channel=channel,
        axes=axes,
        spacing=spacing,
        stack=stack,
        threshold=threshold,
        use_image_grid=use_image_grid,
        swc=swc,
        least_radius=least_radius,
        array=array,
        label_array=label_array,
    )
    with progress("Scoring") as advance:
        report = quality.evaluate(
            predictions,
            labels,
            output=folder,
            classes=parse_classes(classes),
            ignore_label=ignore_label,
            instances=instances,
            slices=slices,
            tolerance=tolerance,
            baseline=baseline,
            images=images,
            only_predicted=only_predicted,
            label_suffix=label_suffix,
            connectivity=connectivity.literal(),
            patch_size=patch_size,
            patches=patches,
            seed=seed,
            **asdict(options),
            threads=threads,
            progress=advance,
        )
    print_warnings(report["cases"])
    failed = [case for case in report["cases"] if case["status"] == "failed"]
    for case in failed:
        error(printable(f"{case['case']}: {case['reasons'][0]}"))
    for notice in report["notices"]:
        warn(printable(notice))
    if as_json:
        typer.echo(json.dumps(report, indent=2))
    else:
        _print_scores(report)
        out.print(printable(f"Report: {folder / 'evaluation.html'}"))
    raise typer.Exit(1 if failed else 0)


def _print_scores(report: dict[str, Any]) -> None:
    from nnunet_dmt.reports import counted, feature_names

    scored = [case for case in report["cases"] if case["classes"]]
    if not scored:
        return
    widest = max(scored, key=lambda case: len(case["shape"]))
    summary, comparison = report["summary"], report.get("comparison")
    columns = _COLUMNS_OF_CELLS if report["settings"].get("instances") else _COLUMNS
    keys = [key for key in columns if any(row.get(key) is not None for row in summary.values())]
    if comparison and comparison["cases"]:
        cells = defaultdict(list)
        for row in comparison["differences"]:
            cells[row["class"], row["score"]].append(_change(row))
        rows = [[name, *(cells.get((name, key)) for key in keys)] for name in summary]
        legend = (
            f"Predictions less baseline, paired over {counted(comparison['cases'], 'cases')}. "
            "A verdict means that the 95% interval leaves out 0."
        )
    else:
        rows = [[name, *(scores.get(key) for key in keys)] for name, scores in summary.items()]
        legend = f"Means over {counted(len(scored), 'cases')}."
    print_table(["class", *(columns[key] for key in keys)], rows)
    out.print(legend)
    if "betti_matching_error" in keys:
        out.print(
            f"The matching error counts {', '.join(feature_names(len(widest['shape'])))}. "
            f"Connectivity: {widest['connectivity']}."
        )


def _change(row: dict[str, Any]) -> str:
    from nnunet_dmt.reports import show

    change = f"{'+' * (row['difference'] > 0)}{show(row['difference'] or 0)}"
    return f"{change} {row['verdict']}" if row["verdict"] in ("better", "worse") else change
