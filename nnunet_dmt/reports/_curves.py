"""A case's centrelines in the formats of VTK and VMTK, of neuron tracers, and of 3D Slicer."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from nnunet_dmt._support.atomic import write_text
from nnunet_dmt.reports._branches import branch_table
from nnunet_dmt.reports._places import MARKUPS_SCHEMA
from nnunet_dmt.reports._swc import swc_of
from nnunet_dmt.reports._traced import TracedClass
from nnunet_dmt.reports._vtk import poly_data

CENTRELINE_ENDINGS = (".csv", ".vtp", ".swc", ".mrk.json")
RADIUS_ARRAY = "MaximumInscribedSphereRadius"  # The name that VMTK's scripts look for.
_POINTS_PER_CONTROL_POINT = 4


def write_centrelines(folder: Path, case: str, classes: Sequence[TracedClass]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    texts = branch_table(case, classes), _vtp(classes), swc_of(classes), _slicer_curves(classes)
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
        at_nodes[list(graph.somas)] = list(graph.somas.values())
        for number, branch in enumerate(graph.branches):
            np.maximum.at(at_nodes, list(branch.ends), branch.radii[[0, -1]])
            points.append(branch.points[1:-1])
            radii.append(branch.radii[1:-1])
            start, end = (first_node + node for node in branch.ends)
            lines.append([start, *range(count, count + len(points[-1])), end])
            count += len(points[-1])
            generation = -1 if branch.generation is None else branch.generation
            cells.append((traced.value, number, generation))
    by_cell = dict(
        zip(
            ("Label", "Branch", "Generation"), np.reshape(cells, (-1, 3)).T.astype(int), strict=True
        )
    )
    members = np.array([point for line in lines for point in line], int)
    sizes = np.array([len(line) for line in lines], int)
    return poly_data(
        np.concatenate(points),
        "Lines",
        members,
        sizes,
        {RADIUS_ARRAY: np.concatenate(radii)},
        by_cell,
    )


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
                    for position in ((in_ras * (-1, -1, 1)).round(9) + 0.0).tolist()
                ],
                "display": {"pointLabelsVisibility": False, "propertiesLabelVisibility": False},
            }
