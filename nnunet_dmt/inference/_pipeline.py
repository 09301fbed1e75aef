"""The stages of a prediction, for any caller:

    read -> prepare -> infer -> a CaseResult -> decode

Stages keep no state, so different cases may be in different stages at once, in threads. Only
`infer` runs the network.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path

from nnunet_dmt._support.errors import DeviceError, DMTError, TooLargeError
from nnunet_dmt._support.timing import Timings, timed
from nnunet_dmt._support.types import Box, Floats, PathLike, Progress
from nnunet_dmt.bundles import Bundle, Model, Stage, options_for
from nnunet_dmt.cases import Case, find_cases, read_case
from nnunet_dmt.decoding import LabelScheme
from nnunet_dmt.images import Image, ReadOptions
from nnunet_dmt.inference import _budget
from nnunet_dmt.inference._case_result import CaseResult
from nnunet_dmt.inference._editing import DecodingPlan
from nnunet_dmt.inference._maker import ResultMaker
from nnunet_dmt.inference._preprocessing import network_input
from nnunet_dmt.inference._results import Prediction
from nnunet_dmt.inference._view import ModelView, Sampling
from nnunet_dmt.inference.backends import OverflowedError
from nnunet_dmt.inference.ensembles import Ensemble
from nnunet_dmt.inference.window import SlidingWindow


@dataclass(frozen=True, eq=False)
class Prepared:
    """A case that is ready for the first network.

    Attributes:
        array: (C, z, y, x), normalised, on the network's grid.
        samplings: One for each stage of a cascade.
        memory: An estimate of the most that the case will take at once, in bytes.
    """

    array: Floats
    view: ModelView
    samplings: tuple[Sampling, ...]
    memory: int


@dataclass(frozen=True, eq=False)
class Pipeline:
    """The stages for one model.

    Attributes:
        ensembles: One for each of its stages.
        keeps_all: Results have the likelihood of every class, and not only of the plan's.
        traces: Memory is to be left for centrelines.
    """

    bundle: Bundle
    ensembles: Sequence[Ensemble]
    mirror: bool = True
    step_size: float = 0.5
    plan: DecodingPlan = field(default_factory=DecodingPlan)
    keeps_all: bool = False
    traces: bool = False

    @property
    def model(self) -> Model:
        return self.bundle.manifest.model

    @property
    def network_bytes(self) -> int:
        """An estimate of the memory that running the networks takes."""
        return max((ensemble.memory for ensemble in self.ensembles), default=0)

    def read(self, source: Case | PathLike | Sequence[PathLike], options: ReadOptions) -> Image:
        """One case, with the channels that the model takes. A list has a file for each channel."""
        if isinstance(source, Case):
            cases = [source]
        elif isinstance(source, str | os.PathLike):
            cases = find_cases(Path(source), self.model.channels, options)
        else:
            files = tuple(map(Path, source))
            cases = [Case(files[0].name, files)] if files else []
        if len(cases) != 1:
            raise DMTError(f"{source} holds {len(cases)} cases, and one was expected. Name one.")
        return read_case(cases[0], options_for(self.model, cases[0], options), self.bundle.channels)

    def prepare(self, image: Image, timings: Timings) -> Prepared:
        """Check that the model and the memory suit the image; crop, normalise and resample it."""
        model = self.model
        with naming(image), timed(timings, "preprocess"):
            if len(image.array) != len(model.channels):
                raise DMTError(
                    f"it has {len(image.array)} channels, but this model was trained on "
                    f"{len(model.channels)} ({', '.join(model.channels)}). Give exactly those."
                )
            view = self.view_of(image)
            cropped = view.array[:, *view.placement.box]
            samplings = tuple(Sampling.of(cropped.shape[1:], view.spacing, s) for s in model.stages)
            slabs = max((ensemble.slabs_at_once for ensemble in self.ensembles), default=1)
            memory = max(
                _budget.case_bytes(model, samplings, view.array[0].size, slabs),
                self.finishing_memory(cropped[0].size),
            )
            memory += self.network_bytes
            shape = "×".join(map(str, samplings[-1].network_shape))
            _budget.require_memory(
                memory, f"predicting on {shape} voxels", "Check its spacing, take a part with --roi"
            )
            array = network_input(cropped, model.stages[0], samplings[0], None, [])
        return Prepared(array, view, samplings, memory)

    def view_of(self, image: Image, box: Box | None = None) -> ModelView:
        view = ModelView(image, self.model, box)
        view.warnings += self._orientation_warnings(image)
        return view

    def window_of(self, stage: Stage, sampling: Sampling) -> SlidingWindow:
        mirror_axes = stage.mirror_axes if self.mirror else ()
        return SlidingWindow(sampling.network_shape, stage.patch_size, self.step_size, mirror_axes)

    def blank_result(
        self, view: ModelView, sampling: Sampling, classes: Iterable[str]
    ) -> CaseResult:
        model = self.model
        scheme = LabelScheme(model.classes, model.region_labels)
        grids = view.millimetres, sampling.network_shape
        blank = CaseResult.blank(view.placement, scheme, classes, *grids, model.label_values)
        return replace(blank, warnings=tuple(view.warnings))

    def finishing_memory(self, voxels: int) -> int:
        """An estimate of the bytes that a box of so many voxels takes after the network."""
        return _budget.finishing_bytes(
            voxels, self.plan, keeps_all=self.keeps_all, traces=self.traces
        )

    def infer(
        self,
        prepared: Prepared,
        timings: Timings,
        progress: Progress | None = None,
        *,
        probabilities: bool = False,
    ) -> ResultMaker:
        """Run the networks. The maker that has their logits can be finished in any thread.

        `progress` is called with the passes done and their total.
        """
        with naming(prepared.view.image):
            try:
                return self._infer(prepared, timings, progress, probabilities)
            except OverflowedError:
                in_full = [ensemble.in_full_precision() for ensemble in self.ensembles]
                if in_full == list(self.ensembles):
                    raise
            prepared.view.warnings.append(
                "It overflowed in half precision, and was predicted again in full."
            )
            again = replace(self, ensembles=in_full)
            return again._infer(prepared, timings, progress, probabilities)

    def predict(
        self, image: Image, *, probabilities: bool = False, progress: Progress | None = None
    ) -> Prediction:
        """All stages after `read`, one after the other."""
        timings: Timings = {}
        prepared = self.prepare(image, timings)
        maker = self.infer(prepared, timings, progress, probabilities=probabilities)
        del prepared
        with naming(image):
            result = self.decode(maker, timings)
            with timed(timings, "resample"):
                labels, unedited, edits = result.segmentation()
                placed = result.placed_on_input(edits)
                return Prediction(
                    result.on_input(labels, edits),
                    maker.probabilities() if probabilities else None,
                    result.warnings,
                    timings,
                    {n: [e for e in placed if e.class_name == n] for n in result.decoded},
                    None if unedited is None else result.on_input(unedited),
                    result.cells_on_input(),
                )

    def decode(self, source: ResultMaker | CaseResult, timings: Timings) -> CaseResult:
        """A fresh result or a stored one, with this pipeline's edits."""
        with timed(timings, "resample"):
            result = source.finish() if isinstance(source, ResultMaker) else source
        with timed(timings if self.plan.decodings else {}, "reconnect"):
            result = result.decoded_by(self.plan)
        with timed(timings if self.plan.cells else {}, "cells"):
            return result.parted()

    def _infer(
        self, prepared: Prepared, timings: Timings, progress: Progress | None, probabilities: bool
    ) -> ResultMaker:
        model, view, samplings, data = self.model, prepared.view, prepared.samplings, prepared.array
        windows = list(map(self.window_of, model.stages, samplings))
        done, total = count(1), sum(window.passes for window in windows)

        def advance() -> None:
            if progress:
                progress(next(done), total)

        def run(number: int, classes: Iterable[str], keeps_logits: bool) -> ResultMaker:
            sampling = samplings[number]
            resampler = sampling.from_network(model.stages[number].logit_resampling)
            maker = ResultMaker(self.blank_result(view, sampling, classes), resampler, keeps_logits)
            size = _budget.logits_bytes(model, sampling)
            is_small = size <= _budget.KEPT_LOGITS_BYTES
            if maker.needs_whole and not is_small:
                _budget.require_memory(size, "keeping the logits", "Ask for labels only")
            ensemble, whole = self.ensembles[number], is_small or maker.needs_whole
            slabs = ensemble.slabs(windows[number], data, advance, whole=whole)
            _feed(maker, slabs, timings, overlapping=ensemble.slabs_at_once > 1)
            return maker

        for number, stage in enumerate(model.stages[1:], 1):
            earlier = run(number - 1, (), False)
            with timed(timings, "preprocess"):
                cropped, labels = view.array[:, *view.placement.box], earlier.finish().labels
                data = network_input(
                    cropped, stage, samplings[number], labels, model.foreground_labels
                )
        return run(-1, model.classes if self.keeps_all else self.plan.classes, probabilities)

    def _orientation_warnings(self, image: Image) -> list[str]:
        known = self.bundle.manifest.training.orientations
        if self.model.reorient or not known or image.orientation in (None, *known):
            return []
        return [
            f"It is stored as {image.orientation}, but the model was trained on "
            f"{' and '.join(known)} and does not reorient. Reorient it to match, or left and "
            "right may be swapped and the result poor."
        ]


def _feed(
    maker: ResultMaker, slabs: Iterator[Floats], timings: Timings, *, overlapping: bool
) -> None:
    def feed(slab: Floats) -> None:
        with timed(timings, "resample"):
            maker.feed(slab)

    with ThreadPoolExecutor(1) as feeder:
        feeding: list[Future[None]] = []
        while True:
            with timed(timings, "network"):
                slab = next(slabs, None)
            if feeding:
                feeding.pop().result()
            if slab is None:
                return
            if overlapping:
                feeding.append(feeder.submit(feed, slab))
            else:
                feed(slab)


@contextmanager
def naming(image: Image) -> Iterator[None]:
    """The steps below do not know which file they work on."""
    name = image.path or "the array"
    try:
        yield
    except DeviceError:
        raise
    except DMTError as error:
        raise type(error)(f"{name}: {error}") from None
    except MemoryError:
        raise TooLargeError(
            f"{name}: the memory ran out. Take a part with --roi, or allow more."
        ) from None
