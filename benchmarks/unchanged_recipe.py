"""Stock against ours with nnU-Net's own command, optimiser, instance norm and augmentation.

    python benchmarks/unchanged_recipe.py [ARM]

Only the network and the patch are reduced, to those of the quick networks. Finished steps are kept.
"""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import quick_networks  # isort: skip  # It sets nnU-Net's variables, and `main` sets them again.

from kept_scores import TRAINING, code_digest, remembered
from labelled_sets import SETS, prepare
from nnunet_dmt import evaluate
from nnunet_dmt._support.folders import VARIABLES
from places import ROOT

RUNS = ROOT / "benchmarks" / "runs" / "recipe" / code_digest(TRAINING)
NAME, EPOCHS = "ircad", 10  # Of 250 steps.
ARMS = ("stock", "nnUNetTrainerDMT")
SCORES = "unchanged_recipe"


def run(command, *arguments):
    subprocess.run([Path(sys.executable).with_name(command), *map(str, arguments)], check=True)


def places_of(arm):
    """The model's folder, the bundle, and the predictions."""
    labelled = SETS[NAME]
    trainer = f"nnUNetTrainer_{EPOCHS}epochs" if arm == "stock" else arm
    model = f"{labelled.folder_name}/{trainer}__nnUNetPlans__{labelled.configuration}"
    return RUNS / "nnUNet_results" / model, RUNS / arm, RUNS / f"{arm}_predictions"


def scores(arm):
    """Raw and fitted, on the test cases, with mirroring."""
    labelled, (model, bundle, output) = SETS[NAME], places_of(arm)
    reduce = partial(quick_networks.quick_network, NAME, norm="instancenorm.InstanceNorm")
    prepare(labelled, quick_networks.data_of(NAME), reduce)
    if not (model / "fold_0" / "validation" / "summary.json").exists():
        os.environ["DMT_EPOCHS"] = str(EPOCHS)
        options = "-tr", model.name.partition("__")[0], "-device", "cpu", "--c"
        run("nnUNetv2_train", labelled.number, labelled.configuration, 0, *options)
    if not bundle.exists():
        run("dmt-cli", "fit", model)
        run("dmt-cli", "export", model, "-o", bundle)
    raw = RUNS / "nnUNet_raw" / labelled.folder_name
    run("dmt-cli", "predict", raw / "imagesTs", "-m", bundle, "-o", output, "--no-suspects")
    unedited = output / "unedited" if (output / "unedited").exists() else output
    found = {}
    for kind, folder in (("raw", unedited), ("fitted", output)):
        (means,) = evaluate(folder, raw / "labelsTs")["summary"].values()
        found[kind] = means | {"component_error": means["betti_matching_error"][0]}
    return found


def main():
    os.environ.update({name: str(RUNS / name) for name in VARIABLES})
    for arm in sys.argv[1:] or ARMS:
        remembered(SCORES, f"{NAME}: {arm}", partial(scores, arm))


if __name__ == "__main__":
    main()
