"""Cells across blocks: each finds the fragments in its region, and one graph merges them all.

A block also labels the two slices beyond its core. A fragment there is the neighbour's with which
it shares most of its voxels, so contacts across the border are counted once, like any other.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import PassingError
from nnunet_dmt._support.memory import available_memory, format_bytes
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Box, Doubles, Floats, Indices, Integers
from nnunet_dmt.blocks._layout import flat, points_of, within
from nnunet_dmt.blocks._stitching import joined, numbered, offsets_of
from nnunet_dmt.blocks._store import Store, save_table
from nnunet_dmt.blocks._tasks import Arrays, Runner, load, mapped, save
from nnunet_dmt.decoding import (
    ContactGraph,
    Contacts,
    Edit,
    FragmentGraph,
    Fragments,
    Parting,
    blank_sections,
    cell_numbers,
    find_fragments,
    link_contacts,
    looked_up,
    profiles_of,
    sums_of_regions,
    trees_of,
    voxels_of,
    wall_contacts,
    with_sections_filled,
)
from nnunet_dmt.images import corner_of, section_axis, shape_of, whole_box
from nnunet_dmt.inference import DecodingPlan

_BEYOND = 2  # Slices. A link leaps over one section.
_GRAPH_COPIES = 6  # Of the contacts, while they are merged.


def part_cells(store: Store, parting: Parting, runner: Runner) -> list[Edit]:
    """Store the parts that are sure. Returns the doubtful merges between them."""
    blocks, whole, folder = store.blocks, store.whole_map, store.temporary / store.decoded / "cells"
    across = section_axis(blocks.shape, whole.spacing) if parting.across is None else parting.across
    across = across if min(blocks.shape) > 1 else None
    graphs = _graphs_of_blocks(store, parting.membranes, across, folder, runner)
    offsets = offsets_of([own["sums"].shape[1] for own in graphs])
    save_table(folder / "numbers", np.arange(offsets[-1]), offsets)
    matching = ((store, number, folder, int(offsets[number])) for number in blocks)
    links = joined(list(map(load, runner.map(folder / "links", _match, matching, 0.05))), "links")
    owner = numbered(trees_of(links, int(offsets[-1])))

    def contacts(kind: int, into: Integers) -> Contacts:
        for own, offset in zip(graphs, offsets, strict=False):
            own[f"{kind} pairs"] += offset
        columns = ([own.pop(f"{kind} {key}") for own in graphs] for key in Contacts._fields)
        return Contacts(*map(np.hstack, columns)).merged(into)

    sums = np.array([np.bincount(owner, row) for row in joined(graphs, "sums", 1)], np.float64)
    graph = FragmentGraph(
        ContactGraph(sums, *contacts(0, owner)),
        blocks.shape,
        None if across is None else lambda profile: [contacts(n, profile[owner]) for n in (1, 2)],
    )
    region = graph.profile_of[owner]
    voxels, first = np.unique(joined(graphs, "voxels"), return_index=True)
    regions = np.concatenate([region[own["at"] + offsets[n]] for n, own in enumerate(graphs)])[
        first
    ]
    likelihoods = joined(graphs, "likelihoods")[first]
    graphs.clear()

    def regions_at(places: Integers) -> Integers:
        return np.asarray(regions[voxels.searchsorted(places)])

    unit = store.blank.unit * whole.grid_spacing[-1] / whole.spacing[-1]
    roots, edits = graph.parts(
        parting, unit, regions_at, lambda at: likelihoods[voxels.searchsorted(at)]
    )
    part = numbered(roots)
    save_table(store.edits / "parts", part[region], offsets)
    merges = {
        "sizes": np.bincount(part[graph.profile_of], sums[0]),
        "ids": np.array([edit.id for edit in edits], "S"),
        "is_applied": np.array([edit.is_applied for edit in edits], np.bool_),
        "pairs": part[regions_at(np.array([e.indices for e in edits], int).reshape(-1, 2))],
    }
    save(store.edits / "merges", merges)
    return edits


def _graphs_of_blocks(
    store: Store, name: str, across: int | None, folder: Path, runner: Runner
) -> list[dict[str, NDArray[Any]]]:
    blocks, profiles = store.blocks, list(map(np.zeros, store.blocks.shape))
    files = runner.map(folder / "profiles", _profiles, ((store, n, name) for n in blocks), 0.05)
    for number, own in enumerate(map(load, files)):
        for axis, side in enumerate(blocks.core(number)):
            profiles[axis][side] += own[str(axis)]
    store.create(store.edits / "fragments", np.int32)
    each = ((store, number, name, across, profiles, folder) for number in blocks)
    files = runner.map(folder / "graphs", _fragment, each, 0.6)
    if (needed := _GRAPH_COPIES * sum(file.stat().st_size for file in files)) > available_memory():
        raise PassingError(
            f"merging its cells needs about {format_bytes(needed)} of memory in this process. "
            "Finished blocks are kept; run it where there is more, or take a part with --roi."
        )
    return list(map(load, files))


def number_cells(store: Store, reviewed: Sequence[Edit], table: Path) -> None:
    """Save each fragment's cell, with the `reviewed` merges as they now are."""
    merges = load(store.edits / "merges")
    is_applied = merges["is_applied"]
    for wanted in (False, True):
        ids = np.array([edit.id for edit in reviewed if edit.is_applied == wanted], "S")
        is_applied[np.isin(merges["ids"], ids)] = wanted
    cell = cell_numbers(merges["pairs"][is_applied], merges["sizes"])
    save_table(table, cell[mapped(store.edits / "parts")], mapped(store.edits / "parts.offsets"))


def _likelihood(store: Store, box: Box, name: str) -> Floats:
    result = replace(store.result_in(box, [name], edited=False), plan=DecodingPlan())
    return result.class_map(name).likelihood()


def _profiles(store: Store, number: int, name: str) -> Arrays:
    profiles = profiles_of(_likelihood(store, store.blocks.core(number), name))
    return {str(axis): own for axis, own in enumerate(profiles)}


def _fragment(
    store: Store,
    number: int,
    name: str,
    across: int | None,
    profiles: Sequence[Doubles],
    folder: Path,
) -> Arrays:
    blocks, steps, core = store.blocks, store.whole_map.steps, store.blocks.core(number)
    region, closed = blocks.grown(core, store.margin()), blocks.closed(number, _BEYOND)
    likelihood = _likelihood(store, region, name)
    if across is not None:
        is_blank = blank_sections(profiles[across])[region[across]]
        likelihood = with_sections_filled(likelihood, across, is_blank)
    found = find_fragments(likelihood, steps, across, ThreadBudget(1), profiles)
    kept = within(closed, region)
    ids, clearance, likelihood = (
        found.ids[kept],
        found.clearance[kept].copy(),
        likelihood[kept].copy(),
    )
    del found
    is_there = np.zeros(ids.max() + 1, np.bool_)
    for plane in ids:
        is_there[plane] = True
    found, own = (
        Fragments(looked_up(is_there.cumsum() - 1, ids), clearance),
        whole_box(shape_of(core)),
    )
    store.write(store.edits / "fragments", number, found.ids[own] + 1)
    save(
        folder / f"beyond-{number}",
        {str(n): found.ids[box] for n, box in enumerate(_beyond(core, closed))},
    )

    rims = [
        [0] * (side.start == 0) + [-1] * (side.stop == size) if size > 1 else []
        for side, size in zip(core, blocks.shape, strict=True)
    ]
    in_core = Fragments(found.ids[own], clearance[own]), likelihood[own]
    arrays = {"sums": sums_of_regions(*in_core, steps, across, int(is_there.sum()), rims)}
    kinds = [wall_contacts(found, likelihood, steps, across, shape_of(core))]
    kinds += (
        [] if across is None else link_contacts(found, likelihood, steps, across, shape_of(core))
    )

    def to_whole(voxels: Integers) -> Integers:
        return flat(points_of(voxels, ids.shape) + corner_of(core), blocks.shape)

    for kind, contacts in enumerate(kinds):
        arrays |= {f"{kind} {key}": own for key, own in contacts.moved(to_whole)._asdict().items()}
    sides = np.unique(voxels_of(np.concatenate([contacts.faces for contacts in kinds]), ids.shape))
    return arrays | {
        "voxels": to_whole(sides),
        "at": found.ids.take(sides),
        "likelihoods": likelihood.take(sides),
    }


def _beyond(core: Box, closed: Box) -> list[Box]:
    """Within the closed box, the slices that lie past each side of the core."""
    own = whole_box(sides := shape_of(core))
    return [
        (*own[:axis], slice(sides[axis], size), *own[axis + 1 :])
        for axis, size in enumerate(shape_of(closed))
        if size > sides[axis]
    ]


def _match(store: Store, number: int, folder: Path, offset: int) -> Arrays:
    """Pairs of this block's fragments and its neighbours', as numbered over all blocks."""
    core, closed = store.blocks.core(number), store.blocks.closed(number, _BEYOND)
    labelled = load(folder / f"beyond-{number}")
    in_core = load(folder / "graphs" / str(number))["sums"][0] > 0
    links = [np.empty((0, 2), np.int64)]
    for side, box in enumerate(_beyond(core, closed)):
        there = tuple(
            slice(s.start + at, s.stop + at) for s, at in zip(box, corner_of(core), strict=True)
        )
        theirs = store.looked_up(store.edits / "fragments", folder / "numbers", there)
        pairs, is_mutual = _best_partners(labelled[str(side)], theirs)
        # One that lies only beyond the core is nothing but its partner's stand-in.
        links.append(pairs[is_mutual | ~in_core[pairs[:, 0]]] + (offset, 0))
    pairs = np.concatenate(links)
    # A stand-in on two sides takes one partner, lest it join two cells.
    is_first = np.zeros(len(pairs), np.bool_)
    is_first[np.unique(pairs[:, 0], return_index=True)[1]] = True
    return {"links": pairs[is_first | in_core[pairs[:, 0] - offset]]}


def _best_partners(ours: Indices, theirs: Indices) -> tuple[Integers, NDArray[Any]]:
    """Rows of each of ours and the one that it overlaps most; and whether they share over half."""
    keys, shared = np.unique(ours.astype(np.int64) << 32 | theirs, return_counts=True)
    own, other = np.divmod(keys, 2**32)
    others = np.unique(other, return_inverse=True)[1]
    union = np.bincount(own, shared)[own] + np.bincount(others, shared)[others] - shared
    order = np.lexsort((-shared, own))
    best = order[np.unique(own[order], return_index=True)[1]]
    return np.stack([own, other], axis=1)[best], (2 * shared > union)[best]
