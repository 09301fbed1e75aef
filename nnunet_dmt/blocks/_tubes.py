"""Reconnecting tubes across blocks. No block decides alone.

1. The pieces are stitched, and each is judged among all the others.
2. Each block searches its region, knowing that, and offers the bridges in its core that may count.
3. One spanning forest over all offers tells which are built, and which pieces stay too small.
4. Each block keeps its chosen bridges, and removes its part of those pieces.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.odds import log_odds
from nnunet_dmt._support.types import Integers
from nnunet_dmt.blocks._layout import are_in, ends_of, points_of, within
from nnunet_dmt.blocks._stitching import Patch, Stitched, joined, offsets_of, stitched
from nnunet_dmt.blocks._store import Store, lifted, owned, packed, save_table, unpacked
from nnunet_dmt.blocks._tasks import Arrays, Runner, load, mapped, save
from nnunet_dmt.decoding import (
    CLOSES_LOOP,
    JOINS,
    NO_VOXELS,
    Candidates,
    Decoding,
    Pieces,
    PieceShapes,
    Spanned,
    Strings,
    TubeSearch,
    chance_of,
    choose,
    chunk_sides,
    closed_by_the_threshold,
    floor_of,
    gaps_above,
    grouped,
    span_forest,
    ways_from_the_largest,
)
from nnunet_dmt.images import corner_of, shape_of, whole_box

_GAP_MARGIN = 8  # For listing the gaps that a lower threshold closes.
_OFFER_KEYS = ("ends", "costs", "lengths", "may_loop", "chances", "ids", "crossed", "crossing")

Chosen = dict[int, tuple[int | None, tuple[str, ...]]]
"""By a block's offer: the voxels that hang on it, and the ids of the bridges that it rests on."""


def decode_tubes(
    store: Store, name: str, decoding: Decoding, longest_bridge: float, runner: Runner
) -> list[Path]:
    """Returns the file of each block's edits."""
    blocks, folder = store.blocks, store.temporary / store.decoded / str(store.number_of(name))
    pieces = _judged_pieces(store, name, decoding, folder, runner)
    search = name, decoding, longest_bridge, folder, [*pieces.evidence], pieces.total
    files = runner.map(folder / "offers", _offer, ((store, n, *search) for n in blocks), 0.3)
    parts = [{key: own[key] for key in _OFFER_KEYS} for own in map(load, files)]
    chosen, is_dropped = _choose(store, parts, pieces, decoding, longest_bridge)
    falseness = 1 - chance_of(pieces.evidence, decoding.weights_for("piece"))
    save(folder / "falseness", np.where(is_dropped, falseness, np.nan))
    each = ((store, n, name, decoding, folder, files[n], chosen[n]) for n in blocks)
    return runner.map(store.edits_of(name), _settle, each, 0.1)


def _judged_pieces(
    store: Store, name: str, decoding: Decoding, folder: Path, runner: Runner
) -> Pieces:
    blocks = store.blocks
    store.create(folder / "pieces", np.int32)
    each = ((store, number, name, decoding.threshold, folder) for number in blocks)
    parts = list(map(load, runner.map(folder / "labelled", _label, each, 0.1)))
    pieces, strings = (stitched(blocks, parts, kind) for kind in ("piece ", "string "))

    def shapes_of(kind: str, own: Stitched) -> PieceShapes:
        columns = (joined(parts, f"{kind}shape {key}", -1) for key in PieceShapes._fields)
        return PieceShapes(*columns).merged(own.owner)

    of_piece = np.zeros(len(pieces.sizes), np.int64)
    in_turn = [part["string of piece"] + strings.offsets[n] for n, part in enumerate(parts)]
    of_piece[pieces.owner] = strings.owner[np.concatenate(in_turn)]
    strung = Strings(of_piece, strings.sizes, lambda: shapes_of("string ", strings))
    judged = Pieces.judged(
        store.whole_map, shapes_of("piece ", pieces), None if decoding.goes_by_prizes else strung
    )
    save_table(folder / "owners", pieces.owner + 1, pieces.offsets)
    columns = judged.sizes, judged.is_seed, judged.is_bead, *judged.evidence.values()
    save(folder / "facts", np.stack(columns, axis=1))
    return judged


def _label(store: Store, number: int, name: str, threshold: float, folder: Path) -> Arrays:
    blocks, core = store.blocks, store.blocks.core(number)
    class_map, patches = store.class_map(blocks.closed(number), name), []
    arrays: dict[str, NDArray[Any]] = {}
    own_part = whole_box(shape_of(core))
    for kind, level in (("string ", floor_of(threshold)), ("piece ", log_odds(threshold))):
        patches.append(patch := Patch(class_map.mask(above=level), blocks, number, full=True))
        nodes = np.flatnonzero(class_map.margins > level)
        nodes = nodes[are_in(own_part, points_of(class_map.indices[nodes], class_map.shape))]
        piece = patch.components.at(class_map.indices[nodes]).astype(np.int32)
        shapes = PieceShapes.of(class_map, nodes, piece, patch.components.count)
        corner = corner_of(core) * store.whole_map.steps
        shapes = shapes._replace(centres=shapes.centres + corner[:, None])
        arrays |= patch.summary(kind) | {f"{kind}shape {k}": v for k, v in shapes._asdict().items()}
    numbers = np.zeros(class_map.shape, np.int32)
    numbers.reshape(-1)[class_map.indices[nodes]] = piece + 1
    store.write(folder / "pieces", number, numbers[own_part])
    return arrays | {"string of piece": patches[0].components.at(patches[1].firsts())}


def _offer(
    store: Store,
    number: int,
    name: str,
    decoding: Decoding,
    longest_bridge: float,
    folder: Path,
    evidence: Sequence[str],
    total: int,
) -> Arrays:
    blocks, core, cell = store.blocks, store.blocks.core(number), chunk_sides(store.whole_map.steps)
    low, high = ends_of(blocks.grown(core, store.margin()))
    region = blocks.clipped(low // cell * cell, -(-high // cell) * cell)  # Chunks stay whole.
    class_map = store.class_map(region, name)
    voxels = class_map.indices[class_map.margins > log_odds(decoding.threshold)]
    offers, here = [], NO_VOXELS
    if len(voxels):
        in_whole = store.looked_up(folder / "pieces", folder / "owners", region).take(voxels) - 1
        here, piece = np.unique(in_whole.astype(np.int64), return_inverse=True)
        sizes, is_seed, is_bead, *measured = mapped(folder / "facts")[here].T
        facts = dict(zip(evidence, measured, strict=True))
        pieces = Pieces(sizes.astype(np.int64), facts, is_seed > 0, is_bead > 0, total)
        known = pieces, piece.astype(np.int32)
        found = Candidates(class_map, decoding.threshold, decoding.bridge_cost, known=known)
        # Rounding must not differ between blocks, so the line lies where no middle is likely to.
        is_own = are_in(within(core, region), found.middles + 0.0137)
        offers = TubeSearch(found).offers(decoding, longest_bridge, is_own)
    edits = [lifted(offer.edit, region, blocks.shape) for offer in offers]
    return packed(edits, blocks.shape) | {
        "ends": here[np.array([offer.ends for offer in offers], int).reshape(-1, 2)],
        "costs": np.array([offer.cost for offer in offers], float),
        "lengths": np.array([offer.length for offer in offers], float),
        "may_loop": np.array([offer.may_loop for offer in offers], np.bool_),
        "chances": np.array([edit.chance for edit in edits], float),
        "ids": np.array([edit.id for edit in edits], "S"),
        "crossed": here[np.concatenate([NO_VOXELS, *(offer.crossed for offer in offers)])],
        "crossing": np.array([len(offer.crossed) for offer in offers], int),
    }


def _choose(
    store: Store, parts: Sequence[Arrays], pieces: Pieces, decoding: Decoding, longest_bridge: float
) -> tuple[list[Chosen], NDArray[np.bool_]]:
    """For each block; and which pieces are dropped. Suspects are the offers of infinite cost."""
    ends, costs, lengths, may_loop, chances, ids, crossed, crossing = (
        joined(parts, key) for key in _OFFER_KEYS
    )
    order, count = np.lexsort((-chances, costs))[: np.isfinite(costs).sum()], len(pieces.sizes)
    no_loops, apart = np.zeros(len(order), np.bool_), np.empty((0, 2), np.int32)
    alone = np.arange(count, dtype=np.int32)
    roles = span_forest(ends[order].astype(np.int32), no_loops, alone, apart, np.empty((0, 3)))
    roles[(roles != JOINS) & may_loop[order]] = CLOSES_LOOP
    used = order[roles > 0]
    bridges = Spanned(ends[used], costs[used], lengths[used], roles[roles > 0])
    choice = choose(
        bridges,
        pieces.sizes.astype(np.float64) * store.whole_map.voxel_size,
        decoding,
        longest_bridge,
    )
    joins, is_dropped = used[choice.joins], choice.is_dropped
    is_built = np.zeros(len(ends), np.bool_)
    is_built[joins] = is_built[used[choice.loops]] = True
    is_dropped[crossed[np.repeat(is_built, crossing)]] = False

    ways_in = ways_from_the_largest(ends[joins], pieces.sizes)
    hanging = np.zeros(len(ends), np.int64)
    hanging[joins] = _hanging_on(ends[joins], ways_in, pieces.sizes)
    trees, is_suspect = choice.tree[ends], np.isinf(costs) & ~is_dropped[ends].all(axis=1)
    in_trees = np.bincount(choice.tree, pieces.sizes, count)[trees].min(axis=1)
    hanging[is_suspect] = (in_trees * (trees[:, 0] != trees[:, 1]))[is_suspect]
    offsets, chosen = offsets_of([len(part["ends"]) for part in parts]), list[Chosen]()
    for start, stop in pairwise(offsets):
        chosen.append({})
        for row in start + np.flatnonzero((is_built | is_suspect)[start:stop]):
            earlier = {ids[joins[way]] for way in ways_in[ends[row]] if way >= 0} - {ids[row]}
            rests_on = tuple(sorted(own.decode() for own in earlier))
            chosen[-1][int(row - start)] = int(hanging[row]) or None, rests_on
    return chosen, is_dropped


def _hanging_on(edges: Integers, ways_in: NDArray[Any], sizes: Integers) -> Integers:
    """For each edge of a forest, the voxels on its far side from the tree's largest piece."""
    hanging, nodes = np.zeros(len(edges), np.int64), np.flatnonzero(ways_in >= 0)
    loads = sizes[nodes]
    while len(nodes):
        np.add.at(hanging, ways_in[nodes], loads)
        nodes, merged = np.unique(edges[ways_in[nodes]].sum(axis=1) - nodes, return_inverse=True)
        loads = np.bincount(merged, loads).astype(np.int64)[ways_in[nodes] >= 0]
        nodes = nodes[ways_in[nodes] >= 0]
    return hanging


def _settle(
    store: Store,
    number: int,
    name: str,
    decoding: Decoding,
    folder: Path,
    offers: Path,
    chosen: Chosen,
) -> Arrays:
    blocks, core, is_widened = store.blocks, store.blocks.core(number), decoding.threshold < 0.5
    region = blocks.grown(core, _GAP_MARGIN * is_widened)
    class_map = store.class_map(region, name)
    inside = class_map.margins > log_odds(decoding.threshold)
    voxels, falseness = class_map.indices[inside], mapped(folder / "falseness")
    piece = store.looked_up(folder / "pieces", folder / "owners", region).take(voxels) - 1
    is_gone = ~np.isnan(falseness[piece])
    dropped = grouped(voxels[is_gone], piece[is_gone])
    found = class_map.edits_towards(inside, dropped, falseness[np.unique(piece[is_gone])])
    found = store.blank.plan.allowed(found, class_map, store.blank.scheme)
    if is_widened and (class_map.margins > 0).any():
        found += closed_by_the_threshold(
            gaps_above(class_map, decoding.threshold), decoding, dropped
        )
    edits = [lifted(e, region, blocks.shape) for e in owned(found, class_map, within(core, region))]
    widened = tuple(edit.id for edit in edits if edit.kind == "threshold" and edit.voxels > 0)
    edits = [replace(edit, rests_on=widened) if edit.joins else edit for edit in edits]
    for row, edit in enumerate(unpacked(load(offers))):
        if row in chosen:
            size, rests_on = chosen[row]
            edits.append(replace(edit, size=size, rests_on=(*widened, *rests_on)))
    return packed(edits, blocks.shape)
