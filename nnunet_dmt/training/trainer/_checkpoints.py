"""Our part of a checkpoint: plain data under one key, beside nnU-Net's own."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from zipfile import is_zipfile

import torch
from pydantic import BaseModel

from nnunet_dmt._support.atomic import atomic_file
from nnunet_dmt._support.documents import validate
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.weights import unwrapped
from nnunet_dmt.training.planning import Settings
from nnunet_dmt.training.trainer._history import Epoch

KEY = "dmt"
WARMUP_CHECKPOINT = "checkpoint_warmup.pth"


class State(BaseModel):
    format: Literal[1] = 1
    settings: Settings
    history: list[Epoch] = []


@dataclass(frozen=True)
class Checkpoint:
    """Checkpoints are pickles, here as in nnU-Net: load only those that you trust."""

    content: dict[str, Any]
    name: Path | str

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        """Tensors are mapped, and so read only if they are used."""
        if not path.is_file():
            raise DMTError(f"There is no checkpoint {path}. Check the path.")
        try:
            content = torch.load(path, "cpu", weights_only=False, mmap=is_zipfile(path))
        except Exception as error:
            raise DMTError(f"{path} cannot be loaded ({error}). Use another checkpoint.") from None
        return cls.of(content, path)

    @classmethod
    def of(cls, content: object, name: Path | str) -> "Checkpoint":
        if not isinstance(content, dict) or "network_weights" not in content:
            raise DMTError(f"{name} is no nnU-Net checkpoint. Use a fold's checkpoint_final.pth.")
        return cls(content, name)

    @property
    def state(self) -> State | None:
        """None for the checkpoint of another trainer."""
        if (own := self.content.get(KEY)) is None:
            return None
        if own["format"] > 1:
            raise DMTError(
                f"{self.name} has format {own['format']}. Upgrade nnunet-dmt to resume it."
            )
        return validate(State, own, self.name)

    @property
    def mirror_axes(self) -> tuple[int, ...]:
        """Those that nnU-Net would predict with."""
        return tuple(self.content.get("inference_allowed_mirroring_axes") or ())

    def load_all_weights(self, network: torch.nn.Module) -> None:
        """Unlike nnU-Net's `-pretrained_weights`, this keeps the segmentation heads."""
        own = network.state_dict()
        weights = unwrapped(self.content["network_weights"], own)
        for key in own.keys() | weights.keys():
            if key not in own or key not in weights or own[key].shape != weights[key].shape:
                raise DMTError(
                    f"{self.name} holds another network than these plans build ('{key}' differs). "
                    "Fine-tune with the plans, configuration and classes that it was trained with."
                )
        network.load_state_dict(weights)


@contextmanager
def adding_state(state: State, path: str) -> Iterator[None]:
    """While this lasts, what `torch.save` writes to `path` gains our key, and appears atomically.

    nnU-Net builds and saves its checkpoint in one method, with no hook in between.
    """
    save = torch.save

    def saving(content: Any, target: Any, *arguments: Any, **options: Any) -> None:
        if target != path:
            return save(content, target, *arguments, **options)
        with atomic_file(Path(path)) as partial:
            return save(content | {KEY: state.model_dump()}, partial, *arguments, **options)

    torch.save = saving  # type: ignore[assignment]
    try:
        yield
    finally:
        torch.save = save
