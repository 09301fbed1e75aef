"""`dmt_plans.json`: what planning chose, and what the user chose instead."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from nnunet_dmt._support.atomic import write_json
from nnunet_dmt._support.documents import read_document, validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.training.planning._settings import MEASURED, Settings, checked, from_environment

PLANS_FILE = "dmt_plans.json"


class Plans(BaseModel):
    """Planning again rewrites all but `settings` and `configurations`, which are the user's."""

    model_config = ConfigDict(extra="forbid")

    format: Literal[1] = 1
    settings: dict[str, Any] = {}
    configurations: dict[str, dict[str, Any]] = {}  # By "2d", or by "nnUNetTrainerDMT__2d".
    planned: dict[str, Any] = {}
    reasons: list[str] = []
    warnings: list[str] = []
    fingerprint: dict[str, Any] = {}

    @classmethod
    def read(cls, path: Path) -> "Plans":
        content = read_document(path)
        if isinstance(content.get("format"), int) and content["format"] > 1:
            raise DMTError(f"{path} has format {content['format']}. Upgrade nnunet-dmt to read it.")
        plans = validate(cls, content, path)
        sections = {"planned": plans.planned, "settings": plans.settings, **plans.configurations}
        for name, values in sections.items():
            checked(values, f"{path}, under '{name}'")
        return plans

    @property
    def resampling_is_checked(self) -> bool:
        return bool(self.fingerprint.get("resampling_checked", True))

    def are_sheets(self, classes: Iterable[str]) -> bool:
        """Whether those of the named `classes` that the labels have are all sheets."""
        shapes = self.fingerprint.get("classes", {})
        forms = {shapes.get(name, {}).get("form") for name in classes}
        return forms - {None} == {"sheet"}

    def write(self, path: Path) -> None:
        write_json(path, self.model_dump())

    def settings_for(
        self,
        trainer: str,
        configuration: str,
        own: Mapping[str, Any],
        note: Callable[[str], None] = lambda _: None,
    ) -> Settings:
        """From weakest to strongest: planned, the trainer's `own`, the user's, the variables."""
        users = {
            **self.settings,
            **self.configurations.get(configuration, {}),
            **self.configurations.get(f"{trainer}__{configuration}", {}),
        }
        values, variables = {**self.planned, **own, **users}, from_environment()
        given = {**own, **users, **variables}
        if isinstance(given.get("join_weight"), int | float) and "pair_share" not in given:
            # It is relative to beta, so a stronger beta would multiply what the user chose.
            values["pair_share"] = None
        fixed = validate(Settings, users, PLANS_FILE)
        if fixed.epsilon is not None and fixed.beta is not None:
            values = _with_their_objective(values, variables.get("objective"), note)
        return validate(Settings, values | variables, PLANS_FILE)


def _with_their_objective(
    values: dict[str, Any], wanted: str | None, note: Callable[[str], None]
) -> dict[str, Any]:
    """An epsilon and a beta that were chosen together hold only for the term that they were for.

    Release 0.1.0 stored tuned values without their objective, which then was "pairs".
    """
    is_named = "objective" in values or "join_weight" in values
    meant = values.get("objective", "connect") if is_named else "pairs"
    if wanted and (wanted == "connect") != (meant == "connect"):
        note(
            f"the epsilon and weights in {PLANS_FILE} are for the objective {meant}, "
            f"so they are not used for {wanted}"
        )
        return values | dict.fromkeys(MEASURED)
    if not is_named and not wanted:
        note(
            f"the objective stays pairs, as {PLANS_FILE} has an epsilon and a beta but no "
            "objective. Name one there, or measure them anew with DMT_OBJECTIVE=connect."
        )
    return values | {"objective": meant}
