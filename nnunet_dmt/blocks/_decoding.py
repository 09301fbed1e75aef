"""The edits and suspects of all classes, by block, and the weightiest of them for the outline."""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nnunet_dmt._support.types import Box, Doubles
from nnunet_dmt.blocks._layout import are_in, ends_of, points_of, within
from nnunet_dmt.blocks._store import Store, lifted, owned, packed, stake_of, unpacked
from nnunet_dmt.blocks._tasks import Arrays, Runner, load, save
from nnunet_dmt.blocks._tubes import decode_tubes
from nnunet_dmt.decoding import Decoding, Edit, Mending, default_decoding, find_suspects
from nnunet_dmt.inference import DecodingPlan

MOST_EDITS, MOST_SUSPECTS = 1000, 200  # That the report and the review have.
_SAMPLE_SIDE, _SUSPECTS_MARGIN = 256, 16
_FORMS = ("tubes", "sheets")


def decode(
    store: Store, voxels: Doubles, runner: Runner
) -> tuple[Store, dict[str, Mending], list[Path]]:
    """One class after the other. `voxels` has each block's of each. Returns the edits' files."""
    plan, mending, all_files = store.blank.plan, {}, list[Path]()
    for name, chosen in plan.decodings.items():
        counts, longest = voxels[:, store.number_of(name)], plan.longest_bridges.get(name, math.inf)
        if (decoding := chosen or _default_decoding(store, name, counts, runner)) is None:
            continue
        if (decoding := decoding.within(longest)).method == "sheets":
            each = ((store, number, name, decoding) for number in store.blocks)
            files = runner.map(store.edits_of(name), _decode_sheets, each, 0.4)
        else:
            files = decode_tubes(store, name, decoding, longest, runner)
        reach, joins, changed = np.empty((len(files), 2, 3), np.int64), 0, 0
        for own, arrays in zip(reach, map(load, files), strict=True):
            own[0] = arrays["reaches"][:, 0].min(axis=0, initial=2**62)
            own[1] = arrays["reaches"][:, 1].max(axis=0, initial=-1)
            done = Mending.of(unpacked(arrays), 0)
            joins, changed = joins + done.joins, changed + done.voxels
        save(store.edits_of(name) / "reach", reach)
        mending[name] = Mending(joins=joins, voxels=changed, size=int(counts.sum()))
        store, all_files = replace(store, edited=(*store.edited, name)), all_files + files
    return store, mending, all_files


def _default_decoding(store: Store, name: str, counts: Doubles, runner: Runner) -> Decoding | None:
    """By the form that the class has around three of the blocks that hold most of it."""
    blocks, fullest = store.blocks, np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    sides, boxes = (
        np.minimum(_SAMPLE_SIDE ** (3 / max(np.greater(blocks.shape, 1).sum(), 2)), blocks.shape),
        {},
    )
    for number in fullest[np.arange(3) * len(fullest) // 4] if len(fullest) else [0]:
        low = (sum(ends_of(blocks.core(number))) - sides.astype(int)) // 2
        low = low.clip(0, blocks.shape - sides.astype(int))
        boxes[*low] = blocks.clipped(low, low + sides.astype(int))
    folder = store.temporary / store.decoded / f"form-{store.number_of(name)}"
    files = runner.map(folder, _form, ((store, box, name) for box in boxes.values()), 0.02)
    votes = [str(load(file)["form"]) for file in files]
    form = max(_FORMS, key=votes.count)
    return default_decoding(form, blocks.shape) if form in votes else None  # type: ignore[arg-type]


def _form(store: Store, box: Box, name: str) -> Arrays:
    decoding = store.blank.plan.decoding_of(store.class_map(box, name))
    return {"form": np.array(decoding.method if decoding else "")}


def _decode_sheets(store: Store, number: int, name: str, decoding: Decoding) -> Arrays:
    """A speck that reaches the core is smaller than the margin, so the region sees it whole."""
    blocks, core = store.blocks, store.blocks.core(number)
    class_map = store.class_map(region := blocks.grown(core, store.margin()), name)
    plan = replace(store.blank.plan, decodings={name: decoding})
    edits = owned(
        plan.edits_of(class_map, store.blank.scheme) or (), class_map, within(core, region)
    )
    return packed([lifted(edit, region, blocks.shape) for edit in edits], blocks.shape)


def find_all_suspects(store: Store, names: Sequence[str], runner: Runner) -> list[Path]:
    each = ((store, number, names) for number in store.blocks if names)
    return runner.map(store.temporary / store.decoded / "suspects", _suspects, each, 0.3)


def _suspects(store: Store, number: int, names: Sequence[str]) -> Arrays:
    blocks, core = store.blocks, store.blocks.core(number)
    region = blocks.grown(core, margin := store.margin(_SUSPECTS_MARGIN))
    seen_whole, edits = within(blocks.grown(core, margin - 1), region), []
    for name in names:
        result = replace(store.result_in(region, [name], edited=False), plan=DecodingPlan())
        for edit in find_suspects(class_map := result.class_map(name)):
            points = points_of(edit.indices, class_map.shape)
            if are_in(within(core, region), edit.voxel) and are_in(seen_whole, points).all():
                edits.append(lifted(edit, region, blocks.shape))
    return packed(edits, blocks.shape)


def edits_in(files: Sequence[Path]) -> Iterator[Edit]:
    return (edit for file in files for edit in unpacked(load(file)))


def weightiest(edits: Iterator[Edit]) -> tuple[list[Edit], int]:
    """The edits and suspects that most deserve a look, and how many edits were made in all."""
    heaps: tuple[list[tuple[float, int, Edit]], ...] = ([], [])
    made = 0
    for number, edit in enumerate(edits):
        if edit.kind != "threshold":  # Each block has its own, and they are no places to look at.
            made += edit.is_applied
            weight = math.prod(stake_of(edit)) if edit.is_applied else edit.score
            heapq.heappush(heap := heaps[edit.is_applied], (weight, -number, edit))
            if len(heap) > (MOST_EDITS if edit.is_applied else MOST_SUSPECTS):
                heapq.heappop(heap)
    return [edit for heap in heaps for *_, edit in sorted(heap, reverse=True)], made
