"""The labelled sets of the benchmarks, and their fixed splits."""

from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path

from filelock import FileLock

from nnunet_dmt._support.atomic import write_json
from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt.datasets import SPLITS_FILE, convert_dataset
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.training.planning import plan_dataset

SEEDS, FOLDS = (0, 1, 2), 5
_CELLS, _IN_3D = {"instances": True}, ("3d_fullres", "sheets")
_CT = {"channel_names": ["CT"]}, "3d_fullres"
_AMONG_MEMBRANES = {"label_suffix": "_cells", "skip_unpaired": True}


@dataclass(frozen=True)
class LabelledSet:
    name: str
    number: int
    images: str
    labels: str
    validation: str
    test: str | int
    options: dict = field(default_factory=dict)
    configuration: str = "2d"
    form: str = "tubes"

    def validates_on(self, case):
        return any(fnmatch(case, pattern) for pattern in self.validation.split(","))

    @property
    def folder_name(self):
        return f"Dataset{self.number}_{self.name}"


SETS = {
    labelled.name: labelled
    for labelled in (
        LabelledSet(
            "isbi2012",
            901,
            "image",
            "label",
            "1[89],2[01]",
            "2[2-9]",
            {"invert": True},
            form="sheets",
        ),
        LabelledSet(
            "chase_db1",
            902,
            "",
            "",
            "Image_09*,Image_10*",
            "Image_1[1-4]*",
            {"label_suffix": "_1stHO"},
        ),
        # One spacing for all stacks, so that nnU-Net resamples none of them.
        LabelledSet(
            "vesselnn",
            903,
            "denoised",
            "labels",
            "*bbbDisruption*",
            "santos*,*lowerRes*",
            {"options": ReadOptions(spacing="z=5um,y=1um,x=1um")},
            "3d_fullres",
        ),
        LabelledSet("ircad", 905, "images", "labels", "patient17[bc]", "patient1", *_CT),
        LabelledSet("ircad_reversed", 909, "images", "labels", "patient1[bc]", "patient17", *_CT),
        LabelledSet("diadem_op", 906, "images", "labels", "OP_[28]", "OP_[15]", {}, "3d_fullres"),
        # `convert` cuts these training volumes into four.
        LabelledSet("fibsem", 907, "image.nii.gz", "cells.nii.gz", "*part2", 1, _CELLS, *_IN_3D),
        LabelledSet("cremi", 908, "", "", "*part2", "b*", _CELLS | _AMONG_MEMBRANES, *_IN_3D),
        LabelledSet("cremi_slices", 910, "images", "labels", "a4?", "b*", form="sheets"),
    )
}


def prepare(labelled: LabelledSet, data: Path, reduce=None) -> None:
    preprocessed = nnunet_folders().preprocessed / labelled.folder_name
    with FileLock(preprocessed.with_suffix(".lock")):
        if not (done := preprocessed / ".prepared").exists():
            _prepare(labelled, data, preprocessed, reduce)
            done.touch()


def _prepare(labelled: LabelledSet, data: Path, preprocessed: Path, reduce) -> None:
    source = data / labelled.name
    convert_dataset(
        source / labelled.images,
        source / labelled.labels,
        labelled.number,
        name=labelled.name,
        test=labelled.test,
        overwrite=True,
        **labelled.options,
    )
    _, path = plan_dataset(
        str(labelled.number), configurations=[labelled.configuration], small=True, processes=1
    )
    if reduce:
        plans = read_document(path)
        reduce(plans["configurations"][labelled.configuration])
        write_json(path, plans)
    cases = sorted(
        file.name.split(".")[0] for file in (preprocessed / "gt_segmentations").iterdir()
    )
    held = [case for case in cases if labelled.validates_on(case)]
    split = {"train": [case for case in cases if case not in held], "val": held}
    write_json(preprocessed / SPLITS_FILE, [split] * FOLDS)  # A fold for each seed.
