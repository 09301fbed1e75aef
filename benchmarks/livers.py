"""The veins within the liver, from the two CTs of 3D-IRCADb, at 1 mm.

Patient 1 stays whole. Patient 17 is cut into quarters, so that two train and two validate.
"""

from itertools import product
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

OUTSIDE = -100  # In Hounsfield units, about that of fat.


def liver_of(patient: Path):
    """The image and the veins, as (x, y, z), in the box around the liver."""
    files = {p.name.split(".")[0]: nibabel.load(p) for p in patient.glob("*.nii.gz")}
    voxels = {name: np.asarray(file.dataobj) for name, file in files.items()}
    veins = (voxels["portalvein"] > 0) | (voxels["venoussystem"] > 0)
    liver = ndimage.binary_fill_holes(ndimage.binary_closing(voxels["liver"] > 0, iterations=2))
    (box,) = ndimage.find_objects(liver.view(np.uint8))
    image, veins, liver = (
        ndimage.zoom(array[box].astype(np.float32), files["image"].header.get_zooms(), order=1)
        for array in (voxels["image"], veins, liver)
    )
    image = np.where(liver > 0.5, image.round(), OUTSIDE).astype(np.int16)
    return image, ((veins > 0.5) & (liver > 0.5)).astype(np.uint8)


def write_cases(source: Path, target: Path) -> None:
    image, veins = liver_of(source / "patient17")
    x, y, _ = np.median(np.argwhere(veins), axis=0).astype(int)
    quarters = product((slice(x), slice(x, None)), (slice(y), slice(y, None)))
    cases = {f"patient17{n}": (image[q], veins[q]) for n, q in zip("abcd", quarters, strict=True)}
    for name, arrays in (cases | {"patient1": liver_of(source / "patient1")}).items():
        for kind, array in zip(("images", "labels"), arrays, strict=True):
            (target / kind).mkdir(parents=True, exist_ok=True)
            nibabel.save(nibabel.Nifti1Image(array, np.eye(4)), target / kind / f"{name}.nii.gz")
