"""Edits and suspects as records, on the input's grid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.decoding import MOST_SUSPECTS, WeakPlace, rank_weak_places
from nnunet_dmt.images import Image, world_positions
from nnunet_dmt.inference import ClassResult, Geometry
from nnunet_dmt.reports import EditMap, EditRecord, Suspect

_ADDITIONS_FIRST = ("bridge", "wall", "filling", "removal", "threshold")


def edit_records(geometry: Geometry, classes: Mapping[str, ClassResult]) -> list[EditRecord]:
    records = [
        EditRecord(
            kind=edit.kind,
            class_name=name,
            length=float(f"{edit.length:.4g}"),
            likelihood=round(edit.likelihood, 3),
            voxels=edit.voxels,
            **_place(geometry.image, edit.voxel),
        )
        for name, result in classes.items()
        for edit in geometry.edits_on_input(result.changes.edits)
    ]
    return sorted(records, key=lambda edit: (_ADDITIONS_FIRST.index(edit.kind), -edit.length))


def edit_map(
    geometry: Geometry,
    labels: NDArray[Any],
    unedited: NDArray[Any],
    classes: Mapping[str, ClassResult],
) -> EditMap:
    joined = np.zeros(labels.shape, np.bool_)
    shape = [side.stop - side.start for side in geometry.box]
    for result in classes.values():
        points = np.transpose(np.unravel_index(result.changes.joined, shape))
        joined[*geometry.nearest_voxels(geometry.box_to_input(points)).T] = True
    return EditMap(unedited, joined)


def suspect_records(
    geometry: Geometry,
    weak_places: Sequence[tuple[WeakPlace, str]],
    classes: Mapping[str, ClassResult],
) -> list[Suspect]:
    """What the decoders left open, and the weak places of the classes that had none."""
    undecoded = [(place, name) for place, name in weak_places if name not in classes]
    ranked = rank_weak_places(geometry.grids[-1].network_shape, undecoded)
    points = geometry.network_to_input(np.reshape([found.zyx for found in ranked], (-1, 3)))
    places = [
        (place.score, place.kind, name, place.likelihood, place.size, tuple(voxel.tolist()))
        for (place, name, _), voxel in zip(ranked, geometry.nearest_voxels(points), strict=True)
    ]
    for name, result in classes.items():
        for score, edit, size in result.changes.left_open:
            kind = "pinhole" if edit.kind == "wall" and not geometry.image.is_plane else "break"
            (edit,) = geometry.edits_on_input([edit])
            places.append((score, kind, name, edit.likelihood, size, edit.voxel))
    places.sort(key=lambda place: -place[0])
    return [
        Suspect(
            rank=rank,
            kind=kind,
            class_name=name,
            score=round(score, 3),
            likelihood=round(likelihood, 3),
            size=size,
            **_place(geometry.image, voxel),
        )
        for rank, (score, kind, name, likelihood, size, voxel) in enumerate(
            places[:MOST_SUSPECTS], 1
        )
    ]


def _place(image: Image, voxel: Sequence[int]) -> JSONObject:
    world = world_positions(image, voxel).round(6) + 0.0
    return {"voxel_zyx": list(voxel), "world_ras": world.tolist()}
