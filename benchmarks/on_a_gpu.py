"""Training and prediction on a GPU, with the networks that nnU-Net plans, against nnU-Net's own.

    python benchmarks/on_a_gpu.py [PART ...]

Each figure comes from the command that a user would type, and goes to runs/gpu/figures.json. A
step of the warm-up is nnU-Net's own, so it is the peer of a step with the term.
"""

import os
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from importlib.metadata import version

from labelled_sets import SETS
from nnunet_dmt._support.atomic import write_json
from nnunet_dmt._support.cpus import usable_cpus
from nnunet_dmt._support.cuda import free_gpu_memory, gpu_name
from nnunet_dmt._support.documents import read_document
from nnunet_dmt.datasets import SPLITS_FILE, convert_dataset
from places import DATA, ROOT
from predict_speed import agreement, measure

RUNS = ROOT / "benchmarks" / "runs" / "gpu"
FIGURES = RUNS / "figures.json"
CONFIGURATION, OURS = "3d_fullres", "nnUNetTrainerDMT"
AXONS = "diadem_op"
# Epochs, those of the warm-up, and steps in each.
SCHEDULES = {AXONS: (7, 5, 100), "fibsem": (8, 5, 50)}
PREDICTIONS = {
    "ONNX": ("onnx",),
    "ONNX, `--fast`": ("onnx", "--fast"),
    "TorchScript": ("torchscript",),
}


def run(command, *arguments):
    """Its seconds, and the most of the GPU's memory that it held, in GiB."""
    before = least = free_gpu_memory(0)
    with ThreadPoolExecutor(1) as pool:
        cost = pool.submit(measure, RUNS, command, *map(str, arguments))
        while wait([cost], 0.05).not_done:
            least = min(least, free_gpu_memory(0))
    return {"seconds": cost.result().seconds, "memory": (before - least) / 2**30}


def model_of(name):
    return RUNS / "results" / SETS[name].folder_name / f"{OURS}__nnUNetPlans__{CONFIGURATION}"


def prepare(name):
    labelled, source = SETS[name], DATA / name
    preprocessed = RUNS / "preprocessed" / labelled.folder_name
    files = source / labelled.images, source / labelled.labels
    convert_dataset(
        *files, labelled.number, name=name, test=labelled.test, overwrite=True, **labelled.options
    )
    run("dmt-cli", "plan", labelled.number, "-c", CONFIGURATION)
    cases = sorted(f.name.split(".")[0] for f in (preprocessed / "gt_segmentations").iterdir())
    held = [case for case in cases if labelled.validates_on(case)]
    write_json(preprocessed / SPLITS_FILE, [{"train": sorted({*cases} - {*held}), "val": held}])


def logged(name):
    """The seconds of each epoch, as the trainer logs them, and what a batch is."""
    model = model_of(name)
    log = max(model.glob("fold_0/training_log*")).read_text("utf-8")
    plan = read_document(model / "plans.json")["configurations"][CONFIGURATION]
    epochs = list(map(float, re.findall(r"Epoch time: (\S+) s", log)))
    return {"epochs": epochs, "patch": plan["patch_size"], "batch": plan["batch_size"]}


def training(name):
    prepare(name)
    settings = ("DMT_EPOCHS", "DMT_WARMUP_EPOCHS", "DMT_ITERATIONS_PER_EPOCH")
    os.environ.update(zip(settings, map(str, SCHEDULES[name]), strict=True))
    run("nnUNetv2_train", SETS[name].number, CONFIGURATION, 0, "-tr", OURS)
    return logged(name)


def prediction():
    """Of all six stacks. Our masks are compared with nnU-Net's before they are reconnected."""
    raw, images = RUNS / "raw" / SETS[AXONS].folder_name, RUNS / "images"
    for split in ("imagesTr", "imagesTs"):
        shutil.copytree(raw / split, images, dirs_exist_ok=True)
    for form in ("onnx", "torchscript"):
        if not (RUNS / form).exists():
            run("dmt-cli", "export", model_of(AXONS), "-o", form, "--format", form)
    line = f"-i images -o {OURS} -d {SETS[AXONS].number} -c {CONFIGURATION} -f 0 -tr {OURS}"
    found = {"`nnUNetv2_predict`": run("nnUNetv2_predict", *line.split())}
    for number, (title, (form, *options)) in enumerate(PREDICTIONS.items()):
        shutil.rmtree(output := RUNS / f"predicted{number}", ignore_errors=True)
        options += "--device", "cuda"
        cost = run("dmt-cli", "predict", images, "-m", form, "-o", output, *options)
        unedited = output / "unedited" if (output / "unedited").exists() else output
        found[title] = cost | {"equal": agreement(unedited, RUNS / OURS)}
    return {"commands": found}


def machine():
    packages = ("torch", "onnxruntime-gpu", "nnunetv2")
    return ", ".join(
        (gpu_name(0), f"{usable_cpus()} cores", *(f"{own} {version(own)}" for own in packages))
    )


PARTS = {name: partial(training, name) for name in SCHEDULES} | {"prediction": prediction}


def main():
    if free_gpu_memory(0) is None:
        sys.exit("This benchmark needs an NVIDIA card, and none was found.")
    os.environ.update(
        {f"nnUNet_{name}": str(RUNS / name) for name in ("raw", "preprocessed", "results")}
    )
    RUNS.mkdir(parents=True, exist_ok=True)
    for part in sys.argv[1:] or PARTS:
        figures = PARTS[part]() | {"machine": machine()}
        kept = read_document(FIGURES) if FIGURES.exists() else {}
        write_json(FIGURES, kept | {part: figures})


if __name__ == "__main__":
    main()
