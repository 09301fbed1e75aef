"""Where foreground patches are drawn. Files take the centres to the loaders' processes."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnunet_dmt._support.atomic import atomic_file
from nnunet_dmt._support.errors import DMTError

CENTRES_FOLDER = "patch_centres"


def write_centres(folder: Path, centres: Mapping[str, ArrayLike]) -> None:
    """A case that is left out, or has none, goes back to nnU-Net's own."""
    chosen = {f"{case}.npy": np.asarray(own) for case, own in centres.items() if np.size(own)}
    for name, voxels in chosen.items():
        if voxels.shape[1:] != (3,) or voxels.dtype.kind not in "iu" or voxels.min() < 0:
            raise DMTError(
                f"dmt_patch_centres gave {voxels.dtype} of shape {voxels.shape} for {name[:-4]}. "
                "Give rows of (z, y, x): indices from 0 into the preprocessed case."
            )
        folder.mkdir(exist_ok=True)
        with atomic_file(folder / name) as partial, partial.open("wb") as file:
            np.save(file, voxels)
    for path in folder.glob("*.npy"):
        if path.name not in chosen:
            path.unlink()


class CentredDataset:
    """nnU-Net's dataset, with the chosen centres in place of each class's locations."""

    def __init__(self, dataset: Any, folder: Path) -> None:
        self.identifiers, self._dataset, self._folder = dataset.identifiers, dataset, folder
        self._checked_at = 0

    def _require_known_cases(self) -> None:
        """A misspelt name would leave its case to nnU-Net's centres, unnoticed."""
        with suppress(FileNotFoundError):
            if (date := self._folder.stat().st_mtime_ns) != self._checked_at:
                names = {path.stem for path in self._folder.glob("*.npy")}
                if unknown := names.difference(self.identifiers):
                    raise DMTError(
                        f"dmt_patch_centres named {min(unknown)}, which is no training case of "
                        f"this fold. Give names such as {self.identifiers[0]}."
                    )
                self._checked_at = date

    def load_case(self, identifier: str) -> tuple[Any, ...]:
        self._require_known_cases()
        *arrays, properties = self._dataset.load_case(identifier)
        try:
            centres = np.load(self._folder / f"{identifier}.npy")
        except FileNotFoundError:
            return (*arrays, properties)
        if (centres >= (shape := arrays[0].shape[1:])).any():
            raise DMTError(f"dmt_patch_centres left {identifier}, whose (z, y, x) are {shape}.")
        # With an ignore label, the other patches are drawn among the annotated voxels.
        locations = {
            key: voxels
            for key, voxels in properties["class_locations"].items()
            if isinstance(key, tuple) and key[0] == -1
        }
        locations[("chosen",)] = np.pad(centres.astype(np.int64), ((0, 0), (1, 0)))
        return (*arrays, properties | {"class_locations": locations})
