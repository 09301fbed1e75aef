"""The review of a case that was predicted in blocks. Only what is shown is read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.blocks import Excerpts, lowered
from nnunet_dmt.inference import CaseResult, Verdict
from nnunet_dmt.review._pieces import Pieces
from nnunet_dmt.review._queue import Item, queue_of
from nnunet_dmt.review._views import Views

_REACH, _MOST_REACH = 40, 128  # In finest steps; in a plane, four times that.


@dataclass(frozen=True)
class CaseInBlocks:
    """It serves as its own `views`."""

    excerpts: Excerpts

    @property
    def result(self) -> CaseResult:
        return self.excerpts.outline

    @cached_property
    def queue(self) -> list[Item]:
        return queue_of(self.result, None)

    @property
    def views(self) -> "CaseInBlocks":
        return self

    @property
    def is_plane(self) -> bool:
        return 1 in self.result.labels.shape

    @property
    def channels(self) -> list[int]:
        return list(range(self.excerpts.source.channels))

    def close_up(
        self, item: Item, verdicts: Mapping[str, Verdict], zoom: int, channel: int
    ) -> tuple[JSONObject, list[bytes]]:
        edit, name = item.edits[0], item.edits[0].class_name
        reach = min(_REACH * math.sqrt(2**zoom), _MOST_REACH) * (4 if self.is_plane else 1)
        result, image = self.excerpts.at(box := self.excerpts.around(edit, reach), name)
        edit, pieces = lowered(edit, box, self.result.labels.shape), {}
        marked: list[int] = []
        if edit.kind != "merge":
            pieces[name] = own = Pieces(result, name)
            marked = own.hanging_on(edit) if edit.kind == "bridge" else own.holding(edit.indices)
        item = item._replace(edits=(edit,), pieces=(*marked,))
        return Views(result, image, pieces).close_up(item, verdicts, zoom, channel)
