"""Sets that are made from others: the veins within a liver, and slices of CREMI."""

from functools import partial
from itertools import product
from pathlib import Path

import nibabel
import numpy as np
from PIL import Image
from scipy import ndimage

OUTSIDE = -100  # In Hounsfield units, about that of fat.


def liver_of(patient: Path):
    """The image and the veins, as (x, y, z), in the box around the liver, at 1 mm."""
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


def write_livers(known: str, tested: str, data: Path, target: Path) -> None:
    """The `known` patient is cut into quarters, so that two train and two validate."""
    image, veins = liver_of(data / "ircad" / known)
    x, y, _ = np.median(np.argwhere(veins), axis=0).astype(int)
    quarters = product((slice(x), slice(x, None)), (slice(y), slice(y, None)))
    cases = {f"{known}{n}": (image[q], veins[q]) for n, q in zip("abcd", quarters, strict=True)}
    for name, arrays in (cases | {tested: liver_of(data / "ircad" / tested)}).items():
        for kind, array in zip(("images", "labels"), arrays, strict=True):
            (target / kind).mkdir(parents=True, exist_ok=True)
            nibabel.save(nibabel.Nifti1Image(array, np.eye(4)), target / kind / f"{name}.nii.gz")


def write_slices(data: Path, target: Path) -> None:
    for stack, (kind, source) in product("ab", {"images": "image", "labels": "membranes"}.items()):
        volume = np.asarray(nibabel.load(data / "cremi" / f"{stack}_{source}.nii.gz").dataobj)
        (target / kind).mkdir(parents=True, exist_ok=True)
        for number, plane in enumerate(volume.T):
            Image.fromarray(plane.astype(np.uint8)).save(target / kind / f"{stack}{number:02}.png")


# By name, what writes its `images` and `labels`, given the data's folder and its own.
DERIVED = {
    "ircad": partial(write_livers, "patient17", "patient1"),
    "ircad_reversed": partial(write_livers, "patient1", "patient17"),
    "cremi_slices": write_slices,
}
