"""A folder that nnU-Net trained: its plans, checkpoints and networks."""

import inspect
import io
import pickle
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.weights import unwrapped


@dataclass(frozen=True)
class Loading:
    """Which checkpoints to take, and how."""

    folds: Sequence[int | str] | None
    checkpoint: str
    trainer: str | None
    trust_pickle: bool


class TrainedModel:
    """One configuration's folder. As in nnU-Net, the first fold's checkpoint speaks for all."""

    def __init__(self, folder: Path, loading: Loading) -> None:
        self.folder, self.loading = folder, loading
        for name in ("plans.json", "dataset.json"):
            if not (folder / name).is_file():
                raise DMTError(
                    f"{folder} has no {name}, so it is not a trained model. Give the folder that "
                    "holds fold_0, as in nnUNet_results/DatasetXXX_Name/TRAINER__PLANS__3d_fullres."
                )
        self.plans = read_document(folder / "plans.json")
        self.dataset = read_document(folder / "dataset.json")
        self.checkpoints = _find_checkpoints(folder, loading)
        self.epochs: dict[str, int | None] = {}

        first = self._load(next(iter(self.checkpoints)))
        self.trainer_name: str = first["trainer_name"]
        self.configuration_name: str = first["init_args"]["configuration"]
        self.mirror_axes = tuple(map(int, first.get("inference_allowed_mirroring_axes") or ()))
        self.dmt_settings: dict[str, Any] | None = first.get("dmt", {}).get("settings")
        with self.reading_plans():
            from nnunetv2.utilities.plans_handling.plans_handler import PlansManager

            self.plans_manager = PlansManager(self.plans)
            self.configuration = self.plans_manager.get_configuration(self.configuration_name)

    @contextmanager
    def reading_plans(self) -> Iterator[None]:
        """Keep nnU-Net quiet, and name the folder when its files are not as nnU-Net writes them."""
        try:
            with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
                yield
        except DMTError:
            raise
        except (
            AssertionError,
            AttributeError,
            LookupError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as e:
            cause = f"{e} is missing" if isinstance(e, KeyError) else str(e).rstrip(".")
            raise DMTError(
                f"{self.folder}: plans.json or dataset.json cannot be used: {cause}. "
                "Restore the files that training wrote."
            ) from e

    def label_manager(self) -> Any:
        with self.reading_plans():
            return self.plans_manager.get_label_manager(self.dataset)

    def input_channels(self) -> int:
        from nnunetv2.utilities.label_handling.label_handling import determine_num_input_channels

        with self.reading_plans():
            count = determine_num_input_channels(
                self.plans_manager, self.configuration, self.dataset
            )
        return int(count)

    def networks(self) -> Iterator[tuple[str, torch.nn.Module]]:
        """Each fold in turn. It is one network, whose weights are replaced."""
        network = self._build().eval().requires_grad_(False)
        for fold, file in self.checkpoints.items():
            checkpoint = self._load(fold)
            if checkpoint["init_args"]["configuration"] != self.configuration_name:
                raise DMTError(f"{file} is of another configuration. Leave it out with --fold.")
            try:
                weights = unwrapped(checkpoint.pop("network_weights"), network.state_dict())
                network.load_state_dict(weights)
            except RuntimeError as error:
                raise DMTError(
                    f"{file} does not fit the network in the plans: {str(error)[:300]}... "
                    "Use the plans.json, dataset.json and trainer that it was trained with."
                ) from None
            self.epochs[fold] = checkpoint.get("current_epoch")
            del checkpoint, weights
            yield fold, network

    def _build(self) -> torch.nn.Module:
        from nnunetv2.utilities.find_objects import recursive_find_trainer_class_by_name

        name = self.loading.trainer or self.trainer_name
        sizes = (self.input_channels(), self.label_manager().num_segmentation_heads)
        with self.reading_plans():
            try:
                build = recursive_find_trainer_class_by_name(name).build_network_architecture
            except (ImportError, RuntimeError) as error:
                cause = f" ({error})" if isinstance(error, ImportError) else ""
                raise DMTError(
                    f"{self.folder} needs the trainer {name}, which was not found{cause}. Put its "
                    "folder on nnUNet_extTrainer or, if it uses the network in the plans, "
                    "export with --trainer nnUNetTrainer."
                ) from None
            configuration = self.configuration
            description: tuple[Any, ...] = (self.plans_manager, configuration)
            if "plans_manager" not in inspect.signature(build).parameters:
                description = (
                    configuration.network_arch_class_name,
                    configuration.network_arch_init_kwargs,
                    configuration.network_arch_init_kwargs_req_import,
                )
            try:
                network: torch.nn.Module = build(
                    *description, *sizes, enable_deep_supervision=False
                )
            except ImportError as error:
                raise DMTError(
                    f"{self.folder} needs the network {configuration.network_arch_class_name}, "
                    f"which cannot be imported ({error}). Install its package."
                ) from None
        return network

    def _load(self, fold: str) -> dict[str, Any]:
        file = self.checkpoints[fold]
        try:
            with torch.serialization.safe_globals(_numpy_types()):
                content = torch.load(file, "cpu", weights_only=not self.loading.trust_pickle)
        except Exception as error:  # A damaged pickle can raise anything.
            found = re.search(r"GLOBAL (\S+)", str(error))
            if isinstance(error, pickle.UnpicklingError) and found:
                raise DMTError(
                    f"{file} holds a Python object ({found[1]}), and loading it could run code. "
                    "If you trust its source, export with --trust-checkpoint."
                ) from None
            raise DMTError(f"{file} is damaged or not a checkpoint. Copy it again.") from error
        if not (
            isinstance(content, dict)
            and {"network_weights", "trainer_name", "init_args"} <= content.keys()
            and "configuration" in content["init_args"]
        ):
            raise DMTError(f"{file} is not an nnU-Net v2 checkpoint. Give one that training wrote.")
        return content


def _numpy_types() -> list[Any]:
    """nnU-Net's logs hold NumPy numbers, whose constructors moved in NumPy 2."""
    constructors: list[Any] = [np.float64(0).__reduce__()[0], np.empty(0).__reduce__()[0]]
    homes = ("numpy.core.multiarray", "numpy._core.multiarray")
    named = [(each, f"{home}.{each.__name__}") for each in constructors for home in homes]
    return [*named, np.ndarray, np.dtype, *{type(np.dtype(code)) for code in "?bhilqBHILQefd"}]


def _find_checkpoints(folder: Path, loading: Loading) -> dict[str, Path]:
    present = {
        fold.name.removeprefix("fold_"): fold / loading.checkpoint
        for fold in sorted(folder.glob("fold_*"), key=lambda path: (len(path.name), path.name))
        if re.fullmatch(r"fold_([0-9]+|all)", fold.name) and (fold / loading.checkpoint).is_file()
    }
    if not present:
        others = sorted({file.name for file in folder.glob("fold_*/*.pth")})
        remedy = f", or choose {' or '.join(others)} with --checkpoint" if others else ""
        raise DMTError(f"no fold in {folder} has a {loading.checkpoint}. Finish training{remedy}.")
    folds = [loading.folds] if isinstance(loading.folds, int | str) else loading.folds
    if not folds:
        # As in nnU-Net, the fold that saw all the data joins an ensemble only on request.
        return {fold: file for fold, file in present.items() if fold != "all"} or present
    wanted = set(map(str, folds))
    if missing := sorted(wanted - present.keys()):
        raise DMTError(
            f"{folder} has no {loading.checkpoint} for fold {', '.join(missing)}. "
            f"Choose from {', '.join(present)}."
        )
    return {fold: file for fold, file in present.items() if fold in wanted}


def load_cascade(folder: Path, loading: Loading, previous: Path | None) -> list[TrainedModel]:
    """The model in `folder`, after the stages that it builds on."""
    stages = [TrainedModel(folder, loading)]
    if previous and not stages[0].configuration.previous_stage_name:
        raise DMTError(f"{folder} is not part of a cascade. Leave out --previous-stage.")
    while name := stages[0].configuration.previous_stage_name:
        later = stages[0]
        if any(stage.configuration_name == name for stage in stages):
            raise DMTError(f"{folder}: the stages in plans.json form a circle. Correct the file.")
        sibling = f"{later.trainer_name}__{later.plans.get('plans_name')}__{name}"
        earlier, previous = previous or later.folder.resolve().parent / sibling, None
        if not earlier.is_dir():
            raise DMTError(
                f"{later.folder} is a cascade that first needs its {name} model, and {earlier} "
                "does not exist. Give that model's folder with --previous-stage."
            )
        stage = TrainedModel(earlier, loading)
        if stage.configuration_name != name or _shared_by_stages(stage) != _shared_by_stages(later):
            raise DMTError(
                f"{earlier} is not the {name} stage of {later.folder}: its configuration, labels, "
                "channels or axes differ. Give the right folder with --previous-stage."
            )
        stages.insert(0, stage)
    return stages


def _shared_by_stages(model: TrainedModel) -> list[Any]:
    from_dataset = ("labels", "regions_class_order", "channel_names", "modality")
    from_plans = ("transpose_forward", "image_reader_writer")
    return [*map(model.dataset.get, from_dataset), *map(model.plans.get, from_plans)]
