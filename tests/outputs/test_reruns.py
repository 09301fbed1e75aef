"""A rerun ends as an undisturbed run would, after kills, corrections and obstacles."""

import shutil
from itertools import count
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from grey_models import fading_vessels
from image_files import save_nifti
from nnunet_dmt import Predictor, predict_folder
from nnunet_dmt.outputs import _publisher


@pytest.fixture
def predict(grey, grey_bundle, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_nifti(Path("in/a.nii.gz"), fading_vessels(0)[0], np.eye(4))

    def run(output="out", reconnect=True, **options):
        using = grey if reconnect else Predictor(grey_bundle, reconnect=False)
        return predict_folder(using, "in", output, pictures=False, **options).cases[0]

    return run


def correct(path):
    mask = nib.load(path)
    voxels = np.array(mask.dataobj)
    voxels[-10:] = 0
    nib.save(nib.Nifti1Image(voxels, mask.affine, mask.header), path)
    return Path(path).read_bytes()


def files_of(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {
        str(path.relative_to(folder)): (
            np.load(path)["probabilities"].tobytes() if path.suffix == ".npz" else path.read_bytes()
        )
        for path in files
        if ".dmt" not in path.parts and path.stem != "report"
    }


class Killed(BaseException):
    pass


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"output_format": "nrrd"}),
        ({"probabilities": True}, {"probabilities": True, "spacing": "z=2mm,y=1mm,x=1mm"}),
    ],
)
def test_a_kill_before_any_move_is_made_good(predict, monkeypatch, first, second):
    predict("first", **first)
    shutil.copytree("first", "undisturbed")
    predict("undisturbed", **second)
    replace, moves_left = Path.replace, [-1]

    def move(source, target):
        moves_left[0] -= source.parent.suffix == ".work"
        if moves_left[0] == 0:
            raise Killed
        return replace(source, target)

    monkeypatch.setattr(_publisher.Path, "replace", move)
    for moves in count(1):
        shutil.copytree("first", folder := f"killed{moves}")
        moves_left[0] = moves
        try:
            predict(folder, **second)
            break
        except Killed:
            moves_left[0] = -1
        predict(folder, **second)
        assert files_of(folder) == files_of("undisturbed"), moves
    assert moves > 3


def test_a_corrected_case_gets_its_lost_files_back(predict):
    predict(centrelines=True)
    correction = correct("out/a.nii.gz")
    whole = files_of("out")
    shutil.rmtree("out/centrelines")
    assert predict(centrelines=True)["corrected"] == ["a.nii.gz"]
    assert files_of("out") == whole
    assert whole["a.nii.gz"] == correction


def test_an_undone_correction_does_not_pass_for_the_current_result(predict):
    predict()
    reconnected = Path("out/a.nii.gz").read_bytes()
    correct("out/a.nii.gz")
    predict(reconnect=False)
    Path("out/a.nii.gz").write_bytes(reconnected)
    assert not predict(reconnect=False).get("corrected")
    predict("fresh", reconnect=False)
    assert files_of("out")["a.nii.gz"] == files_of("fresh")["a.nii.gz"] != reconnected


def test_a_file_is_written_once_another_s_is_out_of_its_way(predict):
    (theirs := Path("out/centrelines/a.swc")).parent.mkdir(parents=True)
    theirs.write_text("theirs")
    assert "a.swc is already there" in str(predict(centrelines=True)["warnings"])
    assert theirs.read_text() == "theirs"
    theirs.unlink()
    assert "a.swc" not in str(predict(centrelines=True)["warnings"])
    assert theirs.read_text().startswith("#")


def test_an_edited_file_of_another_network_is_named(predict, grey_bundle):
    predict(centrelines=True)
    Path("out/centrelines/a.swc").write_text("edited")
    case = predict_folder(Predictor(grey_bundle, step_size=0.7), "in", "out").cases[0]
    assert "a.swc was changed after it was written" in str(case["warnings"])
    assert Path("out/centrelines/a.swc").read_text() == "edited"


def test_overwriting_sets_the_correction_of_another_input_aside(predict):
    predict()
    correction = correct("out/a.nii.gz")
    save_nifti(Path("in/a.nii.gz"), fading_vessels(1)[0], np.eye(4))
    predict(overwrite=True)
    (kept,) = Path("out/.dmt/outdated").glob("*/a.nii.gz")
    assert kept.read_bytes() == correction != Path("out/a.nii.gz").read_bytes()
