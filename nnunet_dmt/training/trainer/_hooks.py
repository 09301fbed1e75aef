"""Where the trainer steps into nnU-Net's course of training."""

import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.training.loss import is_first_rank
from nnunet_dmt.training.planning import (
    PLANS_FILE,
    class_names,
    foreground_classes,
    mirroring_warning,
    variable_set,
)
from nnunet_dmt.training.trainer import _checkpoints, _history
from nnunet_dmt.training.trainer._centres import CENTRES_FOLDER, CentredDataset, write_centres
from nnunet_dmt.training.trainer._checkpoints import WARMUP_CHECKPOINT, Checkpoint
from nnunet_dmt.training.trainer._first_plans import ResamplingCheck


@contextmanager
def plain_errors() -> Iterator[None]:
    """nnU-Net's commands would bury the message under a traceback."""
    try:
        yield
    except DMTError as error:
        if Path(sys.argv[0]).name.startswith("nnUNetv2_"):
            raise SystemExit(f"error: {error}") from None
        raise


def with_hooks(kind: type) -> type:
    """Many trainers replace a method without calling `super()`, so the hooks go before them all."""
    if issubclass(kind, Hooks):
        return kind
    # It passes for the user's class, as in `super(self.__class__, self)`.
    members = {"__module__": kind.__module__, "__class__": property(lambda _: kind)}
    return type(kind.__name__, (Hooks, kind), members)


class Hooks(nnUNetTrainer):  # type: ignore[misc]
    """`self` is an `nnUNetTrainerDMT`, and `super()` is the user's finished class."""

    _best_ema: float | None
    _inherited_axes: tuple[int, ...] | None = None
    _resampling_check: ResamplingCheck | None = None
    inference_allowed_mirroring_axes: tuple[int, ...] | None
    loss: Any

    def __init_subclass__(cls) -> None:
        """The user's class is not told of these subclasses, lest it register them."""

    @property
    def _is_constructed(self) -> bool:
        """Another base class may call a hook before our constructor has run."""
        return "_settled" in vars(self)

    @plain_errors()
    def configure_optimizers(self, *arguments: Any, **options: Any) -> Any:
        """The first moment at which every constructor has had its say."""
        if self._is_constructed and not self.was_initialized:
            self._follow_schedule()
        return super().configure_optimizers(*arguments, **options)

    def configure_rotation_dummyDA_mirroring_and_inital_patch_size(self) -> tuple[Any, ...]:
        *others, trained = super().configure_rotation_dummyDA_mirroring_and_inital_patch_size()
        if not self._is_constructed:
            return (*others, trained)
        predicted, mirroring = self.inference_allowed_mirroring_axes, self.dmt_settings.mirroring
        if mirroring and not trained:
            trained = predicted = tuple(range(len(self.configuration_manager.patch_size)))
        allowed = {None: self._inherited_axes, True: None, False: ()}[mirroring]  # None is all.
        if allowed is not None:
            trained, predicted = (
                tuple(axis for axis in axes or () if axis in allowed) or None
                for axes in (trained, predicted)
            )
        self.inference_allowed_mirroring_axes = predicted
        self._note(f"mirroring along the axes {trained}" if trained else "no mirroring")
        sided = mirroring_warning(foreground_classes(self.dataset_json))
        if sided and trained and len(trained) == len(self.configuration_manager.patch_size):
            self._note(f"WARNING: {sided}")
        return (*others, trained)

    def get_tr_and_val_datasets(self) -> tuple[Any, Any]:
        training, validation = super().get_tr_and_val_datasets()
        if self._chooses_patches():
            training = CentredDataset(training, Path(self.output_folder) / CENTRES_FOLDER)
        return training, validation

    @plain_errors()
    def on_train_start(self) -> None:
        if not self.was_initialized:
            self.initialize()
        if self._settled is None:  # A resumed training does not go by the plans.
            for remark in self._remarks_on_the_plans:
                self._note(remark)
        self.adopt_settings(settings := self.dmt_settings)
        if settings.finetune_from and self.current_epoch == 0:
            start = Checkpoint.read(Path(settings.finetune_from))
            start.load_all_weights(self.bare_network())
            self._inherited_axes = start.mirror_axes
        if self.current_epoch == 0 and is_first_rank():
            write_centres(Path(self.output_folder) / CENTRES_FOLDER, {})
        super().on_train_start()
        self.loss, self._switched_epoch = self._with_the_term(self.loss), None
        shown = {k: "auto" if v is None else v for k, v in settings.model_dump().items()}
        self.print_to_log_file("DMT settings:", ", ".join(f"{k}={v}" for k, v in shown.items()))
        if self.current_epoch < self.dmt_warmup_epochs and settings.beta != 0:
            self._note("trying one step with the topology term; no weight changes")
            self._rehearsal().try_the_term(next(self.dataloader_train))
        if is_first_rank():
            self._dmt_plans.write(Path(self.output_folder_base) / PLANS_FILE)
            for warning in self._dmt_plans.warnings:
                self._note(f"WARNING: {warning}")
            if not self._dmt_plans.resampling_is_checked:
                plans = self.plans_manager.plans
                self._resampling_check = ResamplingCheck(self._preprocessed, plans, self._note)

    @plain_errors()
    def on_train_epoch_start(self) -> None:
        if is_first_rank() and (centres := self.dmt_patch_centres()) is not None:
            write_centres(Path(self.output_folder) / CENTRES_FOLDER, centres)
        super().on_train_epoch_start()
        self._switch_the_term()

    @plain_errors()
    def on_epoch_end(self) -> None:
        self._record_epoch()
        # No epoch of the warm-up can beat infinity, and the first one after it has no rival.
        if self.current_epoch < self.dmt_warmup_epochs:
            self._best_ema = math.inf
        elif self._best_ema == math.inf:
            self._best_ema = None
        super().on_epoch_end()
        if self.current_epoch == self.dmt_warmup_epochs:
            self.save_between_epochs(Path(self.output_folder) / WARMUP_CHECKPOINT)
            if self.dmt_settings.beta != 0 and self.current_epoch < self.num_epochs:
                self._warn_of_unlearnt_classes()

    def _warn_of_unlearnt_classes(self) -> None:
        chosen = class_names(self.dataset_json, self.dmt_settings.classes)
        by_class = zip(*self.logger.get_value("dice_per_class_or_region", None), strict=False)
        dice = zip(foreground_classes(self.dataset_json), by_class, strict=False)
        if warning := _history.unlearnt_warning({n: d for n, d in dice if n in chosen}):
            self._note(f"WARNING: {warning}")

    @plain_errors()
    def on_train_end(self) -> None:
        super().on_train_end()
        if self._resampling_check:
            self._resampling_check.finish()

    @plain_errors()
    def save_checkpoint(self, filename: str) -> None:
        state = _checkpoints.State(settings=self.dmt_settings, history=self._history)
        with _checkpoints.adding_state(state, filename):
            super().save_checkpoint(filename)

    @plain_errors()
    def load_checkpoint(
        self, filename_or_checkpoint: str | dict[str, Any], *, heed_variables: bool = True
    ) -> None:
        given = filename_or_checkpoint
        if isinstance(given, dict):
            checkpoint = Checkpoint.of(given, "The checkpoint")
        else:
            checkpoint = Checkpoint.read(Path(given := str(given)))
        if (state := checkpoint.state) is not None:
            before = self.num_epochs, self.initial_lr
            self.adopt_settings(self._resumed(state.settings) if heed_variables else state.settings)
            if self.was_initialized and before != (self.num_epochs, self.initial_lr):
                self.optimizer, self.lr_scheduler = self.configure_optimizers()
        if state is None or state.settings.finetune_from:
            self._inherited_axes = checkpoint.mirror_axes
        del checkpoint  # Its file is mapped.
        # nnU-Net's warm-up and Primus trainers could not load their own NumPy logs otherwise.
        with variable_set("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Environment variable TORCH_FORCE")
            super().load_checkpoint(given)
        blank = _history.Epoch(term=0.0, mask_share=0.0, seconds=0.0, betti_error=[])
        self._history: list[_history.Epoch] = (
            state.history if state else [blank] * self.current_epoch
        )
