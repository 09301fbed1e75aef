"""An output folder under review. The page and the command both work through this."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

from nnunet_dmt._support.atomic import digest_of_file
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.blocks import Excerpts, InlineCrew, local_crew, predict_in_blocks
from nnunet_dmt.cases import Case
from nnunet_dmt.images import Image
from nnunet_dmt.images.formats import listing
from nnunet_dmt.inference import CaseResult, Pipeline, Verdict, all_edits
from nnunet_dmt.outputs import (
    BLOCKS,
    EDITED,
    RESULT,
    SECONDS_BETWEEN_ATTEMPTS,
    Claim,
    Entry,
    Ledger,
    Origin,
    OutputFolder,
    Rendering,
    Review,
    ReviewLog,
    Setup,
    load_result,
    output_stamp,
    refresh_folder_report,
)
from nnunet_dmt.reports import PredictedCase
from nnunet_dmt.review._corrections import correction_in
from nnunet_dmt.review._in_blocks import CaseInBlocks
from nnunet_dmt.review._inputs import Inputs
from nnunet_dmt.review._pieces import Pieces
from nnunet_dmt.review._queue import Item, queue_of
from nnunet_dmt.review._views import Views

_OPEN_CASES = 2
_WORTH_WORKERS = 2**27  # Voxels.


class ChangedError(DMTError):
    """The case was predicted again since it was opened."""


class Standing(NamedTuple):
    """A case `is_pending` if its files lack some of its review, or if its mask `is_corrected`."""

    record: PredictedCase
    review: Review
    is_pending: bool
    is_corrected: bool


@dataclass(frozen=True)
class OpenCase:
    result: CaseResult
    image: Image

    @cached_property
    def pieces(self) -> dict[str, Pieces]:
        names = dict.fromkeys(edit.class_name for edit in self.result.edits)
        return {name: Pieces(self.result, name) for name in names}

    @cached_property
    def queue(self) -> list[Item]:
        return queue_of(self.result, self.pieces)

    @cached_property
    def views(self) -> Views:
        return Views(self.result, self.image, self.pieces)


class Desk:
    """Nothing that it holds can go stale: each step looks at the folder anew, under its locks."""

    def __init__(self, output: Path, images: Path | None = None) -> None:
        if not output.is_dir():
            raise DMTError(f"{output} is no folder. Give the -o of `dmt-cli predict`.")
        self.folder, self._images = OutputFolder(output), images
        self._loading = threading.RLock()
        self._result = lru_cache(_OPEN_CASES)(self._result_of)
        self._opened = lru_cache(_OPEN_CASES)(self._open)
        self._take(Setup.read(self.folder))

    def _take(self, setup: Setup) -> None:
        self.setup, self._ledger = setup, Ledger(self.folder, setup.recipe)
        self.inputs = Inputs(setup, self.folder.path, self._images)

    def _follow_the_last_run(self) -> None:
        if (setup := Setup.read(self.folder)).recipe.digests != self.setup.recipe.digests:
            self._take(setup)

    def standings(self) -> list[Standing]:
        """Of the report's predicted cases, by name."""
        with self._loading:
            self._follow_the_last_run()
            entries = [
                e for e in self._ledger.entries(0) if e.result and self.setup.recipe.is_met_by(e)
            ]
        return sorted(map(self.standing, entries), key=lambda each: each.record.case)

    def left_out(self) -> int:
        """How many results are of another model or other settings than the report."""
        with self._loading:
            return sum(
                bool(e.result) and not self.setup.recipe.is_met_by(e)
                for e in self._ledger.entries(0)
            )

    def standing(self, entry: Entry) -> Standing:
        record, review = entry.result, self.log(entry).read()
        assert record is not None
        condition = entry.condition(self.folder.path, record.output)
        is_pending = len(review.steps) != (record.review.steps if record.review else 0)
        return Standing(record, review, is_pending or condition != "intact", condition == "changed")

    def entry(self, name: str, version: str | None = None) -> Entry:
        """`version` is that which a page has opened."""
        entry = Entry.read(self.folder.stem(name).with_suffix(".json"))
        if not entry or not entry.result:
            names = listing([each.record.case for each in self.standings()])
            raise DMTError(f"{self.folder.path} has no result for '{name}'. Its cases are {names}.")
        if not entry.network or not self.folder.stem(name).with_suffix(RESULT).exists():
            raise DMTError(
                f"{name} has no stored result to review. Predict it again, with --overwrite."
            )
        if version not in (None, version_of(entry)):
            raise ChangedError(f"{name} was predicted again meanwhile, so it is opened anew.")
        return entry

    def log(self, entry: Entry) -> ReviewLog:
        networks = self.setup.recipe.networks if entry.network in self.setup.recipe.networks else []
        origins = (Origin(entry.inputs, network or "") for network in (entry.network, *networks))
        return ReviewLog(self.folder, entry.record.case, [*origins])

    def open(self, name: str) -> OpenCase | CaseInBlocks:
        with self._loading:
            entry = self.entry(name)
            opened = self._opened(name, version_of(entry))
            _ = opened.queue, opened.views
            return opened

    def _open(self, name: str, version: str) -> OpenCase | CaseInBlocks:
        entry = self.entry(name, version)
        result, case = self.result(entry), self.inputs.find(entry)[0]
        if not result.blocks:
            return OpenCase(result, self.inputs.read(case))
        stores, options = self.folder.stem(name).with_suffix(BLOCKS), self.setup.request.options
        return CaseInBlocks(Excerpts.of(result, stores, self.setup.bundle, case, options))

    def result(self, entry: Entry) -> CaseResult:
        file = self.folder.stem(entry.record.case).with_suffix(RESULT)
        return self._result(file, output_stamp(file), Origin(entry.inputs, entry.network or ""))

    def _result_of(self, file: Path, _: object, origin: Origin) -> CaseResult:
        return load_result(file, origin)

    def require_edits(self, entry: Entry, ids: Mapping[str, object]) -> None:
        known = {edit.id for edit in all_edits(self.result(entry))}
        if unknown := [key[:20] for key in ids if key not in known]:
            raise DMTError(
                f"{entry.record.case} has no edit or suspect {listing(unknown)}. Their ids are in "
                f"{self.folder.path / 'report.json'}."
            )

    def decide(self, entry: Entry, who: str, verdicts: Mapping[str, Verdict | None]) -> Review:
        self.require_edits(entry, verdicts)
        return self.log(entry).decide(who, verdicts)

    def publish(self, name: str, who: str, mask: Path | None = None) -> PredictedCase:
        """Write the case's files anew. A corrected mask, in place or as `mask`, is taken in."""
        with self._loading:
            self._follow_the_last_run()
        with self._claimed(name) as (claim, case, entry):
            earlier, request = entry.result, self.setup.request
            assert earlier is not None
            masks = [self.folder.path / earlier.output] * self.standing(entry).is_corrected
            masks += [mask] if mask else []
            if (result := self.result(entry)).blocks:
                record = self._in_blocks(claim, case, result, masks)
            else:
                image = self.inputs.read(case)
                for file in masks:
                    self._take_in(file, who, entry, image)
                record = Rendering(claim.job(case, request), request, image, {}).of(result)
            record.input, record.timings = str(case.files[0]), earlier.timings
            return claim.publish(record)

    def _in_blocks(
        self, claim: Claim, case: Case, outline: CaseResult, masks: list[Path]
    ) -> PredictedCase:
        if masks:
            raise DMTError(
                f"{masks[0]} is corrected by hand, which a case in blocks cannot take in. Keep it "
                "elsewhere; the decisions can then be published."
            )
        request = replace(self.setup.request, output_format="zarr")
        pipeline, is_small = (
            Pipeline(self.setup.bundle, (), plan=outline.plan),
            outline.labels.size < _WORTH_WORKERS,
        )
        with nullcontext(InlineCrew(())) if is_small else local_crew(None, (), None, 0) as crew:
            return predict_in_blocks(claim.job(case, request), request, pipeline, crew)

    def _take_in(self, file: Path, who: str, entry: Entry, image: Image) -> None:
        """Against what the mask showed when it was last written, so that all since then counts."""
        log, digest, record = self.log(entry), digest_of_file(file), entry.result
        review = log.read()
        published = record.review.steps if record and record.review else 0
        if any(step.mask == digest for step in review.steps[published:]):
            return  # An attempt that failed has got so far.
        shown = self.result(entry)
        if entry.edited_after is not None:
            shown = load_result(self.folder.stem(entry.record.case).with_suffix(EDITED))
            published = entry.edited_after
        correction = correction_in(
            file, image, shown, review.first(published), self.setup.request.options
        )
        if digest_of_file(file) != digest:
            raise DMTError(f"{file} is still being written. Try again once it is saved.")
        log.correct(who, correction, digest)

    def write_report(self) -> None:
        refresh_folder_report(self.setup, Ledger(self.folder, self.setup.recipe))

    @contextmanager
    def _claimed(self, name: str) -> Iterator[tuple[Claim, Case, Entry]]:
        case, inputs = self.inputs.find(self.entry(name))
        self.folder.protect([case], self.setup.request.outputs(case).values())
        while (claim := self._ledger.claim_name(name, case, inputs)) is None:
            time.sleep(SECONDS_BETWEEN_ATTEMPTS)
        try:
            entry = self.entry(name)
            if entry.inputs != inputs.whole:
                raise ChangedError(f"{name} was predicted again meanwhile, from another image.")
            if not self.setup.recipe.is_met_by(entry):
                raise DMTError(
                    f"{name} is of another model or other settings than the folder's report. Its "
                    "decisions are kept; predict it again as it was, to publish them."
                )
            yield claim, case, entry
        except OSError as error:
            if not error.filename or not Path(error.filename).exists():
                raise self.folder.unwritable(error) from error
            raise
        finally:
            claim.release()


def version_of(entry: Entry) -> str:
    """It changes when the edits may have, and not when they are only published."""
    return f"{entry.inputs[:16]}-{entry.recipe[:16]}"
