import subprocess
import sys

import pytest

from nnunet_dmt import DMTError
from nnunet_dmt._support.atomic import atomic_file, atomic_folder, clear_leftovers

DIES = """
import os, pathlib, sys
from nnunet_dmt._support.atomic import *
folder = pathlib.Path(sys.argv[1])
with atomic_file(folder / "a.txt") as file, atomic_folder(folder / "set") as new:
    file.write_text("half")
    rename = pathlib.Path.rename
    pathlib.Path.rename = lambda old, to: os._exit(9) if old == new else rename(old, to)
"""


def names(folder):
    return sorted(path.name[:9] for path in folder.iterdir())


def test_the_next_writer_clears_what_a_killed_one_left_and_puts_back_what_it_moved(tmp_path):
    (tmp_path / "set").mkdir()
    (tmp_path / "set/old.txt").write_text("old")
    assert subprocess.run([sys.executable, "-c", DIES, tmp_path]).returncode == 9
    (tmp_path / ".partial-0123abcd-of a release.nii").touch()
    assert names(tmp_path) == [".partial-"] * 3
    with atomic_file(tmp_path / "b.txt") as file:
        file.write_text("whole")
    assert names(tmp_path) == ["b.txt", "set"]
    assert (tmp_path / "set/old.txt").read_text() == "old"


def test_work_in_progress_is_left_alone(tmp_path):
    with atomic_file(tmp_path / "a.txt") as file:
        file.write_text("whole")
        clear_leftovers(tmp_path)
    assert (tmp_path / "a.txt").read_text() == "whole"


def test_a_folder_that_appears_meanwhile_stays(tmp_path):
    with pytest.raises(DMTError, match="another run"), atomic_folder(tmp_path / "set") as slow:
        (slow / "slow").touch()
        with atomic_folder(tmp_path / "set") as quick:
            (quick / "quick").touch()
    assert (names(tmp_path), names(tmp_path / "set")) == (["set"], ["quick"])
