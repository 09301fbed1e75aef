"""The cases of a batch that go in blocks, after the others."""

from collections.abc import Generator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Progress
from nnunet_dmt.batch._pools import Pool, crew_of
from nnunet_dmt.batch._queue import CaseQueue, SettledCase
from nnunet_dmt.batch._schedule import run_in_turn
from nnunet_dmt.blocks import Blockwise, Crew, objection_to_blocks, predict_in_blocks
from nnunet_dmt.cases import Case, open_case
from nnunet_dmt.images.formats import is_container
from nnunet_dmt.inference import Pipeline, Predictor
from nnunet_dmt.outputs import Job, Ledger, OutputRequest
from nnunet_dmt.reports import PredictedCase


class BlockCases:
    def __init__(self, engine: Predictor | Pool, request: OutputRequest, how: Blockwise) -> None:
        self._engine, self._request, self._how = engine, request, how
        own = engine.pipeline if isinstance(engine, Predictor) else engine
        plan, settings = own.plan.under(request.checks.rules), engine.settings
        self._network_bytes, self._objection = own.network_bytes, objection_to_blocks(request, plan)
        self._pipeline = Pipeline(
            engine.bundle,
            (),
            settings["mirror"],
            settings["step_size"],
            plan,
            True,
            request.centrelines,
        )
        self.cases: list[Case] = []
        if how.side and self._objection:
            raise DMTError(f"--block-size is given. {self._objection}")

    def take(self, case: Case, is_sure: bool, reasons: list[str]) -> bool:
        """If it can be read in parts. What else is in the way is added to its `reasons`."""
        if not (is_sure or is_container(case.files[0])):
            return False
        with suppress(DMTError):  # It is then told of with all else that goes wrong.
            if open_case(case, self._request.options) is None:
                return False
        if self._objection:
            reasons.append(self._objection)
            return False
        self.cases.append(case)
        return True

    def run(self, ledger: Ledger, on_tile: Progress) -> Generator[SettledCase, None, None]:
        engine, how, cases, self.cases = self._engine, self._how, self.cases, []
        with ExitStack() as resources:

            @cache
            def crew() -> Crew:
                if isinstance(engine, Predictor):
                    return resources.enter_context(crew_of([engine], how.workers))
                return resources.enter_context(engine.crew(how.workers))

            def predict(job: Job) -> PredictedCase:
                return predict_in_blocks(
                    job,
                    request,
                    self._pipeline,
                    crew(),
                    side=how.side,
                    network_bytes=self._network_bytes,
                    progress=on_tile,
                )

            request = replace(self._request, output_format="zarr")
            yield from run_in_turn(
                CaseQueue(request, ledger, cases, resumes=True), predict, on_tile
            )
