"""A case's result in blocks, from which a `CaseResult` can be had for any box.

<origin>/blocks.json             the sides of the blocks
         network/labels          Zarr, in the box
                 margins-N       for the Nth class, the bits of its float16 log-odds
                 summary, outline
         decoded-<digest>/edits-N/   the edits of the Nth class, by block
                          fragments  with `parts`, the cells that are sure
         temporary/              all that only a run in progress needs
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.runs import positions_in, runs_of
from nnunet_dmt._support.types import Box, Indices, Integers
from nnunet_dmt.blocks._layout import (
    MARGIN,
    Blocks,
    are_in,
    ends_of,
    flat,
    overlap,
    points_of,
    within,
)
from nnunet_dmt.blocks._tasks import Arrays, load, mapped, save
from nnunet_dmt.decoding import NO_VOXELS, ClassMap, Edit, SparseMargins, edit_id
from nnunet_dmt.images import blank, corner_of, shape_of, shifted
from nnunet_dmt.images.formats.containers import new_array, open_array
from nnunet_dmt.inference import CaseResult, Placement

BEYOND_REACH = int(np.float16(-np.inf).view(np.uint16))
_PLAIN_DOUBT = 0.2  # Of an edit that has no chance.


@dataclass(frozen=True)
class Store:
    """It holds no voxels, so every task gets one.

    Attributes:
        blank: All that is known of the result but its voxels and edits.
        edited: The classes whose edits are stored so far.
    """

    folder: Path
    blocks: Blocks
    blank: CaseResult
    decoded: str = ""
    edited: tuple[str, ...] = ()

    @property
    def network(self) -> Path:
        return self.folder / "network"

    @property
    def edits(self) -> Path:
        return self.folder / self.decoded

    @property
    def temporary(self) -> Path:
        return self.folder / "temporary"

    def number_of(self, name: str) -> int:
        return [*self.blank.scheme.classes].index(name)

    def margins_of(self, name: str) -> Path:
        return self.network / f"margins-{self.number_of(name)}"

    def edits_of(self, name: str) -> Path:
        return self.edits / f"edits-{self.number_of(name)}"

    @property
    def outline(self) -> CaseResult:
        """With blank labels. It must not be pickled, which would spell those out."""
        labels = blank(self.blocks.shape, np.uint16)
        return replace(self.blank, labels=labels, blocks=f"{self.folder.name}/{self.decoded}")

    @property
    def whole_map(self) -> ClassMap:
        """Without any voxel, for its steps and sizes."""
        own, spacing = self.blank, self.blank.placement.spacing
        nothing = np.empty(0, np.uint8), NO_VOXELS, np.empty(0, np.float32)
        return ClassMap(self.outline.labels, *nothing, own.spacing, own.unit, spacing)

    def margin(self, steps: float = MARGIN) -> Integers:
        """In voxels. Thick sections get a few, however thick."""
        return np.asarray(np.ceil(steps / self.whole_map.steps).clip(3, 2 * steps), np.int64)

    def create(self, path: Path, dtype: DTypeLike, fill_value: int = 0) -> None:
        if not (path / "zarr.json").exists():
            new_array(path, self.blocks.shape, dtype, self.blocks.chunk, fill_value=fill_value)

    def read(self, path: Path, box: Box) -> NDArray[Any]:
        try:
            return np.asarray(open_array(path)[box])
        except (FileNotFoundError, ValueError, RuntimeError) as error:
            raise DMTError(
                f"{path} is damaged or gone: {error}. Delete {self.folder}, and predict the case "
                "again with --overwrite."
            ) from None

    def write(self, path: Path, number: int, voxels: NDArray[Any]) -> None:
        open_array(path)[self.blocks.core(number)] = voxels

    def looked_up(self, path: Path, table: Path, box: Box) -> Indices:
        """Each block numbers its own from 1. `save_table` says what they stand for; 0 stays."""
        own, values = self.read(path, box), mapped(table)
        offsets = mapped(table.with_suffix(".offsets"))
        for number in self.blocks.meeting(box):
            common = overlap(self.blocks.core(number), box)
            assert common is not None
            table_here = np.append(0, values[offsets[number] : offsets[number + 1]]).astype(
                np.int32
            )
            for plane in own[within(common, box)]:
                plane[...] = table_here.take(plane)
        return own

    def placement_of(self, box: Box) -> Placement:
        whole = self.blank.placement
        return replace(whole, box=shifted(box, corner_of(whole.box)))

    def result_in(
        self, box: Box, classes: Iterable[str] = (), *, edited: bool = True
    ) -> CaseResult:
        """With the likelihood of those `classes`, and what the applied edits have in it."""
        likelihood = {}
        for name in classes:
            bits = self.read(self.margins_of(name), box).reshape(-1)
            voxels = np.flatnonzero(bits != BEYOND_REACH)
            likelihood[name] = SparseMargins(runs_of(voxels), bits[voxels].view(np.float16))
        edits = (lowered(edit, box, self.blocks.shape) for edit in self.edits_in(box) if edited)
        return replace(
            self.blank,
            placement=self.placement_of(box),
            labels=self.read(self.network / "labels", box).astype(np.uint16),
            likelihood=likelihood,
            decoded=self.edited,
            edits=tuple(edit for edit in edits if len(edit.indices)),
        )

    def class_map(self, box: Box, name: str) -> ClassMap:
        """As the edits of the classes before it have left it."""
        result = self.result_in(box, [name])
        changed = np.concatenate([NO_VOXELS, *(edit.indices for edit in result.edits)])
        return result.class_map(name, result.segmentation().labels, changed)

    def edits_in(self, box: Box) -> Iterator[Edit]:
        """The applied ones that may reach into it."""
        for folder in map(self.edits_of, self.edited):
            for number in np.flatnonzero(_reach_into(mapped(folder / "reach"), box)):
                edits, reaches = _applied_in(file := folder / str(number), file.stat().st_mtime_ns)
                yield from (edits[row] for row in np.flatnonzero(_reach_into(reaches, box)))


def save_table(file: Path, values: NDArray[Any], offsets: Integers) -> None:
    """`values` go by the numbers of all blocks in turn, which start at `offsets`."""
    save(file.with_suffix(".offsets"), offsets)
    save(file, values)


def _reach_into(reaches: Integers, box: Box) -> NDArray[np.bool_]:
    low, high = ends_of(box)
    return np.asarray(((reaches[:, 0] < high) & (reaches[:, 1] >= low)).all(axis=1))


@lru_cache(64)
def _applied_in(file: Path, _: int) -> tuple[list[Edit], Integers]:
    arrays = load(file)
    edits = unpacked(arrays)
    return [e for e in edits if e.is_applied], arrays["reaches"][[e.is_applied for e in edits]]


def packed(edits: Sequence[Edit], shape: Sequence[int]) -> dict[str, NDArray[Any]]:
    runs = [runs_of(edit.indices) for edit in edits]
    facts = [vars(e) | {"indices": len(own)} for e, own in zip(edits, runs, strict=True)]
    points = (points_of(edit.indices, shape) for edit in edits)
    reaches = [(own.min(axis=0, initial=2**62), own.max(axis=0, initial=-1)) for own in points]
    return {
        "facts": np.frombuffer(json.dumps(facts).encode(), np.uint8),
        "runs": np.concatenate([np.empty((0, 2), np.int64), *runs]),
        "reaches": np.array(reaches, np.int64).reshape(-1, 2, 3),
    }


def unpacked(arrays: Arrays) -> list[Edit]:
    edits, runs = [], arrays["runs"]
    for facts in json.loads(arrays["facts"].tobytes()):
        own, runs = runs[: facts["indices"]], runs[facts["indices"] :]
        facts |= {key: tuple(facts[key]) for key in ("voxel", "rests_on")}
        edits.append(Edit(**facts | {"indices": positions_in(own)}))
    return edits


def lifted(edit: Edit, box: Box, shape: tuple[int, ...]) -> Edit:
    """From a box into the whole, with the id that it has there."""
    indices = flat(points_of(edit.indices, shape_of(box)) + corner_of(box), shape)
    voxel = tuple(np.add(edit.voxel, corner_of(box)).tolist())
    own_id = edit_id(edit.class_name, edit.kind, shape, indices)
    return replace(edit, indices=indices, voxel=voxel, id=own_id, rests_on=())


def lowered(edit: Edit, box: Box, shape: Sequence[int]) -> Edit:
    """From the whole into a box, without the voxels that lie outside."""
    points, corner = points_of(edit.indices, shape), corner_of(box)
    indices = flat(points[are_in(box, points)] - corner, shape_of(box))
    return replace(edit, indices=indices, voxel=tuple(np.subtract(edit.voxel, corner).tolist()))


def owned(edits: Iterable[Edit], class_map: ClassMap, core: Box) -> Iterator[Edit]:
    """Those that lie in the `core` of their map. Each block removes and widens only its own."""
    for edit in edits:
        if edit.is_applied and edit.kind in ("removal", "threshold"):
            is_own = are_in(core, points_of(edit.indices, class_map.shape))
            if is_own.all():
                yield edit
            elif is_own.any():
                yield replace(class_map.edit(edit.kind, edit.indices[is_own]), chance=edit.chance)
        elif are_in(core, edit.voxel):
            yield edit


def stake_of(edit: Edit) -> tuple[int, float]:
    """The voxels that hang on it, and the chance that it is wrong as it is."""
    size = edit.size or abs(edit.voxels) or len(edit.indices)
    if edit.chance is None:
        return size, _PLAIN_DOUBT
    return size, 1 - edit.chance if edit.is_applied else edit.chance
