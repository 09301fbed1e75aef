"""A result with a person's verdicts on its edits and suspects."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Integers
from nnunet_dmt.decoding import NO_VOXELS, Decoding, Edit, grouped, too_small
from nnunet_dmt.inference._case_result import CaseResult
from nnunet_dmt.metrics import class_mask

Verdict = Literal["accept", "reject", "unsure"]
"""An accepted edit is made, and a rejected one is not. An unsure one stays as it was."""

_CUT_RADII, _CUT_MARGIN = (0, 1, 2, 3, 5, 8), 12  # In voxels.
_CUBE = np.indices((3, 3, 3)).reshape(3, -1).T - 1


def all_edits(result: CaseResult) -> list[Edit]:
    return [*result.edits, *(result.cells.edits if result.cells else ())]


def with_edits_kept(result: CaseResult, earlier: Iterable[Edit]) -> CaseResult:
    """With those as suspects, which other rules did not propose again. Only local ones can be."""
    known = {edit.id for edit in result.edits}
    kept = (
        edit.left_open(edit.score, edit.size)
        for edit in earlier
        if edit.id not in known and edit.kind not in ("merge", "threshold")
    )
    return replace(result, edits=(*result.edits, *kept))


def decided(edit: Edit, verdict: Verdict | None) -> Edit:
    if verdict == "accept":
        size = edit.size if edit.kind == "merge" else len(edit.indices)
        voxels = edit.voxels or (size or 0) * (-1 if edit.kind == "removal" else 1)
        return replace(edit, is_applied=True, voxels=voxels)
    return replace(edit, is_applied=False) if verdict == "reject" else edit


def reviewed(result: CaseResult, verdicts: Mapping[str, Verdict]) -> CaseResult:
    """What hung on a rejected edit goes too, unless it was accepted or can stand alone."""
    if not verdicts:
        return result
    rejected = [edit for edit in result.edits if verdicts.get(edit.id) == "reject"]
    supports = {edit.id for edit in rejected if edit.kind != "bridge"}
    proposed_again = _same_gaps(result.edits, rejected)

    def settled(edit: Edit) -> Edit:
        is_baseless = edit.id in proposed_again or supports.intersection(edit.rests_on)
        verdict = verdicts.get(edit.id)
        return decided(edit, "reject" if is_baseless and verdict != "accept" else verdict)

    edits = list(map(settled, result.edits))
    undone = [
        old for old, new in zip(result.edits, edits, strict=True) if old.is_applied > new.is_applied
    ]
    cut = [edit for edit in undone if edit.joins]
    cells = result.cells and replace(result.cells, edits=tuple(map(settled, result.cells.edits)))
    result = replace(result, edits=tuple(_cut_through(result, edits, cut)), cells=cells)
    for name in dict.fromkeys(edit.class_name for edit in cut):
        result = _without_orphans(result, name, cut, verdicts)
    return result


def _same_gaps(edits: Sequence[Edit], rejected: Sequence[Edit]) -> set[str]:
    """The joins that mostly lie on a rejected one, as other rules may draw it otherwise."""
    gone = np.unique(np.concatenate([NO_VOXELS, *(e.indices for e in rejected if e.joins)]))
    if not len(gone):
        return set()
    return {
        edit.id
        for edit in edits
        if edit.joins
        and edit.is_applied
        and 2
        * np.count_nonzero(gone.take(gone.searchsorted(edit.indices), mode="clip") == edit.indices)
        > len(edit.indices)
    }


def _cut_through(result: CaseResult, edits: Sequence[Edit], cut: Sequence[Edit]) -> Iterator[Edit]:
    """A lower threshold may close a rejected bridge's gap too, so there it gives way."""
    for edit in edits:
        if edit.kind == "threshold" and edit.is_applied and not edit.removes:
            for bridge in (each for each in cut if edit.id in each.rests_on):
                indices = _opened(result, edit.indices, bridge)
                edit = replace(edit, indices=indices, voxels=len(indices))
        yield edit


def _opened(result: CaseResult, widened: Integers, bridge: Edit) -> Integers:
    """Without as much of it around the bridge as it takes to part what that joined."""
    from scipy import ndimage

    shape = result.labels.shape
    points = np.transpose(np.unravel_index(bridge.indices, shape))
    if not len(points):
        return widened
    low, high = (
        (points.min(0) - _CUT_MARGIN).clip(0),
        np.minimum(points.max(0) + _CUT_MARGIN, shape),
    )
    box = np.ravel_multi_index(np.ix_(*map(range, low, high)), shape)
    own = class_mask(result.labels.reshape(-1)[box], result.scheme.classes[bridge.class_name])
    added, away = (
        np.isin(box, widened),
        ndimage.distance_transform_edt(~np.isin(box, bridge.indices)),
    )
    cube, ends = np.ones((3, 3, 3)), own & (away < 2)

    def pieces(mask: NDArray[np.bool_]) -> int:
        return len(np.unique(ndimage.label(mask, cube)[0][ends]))

    wanted = pieces(own)
    enough = (r for r in _CUT_RADII if pieces(own | (added & (away > r))) >= wanted)
    radius = next(enough, _CUT_RADII[-1])
    return np.setdiff1d(widened, box[away <= radius], assume_unique=True)


def _without_orphans(
    result: CaseResult, name: str, cut: Sequence[Edit], verdicts: Mapping[str, Verdict]
) -> CaseResult:
    """Specks that only those joins kept are removed, with the bridges among them."""
    class_map, own = result.class_map(name), [e for e in result.edits if e.class_name == name]
    voxels = np.flatnonzero(class_map.mask(own))
    if not len(voxels):
        return result
    piece = class_map.pieces(voxels)

    def pieces_at(indices: Iterable[Integers]) -> Integers:
        wanted = np.concatenate([NO_VOXELS, *indices])
        rows = voxels.searchsorted(wanted).clip(max=len(voxels) - 1)
        return np.asarray(piece[rows[voxels[rows] == wanted]], np.int64)

    decoding = result.plan.decodings.get(name) or Decoding(method="tubes")
    is_speck = too_small(np.bincount(piece) * class_map.voxel_size, decoding.min_size)
    is_orphan = np.zeros(len(is_speck), np.bool_)
    is_orphan[
        pieces_at(beside(e.indices, class_map.shape) for e in cut if e.class_name == name)
    ] = True
    kept = (e for e in own if verdicts.get(e.id) == ("reject" if e.removes else "accept"))
    is_orphan[pieces_at(edit.indices for edit in kept)] = False
    is_gone = (is_orphan & is_speck)[piece]
    gone = voxels[is_gone]

    def without(edit: Edit) -> Edit:
        if edit.class_name != name or edit.removes or not edit.is_applied or not len(gone):
            return edit
        if not (is_lost := np.isin(edit.indices, gone)).any():
            return edit
        if edit.kind != "threshold":
            return replace(edit, is_applied=False)
        return replace(edit, indices=edit.indices[~is_lost], voxels=int((~is_lost).sum()))

    is_predicted = class_map.margins_at(gone) > 0
    removals = (
        class_map.edit("removal", speck)
        for speck in grouped(gone[is_predicted], piece[is_gone][is_predicted])
    )
    return replace(result, edits=(*map(without, result.edits), *removals))


def beside(indices: Integers, shape: tuple[int, ...]) -> Integers:
    """Those voxels and all their neighbours, some of them repeatedly."""
    points = np.transpose(np.unravel_index(indices, shape))[:, None] + _CUBE
    return np.asarray(np.ravel_multi_index(tuple(points.reshape(-1, 3).T), shape, "clip"), np.int64)
