"""A mask, its markups, its curves and its tables agree on each place and unit."""

import csv
import json
import re

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile

from batch_files import report_of
from image_files import save_nifti
from nnunet_dmt import predict_folder
from nnunet_dmt.cases import read_labels
from nnunet_dmt.images import Image, write_labels

TO_RAS = np.array([-1, -1, 1])


def vessel():
    """60 voxels long, with a faint stretch of 6."""
    image = np.full((12, 20, 72), 5, np.uint8)
    image[6:9, 14:17, 6:66], image[6:9, 14:17, 33:39] = 100, 45
    return image


def save(folder, kind):
    folder.mkdir(exist_ok=True)
    if kind == "nifti":
        return save_nifti(folder / "a.nii", vessel(), np.diag([-0.5, 0.5, 0.5, 1]))
    tags = {"axes": "ZYX"} | ({"unit": "mm", "spacing": 0.5} if kind == "sized" else {})
    tifffile.imwrite(
        folder / f"{kind}.tif",
        vessel(),
        imagej=True,
        resolution=(2, 2) if kind == "sized" else None,
        metadata=tags,
    )
    return folder / f"{kind}.tif"


def branches(folder):
    return list(csv.DictReader((folder / "branches.csv").read_text().splitlines()))


@pytest.mark.parametrize("output_format", ["nifti", "nrrd", "mha"])
@pytest.mark.parametrize("kind", ["nifti", "sized", "bare"])
def test_points_and_curves_lie_within_the_mask_as_itk_reads_it(grey, tmp_path, kind, output_format):
    out = tmp_path / "out"
    options = {"output_format": output_format, "centrelines": True}
    (case,) = predict_folder(grey, save(tmp_path, kind), out, **options).cases
    (row,), name = branches(out), case["case"]
    in_ras = [[float(row[f"{end}_{axis}"]) for axis in "xyz"] for end in ("start", "end")]
    points = [np.mean(in_ras, axis=0) * TO_RAS, case["edits"][0]["world_ras"] * TO_RAS]
    for file in (f"suspects/{name}.mrk.json", f"centrelines/{name}.mrk.json"):
        markups = json.loads((out / file).read_text())["markups"]
        points += [
            p["position"]
            for own in markups
            for p in own["controlPoints"][1:-1] or own["controlPoints"]
        ]
    mask = sitk.ReadImage(out / case["output"])
    assert len(points) > 5
    assert all(mask[mask.TransformPhysicalPointToIndex(list(point))] for point in points)


@pytest.mark.parametrize("ending", [".nii", ".mha"])
def test_markups_lie_on_a_mask_that_keeps_an_overridden_header(grey, tmp_path, ending):
    image, out = sitk.GetImageFromArray(vessel()), tmp_path / "out"
    image.SetOrigin((4, 5, 6))
    sitk.WriteImage(image, source := tmp_path / f"a{ending}")
    options = {"spacing": "z=0.5mm,y=0.5mm,x=0.5mm", "centrelines": True}
    (case,) = predict_folder(grey, source, out, **options).cases
    mask = sitk.ReadImage(out / case["output"])
    (curve,) = json.loads((out / "centrelines/a.mrk.json").read_text())["markups"]
    points = [point["position"] for point in curve["controlPoints"][1:-1]]
    assert points
    assert all(mask[mask.TransformPhysicalPointToIndex(point)] for point in points)
    assert mask.GetSpacing() == image.GetSpacing()
    assert float(branches(out)[0]["length"]) == pytest.approx(30, abs=2)
    assert "go by the voxel size that you gave" in str(case["warnings"])


def test_a_stack_of_one_column_is_written_as_tiff(tmp_path):
    labels = np.arange(30, dtype=np.uint8).reshape(5, 6, 1)
    write_labels(labels, Image(labels[None]), tmp_path / "a.tif")
    assert np.array_equal(read_labels(tmp_path / "a.tif").array[0], labels)


def test_a_mask_that_cannot_say_where_it_lies_says_so(grey, tmp_path):
    (case,) = predict_folder(
        grey, save(tmp_path, "nifti"), tmp_path / "out", output_format="tiff"
    ).cases
    assert "cannot record where the image lies" in case["warnings"][0]


def test_each_case_has_one_unit_and_names_it(grey, tmp_path):
    for kind in ("bare", "sized"):
        save(tmp_path / "in", kind)
    predict_folder(grey, tmp_path / "in", out := tmp_path / "out", centrelines=True)
    for case, row, (unit, step) in zip(
        report_of(out)["cases"], branches(out), (("voxels", 1), ("mm", 0.5)), strict=True
    ):
        assert case["edits"][0]["length"] == 6 * step
        assert (float(row["length"]), row["unit"]) == (pytest.approx(60 * step, rel=0.02), unit)
        markups = (out / f"suspects/{case['case']}.mrk.json").read_text()
        assert re.findall(r"([\d.]+) (mm|voxels)", markups) == [(f"{6 * step:g}", unit)]
    assert grey.predict_array(vessel()).edits["vessel"][0].length == 6
