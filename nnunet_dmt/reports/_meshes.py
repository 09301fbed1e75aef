"""Each class's surface as STL and VTP, where 3D Slicer shows its mask."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from nnunet_dmt.morphometry import Surface, surface_of
from nnunet_dmt.reports._traced import ClassMask
from nnunet_dmt.reports._vtk import poly_data

_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("unused", "<u2")])
_LONGEST_NAME = 24  # Bytes, beside those of the longest case's name.


def write_meshes(folder: Path, case: str, classes: Iterable[ClassMask]) -> None:
    """As CASE.CLASS.stl and .vtp, into a workspace. An empty class has none."""
    taken: set[str] = set()
    for own in classes:
        name = re.sub(r"[^\w-]+", "_", own.name).encode()[:_LONGEST_NAME].decode(errors="ignore")
        while name.casefold() in taken:
            name += f"_{own.value}"
        taken.add(name.casefold())
        vertices, triangles = surface = _in_viewer(own)
        if len(triangles):
            folder.mkdir(exist_ok=True)
            sizes = np.full(len(triangles), 3)
            text = poly_data(vertices, "Polys", triangles.ravel(), sizes, {}, {})
            (folder / f"{case}.{name}.vtp").write_text(text, "ascii")
            (folder / f"{case}.{name}.stl").write_bytes(_stl(surface))


def _in_viewer(own: ClassMask) -> Surface:
    """In RAS. A plane's mask is one pixel thick."""
    voxels, triangles = surface_of(own.mask)
    voxels = own.to_grid(np.concatenate([np.eye(4, 3, -1), voxels]))
    if own.grid.is_plane:
        step = np.linalg.norm(np.ptp(own.grid.positions(np.eye(2, 3, -1), in_viewer=True), axis=0))
        voxels[:, 0] *= own.grid.spacing[2] / step
    places = own.grid.positions(voxels, in_viewer=True)
    is_mirrored = np.linalg.det(places[1:4] - places[0]) < 0
    return Surface(places[4:], triangles[:, ::-1] if is_mirrored else triangles)


def _stl(surface: Surface) -> bytes:
    """In LPS, which Slicer reads from the header, and other programs share with DICOM."""
    corners = (surface.vertices * (-1, -1, 1))[surface.triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facets = np.zeros(len(corners), _FACET)
    facets["corners"], facets["normal"] = (
        corners,
        normals / np.linalg.norm(normals, axis=1)[:, None],
    )
    header = b"nnunet-dmt surface. SPACE=LPS".ljust(80)
    return header + len(facets).to_bytes(4, "little") + facets.tobytes()
