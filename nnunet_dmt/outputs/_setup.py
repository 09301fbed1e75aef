"""All that an output folder's report was made with, but for the network's weights.

With it, a review publishes by the same settings and checks, wherever the bundle has gone.
"""

import json
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from nnunet_dmt._support.atomic import write_text
from nnunet_dmt._support.documents import read_document, validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import JSONObject
from nnunet_dmt.bundles import Bundle, Manifest, checks_for
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.metrics import Connectivity
from nnunet_dmt.outputs._folder import OutputFolder
from nnunet_dmt.outputs._measuring import Measuring
from nnunet_dmt.outputs._recipes import Recipe
from nnunet_dmt.outputs._request import OutputRequest
from nnunet_dmt.quality import Rules

_FILE = "setup"
_FLAGS = ("output_format", "probabilities", "pictures", "suspects", "centrelines")


class _Saved(BaseModel):
    model_config = ConfigDict(defer_build=True)

    format: Literal[1]
    bundle: Any
    source: Any
    manifest: Manifest
    predictor: dict[str, Any]
    rules: Rules
    connectivity: Connectivity
    options: ReadOptions
    measuring: Measuring
    flags: dict[str, Any]


@dataclass(frozen=True)
class Setup:
    """`predictor` has the settings of that, and `source` is the input of the last run."""

    bundle: Bundle
    predictor: JSONObject
    request: OutputRequest
    source: Path

    @cached_property
    def recipe(self) -> Recipe:
        return Recipe(self.bundle, self.predictor, self.request)

    def save(self, folder: OutputFolder, *, replacing: bool = True) -> None:
        if not replacing and (folder.state / _FILE).exists():
            return
        request = self.request
        content = {
            "format": 1,
            "bundle": str(self.bundle.path),
            "source": str(self.source.absolute()),
            "manifest": self.bundle.manifest.model_dump(mode="json"),
            "predictor": self.predictor,
            "rules": request.checks.rules.model_dump(exclude_defaults=True),
            "connectivity": request.checks.connectivity,
            "options": asdict(request.options),
            "measuring": asdict(request.measuring),
            "flags": {name: getattr(request, name) for name in _FLAGS},
        }
        write_text(folder.state / _FILE, json.dumps(content))

    @classmethod
    def read(cls, folder: OutputFolder) -> "Setup":
        if not (file := folder.state / _FILE).is_file():
            if any(folder.state.glob("*.json")):
                raise DMTError(
                    f"{folder.path} was written by an earlier release, which kept nothing to "
                    "review. Predict its images again, into a new folder."
                )
            raise DMTError(f"{folder.path} holds no results. Give the -o of `dmt-cli predict`.")
        saved = validate(_Saved, read_document(file), file)
        bundle = Bundle(Path(str(saved.bundle)), saved.manifest)
        checks = checks_for(bundle, saved.rules, saved.connectivity)
        flags: JSONObject = {name: saved.flags.get(name) for name in _FLAGS}
        request = OutputRequest(checks, saved.options, measuring=saved.measuring, **flags)
        return cls(bundle, saved.predictor, request, Path(str(saved.source)))
