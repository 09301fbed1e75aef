import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from skimage import graph, measure

from dmt_export import export_bundle
from dmt_export.fitting import Loading, fit_model
from drawn_cells import borders, likelihood_of, voronoi
from grey_models import EVEN, PER_LOGIT, save_validation_case, write_grey_model
from image_files import save_nifti, save_picture, save_series
from nnunet_dmt import DMTError, Predictor, evaluate, predict_folder
from nnunet_dmt.cases import read_labels
from nnunet_dmt.outputs import load_result
from tiny_models import tiny_bundle

IDS = voronoi((24, 40, 44), 7)
AFFINE = np.array([[-1.0, 0, 0, 9], [0, 1, 0, -4], [0, 0, 1, 30], [0, 0, 0, 1]])
MODEL = "nnUNet_results/Dataset990_Tiny/nnUNetTrainer__nnUNetPlans__3d_fullres"


def image_of(likelihood):
    return (EVEN + PER_LOGIT * special.logit(likelihood)).astype(np.float32)


def trained_on_ids(root):
    model = write_grey_model(
        root / MODEL, labels={"background": 0, "membrane": 1}, spacing=(1, 1, 1)
    )
    description = json.loads((model / "dataset.json").read_text())
    description["nnunet_dmt"] = {"format": 1, "instances": True}
    (model / "dataset.json").write_text(json.dumps(description))
    return model


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cells")
    return export_bundle(trained_on_ids(folder), folder / "bundle").path


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table_of(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_model_trained_on_ids_gives_cells_with_their_table(bundle):
    save_nifti(Path("in/a.nii.gz"), image_of(likelihood_of(IDS)), AFFINE)
    save_nifti(Path("labels/a.nii.gz"), IDS * ~borders(IDS), AFFINE)
    (case,) = predict_folder(Predictor(bundle), "in", "out").cases
    assert case["cells"] == {"count": 7, "output": "cells/a.nii.gz", "table": "cells/a.csv"}
    assert evaluate("out", "labels", instances=True)["summary"]["cells"]["voi"] < 0.001
    assert evaluate("out", "out/a.nii.gz")["summary"]["membrane"]["dice"] == 1
    found = read_labels("out/cells/a.nii.gz")
    assert_allclose(found.affine, AFFINE)
    ids, neighbours = found.array[0], graph.RAG(found.array[0], connectivity=1)
    assert_array_equal(Predictor(bundle).predict_file("in/a.nii.gz").cells, ids)
    for row, cell in zip(table_of("out/cells/a.csv"), measure.regionprops(ids), strict=True):
        assert [int(row["id"]), int(row["voxels"]), row["unit"]] == [cell.label, cell.area, "mm3"]
        assert float(row["size"]) == pytest.approx(cell.area)
        assert_allclose([float(row[axis]) for axis in "zyx"], cell.centroid, atol=0.01)
        in_ras = AFFINE[:3] @ (*cell.centroid[::-1], 1)
        assert_allclose([float(row[f"ras_{axis}"]) for axis in "xyz"], in_ras, atol=1e-3)
        assert [*map(int, row["neighbours"].split())] == sorted(neighbours[cell.label])
    assert "7 cells" in Path("out/report.html").read_text()


def test_doubts_are_edits_and_suspects_and_are_stored(bundle):
    likelihood = np.full((20, 24, 20 * 12), 0.02)
    for number, wall in enumerate(np.linspace(0.1, 0.6, 11), 1):
        likelihood[..., 20 * number - 1 : 20 * number + 1] = wall
    save_nifti(Path("in/a.nii.gz"), image_of(likelihood), AFFINE)
    (case,) = predict_folder(Predictor(bundle), "in", "out").cases
    ids = read_labels("out/cells/a.nii.gz").array[0]
    assert {edit["kind"] for edit in case["edits"]} == {"merge"}
    assert {suspect["kind"] for suspect in case["suspects"]} == {"split"}
    for place in (*case["edits"], *case["suspects"]):
        z, y, x = place["voxel_zyx"]
        assert x % 20 in (19, 0)
        assert (ids[z, y, x - 5] == ids[z, y, x + 5]) == (place["kind"] == "merge")
    stored = load_result(next(Path("out/.dmt").glob("*.result")))
    assert_array_equal(stored.cells_on_input(), ids)
    assert {edit.id for edit in stored.cells.edits} == {
        p["id"] for p in case["edits"] + case["suspects"]
    }


def test_cells_come_and_go_without_the_network_and_corrections_stay(bundle):
    save_nifti(Path("in/a.nii.gz"), image_of(likelihood_of(IDS)), AFFINE)
    predict_folder(Predictor(bundle, cells=False), "in", "out")
    with pytest.raises(DMTError, match="again with --cells"):
        evaluate("out", "in", instances=True)
    result = predict_folder(Predictor(bundle), "in", "out")
    assert result.cases[0]["cells"]["count"] == 7
    assert "network" not in result.timings
    save_nifti(Path("out/cells/a.nii.gz"), IDS, AFFINE)
    predict_folder(Predictor(bundle, cells=False), "in", "out")
    assert [file.name for file in Path("out/cells").iterdir()] == ["a.nii.gz"]
    assert_array_equal(read_labels("out/cells/a.nii.gz").array[0], IDS)


def test_any_model_gives_cells_on_request_in_a_format_that_holds_them(run, bundle):
    plain = write_grey_model(Path("trained"), "2d", reader="NaturalImage2DIO", file_ending=".png")
    export_bundle(plain, "model")
    save_picture(Path("in/a.png"), image_of(likelihood_of(voronoi((64, 80), 6))).astype(np.uint8))
    assert "a: 6 cells" in run("dmt-cli", "predict", "in", "-o", "out", "--cells").stdout
    assert read_labels("out/cells/a.tif").array.max() == 6
    assert sum(float(row["size"]) for row in table_of("out/cells/a.csv")) == 64 * 80

    save_series(Path("dicom/b"), image_of(likelihood_of(IDS)))
    (case,) = predict_folder(Predictor(bundle), "dicom", "series").cases
    assert (case["output"], case["cells"]["output"]) == ("b.dcm", "cells/b.nii.gz")


def test_among_several_classes_the_membranes_must_be_known(volume_bundle):
    with pytest.raises(DMTError, match="which of artery, vein"):
        Predictor(volume_bundle, cells=True)
    named = tiny_bundle("named", labels={"background": 0, "mitochondria": 1, "Membranes": 2})
    assert Predictor(named, cells=True).settings["cells"]["membranes"] == "Membranes"


def timid(ids):
    return 0.12 * likelihood_of(ids)


def test_fit_tunes_the_cells_of_a_timid_network(tmp_path):
    model, raw = trained_on_ids(tmp_path), tmp_path / "nnUNet_raw/Dataset990_Tiny"
    for seed in range(3):
        ids = voronoi(IDS.shape, 7, seed)
        save_nifti(raw / f"cellsTr/c{seed}.nii.gz", ids, np.eye(4))
        save_nifti(raw / f"labelsTr/c{seed}.nii.gz", borders(ids).astype(np.uint8), np.eye(4))
        save_validation_case(model, f"c{seed}", image_of(timid(ids)))
    loading = Loading(None, "checkpoint_final.pth", None, False)
    fit = fit_model(model, loading)
    assert fit.cells.parting.least_chance > 0.3
    assert fit.cells.after["voi"] < 0.5 * fit.cells.before["voi"]
    predictor = Predictor(export_bundle(model, "model"))
    prediction = predictor.predict_array(image_of(timid(IDS)), (1, 1, 1))
    assert predictor.bundle.manifest.expectations["classes"] == {}
    assert (prediction.cells.max(), prediction.unedited) == (7, None)

    shutil.rmtree(raw / "cellsTr")
    fit = fit_model(model, loading)
    assert fit.cells is None
    assert "cellsTr" in fit.notices[0]
