"""What the window on a device asks of the host and of the device, as far as a CPU can tell.

    python benchmarks/device_window.py

Traffic is counted, and the host's time measured, with a device and networks that cost nothing. The
peer is the window on the host, which is what a GPU ran before it kept its own. Memory is measured
with onnxruntime's CPU provider, which runs a GPU's code from an arena of the same kind.
"""

import sys
import tempfile
import time
from collections import deque
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from nnunet_dmt._support.memory import peak_memory
from nnunet_dmt.inference.backends import Runtime
from nnunet_dmt.inference.backends._onnx_device import OnnxDevice
from nnunet_dmt.inference.ensembles import DeviceEnsemble, StageFiles
from nnunet_dmt.inference.ensembles._on_host import HostEnsemble
from nnunet_dmt.inference.window import SlidingWindow
from pages import heading, published, row
from places import ROOT
from predict_speed import in_child
from timing import best_times

PATCH, VOLUME, MIRRORS = (128, 128, 128), (192, 192, 192), (0, 1, 2)
ROUNDS = 3
HALF = Runtime("onnxruntime", None, True, 1, True)


class CountingDevice:
    """Its arrays are views of one number. With `cramped`, it has no room for the sums."""

    def __init__(self, heads, cramped=False):
        self.heads, self.cramped, self.patches, self.downloaded = heads, cramped, 0, 0

    def load(self, file, batch_shape):
        return lambda patches: self._blank((len(patches), self.heads, *patches.shape[2:]))

    def upload(self, array):
        self.patches += len(array) * (array.ndim == 5)
        return array

    def download(self, array):
        self.downloaded += array.nbytes
        return np.ones(array.shape, array.dtype)  # A real copy writes the host's memory too.

    def cut(self, array, axis, start, stop):
        return array[(slice(None),) * axis + (slice(start, stop),)]

    def multiply(self, array, factors):
        if self.cramped and factors.size > 1:
            raise MemoryError
        return array

    def cast(self, array, dtype):
        return self._blank(array.shape, dtype)

    def flip(self, array, _):
        return array

    add = flip

    def release(self):
        pass

    def _blank(self, shape, dtype=np.float32):
        return np.broadcast_to(np.zeros((), dtype), shape)


def seconds_per_tile(ensemble, volume=VOLUME, patch=PATCH, rounds=ROUNDS):
    window, data = SlidingWindow(volume, patch, 0.5, MIRRORS), np.ones((1, *volume), np.float32)

    def run():
        deque(ensemble.slabs(window, data, int, whole=False), maxlen=0)

    return best_times(run, rounds=rounds, clock=time.process_time)[0] / len(list(window.tiles()))


def on_a_device(device, heads, folds, patch=PATCH):
    stage = SimpleNamespace(patch_size=patch, features=32)
    return DeviceEnsemble(StageFiles(stage, range(folds), 1, heads), device, HALF, 1)


def on_the_host(heads, folds):
    logits = [np.zeros((1, heads, *PATCH), np.float32) for _ in range(min(folds, 2))]
    networks = [lambda _, n=n: logits[min(n, 1)] for n in range(folds)]
    stage = SimpleNamespace(patch_size=PATCH, features=32)
    return HostEnsemble(networks, stage, heads, Runtime("", None, False, 1), 1)


def binding_seconds(folds):
    """What onnxruntime's calls cost a tile, found with tiles too small to cost anything."""
    device = OnnxDevice(HALF)
    device.load = lambda *_: lambda patches: device.multiply(patches, patches)
    ensemble = on_a_device(device, 1, folds, (4, 4, 4))
    return seconds_per_tile(ensemble, (6, 6, 6), (4, 4, 4))


@published("performance", "traffic")
def traffic():
    tiles, voxels = 8, np.prod(VOLUME)
    heading(
        "Classes", "Folds", "Host CPU a tile: window on the host", "On the device", "Ratio",
        "Uploads a tile", "Bytes down a logit", "If the sums do not fit: bytes a tile's logit",
    )  # fmt: skip
    for heads in (2, 25, 118):
        for folds in (1, 5):
            before = seconds_per_tile(on_the_host(heads, folds))
            device, cramped = CountingDevice(heads), CountingDevice(heads, cramped=True)
            now = seconds_per_tile(on_a_device(device, heads, folds))
            now += binding_seconds(folds)
            seconds_per_tile(on_a_device(cramped, heads, folds), rounds=1)
            row(
                *map(str, (heads, folds)),
                *(f"{seconds:.3f} s" for seconds in (before, now)),
                f"1/{before / now:.0f}",
                f"{device.patches / (ROUNDS * tiles):g}",
                f"{device.downloaded / (ROUNDS * heads * voxels):g}",
                f"{cramped.downloaded / (heads * tiles * np.prod(PATCH)):g}",
            )


def write_bundle(folder):
    sys.path.insert(0, str(ROOT / "tests"))
    from tiny_models import tiny_bundle

    return tiny_bundle(folder, folds=range(5), patch=(96, 96, 96), features=(16, 32, 64, 128))


def peak_with(bundle, folds):
    sys.path.insert(0, str(ROOT / "tests"))
    from pretended_gpu import as_on_a_gpu

    before = peak_memory()
    predictor = as_on_a_gpu(
        bundle, folds=range(folds), precision="full", mirror=False, batch_size=1
    )
    predictor.predict_array(np.random.default_rng(0).uniform(1, 9, (96, 96, 144)), (1, 1, 1))
    return peak_memory() - before


@published("performance", "arena")
def memory():
    with tempfile.TemporaryDirectory() as folder:
        bundle = in_child(write_bundle, Path(folder))
        weights = sum(file.stat().st_size for file in bundle.rglob("*.onnx")) * 4 / 5
        one, five = (in_child(peak_with, bundle, folds) for folds in (1, 5))
    heading("Peak for 96³ patches, one fold", "Four more folds' weights", "Five folds", "Ratio")
    row(*(f"{n / 2**20:,.0f} MiB" for n in (one, weights, five)), f"{five / (one + weights):.2f}")


if __name__ == "__main__":
    traffic()
    memory()
