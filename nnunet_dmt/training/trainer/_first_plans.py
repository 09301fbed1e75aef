"""`dmt_plans.json` for a dataset that only nnU-Net has planned, without keeping a GPU waiting."""

import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nnunet_dmt.training.planning import PLANS_FILE, Plans, check_resampling, plan_topology

_SECONDS_BETWEEN_LINES = 15
_PATIENCE_SECONDS = 20
_CHECKING = threading.Lock()  # Tuning starts many trainings in one process.

Log = Callable[[str], None]


def logged_progress(log: Log, title: str) -> Callable[[int, int], None]:
    """A `(done, total)` callback that writes the first line, the last, and a few between."""
    last = -float("inf")

    def report(done: int, total: int) -> None:
        nonlocal last
        if done == total or time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            log(f"{title}: {done}/{total}")

    return report


def read_or_plan(preprocessed: Path, nnunet_plans: dict[str, Any], writes: bool, log: Log) -> Plans:
    path = preprocessed / PLANS_FILE
    if not path.exists() and writes:
        log(f"there is no {PLANS_FILE} yet; planning from the labels")
        progress = logged_progress(log, "measuring the labels")
        plans = plan_topology(preprocessed, nnunet_plans, progress, resampling=False)
        for reason in plans.reasons:
            log(reason)
    while not path.exists():  # Not a barrier, which would time out on large labels.
        time.sleep(0.2)
    return Plans.read(path)


class ResamplingCheck:
    """It takes minutes on CTs and decides nothing, so it runs beside the training."""

    def __init__(self, preprocessed: Path, nnunet_plans: dict[str, Any], log: Log) -> None:
        self._log = log
        self._thread = threading.Thread(
            target=self._check, args=(preprocessed, nnunet_plans), daemon=True
        )
        self._thread.start()

    def _check(self, preprocessed: Path, nnunet_plans: dict[str, Any]) -> None:
        if not _CHECKING.acquire(blocking=False):
            return
        try:
            self._log("checking in the background whether resampling changes the labels' topology")
            warnings = check_resampling(preprocessed, nnunet_plans)
        except Exception as error:  # It is only advice, and the training goes on.
            warnings = [f"the resampling check failed: {type(error).__name__}: {error}"]
        finally:
            _CHECKING.release()
        for line in [f"WARNING: {text}" for text in warnings] or ["resampling keeps the topology"]:
            self._log(line)

    def finish(self) -> None:
        self._thread.join(_PATIENCE_SECONDS)
        if self._thread.is_alive():
            self._log("the resampling check is unfinished; the next training starts it again")
