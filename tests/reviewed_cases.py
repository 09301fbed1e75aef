"""An image for the grey model with one edit of each kind, and ways to look at its results."""

import json

import nibabel
import numpy as np

from image_files import save_nifti

AFFINE = np.diag([0.5, 0.5, 0.5, 1])
# Voxels (z, y, x) of `broken_vessels`.
IN_GAP, IN_BRANCH, IN_LONG_GAP, IN_SPECK = (7, 6, 62), (7, 6, 80), (7, 21, 50), (7, 33, 10)
IN_BEAD, BEFORE_BEAD = (7, 13, 20), (7, 9, 20)


def broken_vessels():
    """A vessel with a faint gap and a bead beside it; one with a long gap; and three specks."""
    image = np.full((15, 38, 100), 5, np.int16)
    image[6:9, 5:8, 3:97], image[6:9, 5:8, 60:65] = 100, 45
    image[6:9, 8:10, 19:22], image[6:9, 10:15, 19:22] = 47, 100
    image[6:9, 20:23, 30:97], image[6:9, 20:23, 45:57] = 100, 40
    for x in (10, 30, 50):
        image[7, 33, x : x + 2] = 60
    return image


def save_case(folder, name="a", image=None):
    return save_nifti(
        folder / f"{name}.nii.gz", broken_vessels() if image is None else image, AFFINE
    )


def record_of(output, name="a"):
    cases = json.loads((output / "report.json").read_text())["cases"]
    return next(case for case in cases if case["case"] == name)


def id_near(record, voxel):
    places = [*(record.get("edits") or ()), *record["suspects"]]
    return min(places, key=lambda own: np.linalg.norm(np.subtract(own["voxel_zyx"], voxel)))["id"]


def mask_of(output, name="a"):
    return np.asarray(nibabel.load(output / f"{name}.nii.gz").dataobj).T.copy()
