"""The stored results of the quick networks on their validation and test cases, with the labels.

    python benchmarks/held_out.py [SET ...]

Each is predicted once, and kept.
"""

import sys
from typing import NamedTuple

import quick_networks  # isort: skip  # It sets nnU-Net's variables.

import numpy as np

from dmt_export import export_bundle
from labelled_sets import SEEDS, SETS
from nnunet_dmt import Predictor, predict_folder
from nnunet_dmt._support.atomic import write_json
from nnunet_dmt._support.documents import read_document
from nnunet_dmt.bundles import load_bundle
from nnunet_dmt.cases import find_cases, read_labels
from nnunet_dmt.datasets import ids_file
from nnunet_dmt.inference import CaseResult
from nnunet_dmt.outputs import OutputFolder
from nnunet_dmt.outputs._store import load_result
from nnunet_dmt.training.fitting._fitting import FoldTrials, fit_from_trials, try_on_case
from nnunet_dmt.training.fitting._validation import ValidationCase

NAMES = ("ircad", "diadem_op", "vesselnn", "chase_db1", "isbi2012")
FORMS = dict.fromkeys(NAMES, "tubes") | {"isbi2012": "sheets"}
RUNS = quick_networks.RUNS


class HeldOut(NamedTuple):
    name: str
    result: CaseResult
    label: np.ndarray  # A mask, in the result's box.
    ids: np.ndarray | None  # Of its cells, likewise.

    @property
    def class_map(self):
        """Of the one class that these sets have."""
        return self.result.class_map(*self.result.scheme.classes)


def bundle_of(name, seed):
    """Without a fit."""
    if not (path := RUNS / "bundles" / f"{name}_{seed}").exists():
        model = quick_networks.trained(name, seed)
        export_bundle(model, path, folds=[seed], trainer="nnUNetTrainer")
    return load_bundle(path)


def predictor_of(name, bundle, **options):
    step_size = 0.5 if SETS[name].configuration == "2d" else 0.75
    return Predictor(bundle, step_size=step_size, threads=1, **options)


def folders_of(name, seed, split):
    """Of the inputs and of the predictions."""
    return RUNS / "inputs" / f"{name}_{split}", RUNS / "predicted" / f"{name}_{seed}_{split}"


def held_out(name, seed, split):
    """`split` is "training", "validation" or "test"."""
    labelled, bundle = SETS[name], bundle_of(name, seed)
    raw, ending = RUNS / "nnUNet_raw" / labelled.folder_name, bundle.manifest.model.file_ending
    part, (inputs, output) = "Ts" if split == "test" else "Tr", folders_of(name, seed, split)
    cases = find_cases(raw / f"images{part}", bundle.channels)
    names = [case.name for case in cases]
    if split != "test":
        names = [n for n in names if labelled.validates_on(n) == (split == "validation")]
    if not (output / "report.json").exists():
        inputs.mkdir(parents=True, exist_ok=True)
        for file in (file for case in cases if case.name in names for file in case.inputs):
            if not (inputs / file.name).exists():
                (inputs / file.name).symlink_to(file)
        predictor = predictor_of(name, bundle)
        predict_folder(predictor, inputs, output, pictures=False, suspects=False)
    for case in names:
        result = load_result(OutputFolder(output).stem(case).with_suffix(".result"))
        label = result.placement.view_of(read_labels(raw / f"labels{part}" / f"{case}{ending}"))
        label = label[0][result.placement.box]
        # Test labels keep the dataset's own values, in which the background may be 255.
        background = result.values[0] if split == "test" else 0
        ids = None
        if (file := ids_file(raw, case, ending, is_test=split == "test")).exists():
            ids = result.placement.view_of(read_labels(file))[0][result.placement.box].copy()
        yield HeldOut(case, result, np.ascontiguousarray(label != background), ids)


def fitted(name, seed):
    """What `fit` chooses, with the trials that it chooses from."""
    path, form = RUNS / "trials" / f"{name}_{seed}.json", FORMS[name]
    forms = dict.fromkeys(bundle_of(name, seed).classes, form)
    if not path.exists():
        cases = {
            case.name: try_on_case(ValidationCase(case.result, case.label.view("u1"), None), forms)
            for case in held_out(name, seed, "validation")
        }
        path.parent.mkdir(exist_ok=True)
        write_json(path, FoldTrials(weights="", recipe="", forms=forms, cases=cases).model_dump())
    cases = list(FoldTrials(**read_document(path)).cases.values())
    return fit_from_trials(forms, cases, {}), cases


if __name__ == "__main__":
    for split in ("validation", "test"):
        for seed in SEEDS:
            for name in sys.argv[1:] or NAMES:
                print(name, seed, split, len(list(held_out(name, seed, split))), flush=True)
