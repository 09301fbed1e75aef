"""A case's result is kept, so that other rules and outputs need no network."""

import pickle
import zipfile
from dataclasses import replace

import nibabel as nib
import numpy as np
import onnxruntime
import pytest

from batch_files import report_of
from garbling import garbled, require_used_or_refused
from grey_models import fading_vessels
from image_files import save_nifti, save_series
from nnunet_dmt import Predictor, predict_folder
from nnunet_dmt.cases import read_labels
from nnunet_dmt.outputs._store import Origin, load_result, origin_of, save_result
from released import FILES_0_2, copy_files

GRID = np.array([[0, -0.6, 0, 9], [0.5, 0, 0, -4], [0, 0, 0.7, 30], [0, 0, 0, 1]])


def with_two_gaps():
    image = np.full((9, 9, 120), 5, np.float32)
    image[3:6, 3:6] = 100
    image[3:6, 3:6, 60:62] = image[3:6, 3:6, 90:95] = 45
    return image


@pytest.fixture
def passes(monkeypatch):
    """A list that grows with each run of a network."""
    calls, run = [], onnxruntime.InferenceSession.run
    monkeypatch.setattr(onnxruntime.InferenceSession, "run", lambda *a: calls.append(1) or run(*a))
    return calls


@pytest.fixture
def predict(grey, tmp_path):
    save_nifti(
        tmp_path / "in/a.nii.gz", np.pad(fading_vessels(0)[0], [(2, 0), (0, 1), (3, 3)]), GRID
    )
    depths = [*np.arange(0, 5, 0.5), *range(5, 15)]
    save_series(tmp_path / "in/p/ct", fading_vessels(1)[0].astype(np.int16), depths)
    (tmp_path / "rules.toml").write_text("classes.vessel.longest_bridge = 1")

    def run(output="out", using=grey, rules=False, source="in", **options):
        rules = tmp_path / "rules.toml" if rules else None
        return predict_folder(using, tmp_path / source, tmp_path / output, rules=rules, **options)

    return run


def outputs_of(folder):
    """All but dates, times and UIDs."""
    files = {p.relative_to(folder): p for p in folder.rglob("*") if p.is_file()}
    found = {
        name: read_labels(file).array.tolist() if file.suffix == ".dcm" else file.read_bytes()
        for name, file in files.items()
        if ".dmt" not in name.parts and name.stem != "report" and name.suffix != ".npz"
    }
    return found, [case | {"timings": None} for case in report_of(folder)["cases"]]


@pytest.mark.parametrize(
    "options",
    [
        {"rules": True, "centrelines": True},
        {"output_format": "nrrd", "suspects": False},
        {"connectivity": "face", "pictures": False, "reconnect": False},
    ],
)
def test_a_rerun_needs_no_network_and_equals_a_fresh_run(
    predict, grey_bundle, passes, tmp_path, options
):
    options = dict(options)
    predictor = Predictor(grey_bundle, threads=1, reconnect=options.pop("reconnect", None))
    predict()
    before = outputs_of(tmp_path / "out")
    predict("fresh", predictor, **options)
    assert passes
    passes.clear()
    again = predict(using=predictor, **options)
    assert [case["status"] != "failed" for case in again.cases] == [True, True]
    assert before != outputs_of(tmp_path / "out") == outputs_of(tmp_path / "fresh")
    predict()
    assert (outputs_of(tmp_path / "out"), passes) == (before, [])


def test_what_the_network_must_give_again(predict, grey_bundle, passes, tmp_path):
    def runs_the_network(**options):
        passes.clear()
        predict(source="in/a.nii.gz", **options)
        return bool(passes)

    assert runs_the_network()
    (tmp_path / "out/a.nii.gz").unlink()
    assert not runs_the_network()
    assert runs_the_network(probabilities=True)
    assert not runs_the_network(probabilities=True, centrelines=True)
    assert (tmp_path / "out/a.npz").exists()
    assert runs_the_network(overwrite=True)
    assert runs_the_network(spacing="xyz=0.5")
    assert runs_the_network(using=Predictor(grey_bundle, step_size=1, threads=1), spacing="xyz=0.5")


def test_a_damaged_result_is_made_anew(predict, passes, tmp_path):
    predict(source="in/a.nii.gz")
    (stored,) = tmp_path.glob("out/.dmt/*.result")
    content = bytearray(stored.read_bytes())
    content[len(content) // 2] ^= 1
    stored.write_bytes(content)
    (case,) = predict(source="in/a.nii.gz", centrelines=True).cases
    assert "stored result was damaged" in " ".join(case["warnings"])
    assert load_result(stored).labels.any()


def test_edits_keep_their_ids_as_suspects_and_name_what_they_rest_on(predict, tmp_path):
    save_nifti(tmp_path / "gaps.nii", with_two_gaps(), np.diag([0.5, 0.5, 0.5, 1]))
    free, capped = (predict(source="gaps.nii", rules=rules).cases[0] for rules in (False, True))
    long, short = free["edits"]
    assert (long["rests_on"], "rests_on" in short) == ([short["id"]], False)
    assert [edit["id"] for edit in capped["edits"]] == [short["id"]]
    assert [(s["id"], s["rests_on"]) for s in capped["suspects"]] == [(long["id"], [short["id"]])]


def test_a_release_s_folder_is_predicted_again_only_for_what_it_lacks(passes, tmp_path):
    output, predictor = (
        copy_files(tmp_path, FILES_0_2) / "predictions",
        Predictor(FILES_0_2 / "bundles/vessels"),
    )
    corrected = (output / "b.nii.gz").read_bytes()

    def rerun(**options):
        passes.clear()
        report = predict_folder(predictor, tmp_path / "inputs", output, **options).report
        assert [case.get("corrected") for case in report["cases"]] == [None, ["b.nii.gz"], None]
        return bool(passes)

    assert not rerun(centrelines=True)
    assert not rerun()
    assert rerun(output_format="nrrd")
    assert not rerun(output_format="mha", centrelines=True)
    assert (output / "b.nii.gz").read_bytes() == corrected
    assert sorted(path.name for path in output.glob("[abc].*")) == ["a.mha", "b.nii.gz", "c.mha"]


@pytest.fixture(scope="module")
def stored(grey, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    (folder / "rules.toml").write_text("classes.vessel.longest_bridge = 2")
    source = save_nifti(folder / "a.nii", with_two_gaps(), GRID)
    predict_folder(grey, source, folder / "out", rules=folder / "rules.toml")
    return next(folder.glob("out/.dmt/*.result"))


def test_it_round_trips_without_pickle(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(pickle, "loads", None)
    monkeypatch.setattr(pickle, "load", None)
    first = load_result(stored)
    save_result(first, Origin("a", "b"), tmp_path / "copy")
    assert (origin_of(tmp_path / "copy"), load_result(tmp_path / "copy").edits) == (
        ("a", "b"),
        first.edits,
    )
    assert {edit.is_applied for edit in first.edits} == {False, True}
    np.testing.assert_array_equal(first.placement.grid.affine, GRID.astype(np.float32))
    labels, _, edits = first.segmentation()
    written = np.asarray(nib.load(stored.parents[1] / "a.nii").dataobj).T
    np.testing.assert_array_equal(first.on_input(labels, edits), written)
    assert (replace(first, edits=()).segmentation().labels != labels).any()


def test_a_garbled_header_is_usable_or_refused_by_name(stored):
    with zipfile.ZipFile(stored) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    random, changed = np.random.default_rng(0), stored.with_suffix(".changed")

    def use():
        result = load_result(changed)
        labels, _, edits = result.segmentation()
        result.on_input(labels, edits)
        result.placed_on_input(result.edits)

    def spoil():
        header = garbled(members["result.json"], random)
        with zipfile.ZipFile(changed, "w") as archive:
            for name, content in (members | {"result.json": header}).items():
                archive.writestr(name, content)

    require_used_or_refused(changed, spoil, use, trials=300)


def test_it_is_smaller_than_a_real_input(data, tmp_path, grey):
    image = nib.load(data / "diadem_op/images/OP_1.nii.gz").slicer[100:356, 100:356]
    nib.save(
        nib.Nifti1Image(np.asarray(image.dataobj), np.diag([0.5, 0.5, 0.5, 1])),
        tmp_path / "a.nii.gz",
    )
    (case,) = predict_folder(grey, tmp_path / "a.nii.gz", tmp_path / "out", pictures=False).cases
    (stored,) = tmp_path.glob("out/.dmt/*.result")
    assert case["classes"]["vessel"]["voxels"] > 1000
    assert stored.stat().st_size < (tmp_path / "a.nii.gz").stat().st_size
