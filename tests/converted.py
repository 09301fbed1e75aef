"""A converted dataset, as nnU-Net reads it."""

import json

import numpy as np
from nnunetv2.experiment_planning.verify_dataset_integrity import verify_dataset_integrity
from nnunetv2.imageio.reader_writer_registry import determine_reader_writer_from_dataset_json
from numpy.testing import assert_allclose

from nnunet_dmt.cases import read_labels
from nnunet_dmt.training.planning import without_worker_processes


def description(result):
    return json.loads((result.folder / "dataset.json").read_text())


def assert_passes_nnunets_check(folder):
    with without_worker_processes():
        verify_dataset_integrity(str(folder), 1)


def as_nnunet_reads(result, case="a"):
    content = description(result)
    reader = determine_reader_writer_from_dataset_json(content, verbose=False)()
    ending = content["file_ending"]
    files = sorted(map(str, result.folder.glob(f"imagesTr/{case}_????{ending}")))
    image, properties = reader.read_images(files)
    label, label_properties = reader.read_seg(str(result.folder / f"labelsTr/{case}{ending}"))
    assert len(image) == len(content["channel_names"])
    assert_allclose(properties["spacing"], label_properties["spacing"])
    return image, label[0], properties["spacing"]


def class_masks(result, case="a"):
    """By class, on the grid of the case's file."""
    content = description(result)
    labels = read_labels(result.folder / f"labelsTr/{case}{content['file_ending']}").array[0]
    return {n: np.isin(labels, own) for n, own in content["labels"].items() if n != "background"}
