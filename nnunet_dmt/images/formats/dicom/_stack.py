"""The grid of a DICOM series, measured from the positions of its frames."""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Doubles
from nnunet_dmt.images._grid import LPS_TO_RAS
from nnunet_dmt.images._image import STEP_IS_GUESSED
from nnunet_dmt.images.formats.dicom._frames import ON_EVERY_SLICE, DicomFrame

# Scanners round positions, some to a hundredth of a millimetre, and anonymisers round cosines.
_STEP_TOLERANCE, _ROUNDING_MM, _ROUNDING_OF_COSINES = 0.02, 0.011, 0.02
_SAME_POSITION_MM = 1e-4
_MAX_TILT_DEGREES = 0.1


class Stack(NamedTuple):
    slice_of: list[int]  # For each frame.
    spacing: tuple[float, float, float]
    affine: Doubles | None
    slice_offsets: tuple[float, ...] | None = None
    notes: tuple[str, ...] = ()


def plane_axes(frame: DicomFrame) -> tuple[Doubles, Doubles, Doubles]:
    """Unit vectors in LPS: along a row, along a column, and their normal."""
    cosines = np.array(frame.orientation, float).reshape(2, 3)
    along_row, along_column = (v / np.linalg.norm(v) for v in cosines)
    if abs(skew := along_row @ along_column) < _ROUNDING_OF_COSINES:
        along_column = (along_column - skew * along_row) / np.sqrt(1 - skew**2)
    normal = np.cross(along_row, along_column)
    return along_row, along_column, normal / np.linalg.norm(normal)


def measure_stack(frames: list[DicomFrame], source: Path, *, is_segmentation: bool) -> Stack:
    """Order frames by position. A segmentation's slices may repeat or be left out."""
    first = frames[0]
    y, x = map(float, first.pixel_spacing or (1, 1))
    if any(not frame.position or not frame.orientation for frame in frames):
        if len(frames) == 1 or (
            is_segmentation and len({f.segment_number for f in frames}) == len(frames)
        ):
            return Stack([0] * len(frames), (1.0, y, x), None)
        raise DMTError(
            f"{source} has {len(frames)} frames without positions in space, like a cine loop or "
            "screenshots. Export it as a volume, or each frame as a picture."
        )
    cosines = np.array([frame.orientation for frame in frames], float)
    sizes = np.array([frame.pixel_spacing or (1, 1) for frame in frames], float)
    if np.ptp(cosines, axis=0).max() > 1e-3 or not np.allclose(sizes, (y, x), rtol=1e-3, atol=0):
        raise DMTError(f"{source} mixes slice orientations or pixel sizes. Separate the stacks.")

    along_row, along_column, normal = plane_axes(first)
    positions = np.array([frame.position for frame in frames], float)
    order = np.argsort(positions @ normal, kind="stable")
    origin = positions[order[0]]
    shifts = positions[order] - origin
    opens_slice = np.diff(shifts @ normal, prepend=-np.inf) > _SAME_POSITION_MM
    depths = shifts[opens_slice] @ normal
    if len(depths) < len(frames) and not is_segmentation:
        raise DMTError(
            f"{source} has {len(frames)} images at {len(depths)} positions: several time "
            "points, echoes or b-values. Put one of them in a folder of its own."
        )

    indices, offsets, notes = np.arange(len(depths)), None, list[str]()
    may_omit = is_segmentation and first.header.get("ContentDescription") != ON_EVERY_SLICE
    if may_omit:
        indices, notes = _with_omitted_slices(depths, first)
    step = depths[-1] / indices[-1] if indices[-1] else first.stated_step or 1.0
    if not _is_even(depths, indices, step):
        steps = np.diff(depths)
        listed = ", ".join(f"{size:g}" for size in np.unique(steps.round(2))[:6])
        if not is_segmentation and (missing := _missing_slices(steps, [frames[i] for i in order])):
            raise DMTError(
                f"{source} has {missing} missing slice{'s' * (missing > 1)} (uneven steps of "
                f"{listed} mm). Export the whole series again."
            )
        offsets = tuple((depths / step).tolist())
        notes.append(
            f"Its slices lie at uneven steps ({listed} mm), and are resampled wherever an even "
            "grid is needed."
        )
        if may_omit:
            notes.append("If it leaves out empty slices, those around them count as neighbours.")

    drift = _drift(shifts, normal, min(y, x), source)
    if drift.any():
        tilt = np.degrees(np.arctan(np.linalg.norm(drift)))
        notes.append(f"It has a gantry tilt of {tilt:.1f}°, and was read as a sheared grid.")
    across = (normal + drift) * step
    affine = np.eye(4)
    affine[:3] = np.column_stack([along_row * x, along_column * y, across, origin])
    slice_of = indices[np.cumsum(opens_slice) - 1][np.argsort(order)]
    spacing = (float(step * np.sqrt(1 + drift @ drift)), y, x)
    return Stack(slice_of.tolist(), spacing, LPS_TO_RAS @ affine, offsets, tuple(notes))


def _is_even(depths: Doubles, indices: NDArray[np.int_], step: float) -> bool:
    tolerance = min(_STEP_TOLERANCE * step + _ROUNDING_MM, step / 10)
    return bool(np.abs(depths - indices * step).max() <= tolerance)


def _with_omitted_slices(depths: Doubles, frame: DicomFrame) -> tuple[NDArray[np.int_], list[str]]:
    """The slices' places in an even grid that has room for empty ones, if there is such a grid.

    A SEG does not hold its scan's positions. It may list all the scan's slices, or just its own.
    """
    neighbours = np.arange(len(depths))
    if len(depths) < 2:
        return neighbours, []
    sources = frame.header.get("ReferencedSeriesSequence") or ()
    listed = sum(len(own.get("ReferencedInstanceSequence") or ()) for own in sources)
    for unit in filter(None, (frame.stated_step, np.diff(depths).min(), frame.thickness)):
        step = depths[-1] / max(1, round(depths[-1] / unit))
        indices: NDArray[np.int_] = np.round(depths / step).astype(int)
        jumps = np.diff(indices)
        if not (jumps.all() and _is_even(depths, indices, step)):
            continue
        has_gaps = jumps.max() > 1
        if listed > indices[-1] and has_gaps:
            return indices, []
        # Anatomy does not come and go with every slice, three times running; a protocol may.
        is_regular = (jumps[2:] > 1) & (jumps[2:] == jumps[1:-1]) & (jumps[2:] == jumps[:-2])
        if listed and is_regular.any() and (jumps == 1).any():
            break
        is_wide = not frame.stated_step and 0 < 1.5 * frame.thickness < step
        guess = f"{STEP_IS_GUESSED}: {step:.3g} mm, with empty slices in any wider gap."
        return indices, [f"{guess} Give the scan with --image."] * bool(has_gaps or is_wide)
    return neighbours, []


def _drift(shifts: Doubles, normal: Doubles, pixel: float, source: Path) -> Doubles:
    """How far the slices move within their plane, per millimetre of depth."""
    depths = shifts @ normal
    sideways = shifts - np.outer(depths, normal)
    furthest = np.linalg.norm(sideways, axis=1).max()
    if np.degrees(np.arctan2(furthest, depths[-1])) <= _MAX_TILT_DEGREES or furthest <= pixel / 10:
        return np.zeros(3)
    drift: Doubles = sideways[-1] / max(depths[-1], _SAME_POSITION_MM)
    if (off := np.linalg.norm(sideways - np.outer(depths, drift), axis=1).max()) > pixel / 2:
        raise DMTError(
            f"The slices of {source} do not lie along one line: some are shifted by {off:.3g} mm "
            "within their plane. Separate the stacks."
        )
    return drift


def _missing_slices(steps: Doubles, frames: list[DicomFrame]) -> int:
    """How many slices were lost from an uneven series; 0 if its protocol has several steps.

    A jump in the slices' numbers proves a loss. Their lack of one proves little, since exports
    renumber. So the steps are also split into runs of one size, and a run is a loss if it is

        2 2 [4] 2       one wide step, unless it leads into a run of wider ones: 2 2 [4] 6 6
        2 [4 4] 2       a multiple of the step on both its sides, and the slices have no numbers

    unless the slices there are thicker too.
    """
    jumps = np.diff([frame.number for frame in frames])
    numbered = (jumps > 0).all() or (jumps < 0).all()
    if numbered:
        jumps = np.abs(jumps) / np.abs(jumps).min()
        # A second acquisition may start at 101, with no room for all the slices in between.
        lost = (jumps >= 2) & (steps / jumps > 0.45 * steps[jumps == 1].min())
        if lost.any():
            return int((jumps[lost] - 1).sum())

    changes = np.flatnonzero(~np.isclose(steps[1:], steps[:-1], rtol=0.05, atol=2 * _ROUNDING_MM))
    runs = [range(*ends) for ends in pairwise([0, *(changes + 1), len(steps)])]
    thickness = np.array([frame.thickness for frame in frames])
    missing = 0
    for index, run in enumerate(runs):
        step = steps[run[0]]
        beside = runs[max(index - 1, 0) : index] + runs[index + 1 : index + 2]
        finer = [other for other in beside if step > 1.9 * steps[other[0]]]
        if not finer:
            continue
        base = max(finer, key=lambda other: steps[other[0]])
        multiple = step / steps[base[0]]
        is_whole = abs(multiple - round(multiple)) < 0.1
        if len(run) == 1:
            leads_on = any(len(other) > 1 and steps[other[0]] > step for other in beside)
            is_loss = not leads_on and (is_whole or len(finer) == len(beside))
        else:
            is_loss = is_whole and len(finer) == 2 and not numbered
        thickest = thickness[run.start : run.stop + 1].max()
        thickens = 0 < 1.1 * thickness[base.start : base.stop + 1].min() < thickest
        if is_loss and not (thickens and step < 1.5 * thickest):
            missing += len(run) * (round(multiple) - 1)
    return missing
