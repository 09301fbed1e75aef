"""What reports hold. The JSON files are these records, and docs/schemas is made from them.

Lists over dimensions hold components and holes in 2D; components, loops and voids in 3D.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import SkipJsonSchema

from nnunet_dmt import __version__
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.decoding import EditKind, Mending, Signs

Number = int | float
_NO_REGIONS = "Null if the label parts no regions."


def about(description: str, **options: Any) -> Any:
    return Field(description=description, **options)


def if_any(description: str) -> Any:
    """A key that the JSON leaves out when it has no value."""
    return Field(None, description=description, exclude_if=lambda value: value is None)


class Record(BaseModel):
    model_config = ConfigDict(
        defer_build=True,
        validate_by_name=True,
        serialize_by_alias=True,
        json_schema_serialization_defaults_required=True,
    )

    def as_json(self) -> JSONObject:
        # Pydantic's own JSON mode would spoil file names that are not Unicode.
        return self.model_dump()


class Picture(Record):
    url: str
    width: int
    height: int
    caption: str = ""


Pictures = Annotated[
    SkipJsonSchema[list[Picture] | None], if_any("Kept for the page, and in no JSON report.")
]


class Suspect(Record):
    """A place where the topology hangs by a thread: an edit that was not made."""

    id: str | None = if_any("The same for the same change. Cases of release 0.2 have none.")
    rests_on: list[str] | None = if_any("The ids of the edits that it depends on.")
    rank: int = about("From 1, the likeliest fault first.")
    kind: str = about("break, pinhole, island, or split: two cells that may be one.")
    class_name: str = about("The class's name.", alias="class")
    score: float = about("From 0 to 1: how much it deserves a look.")
    chance: float | None = if_any("From 0 to 1, that mending it would be right.")
    likelihood: float = about(
        "Against the background: the weakest of a gap, or the peak of an island."
    )
    size: int | None = about("Voxels of the island, or of the smaller side.")
    voxel_zyx: list[int] = about("Indices into the input.")
    world_ras: list[float] = about("In the case's unit of length, and within its segmentation.")


class EditRecord(Record):
    """One thing that reconnecting changed, or a doubtful merge of two regions into one cell."""

    id: str | None = if_any("The same for the same change. Cases of release 0.2 have none.")
    rests_on: list[str] | None = if_any("The ids of the edits that it depends on.")
    kind: EditKind
    class_name: str = about("The class's name.", alias="class")
    length: float = about("Along a bridge, or across another edit, in the case's unit.")
    likelihood: float = about("The weakest of an addition; 0 below 0.007. Else the strongest.")
    chance: float | None = if_any(
        "From 0 to 1, that it is right. Thresholds and fillings have none."
    )
    voxels: int = about(
        "How many were added, or if negative, removed; of a merge, the smaller side's."
    )
    voxel_zyx: list[int] = about("Where that likelihood is, as indices into the input.")
    world_ras: list[float] = about("In the case's unit of length, and within its segmentation.")


class Decision(Record):
    """A person's verdict on an edit or a suspect."""

    id: str
    kind: EditKind
    class_name: str = about("The class's name.", alias="class")
    was_made: bool = about("Before the review: true of an edit, and false of a suspect.")
    verdict: Literal["accept", "reject", "unsure"]
    overruled: bool = about("A correction by hand has changed most of its voxels back.")
    voxel_zyx: list[int] = about("Indices into the input.")
    who: str
    when: str = about("In ISO 8601.")


class ReviewFacts(Record):
    """What people have done to a case. All its figures and files include that."""

    reviewers: list[str]
    when: str = about("Of the last step, in ISO 8601.")
    steps: int = about("Decisions, undoings and corrected masks.")
    undecided: int = about("Edits and suspects that have no verdict.")
    corrected_voxels: int = about("Changed by hand in another program.")
    signed_off: bool = about("Someone has published it with nothing to change.")
    decisions: list[Decision]

    @property
    def is_blank(self) -> bool:
        """All was taken back."""
        return not (self.decisions or self.corrected_voxels or self.signed_off)


class ClassCounts(Record):
    betti: list[int] = about("By dimension.")
    betti_without_specks: list[int] = about("By dimension; checks go by these.")
    voxels: int
    betti_at_bundle_speck_size: list[int] | None = if_any("If rules set another speck size.")
    unedited_betti: list[int] | None = if_any("Before reconnecting.")
    unedited_betti_without_specks: list[int] | None = if_any("Before reconnecting.")


class CentrelineTotals(Record):
    length: float = about("Of all branches, in millimetres, or voxels if the file gives no size.")
    branches: int
    ends: int = about("Free ends.")
    junctions: int
    components: int = about("Without specks.")
    loops: int = about("Without those around pinholes.")
    volume: float | None = about(
        "Of the mask; in a plane, its area. Null from release 0.2.", default=None
    )
    length_density: float | None = about(
        "Length over the whole image's volume or area.", default=None
    )
    mean_radius: float | None = about("Weighted by length.", default=None)
    worst_stenosis: float | None = about(
        "In per cent, of the branches that can be graded.", default=None
    )


class CellFacts(Record):
    count: int
    output: str = about("Their ids, within the output folder.")
    table: str = about("Each one's size, place and neighbours, likewise.")


class Intensities(Record):
    min: float
    max: float
    foreground_median: float | None = about("Under the prediction, unless that is empty.")


class ModelSpacing(Record):
    steps: list[float] = about("Millimetres along the axes that the model heeds.")
    unit: float = about("Millimetres per unit in which the model takes them.", default=1.0)


class GridFacts(Record):
    shape: list[int] = about("(z, y, x), or (y, x) for a plane.")
    spacing: list[float] | None = about(
        "Millimetres in that order. If null, lengths are in voxels."
    )
    connectivity: str = about("In words.")

    @property
    def length_unit(self) -> str:
        return "mm" if self.spacing else "voxels"


class Measurements(GridFacts):
    model_spacing: ModelSpacing | None = if_any("If it is not simply `spacing`.")
    classes: dict[str, ClassCounts]
    intensities: list[Intensities] = about("By channel.")


class _Case(Record):
    case: str = about("Its name.")
    status: str
    reasons: list[str] = about("Why it was flagged, or failed.", default=[])
    input: str | None = if_any("Its first file.")

    def without_pictures(self) -> Self:
        keys = [key for key in type(self).model_fields if key.endswith(("pictures", "close_ups"))]
        return self.model_copy(update=dict.fromkeys(keys))


class UnfinishedCase(_Case):
    """A case with no result. Reports list the skipped ones under `skipped`."""

    status: Literal["failed", "skipped"] = "failed"
    classes: dict[str, None] = about("Empty.", default={})

    @classmethod
    def because(cls, name: str, cause: BaseException | str) -> Self:
        if isinstance(cause, str | DMTError):
            reason = str(cause)
        elif isinstance(cause, MemoryError):
            reason = "The memory ran out. Free some, or use a larger machine."
        else:
            reason = f"{type(cause).__name__}: {cause}"
        return cls(case=name, reasons=[reason])


class PredictedCase(Measurements, _Case):
    status: Literal["ok", "flagged"] = "ok"
    topology_checked: bool = about("Whether any count had an expectation.", default=False)
    warnings: list[str] = about("What had to be assumed, or was kept.", default=[])
    output: str = about("The segmentation, within the output folder.")
    corrected: list[str] | None = if_any("Outputs that someone has changed since.")
    review: ReviewFacts | None = if_any("After `dmt-cli review`.")
    suspects: list[Suspect] | None = about("Null with --no-suspects.", default=None)
    edits: list[EditRecord] | None = if_any(
        "If reconnecting or parting cells: the weightiest first."
    )
    unedited: str | None = if_any("The segmentation without the edits, within the output folder.")
    mending: dict[str, Mending] | None = if_any("By reconnected class.")
    signs: dict[str, Signs] | None = if_any("By class, what the risk is worked out from.")
    centrelines: dict[str, CentrelineTotals] | None = if_any("By class, with --centrelines.")
    dicom_fields: dict[str, str] | None = if_any("Those that --dicom-field asked for.")
    cells: CellFacts | None = if_any("If they were parted.")
    risk: float | None = about(
        "From 0 to 1; high for images unlike those of validation.", default=None
    )
    timings: dict[str, float] = about("Seconds by stage.", default={})
    pictures: Pictures = None
    close_ups: Pictures = None
    edit_pictures: Pictures = None
    edit_close_ups: Pictures = None
    centreline_pictures: Pictures = None
    stenosis_pictures: Pictures = None
    cell_pictures: Pictures = None


CaseRecord = Annotated[PredictedCase | UnfinishedCase, Field(discriminator="status")]


class SkippedInput(Record):
    name: str = about("Short, for tables.")
    paths: list[str] = about("The files or folders.")
    reason: str


class ModelFacts(Record):
    bundle: str = about("Its path.")
    fingerprint: str = about("A hash of its weights and settings.")
    dataset: str
    trainer: str
    configuration: str
    classes: dict[str, list[int]] = about("The values that each class has in outputs.")
    background: int


class PredictionReport(Record):
    """The content of report.json."""

    format: Literal[1] = 1
    kind: Literal["prediction"] = "prediction"
    version: str = about("Of nnunet-dmt.", default_factory=lambda: __version__)
    model: ModelFacts
    settings: dict[str, Any] = about("The options that decide the results.")
    timings: dict[str, float] = about("Seconds by stage, in the last run.")
    notices: list[str]
    complete: bool = about("False while part of the input is still to be predicted, or unread.")
    cases: list[CaseRecord]
    skipped: list[SkippedInput] = about("What made no case, or was not predicted.", default=[])


class ClassScores(Record):
    """Of one case, or their means. docs/metrics.md defines each."""

    accuracy: float
    dice: float
    cldice: float
    adapted_rand: float | None = about(_NO_REGIONS)
    voi: float | None = about(f"With the predicted structure as one more region. {_NO_REGIONS}")
    betti: list[Number]
    betti_label: list[Number]
    betti_error: list[Number]
    patch_betti_error: list[float]
    betti_matching_error: list[Number]
    connected_recall: float | None = about("Null without a label.", default=None)
    correct_routes: float | None = about("Null if the label has no route.", default=None)
    shortcuts: float | None = about("Null if the label has no route.", default=None)
    branches_detected: float | None = about("Null if the label has no branch.", default=None)
    voi_split: float | None = about(_NO_REGIONS, default=None)
    voi_merge: float | None = about(_NO_REGIONS, default=None)
    voi_sum: float | None = about("Split plus merge; blind to thickness.", default=None)
    centreline_precision: float | None = about("Null without a label.", default=None)
    length_recall: float | None = if_any("Against a tracing: its share near the centrelines.")
    length_precision: float | None = if_any("The share of the centrelines near the tracing.")

    def for_means(self, score: str) -> Any:
        """The score, or None where means leave it out. As in nnU-Net, empty masks have no Dice."""
        return None if score in ("dice", "cldice") and self.is_empty else getattr(self, score)

    @property
    def is_empty(self) -> bool:
        """Whether neither mask holds the class."""
        return not self.betti[0] and not self.betti_label[0]


class CellScores(Record):
    """With --instances, of one case or their means. Scores are null if the label has one cell."""

    voi: float | None = about("Split plus merge, in bits.", default=None)
    voi_split: float | None = None
    voi_merge: float | None = None
    adapted_rand: float | None = about("The F-score; 1 is perfect.", default=None)
    cremi_score: float | None = about("The root of voi × (1 − adapted_rand).", default=None)
    cells: Number
    cells_label: Number

    def for_means(self, score: str) -> Any:
        return getattr(self, score)


class ScoredCase(GridFacts, _Case):
    status: Literal["ok"] = "ok"
    warnings: list[str] = about("What had to be assumed.", default=[])
    classes: dict[str, ClassScores | CellScores]
    pictures: Pictures = None


class Difference(Record):
    class_name: str = about("The class's name.", alias="class")
    score: str
    dimension: int | None = about("For scores that have one value for each.")
    mean: float
    baseline_mean: float
    cases: int | None = about("How many pairs have this score.", default=None)
    difference: float = about("The mean of prediction less baseline.")
    interval: list[float] | None = about("Student's t; null for a single case.")
    verdict: Literal["better", "worse", "equal", "unclear"]


class Comparison(Record):
    baseline: str = about("Its path.")
    cases: int = about("How many were paired.")
    confidence: float
    differences: list[Difference]


class EvaluationSettings(Record):
    predictions: str
    labels: str
    classes: dict[str, list[int]]
    ignore_label: int | None
    connectivity: Literal["full", "face"]
    patch_size: int
    patches: int
    seed: int
    instances: bool | None = if_any("The labels have an id for each cell.")
    slices: bool | None = if_any("Cells were scored slice by slice.")
    tolerance: float | str | None = if_any("Against tracings, if it was given.")


class Evaluation(Record):
    """The content of evaluation.json."""

    format: Literal[1] = 1
    kind: Literal["evaluation"] = "evaluation"
    version: str = about("Of nnunet-dmt.", default_factory=lambda: __version__)
    settings: EvaluationSettings
    notices: list[str]
    summary: dict[str, ClassScores | CellScores] = about(
        "By class, the means over the cases with each score."
    )
    comparison: Comparison | None = if_any("With --baseline.")
    cases: list[Annotated[ScoredCase | UnfinishedCase, Field(discriminator="status")]]


class FileCounts(GridFacts):
    """What `dmt-cli betti --json` prints."""

    format: Literal[1] = 1
    file: str
    speck_size: int
    classes: dict[str, ClassCounts]


Report = PredictionReport | Evaluation
