import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import typer

from dmt_cli._console import err, out, progress
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.folders import DEFAULT_ROOT, VARIABLES

_MARK = "demo.log"
_MODEL = f"{DEFAULT_ROOT}/nnUNet_results/Dataset001_vessels/nnUNetTrainerDMT__nnUNetPlans__"


def demo(
    folder: Annotated[
        Path, typer.Option("--output", "-o", help="Where all of it goes. It replaces only a demo.")
    ] = Path("dmt-demo"),
    epochs: Annotated[
        int, typer.Option(min=2, help="Of 20 steps each, or 10 on volumes. More leave fewer gaps.")
    ] = 10,
    images_only: Annotated[
        bool, typer.Option("--images-only", help="Stop once the images and labels are written.")
    ] = False,
    volumes: Annotated[bool, typer.Option("--volumes", help="In 3D.")] = False,
) -> None:
    """Run the whole job on generated vessel images, in about three minutes.

    \b
    dmt-cli demo -o dmt-demo
    """
    from nnunet_dmt.cases import UNEDITED_FOLDER
    from nnunet_dmt.datasets import write_vessel_images

    _start_afresh(folder)
    write_vessel_images(folder / "images", folder / "labels", range(40), volumes=volumes)
    write_vessel_images(
        folder / "new_images", folder / "new_labels", range(40, 46), volumes=volumes
    )
    err.print(f"Generated 46 images with their labels in {folder.resolve()}")
    if images_only:
        return
    configuration, steps = ("3d_fullres", 10) if volumes else ("2d", 20)
    schedule = f"--epochs {epochs} --warmup-epochs {epochs // 2} --iterations-per-epoch {steps}"
    _run(folder, "convert images labels --dataset 1 --name vessels --labels vessel=255")
    _run(folder, f"plan 1 --small -c {configuration}")
    _run(folder, f"train 1 {configuration} 0 {schedule}{' --no-mirroring' * volumes}", epochs)
    _run(folder, f"export {_MODEL}{configuration} -o model")
    report = _run(folder, "predict new_images -m model -o predictions --centrelines")
    out.print("\n" + report.rpartition("Report: ")[0], end="")
    if (folder / "predictions" / UNEDITED_FOLDER).is_dir():
        baseline = f"--baseline predictions/{UNEDITED_FOLDER}"
        out.print(_run(folder, f"evaluate predictions new_labels {baseline}"), end="")
    out.print(f"Report: {(folder / 'predictions' / 'report.html').resolve()}")
    out.print(f"Next: dmt-cli review {shlex.quote(str(folder / 'predictions'))}")


def _start_afresh(folder: Path) -> None:
    if folder.exists() and not (folder / _MARK).is_file() and any(folder.iterdir()):
        raise DMTError(f"{folder} holds files that are not the demo's. Choose another with -o.")
    for name in (
        "images",
        "labels",
        "new_images",
        "new_labels",
        DEFAULT_ROOT,
        "model",
        "predictions",
    ):
        shutil.rmtree(folder / name, ignore_errors=True)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _MARK).write_text("")


def _run(folder: Path, command: str, epochs: int = 0) -> str:
    """The real command, apart from the user's own datasets and settings. Returns its output."""
    err.print(f"$ dmt-cli {command}")
    variables = {
        k: v for k, v in os.environ.items() if k not in VARIABLES and not k.startswith("DMT_")
    }
    variables.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # Spinning threads crawl on a busy laptop.
    lines = []
    with (
        (folder / _MARK).open("a", encoding="utf-8") as log,
        progress("Epochs") as advance,
        subprocess.Popen(
            [sys.executable, "-m", "dmt_cli", *command.split()],
            cwd=folder,
            env=variables | {"PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8"},
            stdout=subprocess.PIPE,
            stderr=log,
            encoding="utf-8",
        ) as process,
    ):
        for line in process.stdout or ():
            lines.append(line)
            print(line, end="", file=log, flush=True)
            if epoch := re.search(r": Epoch (\d+)", line):
                advance(int(epoch[1]), epochs)
    if process.returncode:
        raise DMTError(f"`dmt-cli {command}` failed. Its messages are in {folder / _MARK}.")
    return "".join(lines)
