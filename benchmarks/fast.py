"""`predict --fast` against nnUNetv2_predict and our own full passes, as whole processes.

    python benchmarks/fast.py [speed] [scores] [validation]

The folds are five seeds of the stock network. Each set has one case, cut to where most label is.
"""

import shutil
import sys
from dataclasses import replace
from functools import partial

import stock_models  # isort: skip  # It sets nnU-Net's variables.

import numpy as np

from labelled_sets import FOLDS, SETS
from nnunet_dmt import cells
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt.cases import read_image, read_labels
from nnunet_dmt.datasets import ids_file
from nnunet_dmt.images import write_image
from nnunet_dmt.metrics import ConnectivityScorer, score_cells
from nnunet_dmt.outputs import RESULT, OutputFolder, load_result
from pages import heading, published, row, write_between
from places import ROOT
from predict_speed import measure

NAMES, SEEDS = ("ircad", "diadem_op", "fibsem"), list(range(FOLDS))
FOLDER = stock_models.RUNS / "fast"
FOLD_LISTS = " ".join(map(str, SEEDS)), "0"
TIMED_VOXELS, SCORED_VOXELS = 300_000, 1_000_000  # nnU-Net takes 20 minutes for the latter.


def chosen_case(name, split, most_voxels):
    """Writes the image into `FOLDER`. Returns its label, ids and spacing."""
    shutil.rmtree(FOLDER, ignore_errors=True)
    labelled, part = SETS[name], "Ts" if split == "test" else "Tr"
    raw = nnunet_folders().raw / labelled.folder_name
    files = sorted((raw / f"labels{part}").glob("*.nii.gz"))
    file = next(f for f in files if split == "test" or labelled.validates_on(f.name[:-7]))
    image, label = (
        read_image(raw / f"images{part}" / f"{file.name[:-7]}_0000.nii.gz"),
        read_labels(file).array[0] > 0,
    )
    box = [slice(0, size) for size in label.shape]
    while label[*box].size > most_voxels:
        axis = int(np.argmax(label[*box].shape))
        start, stop, cut = box[axis].start, box[axis].stop, label[*box].shape[axis] // 8
        options = (
            [*box[:axis], side, *box[axis + 1 :]]
            for side in (slice(start + cut, stop), slice(start, stop - cut))
        )
        box = max(options, key=lambda own: np.count_nonzero(label[*own]))
    (FOLDER / "images").mkdir(parents=True)
    write_image(replace(image, array=image.array[:, *box]), FOLDER / "images/case_0000.nii.gz")
    ids = ids_file(raw, file.name[:-7], ".nii.gz", is_test=split == "test")
    return label[*box], read_labels(ids).array[0][*box] if ids.exists() else None, image.spacing


def scores_in(output, label, ids, spacing):
    """The Dice, and the routes or the cells' VOI."""
    mask = read_labels(output / "case.nii.gz").array[0] > 0
    dice = 2 * np.count_nonzero(mask & label) / (mask.sum() + label.sum())
    if ids is None:
        return dice, ConnectivityScorer(label, spacing).tubes(mask).correct_routes
    result = load_result(OutputFolder(output).stem("case").with_suffix(RESULT))
    likelihood = np.zeros(result.placement.view_shape, np.float32)
    likelihood[result.placement.box] = result.class_map(*result.scheme.classes).likelihood()
    return dice, score_cells(cells(result.placement.from_view(likelihood), spacing), ids).voi


def arms_of(folds):
    """By title, the options of `dmt-cli predict`."""
    arms = {"Full passes": folds, "`--fast`": f"{folds} --fast"}
    arms["`--disable_tta`"] = f"{folds} --disable_tta"
    return arms | ({"The same, two folds": "0 1 --disable_tta"} if folds[1:] else {})


def ours(name, options):
    """The seconds that it takes."""
    shutil.rmtree(FOLDER / "out", ignore_errors=True)
    line = f"predict images -o out --device cpu -f {options} -m".split()
    return measure(FOLDER, "dmt-cli", *line, stock_models.bundle_of(name, SEEDS)).seconds


@published("performance", "fast")
def speed():
    heading("Set", "Folds", "`nnUNetv2_predict`", "Our full passes", "`--fast`")
    ratios = {folds: [] for folds in FOLD_LISTS}
    for name in NAMES:
        chosen_case(name, "test", TIMED_VOXELS)
        (FOLDER / "results").symlink_to(stock_models.model_of(name, SEEDS).parents[1])
        ours(name, "0 --disable_tta")  # Kernels are compiled once per installation.
        for folds in FOLD_LISTS:
            line = f"-i images -o nnunet -d {SETS[name].number} -c 3d_fullres -f {folds}"
            line += " -device cpu -npp 0 -nps 0"
            theirs = measure(FOLDER, "nnUNetv2_predict", *line.split()).seconds
            times = [ours(name, options) for options in (folds, f"{folds} --fast")]
            ratios[folds].append(theirs / np.array(times))
            shown = (f"{own:.1f} s, {theirs / own:.1f}× faster" for own in times)
            row(name, str(len(folds.split())), f"{theirs:.0f} s", *shown)
    (full, fast), (_, alone) = (
        [f"{own.min():.0f} to {own.max():.0f}" for own in np.transpose(each)]
        for each in ratios.values()
    )
    write_between(
        ROOT / "README.md",
        "speed",
        f"With five folds of these small networks on a CPU, prediction is {full} times as fast as "
        f"`nnUNetv2_predict`. With `--fast` it is {fast} times as fast, and {alone} with one fold.",
    )


def print_scores(split):
    heading("Set", "Folds", "Arm", "Time", "Dice", "Routes, or VOI")
    for name in NAMES:
        truth = chosen_case(name, split, SCORED_VOXELS)
        for folds in FOLD_LISTS:
            for number, (title, options) in enumerate(arms_of(folds).items()):
                seconds, (dice, other) = ours(name, options), scores_in(FOLDER / "out", *truth)
                heads = ("", "") if number else (name, str(len(folds.split())))
                row(*heads, title, f"{seconds:.1f} s", f"{dice:.4f}", f"{other:.3f}")


@published("performance", "fast scores")
def scores():
    print_scores("test")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["speed", "scores"]:
        {"speed": speed, "scores": scores, "validation": partial(print_scores, part)}[part]()
