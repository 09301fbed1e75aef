"""The input, as each worker opens it for itself."""

import shutil
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from nnunet_dmt._support.types import Box
from nnunet_dmt.blocks._tasks import Runner
from nnunet_dmt.cases import Case, open_case, read_case
from nnunet_dmt.images import (
    Image,
    ReadOptions,
    Volume,
    cropped,
    is_by_planes,
    ome_zarr_for,
    parts_to_copy,
)
from nnunet_dmt.images.formats import CONTAINERS
from nnunet_dmt.images.formats.containers import OmeZarr
from nnunet_dmt.inference import Placement


@dataclass(frozen=True)
class Source:
    """`version` tells its content from that which a worker may have opened under its name."""

    case: Case
    options: ReadOptions
    channels: int
    version: str
    copy: OmeZarr | None = None

    @property
    def volume(self) -> Volume:
        return _opened(self.case, self.options, self.channels, self.version)

    @property
    def needs_a_copy(self) -> bool:
        """Where whole planes must be read for any part, each block would read them again."""
        return self.volume.outline.format not in CONTAINERS or is_by_planes(self.volume)

    def copied(self, folder: Path, runner: Runner) -> "Source":
        """The slabs' depth goes by the free memory, so an earlier run may have had others."""
        copy = ome_zarr_for(self.volume, folder / "copy" / "image")
        if not (done := folder / "copy" / f"depth-{copy.chunk[0]}").exists():
            if done.parent.exists():
                shutil.rmtree(done.parent)
            copy.create(self.volume.dtype)
        runner.map(
            done, _copy, ((self, copy, box) for box in parts_to_copy(self.volume, copy)), 0.03
        )
        return replace(self, copy=copy)

    def read(self, box: Box) -> NDArray[Any]:
        return self.copy.read(box) if self.copy else self.volume.read(box)

    def image_at(self, box: Box) -> Image:
        return replace(cropped(self.volume.outline, box), array=self.read(box))

    def viewed(self, placement: Placement) -> NDArray[Any]:
        """(C, z, y, x), of the placement's box."""
        return placement.view_of(Image(self.read(placement.input_box)))


@lru_cache(1)
def _opened(case: Case, options: ReadOptions, channels: int, _: str) -> Volume:
    return open_case(case, options, channels) or Volume.of(read_case(case, options, channels))


def _copy(source: Source, copy: OmeZarr, box: Box) -> None:
    copy.write(box, source.read(box))
