import signal
import subprocess
import sys
from pathlib import Path

import pytest

from nnunet_dmt import Predictor
from tiny_models import tiny_bundle


@pytest.fixture(scope="session")
def bundle(tmp_path_factory):
    return tiny_bundle(tmp_path_factory.mktemp("model"), folds=(0, 1))


@pytest.fixture(scope="session")
def predictor(bundle):
    return Predictor(bundle, mirror=False, threads=1)


@pytest.fixture
def start(bundle):
    """Start the command in the background."""
    processes = []

    def started(source, output, *options):
        command = [Path(sys.executable).with_name("dmt-cli"), "predict", source, "-o", output]
        command += ["-m", bundle, "--threads", "1", *options]
        # A test run in the background ignores Ctrl-C, and its children would inherit that.
        inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
        processes.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        signal.signal(signal.SIGINT, inherited)
        return processes[-1]

    yield started
    for process in processes:
        process.kill()
        process.communicate()
