"""Small parts of a finished case, for its pictures and its review."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Box
from nnunet_dmt.blocks._layout import Blocks
from nnunet_dmt.blocks._source import Source
from nnunet_dmt.blocks._store import Store, lowered
from nnunet_dmt.bundles import Bundle, options_for
from nnunet_dmt.cases import Case
from nnunet_dmt.decoding import Cells, Edit
from nnunet_dmt.images import Image, ReadOptions, shape_of, whole_box
from nnunet_dmt.inference import CaseResult

FORMAT = 1
LAYOUT_FILE = "blocks.json"


def side_in(folder: Path) -> int:
    """Of the blocks of the store there."""
    content = read_document(folder / LAYOUT_FILE)
    if content.get("format") != FORMAT:
        raise DMTError(f"{folder} has format {content.get('format')}. Upgrade nnunet-dmt.")
    return int(content["side"])


def store_of(outline: CaseResult, stores: Path) -> Store:
    if not re.fullmatch(r"\w+/[\w-]*", outline.blocks):
        raise DMTError(f"{stores} has no '{outline.blocks[:60]}'. Predict the case again.")
    origin, _, decoded = outline.blocks.partition("/")
    blocks = Blocks.of(outline.labels.shape, side_in(stores / origin))
    nothing = np.empty((0, 0, 0), np.uint16)
    blank = replace(outline, labels=nothing, decoded=(), edits=(), cells=None, blocks="")
    return Store(stores / origin, blocks, blank, decoded, outline.decoded)


def source_for(bundle: Bundle, case: Case, options: ReadOptions, version: str) -> Source:
    options = options_for(bundle.manifest.model, case, options)
    return Source(case.with_absolute_paths(), options, bundle.channels, version)


@dataclass(frozen=True)
class Excerpts:
    """Only the chunks that a box meets are read."""

    outline: CaseResult
    store: Store
    source: Source

    @classmethod
    def of(
        cls, outline: CaseResult, stores: Path, bundle: Bundle, case: Case, options: ReadOptions
    ) -> "Excerpts":
        source = source_for(bundle, case, options, outline.blocks)
        return cls(outline, store_of(outline, stores), source)

    def around(self, edit: Edit, reach: float) -> Box:
        """`reach` is in finest steps."""
        point = tuple(slice(at, at + 1) for at in edit.voxel)
        return self.store.blocks.grown(
            point, np.ceil(reach / self.store.whole_map.steps).astype(int)
        )

    def at(self, box: Box, name: str) -> tuple[CaseResult, Image]:
        """As if that box were all of the case. It has the likelihood of one class."""
        store, result = self.store, self.store.result_in(box, [name])
        image, known = (
            self.source.image_at(result.placement.input_box),
            {e.id for e in result.edits},
        )
        placement = replace(result.placement, grid=image.grid, box=whole_box(shape_of(box)))
        listed = (
            lowered(e, box, store.blocks.shape) for e in self.outline.edits if e.id not in known
        )
        edits = (*result.edits, *(edit for edit in listed if len(edit.indices)))
        cells = None
        if self.outline.cells:
            cells = Cells(
                store.looked_up(store.edits / "fragments", store.edits / "parts", box), ()
            )
        return replace(result, placement=placement, edits=edits, cells=cells), image
