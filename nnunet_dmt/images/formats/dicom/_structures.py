"""RT structure sets: outlines in the patient's coordinates, filled on an image's grid."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydicom import uid

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Doubles
from nnunet_dmt.images._grid import LPS_TO_RAS
from nnunet_dmt.images._image import Image
from nnunet_dmt.images._limits import truncated
from nnunet_dmt.images._segments import SegmentCanvas, printable_name
from nnunet_dmt.images.formats.dicom._dataset import read_dicom
from nnunet_dmt.images.formats.dicom._frames import without_warnings

# In voxels. Coordinates are written with few decimals.
_OFF_THE_SLICE, _ON_THE_OUTLINE = 0.25, 0.02


class _OffTheSlicesError(Exception):
    pass


class _Structure(NamedTuple):
    name: str
    outlines: list[Doubles]  # The closed ones, as points in LPS.
    alternates: bool  # Wherever two outlines overlap there is a hole, by the file's own word.


def is_structure_set(path: Path) -> bool:
    with without_warnings(), suppress(Exception):  # Reading the case will name any damage.
        header = read_dicom(path, specific_tags=["SOPClassUID"])
        return bool(header.get("SOPClassUID") == uid.RTStructureSetStorage)
    return False


def read_structure_set(path: Path, image: Image) -> Image:
    """A voxel belongs to a structure if its centre lies inside or on the outline.

    An outline within another of its structure is a hole.
    """
    if image.affine is None:
        raise DMTError(
            f"{path} is an RT structure set, and {image.path} has no position in space for its "
            "outlines. Give the DICOM series that they were drawn on."
        )
    try:
        with without_warnings():
            structures, left_out = _structures(read_dicom(path))
    except DMTError:
        raise
    except Exception as error:
        raise truncated(path, f"its outlines are not valid ({type(error).__name__})") from None
    if not structures:
        raise DMTError(
            f"{path} is an RT structure set with no closed outline. Export it again with its "
            "structures, or move it away."
        )
    to_voxels, notes, is_on_image = np.linalg.solve(image.affine, LPS_TO_RAS), [], False
    outlines = {}
    for number, structure in structures.items():
        own = [(p @ to_voxels[:3, :3].T + to_voxels[:3, 3])[:, ::-1] for p in structure.outlines]
        try:
            outlines[number] = [(zyx, _on_a_slice(zyx, image)) for zyx in own]
        except _OffTheSlicesError:
            notes.append(f"{structure.name} was left out: it lies between or across the slices.")
    if 2 * len(outlines) < len(structures):  # The rest lie on slices by chance.
        raise _elsewhere(path, image)
    canvas = SegmentCanvas(path, image.shape, {n: structures[n].name for n in outlines})
    for number, own_outlines in outlines.items():
        structure, slices = structures[number], defaultdict(list)
        for zyx, placed in own_outlines:
            if placed:
                slices[placed[0]].append(placed[1])
            if not placed or (zyx < -1).any() or (zyx > image.shape).any():
                notes.append(f"{structure.name} goes beyond the image.")
        indices = sorted(index for _, index in slices)
        if len(indices) > 2 and np.diff(indices).min() > 1:
            notes.append(f"{structure.name} skips slices, which were left empty.")
        for (axis, index), polygons in slices.items():
            shape = image.shape[:axis] + image.shape[axis + 1 :]
            mask = _filled(polygons, shape, structure.alternates)
            canvas.paint(number, mask, (slice(None),) * axis + (index,))
        is_on_image |= bool(slices)
    if not is_on_image:
        raise _elsewhere(path, image)
    if left_out:
        notes.append(f"Points and open lines were left out: {', '.join(left_out)}.")
    grid = replace(image, path=path, format="dicom", header=None, notes=(), layers=())
    unplaced = tuple(own.name for number, own in structures.items() if number not in outlines)
    return replace(canvas.finished(grid), naming="names", unplaced=unplaced).noting(*notes)


def _structures(dataset: Any) -> tuple[dict[int, _Structure], list[str]]:
    """By a number from 1; and the names of those that have points or open lines."""
    listed = {
        int(r.ROINumber): r.get("ROIName") for r in dataset.get("StructureSetROISequence", ())
    }
    shift = 1 - min([1, *listed])
    structures: dict[int, _Structure] = {}
    left_out = []
    for entry in dataset.get("ROIContourSequence") or ():
        number = int(entry.ReferencedROINumber)
        name, contours = printable_name(listed[number], number), entry.get("ContourSequence") or ()
        closed = [c for c in contours if str(c.ContourGeometricType).startswith("CLOSED")]
        if closed:
            new = _Structure(name, [], closed[0].ContourGeometricType == "CLOSEDPLANAR_XOR")
            structures.setdefault(number + shift, new).outlines.extend(map(_points, closed))
        if len(closed) < len(contours):
            left_out.append(name)
    return structures, left_out


def _points(contour: Any) -> Doubles:
    values = contour.ContourData
    if isinstance(values, bytes):  # Over 64 KiB, explicit syntaxes cannot mark them as decimals.
        values = values.strip(b" \0").split(b"\\")
    points = np.array(values, float).reshape(-1, 3)
    if not np.isfinite(points).all() or not len(points):
        raise ValueError
    return points


def _on_a_slice(zyx: Doubles, image: Image) -> tuple[tuple[int, int], Doubles] | None:
    """The axis and the index of the outline's slice, and its points there; None if beyond all."""
    is_flat = np.ptp(zyx, axis=0) <= _OFF_THE_SLICE
    if not is_flat.any():
        raise _OffTheSlicesError
    # Outlines a voxel wide are flat in two ways, and then lie in the image's own slices.
    axis = int(is_flat.argmax())
    places = image.offsets if axis == 0 else np.arange(image.shape[axis])
    depth, ends = zyx[:, axis].mean(), np.subtract(image.shape, 1)
    index = int(np.abs(places - depth).argmin())
    if (zyx.max(axis=0) < -_OFF_THE_SLICE).any() or (zyx.min(axis=0) > ends + _OFF_THE_SLICE).any():
        return None
    if abs(places[index] - depth) > _OFF_THE_SLICE or (axis and image.slice_offsets):
        raise _OffTheSlicesError
    return (axis, index), np.delete(zyx, axis, 1)


def _elsewhere(path: Path, image: Image) -> DMTError:
    return DMTError(
        f"The outlines of the RT structure set {path} do not lie on the slices of {image.path}. "
        "Give the series that they were drawn on."
    )


def _filled(
    polygons: list[Doubles], shape: tuple[int, ...], alternates: bool = False
) -> NDArray[np.bool_]:
    """Outlines that only overlap, or that repeat each other, make no hole unless they alternate."""
    inside, on_outlines = np.zeros(shape, np.bool_), np.zeros(shape, np.bool_)
    areas: dict[bytes, float] = {}  # By the voxels covered. A repeat may have other vertices.
    for points in sorted(polygons, key=lambda points: -np.ptp(points, axis=0).prod()):
        own, on_outline = _polygon(points, shape)
        (y, x), covered = points.T, np.packbits(own | on_outline).tobytes()
        area = abs(y @ np.roll(x, 1) - x @ np.roll(y, 1)) / 2
        if np.isclose(areas.get(covered, -1), area, rtol=1e-3):
            continue
        areas[covered] = area
        is_hole = alternates or (inside | on_outlines)[own & ~on_outline].all()
        inside = inside ^ own if is_hole else inside | own
        on_outlines |= on_outline
    return inside | on_outlines


def _polygon(
    points: Doubles, shape: tuple[int, ...]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Its inside and its outline. An edge that crosses a row switches the rest of it over."""
    switches, on_outline = np.zeros((shape[0], shape[1] + 1), np.uint8), np.zeros(shape, np.bool_)
    points = np.where(np.abs(points - points.round()) < _ON_THE_OUTLINE, points.round(), points)
    starts, ends = points, np.roll(points, -1, axis=0)
    rows, places, is_last = _crossings(starts, ends, shape[0])
    columns = np.ceil(places).clip(0, shape[1]).astype(int)
    np.bitwise_xor.at(switches, (rows[~is_last], columns[~is_last]), 1)
    for view, order in ((on_outline, [0, 1]), (on_outline.T, [1, 0])):
        rows, places, _ = _crossings(starts[:, order], ends[:, order], len(view))
        nearest = places.round().clip(0, view.shape[1] - 1)
        is_hit = np.abs(places - nearest) < _ON_THE_OUTLINE
        view[rows[is_hit], nearest[is_hit].astype(int)] = True
    return np.bitwise_xor.accumulate(switches, axis=1)[:, :-1] != 0, on_outline


def _crossings(
    starts: Doubles, ends: Doubles, height: int
) -> tuple[NDArray[np.int64], Doubles, NDArray[np.bool_]]:
    """Each row that an edge meets, where, and whether the edge just ends there, on its far side."""
    low, high = np.minimum(starts[:, 0], ends[:, 0]), np.maximum(starts[:, 0], ends[:, 0])
    first, last = np.ceil(low).clip(0, height), np.floor(high).clip(-1, height - 1)
    counts = np.maximum(last - first + 1, 0).astype(np.int64)
    edge = np.repeat(np.arange(len(starts)), counts)
    rows = first[edge] + np.arange(len(edge)) - np.repeat(counts.cumsum() - counts, counts)
    rise, run = (ends - starts)[edge].T
    places = starts[edge, 1] + (rows - starts[edge, 0]) * run / np.where(rise, rise, 1)
    return rows.astype(np.int64), places, rows == high[edge]
