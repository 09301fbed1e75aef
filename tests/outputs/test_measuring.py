"""The tables, meshes and options that `centrelines` and `predict` share."""

import csv
import json
import re

import morphio
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkFeatureEdges, vtkMassProperties
from vtkmodules.vtkIOGeometry import vtkSTLReader
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

import drawn_anatomy as anatomy
from image_files import save_nifti, save_series
from nnunet_dmt import DMTError, predict_folder
from nnunet_dmt.cases import read_labels
from nnunet_dmt.cases._tracings import place_tracing
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.outputs import LabelTracing, Measuring, OutputFolder
from nnunet_dmt.reports import show, show_size

BAR = np.pad(np.ones((4, 4, 40), np.uint8), 3)


def measure(labels, *, root=None, mesh=False, classes=None):
    """The output folder, and all that the user is told."""
    output = labels.parent / "out"
    measuring = Measuring.parse(root, mesh, None)
    tracing = LabelTracing(labels, OutputFolder(output), classes, ReadOptions(), measuring)
    notes = [note for case in tracing.cases for note in tracing.trace(case).notes]
    return output, " ".join(notes + tracing.write_tables())


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def stack(path, mask, unit, size):
    tags = {"axes": "ZYX", "unit": unit, "spacing": 2 * size}
    tifffile.imwrite(path, mask, imagej=True, resolution=(1 / size, 1 / size), metadata=tags)
    return path


def test_a_stenosis_is_in_all_tables_and_has_a_plot(tmp_path):
    mask, placed = anatomy.drawn(anatomy.narrowed(50, 5), (1, 1, 1), 1)
    out, told = measure(
        save_nifti(tmp_path / "a.nii", mask.view("u1"), np.diag([0.5, 0.5, 0.5, 1]))
    )
    (branch,), (case,) = table(out / "branches.csv"), table(out / "measurements.csv")
    assert (told, branch["stenosis_note"], case["unit"]) == ("", "", "mm")
    assert float(branch["stenosis"]) == float(case["worst_stenosis"]) == pytest.approx(50, abs=5)
    sizes = [
        float(branch[key]) for key in ("narrowest_diameter", "reference_diameter", "narrowest_at")
    ]
    assert sizes == pytest.approx([2.5, 5, 25], rel=0.08)
    place = [float(branch[f"narrowest_{axis}"]) for axis in "zyx"]
    assert place == pytest.approx(placed(np.zeros(3)) / 2, abs=1)
    assert float(case["volume"]) == pytest.approx(mask.sum() / 8)
    assert float(case["length_density"]) == pytest.approx(50 / (mask.size / 8), rel=0.03)
    profile = table(out / "profiles/a.csv")
    least = min(profile, key=lambda row: float(row["radius"]))
    assert (least["radius"], profile[-1]["distance"]) == (branch["least_radius"], branch["length"])
    assert (out / "profiles/a.png").exists()


@pytest.mark.parametrize(("radius", "is_graded"), [(1.2, False), (2.5, True)])
def test_a_lumen_of_too_few_voxels_says_so(tmp_path, radius, is_graded):
    mask = anatomy.drawn(anatomy.narrowed(55 * is_graded, radius), (1, 1, 1), 1)[0]
    out, _ = measure(save_nifti(tmp_path / "a.nii", mask.view("u1"), np.eye(4)))
    (branch,) = table(out / "branches.csv")
    assert (bool(branch["stenosis"]), "too few" in branch["stenosis_note"]) == (is_graded, True)
    assert table(out / "measurements.csv")[0]["worst_stenosis"] == ""


def test_the_table_of_cases_adds_up_and_has_the_empty_ones(tmp_path):
    measure(save_nifti(tmp_path / "b.nii", BAR, np.eye(4)))
    out, _ = measure(save_nifti(tmp_path / "a.nii", 0 * BAR, np.eye(4)))
    rows = table(out / "measurements.csv")
    assert [(row["case"], row["branches"], row["volume"]) for row in rows] == [
        ("a", "0", "0.0"),
        ("b", "1", "640.0"),
    ]


def test_swc_is_in_micrometres_on_its_stack_and_reads_back(tmp_path):
    out, _ = measure(file := stack(tmp_path / "a.tif", BAR, "um", 0.5))
    samples = np.loadtxt(out / "centrelines/a.swc")
    assert np.ptp(samples[:, 2]) == pytest.approx(20, rel=0.03)
    assert BAR[*(samples[1:-1, [4, 3, 2]] / (1, 0.5, 0.5)).round().astype(int).T].all()
    tracing, _ = place_tracing(out / "centrelines/a.swc", read_labels(file), None, is_scan=False)
    np.testing.assert_allclose(tracing.points, samples[:, [4, 3, 2]] / (1, 0.5, 0.5))


def test_morphio_reads_twenty_classes_and_a_soma(tmp_path):
    labels = np.concatenate([BAR * (value + 1) for value in range(20)], axis=1)
    z, y, x = np.indices((24, 24, 60)) - 12
    neuron = (z**2 + y**2 + x**2 <= 81) | ((z**2 + y**2 <= 2) & (x > 0))
    quiet, read = morphio.WarningHandlerCollector(), []
    for name, mask in (("a", labels), ("b", neuron.view("u1"))):
        out, _ = measure(
            stack(tmp_path / f"{name}.tif", mask, "um", 1)
            if name == "a"
            else save_nifti(tmp_path / "b.nii", mask, np.eye(4))
        )
        read.append(morphio.Morphology(out / f"centrelines/{name}.swc", warning_handler=quiet))
    assert len(read[0].root_sections) == 20
    assert read[1].soma.diameters == pytest.approx([18_000], rel=0.1)
    assert table(out / "centrelines/b.csv")[0]["start_kind"] == "soma"


def test_small_things_are_not_shown_as_zero(run, tmp_path):
    stack(tmp_path / "a.tif", BAR, "nm", 8)
    printed = run("dmt-cli", "centrelines", "a.tif", "-o", "out", cwd=tmp_path).stdout
    assert re.search(r" 0\.3[12]\d? µm ", printed)
    assert float(table(tmp_path / "out/measurements.csv")[0]["length"]) == pytest.approx(
        3.2e-4, rel=0.02
    )
    assert show(4e-5) == "4e-05"
    shown = [
        show_size(*each)
        for each in ((1234.5, "mm"), (8e-6, "mm"), (8e-9, "mm", 3), (0.02, "voxels"))
    ]
    assert shown == ["1,234 mm", "8 nm", "8 µm³", "0.02 voxels"]


def test_inverted_and_hollow_masks_get_a_warning(tmp_path):
    file = save_nifti(tmp_path / "a.nii", 1 - BAR, np.eye(4))
    assert "--class vessel=0" in measure(file)[1]
    out, told = measure(file, classes={"vessel": 0})
    assert (told, round(float(table(out / "branches.csv")[0]["length"]))) == ("", 40)
    wall = anatomy.drawn(anatomy.lumen(lambda z, y, _: abs(np.hypot(z, y) - 6) <= 1, 7), (1, 1, 1))
    assert "hollow" in measure(save_nifti(tmp_path / "b.nii", wall[0].view("u1"), np.eye(4)))[1]


@pytest.mark.parametrize(
    ("root", "x"),
    [
        ("left", -42.5),
        ("Right", -2.5),
        ("x-min", -2.5),
        ("44,5,5", -42.5),
        ("ras:0,5,5", -2.5),
        (["right", "foreground=left"], -42.5),
    ],
)
def test_the_root_is_a_side_or_a_point(tmp_path, root, x):
    out, told = measure(save_nifti(tmp_path / "a.nii", BAR, np.diag([-1, 1, 1, 1])), root=root)
    assert (told, float(table(out / "branches.csv")[0]["start_x"])) == ("", pytest.approx(x, abs=1))


@pytest.mark.parametrize(
    ("root", "said"),
    [
        ("superior", "does not say where"),
        ("900,1,1", "outside the image"),
        ("4,5", "two coordinates"),
        ("vein=left", "names vein"),
    ],
)
def test_a_root_that_does_not_fit_the_case_is_named(tmp_path, root, said):
    assert said in measure(stack(tmp_path / "a.tif", BAR, "um", 1), root=root)[1]


@pytest.mark.parametrize(
    ("root", "fields"),
    [
        ("up", None),
        ("1,nan", None),
        (["left", "top"], None),
        (None, "Accession"),
        (None, "PixelData"),
    ],
)
def test_bad_options_are_refused(root, fields):
    with pytest.raises(DMTError, match=r"--root|AccessionNumber|no text"):
        Measuring.parse(root, False, fields)


@pytest.mark.parametrize("handedness", [1, -1])
def test_vtk_reads_closed_meshes_that_lie_on_the_mask_as_itk_reads_it(tmp_path, handedness):
    affine = np.array([[0, 0.5, 0, 10], [0.7 * handedness, 0, 0, -30], [0, 0, 2, 5], [0, 0, 0, 1]])
    out, _ = measure(
        file := save_nifti(tmp_path / "a.nii", BAR, affine), mesh=True, classes={"../v.1": 1}
    )
    middle = sitk.ReadImage(file).TransformContinuousIndexToPhysicalPoint((22.5, 4.5, 4.5))
    for reader, ending, to_lps in (
        (vtkSTLReader(), "stl", 1),
        (vtkXMLPolyDataReader(), "vtp", (-1, -1, 1)),
    ):
        reader.SetFileName(str(out / f"meshes/a._v_1.{ending}"))
        mass, edges = vtkMassProperties(), vtkFeatureEdges()
        edges.FeatureEdgesOff()
        for each in (mass, edges):
            each.SetInputConnection(reader.GetOutputPort())
            each.Update()
        assert edges.GetOutput().GetNumberOfCells() == 0
        assert mass.GetVolume() == pytest.approx(640 * 0.7, rel=0.1)
        points = vtk_to_numpy(reader.GetOutput().GetPoints().GetData())
        assert points.mean(axis=0) * to_lps == pytest.approx(middle, abs=0.05)
        triangles = vtk_to_numpy(reader.GetOutput().GetPolys().GetConnectivityArray())
        assert np.linalg.det(points[triangles.reshape(-1, 3)]).sum() > 0  # They face outwards.


def test_predict_adds_patient_data_only_on_request_and_needs_no_network_for_it(grey, tmp_path):
    z, y, x = np.indices((16, 16, 60)) - np.reshape([7.5, 7.5, 30], (3, 1, 1, 1))
    image = np.where(np.hypot(z, y) <= 5 - 2.5 * np.exp(-((x / 5) ** 2)), 100, 5).astype(np.int16)
    save_series(tmp_path / "in/scan", image, AccessionNumber="=A0042")
    out, options = tmp_path / "out", {"centrelines": True, "output_format": "nifti"}

    def mentions():
        return {f.name for f in out.rglob("*") if f.is_file() and b"A0042" in f.read_bytes()}

    predict_folder(grey, tmp_path / "in", out, **options)
    assert mentions() == set()
    assert "The worst narrowings" in (out / "report.html").read_text()
    more = {"dicom_fields": ["accession_number"], "mesh": True, "root": "left"}
    (case,) = predict_folder(grey, tmp_path / "in", out, **options, **more).cases
    assert "network" not in case["timings"]
    assert table(out / "measurements.csv")[0]["AccessionNumber"] == "'=A0042"
    assert json.loads((out / "report.json").read_text())["cases"][0]["dicom_fields"] == {
        "AccessionNumber": "=A0042"
    }
    assert len([*out.glob("meshes/*.vessel.*")]) == 2
    predict_folder(grey, tmp_path / "in", out, output_format="nifti")
    assert (mentions(), [*out.glob("meshes/*")], [*out.glob("measurements.csv")]) == (set(), [], [])
