"""A case's edits and suspects, in the order of what is at stake times the doubt."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from nnunet_dmt.decoding import Edit
from nnunet_dmt.inference import CaseResult, all_edits
from nnunet_dmt.reports import counted, show_size
from nnunet_dmt.review._pieces import Pieces

_SPECK_LENGTH = 12  # In finest steps. Shorter removals and fillings are decided in bulk.
_LOOP_STAKE = 0.01  # As a share of the class.
_PLAIN_DOUBT, _LEAST_DOUBT = 0.2, 0.05  # Of an edit that has no chance, and of any.


class Item(NamedTuple):
    """One decision. Specks in bulk have several `edits`, the weightiest first.

    Attributes:
        weight: The share of the class that is at stake, times the chance that it is wrong as it is.
        pieces: Those of the class that it affects.
    """

    edits: tuple[Edit, ...]
    title: str
    stake: str
    weight: float
    pieces: tuple[int, ...] = ()

    @property
    def id(self) -> str:
        return self.edits[0].id + ("+" if self.edits[1:] else "")


def queue_of(result: CaseResult, pieces: Mapping[str, Pieces] | None) -> list[Item]:
    """`pieces` are by class. A case in blocks has none, and its edits tell what hangs on them."""
    steps = zip(result.placement.spacing, result.labels.shape, strict=True)
    finest = min((step for step, size in steps if size > 1), default=1)
    items: list[Item] = []
    specks: dict[tuple[str, str], list[Item]] = defaultdict(list)
    for edit in all_edits(result):
        item = _item(result, edit, pieces)
        is_small = edit.kind in ("removal", "filling") and edit.is_applied
        if is_small and edit.length < _SPECK_LENGTH * finest:
            specks[edit.class_name, edit.kind].append(item)
        else:
            items.append(item)
    items += _in_bulk(specks)
    return sorted(items, key=lambda item: (-item.weight, item.id))


def _in_bulk(specks: Mapping[tuple[str, str], list[Item]]) -> Iterator[Item]:
    for (name, kind), own in specks.items():
        if len(own) == 1:
            yield own[0]
            continue
        own.sort(key=lambda item: -item.weight)
        edits = tuple(item.edits[0] for item in own)
        title = f"{len(own)} {'specks removed' if kind == 'removal' else 'small holes filled'}"
        voxels = counted(sum(len(edit.indices) for edit in edits), "voxels")
        pieces = tuple(piece for item in own for piece in item.pieces)
        # One verdict on all of them mends little more than the worst.
        yield Item(edits, title, f"{voxels} of {name} in all", own[0].weight, pieces)


def _item(result: CaseResult, edit: Edit, by_class: Mapping[str, Pieces] | None) -> Item:
    grid, name, is_made = result.placement.grid, edit.class_name, edit.is_applied
    chance = edit.chance
    doubt = _PLAIN_DOUBT if chance is None else max(1 - chance if is_made else chance, _LEAST_DOUBT)
    length = show_size(edit.length, grid.length_unit, digits=2)

    def item(title: str, verb: str, what: str, share: float, pieces: tuple[int, ...] = ()) -> Item:
        stake = f"{verb}s {what}" if is_made else f"would {verb} {what}"
        return Item((edit,), title, stake, doubt * share, pieces)

    def room(voxels: float) -> str:
        return show_size(voxels * grid.voxel_size, grid.length_unit, 3 - grid.is_plane, 2)

    if edit.kind in ("merge", "wall"):
        size: float = edit.size or abs(edit.voxels)
        share = size / result.labels.size
        if edit.kind == "merge":
            title = "Two regions made one cell" if is_made else "Two cells that may be one"
            return item(title, "join", f"{room(size)} to its neighbour", share)
        return item(
            f"{'Wall' if is_made else 'Leak'} of {length}", "close", f"off {room(size)}", share
        )

    pieces, own = by_class and by_class[name], list[int]()
    whole = max(float(pieces.sizes.sum()), 1e-9) if pieces else result.labels.size
    if edit.kind in ("bridge", "removal"):
        size = edit.size or len(edit.indices) * edit.removes
        if pieces:
            own = pieces.hanging_on(edit) if edit.kind == "bridge" else pieces.holding(edit.indices)
            size = pieces.size_of(own)
        is_length = pieces and pieces.has_bridges
        amount = show_size(size, grid.length_unit, digits=2) if is_length else room(size)
        if edit.kind == "removal":
            title = "Piece removed" if is_made else "Faint island"
            return item(title, "remove", f"{amount} of {name}", size / whole, (*own,))
        title = f"{'Bridge' if is_made else 'Gap'} of {length}"
        if not size:
            return item(title, "close", f"a loop in {name}", _LOOP_STAKE if pieces else 0)
        return item(title, "join", f"{amount} of {name}", size / whole, (*own,))

    voxels, share = (
        counted(len(edit.indices), "voxels"),
        len(edit.indices) / (max(len(pieces.voxels), 1) if pieces else whole),
    )
    if edit.kind == "filling":
        return item("Hole filled" if is_made else "Pinhole", "add", f"{voxels} to {name}", share)
    verb, what = (
        ("take", f"{voxels} off {name}") if edit.removes else ("add", f"{voxels} to {name}")
    )
    # `fit` has chosen it on whole cases, so one place tells little.
    return item("Another threshold than 0.5", verb, what, float(np.minimum(share, _LOOP_STAKE)))
