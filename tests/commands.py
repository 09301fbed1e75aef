"""Running an installed command without the ten seconds in which it imports other libraries.

Each run is still a process of its own, which imports this package and nnU-Net afresh. It is forked
from one that holds the libraries.
"""

import gc
import multiprocessing
import os
import runpy
import sys
import tempfile
from pathlib import Path
from subprocess import CompletedProcess

LIBRARIES = (
    "h5py highdicom matplotlib.pyplot nibabel numba onnx pydantic scipy.ndimage seaborn SimpleITK "
    "skimage.transform sklearn.model_selection tifffile torch._dynamo torchvision typer zarr"
)
CAN_FORK = sys.platform == "linux"


def run_forked(line, cwd, env, timeout):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(LIBRARIES.split())
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("stdout", "stderr")]
        process = context.Process(target=_as_command, args=(line, cwd or Path.cwd(), env, streams))
        process.start()
        try:
            process.join(timeout)
        finally:
            process.kill()
            process.join()
        printed = (stream.read_text(errors="replace") for stream in streams)
        return CompletedProcess(line, process.exitcode, *printed)


def _as_command(line, cwd, env, streams):
    gc.freeze()
    for number, stream in enumerate(streams, 1):
        os.dup2(os.open(stream, os.O_WRONLY | os.O_CREAT), number)
    os.chdir(cwd)
    announced = {name: os.environ[name] for name in ["nnUNet_extTrainer"]}  # By our .pth file.
    os.environ.clear()
    os.environ.update(announced | env)
    multiprocessing.set_start_method(None, force=True)
    sys.argv = line
    runpy.run_path(line[0], run_name="__main__")
