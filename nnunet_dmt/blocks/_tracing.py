"""Centrelines across blocks: each traces its region and keeps what lies in its core."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.types import Box, Doubles, Integers
from nnunet_dmt.blocks._layout import ends_of, flat, points_of, within
from nnunet_dmt.blocks._stitching import Patch, joined, stitched
from nnunet_dmt.blocks._store import Store, lowered
from nnunet_dmt.blocks._tasks import Arrays, Runner, load, mapped, save
from nnunet_dmt.decoding import Edit
from nnunet_dmt.images import Grid, blank, corner_of, shape_of, whole_box
from nnunet_dmt.inference import Segmentation
from nnunet_dmt.metrics import Components, class_mask
from nnunet_dmt.morphometry import Centrelines, JoinedGraph, RootPlace, Stretches, stretches_within
from nnunet_dmt.outputs import BRANCHES, Measuring, centreline_file, with_evidence, write_traced
from nnunet_dmt.reports import (
    CentrelineTotals,
    ClassMask,
    Evidence,
    TracedClass,
    branch_table,
    totals_of,
)

MOST_CURVE_POINTS = 1_000_000  # With more, no viewer would open the files.
_ROWS_AT_ONCE = 20_000
_OFF_THE_GRID = 0.23  # Drawn tubes run along voxels' centres and faces, so cores part elsewhere.


def trace_in_blocks(
    store: Store,
    labels: Path,
    accepted: Sequence[Edit],
    grid: Grid,
    measuring: Measuring,
    folder: Path,
    runner: Runner,
    case: str,
    workspace: Path,
    notes: list[str],
) -> dict[str, CentrelineTotals]:
    """Write the case's table and, unless they are too many, its curves."""
    graphs: dict[str, _Graph] = {}
    for name in store.blank.scheme.classes:
        own = folder / f"traced-{store.number_of(name)}"
        each = ((store, labels, number, name, accepted, grid, own) for number in store.blocks)
        files = runner.map(own, _trace, each, 0.8 / (len(store.blank.scheme.classes) - len(graphs)))
        graphs[name] = _Graph(store, name, grid, files)
    roots = {name: measuring.root_for(name, grid, notes) for name in graphs}
    if (points := sum(graph.points for graph in graphs.values())) <= MOST_CURVE_POINTS:
        traced = [next(graph.in_parts(roots[name], None)) for name, graph in graphs.items()]
        notes += (note for own in traced for note in own.notes)
        return write_traced(workspace, case, traced)

    notes.append(f"Its centrelines have {points:,} points, so only their table was written.")
    totals, table = {}, workspace / centreline_file(case, ".csv")
    table.parent.mkdir(exist_ok=True)
    with table.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        file.write(heading := branch_table(case, []))

        def written(part: TracedClass) -> TracedClass:
            file.write(branch_table(case, [part]).removeprefix(heading))
            notes.extend(part.notes)
            return part

        for name, graph in graphs.items():
            totals[name] = totals_of(map(written, graph.in_parts(roots[name], _ROWS_AT_ONCE)))
    shutil.copyfile(table, workspace / BRANCHES)
    return totals


def _mask_of(store: Store, name: str, mask: NDArray[np.bool_], grid: Grid, box: Box) -> ClassMask:
    value = store.blank.values[store.blank.scheme.classes[name][0]]
    return ClassMask(name, value, mask, grid, store.placement_of(box).to_input)


def _trace(
    store: Store,
    labels: Path,
    number: int,
    name: str,
    accepted: Sequence[Edit],
    grid: Grid,
    folder: Path,
) -> Arrays:
    blocks, core = store.blocks, store.blocks.core(number)
    voxels = store.read(labels, region := blocks.grown(core, store.margin()))
    own = _mask_of(store, name, class_mask(voxels, store.blank.scheme.classes[name]), grid, region)
    traced, count = TracedClass.of(own), np.count_nonzero(own.mask[within(core, region)])
    if traced.graph.branches:
        result = store.result_in(region, [name])
        edits = [*result.edits, *(lowered(edit, region, blocks.shape) for edit in accepted)]
        traced = with_evidence(traced, result, Segmentation(voxels, None, edits), is_in_view=False)
    low, high = np.array(ends_of(core), np.float64)
    low[low == 0], high[high == blocks.shape] = -np.inf, np.inf
    closed = within(blocks.closed(number), region)
    patch = Patch(np.ascontiguousarray(own.mask[closed]), blocks, number, full=True)
    pieces = _pieces_of_nodes(traced.graph, own, patch, closed)
    sides = low - _OFF_THE_GRID, high - _OFF_THE_GRID
    stretches, points = stretches_within(traced.graph, pieces, own.steps, corner_of(region), *sides)
    save(folder / f"points-{number}", points)
    return (
        stretches._asdict()
        | patch.summary("mask ")
        | {
            "evidence": np.array(traced.evidence, float).reshape(-1, 2)[stretches.branch],
            "counts": np.array([count, count * traced.graph.unexplained, len(points)]),
        }
    )


def _pieces_of_nodes(graph: Centrelines, own: ClassMask, patch: Patch, closed: Box) -> Integers:
    """For each, one of the `patch`'s components that it is connected with in the region, or -1."""
    shape, in_region = own.mask.shape, Components.of(own.mask, True)
    firsts = points_of(patch.firsts(), shape_of(closed)) + corner_of(closed)
    in_patch = np.full(in_region.count + 1, -1)
    in_patch[in_region.at(flat(firsts, shape))] = np.arange(len(firsts))
    # A node may lie beside the mask, unless it is a lump. A branch's voxels do not.
    voxels = (graph.nodes @ np.linalg.inv(own.steps)).round().astype(np.int64)
    pieces = in_region.at(flat(voxels.clip(0, np.subtract(shape, 1)), shape))
    for branch in graph.branches:
        pieces[[*branch.ends]] = in_region.at(flat(branch.voxels, shape)).max()
    return np.asarray(in_patch[pieces])


class _Graph:
    """Of one class. Its points stay on the disk."""

    def __init__(self, store: Store, name: str, grid: Grid, files: Sequence[Path]) -> None:
        whole = whole_box(store.blocks.shape)
        self._mask = _mask_of(store, name, blank(store.blocks.shape, np.bool_), grid, whole)
        parts = list(map(load, files))
        self._voxels, self._unexplained, points = np.sum([own["counts"] for own in parts], axis=0)
        self.points, self._evidence = int(points), joined(parts, "evidence")
        pieces = stitched(store.blocks, parts, "mask ")
        in_whole = np.arange(len(pieces.sizes))
        for number, part in enumerate(parts):
            part["pieces"] = np.append(pieces.in_block(number, in_whole), -1)[part["pieces"]]
        self._parts = [Stretches(*(part[key] for key in Stretches._fields)) for part in parts]
        self._points_of = lru_cache(256)(lambda n: mapped(files[n].with_name(f"points-{n}")))

    def in_parts(self, root: RootPlace | None, rows: int | None) -> Iterator[TracedClass]:
        """Each with so many of the branches. There is at least one."""
        own, steps = self._mask, self._mask.steps
        inverse, volume = np.linalg.inv(steps), self._voxels * abs(float(np.linalg.det(steps)))

        def to_voxels(points: Doubles) -> Doubles:
            return own.to_grid(points @ inverse)

        lengths = np.linalg.norm(steps, axis=1)
        coarsest = float(lengths.max(where=np.greater(own.mask.shape, 1), initial=lengths.min()))
        remoteness = root and (lambda at: root.remoteness(own.grid, to_voxels(at)))
        graph = JoinedGraph(self._parts, self._points_of, coarsest, remoteness)
        branches, first = graph.branches(), 0
        while (some := list(islice(branches, rows))) or not first:
            evidence = [self._evidence[stretches] for _, stretches in some]
            part = graph.excerpt([branch for branch, _ in some])
            yield TracedClass(
                own.name,
                own.value,
                own.grid,
                replace(part, unexplained=self._unexplained / max(self._voxels, 1)),
                to_voxels,
                volume,
                [Evidence(float(e[:, 0].min()), bool(e[:, 1].any())) for e in evidence],
                first,
            )
            first += max(len(some), 1)
