"""Each file is read back with its own library."""

import csv
import json

import morphio
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

import drawn_tubes as drawn
from image_files import save_nifti

SPACING = np.array([1.0, 0.5, 0.5])
CURVES = drawn.fork(70, 25)
TURN, SHIFT = Rotation.from_euler("zx", (0.5, 2.5)), np.array([30, -20, 100])
NODES = [CURVES[0][0], *(curve[-1] for curve in CURVES)]
IN_WORLD = TURN.apply(np.array(NODES)[:, ::-1]) + SHIFT


def assert_are_the_nodes(points):
    assert np.linalg.norm(np.array(points)[:, None] - IN_WORLD, axis=2).min(axis=0).max() < 1


@pytest.fixture(scope="module")
def folder(run, tmp_path_factory):
    """A fork of class 3 on an oblique grid, a ring of class 5, an empty case and a damaged one."""
    folder = tmp_path_factory.mktemp("centrelines")
    mask, origin = drawn.draw(CURVES, 2, SPACING)
    affine = np.eye(4)
    affine[:3] = np.column_stack(
        [TURN.as_matrix() * SPACING[::-1], TURN.apply(origin[::-1]) + SHIFT]
    )
    save_nifti(folder / "in/=fork.nii", mask * np.uint8(3), affine)
    save_nifti(
        folder / "in/ring.nii", drawn.draw([drawn.ring()], 2, (1, 1, 1))[0] * np.uint8(5), np.eye(4)
    )
    save_nifti(folder / "in/empty.nii", np.zeros((4, 4, 4), np.uint8))
    (folder / "in/bad.nii").write_text("no image")
    result = run("dmt-cli", "centrelines", "in", "-o", "out", cwd=folder, expect=1)
    assert "bad.nii is not a NIfTI file" in result.stderr
    return folder / "out"


def test_the_table(folder):
    *fork, ring = csv.DictReader((folder / "branches.csv").read_text().splitlines())
    assert [(row["case"], row["class"]) for row in fork] == [("'=fork", "3")] * 3
    assert [row["generation"] for row in fork] == ["0", "1", "1"]
    assert [row["start_kind"] for row in fork] == ["end", "junction", "junction"]
    for row in fork:
        assert float(row["length"]) == pytest.approx(25, rel=0.04)
        assert float(row["radius"]) == pytest.approx(2, rel=0.1)
    assert_are_the_nodes(
        [[float(r[f"{end}_{a}"]) for a in "xyz"] for r in fork for end in ("start", "end")]
    )
    assert (ring["class"], ring["tortuosity"], ring["generation"], ring["bridge"]) == (
        "5",
        "",
        "",
        "",
    )
    assert float(ring["length"]) == pytest.approx(40 * np.pi, rel=0.03)


def read_vtp(path):
    reader = vtkXMLPolyDataReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def test_vtk_reads_the_lines_and_their_radii(folder):
    lines = read_vtp(folder / "centrelines/=fork.vtp")
    ends = []
    for number in range(lines.GetNumberOfLines()):
        cell = lines.GetCell(number)
        ends += [cell.GetPointId(0), cell.GetPointId(cell.GetNumberOfPoints() - 1)]
        assert drawn.length_of(vtk_to_numpy(cell.GetPoints().GetData())) == pytest.approx(
            25, rel=0.04
        )
    assert (len(ends), len(set(ends))) == (6, 4)
    assert_are_the_nodes([lines.GetPoint(end) for end in ends])
    radii = vtk_to_numpy(lines.GetPointData().GetArray("MaximumInscribedSphereRadius"))
    assert_allclose(radii, 2, rtol=0.15)
    assert vtk_to_numpy(lines.GetCellData().GetArray("Label")).tolist() == [3, 3, 3]
    assert lines.GetFieldData().GetAbstractArray("SPACE").GetValue(0) == "RAS"
    assert read_vtp(folder / "centrelines/empty.vtp").GetNumberOfLines() == 0


def test_morphio_reads_the_tree(folder):
    quiet = morphio.WarningHandlerCollector()
    tree = morphio.Morphology(folder / "centrelines/=fork.swc", warning_handler=quiet)
    (trunk,) = tree.root_sections
    assert len(trunk.children) == 2
    in_millimetres = np.array([own.points[at] for own in tree.sections for at in (0, -1)]) / 1000
    origin = drawn.draw(CURVES, 2, SPACING)[1][::-1]
    assert_are_the_nodes(TURN.apply(in_millimetres + origin) + SHIFT)
    assert_allclose(tree.diameters, 4000, rtol=0.15)
    (ring,) = morphio.Morphology(folder / "centrelines/ring.swc", warning_handler=quiet).sections
    assert drawn.length_of(ring.points) == pytest.approx(40_000 * np.pi, rel=0.03)


def test_slicers_curves_are_in_lps(folder):
    document = json.loads((folder / "centrelines/=fork.mrk.json").read_text())
    assert document["@schema"].endswith("markups-schema-v1.0.0.json#")
    curves = document["markups"]
    assert [(curve["type"], curve["coordinateSystem"]) for curve in curves] == [
        ("Curve", "LPS")
    ] * 3
    ends = [curve["controlPoints"][at]["position"] for curve in curves for at in (0, -1)]
    assert_are_the_nodes(np.multiply(ends, (-1, -1, 1)))
