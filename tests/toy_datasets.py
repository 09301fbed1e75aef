"""Tiny datasets for real trainings: a bright bar in noise, with a second class on top of it."""

import json

import nibabel as nib
import numpy as np
import tifffile
from PIL import Image


def bar(shape, seed, classes=1):
    random = np.random.default_rng(seed)
    label = np.zeros(shape, np.uint8)
    corner = [random.integers(2, size - 6) for size in shape[:-1]]
    label[(*(slice(c, c + 4) for c in corner), slice(2, -2))] = 1
    label[..., shape[-1] // 2 :] *= classes
    return (60 + 60.0 * label + random.normal(0, 10, shape)).clip(1, 255).astype(np.uint8), label


def write_cases(folder, ending, shape, seeds, classes=1):
    for seed in seeds:
        for kind, array in zip(("images", "labels"), bar(shape, seed, classes), strict=True):
            path = folder / kind / f"case{seed}{ending}"
            path.parent.mkdir(parents=True, exist_ok=True)
            if ending == ".png":
                Image.fromarray(array).save(path)
            elif ending == ".tif":
                tags = {"axes": "ZYX", "spacing": 2.0, "unit": "um"}
                tifffile.imwrite(path, array, imagej=True, resolution=(0.5, 0.5), metadata=tags)
            else:
                nib.save(nib.Nifti1Image(array.T, np.eye(4)), path)


def edit_json(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))
