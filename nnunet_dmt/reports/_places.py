"""Places in a case, as close-ups for the page and as 3D Slicer markups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Classes, JSONObject
from nnunet_dmt.images import Grid, Image
from nnunet_dmt.reports._pictures import EDIT_COLOURS, EditMap, edit_codes, picture
from nnunet_dmt.reports._records import EditRecord, Picture, Suspect

SUSPECT_KINDS = {
    "break": "probable break",
    "bridge": "possible false bridge",  # Only in the records of version 0.1.
    "pinhole": "pinhole",
    "island": "faint island",
    "split": "perhaps one cell",
}
CLOSE_UPS = 6
_RADIUS, _SLAB, _SHOWN_PIXELS = 20, 2, 164
_RING_COLOUR = "#e69f00"
_RING = np.abs(np.hypot(*np.ogrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1]) - 6) < 0.55
MARKUPS_SCHEMA = (
    "https://raw.githubusercontent.com/Slicer/Slicer/main/"
    "Modules/Loadable/Markups/Resources/Schema/markups-schema-v1.0.0.json#"
)


def markups(
    suspects: Sequence[Suspect], grid: Grid, edits: Sequence[EditRecord] | None = None
) -> JSONObject:
    """A list of points for the suspects and, if there may be edits, one for those."""
    lists = [_points("suspects", grid, suspects)]
    if edits is not None:
        lists.append(_points("edits", grid, [e for e in edits if e.kind != "threshold"]))
    return {"@schema": MARKUPS_SCHEMA, "markups": lists}


def _points(name: str, grid: Grid, places: Sequence[Suspect | EditRecord]) -> JSONObject:
    """They lie where Slicer shows the image, which need not be at `world_ras`."""
    voxels = np.array([place.voxel_zyx for place in places], int).reshape(-1, 3)
    in_lps = (grid.positions(voxels, in_viewer=True) * (-1, -1, 1)).round(9) + 0.0
    points = [
        {
            "label": f"{number} {place.kind}",
            "description": f"{place.class_name}, likelihood {place.likelihood}"
            + ("" if place.chance is None else f", chance {place.chance}")
            + (f", {place.length:g} {grid.length_unit}" if isinstance(place, EditRecord) else ""),
            "position": position.tolist(),
            "positionStatus": "defined",
        }
        for number, (place, position) in enumerate(zip(places, in_lps, strict=True), 1)
    ]
    return {"type": "Fiducial", "name": name, "coordinateSystem": "LPS", "controlPoints": points}


def close_ups(
    image: Image,
    labels: NDArray[Any],
    classes: Classes,
    places: Sequence[Suspect | EditRecord],
    edited: EditMap | None = None,
) -> list[Picture]:
    """The first places, seen along the coarsest axis through a few slices.

    Suspects and merges are ringed. With `edited`, what was added and removed has its own colours.
    """
    axis = int(np.argmax(image.spacing))
    down, across = (size for a, size in enumerate(image.spacing) if a != axis)
    depth = _SLAB if edited is None else 2 * _SLAB
    reach = [
        round(depth * min(down, across) / image.spacing[a]) if a == axis else _RADIUS
        for a in range(3)
    ]
    colours, pictures = [*EDIT_COLOURS.values(), _RING_COLOUR], []
    for place in places[:CLOSE_UPS]:
        box = [slice(max(c - r, 0), c + r + 1) for c, r in zip(place.voxel_zyx, reach, strict=True)]
        channels = image.array[: 3 if image.is_plane and len(image.array) == 3 else 1, *box]
        grey = np.nan_to_num(channels.mean(axis=(0, axis + 1), dtype=np.float32))
        canvas, codes = np.zeros(_RING.shape, np.float32), np.zeros(_RING.shape, int)
        starts = [max(_RADIUS - c, 0) for a, c in enumerate(place.voxel_zyx) if a != axis]
        window = tuple(
            slice(start, start + size) for start, size in zip(starts, grey.shape, strict=True)
        )
        canvas[window] = (grey - grey.min()) / (np.ptp(grey) or 1)
        own = labels[*box]
        maps = (part[*box] for part in edited) if edited else (own, np.zeros(own.shape, np.bool_))
        codes[window] = edit_codes(own, EditMap(*maps), classes[place.class_name]).max(axis)
        if isinstance(place, Suspect) or place.kind == "merge":
            codes[_RING] = len(colours)
        pictures.append(picture(canvas, codes, colours, down / across, place.kind, _SHOWN_PIXELS))
    return pictures
