"""`predict --fast` against nnUNetv2_predict and our own full passes, as whole processes.

    python benchmarks/fast.py [validation] [SET ...]

The folds are five seeds of the stock network. Each set has one case, and of the axons a part.
"""

import shutil
import sys
from contextlib import nullcontext
from dataclasses import replace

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
from pages import heading, published, row
from predict_speed import measure

NAMES, SEEDS = ("ircad", "diadem_op", "fibsem"), list(range(FOLDS))
MOST_VOXELS = 1_000_000


def chosen_case(name, split, folder):
    """Writes the image, cut to the box with the most label. Returns the label, ids and spacing."""
    labelled, part = SETS[name], "Ts" if split == "test" else "Tr"
    raw = nnunet_folders().raw / labelled.folder_name
    files = sorted((raw / f"labels{part}").glob("*.nii.gz"))
    file = next(f for f in files if split == "test" or labelled.validates_on(f.name[:-7]))
    image, label = (
        read_image(raw / f"images{part}" / f"{file.name[:-7]}_0000.nii.gz"),
        read_labels(file).array[0] > 0,
    )
    box = [slice(0, size) for size in label.shape]
    while label[*box].size > MOST_VOXELS:
        axis = int(np.argmax(label[*box].shape))
        start, stop, cut = box[axis].start, box[axis].stop, label[*box].shape[axis] // 8
        options = (
            [*box[:axis], side, *box[axis + 1 :]]
            for side in (slice(start + cut, stop), slice(start, stop - cut))
        )
        box = max(options, key=lambda own: np.count_nonzero(label[*own]))
    (folder / "images").mkdir(parents=True)
    write_image(replace(image, array=image.array[:, *box]), folder / "images/case_0000.nii.gz")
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


def compare(name, split):
    """Settings are tried on the validation cases, where our full passes are the reference."""
    shutil.rmtree(folder := stock_models.RUNS / "fast" / name, ignore_errors=True)
    truth = chosen_case(name, split, folder)
    model, bundle = stock_models.model_of(name, SEEDS), stock_models.bundle_of(name, SEEDS)
    for folds in (" ".join(map(str, SEEDS)), "0"):
        reference, first = None, (name, str(len(folds.split())))
        if split == "test":
            line = f"-i images -o nnunet -device cpu -npp 0 -nps 0 -f {folds} -m".split()
            reference = measure(folder, "nnUNetv2_predict_from_modelfolder", *line, model).seconds
            row(*first, "`nnUNetv2_predict`", f"{reference:.0f} s", "", "", "")
        for title, options in arms_of(folds).items():
            shutil.rmtree(folder / "out", ignore_errors=True)
            line = f"predict images -o out --device cpu -f {options} -m".split()
            seconds = measure(folder, "dmt-cli", *line, bundle).seconds
            dice, other = scores_in(folder / "out", *truth)
            heads, reference = ("", "") if reference else first, reference or seconds
            times = f"{seconds:.1f} s", f"{reference / seconds:.1f}×"
            row(*heads, title, *times, f"{dice:.4f}", f"{other:.3f}")


if __name__ == "__main__":
    with nullcontext() if sys.argv[1:] else published("performance", "fast"):
        heading("Set", "Folds", "Arm", "Time", "Faster", "Dice", "Routes, or VOI")
        for set_name in [word for word in sys.argv[1:] if word in SETS] or NAMES:
            compare(set_name, "validation" if "validation" in sys.argv else "test")
