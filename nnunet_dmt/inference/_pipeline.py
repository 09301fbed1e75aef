"""The stages of a prediction, for any caller:

    read -> prepare -> infer (slabs of logits, to consumers) -> decode -> restore

Stages keep no state, so different cases may be in different stages at once, in threads. Only
`infer` runs the network.
"""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnunet_dmt._support.errors import DeviceError, DMTError, PassingError
from nnunet_dmt._support.timing import Timings, timed
from nnunet_dmt._support.types import Floats, Indices, Labels, PathLike, Progress
from nnunet_dmt.bundles import Bundle, Model
from nnunet_dmt.cases import Case, find_cases, read_case
from nnunet_dmt.decoding import Edit
from nnunet_dmt.images import Image, ReadOptions
from nnunet_dmt.inference import _budget
from nnunet_dmt.inference._consumers import Consumer, LabelDecoder, LogitKeeper, write_probabilities
from nnunet_dmt.inference._grids import Box, Grid, ModelView
from nnunet_dmt.inference._postprocessing import keep_largest, postprocess_edited
from nnunet_dmt.inference._preprocessing import network_input, nonzero_box
from nnunet_dmt.inference._reconnection import (
    ClassMargins,
    ClassResult,
    DecodingPlan,
    LabelScheme,
    reconnect_classes,
    require_indexable,
)
from nnunet_dmt.inference._results import Prediction
from nnunet_dmt.inference.backends import OverflowedError
from nnunet_dmt.inference.ensembles import DeviceEnsemble, Ensemble
from nnunet_dmt.inference.window import SlidingWindow, slabs_from_device, slabs_from_host

OutputLabels = NDArray[np.integer[Any]]


@dataclass(frozen=True, eq=False)
class Geometry:
    """How a case's grids relate: see `_grids`. `grids` has one for each stage of a cascade."""

    view: ModelView
    box: Box
    grids: tuple[Grid, ...]

    @property
    def image(self) -> Image:
        return self.view.image

    def network_to_input(self, points_zyx: ArrayLike) -> NDArray[np.float64]:
        """The input's voxel coordinates (..., 3), not rounded, of points on the network's grid."""
        scale = np.divide(self.grids[-1].shape, self.grids[-1].network_shape)
        return self.box_to_input((np.asarray(points_zyx, float) + 0.5) * scale - 0.5)

    def box_to_input(self, points_zyx: ArrayLike) -> NDArray[np.float64]:
        return self.view.to_input_indices(
            np.asarray(points_zyx, float) + [span.start for span in self.box]
        )

    def nearest_voxels(self, points_zyx: NDArray[np.float64]) -> NDArray[np.int64]:
        """For coordinates on the input's grid."""
        return np.clip(points_zyx.round(), 0, np.subtract(self.image.shape, 1)).astype(np.int64)

    def edits_on_input(self, edits: Sequence[Edit]) -> list[Edit]:
        points = np.reshape([edit.voxel for edit in edits], (-1, 3))
        voxels = self.nearest_voxels(self.box_to_input(points)).tolist()
        return [replace(e, voxel=tuple(voxel)) for e, voxel in zip(edits, voxels, strict=True)]


@dataclass(frozen=True, eq=False)
class Prepared:
    """A case that is ready for the first network.

    Attributes:
        array: (C, z, y, x), normalised, on the network's grid.
        memory: An estimate of the most that the case will take at once, in bytes.
    """

    array: Floats
    geometry: Geometry
    memory: int
    warnings: tuple[str, ...]


class Decoded(NamedTuple):
    """In the box. `unedited` is what nnU-Net gives, if the plan decodes any class."""

    labels: Labels
    unedited: Labels | None
    classes: dict[str, ClassResult]


@dataclass(frozen=True, eq=False)
class Pipeline:
    """`ensembles` has one for each stage of the bundle's model."""

    bundle: Bundle
    ensembles: Sequence[Ensemble | DeviceEnsemble]
    mirror: bool = True
    step_size: float = 0.5
    postprocess: bool = False
    plan: DecodingPlan = field(default_factory=DecodingPlan)

    @property
    def model(self) -> Model:
        return self.bundle.manifest.model

    def read(self, source: Case | PathLike | Sequence[PathLike], options: ReadOptions) -> Image:
        """One case, with the channels that the model takes. A list has a file for each channel."""
        if options.channel is None:
            options = replace(options, channel=self.model.picked_channel)
        if isinstance(source, Case):
            cases = [source]
        elif isinstance(source, str | os.PathLike):
            cases = find_cases(Path(source), self.model.channels, options)
        else:
            files = tuple(map(Path, source))
            cases = [Case(files[0].name, files)] if files else []
        if len(cases) != 1:
            raise DMTError(f"{source} holds {len(cases)} cases, and one was expected. Name one.")
        return read_case(cases[0], options, self.bundle.channels)

    def prepare(self, image: Image, timings: Timings) -> Prepared:
        """Check that the model and the memory suit the image; crop, normalise and resample it."""
        model = self.model
        with _naming(image), timed(timings, "preprocess"):
            if len(image.array) != len(model.channels):
                raise DMTError(
                    f"it has {len(image.array)} channels, but this model was trained on "
                    f"{len(model.channels)} ({', '.join(model.channels)}). Give exactly those."
                )
            view = ModelView(image, model)
            box = nonzero_box(view.array)
            cropped = view.array[:, *box]
            grids = tuple(Grid.of(cropped.shape[1:], view.spacing, s) for s in model.stages)
            # A device fills the next slab while the consumers have the last.
            slabs = 2 if any(isinstance(e, DeviceEnsemble) for e in self.ensembles) else 1
            memory = _budget.case_bytes(model, grids, view.array[0].size, slabs)
            memory += max((ensemble.memory for ensemble in self.ensembles), default=0)
            shape = "×".join(map(str, grids[-1].network_shape))
            _budget.require_memory(
                memory, f"predicting on {shape} voxels", "Check its spacing, crop it"
            )
            array = network_input(cropped, model.stages[0], grids[0], None, [])
        warnings = (*view.warnings, *self._orientation_warnings(image))
        return Prepared(array, Geometry(view, box, grids), memory, warnings)

    def label_decoder(
        self, geometry: Geometry, stage: int = -1, *, all_margins: bool = False
    ) -> LabelDecoder:
        """The consumer whose labels `decode` takes. It keeps the margins of the plan's classes."""
        resampler = geometry.grids[stage].from_network(self.model.stages[stage].logit_resampling)
        names = self.model.classes if all_margins else self.plan.decodings
        margins = None
        if stage == -1 and names:
            with _naming(geometry.image):
                require_indexable(resampler.new)
            scheme = LabelScheme(self.model.classes, self.model.region_labels)
            margins = ClassMargins(scheme, names, self.plan.locked)
        return LabelDecoder(resampler, self.model.region_labels, margins)

    def infer(
        self,
        prepared: Prepared,
        consumers: Sequence[Consumer],
        timings: Timings,
        progress: Progress | None = None,
    ) -> tuple[str, ...]:
        """Run the networks, and hand the last one's logits to each consumer, slab by slab.

        `progress` is called with the passes done and their total. Returns warnings.
        """
        try:
            self._infer(prepared, consumers, timings, progress)
            return ()
        except OverflowedError:
            halves = [e for e in self.ensembles if isinstance(e, DeviceEnsemble) and e.is_half]
            if not halves:
                raise
        for consumer in consumers:
            consumer.restart()
        with _naming(prepared.geometry.image):
            in_full = replace(self, ensembles=[half.in_full_precision for half in halves])
        in_full._infer(prepared, consumers, timings, progress)
        return ("It overflowed in half precision, and was predicted again in full.",)

    def _infer(
        self,
        prepared: Prepared,
        consumers: Sequence[Consumer],
        timings: Timings,
        progress: Progress | None,
    ) -> None:
        model, geometry, data = self.model, prepared.geometry, prepared.array
        total = sum(self._window(n, grid).passes for n, grid in enumerate(geometry.grids))
        done = count(1)

        def advance() -> None:
            if progress:
                progress(next(done), total)

        with _naming(geometry.image):
            for number in range(len(model.stages) - 1):
                decoder = self.label_decoder(geometry, number)
                self._run(number, geometry, data, [decoder], advance, timings)
                with timed(timings, "preprocess"):
                    data = network_input(
                        geometry.view.array[:, *geometry.box],
                        model.stages[number + 1],
                        geometry.grids[number + 1],
                        decoder.finish(),
                        model.foreground_labels,
                    )
            self._run(-1, geometry, data, consumers, advance, timings)

    def decode(self, geometry: Geometry, decoder: LabelDecoder, timings: Timings) -> Decoded:
        """Choose the labels, reconnect the plan's classes, and apply nnU-Net's postprocessing."""
        with _naming(geometry.image):
            with timed(timings, "resample"):
                labels, unedited, classes = decoder.finish(), None, {}
            if decoder.margins and self.plan.decodings:
                unedited = labels.copy()
                spacing, network_shape = geometry.view.millimetres, geometry.grids[-1].network_shape
                with timed(timings, "reconnect"):
                    classes = reconnect_classes(
                        labels, decoder.margins, self.plan, spacing, network_shape
                    )
            steps = (self.model.postprocessing or ()) if self.postprocess else ()
            with timed(timings, "resample"):
                if steps and decoder.margins and unedited is not None:
                    is_locked = decoder.margins.scheme.within(self.plan.locked)
                    classes = postprocess_edited(labels, unedited, classes, steps, is_locked)
                else:
                    for step in steps:
                        keep_largest(labels, step)
        return Decoded(labels, unedited, classes)

    def restore_decoded(
        self, geometry: Geometry, decoded: Decoded, timings: Timings
    ) -> tuple[OutputLabels, OutputLabels | None]:
        """The labels, and the unedited ones."""
        if decoded.unedited is None:
            return self.restore(geometry, decoded.labels, timings), None
        added = [result.changes.added for result in decoded.classes.values()]
        labels = self.restore(geometry, decoded.labels, timings, added)
        return labels, self.restore(geometry, decoded.unedited, timings)

    def restore(
        self, geometry: Geometry, in_box: Labels, timings: Timings, added: Sequence[Indices] = ()
    ) -> OutputLabels:
        """On the input's grid, with the values that the training files had."""
        model = self.model
        with _naming(geometry.image), timed(timings, "resample"):
            labels = np.zeros(geometry.view.array.shape[1:], np.uint16)
            labels[geometry.box] = in_box
            labels = geometry.view.to_input(labels)
            # Uneven slices take only the nearest plane each, which would cut a slanting bridge.
            for voxels in added if geometry.image.slice_offsets else ():
                points = np.transpose(np.unravel_index(voxels, in_box.shape))
                at = tuple(geometry.nearest_voxels(geometry.box_to_input(points)).T)
                labels[at] = np.where(labels[at], labels[at], in_box.reshape(-1)[voxels])
            highest = max(model.heads, *model.foreground_labels, *(model.region_labels or ()))
            table = np.array([model.label_values.get(label, label) for label in range(highest + 1)])
            dtype = np.result_type(np.min_scalar_type(table.min()), np.min_scalar_type(table.max()))
            table, values = table.astype(dtype), np.empty(labels.shape, dtype)
            for plane, target in zip(labels, values, strict=True):  # Indexing widens to 64 bits.
                table.take(plane, out=target)
        return values

    def restore_probabilities(self, geometry: Geometry, logits: Floats, timings: Timings) -> Floats:
        """(K, Z, Y, X) on the input's grid, from the logits that a `LogitKeeper` kept."""
        model, shape = self.model, geometry.view.array.shape[1:]
        with _naming(geometry.image), timed(timings, "resample"):
            needed = 4 * (model.heads + 3) * math.prod(shape)
            _budget.require_memory(needed, "keeping the probabilities", "Ask for labels only")
            maps = np.zeros((model.heads, *shape), np.float32)
            regions = model.region_labels is not None
            if not regions:
                maps[0] = 1
            resampler = geometry.grids[-1].from_network(model.stages[-1].logit_resampling)
            write_probabilities(logits, resampler, regions, maps[:, *geometry.box])
            return geometry.view.to_input(maps)

    def predict(
        self, image: Image, *, probabilities: bool = False, progress: Progress | None = None
    ) -> Prediction:
        """All stages after `read`, one after the other."""
        timings: Timings = {}
        prepared = self.prepare(image, timings)
        geometry, keeper = prepared.geometry, LogitKeeper()
        decoder = self.label_decoder(geometry)
        consumers: list[Consumer] = [decoder, keeper] if probabilities else [decoder]
        warnings = prepared.warnings + self.infer(prepared, consumers, timings, progress)
        decoded = self.decode(geometry, decoder, timings)
        labels, unedited = self.restore_decoded(geometry, decoded, timings)
        edits = {n: geometry.edits_on_input(c.changes.edits) for n, c in decoded.classes.items()}
        maps = (
            self.restore_probabilities(geometry, keeper.logits, timings) if probabilities else None
        )
        return Prediction(labels, maps, warnings, timings, edits, unedited)

    def _run(
        self,
        number: int,
        geometry: Geometry,
        data: Floats,
        consumers: Sequence[Consumer],
        advance: Callable[[], None],
        timings: Timings,
    ) -> None:
        grid = geometry.grids[number]
        size = _budget.logits_bytes(self.model, grid)
        whole = size <= _budget.KEPT_LOGITS_BYTES or any(c.needs_whole for c in consumers)
        if size > _budget.KEPT_LOGITS_BYTES and whole:
            _budget.require_memory(size, "keeping the logits", "Ask for labels only")
        window, ensemble = self._window(number, grid), self.ensembles[number]

        def feed(slab: Floats) -> None:
            with timed(timings, "resample"):
                for consumer in consumers:
                    consumer.feed(slab)

        if isinstance(ensemble, Ensemble):
            slabs = slabs_from_host(window, data, ensemble, advance, whole=whole)
            for slab in _timed_slabs(slabs, timings):
                feed(slab)
            return
        slabs = slabs_from_device(window, data, ensemble, advance, whole=whole)
        with ThreadPoolExecutor(1) as feeder:  # So that the device need not wait for the consumers.
            feeding: Future[None] = feeder.submit(lambda: None)
            for slab in _timed_slabs(slabs, timings):
                feeding.result()
                feeding = feeder.submit(feed, slab)
            feeding.result()

    def _window(self, number: int, grid: Grid) -> SlidingWindow:
        stage = self.model.stages[number]
        mirror_axes = stage.mirror_axes if self.mirror else ()
        return SlidingWindow(grid.network_shape, stage.patch_size, self.step_size, mirror_axes)

    def _orientation_warnings(self, image: Image) -> list[str]:
        known = self.bundle.manifest.training.orientations
        if self.model.reorient or not known or image.orientation in (None, *known):
            return []
        return [
            f"It is stored as {image.orientation}, but the model was trained on "
            f"{' and '.join(known)} and does not reorient. Reorient it to match, or left and "
            "right may be swapped and the result poor."
        ]


def _timed_slabs(slabs: Iterator[Floats], timings: Timings) -> Iterator[Floats]:
    while True:
        with timed(timings, "network"):
            slab = next(slabs, None)
        if slab is None:
            return
        yield slab


@contextmanager
def _naming(image: Image) -> Iterator[None]:
    """The steps below do not know which file they work on."""
    name = image.path or "the array"
    try:
        yield
    except DeviceError:
        raise
    except DMTError as error:
        raise type(error)(f"{name}: {error}") from None
    except MemoryError:
        raise PassingError(f"{name}: the memory ran out. Crop it, or allow more memory.") from None
