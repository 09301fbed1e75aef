"""What nnU-Net's own files say is heeded."""

import json
import pickle
from itertools import permutations

import numpy as np
import pytest
from nnunetv2.imageio.nibabel_reader_writer import NibabelIOWithReorient
from numpy.testing import assert_array_equal

from image_files import AFFINE, VOLUME, save_nifti
from nnunet_dmt import evaluate
from nnunet_dmt._support.weights import unwrapped
from nnunet_dmt.cases import read_image, read_likelihood
from nnunet_dmt.datasets import convert_dataset
from nnunet_dmt.images import ReadOptions


@pytest.mark.parametrize(
    ("labels", "described"),
    [("set/labelsTr", "set"), ("set/gt_segmentations", "set"), ("labels", "predictions")],
)
def test_the_ignore_label_of_dataset_json(tmp_path, labels, described):
    save_nifti(tmp_path / "predictions/a.nii.gz", (VOLUME % 3 > 0).astype(np.uint8))
    save_nifti(tmp_path / labels / "a.nii.gz", VOLUME % 3)
    table = {"labels": {"background": 0, "vessel": 1, "ignore": 2}}
    (tmp_path / described / "dataset.json").write_text(json.dumps(table))
    scores = evaluate(tmp_path / "predictions", tmp_path / labels)
    assert [own["dice"] for own in scores["summary"].values()] == [1]
    assert "dataset.json" in scores["notices"][0]


def test_the_labels_own_dataset_overrules_the_model_s(tmp_path):
    for folder in ("predictions", "set/labelsTr"):
        save_nifti(tmp_path / folder / "a.nii.gz", VOLUME % 3)
    for folder, name in (("predictions", "ignore"), ("set", "vein")):
        table = {"labels": {"background": 0, "artery": 1, name: 2}}
        (tmp_path / folder / "dataset.json").write_text(json.dumps(table))
    assert len(evaluate(tmp_path / "predictions", tmp_path / "set/labelsTr")["summary"]) == 2


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_probabilities_in_ras_are_turned_back(tmp_path, order):
    affine = (AFFINE * [-1, 1, -1, 1])[:, [*order, 3]]
    scan = save_nifti(tmp_path / "a.nii.gz", VOLUME / np.float32(256), affine)
    turned, properties = NibabelIOWithReorient().read_images([scan])
    np.savez(saved := tmp_path / "a.npz", probabilities=turned)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(properties))
    likelihood = read_likelihood(saved, ReadOptions(), scan=read_image(scan))
    assert_array_equal(likelihood.array[0], VOLUME / 256)
    assert "RAS" in read_likelihood(saved, ReadOptions()).notes[0]


def test_single_coronal_slices_are_coarsest_across_the_slice(tmp_path, monkeypatch):
    monkeypatch.setenv("nnUNet_raw", str(tmp_path / "raw"))
    coronal = np.eye(4)[[0, 2, 1, 3]]
    for case in range(5):
        save_nifti(tmp_path / f"images/c{case}.nii.gz", VOLUME[case, None], coronal)
        save_nifti(tmp_path / f"labels/c{case}.nii.gz", VOLUME[case, None] % 2, coronal)
    convert_dataset(tmp_path / "images", tmp_path / "labels", 1)
    voxels, stated = NibabelIOWithReorient().read_images([min(tmp_path.glob("raw/*/imagesTr/*"))])
    assert voxels.shape[1 + np.argmax(stated["spacing"])] == 1


@pytest.mark.parametrize("prefix", ["", "_orig_mod.", "module.", "module._orig_mod."])
def test_weights_of_a_wrapped_network(prefix):
    own = {"encoder.weight": 1, "module.bias": 2}
    assert unwrapped({prefix + name: weight for name, weight in own.items()}, own) == own
