"""A fold's validation cases, each with its label and the network's result."""

import hashlib
import io
import json
import warnings
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from nnunet_dmt._support.atomic import digest_of_file
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.folders import VARIABLES, nnunet_folders
from nnunet_dmt._support.types import Floats, Indices
from nnunet_dmt.bundles import Resampling, resampling_in
from nnunet_dmt.datasets import ids_file, membranes_of
from nnunet_dmt.decoding import LabelScheme
from nnunet_dmt.images import Grid
from nnunet_dmt.inference import CaseResult, Placement, Resampler, ResultMaker
from nnunet_dmt.inference.ensembles import fast_logits
from nnunet_dmt.inference.window import SlidingWindow
from nnunet_dmt.training.planning import foreground_classes


class ValidationCase(NamedTuple):
    """`label`, `ignored` and the `ids` of its cells lie in the result's box."""

    result: CaseResult
    label: NDArray[np.integer[Any]]
    ignored: NDArray[np.bool_] | None
    ids: Indices | None = None
    share_of_passes: float = 1


@dataclass(frozen=True)
class Fold:
    """A trained fold, in nnU-Net's terms. `network` has no deep supervision."""

    folder: Path
    network: torch.nn.Module
    plans: Any
    configuration: Any
    dataset_json: dict[str, Any]
    mirror_axes: tuple[int, ...]
    device: torch.device
    step_size: float = 0.5

    @property
    def name(self) -> str:
        return self.folder.name.removeprefix("fold_")

    @cached_property
    def labels_folder(self) -> Path:
        raw, preprocessed = (
            self._dataset_folders("nnUNet_raw"),
            self._dataset_folders("nnUNet_preprocessed"),
        )
        places = [*(f / "gt_segmentations" for f in preprocessed), *(f / "labelsTr" for f in raw)]
        if found := next((place for place in places if place.is_dir()), None):
            return found
        raise DMTError(
            f"The model's labels are in none of {', '.join(map(str, places))}. "
            "Set nnUNet_preprocessed as it was for the training."
        )

    @cached_property
    def label_files(self) -> dict[str, Path]:
        """By case. A label that was corrected in the raw dataset counts, preprocessed or not."""
        ending, files = self.dataset_json["file_ending"], {}
        for file in sorted(self.labels_folder.glob(f"[!.]*{ending}")):
            originals = (
                raw / "labelsTr" / file.name for raw in self._dataset_folders("nnUNet_raw")
            )
            copies = [file, *filter(Path.is_file, originals)]
            # Copying may keep a file's date, but not the time at which its inode changed.
            latest = max(copies, key=lambda copy: copy.stat().st_ctime_ns)
            files[file.name.removesuffix(ending)] = latest
        return files

    @cached_property
    def ids_files(self) -> dict[str, Path]:
        """By case, as far as the raw dataset has kept the ids of its cells."""
        ending = self.dataset_json["file_ending"]
        return {
            case: file
            for raw in self._dataset_folders("nnUNet_raw")[::-1]
            for case in (self.label_files if membranes_of(self.dataset_json) else ())
            if (file := ids_file(raw, case, ending)).is_file()
        }

    @cached_property
    def resampling(self) -> Resampling:
        return resampling_in(self.configuration.configuration, "probabilities", self.folder.parent)

    def cases(self) -> list[str]:
        splits = self.labels_folder.parent / "splits_final.json"
        if self._preprocessed and splits.is_file():
            with suppress(ValueError, LookupError, TypeError):
                return sorted(json.loads(splits.read_bytes())[int(self.name)]["val"])
        # nnU-Net draws a split of its own for a fold that the file lacks.
        ending = self.dataset_json["file_ending"] if self._preprocessed else ".npz"
        files = sorted((self.folder / "validation").glob(f"*{ending}"))
        if not files:
            raise DMTError(
                f"The validation cases of {self.folder} cannot be predicted: "
                f"{self.labels_folder.parent} lacks {splits.name} or the preprocessed images. Run "
                "nnUNetv2_preprocess, or validate again with --npz."
            )
        return [file.name.removesuffix(ending) for file in files]

    def digests_of_input(self, case: str) -> list[str]:
        """Of the preprocessed image, or else of the probabilities that validation saved."""
        folder = self._preprocessed or self.folder / "validation"
        files = (folder / f"{case}{ending}" for ending in (".b2nd", ".npz", ".pkl"))
        return [digest_of_file(file) for file in files if file.is_file()]

    def label(self, case: str) -> tuple[NDArray[np.integer[Any]], tuple[float, ...]]:
        """With its spacing."""
        if (file := self.label_files.get(case)) is None:
            raise DMTError(
                f"{self.labels_folder} lacks {case}. Restore the model's training labels."
            )
        return self._read(file)

    def _read(self, file: Path) -> tuple[Indices, tuple[float, ...]]:
        with redirect_stdout(io.StringIO()):  # It remarks on every TIFF that has no spacing.
            voxels, properties = self.plans.image_reader_writer_class().read_seg(str(file))
        spacing = self._spacing(properties)
        # nnU-Net copies a TIFF label without the file beside it that holds its spacing.
        if file.suffix in (".tif", ".tiff") and not file.with_suffix(".json").exists():
            spacing = tuple(self.plans.original_median_spacing_after_transp)
        return voxels[0].transpose(self.plans.transpose_forward).astype(np.int32), spacing

    def _spacing(self, properties: dict[str, Any]) -> tuple[float, ...]:
        return tuple(float(properties["spacing"][axis]) for axis in self.plans.transpose_forward)

    @property
    def can_be_fast(self) -> bool:
        """Whether the network will run, and has passes to spare."""
        return bool(self._preprocessed and self.mirror_axes)

    def predicted(self, case: str, *, fast: bool = False) -> ValidationCase:
        """In the plans' axis order."""
        label, spacing = self.label(case)
        share, shape, box = 1.0, label.shape, tuple(slice(0, size) for size in label.shape)
        if self._preprocessed:
            image, properties = self._image(case)
            logits, share = self._fast_logits(image) if fast else (self._logits(image), share)
            shape, spacing = properties["shape_before_cropping"], self._spacing(properties)
            box = tuple(slice(*ends) for ends in properties["bbox_used_for_cropping"])
        else:
            shape = (logits := self._saved_logits(case)).shape[1:]
        if tuple(shape) != label.shape:
            raise DMTError(
                f"{self.label_files[case]} has the shape {label.shape}, but its image had "
                f"{tuple(shape)}. Preprocess the dataset again."
            )
        label, target = label[box], (spacing[0], *self.configuration.spacing)[-3:]
        sizes = zip(label.shape, spacing, target, strict=True)
        seen = (
            logits.shape[1:]
            if self._preprocessed
            else [max(round(n * a / b), 1) for n, a, b in sizes]
        )
        manager, classes = (
            self.plans.get_label_manager(self.dataset_json),
            foreground_classes(self.dataset_json),
        )
        scheme = LabelScheme(classes, manager.regions_class_order if manager.has_regions else None)
        z, y, x = spacing
        placement = Placement(Grid(tuple(shape), spacing=(z, y, x)), box)
        maker = ResultMaker(
            CaseResult.blank(placement, scheme, classes, spacing, seen, {}),
            Resampler.between(self.resampling, logits.shape[1:], label.shape, target, spacing),
        )
        maker.feed(logits)
        ignored = label == manager.ignore_label if manager.has_ignore_label else None
        ids = self._read(self.ids_files[case])[0] if case in self.ids_files else None
        if ids is not None and ids.shape != tuple(shape):
            raise DMTError(f"{self.ids_files[case]} does not fit its image. Convert it again.")
        ids = None if ids is None else ids[box]
        return ValidationCase(maker.finish(), label, ignored, ids, share)

    def _dataset_folders(self, variable: str) -> list[Path]:
        """By where the model lies, and by nnU-Net's variable."""
        named = dict(zip(VARIABLES, nnunet_folders(), strict=True))[variable]
        roots = dict.fromkeys([self.folder.resolve().parent.parent.parent.parent / variable, named])
        return [root / self.plans.dataset_name for root in roots]

    @cached_property
    def _preprocessed(self) -> Path | None:
        folder: Path = self.labels_folder.parent / self.configuration.data_identifier
        return folder if folder.is_dir() else None

    def _saved_logits(self, case: str) -> Floats:
        with np.load(self.folder / "validation" / f"{case}.npz") as saved:
            maps = saved["probabilities"].astype(np.float32).clip(1e-7, 1 - 1e-7)
        maps = maps.transpose(0, *(axis + 1 for axis in self.plans.transpose_forward))
        regions = self.plans.get_label_manager(self.dataset_json).has_regions
        return np.ascontiguousarray(np.log(maps / (1 - maps) if regions else maps))

    def _image(self, case: str) -> tuple[Floats, dict[str, Any]]:
        from nnunetv2.training.dataloading.nnunet_dataset import infer_dataset_class

        earlier = None
        if previous := self.configuration.previous_stage_name:
            stem, _, own = self.folder.parent.name.rpartition("__")
            earlier = (
                self.folder.parent.with_name(f"{stem}__{previous}") / "predicted_next_stage" / own
            )
            if not earlier.is_dir():
                raise DMTError(f"{earlier} is missing. Validate every fold of {previous} first.")
        folder = str(self._preprocessed)
        dataset = infer_dataset_class(folder)(folder, [case], earlier and str(earlier))
        image, _, labels_before, properties = dataset.load_case(case)
        image = np.array(image[:])
        if earlier:
            known = self.plans.get_label_manager(self.dataset_json).foreground_labels
            image = np.vstack([image, *((labels_before[:] == label)[None] for label in known)])
        return image, properties

    def _fast_logits(self, image: Floats) -> tuple[Floats, float]:
        """Also the share of all passes that were made."""
        network, passes = self.network.to(self.device).eval(), []

        def run(patches: Floats) -> Floats:
            passes.append(len(patches))
            with torch.no_grad(), torch.autocast("cuda", enabled=self.device.type == "cuda"):
                logits: Floats = (
                    network(torch.from_numpy(patches).to(self.device)).float().cpu().numpy()
                )
            return logits

        patch, manager = (
            self.configuration.patch_size,
            self.plans.get_label_manager(self.dataset_json),
        )
        window = SlidingWindow(image.shape[1:], patch, self.step_size, self.mirror_axes)
        logits = fast_logits(
            run, window, image, manager.num_segmentation_heads, manager.has_regions
        )
        return logits, sum(passes) / window.passes

    def _logits(self, image: Floats) -> Floats:
        from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor

        with redirect_stdout(io.StringIO()):  # It always remarks on a CPU.
            predictor = nnUNetPredictor(
                self.step_size,
                use_mirroring=bool(self.mirror_axes),
                device=self.device,
                allow_tqdm=False,
            )
        predictor.manual_initialization(
            self.network,
            self.plans,
            self.configuration,
            None,
            self.dataset_json,
            "",
            self.mirror_axes,
        )
        with warnings.catch_warnings(action="ignore"):
            logits = predictor.predict_sliding_window_return_logits(torch.from_numpy(image).float())
        whole: Floats = logits.cpu().float().numpy()
        return whole


def digest_of_weights(network: torch.nn.Module) -> str:
    digest = hashlib.sha256()
    for tensor in network.state_dict().values():
        digest.update(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy())
    return digest.hexdigest()
