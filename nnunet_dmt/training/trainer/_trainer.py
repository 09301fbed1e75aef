"""nnU-Net's trainer, with the topology term added after a warm-up."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import update_wrapper
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from numpy.typing import ArrayLike

from nnunet_dmt.training.loss import (
    OBJECTIVES,
    DMTLoss,
    Rehearsal,
    StepLoss,
    Tally,
    Term,
    calibrate,
    from_all_ranks,
    is_first_rank,
)
from nnunet_dmt.training.planning import (
    CHANGEABLE_ON_RESUME,
    MEASURED,
    PAPER_OBJECTIVE,
    Schedule,
    Settings,
    class_names,
    ensure_folds,
    from_environment,
    output_channels,
    without_worker_processes,
)
from nnunet_dmt.training.trainer import _after_validation, _history
from nnunet_dmt.training.trainer._first_plans import read_or_plan
from nnunet_dmt.training.trainer._hooks import plain_errors, with_hooks

_CALIBRATION_BATCHES = 24
_STOCK_SAVE_EVERY = _STOCK_VALIDATION_ITERATIONS = 50
_SMALL_VALIDATION_BYTES = 64 * 2**20  # Of preprocessed data, times the network's outputs.


class nnUNetTrainerDMT(nnUNetTrainer):  # type: ignore[misc]
    """nnU-Net's trainer with the topology term. Subclass it, or combine it with other trainers.

    Settings come from `dmt_plans.json` and `DMT_*` variables. What these leave open comes from
    the class's `dmt_defaults`, and from its own `num_epochs`, `initial_lr`,
    `num_iterations_per_epoch` and `save_every`. `dmt_settings` holds those in force.
    """

    dmt_defaults: ClassVar[Mapping[str, Any]] = {}
    current_epoch: int
    initial_lr: float
    loss: StepLoss
    num_epochs: int
    num_iterations_per_epoch: int
    num_val_iterations_per_epoch: int
    save_every: int

    # nnU-Net reads these parameters by name, so a subclass can have no others.
    @plain_errors()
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
        self._dmt_plans = read_or_plan(self._preprocessed, plans, self.local_rank == 0, self._note)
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
        self._switched_epoch: int | None = None
        self.num_epochs = self._asked.epochs or self.num_epochs
        self.initial_lr = self._asked.learning_rate or self.initial_lr
        if self.save_every == _STOCK_SAVE_EVERY:
            self.save_every = Schedule().save_every

    def __new__(cls, *_: Any, **__: Any) -> Self:
        trainer: Self = object.__new__(with_hooks(cls))
        return trainer

    update_wrapper(__new__, __init__, ())  # The class's signature is read from it.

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

    def bare_network(self) -> torch.nn.Module:
        network: torch.nn.Module = self.network.module if self.is_ddp else self.network
        return getattr(network, "_orig_mod", network)

    def dmt_patch_centres(self) -> Mapping[str, ArrayLike] | None:
        """Override it to choose where the patches that nnU-Net puts on foreground are drawn.

        It is called before each epoch, on the first rank. For any training case, give rows of
        (z, y, x) in the preprocessed case; the other cases keep nnU-Net's own. None keeps the last.
        """
        return None

    def _chooses_patches(self) -> bool:
        own = getattr(self.dmt_patch_centres, "__func__", None)
        return own is not nnUNetTrainerDMT.dmt_patch_centres

    def _terms(self) -> tuple[Term, ...]:
        settings = self.dmt_settings
        given = settings.model_dump() if len(self.configuration_manager.patch_size) == 3 else {}
        return tuple(term.under(given) for term in OBJECTIVES[settings.objective])

    def _measured(self) -> dict[str, float | None]:
        """Epsilon and the terms' weights. Each is None until it is set or measured."""
        names = ["epsilon", *(term.weight.name for term in self._terms())]
        return {name: getattr(self.dmt_settings, name) for name in names}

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
        if settings.join_weight is not None and "join_weight" not in self._measured():
            self._note(
                f"WARNING: join_weight is ignored, as the objective is {settings.objective}."
            )
        topology = DMTLoss(
            objective=settings.objective,
            structures=settings.structures,
            classes=output_channels(self.dataset_json, settings.classes),
            regions=self.label_manager.has_regions,
            ignore_label=self.label_manager.ignore_label,
            exact=settings.exact,
            threads=settings.threads,
        )
        topology._terms = self._terms()
        # Until the warm-up ends, "auto" has no value and the term is not computed.
        for name, value in self._measured().items():
            if value is not None:
                setattr(topology, name, value)
        return StepLoss(pixel, topology)

    def _rehearsal(self) -> Rehearsal:
        self.network.train()
        return Rehearsal(self.network, self.loss, self.train_step)

    def on_train_epoch_start(self) -> None:
        super().on_train_epoch_start()
        self._switch_the_term()  # Already here, for a subclass that goes on from `super()`.

    def _switch_the_term(self) -> None:
        if self._switched_epoch == self.current_epoch and isinstance(self.loss, StepLoss):
            return
        self._switched_epoch = self.current_epoch
        if not isinstance(self.loss, StepLoss):  # The trainer has changed its loss on the way.
            self.loss = self._with_the_term(self.loss)
        is_warm = self.current_epoch >= self.dmt_warmup_epochs
        is_on = is_warm and self.dmt_settings.beta != 0
        if is_on:
            self._calibrate()
            used = ", ".join(f"{name} {value}" for name, value in self._measured().items())
            phase = f"on, {used} ({self.dmt_settings.objective})"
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
            in_force = {name: getattr(self.loss.topology, name) for name in self._measured()}
            self._settled = settings.changed(**in_force)
            return
        count = min(_CALIBRATION_BATCHES, self.num_iterations_per_epoch)
        self._note(f"calibrating on {count} batches. DMT_EPSILON and DMT_BETA would skip this.")
        values, reasons = calibrate(
            self._rehearsal(),
            lambda: (next(self.dataloader_train) for _ in range(count)),
            self._measured(),
            axes=len(self.configuration_manager.patch_size),
            sheets=self._dmt_plans.are_sheets(class_names(self.dataset_json, settings.classes)),
        )
        self._settled = settings.changed(**values)
        for reason in reasons:
            self._note(reason)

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
        self.print_to_log_file(_history.describe(epoch, [term.title for term in self._terms()]))
        if is_first_rank():
            self._plot_history()

    def _plot_history(self) -> None:
        path = Path(self.output_folder) / "dmt_progress.png"
        _history.plot(self._history, self.dmt_warmup_epochs, path)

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
        if not is_first_rank():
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
