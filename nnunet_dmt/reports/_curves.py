"""A case's centrelines in the formats of VTK and VMTK, of neuron tracers, and of 3D Slicer."""

import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from nnunet_dmt._support.atomic import write_text
from nnunet_dmt.reports._branches import TracedClass, branch_table
from nnunet_dmt.reports._places import MARKUPS_SCHEMA

CENTRELINE_ENDINGS = (".csv", ".vtp", ".swc", ".mrk.json")
RADIUS_ARRAY = "MaximumInscribedSphereRadius"  # The name that VMTK's scripts look for.
_FIRST_CUSTOM_TYPE = 5  # SWC's lower ones mean parts of a neuron.
_POINTS_PER_CONTROL_POINT = 4


def write_centrelines(folder: Path, case: str, classes: Sequence[TracedClass]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    texts = branch_table(case, classes), _vtp(classes), _swc(classes), _slicer_curves(classes)
    for ending, text in zip(CENTRELINE_ENDINGS, texts, strict=True):
        write_text(folder / f"{case}{ending}", text)


def _vtp(classes: Sequence[TracedClass]) -> str:
    """A line for each branch. Branches share the points of their nodes."""
    points, radii, lines, cells = [np.empty((0, 3))], [np.empty(0)], [], []
    count = 0
    for traced in classes:
        graph, first_node = traced.in_world, count
        points.append(graph.nodes)
        radii.append(at_nodes := np.zeros(len(graph.nodes)))
        count += len(graph.nodes)
        for number, branch in enumerate(graph.branches):
            np.maximum.at(at_nodes, list(branch.ends), branch.radii[[0, -1]])
            points.append(branch.points[1:-1])
            radii.append(branch.radii[1:-1])
            start, end = (first_node + node for node in branch.ends)
            lines.append([start, *range(count, count + len(points[-1])), end])
            count += len(points[-1])
            generation = -1 if branch.generation is None else branch.generation
            cells.append((traced.value, number, generation))

    def array(name: str, kind: str, values: Iterable[float], components: int = 1) -> str:
        text = " ".join(f"{value:.8g}" if kind == "Float64" else str(value) for value in values)
        attributes = f'type="{kind}" Name="{name}" NumberOfComponents="{components}"'
        return f'<DataArray {attributes} format="ascii">{text}</DataArray>'

    by_cell = (
        array(name, "Int64", (cell[column] for cell in cells))
        for column, name in enumerate(("Label", "Branch", "Generation"))
    )
    # Slicer takes a model for LPS unless this string, in character codes, says otherwise.
    space = '<Array type="String" Name="SPACE" NumberOfTuples="1" format="ascii">82 65 83 0</Array>'
    return f"""<?xml version="1.0"?>
<VTKFile type="PolyData" version="0.1" byte_order="LittleEndian">
<PolyData>
<FieldData>{space}</FieldData>
<Piece NumberOfPoints="{count}" NumberOfLines="{len(lines)}">
<PointData Scalars="{RADIUS_ARRAY}">
{array(RADIUS_ARRAY, "Float64", np.concatenate(radii))}
</PointData>
<CellData>{"".join(by_cell)}</CellData>
<Points>{array("Points", "Float64", np.concatenate(points).ravel(), 3)}</Points>
<Lines>
{array("connectivity", "Int64", (point for line in lines for point in line))}
{array("offsets", "Int64", np.cumsum([len(line) for line in lines], dtype=int))}
</Lines>
</Piece>
</PolyData>
</VTKFile>
"""


def _swc(classes: Sequence[TracedClass]) -> str:
    """The format holds only trees, so the branch that closes a loop ends beside its junction."""
    unit = "millimetres" if all(own.grid.spacing_known for own in classes) else "voxels"
    header = [f"# Columns: id, type, x, y, z, radius, parent. RAS {unit}."]
    samples: list[str] = []
    for kind, traced in enumerate(classes, _FIRST_CUSTOM_TYPE):
        header.append(
            f"# Type {kind} is {json.dumps(traced.name)}; loops cut: {traced.graph.loops}."
        )
        ids: dict[int, int] = {}
        for branch in traced.in_world.branches:
            start, end = branch.ends
            parent, first = ids.get(start, -1), int(start in ids)
            for point, radius in zip(branch.points[first:], branch.radii[first:], strict=True):
                numbers = " ".join(f"{value:.8g}" for value in (*point, radius))
                samples.append(f"{len(samples) + 1} {kind} {numbers} {parent}")
                parent = len(samples)
                ids.setdefault(start, parent)
            ids.setdefault(end, parent)
    return "\n".join((*header, *samples, ""))


def _slicer_curves(classes: Sequence[TracedClass]) -> str:
    return json.dumps({"@schema": MARKUPS_SCHEMA, "markups": [*_curves(classes)]})


def _curves(classes: Sequence[TracedClass]) -> Iterator[dict[str, object]]:
    """They lie where Slicer shows the image."""
    for traced in classes:
        for number, branch in enumerate(traced.graph.branches):
            count = max(len(branch.points) // _POINTS_PER_CONTROL_POINT, 3)
            rows = np.unique(np.linspace(0, len(branch.points) - 1, count).round().astype(int))
            in_ras = traced.grid.positions(traced.to_voxels(branch.points[rows]), in_viewer=True)
            yield {
                "type": "Curve",
                "name": f"{traced.name} {number}",
                "coordinateSystem": "LPS",
                "controlPoints": [
                    {"position": position, "positionStatus": "defined"}
                    for position in ((in_ras * (-1, -1, 1)).round(6) + 0.0).tolist()
                ],
                "display": {"pointLabelsVisibility": False, "propertiesLabelVisibility": False},
            }
