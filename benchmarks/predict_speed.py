"""Time and peak memory of `dmt-cli predict` against `nnUNetv2_predict -npp 0 -nps 0`.

    python benchmarks/predict_speed.py [ROW ...] [--toy] [--json FILE]

Each figure is one whole process on the CPU, from start to exit. Both commands get the same files,
weights, mirroring and step size. Ours also checks topology and writes its reports. The weights are
random; fast.py has trained ones.
"""

import argparse
import compileall
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from pages import heading, published, row
from places import DATA, ROOT

MODEL = "results/Dataset990_Tiny/nnUNetTrainer__nnUNetPlans__{}"


@dataclass(frozen=True)
class Work:
    title: str
    shape: tuple[int, ...] | None  # None stands for the hippocampus volumes.
    patch: tuple[int, ...]
    features: tuple[int, ...]
    cases: int = 1
    classes: int = 2
    spacing: float = 1.0  # The model's; the images have 1 mm.
    convolutions: int = 2
    mirror: bool = True
    folds: int = 1

    @property
    def configuration(self) -> str:
        return "2d" if len(self.patch) == 2 else "3d_fullres"

    def as_toy(self) -> "Work":
        axes = len(self.patch)
        small = {"shape": (24,) * axes, "patch": (16,) * axes, "features": self.features[:2]}
        return replace(self, title=f"{self.title} (toy size)", cases=min(self.cases, 2), **small)


@dataclass(frozen=True)
class Cost:
    seconds: float
    mebibytes: float


VOLUME = Work(
    "160×320×320, 24 classes, small network, resampled both ways",
    shape=(160, 320, 320),
    patch=(64, 64, 64),
    features=(4, 8, 16),
    classes=24,
    spacing=1.5,
    convolutions=1,
    mirror=False,
)
WORK = {
    "volume": VOLUME,
    "planes": Work("200 images of 128×128", (128, 128), (128, 128), (8, 16, 32), cases=200),
    "hippocampus": Work(
        "Ten hippocampus volumes, planned network",
        shape=None,
        patch=(40, 56, 40),
        features=(32, 64, 128, 256),
        cases=10,
        classes=3,
    ),
    "large": Work(
        "128×128×192, full-size 3D network",
        shape=(128, 128, 192),
        patch=(128, 128, 128),
        features=(32, 64, 128, 256, 320, 320),
        mirror=False,
    ),
    "ensemble": Work(
        "Two hippocampus volumes, five folds with mirroring",
        shape=None,
        patch=(40, 56, 40),
        features=(32, 64, 128, 256),
        cases=2,
        classes=3,
        folds=5,
    ),
    "scaling": replace(VOLUME, title="Ten times the voxels, 24 classes", shape=(100, 200, 200)),
}


def in_child(function, *arguments):
    """A process's peak memory starts from its parent's, so this one must stay small."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def set_up(work: Work, folder: Path, data: Path) -> None:
    sys.path.insert(0, str(ROOT / "tests"))
    from dmt_export import export_bundle
    from tiny_models import architecture, write_model

    network = architecture(len(work.patch), work.features)
    for key in ("n_conv_per_stage", "n_conv_per_stage_decoder"):
        network["arch_kwargs"][key] = [work.convolutions] * len(network["arch_kwargs"][key])
    flat = len(work.patch) == 2
    model = write_model(
        folder / MODEL.format(work.configuration),
        work.configuration,
        labels={"background": 0} | {f"class{label}": label for label in range(1, work.classes)},
        patch=work.patch,
        spacing=[work.spacing] * len(work.patch),
        reader="NaturalImage2DIO" if flat else "SimpleITKIO",
        file_ending=".png" if flat else ".nii.gz",
        plan={"architecture": network},
        folds=range(work.folds),
    )
    export_bundle(model, folder / "bundle")
    write_images(work, folder / "images", data)


def write_images(work: Work, folder: Path, data: Path) -> None:
    import nibabel
    import numpy as np
    from PIL import Image
    from scipy.ndimage import zoom

    folder.mkdir()
    real = sorted((data / "msd_hippocampus" / "images").glob("[!.]*.nii*"))
    for case in range(work.cases):
        name = folder / f"case{case:03d}_0000"
        if work.shape is None:
            nibabel.save(nibabel.load(real[case]), f"{name}.nii.gz")
            continue
        coarse = np.random.default_rng(case).uniform(
            1, 255, [size // 16 + 2 for size in work.shape]
        )
        voxels = zoom(
            coarse, np.divide(work.shape, coarse.shape), np.float32, order=1, mode="nearest"
        )
        if voxels.ndim == 2:
            Image.fromarray(voxels.astype(np.uint8)).save(f"{name}.png")
        else:
            image = nibabel.Nifti1Image((4 * voxels.T).astype(np.int16), np.eye(4))
            nibabel.save(image, f"{name}.nii.gz")


def agreement(ours: Path, theirs: Path) -> float:
    from nnunet_dmt.cases import read_labels

    same = total = 0
    for file in (*theirs.glob("*.png"), *theirs.glob("*.nii.gz")):
        equal = read_labels(file).array == read_labels(ours / file.name).array
        same, total = same + int(equal.sum()), total + equal.size
    return same / total


def measure(folder: Path, command: str, *arguments: str) -> Cost:
    from nnunet_dmt._support.cpus import usable_cpus

    variables = {
        f"nnUNet_{name}": str(folder / name) for name in ("raw", "preprocessed", "results")
    }
    # nnU-Net would otherwise go by the host's cores, and crowd a container's.
    variables["nnUNet_def_n_proc"] = str(usable_cpus())
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(
            [Path(sys.executable).with_name(command), *arguments],
            cwd=folder,
            env=os.environ | variables,
            stdout=log,
            stderr=log,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{command} failed: {log.read()[-2000:]}")
    return Cost(seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def ours(work: Work, folder: Path, images: str, output: str, *options: str) -> Cost:
    options += () if work.mirror else ("--no-mirror",)
    common = ("predict", images, "-m", "bundle", "-o", output, "--device", "cpu")
    return measure(folder, "dmt-cli", *common, *options)


def theirs(work: Work, folder: Path) -> Cost:
    line = f"-i images -o nnunet -d 990 -c {work.configuration} -device cpu -npp 0 -nps 0"
    options = ("-f", *map(str, range(work.folds)), *(() if work.mirror else ("--disable_tta",)))
    return measure(folder, "nnUNetv2_predict", *line.split(), *options)


def rows_of(name: str, work: Work, folder: Path, data: Path):
    """Each row's title, the cost to compare with, ours, and the share of equal voxels."""
    in_child(set_up, work, folder, data)
    # Kernels and modules are compiled once per installation, which is not what is measured here.
    for package in ("nnunet_dmt", "cli"):
        compileall.compile_dir(ROOT / package, quiet=1)
    in_child(write_images, replace(work.as_toy(), cases=1), folder / "first", data)
    ours(work, folder, "first", "warm")

    if name == "scaling":
        larger = replace(work, shape=tuple(round(size * 10 ** (1 / 3)) for size in work.shape))
        in_child(write_images, larger, folder / "larger", data)
        title = f"{work.title}; the reference is our own run on a tenth"
        yield title, ours(work, folder, "images", "a"), ours(work, folder, "larger", "b"), None
        return
    reference = theirs(work, folder)
    for precision in ("full", "half") if name == "large" else ("full",):
        try:
            cost = ours(work, folder, "images", precision, "--precision", precision)
        except RuntimeError as error:
            if precision == "full":
                raise
            print(f"Half precision was left out. {error}", file=sys.stderr)
            continue
        title = work.title + (", bfloat16" if precision == "half" else "")
        yield title, reference, cost, in_child(agreement, folder / precision, folder / "nnunet")
        if name == "large" and precision == "full":
            plain = ours(work, folder, "images", "plain", "--no-suspects")
            yield f"{title}; the reference is our own run without suspects", plain, cost, None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"Any of {', '.join(WORK)}.")
    parser.add_argument("--toy", action="store_true", help="Tiny sizes, to try the script.")
    parser.add_argument("--json", type=Path, help="Also write the figures to this file.")
    parser.add_argument("--data", type=Path, default=DATA, help="Holds msd_hippocampus.")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - WORK.keys():
        parser.error(f"unknown row {', '.join(unknown)}")
    is_whole = not (arguments.rows or arguments.toy)
    with published("performance", "prediction") if is_whole else nullcontext():
        print_table(arguments)


def print_table(arguments: argparse.Namespace) -> None:
    heading("Work", "Reference", "dmt-cli", "Time ratio", "Memory ratio", "Equal voxels")
    records = []
    for name in arguments.rows or WORK:
        work = WORK[name].as_toy() if arguments.toy else WORK[name]
        if work.shape is None and not (arguments.data / "msd_hippocampus").is_dir():
            print(f"{name} was left out: {arguments.data} lacks its images.", file=sys.stderr)
            continue
        with tempfile.TemporaryDirectory() as folder:
            for title, reference, cost, equal in rows_of(name, work, Path(folder), arguments.data):
                speed = reference.seconds / cost.seconds
                cells = [
                    title,
                    *(f"{c.seconds:.1f} s, {c.mebibytes:,.0f} MiB" for c in (reference, cost)),
                    f"{speed:.2f}× faster" if speed >= 1 else f"{1 / speed:.2f}× as long",
                    f"{cost.mebibytes / reference.mebibytes:.2f}",
                    "–" if equal is None else f"{equal:.3%}",
                ]
                row(*cells)
                costs = {"reference": asdict(reference), "ours": asdict(cost)}
                records.append({"work": title, **costs, "equal_voxels": equal})
    if arguments.json:
        arguments.json.write_text(json.dumps(records, indent=2) + "\n")


if __name__ == "__main__":
    main()
