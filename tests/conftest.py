import gc
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import network_maps
from commands import CAN_FORK, run_forked
from dmt_export import export_bundle
from grey_models import write_grey_model
from nnunet_dmt import Predictor
from nnunet_dmt.decoding import FIT_FILE, ClassFit, Decoding, Fit
from tiny_models import tiny_bundle

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Or each full collection takes a second to walk through the imported libraries.


@pytest.fixture(scope="session")
def data():
    """The folder of real images, which is not part of the repository."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("DMT_DATA", default)).resolve()
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set DMT_DATA")
    return folder


@pytest.fixture(params=[*network_maps.GENERATED, *network_maps.REAL])
def network_map(request):
    """A network's `logits` and their `label`. Only the real ones need `data`."""
    if request.param in network_maps.GENERATED:
        return network_maps.generate(network_maps.GENERATED[request.param])
    return np.load(request.getfixturevalue("data") / "fields" / f"{request.param}.npz")


@pytest.fixture(scope="session")
def run():
    """Run an installed command, free of the caller's nnU-Net and DMT variables."""

    def run_command(command, *arguments, cwd=None, env=None, expect=0):
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("nnUNet_", "DMT_"))}
        line = [str(Path(sys.executable).with_name(command)), *map(str, arguments)]
        sets_up_python = any(name.startswith("PYTHON") for name in env or {})
        env = inherited | {k: str(v) for k, v in (env or {}).items()}
        if CAN_FORK and command == "dmt-cli" and not sets_up_python:
            result = run_forked(line, cwd, env, timeout=600)
        else:
            result = subprocess.run(
                line, cwd=cwd, env=env, capture_output=True, errors="replace", timeout=600
            )
        assert result.returncode == expect, result.stdout[-3000:] + result.stderr[-3000:]
        assert "Traceback" not in result.stderr, result.stderr[-3000:]
        return result

    return run_command


@pytest.fixture(scope="session")
def volume_bundle(tmp_path_factory):
    """Three classes and two folds, on a 1 mm grid. Tests that change it work on a copy."""
    labels = {"background": 0, "artery": 1, "vein": 2}
    return tiny_bundle(tmp_path_factory.mktemp("volume"), labels=labels, folds=(0, 1))


@pytest.fixture(scope="session")
def plane_bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plane")
    return tiny_bundle(folder, "2d", reader="NaturalImage2DIO", file_ending=".png")


@pytest.fixture(scope="session")
def grey_bundle(tmp_path_factory):
    """It has voxels of 0.5 mm, and joins its one class."""
    folder = tmp_path_factory.mktemp("grey")
    trained = write_grey_model(folder / "trained", spacing=(0.5, 0.5, 0.5))
    vessel = ClassFit(form="tubes", decoding=Decoding(method="tubes"), reason="")
    fit = Fit(weights={}, cases=9, classes={"vessel": vessel})
    (trained / FIT_FILE).write_text(fit.model_dump_json())
    return export_bundle(trained, folder / "bundle").path


@pytest.fixture(scope="session")
def grey(grey_bundle):
    return Predictor(grey_bundle, threads=1)
