"""What the training labels and validation results tell a bundle, where they are still at hand."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from dmt_export._trained import TrainedModel
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt.bundles import Model, heeded_spacing
from nnunet_dmt.cases import read_labels
from nnunet_dmt.images import distinct_values

_SAMPLE_SIZE = 25


class TrainingData:
    def __init__(self, trained: TrainedModel, model: Model, labels: Path | None) -> None:
        self._model = model
        self._ignore_label: int | None = trained.label_manager().ignore_label
        folder = labels or _find_labels(trained)
        self._labels = self._images_in(folder) if folder else []
        if labels and not self._labels:
            raise DMTError(
                f"{labels} holds no {model.file_ending} files. Give the labelsTr folder."
            )
        # Fold "all" is validated on the cases that it was trained on.
        held_out = [file.parent for fold, file in trained.checkpoints.items() if fold != "all"]
        self._validation = [f for fold in held_out for f in self._images_in(fold / "validation")]
        converted = trained.dataset.get("nnunet_dmt", {})
        # The counts of a part say nothing of a whole case, nor those of membranes of their cells.
        self._are_telling = not (converted.get("cut_into_parts") or converted.get("instances"))

    def __len__(self) -> int:
        return len(self._labels) + len(self._validation)

    def orientations(self) -> list[str]:
        """How the training volumes were stored, going by a sample spread over the folder."""
        declared = {0, self._ignore_label, *self._model.foreground_labels}
        found = set()
        for file in self._labels[:: len(self._labels) // _SAMPLE_SIZE + 1]:
            image = read_labels(file)
            if foreign := set(distinct_values(image.array)) - declared:
                raise DMTError(
                    f"{file} holds the value {min(foreign)}, which is not a label of this model. "
                    "Give the labelsTr folder that it was trained on with --labels."
                )
            found.add(image.orientation)
        return sorted(filter(None, found))

    def spacing_unit(self) -> float | None:
        """Millimetres per unit of the plans' spacing, if that is certain."""
        if self._model.spacing_unit or not self._labels:
            return self._model.spacing_unit
        # Labels that say millimetres, or nothing, may belong to images that say otherwise.
        unit = read_labels(self._labels[0]).unit
        return None if unit == 1 else unit

    def expectations(self, advance: Callable[[], None]) -> dict[str, Any]:
        if not len(self):
            return {}
        from nnunet_dmt.quality import measure_expectations

        return measure_expectations(
            self._labels,
            self._validation,
            self._model.classes if self._are_telling else {},
            self._ignore_label,
            lambda done, total: advance(),
            partial(heeded_spacing, model=self._model),
        )

    def _images_in(self, folder: Path) -> list[Path]:
        files = folder.glob("[!.]*")
        return sorted(file for file in files if file.name.endswith(self._model.file_ending))


def _find_labels(trained: TrainedModel) -> Path | None:
    """By where the model lies, or else by nnU-Net's variables."""
    dataset, folders = trained.plans.get("dataset_name", ""), nnunet_folders()
    root = trained.folder.resolve().parent.parent.parent
    candidates = (
        root / "nnUNet_preprocessed" / dataset / "gt_segmentations",
        root / "nnUNet_raw" / dataset / "labelsTr",
        folders.preprocessed / dataset / "gt_segmentations",
        folders.raw / dataset / "labelsTr",
    )
    return next((folder for folder in candidates if folder.is_dir()), None)
