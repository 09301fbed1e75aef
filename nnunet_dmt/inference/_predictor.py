"""A bundle, loaded and ready to segment images."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import PathLike, Progress
from nnunet_dmt.bundles import Bundle, load_bundle
from nnunet_dmt.decoding import Decoding, Parting
from nnunet_dmt.images import ReadOptions, write_labels
from nnunet_dmt.inference._arrays import image_from_array
from nnunet_dmt.inference._editing import DecodingPlan
from nnunet_dmt.inference._pipeline import Pipeline
from nnunet_dmt.inference._results import Prediction
from nnunet_dmt.inference.backends import candidate_runtimes
from nnunet_dmt.inference.ensembles import StageFiles, load_ensembles

MIN_STEP_SIZE = 0.01
_NAMES_OF_MEMBRANES = re.compile("membran|boundar|border|wall", re.IGNORECASE)


class Predictor:
    """Segments files and arrays as `nnUNetv2_predict` would, and reconnects them if so fitted.

    Args:
        bundle: What `dmt-cli export` wrote: its folder, or the loaded bundle.
        device: "auto", "cpu", "cuda", or "cuda:N" for one of several GPUs.
        folds: The folds to average. By default, all in the bundle.
        mirror: Average over the mirror images that training allowed.
        step_size: The distance between tiles, as a share of the patch.
        precision: "full"; "half", which is float16 on a GPU and bfloat16 on a CPU; or "auto",
            which is half on a GPU and full on a CPU.
        postprocess: Apply the postprocessing that nnU-Net determined for the model.
        threads: For the network. By default, every core that the process may use.
        backend: "auto"; for ONNX "onnxruntime", "openvino" or "tensorrt"; else "torch".
        batch_size: Patches per pass. By default, as suits the device.
        reconnect: By default, decode as `dmt-cli fit` chose, if it did. False gives nnU-Net's
            labels. True also decodes with a bundle that has no choice, using defaults.
        cells: Also give the cells that the membranes part. By default, if it was trained on ids.
        fast: Give each tile a few of the folds and mirrors, and its neighbours the others. The
            labels then differ a little from nnU-Net's.

    Attributes:
        warnings: What the user should hear once, such as a GPU that could not be used.
        pipeline: The stages that the methods call. They are internal, and may change.

    Examples:
        With a bundle in `model`, as `dmt-cli export` writes it:

        >>> import numpy as np
        >>> predictor = Predictor("model", mirror=False)
        >>> volume = np.random.default_rng(0).normal(size=(20, 24, 28))
        >>> predictor.predict_array(volume, spacing=(1, 1, 1)).labels.shape
        (20, 24, 28)
        >>> prediction = predictor.predict_file("scans/a.nii.gz", "a_segmented.nii.gz")
    """

    def __init__(
        self,
        bundle: Bundle | PathLike,
        *,
        device: str = "auto",
        folds: Sequence[int | str] | None = None,
        mirror: bool = True,
        step_size: float = 0.5,
        precision: str = "auto",
        postprocess: bool = False,
        threads: int | None = None,
        backend: str = "auto",
        batch_size: int | None = None,
        reconnect: bool | None = None,
        cells: bool | None = None,
        fast: bool = False,
    ) -> None:
        if not MIN_STEP_SIZE <= step_size <= 1:
            raise DMTError(f"the step size is {step_size}. Give one from {MIN_STEP_SIZE} to 1.")
        if batch_size is not None and batch_size < 1:
            raise DMTError(f"the batch size is {batch_size}. Give 1 or more.")
        self.bundle = bundle if isinstance(bundle, Bundle) else load_bundle(bundle)
        model = self.bundle.manifest.model
        if postprocess and model.postprocessing is None:
            raise DMTError(
                f"{self.bundle.path} holds no postprocessing. Run "
                "nnUNetv2_find_best_configuration, and export again with --postprocessing FILE."
            )
        self._folds, self._postprocess = self._chosen_folds(folds), postprocess
        self._is_fast = fast
        # Internal: enough to load the same networks in another process.
        self.arguments: dict[str, Any] = {"folds": self._folds, "fast": fast, "threads": threads}
        self.arguments |= {"backend": backend, "precision": precision, "batch_size": batch_size}
        parting = self._parting() if cells or (cells is None and model.cells) else None
        ensembles, self._runtime, warnings = load_ensembles(
            [self._stage_files(number) for number in range(len(model.stages))],
            candidate_runtimes(model.network_format, device, backend, precision, threads),
            batch_size,
        )
        decodings: dict[str, Decoding | None] = {} if reconnect is False else {**model.decoding}
        if reconnect and self.bundle.manifest.fit is None:
            decodings = dict.fromkeys(model.classes)
        steps = (postprocess and model.postprocessing) or ()
        plan = DecodingPlan(decodings, postprocessing=steps, cells=parting)
        self.pipeline = Pipeline(self.bundle, ensembles, mirror, step_size, plan)
        self.warnings = tuple(warnings)

    @property
    def device(self) -> str:
        """Where the network really runs: "cpu" or "cuda:N"."""
        return self._runtime.device

    @property
    def settings(self) -> dict[str, Any]:
        """All that affects results besides the bundle, as JSON data."""
        decodings = self.pipeline.plan.decodings.items()
        reconnect = {name: d.model_dump() if d else "defaults" for name, d in decodings}
        cells = self.pipeline.plan.cells
        return {
            **({"reconnect": reconnect} if reconnect else {}),
            **({"cells": cells.model_dump()} if cells else {}),
            **({"fast": True} if self._is_fast else {}),
            "folds": list(self._folds),
            "mirror": self.pipeline.mirror,
            "step_size": self.pipeline.step_size,
            "postprocess": self._postprocess,
            "backend": self._runtime.backend,
            "device": self.device.partition(":")[0],
            "precision": self._runtime.precision,
        }

    def predict_file(
        self,
        path: PathLike | Sequence[PathLike],
        output: PathLike | None = None,
        *,
        probabilities: bool = False,
        progress: Progress | None = None,
        **read_options: Any,
    ) -> Prediction:
        """Segment one case: a file, a DICOM series' folder, or a list with a file per channel.

        The labels are also written to `output`, if given, in the format that its ending names.
        `read_options` are those of `dmt-cli predict`, such as `channel="green"`.
        """
        image = self.pipeline.read(path, ReadOptions(**read_options))
        prediction = self.pipeline.predict(image, probabilities=probabilities, progress=progress)
        notes = [*image.notes, *prediction.warnings]
        if output is not None:
            notes += write_labels(prediction.labels, image, Path(output), self.bundle.classes)
        return replace(prediction, warnings=tuple(notes))

    def predict_array(
        self,
        array: ArrayLike,
        spacing: Sequence[float] | None = None,
        *,
        affine: ArrayLike | None = None,
        probabilities: bool = False,
        progress: Progress | None = None,
    ) -> Prediction:
        """Segment a volume (Z, Y, X) or a plane (Y, X), with any channels in front.

        Args:
            spacing: Millimetres along the array's axes: (z, y, x), or (y, x) for a plane.
            affine: From voxel (x, y, z) to RAS millimetres, as nibabel gives it. It tells the
                orientation, and the spacing if that is not given.

        For a plane, the results have no Z axis either.
        """
        image = image_from_array(array, self.bundle.channels, spacing, affine)
        prediction = self.pipeline.predict(image, probabilities=probabilities, progress=progress)
        if not image.is_plane:
            return prediction
        maps = None if prediction.probabilities is None else prediction.probabilities[:, 0]
        return replace(
            prediction,
            labels=prediction.labels[0],
            probabilities=maps,
            edits={
                name: [replace(edit, voxel=edit.voxel[1:]) for edit in edits]
                for name, edits in prediction.edits.items()
            },
            unedited=None if prediction.unedited is None else prediction.unedited[0],
            cells=None if prediction.cells is None else prediction.cells[0],
        )

    def _parting(self) -> Parting:
        model, fit = self.bundle.manifest.model, self.bundle.manifest.fit
        sheets = [name for name, own in fit.classes.items() if own.form == "sheets"] if fit else []
        named = [name for name in sheets or model.classes if _NAMES_OF_MEMBRANES.search(name)]
        choices = next((own for own in (sheets, named) if len(own) == 1), [*model.classes])
        if not model.cells and choices[1:]:
            raise DMTError(
                f"{self.bundle.path} does not tell which of {', '.join(choices)} parts the cells. "
                "Run `dmt-cli fit`, or call that class membrane in dataset.json; then export again."
            )
        parting = model.cells or Parting(membranes=choices[0])
        # A 2D network sees no membrane that lies between two slices.
        return parting if model.slice_axis is None else parting.model_copy(update={"across": 0})

    def _chosen_folds(self, folds: Sequence[int | str] | None) -> tuple[str, ...]:
        present = self.bundle.folds
        if folds is None:
            return present
        wanted = {str(fold) for fold in ([folds] if isinstance(folds, int | str) else folds)}
        if not wanted or not wanted <= set(present):
            raise DMTError(
                f"{self.bundle.path} has no fold {', '.join(sorted(wanted - set(present)))}. "
                f"Choose from {', '.join(present)}."
            )
        return tuple(fold for fold in present if fold in wanted)

    def _stage_files(self, number: int) -> StageFiles:
        """An earlier stage of a cascade that lacks a chosen fold uses all that it has."""
        model = self.bundle.manifest.model
        stage = model.stages[number]
        folds = self._folds if set(self._folds) <= set(stage.folds) else stage.folds
        files = [self.bundle.path / stage.folds[fold].file for fold in folds]
        channels = len(model.channels) + (len(model.foreground_labels) if number else 0)
        regions = model.region_labels is not None
        return StageFiles(stage, files, channels, model.heads, regions, self._is_fast)
