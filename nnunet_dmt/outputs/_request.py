"""What is to be made of each case. It holds no model, so it can be sent to other machines."""

from dataclasses import KW_ONLY, asdict, dataclass, field

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.cases import CELLS_FOLDER, UNEDITED_FOLDER, Case, output_name
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.outputs._folder import MARKUPS_FOLDER
from nnunet_dmt.outputs._measuring import Measuring, centreline_file
from nnunet_dmt.quality import Checks
from nnunet_dmt.reports import CENTRELINE_ENDINGS

_FOR_MANY_IDS = {".png": ".tif", ".bmp": ".tif", ".gif": ".tif", ".dcm": ".nii.gz"}


@dataclass(frozen=True)
class OutputRequest:
    checks: Checks
    options: ReadOptions
    _: KW_ONLY
    output_format: str | None = None
    probabilities: bool = False
    pictures: bool = True
    suspects: bool = True
    centrelines: bool = False
    measuring: Measuring = field(default_factory=Measuring)

    def __post_init__(self) -> None:
        if self.measuring.roots and not self.centrelines:
            raise DMTError("--root has no effect without --centrelines. Add that.")
        if unknown := self.measuring.unknown_classes(self.checks.classes):
            raise DMTError(unknown)

    @property
    def settings(self) -> JSONObject:
        """All that, beside the predictor and the input, decides a case's outputs and record."""
        return {
            **{f"read_{k}": v for k, v in asdict(self.options).items() if v is not None},
            "output_format": self.output_format,
            "probabilities": self.probabilities,
            "pictures": self.pictures,
            "suspects": self.suspects,
            **({"centrelines": True} if self.centrelines else {}),
            **self.measuring.settings,
            "connectivity": self.checks.connectivity,
            "speck_size": self.checks.speck_size,
        }

    def outputs(self, case: Case) -> dict[str, str]:
        """The paths that it may get within the output folder, by what they hold."""
        names = {"labels": output_name(case, self.output_format)}
        if self.probabilities:
            names["probabilities"] = f"{case.name}.npz"
        names["markups"] = f"{MARKUPS_FOLDER}/{case.name}.mrk.json"
        names["unedited"] = f"{UNEDITED_FOLDER}/{names['labels']}"
        stem, ending = f"{CELLS_FOLDER}/{case.name}", names["labels"].removeprefix(case.name)
        names |= {"cells": stem + _FOR_MANY_IDS.get(ending, ending), "cell table": f"{stem}.csv"}
        for ending in CENTRELINE_ENDINGS if self.centrelines else ():
            names[ending] = centreline_file(case.name, ending)
        return names
