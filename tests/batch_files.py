"""Inputs and outputs of batches."""

import json

import nibabel as nib
import numpy as np

from tiny_models import blobs


def save(path, seed, shape=(16, 18, 20)):
    path.parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(blobs(shape, seed), np.eye(4)), path)


def voxels(path):
    return np.asarray(nib.load(path).dataobj)


def visible(folder):
    return sorted(path.name for path in folder.iterdir() if path.name not in (".dmt", "suspects"))


def report_of(folder):
    return json.loads((folder / "report.json").read_text())
