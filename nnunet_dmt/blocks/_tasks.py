"""Pieces of work whose results are files. One that has its file is finished, for any later run."""

import os
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Progress

Arrays = Mapping[str, NDArray[Any]]
_SECONDS_BETWEEN_TICKS = 0.5
_STEPS = 10_000


class Task(NamedTuple):
    """`work` returns one array, several by name, or nothing.

    Attributes:
        after: The files of tasks that must be finished first.
        runs_network: Its first argument is then the ensembles, which its worker has loaded.
    """

    file: Path
    work: Callable[..., Any]
    arguments: tuple[Any, ...]
    after: tuple[Path, ...] = ()
    runs_network: bool = False

    def execute(self, *first: Any) -> None:
        if not self.file.parent.is_dir():
            raise DMTError(f"A worker cannot see {self.file.parent}. Put it on a shared disk.")
        if not self.file.exists():
            save(self.file, self.work(*first, *self.arguments))


class Crew(Protocol):
    def size(self) -> int:
        """How many workers it has now. Raises `DeviceError` once there is no hope of any."""

    def memory(self) -> int:
        """The bytes that each may take."""

    def submit(self, task: Task) -> Future[None]: ...


def save(file: Path, content: Any) -> None:
    partial = file.with_name(f".{uuid.uuid4().hex}")
    try:
        with partial.open("wb") as stream:
            if isinstance(content, np.ndarray):
                # Given the file itself, NumPy writes by C, and does not tell that a disk is full.
                np.save(SimpleNamespace(write=stream.write), content)
            else:
                np.savez(stream, **(content or {}))
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _naming_damage(file: Path) -> Iterator[None]:
    """A power cut can leave a file without its content."""
    try:
        yield
    except (EOFError, ValueError, BadZipFile) as error:
        raise DMTError(f"{file} is damaged. Delete it, and run again.") from error


def load(file: Path) -> dict[str, NDArray[Any]]:
    with _naming_damage(file), file.open("rb") as stream, np.load(stream) as arrays:
        return dict(arrays)


def mapped(file: Path) -> NDArray[Any]:
    """One array, of which only what is used is read."""
    with _naming_damage(file):
        return np.asarray(np.load(file, mmap_mode="r"))


class Runner:
    """Each step takes its `share` of the progress that is left."""

    def __init__(self, crew: Crew, progress: Progress | None) -> None:
        self.crew, self._progress, self._done, self._shown = crew, progress, 0.0, 0

    def map(
        self, folder: Path, work: Callable[..., Any], each: Iterable[tuple[Any, ...]], share: float
    ) -> list[Path]:
        tasks = [Task(folder / str(n), work, arguments) for n, arguments in enumerate(each)]
        self.run(tasks, share)
        return [task.file for task in tasks]

    def run(
        self,
        tasks: list[Task],
        share: float,
        on_finished: Callable[[Task], None] = lambda _: None,
        already: float = 0,
    ) -> None:
        """In their order, as far as they are ready. `already` counts those that were left out."""
        finished = set[Path]()
        for folder in {task.file.parent for task in tasks}:
            folder.mkdir(parents=True, exist_ok=True)
            finished.update(folder / name for name in os.listdir(folder))  # noqa: PTH208
        waiting = deque(task for task in tasks if task.file not in finished)
        running: dict[Future[None], Task] = {}
        total, whole = len(tasks) + already, share * (1 - self._done)
        try:
            while waiting or running:
                # Each worker has its next task at hand, and loses no time in asking for it.
                room, held = 2 * max(self.crew.size(), 1), []
                while waiting and len(running) < room:
                    if finished.issuperset((task := waiting.popleft()).after):
                        running[self.crew.submit(task)] = task
                    else:
                        held.append(task)
                waiting.extendleft(reversed(held))
                for future in wait(running, _SECONDS_BETWEEN_TICKS, FIRST_COMPLETED).done:
                    future.result()
                    finished.add((task := running.pop(future)).file)
                    on_finished(task)
                    left = (len(waiting) + len(running)) / total
                    self._shown = int(_STEPS * (self._done + whole * (1 - left)))
                if self._progress:
                    self._progress(self._shown, _STEPS)
        finally:
            for future in running:
                future.cancel()
        self._done += whole
