"""The network over all blocks, on the one grid of tiles that the whole volume has.

No tile is run twice. A *group* of tiles leaves its weighted logits on the disk; a block adds up
those of the groups that reach into it, and makes its labels. A group's file goes once all its
blocks have it, so the disk holds about one layer of them.

    tiles    |---|---|---|---|---|---|
    groups   |-----------|
                     |---------------|
    blocks   |-------------|---------|
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.runs import positions_in
from nnunet_dmt._support.types import Box, Floats
from nnunet_dmt.blocks._layout import overlap, within
from nnunet_dmt.blocks._source import Source
from nnunet_dmt.blocks._store import BEYOND_REACH, Store
from nnunet_dmt.blocks._tasks import Arrays, Runner, Task, mapped
from nnunet_dmt.bundles import Model, Stage
from nnunet_dmt.decoding import doubt_and_likelihood
from nnunet_dmt.images import shape_of
from nnunet_dmt.inference import (
    Resampler,
    ResultMaker,
    Sampling,
    Spread,
    one_hot,
    part_of_a_channel,
)
from nnunet_dmt.inference.backends import OverflowedError
from nnunet_dmt.inference.ensembles import Ensemble
from nnunet_dmt.inference.window import SlidingWindow

_window = lru_cache(2)(SlidingWindow)


@dataclass(frozen=True)
class Pass:
    """One stage of a model.

    Attributes:
        inside: The array of nnU-Net's mask, if the model needs one.
        previous: In a cascade, that of the labels of the stage before.
    """

    source: Source
    store: Store
    model: Model
    number: int
    sampling: Sampling
    step_size: float
    mirror: bool
    inside: Path | None
    previous: Path | None

    @property
    def stage(self) -> Stage:
        return self.model.stages[self.number]

    @property
    def window(self) -> SlidingWindow:
        stage, shape = self.stage, self.sampling.network_shape
        return _window(shape, stage.patch_size, self.step_size, stage.mirror_axes * self.mirror)

    @property
    def from_network(self) -> Resampler:
        return self.sampling.from_network(self.stage.logit_resampling)

    @property
    def is_last(self) -> bool:
        return self.number + 1 == len(self.model.stages)

    @cached_property
    def labels(self) -> Path:
        store = self.store
        return (
            store.network / "labels" if self.is_last else store.temporary / f"labels-{self.number}"
        )


def run_network(work: Pass, spreads: Sequence[Spread], runner: Runner, share: float) -> list[Path]:
    """Fill in the store's arrays. Returns the file of each block's sums."""
    store, blocks, window = work.store, work.store.blocks, work.window
    store.create(work.labels, np.min_scalar_type(len(store.blank.values)))
    for name in store.blank.likelihood if work.is_last else ():
        store.create(store.margins_of(name), np.uint16, BEYOND_REACH)
    folder, resampler = store.temporary / f"stage-{work.number}", work.from_network
    files = [folder / "blocks" / str(number) for number in blocks]
    groups = [
        _groups_along(len(axis.in_image), count)
        for axis, count in zip(window.axes, blocks.counts, strict=True)
    ]
    tasks: dict[Path, Task] = {}
    spans, longest = [axis.in_image for axis in window.axes], int(np.argmax(blocks.counts))
    for number in sorted(blocks, key=lambda n: blocks.core(n)[longest].start):
        if files[number].exists():
            continue
        reaching, box = {}, resampler.part(blocks.core(number)).source
        for tiles in product(*map(_reaching, spans, groups, box)):
            file = folder / "groups" / "-".join(str(own.start) for own in tiles)
            reaching[file] = window.extent(tiles)
            tasks.setdefault(
                file, Task(file, _run_group, (work, spreads, tiles), runs_network=True)
            )
        tasks[files[number]] = Task(files[number], _label, (work, number, reaching), (*reaching,))
    users = Counter(file for task in tasks.values() for file in task.after)

    def clear_up(task: Task) -> None:
        users.subtract(task.after)
        for file in (file for file in task.after if not users[file]):
            file.unlink(missing_ok=True)

    runner.run([*tasks.values()], share, clear_up, already=2 * sum(f not in tasks for f in files))
    return files


def _groups_along(tiles: int, blocks: int) -> list[slice]:
    ends = np.unique(np.linspace(0, tiles, blocks + 1).round().astype(int)).tolist()
    return list(map(slice, ends, ends[1:]))


def _reaching(spans: list[slice], groups: list[slice], side: slice) -> list[slice]:
    return [
        g
        for g in groups
        if spans[g.start].start < side.stop and spans[g.stop - 1].stop > side.start
    ]


def _run_group(
    ensembles: Sequence[Ensemble], work: Pass, spreads: Sequence[Spread], tiles: Box
) -> Floats:
    window, ensemble = work.window, ensembles[work.number]
    data, part = _network_input(work, spreads, window.extent(tiles)), window.part(tiles)
    try:
        (logits,) = ensemble.slabs(part, data, lambda: None, whole=True)
    except OverflowedError:
        (logits,) = ensemble.in_full_precision().slabs(part, data, lambda: None, whole=True)
    return logits


def _network_input(work: Pass, spreads: Sequence[Spread], box: Box) -> Floats:
    store, stage = work.store, work.stage
    extra = work.model.foreground_labels if work.previous else []
    data = np.empty((len(spreads) + len(extra), *shape_of(box)), np.float32)

    def inside_of(source: Box) -> NDArray[np.bool_]:
        assert work.inside is not None
        inside = store.read(work.inside, source) > 0
        return inside | (store.read(work.previous, source) > 0) if work.previous else inside

    part = work.sampling.to_network(stage.image_resampling).part(box)
    voxels = work.source.viewed(store.placement_of(part.source))
    inside = inside_of(part.source) if work.inside else None
    for index, (spec, spread) in enumerate(zip(stage.normalization, spreads, strict=True)):
        data[index] = part_of_a_channel(voxels[index], spec, inside, spread, part)
    if work.previous:
        part = work.sampling.to_network(stage.label_resampling).part(box)
        previous = store.read(work.previous, part.source)
        one_hot(data[len(spreads) :], previous, inside_of(part.source), part, extra)
    return data


def _label(work: Pass, number: int, groups: dict[Path, Box]) -> Arrays:
    store, core = work.store, work.store.blocks.core(number)
    part = work.from_network.part(core)
    logits = np.zeros((work.model.heads, *part.old), np.float32)
    for file, extent in groups.items():
        common = overlap(extent, part.source)
        assert common is not None
        logits[:, *within(common, part.source)] += mapped(file)[:, *within(common, extent)]
    blank = store.blank if work.is_last else replace(store.blank, likelihood={})
    maker = ResultMaker(replace(blank, placement=store.placement_of(core)), part)
    maker.feed(logits)
    del logits
    result, sums = maker.finish(), []
    store.write(work.labels, number, result.labels)
    for name, (runs, margins) in result.likelihood.items():
        bits = np.full(result.labels.shape, BEYOND_REACH, np.uint16)
        bits.reshape(-1)[positions_in(runs)] = margins.view(np.uint16)
        store.write(store.margins_of(name), number, bits)
        class_map = result.class_map(name)
        sums.append([*doubt_and_likelihood(class_map), np.count_nonzero(class_map.margins > 0)])
    return {"sums": np.array(sums, np.float64)}
