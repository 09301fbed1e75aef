"""The trainer's settings, and the order in which their sources override each other."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, field_validator

from nnunet_dmt._support.documents import validate
from nnunet_dmt._support.errors import DMTError

AUTO = "auto"
PAPER_OBJECTIVE = {
    "objective": "paper",
    "epsilon": 0.2,
    "beta": 3.0,
    "structures": "both",
    "pixel_loss": "ce",
    "exact": True,
}
# What a resumed training may change without becoming another training.
CHANGEABLE_ON_RESUME = ("epochs", "threads", "save_every")
MEASURED = ("epsilon", "beta", "join_weight")  # Where "auto", at the end of the warm-up.

_FINETUNE_EPOCHS, _FINETUNE_RATE = 100, 1e-3

Count = Annotated[int, Field(ge=1)]


class Schedule(NamedTuple):
    """What a trainer would do by itself. The defaults are nnU-Net's, but for the saving."""

    epochs: int = 1000
    learning_rate: float = 1e-2
    iterations_per_epoch: int = 250
    save_every: int = 1


class Settings(BaseModel):
    """Each field is a key of `dmt_plans.json` and a variable `DMT_<FIELD>`; None is "auto"."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    epsilon: Annotated[float, Field(ge=0, le=1)] | None = None
    beta: Annotated[float, Field(ge=0)] | None = None
    objective: Literal["connect", "pairs", "paper"] = "connect"
    join_weight: Annotated[float, Field(ge=0)] | None = None
    pair_share: Annotated[float, Field(gt=0)] | None = None
    join_share: Annotated[float, Field(gt=0)] | None = None
    structures: Literal["both", "ridges", "walls"] = "both"
    classes: list[str] | None = None
    pixel_loss: Literal["dice_ce", "ce"] = "dice_ce"
    exact: bool = False
    epochs: Count | None = None
    warmup_epochs: Annotated[int, Field(ge=0)] | None = None
    warmup_fraction: Annotated[float, Field(ge=0, lt=1)] = 0.25
    iterations_per_epoch: Count | None = None
    learning_rate: Annotated[float, Field(gt=0)] | None = None
    finetune_from: str | None = None
    threads: Count | None = None
    save_every: Count | None = None
    mirroring: bool | None = None

    @field_validator("*", mode="before")
    @classmethod
    def _auto_is_none(cls, value: object) -> object:
        return None if isinstance(value, str) and value.strip().lower() == AUTO else value

    @field_validator("classes", mode="before")
    @classmethod
    def _comma_separated(cls, value: object) -> object:
        if isinstance(value, str) and value.strip().lower() != AUTO:
            return [name.strip() for name in value.split(",")]
        return [str(name) for name in value] if isinstance(value, list) else value

    def changed(self, **values: object) -> "Settings":
        return validate(Settings, self.model_dump() | values, "The settings")

    def completed(self, own: Schedule) -> "Settings":
        """With the warm-up and the schedule filled in, from a trainer's `own` where "auto"."""
        finetune, stock = self.finetune_from is not None, Schedule()
        if finetune and own.epochs == stock.epochs:
            own = own._replace(epochs=_FINETUNE_EPOCHS)
        if finetune and own.learning_rate == stock.learning_rate:
            own = own._replace(learning_rate=_FINETUNE_RATE)
        values = {name: getattr(self, name) or value for name, value in own._asdict().items()}
        epochs, warmup = values["epochs"], self.warmup_epochs
        if warmup is None:
            warmup = (
                0 if finetune else min(max(1, round(self.warmup_fraction * epochs)), epochs - 1)
            )
        if warmup >= epochs:
            raise DMTError(
                f"A warm-up of {warmup} epochs leaves none of the {epochs} for the topology term. "
                "Lower DMT_WARMUP_EPOCHS or raise DMT_EPOCHS."
            )
        return self.changed(**values, warmup_epochs=warmup)


def checked(values: Mapping[str, Any], source: object) -> dict[str, Any]:
    """Only the settings that `values` names, validated."""
    return validate(Settings, values, source).model_dump(exclude_unset=True)


def variable(setting: str) -> str:
    return f"DMT_{setting.upper()}"


def from_environment() -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name in Settings.model_fields:
        if text := os.environ.get(variable(name), "").strip():
            values |= checked({name: text}, f"The variable {variable(name)}")
    return values
