"""The paper's cross-validation of epsilon and beta, as short branches of one warm-up."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle, product
from pathlib import Path

import numpy as np

from nnunet_dmt._support.atomic import digest_of_file, write_json
from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.training.loss import weights_of
from nnunet_dmt.training.planning import MEASURED, PLANS_FILE, Plans
from nnunet_dmt.training.trainer import WARMUP_CHECKPOINT, TrainingJob, figure_at, nnUNetTrainerDMT
from nnunet_dmt.training.tuning._branches import branch, new_trainer, warm_up
from nnunet_dmt.training.tuning._scores import Row, validation_scores

_DICE_TOLERANCE = 0.005
_EPSILONS = (0.1, 0.2, 0.3)
_WEIGHT_FACTORS = (0.5, 1.0, 2.0)
_BRANCH_SHARE = 0.02  # Of a training's epochs.
_SCORES = "connectivity, Dice by class"  # Runs that lack these scores are made again.
_FORM_OF_THE_LOSS = {
    "objective",
    "structures",
    "classes",
    "pixel_loss",
    "exact",
    "pair_share",
    "join_share",
}


def compare_settings(
    job: TrainingJob,
    *,
    epsilons: Sequence[float] = (),
    betas: Sequence[float] = (),
    join_weights: Sequence[float] = (),
    epochs: int | None = None,
    announce: Callable[[str], None] = print,
) -> tuple[list[Row], Path]:
    """Rows for the control, the planned values and the grid, and the folder that holds them.

    For "connect", which depends little on epsilon, the default grid varies the join weight instead.
    Finished runs are kept, so an interrupted search goes on where it stopped.
    """
    kind = job.trainer_class()
    if not issubclass(kind, nnUNetTrainerDMT):
        raise DMTError(f"{job.trainer} has no epsilon or beta. Tune nnUNetTrainerDMT.")
    if job.fold == "all":
        raise DMTError("Fold 'all' has no validation cases to tune on. Choose a fold from 0 to 4.")
    job.use_cores()
    folder = job.model_folder / f"tune_fold_{job.fold}"
    # Today's settings, which need not be the warm-up's.
    settings = new_trainer(job, folder / "control", kind).dmt_settings
    form, connects = (
        settings.model_dump(include=_FORM_OF_THE_LOSS),
        "join_weight" in weights_of(settings.objective),
    )
    if join_weights and not connects:
        raise DMTError(
            f"The objective is {settings.objective}, which has no join weight. "
            "Leave out --join-weight, or add --objective connect."
        )
    announce(f"Tuning the objective {settings.objective}")
    checkpoint = job.fold_folder / WARMUP_CHECKPOINT
    if not checkpoint.exists():
        announce(f"Warming up; the log is in {folder / 'warmup'}")
        checkpoint = warm_up(new_trainer(job, folder / "warmup", kind))
    length = epochs or max(1, int(_BRANCH_SHARE * (settings.epochs or 0)))
    identity = {"warmup": digest_of_file(checkpoint), "epochs": length, "scores": _SCORES, **form}

    def run(name: str, **weights: float | None) -> Row:
        record = folder / name / "scores.json"
        row = read_document(record) if record.exists() else {}
        if all(row.get(key) == value for key, value in identity.items()):
            return row
        announce(f"Training {name}: {length} epochs")
        trainer = new_trainer(job, folder / name, kind)
        branch(trainer, checkpoint, length, **form, **dict.fromkeys(MEASURED) | weights)
        used = trainer.dmt_settings.model_dump(include=set(MEASURED))
        row = {"run": name, **used, **validation_scores(trainer), **identity}
        write_json(record, row)
        return row

    rows = [run("control", beta=0), planned := run("planned")]

    def around(name: str) -> list[float]:
        return [float(f"{factor * planned[name]:.3g}") for factor in _WEIGHT_FACTORS]

    joins: Sequence[float | None] = [None]
    if connects:
        epsilons, joins = epsilons or [planned["epsilon"]], join_weights or around("join_weight")
    for epsilon, beta, join in product(epsilons or _EPSILONS, betas or around("beta"), joins):
        name = f"epsilon_{epsilon:g}_beta_{beta:g}" + ("" if join is None else f"_joins_{join:g}")
        rows.append(run(name, epsilon=epsilon, beta=beta, join_weight=join))
    rank(rows)
    write_json(folder / "tune.json", {"format": 1, "connectivity": "full", "runs": rows})
    _plot(rows, folder / "tune.png")
    return rows, folder


def rank(rows: list[Row]) -> None:
    """Add `relative_error` and `best` to the rows, of which the first is the control.

    Dimensions count different things, so each is taken relative to the control before averaging.
    Of the runs that keep the control's Dice, the best has the highest merit, which deleting cannot
    raise. The relative error settles ties.
    """
    control = rows[0]
    for row in rows:
        ratios = np.add(row["betti_matching_error"], 1) / np.add(control["betti_matching_error"], 1)
        row["relative_error"] = float(ratios.mean())
    eligible = [row for row in rows if keeps_dice(row["class_dice"], control["class_dice"])]
    best = min(eligible, key=lambda row: (-(row.get("merit") or 0), row["relative_error"]))
    for row in rows:
        row["best"] = row is best


def keeps_dice(own: Mapping[str, float], control: Mapping[str, float]) -> bool:
    """Only losses count, so that a gain in one class cannot hide a loss in another."""
    losses = [max(dice - own[name], 0) for name, dice in control.items()]
    return bool(np.mean(losses) <= _DICE_TOLERANCE)


def write_winner(job: TrainingJob, row: Row) -> Path:
    """With its objective, since the weights mean nothing for another."""
    path = job.preprocessed / PLANS_FILE
    plans = Plans.read(path)
    section = plans.configurations.setdefault(f"{job.trainer}__{job.configuration}", {})
    section.pop("join_weight", None)
    section |= {name: row[name] for name in ("objective", *MEASURED) if row.get(name) is not None}
    plans.write(path)
    return path


def _plot(rows: list[Row], path: Path) -> None:
    control, planned, *grid = rows
    titles = {
        "correct_routes": "Correct routes",
        "voi": "VOI",
        "relative_error": "Matching error, relative to the control",
        "dice": "Dice",
    }
    titles = {key: title for key, title in titles.items() if control.get(key) is not None}
    lines: dict[str, list[Row]] = {}
    for row in grid:
        joins = "" if row.get("join_weight") is None else f", joins {row['join_weight']:g}"
        lines.setdefault(f"ε = {row['epsilon']:g}{joins}", []).append(row)
    with figure_at(path, (4.5 * len(titles), 4)) as figure:
        for axes, (key, title) in zip(figure.subplots(1, len(titles)), titles.items(), strict=True):
            for (label, own), marker in zip(lines.items(), cycle("os^vDP")):
                line = sorted((row["beta"], row[key]) for row in own)
                axes.plot(*zip(*line, strict=True), marker=marker, label=label)
            axes.plot(
                planned["beta"], planned[key], "*", color="black", markersize=14, label="planned"
            )
            axes.axhline(control[key], color="grey", linestyle="--", label="control, β = 0")
            axes.set(xlabel="β", title=title)
            axes.ticklabel_format(useOffset=False)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
