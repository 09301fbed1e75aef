"""What the releases stored and offered: 0.1.0 in `files`, and 0.2.0 in `files_0_2`.

`make_files.py` and `make_files_0_2.py` say what is in each.
"""

import json
import os
import shutil
from pathlib import Path

import pytest

FILES, FILES_0_2 = (Path(__file__).with_name(name) for name in ("files", "files_0_2"))


def copy_files(folder, files=FILES):
    """Copy a release's files into `folder`, with the dates that its ledger goes by."""
    shutil.copytree(files, folder, dirs_exist_ok=True)
    for name, time in json.loads((files / "dates.json").read_text()).items():
        os.utime(folder / name, ns=(time, time))
    return folder


def read(path):
    return json.loads(Path(path).read_text("utf-8"))


def assert_holds(today, released, but=(), where=""):
    """Equal, but for added keys, rounding, and the keys in `but`."""
    if isinstance(released, dict):
        for key in released.keys() - but:
            assert key in today, f"{where}.{key}"
            assert_holds(today[key], released[key], but, f"{where}.{key}")
    elif isinstance(released, list):
        assert len(today) == len(released), where
        for index, pair in enumerate(zip(today, released, strict=True)):
            assert_holds(*pair, but, f"{where}[{index}]")
    else:
        expected = pytest.approx(released, rel=1e-4) if isinstance(released, float) else released
        assert today == expected, where
