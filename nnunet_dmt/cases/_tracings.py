"""Where an SWC tracing lies in its image.

Programs write voxels or micrometres, and few say which. So each reading is tried: the right one
stays within the image, and runs along what stands out there.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Doubles, Integers
from nnunet_dmt.images import Image, describe_shape, millimetres_per, parse_swc_frame
from nnunet_dmt.images.formats import Swc, listing, read_swc

_WITHIN, _PARTLY_WITHIN = 0.9, 0.1  # Shares of the length.
_CLEAR_CONTRAST = 0.4
_SOME, _TIE = 0.1, 0.9  # Of a tracing on a prediction; and of the best frame's share.
_PROBES, _LEAST_OFFSET = 2000, 6
_STRAY = 0.1  # How far an axis may reach above 0, against below, and still run downwards.
_LEAST_EXTENT = 3  # Voxels. A wrong unit shrinks any tracing into the image's corner.
_STRUCTURE_IN_DEVIATIONS = 6
_AROUND = np.array([(0, np.sin(a), np.cos(a)) for a in np.arange(8) * np.pi / 4])


@dataclass(frozen=True, eq=False)
class Tracing:
    """On a grid.

    Attributes:
        points: Rows of (z, y, x), in voxels.
        radii: In the unit of the spacing.
        parents: Rows of `points`; a root has its own.
    """

    points: Doubles
    radii: Doubles
    parents: Integers
    spacing: Doubles

    @cached_property
    def lengths(self) -> Doubles:
        """From each sample to its parent."""
        steps = (self.points - self.points[self.parents]) * self.spacing
        return np.asarray(np.linalg.norm(steps, axis=1))

    def along(self, count: int) -> tuple[Doubles, Doubles]:
        """So many points and radii, evenly spread over its length."""
        ends = self.lengths.cumsum()
        if not ends[-1]:
            return self.points[:count], self.radii[:count]
        places = (np.arange(count) + 0.5) * ends[-1] / count
        rows = np.searchsorted(ends, places)
        return self.between(rows, (ends[rows] - places) / self.lengths[rows])

    def between(self, rows: NDArray[np.intp], shares: Doubles) -> tuple[Doubles, Doubles]:
        """The points and radii that lie those shares of the way from samples to their parents."""
        parents = self.parents[rows]
        points = self.points[rows] + shares[:, None] * (self.points[parents] - self.points[rows])
        return points, self.radii[rows] + shares * (self.radii[parents] - self.radii[rows])


class _Reading(NamedTuple):
    frame: str
    tracing: Tracing
    within: float
    contrast: float

    @property
    def fits(self) -> bool:
        return self.within >= (_PARTLY_WITHIN if self.contrast >= _CLEAR_CONTRAST else _WITHIN)


def place_tracing(
    path: Path, image: Image, frame: str | None, *, is_scan: bool
) -> tuple[Tracing, list[str]]:
    """With notes. `frame` is the user's word on it. An image that is no scan is a prediction."""
    swc = read_swc(path)
    unit, is_flipped = parse_swc_frame(frame or "")
    readings = _readings(swc, image, unit, is_flipped, is_scan)
    if not readings:
        raise DMTError(f"{image.path} has no voxel size to place {path} by. Give --spacing.")
    if is_scan:
        fitting = [reading for reading in readings if reading.fits]
    else:  # A poor prediction is to get a poor score, and not to fail.
        fitting = [reading for reading in readings if reading.within >= _PARTLY_WITHIN]
    ranked = sorted(fitting, key=lambda each: (-round(each.contrast, 2), each.within < _WITHIN))
    is_doubtful = is_scan and bool(ranked) and ranked[0].contrast < _CLEAR_CONTRAST
    if not ranked or (is_doubtful and not unit and _shows_structures(image)):
        raise DMTError(_why_it_misses(path, swc, image, is_flipped, bool(ranked), is_scan))
    best, *others = ranked
    is_tie = not is_scan and others and others[0].contrast >= max(_TIE * best.contrast, _SOME)
    if others and (is_doubtful or is_tie):
        raise DMTError(
            f"{path} fits {image.path} in {' and in '.join(each.frame for each in fitting)}, and "
            "that does not tell which is right. Say so with --swc."
        )
    notes = [f"Its tracing was read in {best.frame}."] * (not unit)
    notes += ["Its tracing follows nothing that stands out in the image."] * is_doubtful
    if best.within < _WITHIN:
        notes.append(f"{1 - best.within:.0%} of its tracing lies outside the image.")
    if swc.orphans:
        notes.append("Some samples of its tracing have lost their parents, and count as roots.")
    return best.tracing, notes


def _why_it_misses(
    path: Path, swc: Swc, image: Image, is_flipped: bool, is_within: bool, is_scan: bool
) -> str:
    if is_within:
        cause = "it follows nothing that stands out there"
    else:
        spans = zip("xyz", swc.points.min(axis=0), swc.points.max(axis=0), strict=True)
        reach = listing([f"{axis} from {low:.4g} to {high:.4g}" for axis, low, high in spans])
        cause = f"it has {reach}, and the image {describe_shape(image)} voxels"
    remedy = "Check that they belong together. If so, give the tracing's unit, as in --swc um"
    remedy += "." if image.spacing_known else ", and the image's --spacing."
    for flip in (is_flipped, not is_flipped):
        for other in _readings(swc, image, None, flip, is_scan):
            if other.fits and other.contrast >= _CLEAR_CONTRAST:
                remedy = f"It would fit with --swc {other.frame}{',flip-y' * flip}."
    if re.search(r"_part\d+", str(image.path and image.path.name)):
        remedy = "A part of a volume is scored against its dataset's labelsTs."
    return f"{path} misses {image.path}: {cause}. {remedy}"


def _readings(
    swc: Swc, image: Image, unit: str | None, is_flipped: bool, is_scan: bool
) -> list[_Reading]:
    """Those that differ, the likeliest first."""
    found: list[_Reading] = []
    for frame, tracing in _frames(swc, image, unit):
        if image.is_plane:
            tracing = replace(tracing, points=tracing.points * (0, 1, 1))
        if is_flipped:
            flipped = tracing.points * (1, -1, 1) + (0, image.shape[1] - 1, 0)
            tracing = replace(tracing, points=flipped)
        is_shrunk = found and np.ptp(tracing.points, axis=0).max() < _LEAST_EXTENT
        is_known = any(np.abs(tracing.points - each.tracing.points).max() < 0.5 for each in found)
        if not is_shrunk and not is_known:
            found.append(_Reading(frame, tracing, *_agreement(tracing, image, is_scan)))
    return found


def _frames(swc: Swc, image: Image, unit: str | None) -> Iterator[tuple[str, Tracing]]:
    """Where a header states the frame, only what agrees with that."""
    spacing = np.array(image.spacing)
    # Neurolucida counts y and z from 0 downwards.
    points = (
        swc.points * np.where(swc.points.max(axis=0) <= -_STRAY * swc.points.min(axis=0), -1, 1)
    )[:, ::-1]
    stated = (swc.unit or "").casefold()
    if not unit and swc.voxel_size is not None:
        radii = swc.radii / swc.voxel_size[0] * spacing[2]
        in_voxels = points / swc.voxel_size[::-1]
        yield "its own voxel size", Tracing(in_voxels, radii, swc.parents, spacing)
    if unit or stated == "ras":
        frames = [unit or stated]
    elif stated.startswith(("pixel", "voxel")):
        frames = ["voxels"]
    elif swc.voxel_size is not None:
        frames = [stated] if millimetres_per(stated) else []
    else:
        frames = ["voxels", "um", "mm", "nm", *(("ras", "lps") if image.orientation else ())]
    for frame in frames:
        if frame == "voxels":
            yield frame, Tracing(points, swc.radii * spacing[2], swc.parents, spacing)
        elif frame in ("ras", "lps"):
            in_ras = swc.points * ((1, 1, 1) if frame == "ras" else (-1, -1, 1))
            yield frame, Tracing(image.voxels_at(in_ras), swc.radii, swc.parents, spacing)
        elif image.spacing_known and (size := millimetres_per(frame)):
            yield frame, Tracing(points * size / spacing, swc.radii * size, swc.parents, spacing)


def _agreement(tracing: Tracing, image: Image, is_scan: bool) -> tuple[float, float]:
    """The share of its length within the image, and how steadily that differs from its sides.

    In a prediction, the latter is the share that lies on it.
    """
    points, radii = tracing.along(_PROBES)
    last = np.subtract(image.shape, 1)
    within = ((points > -1.5) & (points < last + 1.5)).all(axis=1)
    if not within.any():
        return 0.0, 0.0
    offsets = np.maximum(3 * radii[within] / tracing.spacing[2], _LEAST_OFFSET)
    beside = points[within] + offsets[:, None] * _AROUND[:, None]

    def values_at(places: Doubles) -> Doubles:
        voxels = np.moveaxis(places.round().clip(0, last).astype(np.intp), -1, 0)
        return np.asarray(image.array[:, *voxels], float)

    if not is_scan:
        return float(within.mean()), float(np.mean(values_at(points[within]) != 0))
    signs = np.sign(values_at(points[within]) - np.median(values_at(beside), axis=1))
    return float(within.mean()), float(np.abs(signs.mean(axis=1)).max())


def _shows_structures(image: Image) -> bool:
    """Whether anything stands out from the noise, as a stained neurite does."""
    for channel in image.array:
        sample = channel.reshape(-1)[:: channel.size // 2**21 * 2 + 1].astype(np.float32)
        deviations = np.abs(sample - np.median(sample))
        usual, rare = np.percentile(deviations, (68, 99.99))
        if rare > _STRUCTURE_IN_DEVIATIONS * usual:
            return True
    return False
