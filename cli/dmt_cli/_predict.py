import os
import re
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmt_cli._console import error, out, progress, warn
from dmt_cli._read_options import Axes, Channel, Nan, Spacing, Stack, read_options
from dmt_cli._report_options import ConnectivityOption, Neighbours
from dmt_cli._tables import print_table, printable
from nnunet_dmt._errors import DMTError

if TYPE_CHECKING:
    from nnunet_dmt.inference.batch import BatchResult

_MOST_ROWS = 60


def _one_of(pattern: str) -> Callable[[str | None], str | None]:
    def check(value: str | None) -> str | None:
        if value is not None and not re.fullmatch(pattern.replace("N", r"\d+"), value):
            raise typer.BadParameter(f"'{value}' is not one of {pattern.replace('|', ', ')}.")
        return value

    return check


def _choice(*flags: str, among: str, help: str) -> Any:
    return typer.Option(*flags, metavar=among, callback=_one_of(among), help=help)


def predict(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="INPUT", help="An image, or a folder of images or DICOM series."),
    ] = None,
    source: Annotated[
        Path | None, typer.Option("-i", "--input", help="INPUT, as nnUNetv2_predict takes it.")
    ] = None,
    model: Annotated[
        Path | None,
        typer.Option("-m", "--model", metavar="BUNDLE", help="Else $DMT_MODEL, else ./model."),
    ] = None,
    output: Annotated[
        Path, typer.Option("-o", "--output", help="Folder for segmentations and reports.")
    ] = Path("predictions"),
    folds: Annotated[
        list[str] | None,
        typer.Option("-f", "--folds", metavar="F ...", help="Folds to use; else all of them."),
    ] = None,
    no_mirror: Annotated[
        bool,
        typer.Option("--no-mirror", "--disable_tta", help="Skip mirroring: up to 8 times faster."),
    ] = False,
    step_size: Annotated[
        float, typer.Option("--step-size", "-step_size", help="Step between tiles, in tiles.")
    ] = 0.5,
    postprocess: Annotated[
        bool, typer.Option("--postprocess", help="Apply nnU-Net's postprocessing.")
    ] = False,
    probabilities: Annotated[
        bool,
        typer.Option("--save-probabilities", "--save_probabilities", help="Also write CASE.npz."),
    ] = False,
    output_format: Annotated[
        str | None,
        _choice("--format", among="nifti|tiff|nrrd|mha|png", help="Else the input's format."),
    ] = None,
    rules: Annotated[
        Path | None, typer.Option(help="A TOML or JSON file of the topology to expect.")
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with code 3 if a case is flagged.")
    ] = False,
    connectivity: ConnectivityOption = Neighbours.full,
    no_pictures: Annotated[
        bool, typer.Option("--no-pictures", help="Keep image content out of report.html.")
    ] = False,
    overwrite: Annotated[
        bool,
        typer.Option(
            "--overwrite/--continue_prediction", help="Redo finished cases, or keep them."
        ),
    ] = False,
    parts: Annotated[
        int, typer.Option("--num-parts", "-num_parts", min=1, help="Share the cases among N runs.")
    ] = 1,
    part: Annotated[
        int, typer.Option("--part-id", "-part_id", min=0, help="This run's share, from 0.")
    ] = 0,
    device: Annotated[
        str, _choice("--device", "-device", among="auto|cpu|cuda|cuda:N", help="Where to compute.")
    ] = "auto",
    backend: Annotated[
        str,
        _choice(
            "--backend",
            among="auto|onnxruntime|openvino|tensorrt|torch",
            help="What runs the network.",
        ),
    ] = "auto",
    precision: Annotated[
        str, _choice("--precision", among="full|half", help="Half is faster, on some devices.")
    ] = "full",
    threads: Annotated[
        int | None, typer.Option(min=1, help="CPU threads for the network; else all.")
    ] = None,
    batch_size: Annotated[
        int | None, typer.Option(min=1, help="Tiles per pass of the network; else automatic.")
    ] = None,
    channel: Channel = None,
    axes: Axes = None,
    spacing: Spacing = None,
    stack: Stack = False,
    nan: Nan = None,
    quiet: Annotated[
        bool, typer.Option("--no-progress", "--disable_progress_bar", help="Show no progress.")
    ] = False,
    # nnUNetv2_predict's process counts. Accepted so that its command lines run, and not needed.
    _preprocessors: Annotated[int, typer.Option("-npp", hidden=True)] = 0,
    _exporters: Annotated[int, typer.Option("-nps", hidden=True)] = 0,
) -> None:
    """Segment images with a bundle, and check and report their topology."""
    start = time.perf_counter()
    source, folds = _input_and_folds(arguments or [], source, folds or [])
    if not 0 < step_size <= 1:
        raise typer.BadParameter("It must be above 0 and at most 1.", param_hint="--step-size")
    if part >= parts:
        raise typer.BadParameter(f"It must be below --num-parts, {parts}.", param_hint="--part-id")
    options = read_options(channel=channel, axes=axes, spacing=spacing, stack=stack, nan=nan)
    bundle = _bundle_path(model)
    if not source.exists():
        raise DMTError(f"{source} does not exist. Check the path.")

    from nnunet_dmt.inference import Predictor
    from nnunet_dmt.inference.batch import predict_folder

    predictor = Predictor(
        bundle,
        device=device,
        backend=backend,
        precision=precision,
        folds=folds or None,
        mirror=not no_mirror,
        step_size=step_size,
        postprocess=postprocess,
        threads=threads,
        batch_size=batch_size,
    )
    for warning in predictor.warnings:
        warn(warning)
    start_up = time.perf_counter() - start

    with progress("Predicting, %") as advance:
        result = predict_folder(
            predictor,
            source,
            output,
            options=options,
            output_format=output_format,
            probabilities=probabilities,
            rules=rules,
            connectivity=connectivity.literal(),
            pictures=not no_pictures,
            overwrite=overwrite,
            parts=parts,
            part=part,
            progress=None if quiet else lambda done, total: advance(100 * done // total, 100),
            on_case=_print_failure,
        )
    print_result(result, output, start_up)
    statuses = {case["status"] for case in result.cases}
    if "failed" in statuses or (strict and "flagged" in statuses):
        raise typer.Exit(1 if "failed" in statuses else 3)


def _input_and_folds(
    arguments: list[str], source: Path | None, folds: list[str]
) -> tuple[Path, list[str]]:
    """In `-f 0 1 2`, the parser gives the option one word and takes the rest for arguments."""
    folds = [fold for text in folds for fold in text.replace(",", " ").split()]
    paths = [source] if source else []
    numbers = [word for word in arguments if folds and (word.isdecimal() or word == "all")]
    paths += [Path(word) for word in arguments if word not in numbers]
    if not paths and numbers:  # The input's own name is a number.
        paths.append(Path(numbers.pop(0 if Path(numbers[0]).exists() else -1)))
    if len(paths) != 1:
        raise typer.BadParameter(
            f"Give one file or folder, not {len(paths)}. The output folder goes after -o.",
            param_hint="INPUT",
        )
    return paths[0], folds + numbers


def _bundle_path(model: Path | None) -> Path:
    if chosen := model or os.environ.get("DMT_MODEL"):
        return Path(chosen)
    if Path("model").exists():
        return Path("model")
    raise DMTError(
        "No model was given: there is no -m BUNDLE, no DMT_MODEL and no ./model.\n"
        "Make a bundle from a trained model with `dmt-cli export MODEL_FOLDER -o model`, "
        "or try `dmt-cli demo`."
    )


def _print_failure(case: dict[str, Any]) -> None:
    if case["status"] == "failed":
        error(printable(f"{case['case']}: {case['reasons'][0]}"))


def print_result(result: "BatchResult", output: Path, start_up: float = 0) -> None:
    """The Betti table, the reasons for distrust, where the time went, and the report's path."""
    from nnunet_dmt.reports import counted, feature_names

    cases = result.cases
    warnings: dict[str, list[str]] = {}
    for case in cases:
        for warning in case.get("warnings", ()):
            warnings.setdefault(warning, []).append(case["case"])
    for warning, names in warnings.items():
        others = f" and {len(names) - 1} more" if len(names) > 1 else ""
        warn(printable(f"{names[0]}{others}: {warning}"))

    if done := [case for case in cases if case["classes"]]:
        widest = max(done, key=lambda case: len(case["shape"]))
        features = feature_names(len(widest["shape"]))
        rows = [
            [
                *(case["case"], case["status"], name),
                *[*counts["betti"], None][: len(features)],
                counts["betti_without_specks"],
            ]
            for case in sorted(done, key=lambda case: case["status"] == "ok")
            for name, counts in case["classes"].items()
        ]
        print_table(["case", "status", "class", *features, "without specks"], rows[:_MOST_ROWS])
        if len(rows) > _MOST_ROWS:
            out.print(f"… and {len(rows) - _MOST_ROWS} more rows in report.csv.")
        specks = result.report["settings"]["speck_size"]
        out.print(f"Connectivity: {widest['connectivity']}. Specks: at most {specks} voxels.")
    flags = [(c["case"], why) for c in cases if c["status"] == "flagged" for why in c["reasons"]]
    for name, reason in flags[:_MOST_ROWS]:
        out.print(printable(f"flagged {name}: {reason}"))
    for notice in result.report["notices"]:
        out.print(notice)

    stages = {"start-up": start_up, **result.timings}
    total = stages.pop("total") + start_up
    spent = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in stages.items())
    out.print(f"Time: {total:.1f} s ({spent}; stages overlap).")
    tally = Counter(case["status"] for case in cases)
    verdicts = ", ".join(f"{tally[status]} {status}" for status in ("ok", "flagged", "failed"))
    kept = f" ({result.reused} kept from an earlier run)" if result.reused else ""
    out.print(f"{counted(len(cases), 'cases')}: {verdicts}{kept}.")
    out.print(printable(f"Report: {output / 'report.html'}"))
