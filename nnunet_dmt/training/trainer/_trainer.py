"""nnU-Net's trainer, with the topology term added after a warm-up."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.training.loss import DMTLoss, Rehearsal, StepLoss, Tally, calibrate, from_all_ranks
from nnunet_dmt.training.planning import (
    CHANGEABLE_ON_RESUME,
    MEASURED,
    PAPER_OBJECTIVE,
    PLANS_FILE,
    Schedule,
    Settings,
    class_names,
    ensure_folds,
    foreground_classes,
    from_environment,
    mirroring_warning,
    output_channels,
    variable_set,
    without_worker_processes,
)
from nnunet_dmt.training.trainer import _after_validation, _checkpoints, _history
from nnunet_dmt.training.trainer._checkpoints import WARMUP_CHECKPOINT
from nnunet_dmt.training.trainer._first_plans import ResamplingCheck, read_or_plan

_CALIBRATION_BATCHES = 24
_STOCK_SAVE_EVERY = _STOCK_VALIDATION_ITERATIONS = 50
_SMALL_VALIDATION_BYTES = 64 * 2**20  # Of preprocessed data, times the network's outputs.


@contextmanager
def _plain_errors() -> Iterator[None]:
    """nnU-Net's commands would bury the message under a traceback."""
    try:
        yield
    except DMTError as error:
        if Path(sys.argv[0]).name.startswith("nnUNetv2_"):
            raise SystemExit(f"error: {error}") from None
        raise


class nnUNetTrainerDMT(nnUNetTrainer):  # type: ignore[misc]
    """nnU-Net's trainer with the topology term. Subclass it, or combine it with other trainers.

    Settings come from `dmt_plans.json` and `DMT_*` variables. What these leave open comes from
    the class's `dmt_defaults`, and from its own `num_epochs`, `initial_lr`,
    `num_iterations_per_epoch` and `save_every`. `dmt_settings` holds those in force.
    """

    dmt_defaults: ClassVar[Mapping[str, Any]] = {}
    _best_ema: float | None
    current_epoch: int
    inference_allowed_mirroring_axes: tuple[int, ...] | None
    initial_lr: float
    loss: StepLoss
    num_epochs: int
    num_iterations_per_epoch: int
    num_val_iterations_per_epoch: int
    save_every: int

    # nnU-Net reads these parameters by name, so a subclass can have no others.
    @_plain_errors()
    def __init__(
        self,
        plans: dict[str, Any],
        configuration: str,
        fold: int | str,
        dataset_json: dict[str, Any],
        device: torch.device = torch.device("cuda"),  # noqa: B008
    ) -> None:
        plans.setdefault("continue_training", False)
        super().__init__(plans, configuration, fold, dataset_json, device)
        self._preprocessed = Path(self.preprocessed_dataset_folder_base)
        self._dmt_plans = read_or_plan(self._preprocessed, plans, self.local_rank, self._note)
        defaults: dict[str, Any] = {}
        for base in reversed(type(self).__mro__):
            defaults |= vars(base).get("dmt_defaults", {})
        self._remarks_on_the_plans: list[str] = []
        self._asked = self._dmt_plans.settings_for(
            type(self).__name__, configuration, defaults, self._remarks_on_the_plans.append
        )
        class_names(dataset_json, self._asked.classes)  # A wrong name is better found now.
        ensure_folds(self._preprocessed, dataset_json["file_ending"])
        self._settled: Settings | None = None
        self._history: list[_history.Epoch] = []
        self._inherited_axes: tuple[int, ...] | None = None
        self._switched_epoch: int | None = None
        self._resampling_check: ResamplingCheck | None = None
        self.num_epochs = self._asked.epochs or self.num_epochs
        self.initial_lr = self._asked.learning_rate or self.initial_lr
        if self.save_every == _STOCK_SAVE_EVERY:
            self.save_every = Schedule().save_every

        # Many trainers replace a method without calling `super()`, which would skip an override
        # here. So ours go around the finished class's, whatever the order of its bases.
        wrappers: dict[str, Callable[..., Any]] = {
            "configure_optimizers": self._around_optimizers,
            "configure_rotation_dummyDA_mirroring_and_inital_patch_size": self._around_mirroring,
            "on_train_start": self._around_train_start,
            "on_train_epoch_start": self._around_train_epoch_start,
            "on_epoch_end": self._around_epoch_end,
            "on_train_end": self._around_train_end,
            "save_checkpoint": self._around_saving,
            "load_checkpoint": self._around_loading,
        }
        for name, wrapper in wrappers.items():
            setattr(self, name, _plain_errors()(partial(wrapper, getattr(self, name))))

    def _note(self, message: str) -> None:
        self.print_to_log_file(f"DMT: {message}")

    @property
    def dmt_settings(self) -> Settings:
        """Until training starts or a checkpoint is loaded, they follow the trainer's attributes."""
        own = Schedule(
            self.num_epochs, self.initial_lr, self.num_iterations_per_epoch, self.save_every
        )
        return self._settled or self._asked.completed(own)

    @property
    def dmt_warmup_epochs(self) -> int:
        return self.dmt_settings.warmup_epochs or 0

    def adopt_settings(self, settings: Settings) -> None:
        """Use these, which are complete, in place of the plans'. Call it before training starts."""
        self._settled = settings
        self._follow_schedule()

    def _follow_schedule(self) -> None:
        schedule = Schedule(**self.dmt_settings.model_dump(include=set(Schedule._fields)))
        if (
            schedule.iterations_per_epoch != self.num_iterations_per_epoch
            and self.num_val_iterations_per_epoch == _STOCK_VALIDATION_ITERATIONS
        ):
            self.num_val_iterations_per_epoch = math.ceil(schedule.iterations_per_epoch / 5)
        self.num_epochs, self.initial_lr, self.num_iterations_per_epoch, self.save_every = schedule

    def _around_optimizers(
        self, inherited: Callable[..., Any], *arguments: Any, **options: Any
    ) -> Any:
        """The first moment at which every constructor has had its say."""
        if not self.was_initialized:
            self._follow_schedule()
        return inherited(*arguments, **options)

    def _around_mirroring(self, inherited: Callable[[], Any]) -> tuple[Any, ...]:
        *others, trained = inherited()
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

    def bare_network(self) -> torch.nn.Module:
        network: torch.nn.Module = self.network.module if self.is_ddp else self.network
        return getattr(network, "_orig_mod", network)

    def _around_train_start(self, inherited: Callable[[], None]) -> None:
        if not self.was_initialized:
            self.initialize()
        if self._settled is None:  # A resumed training does not go by the plans.
            for remark in self._remarks_on_the_plans:
                self._note(remark)
        self.adopt_settings(settings := self.dmt_settings)
        if settings.finetune_from and self.current_epoch == 0:
            _checkpoints.load_all_weights(self.bare_network(), Path(settings.finetune_from))
            self._inherited_axes = _checkpoints.mirror_axes(Path(settings.finetune_from))
        inherited()
        self.loss, self._switched_epoch = self._with_the_term(self.loss), None
        shown = {k: "auto" if v is None else v for k, v in settings.model_dump().items()}
        self.print_to_log_file("DMT settings:", ", ".join(f"{k}={v}" for k, v in shown.items()))
        if self.current_epoch < self.dmt_warmup_epochs and settings.beta != 0:
            self._note("trying one step with the topology term; no weight changes")
            self._rehearsal().try_the_term(next(self.dataloader_train))
        if self.local_rank == 0:
            self._dmt_plans.write(Path(self.output_folder_base) / PLANS_FILE)
            for warning in self._dmt_plans.warnings:
                self._note(f"WARNING: {warning}")
            if not self._dmt_plans.resampling_is_checked:
                plans = self.plans_manager.plans
                self._resampling_check = ResamplingCheck(self._preprocessed, plans, self._note)

    def _with_the_term(self, loss: Callable[..., Any]) -> StepLoss:
        """Whatever loss the trainer has built is the pixel loss."""
        pixel, settings = loss.pixel if isinstance(loss, StepLoss) else loss, self.dmt_settings
        if settings.pixel_loss == "ce":
            parts = pixel.modules() if isinstance(pixel, torch.nn.Module) else ()
            compounds: list[Any] = [part for part in parts if hasattr(part, "weight_dice")]
            for compound in compounds:
                compound.weight_dice = 0
            if not compounds:
                self._note("WARNING: pixel_loss=ce is ignored, as this trainer has its own loss.")
        # Until the warm-up ends, "auto" has no value and the term is not computed.
        known = settings.model_dump(include=set(MEASURED), exclude_none=True)
        if settings.objective != "connect" and known.pop("join_weight", None) is not None:
            self._note(
                f"WARNING: join_weight is ignored, as the objective is {settings.objective}."
            )
        topology = DMTLoss(
            **known,
            objective=settings.objective,
            structures=settings.structures,
            classes=output_channels(self.dataset_json, settings.classes),
            regions=self.label_manager.has_regions,
            ignore_label=self.label_manager.ignore_label,
            exact=settings.exact,
            threads=settings.threads,
        )
        return StepLoss(pixel, topology)

    def _rehearsal(self) -> Rehearsal:
        self.network.train()
        return Rehearsal(self.network, self.loss, self.train_step)

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._switch_the_term()  # Already here, for a subclass that goes on from `super()`.

    def _around_train_epoch_start(self, inherited: Callable[[], None]) -> None:
        inherited()
        if self._switched_epoch != self.current_epoch:
            self._switch_the_term()

    def _switch_the_term(self) -> None:
        self._switched_epoch = self.current_epoch
        if not isinstance(self.loss, StepLoss):  # The trainer has changed its loss on the way.
            self.loss = self._with_the_term(self.loss)
        is_warm = self.current_epoch >= self.dmt_warmup_epochs
        is_on = is_warm and self.dmt_settings.beta != 0
        if is_on:
            self._calibrate()
            used = self.dmt_settings
            joins = f", join_weight {used.join_weight}" if used.objective == "connect" else ""
            phase = f"on, epsilon {used.epsilon}, beta {used.beta}{joins} ({used.objective})"
        elif is_warm:
            phase = "off; beta is 0"
        else:
            phase = f"off; warm-up epoch {self.current_epoch + 1} of {self.dmt_warmup_epochs}"
        self.loss.active, self.loss.tally = is_on, Tally()
        self.print_to_log_file(f"DMT loss is {phase}")

    def _calibrate(self) -> None:
        """Measure what is still "auto". Setting epsilon and beta skips it."""
        settings = self.dmt_settings
        if settings.epsilon is not None and settings.beta is not None:
            if settings.objective == "connect":
                self._settled = settings.changed(join_weight=self.loss.topology.join_weight)
            return
        count = min(_CALIBRATION_BATCHES, self.num_iterations_per_epoch)
        self._note(f"calibrating on {count} batches. DMT_EPSILON and DMT_BETA would skip this.")
        epsilon, beta, join_weight, reasons = calibrate(
            self._rehearsal(),
            lambda: (next(self.dataloader_train) for _ in range(count)),
            settings.epsilon,
            settings.beta,
            settings.join_weight,
            axes=len(self.configuration_manager.patch_size),
            sheets=self._dmt_plans.are_sheets(class_names(self.dataset_json, settings.classes)),
        )
        self._settled = settings.changed(epsilon=epsilon, beta=beta, join_weight=join_weight)
        for reason in reasons:
            self._note(reason)

    def _around_epoch_end(self, inherited: Callable[[], None]) -> None:
        self._record_epoch()
        # No epoch of the warm-up can beat infinity, and the first one after it has no rival.
        if self.current_epoch < self.dmt_warmup_epochs:
            self._best_ema = math.inf
        elif self._best_ema == math.inf:
            self._best_ema = None
        inherited()
        if self.current_epoch == self.dmt_warmup_epochs:
            self.save_between_epochs(Path(self.output_folder) / WARMUP_CHECKPOINT)

    def _around_train_end(self, inherited: Callable[[], None]) -> None:
        inherited()
        if self._resampling_check:
            self._resampling_check.finish()

    def save_between_epochs(self, path: Path) -> None:
        self.current_epoch -= 1  # nnU-Net saves from within an epoch, and notes the next one.
        self.save_checkpoint(str(path))
        self.current_epoch += 1

    def _record_epoch(self) -> None:
        tally = self.loss.tally
        terms = from_all_ranks(torch.stack(tally.terms).tolist() if tally.terms else [])
        shares, errors = from_all_ranks(tally.shares), from_all_ranks(tally.betti_errors)
        epoch = _history.Epoch(
            term=float(np.mean([term for term in terms if math.isfinite(term)] or 0)),
            mask_share=float(np.mean(shares or 0)),
            seconds=max(from_all_ranks([tally.seconds])),
            betti_error=np.mean(errors, axis=0).tolist() if errors else [],
        )
        self._history.append(epoch)
        self.print_to_log_file(_history.describe(epoch, self.dmt_settings.objective))
        if self.local_rank == 0:
            self._plot_history()

    def _plot_history(self) -> None:
        path = Path(self.output_folder) / "dmt_progress.png"
        _history.plot(self._history, self.dmt_warmup_epochs, path)

    def _around_saving(self, inherited: Callable[[str], None], filename: str) -> None:
        state = _checkpoints.State(settings=self.dmt_settings, history=self._history)
        with _checkpoints.adding_state(state, filename):
            inherited(filename)

    def _around_loading(
        self,
        inherited: Callable[[str], None],
        filename_or_checkpoint: str,
        *,
        heed_variables: bool = True,
    ) -> None:
        path = Path(filename_or_checkpoint)
        state = _checkpoints.read_state(path)
        if state is not None:
            before = self.num_epochs, self.initial_lr
            self.adopt_settings(self._resumed(state.settings) if heed_variables else state.settings)
            if self.was_initialized and before != (self.num_epochs, self.initial_lr):
                self.optimizer, self.lr_scheduler = self.configure_optimizers()
        if state is None or state.settings.finetune_from:
            self._inherited_axes = _checkpoints.mirror_axes(path)
        # nnU-Net's warm-up and Primus trainers could not load their own NumPy logs otherwise.
        with variable_set("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Environment variable TORCH_FORCE")
            inherited(str(path))
        blank = _history.Epoch(term=0.0, mask_share=0.0, seconds=0.0, betti_error=[])
        self._history = state.history if state else [blank] * self.current_epoch

    def _resumed(self, saved: Settings) -> Settings:
        """The checkpoint's settings, whatever the plans say today."""
        changes = {
            k: v for k, v in from_environment().items() if v not in (None, getattr(saved, k))
        }
        unmeasured = [name for name in MEASURED if getattr(saved, name) is None]
        for name in changes.keys() - {*CHANGEABLE_ON_RESUME, *unmeasured}:
            self._note(
                f"WARNING: {name}={changes.pop(name)} is ignored. A resumed training keeps "
                f"its settings, here {name}={getattr(saved, name)}."
            )
        return saved.changed(**changes).completed(Schedule())

    def perform_actual_validation(self, save_probabilities: bool = False) -> None:
        size = sum(file.stat().st_size for file in Path(self.preprocessed_dataset_folder).iterdir())
        small = size * self.label_manager.num_segmentation_heads <= _SMALL_VALIDATION_BYTES
        with without_worker_processes() if small else nullcontext():
            super().perform_actual_validation(save_probabilities)
        if self.local_rank != 0:
            return
        _after_validation.score_topology(self, self._note)
        if self.fold != "all":
            _after_validation.fit_decoding(self, self.bare_network(), self._note)


class nnUNetTrainerDMTPaper(nnUNetTrainerDMT):
    """The objective of Hu et al. 2021: cross-entropy, plus 3 times that on the exact mask."""

    dmt_defaults = PAPER_OBJECTIVE


class nnUNetTrainerDMTNoMirroring(nnUNetTrainerDMT):
    """For classes that are told apart by their side: no mirroring, in training or prediction."""

    dmt_defaults: ClassVar[Mapping[str, Any]] = {"mirroring": False}
