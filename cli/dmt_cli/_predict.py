import os
import re
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmt_cli._console import err, progress, warn
from dmt_cli._predict_output import (
    log_case,
    log_event,
    log_result,
    log_skipped,
    print_failure,
    print_result,
)
from dmt_cli._read_options import (
    Array,
    Axes,
    Channel,
    Level,
    Nan,
    Roi,
    Spacing,
    Stack,
    read_options,
)
from dmt_cli._report_options import (
    ConnectivityOption,
    DicomFieldOption,
    MeshOption,
    Neighbours,
    RootOption,
)
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.memory import share_one_heap

if TYPE_CHECKING:
    from nnunet_dmt.batch import Batch, Pool
    from nnunet_dmt.inference import Predictor

_model = partial(typer.Option, rich_help_panel="How to predict")
_outputs = partial(typer.Option, rich_help_panel="What to write")
_checks = partial(typer.Option, rich_help_panel="Topology")
_hardware = partial(typer.Option, rich_help_panel="Devices and speed")
_sharing = partial(typer.Option, rich_help_panel="Sharing the work")
_watching = partial(typer.Option, rich_help_panel="A hot folder")
_SETTLE_SECONDS = 5.0


def _one_of(pattern: str) -> Callable[[str | None], str | None]:
    expression = pattern.replace("N,...", r"N(,N)*").replace("N", r"\d+")

    def check(value: str | None) -> str | None:
        if value is not None and not re.fullmatch(expression, value):
            raise typer.BadParameter(f"'{value}' is not one of {pattern.replace('|', ', ')}.")
        return value

    return check


def _choice(option: Callable[..., Any], *flags: str, among: str, help: str) -> Any:
    return option(*flags, metavar=among, callback=_one_of(among), help=help)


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
        _model("-f", "--folds", metavar="F ...", help="Folds to use; else all of them."),
    ] = None,
    no_mirror: Annotated[
        bool,
        _model("--no-mirror", "--disable_tta", help="Skip mirroring: up to 8 times faster."),
    ] = False,
    fast: Annotated[
        bool,
        _model("--fast", help="A few folds and mirrors for each tile. `fit` tells what it costs."),
    ] = False,
    step_size: Annotated[
        float, _model("--step-size", "-step_size", help="Step between tiles, in tiles.")
    ] = 0.5,
    postprocess: Annotated[
        bool, _model("--postprocess", help="Apply nnU-Net's postprocessing.")
    ] = False,
    reconnect: Annotated[
        bool | None,
        _model(
            "--reconnect/--no-reconnect",
            help="Join gaps, with defaults if `fit` has not run; or give nnU-Net's labels. "
            "Else as `fit` chose.",
            show_default=False,
        ),
    ] = None,
    cells: Annotated[
        bool | None,
        _outputs(
            "--cells/--no-cells",
            help="Also write the cells that the membranes part. Else if trained with --instances.",
            show_default=False,
        ),
    ] = None,
    probabilities: Annotated[
        bool,
        _outputs("--save-probabilities", "--save_probabilities", help="Also write CASE.npz."),
    ] = False,
    output_format: Annotated[
        str | None,
        _choice(
            _outputs,
            "--format",
            among="nifti|tiff|nrrd|mha|png|zarr",
            help="Else the input's format.",
        ),
    ] = None,
    rules: Annotated[
        Path | None, _checks(help="A TOML or JSON file of the topology to expect.")
    ] = None,
    strict: Annotated[
        bool, _checks("--strict", help="Exit with code 3 if a case is flagged.")
    ] = False,
    connectivity: ConnectivityOption = Neighbours.full,
    no_pictures: Annotated[
        bool, _outputs("--no-pictures", help="Keep image content out of report.html.")
    ] = False,
    no_suspects: Annotated[
        bool, _outputs("--no-suspects", help="Do not look for breaks and pinholes.")
    ] = False,
    overwrite: Annotated[
        bool,
        typer.Option(
            "--overwrite/--continue_prediction",
            help="Redo finished cases and replace corrected or foreign files, or keep them.",
        ),
    ] = False,
    centrelines: Annotated[
        bool,
        typer.Option(
            "--centrelines",
            help="Also trace centrelines, and measure branches.",
            rich_help_panel="Measuring",
        ),
    ] = False,
    root: RootOption = None,
    mesh: MeshOption = False,
    dicom_fields: DicomFieldOption = None,
    parts: Annotated[
        int, _sharing("--num-parts", "-num_parts", min=1, help="Share the cases among N runs.")
    ] = 1,
    part: Annotated[
        int, _sharing("--part-id", "-part_id", min=0, help="This run's share, from 0.")
    ] = 0,
    device: Annotated[
        str,
        _choice(
            _hardware,
            "--device",
            "-device",
            among="auto|cpu|cuda|cuda:N,...|cuda:all",
            help="Where to compute; several GPUs share the cases.",
        ),
    ] = "auto",
    scheduler: Annotated[
        str | None,
        _sharing(metavar="ADDRESS", help="Share the cases, or blocks, among a Dask cluster."),
    ] = None,
    block_size: Annotated[
        int | None,
        _sharing(metavar="N", help="Predict in blocks of about N voxels a side; else if need be."),
    ] = None,
    workers: Annotated[
        int | None,
        _sharing(metavar="N", min=0, help="Local processes for blocks; else one for each core."),
    ] = None,
    watch: Annotated[
        bool, _watching("--watch", help="Keep running, and take cases as they arrive.")
    ] = False,
    settle: Annotated[
        float, _watching(min=0, help="Seconds that a case must stay unchanged.")
    ] = _SETTLE_SECONDS,
    heartbeat: Annotated[
        Path | None,
        _watching(help="A file to keep touching; else OUTPUT/.dmt/heartbeat."),
    ] = None,
    marker: Annotated[
        str | None,
        _watching(metavar="NAME", help="A file that INPUT has while mounted."),
    ] = None,
    log_json: Annotated[
        bool, typer.Option("--log-json", help="Print a line of JSON for each event, and no table.")
    ] = False,
    backend: Annotated[
        str,
        _choice(
            _hardware,
            "--backend",
            among="auto|onnxruntime|openvino|tensorrt|torch",
            help="What runs the network.",
        ),
    ] = "auto",
    precision: Annotated[
        str,
        _choice(
            _hardware,
            "--precision",
            among="auto|full|half",
            help="Auto is half on a GPU, else full.",
        ),
    ] = "auto",
    threads: Annotated[
        int | None, _hardware(min=1, help="CPU threads for the network; else all.")
    ] = None,
    batch_size: Annotated[
        int | None, _hardware(min=1, help="Tiles per pass of the network; else automatic.")
    ] = None,
    channel: Channel = None,
    axes: Axes = None,
    spacing: Spacing = None,
    stack: Stack = False,
    array: Array = None,
    level: Level = None,
    roi: Roi = None,
    nan: Nan = None,
    quiet: Annotated[
        bool, typer.Option("--no-progress", "--disable_progress_bar", help="Show no progress.")
    ] = False,
    # nnUNetv2_predict's process counts. Accepted so that its command lines run, and not needed.
    _preprocessors: Annotated[int, typer.Option("-npp", hidden=True)] = 0,
    _exporters: Annotated[int, typer.Option("-nps", hidden=True)] = 0,
) -> None:
    """Segment images with a bundle, and check and report their topology.

    \b
    dmt-cli predict volumes/ -m model -o predictions
    dmt-cli predict dicom/ -m model --format nifti --centrelines
    dmt-cli predict brain.ome.zarr -m model --fast
    dmt-cli predict inbox/ -m model -o outbox --watch
    """
    start = time.perf_counter()
    source, folds = _input_and_folds(arguments or [], source, folds or [])
    if not 0 < step_size <= 1:
        raise typer.BadParameter("It must be above 0 and at most 1.", param_hint="--step-size")
    if part >= parts:
        raise typer.BadParameter(f"It must be below --num-parts, {parts}.", param_hint="--part-id")
    # A container's first process gets no default handler. This one also writes the report.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    share_one_heap()  # Before imports start any thread.
    options = read_options(
        channel=channel,
        axes=axes,
        spacing=spacing,
        stack=stack,
        nan=nan,
        array=array,
        level=level,
        roi=roi,
    )
    bundle = required_bundle(model)
    if not source.exists():
        raise DMTError(f"{source} does not exist. Check the path.")

    if watch and (parts > 1 or overwrite or not source.is_dir()):
        raise typer.BadParameter("--watch takes a folder, and neither --num-parts nor --overwrite.")
    if marker and not watch:
        raise typer.BadParameter("--marker goes with --watch.")
    if (heartbeat or settle != _SETTLE_SECONDS) and not watch:
        warn(f"--{'heartbeat' if heartbeat else 'settle'} has no effect without --watch.")
    if scheduler and workers is not None:
        warn("--workers has no effect with --scheduler.")
    if strict and watch:
        warn("--strict has no effect with --watch.")

    from nnunet_dmt.batch import Batch, run_once
    from nnunet_dmt.blocks import Blockwise
    from nnunet_dmt.bundles import checks_for
    from nnunet_dmt.outputs import Measuring, OutputRequest

    measuring, blockwise = Measuring.parse(root, mesh, dicom_fields), Blockwise(block_size, workers)
    with ExitStack() as resources:
        engine = _engine(
            resources,
            bundle,
            scheduler,
            device,
            backend=backend,
            precision=precision,
            folds=folds or None,
            mirror=not no_mirror,
            step_size=step_size,
            postprocess=postprocess,
            threads=threads,
            batch_size=batch_size,
            reconnect=reconnect,
            cells=cells,
            fast=fast,
        )
        for warning in engine.warnings:
            warn(warning)
        if reconnect and "reconnect" not in engine.settings:
            warn("--reconnect has no effect: `dmt-cli fit` chose to edit no class of this model.")
        checks = checks_for(engine.bundle, rules, connectivity.literal())
        request = OutputRequest(
            checks,
            options,
            output_format=output_format,
            probabilities=probabilities,
            pictures=not no_pictures,
            suspects=not no_suspects,
            centrelines=centrelines,
            measuring=measuring,
        )
        batch = Batch(engine, source, output, request, overwrite=overwrite, blockwise=blockwise)
        if watch:
            _watch(batch, settle, heartbeat, marker, log_json)
            return
        start_up = time.perf_counter() - start
        with progress("Predicting, %") as advance:
            shown = None if quiet else lambda done, total: advance(100 * done // total, 100)
            on_case = partial(log_case, True) if log_json else print_failure
            result = run_once(batch, parts, part, shown, on_case)
    if log_json:
        log_result(result)
    else:
        print_result(result, output, start_up)
    statuses = {case["status"] for case in result.cases}
    if "failed" in statuses:
        raise typer.Exit(1)
    if strict and "flagged" in statuses:
        raise typer.Exit(3)


def _engine(
    resources: ExitStack, path: Path, scheduler: str | None, device: str, **options: Any
) -> "Predictor | Pool":
    from nnunet_dmt.batch import ClusterPool, DevicePool, gpus_named
    from nnunet_dmt.bundles import load_bundle
    from nnunet_dmt.inference import Predictor

    several = device == "cuda:all" or "," in device
    if scheduler and several:
        raise typer.BadParameter(
            "With --scheduler, start a worker for each GPU and use --device cuda."
        )
    bundle = load_bundle(path)
    pool: Pool
    if scheduler:
        err.print(f"Waiting for a worker of {scheduler} to load the model.")
        pool = ClusterPool(scheduler, bundle, options | {"device": device})
    elif several:
        pool = DevicePool([Predictor(bundle, device=gpu, **options) for gpu in gpus_named(device)])
    else:
        return Predictor(bundle, device=device, **options)
    resources.callback(pool.close)
    return pool


def _watch(
    batch: "Batch", settle: float, heartbeat: Path | None, marker: str | None, as_json: bool
) -> None:
    from nnunet_dmt.batch import Watcher

    watcher = Watcher(
        batch,
        settle=settle,
        poll=min(1.0, max(0.05, settle / 4)),
        heartbeat=heartbeat,
        marker=marker,
        on_case=partial(log_case, as_json),
        on_skipped=partial(log_skipped, as_json),
        on_problem=partial(log_event, as_json, "problem"),
    )
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: watcher.stop.set())
    log_event(as_json, "started", f"Watching {batch.source}; results go to {batch.output}.")
    try:
        watcher.run()
    except DMTError as error:
        log_event(as_json, "problem", str(error))
        raise
    log_event(as_json, "stopped", "Stopped.")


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


def default_bundle() -> Path | None:
    if named := os.environ.get("DMT_MODEL"):
        return Path(named)
    return Path("model") if Path("model").exists() else None


def required_bundle(model: Path | None) -> Path:
    if chosen := model or default_bundle():
        return chosen
    raise DMTError(
        "No model was given: there is no -m BUNDLE, no DMT_MODEL and no ./model.\n"
        "Make a bundle from a trained model with `dmt-cli export MODEL_FOLDER -o model`, "
        "or try `dmt-cli demo`."
    )
