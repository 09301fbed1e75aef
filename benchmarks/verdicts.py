"""Whether the risk ranks the test cases, and whether the flags spare the good ones.

    python benchmarks/verdicts.py [SPLIT]

A result's error is minus the merit by which `fit` chooses, after the fitted decoding.
"""

import shutil
import sys
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import held_out  # isort: skip  # It sets nnU-Net's variables.

import numpy as np

from labelled_sets import SEEDS, SETS
from nnunet_dmt import predict_folder
from nnunet_dmt.bundles import heeded_spacing
from nnunet_dmt.cases import read_labels
from nnunet_dmt.decoding import Signs
from nnunet_dmt.images import write_labels
from nnunet_dmt.quality import auc_for_the_worst_quarter, measure_expectations, merit, try_decodings
from pages import heading, published, row

SHORTEST_HALVED, FEWEST_VOXELS = 100, 300


def error_of(class_map, label, chosen):
    trials = try_decodings(class_map, label, chosen.form, [chosen.decoding], rough=True)
    return -merit(trials[1].scores | {"component_error": 0})


def parts_of(shape):
    """The boxes that halve each long axis."""
    halves = (
        [slice(0, n // 2), slice(n // 2, n)] if n >= SHORTEST_HALVED else [slice(0, n)]
        for n in shape
    )
    return product(*halves)


def cropped(class_map, box):
    nodes = np.full(class_map.labels.size, -1, np.int32)
    nodes[class_map.indices] = np.arange(len(class_map.indices))
    nodes = nodes.reshape(class_map.shape)[box].ravel()
    indices, labels = np.flatnonzero(nodes >= 0), np.ascontiguousarray(class_map.labels[box])
    return replace(
        class_map, labels=labels, indices=indices, margins=class_map.margins[nodes[indices]]
    )


def ranking(name, split):
    """For each part: its error, its risk, and its disagreement with the other seeds' networks."""
    fits = [next(iter(held_out.fitted(name, seed)[0].classes.values())) for seed in SEEDS]
    for versions in zip(*(held_out.held_out(name, seed, split) for seed in SEEDS), strict=True):
        maps, label = [case.class_map for case in versions], versions[0].label
        for box in parts_of(label.shape):
            if np.count_nonzero(true := np.ascontiguousarray(label[box])) < FEWEST_VOXELS:
                continue
            parts = [cropped(class_map, box) for class_map in maps]
            masks = [part.mask() for part in parts]
            for part, mask, chosen in zip(parts, masks, fits, strict=True):
                dice = [2 * (mask & m).sum() / max(mask.sum() + m.sum(), 1) for m in masks]
                risk = signs.risk(chosen.usual) if (signs := Signs.of(part)) else 1
                yield error_of(part, true, chosen), risk, 1 - np.mean(dice)


def expectations(name, seed, bundle):
    """As `export` learns them after a real training. The quick ones end without validating."""
    labels = held_out.RUNS / "nnUNet_raw" / SETS[name].folder_name / "labelsTr"
    model = bundle.manifest.model
    with TemporaryDirectory() as folder:
        for case in held_out.held_out(name, seed, "validation"):
            like = read_labels(labels / f"{case.name}{model.file_ending}")
            mask = case.result.on_input(case.result.labels) != case.result.values[0]
            write_labels(mask.astype(np.uint8), like, Path(folder, like.path.name))
        files = (sorted(own.glob(f"*{model.file_ending}")) for own in (labels, Path(folder)))
        return measure_expectations(
            *files, model.classes, spacing_of=partial(heeded_spacing, model=model)
        )


def flags(name, seed, split):
    """The reasons of each whole case, the best first, as `predict` gives them with the fit."""
    fit, bundle = held_out.fitted(name, seed)[0], held_out.bundle_of(name, seed)
    ((own, chosen),) = fit.classes.items()
    model = bundle.manifest.model.model_copy(update={"decoding": {own: chosen.decoding}})
    known = {"model": model, "fit": fit, "expectations": expectations(name, seed, bundle)}
    bundle = replace(bundle, manifest=bundle.manifest.model_copy(update=known))
    cases = held_out.held_out(name, seed, split)
    errors = {case.name: error_of(case.class_map, case.label, chosen) for case in cases}
    inputs, stored = held_out.folders_of(name, seed, split)
    with TemporaryDirectory() as folder:
        shutil.copytree(stored, output := Path(folder, "out"))
        predictor = held_out.predictor_of(name, bundle)
        result = predict_folder(predictor, inputs, output, pictures=False, suspects=False)
    return [case["reasons"] for case in sorted(result.cases, key=lambda case: errors[case["case"]])]


def print_table(split):
    heading(
        "Set", "Parts", "AUC: risk", "AUC: disagreement", "Flagged: better half", "The other cases"
    )
    for name in held_out.NAMES:
        errors, *scores = zip(*ranking(name, split), strict=True)
        aucs = (f"{auc_for_the_worst_quarter(own, errors):.2f}" for own in scores)
        flagged = Counter()
        for seed in SEEDS:
            cases = flags(name, seed, split)
            print(*filter(None, cases), sep="\n", file=sys.stderr)
            flagged.update((n < len(cases) // 2, bool(why)) for n, why in enumerate(cases))
        shares = (
            f"{flagged[half, True]} of {flagged[half, True] + flagged[half, False]}"
            for half in (True, False)
        )
        row(name, str(len(errors)), *aucs, *shares)


if __name__ == "__main__":
    with nullcontext() if sys.argv[1:] else published("results", "verdicts"):
        print_table(sys.argv[1] if sys.argv[1:] else "test")
