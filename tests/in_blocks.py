"""One volume, predicted in one piece and in blocks."""

import csv
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from container_files import save_ome_zarr
from nnunet_dmt import predict_folder
from nnunet_dmt.cases import read_image


class Outcome(NamedTuple):
    folder: Path
    record: dict

    def voxels(self, name=None):
        return read_image(self.folder / (name or self.record["output"])).array[0]

    def rows(self, name):
        with (self.folder / name).open(newline="") as file:
            return list(csv.DictReader(file))


def predicted(predictor, source, folder, side=None, **options):
    options = {"pictures": False, "workers": 0} | options
    (record,) = predict_folder(predictor, source, folder, block_size=side, **options).cases
    assert record["status"] != "failed", record["reasons"]
    assert (" block" in " ".join(record["warnings"])) == bool(side)
    return Outcome(Path(folder), record)


def both_ways(predictor, image, folder, side, scale=(500, 500, 500), **options):
    """`image` is an array, or a file."""
    folder = Path(tempfile.mkdtemp(dir=folder))
    if isinstance(image, np.ndarray):
        axes = "czyx"[-image.ndim :]
        image = save_ome_zarr(folder / "a.ome.zarr", image, (1, *scale)[-image.ndim :], axes=axes)
    return [predicted(predictor, image, folder / str(n), n, **options) for n in (None, side)]
