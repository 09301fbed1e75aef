"""The steps of an export."""

from collections.abc import Callable, Sequence
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

from dmt_export import _describe
from dmt_export._networks import ENDINGS, logit_error, write_network
from dmt_export._trained import Loading, TrainedModel, load_cascade
from dmt_export._training_data import TrainingData
from dmt_export.fitting import current_fit
from nnunet_dmt import __version__
from nnunet_dmt._support.atomic import atomic_folder, digest_of_file, write_json
from nnunet_dmt._support.documents import read_document, validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import PathLike
from nnunet_dmt.bundles import (
    FORMAT,
    MANIFEST_NAME,
    Bundle,
    Manifest,
    Model,
    Stage,
    Training,
    Verification,
    Weights,
    fingerprint_of,
    load_bundle,
)


def export_bundle(
    model_folder: PathLike,
    bundle: PathLike,
    *,
    format: str = "onnx",
    folds: Sequence[int | str] | None = None,
    checkpoint: str = "checkpoint_final.pth",
    previous_stage: PathLike | None = None,
    postprocessing: PathLike | None = None,
    labels: PathLike | None = None,
    verify: PathLike | None = None,
    trainer: str | None = None,
    trust_checkpoint: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Bundle:
    """Write a bundle, and keep it only if every network in it agrees with PyTorch.

    Args:
        model_folder: The folder with `plans.json`, `dataset.json` and `fold_*`.
        bundle: The folder to write. It replaces an earlier bundle, and nothing else.
        format: "onnx" or "torchscript".
        folds: By default the numbered folds that have the checkpoint, or else "all".
        previous_stage: A cascade's low-resolution model, if it is not beside `model_folder`.
        postprocessing: nnU-Net's `postprocessing.json`, if it is not in `model_folder`.
        labels: The dataset's labelsTr, if it is not in nnU-Net's folders.
        verify: A case to predict with both the bundle and nnU-Net.
        trainer: The trainer that builds the network, in place of the checkpoint's.
        trust_checkpoint: Load checkpoints that hold Python objects, which can run code.
        progress: Called with the label files and networks done, and their total.
    """
    if format not in ENDINGS:
        raise DMTError(f"unknown format '{format}'. Use {' or '.join(ENDINGS)}.")
    for given in (model_folder, previous_stage, postprocessing, labels, verify):
        if given is not None and not Path(given).exists():
            raise DMTError(f"{given} does not exist. Check the path.")
    target = Path(bundle).resolve()
    _require_replaceable(target)

    loading = Loading(folds, checkpoint, trainer, trust_checkpoint)
    trained = load_cascade(Path(model_folder), loading, _path(previous_stage))
    last = trained[-1]
    unwritten = _plan_model(trained, format, _path(postprocessing))
    data = TrainingData(last, unwritten, _path(labels))
    done, total = count(1), len(data) + sum(len(model.checkpoints) for model in trained)

    def advance() -> None:
        if progress:
            progress(next(done), total)

    orientations, expectations = data.orientations(), data.expectations(advance)
    fit = current_fit(last, unwritten.classes)
    decoding = {n: own.decoding for n, own in fit.classes.items() if own.decoding} if fit else {}
    with atomic_folder(target) as folder:
        written = [
            _write_stage(source, stage, unwritten, folder, advance)
            for source, stage in zip(trained, unwritten.stages, strict=True)
        ]
        stages = tuple(stage for stage, _ in written)
        model = unwritten.model_copy(
            update={"stages": stages, "spacing_unit": data.spacing_unit(), "decoding": decoding}
            | ({"cells": fit.cells.parting} if fit and fit.cells else {})
        )
        training = _describe.describe_training(last) | {"orientations": orientations}
        manifest = Manifest(
            format=FORMAT,
            fingerprint=fingerprint_of(model.model_dump(mode="json")),
            model=model,
            training=validate(Training, training, last.folder),
            versions=_versions(format),
            verification=Verification(logit_error=max(error for _, error in written)),
            expectations=expectations,
            fit=fit,
        )
        if verify is not None:
            from dmt_export._reference import compare_case

            case = compare_case(Bundle(folder, manifest), trained, Path(verify))
            verification = manifest.verification.model_copy(update={"case": case})
            manifest = manifest.model_copy(update={"verification": verification})
        write_json(folder / MANIFEST_NAME, manifest.model_dump(mode="json"))
        manifest = load_bundle(folder).manifest
        _require_replaceable(target)  # Minutes may have passed.
    return Bundle(target, manifest)


def _path(given: PathLike | None) -> Path | None:
    return None if given is None else Path(given)


def _plan_model(trained: list[TrainedModel], format: str, postprocessing: Path | None) -> Model:
    """The whole description, so that any refusal comes first. Its files are named, but empty."""
    content = _describe.describe_model(trained[-1])
    content["network_format"] = format
    content["postprocessing"] = _describe.describe_postprocessing(trained[-1], postprocessing)
    content["stages"] = []
    for number, model in enumerate(trained):
        folds = {
            fold: Weights(file=f"stage{number}_fold{fold}{ENDINGS[format]}", size=0, sha256="")
            for fold in model.checkpoints
        }
        stage = _describe.describe_stage(model, len(content["channels"]))
        content["stages"].append(stage | {"folds": folds})
    return validate(Model, content, trained[-1].folder)


def _write_stage(
    trained: TrainedModel, stage: Stage, model: Model, folder: Path, advance: Callable[[], None]
) -> tuple[Stage, float]:
    """The stage with its checksums, and the largest error of its networks."""
    shape = (trained.input_channels(), *stage.patch_size)
    folds, errors = {}, []
    for fold, network in trained.networks():
        file = folder / stage.folds[fold].file
        write_network(network, shape, file)
        errors.append(logit_error(network, shape, file, stage, model.heads, model.network_format))
        folds[fold] = Weights(file=file.name, size=file.stat().st_size, sha256=digest_of_file(file))
        advance()
    return stage.model_copy(update={"folds": folds}), max(errors)


def _require_replaceable(target: Path) -> None:
    """Only an empty folder may go, or a bundle that holds nothing but its own files."""
    if not target.exists():
        return
    present = {path.name for path in target.iterdir()} if target.is_dir() else {target.name}
    try:
        manifest = read_document(target / MANIFEST_NAME)
        stages: list[Any] = manifest["model"]["stages"]
        own = {MANIFEST_NAME, *(w["file"] for stage in stages for w in stage["folds"].values())}
    except (DMTError, AttributeError, KeyError, TypeError):
        own = set()
    if foreign := sorted(present - own):
        cause = f"holds {foreign[0]}, which is not part of the bundle" if own else "is not a bundle"
        raise DMTError(f"{target} exists and {cause}, so it was left alone. Choose another folder.")
    if target == Path.cwd():
        raise DMTError(f"{target} is the working folder, which cannot be replaced. Name a new one.")


def _versions(format: str) -> dict[str, str]:
    versions = {"nnunet-dmt": __version__}
    versions |= {name: metadata.version(name) for name in ("nnunetv2", "torch")}
    if format == "onnx":
        versions["onnx"] = metadata.version("onnx")
    return versions
