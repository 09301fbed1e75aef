"""Make `files` with release 0.1.0, from generated images. Today's code must never remake them.

git worktree add ../release 3d8efc3
R=$PWD/../release
PYTHONPATH=$R:$R/cli:$R/export:$R/tests:$PWD/tests python -P -m released.make_files

bundles/               volume (3D, two classes), plane (2D, 0 and 255), cascade (regions, folds)
nnUNet_preprocessed/   a dataset, with a user's settings in its dmt_plans.json
nnUNet_results/        fold 0, finished; fold 1, stopped after one of two epochs of warm-up
inputs/                two NIfTI files, a damaged one, a series in ct/, two series in flat/
predictions/           of inputs/, by bundles/volume; predictions_of_flat/ is of inputs/flat/
evaluation/            of predictions/ against labels/, compared with baseline/
rules.toml, rules.json
predicted.npz          each bundle's labels and probabilities
observed.json          the trainers' settings and losses, and the verdicts under the rules
interface.json         names, parameters, flags, keys and columns
dates.json             the outputs' times of change, which Git does not keep
"""

import contextlib
import gzip
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import nnunet_dmt
from image_files import save_nifti, save_picture, save_series
from released import FILES, probes
from released.probes import CASES, OUTPUTS, PREPROCESSED, TRAINED, cli
from tiny_models import tiny_bundle
from toy_datasets import bar, edit_json

TRAINING_GRID, INPUT_GRID = np.diag([1, 0.75, 1, 1]), np.diag([0.9, 0.825, 1.2, 1])
SCHEDULE = {"DMT_EPOCHS": 3, "DMT_WARMUP_EPOCHS": 2, "DMT_ITERATIONS_PER_EPOCH": 50}
RULES_TOML = """format = 1
speck_size = 10
allow_empty = false
check_spacing = true
check_intensities = true

[classes.left]
components = 1
loops = { max = 9 }
voids = "any"

[classes.right]
components = [1, 9]
holes = "any"
voids = { min = 0, max = 9 }
"""
RULES_JSON = {"format": 1, "speck_size": 0, "classes": {"left": {"components": {"min": 2}}}}
KEPT = [
    *("bundles", "inputs", "labels", "baseline", "evaluation/evaluation.json", "plane.png"),
    *("rules.toml", "rules.json", "predicted.npz", *OUTPUTS, PREPROCESSED),
    *(TRAINED / name for name in ("plans.json", "dataset.json", "dmt_plans.json")),
    *(TRAINED / "fold_0" / name for name in ("checkpoint_final.pth", "validation/evaluation.json")),
    TRAINED / "fold_1/checkpoint_latest.pth",
]


def train(number, name, configuration, *options):
    cli(f"convert {name}/images {name}/labels --dataset {number} --name {name} {' '.join(options)}")
    cli(f"plan {number} --small -c {configuration} --processes 1")
    folder = Path("nnUNet_preprocessed", f"Dataset00{number}_{name}")

    def narrow(plans):
        network = plans["configurations"][configuration]["architecture"]["arch_kwargs"]
        stages = network["n_stages"]
        network["features_per_stage"] = [4] * stages
        network["n_conv_per_stage"] = [1] * stages
        network["n_conv_per_stage_decoder"] = [1] * (stages - 1)

    edit_json(folder / "nnUNetPlans.json", narrow)
    cli(f"train {number} {configuration} 0", OMP_NUM_THREADS=1, **SCHEDULE)
    return next(Path("nnUNet_results", folder.name).iterdir())


def make_models():
    for seed in range(5):
        for kind, array in zip(("images", "labels"), bar((16, 16, 16), seed, 2), strict=True):
            save_nifti(Path(f"Bars/{kind}/case{seed}.nii.gz"), array, TRAINING_GRID)
        image, label = bar((32, 32), seed)
        save_picture(Path(f"Lines/images/case{seed}.png"), image)
        save_picture(Path(f"Lines/labels/case{seed}.png"), 255 * label)
    cli(f"export {train(1, 'Bars', '3d_fullres', '--labels left=1,right=2')} -o bundles/volume")
    cli(f"export {train(2, 'Lines', '2d')} -o bundles/plane")
    cascade = tiny_bundle(
        "cascade",
        "3d_cascade_fullres",
        labels={"background": 0, "whole": [1, 2], "core": 2},
        dataset={"regions_class_order": [1, 2]},
        features=(2, 4),
        folds=(0, 1),
    )
    shutil.copytree(cascade, "bundles/cascade")


def stop_in_the_warm_up():
    os.environ.update(DMT_EPOCHS="3", DMT_WARMUP_EPOCHS="2", DMT_ITERATIONS_PER_EPOCH="3")
    os.environ.update(DMT_EPSILON="0.11", DMT_CLASSES="right")
    trainer = probes.find_trainer(fold=1)
    for name in [name for name in os.environ if name.startswith("DMT_")]:
        del os.environ[name]
    begin_epoch = trainer.on_epoch_start

    def interrupt():
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt
        begin_epoch()

    trainer.on_epoch_start = interrupt
    with contextlib.suppress(KeyboardInterrupt):
        trainer.run_training()


def edit_the_plans(plans):
    plans["settings"] = {"epochs": 7, "warmup_epochs": 0, "epsilon": 0.15, "beta": 1.5}
    plans["configurations"] = {
        "3d_fullres": {"structures": "ridges", "epochs": 8},
        "nnUNetTrainerDMT__3d_fullres": {"beta": 2, "classes": ["left"]},
    }


def make_inputs():
    for seed, name in enumerate("ab", 5):
        image, label = bar((10, 18, 24), seed, 2)
        if name == "b":
            image[..., 6:8] = 62  # A gap in the left bar.
        image[7:9, 1:4, 2:7] = 95  # A faint island.
        save_nifti(Path(f"inputs/{name}.nii.gz"), image, INPUT_GRID)
        for folder, mask in {"labels": label, "baseline": np.roll(label, seed - 4, 1)}.items():
            save_nifti(Path(f"{folder}/{name}.nii.gz"), mask, INPUT_GRID)
    Path("inputs/damaged.nii.gz").write_bytes(Path("inputs/a.nii.gz").read_bytes()[:500])
    for series, folder in enumerate(("ct", "flat", "flat"), 1):
        save_series(Path("inputs", folder), bar((9, 16, 24), 6 + series, 2)[0], series=series)
    save_picture(Path("plane.png"), bar((40, 50), 10)[0])
    Path("rules.toml").write_text(RULES_TOML)
    Path("rules.json").write_text(json.dumps(RULES_JSON))


def predict():
    for output, source in OUTPUTS.items():
        cli(f"predict {source} -m bundles/volume -o {output}", expect=int(source == "inputs"))
    cli(f"{probes.EVALUATE} -o evaluation")
    arrays = {}
    for bundle, case in CASES.items():
        result = nnunet_dmt.Predictor(f"bundles/{bundle}").predict_file(case, probabilities=True)
        assert len(np.unique(result.labels)) > 1, bundle
        arrays[f"{bundle}_labels"] = result.labels
        arrays[f"{bundle}_probabilities"] = result.probabilities.astype(np.float16)
    np.savez_compressed("predicted.npz", **arrays)


def observe():
    trainers = {name: probes.find_trainer(name, fold=2) for name in probes.TRAINERS}
    trainers |= {f"fold_{fold}": probes.find_trainer(fold=fold, resume=True) for fold in (0, 1)}
    observed = {
        name: {"settings": probes.settings_of(trainer), "loss": probes.loss_of(trainer)}
        for name, trainer in trainers.items()
    }
    predictor = nnunet_dmt.Predictor("bundles/volume")
    for rules in ("rules.toml", "rules.json"):
        result = nnunet_dmt.predict_folder(predictor, "inputs", "ruled", rules=rules)
        observed[rules] = {c["case"]: [c["status"], len(c["reasons"])] for c in result.cases}
    return observed


def describe_interface(outputs):
    (python, parameters), (commands, flags) = probes.python_interface(), probes.command_interface()
    return {
        "python": python,
        "commands": commands,
        "required": parameters | flags,
        "outputs": outputs(),
    }


def store(target, kept, output_folders, documents):
    shutil.rmtree(target, ignore_errors=True)
    for path in map(Path, kept):
        (target / path).parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if path.is_dir() else shutil.copy2)(path, target / path)
    outputs = sorted(p for name in output_folders for p in Path(name).rglob("*") if p.is_file())
    documents["dates"] = {path.as_posix(): path.stat().st_mtime_ns for path in outputs}
    for name, content in documents.items():
        (target / f"{name}.json").write_text(json.dumps(content, indent=1, default=sorted) + "\n")

    here = f"{Path.cwd()}/".encode()
    for path in filter(Path.is_file, target.rglob("*")):
        if path.stem in ("report", "evaluation"):  # These name their bundle and folders in full.
            path.write_bytes(path.read_bytes().replace(here, b""))
        content = path.read_bytes()
        if path.suffix == ".gz" and path.name != "damaged.nii.gz":
            content += gzip.decompress(content)
        for place in (Path.cwd(), sys.prefix, Path(nnunet_dmt.__file__).parents[1], target):
            assert os.fsencode(Path(place).resolve()) not in content, (path, place)


@contextlib.contextmanager
def made_by_release(commit):
    """Work in an empty folder, and only if the package is that commit's."""
    checkout = Path(nnunet_dmt.__file__).parent
    head = subprocess.check_output(["git", "-C", checkout, "rev-parse", "HEAD"], text=True)
    if not head.startswith(commit) or checkout.resolve().parent in FILES.resolve().parents:
        sys.exit(f"Put another checkout, of {commit}, first on PYTHONPATH.")
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ.update(probes.training_variables(Path.cwd()))
        yield


if __name__ == "__main__":
    with made_by_release("3d8efc3"):
        make_models()
        stop_in_the_warm_up()
        edit_json(PREPROCESSED / "dmt_plans.json", edit_the_plans)
        make_inputs()
        predict()
        documents = {
            "observed": observe(),
            "interface": describe_interface(probes.output_interface),
        }
        store(FILES, [*KEPT, *TRAINED.glob("fold_0/validation/*.nii.gz")], OUTPUTS, documents)
