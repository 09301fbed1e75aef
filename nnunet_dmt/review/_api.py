"""What the page asks for, and its answers."""

import json
from typing import Annotated

from pydantic import BaseModel, Field, StringConstraints

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.inference import Verdict
from nnunet_dmt.outputs import Review
from nnunet_dmt.review._desk import Desk, Standing, version_of
from nnunet_dmt.review._queue import Item
from nnunet_dmt.review._views import MOST_ZOOM


class Question(BaseModel):
    """`case` is a name as JSON spells it, since a file's name need not be Unicode."""

    case: str = '""'
    version: str | None = None
    who: Annotated[str, StringConstraints(strip_whitespace=True, max_length=64)] = ""
    verdicts: dict[str, Verdict | None] = {}
    item: str = ""
    zoom: Annotated[int, Field(ge=0, le=MOST_ZOOM)] = 0
    channel: int | None = None

    @property
    def name(self) -> str:
        try:
            return str(json.loads(self.case))
        except (ValueError, RecursionError):
            raise DMTError("The case's name is malformed. Load the page again.") from None


class Api:
    """Each public method answers the route of its name."""

    def __init__(self, desk: Desk, reviewer: str) -> None:
        self._desk, self._reviewer = desk, reviewer

    def cases(self, _: Question) -> JSONObject:
        """Flagged ones come first."""
        cases = list(map(self._summary, self._desk.standings()))
        cases.sort(key=lambda case: case["status"] != "flagged")
        return {
            "reviewer": self._reviewer,
            "folder": self._desk.folder.path.resolve().name,
            "cases": cases,
        }

    def open(self, question: Question) -> JSONObject:
        entry = self._desk.entry(question.name)
        case, standing = self._desk.open(question.name), self._desk.standing(entry)
        places = case.result.placed_on_input([item.edits[0] for item in case.queue])
        axes = slice(case.result.placement.grid.is_plane, None)
        return (
            self._summary(standing)
            | self._state(standing.review)
            | {
                "version": version_of(entry),
                "is_plane": case.views.is_plane,
                "is_oriented": bool(case.result.placement.grid.orientation),
                "channels": case.views.channels,
                "channel_names": self._desk.setup.bundle.channel_names,
                "items": [
                    _listed(item) | {"voxel": at.voxel[axes]}
                    for item, at in zip(case.queue, places, strict=True)
                ],
            }
        )

    def view(self, question: Question) -> bytes:
        """Four bytes with the length of a JSON header, that, and the files whose `sizes` it has."""
        entry = self._desk.entry(question.name, question.version)
        case = self._desk.open(question.name)
        channel = case.views.channels[0] if question.channel is None else question.channel
        item = next((item for item in case.queue if item.id == question.item), None)
        item = item or next(
            (
                bulk._replace(edits=(e,), pieces=())
                for bulk in case.queue
                for e in bulk.edits
                if e.id == question.item
            ),
            None,
        )
        if item is None or channel not in case.views.channels:
            raise DMTError(f"{question.name} has no such edit or channel. Load the page again.")
        verdicts = self._desk.log(entry).read().verdicts
        facts, files = case.views.close_up(item, verdicts, question.zoom, channel)
        header = json.dumps(facts | {"sizes": [*map(len, files)]}).encode()
        return b"".join([len(header).to_bytes(4, "little"), header, *files])

    def decide(self, question: Question) -> JSONObject:
        entry = self._desk.entry(question.name, question.version or "")
        return self._state(self._desk.decide(entry, self._who(question), question.verdicts))

    def undo(self, question: Question) -> JSONObject:
        entry = self._desk.entry(question.name, question.version or "")
        review = self._desk.log(entry).undo(self._who(question))
        return self._state(review) | {"undone": [*review.steps[-1].verdicts]}

    def publish(self, question: Question) -> JSONObject:
        entry = self._desk.entry(question.name, question.version)
        standing = self._desk.standing(entry)
        if standing.review.is_blank and not standing.is_pending:
            self._desk.log(entry).decide(self._who(question), {})
        record = self._desk.publish(question.name, self._who(question))
        self._desk.write_report()
        betti = {name: own.betti for name, own in record.classes.items()}
        return {"betti": betti, "output": record.output, "warnings": record.warnings}

    def _who(self, question: Question) -> str:
        return question.who or self._reviewer

    def _summary(self, standing: Standing) -> JSONObject:
        record = self._desk.setup.request.checks.judge(standing.record)
        return {
            "case": json.dumps(record.case),
            "status": record.status,
            "reasons": record.reasons,
            "decided": len(standing.review.verdicts),
            "is_pending": standing.is_pending,
            "is_corrected": standing.is_corrected,
        }

    @staticmethod
    def _state(review: Review) -> JSONObject:
        decided = review.decided.items()
        return {
            "decisions": {key: [step.verdicts[key], step.who, step.when] for key, step in decided}
        }


def _listed(item: Item) -> JSONObject:
    edit = item.edits[0]
    return {
        "id": item.id,
        "edits": [own.id for own in item.edits],
        "kind": edit.kind,
        "is_made": edit.is_applied,
        "chance": edit.chance,
        "title": item.title,
        "stake": item.stake,
        "weight": item.weight,
    }
