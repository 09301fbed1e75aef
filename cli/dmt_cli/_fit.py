import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from dmt_cli._console import out, progress, warn
from dmt_cli._tables import print_table, printable
from dmt_cli._train_options import Device, DeviceOption

if TYPE_CHECKING:
    from nnunet_dmt.decoding import Fit

_SCORES = {
    "dice": "Dice",
    "component_error": "wrong components",
    "connected_recall": "connected recall",
    "correct_routes": "correct routes",
    "shortcuts": "shortcuts",
    "centreline_precision": "centreline precision",
    "voi": "VOI",
    "joins": "joins",
    "joins_on_label": "on the label",
}


def fit(
    model_folder: Annotated[
        Path, Argument(help="A trained nnU-Net model: the folder with plans.json and fold_*.")
    ],
    fold: Annotated[
        list[str] | None, Option("--fold", "-f", help="Folds to take, as in -f 0,1. Default: all.")
    ] = None,
    checkpoint: Annotated[
        str, Option("--checkpoint", "-chk", help="The one that you will export.")
    ] = "checkpoint_final.pth",
    no_mirror: Annotated[bool, Option("--no-mirror", help="If you will predict so.")] = False,
    step_size: Annotated[float, Option(min=0.01, max=1, help="As you will predict.")] = 0.5,
    device: DeviceOption = Device.auto,
    trainer: Annotated[
        str | None, Option(help="Build the network with this trainer, not the checkpoint's.")
    ] = None,
    trust_checkpoint: Annotated[
        bool, Option("--trust-checkpoint", help="Allow Python objects, which can run code.")
    ] = False,
) -> None:
    """Choose how to reconnect each class, or to part cells, on the validation cases.

    \b
    dmt-cli fit nnUNet_results/Dataset001_Vessels/nnUNetTrainer__nnUNetPlans__2d
    """
    from dmt_export.fitting import Loading, fit_model

    folds = ",".join(fold or ()).replace(",", " ").split()
    with progress("Trying decodings") as advance:
        result = fit_model(
            model_folder,
            Loading(folds, checkpoint, trainer, trust_checkpoint),
            device=device.value,
            mirror=not no_mirror,
            step_size=step_size,
            progress=advance,
        )
    _print_fit(result)
    out.print(printable(f"Next: dmt-cli export {shlex.quote(str(model_folder))} -o model"))


def _print_fit(result: "Fit") -> None:
    from nnunet_dmt.reports import counted

    tried = {name: own for name, own in result.classes.items() if own.before}
    keys = [key for key in _SCORES if any(key in own.before for own in tried.values())]
    rows = [
        [name, moment, *(scores.get(key) for key in keys)]
        for name, own in tried.items()
        for moment, scores in (("before", own.before | {"joins": None}), ("after", own.after))
    ]
    if rows:
        print_table(["class", "", *(_SCORES[key] for key in keys)], rows)
        out.print(
            f"Means over {counted(result.cases, 'validation cases')}. The choice was made on them, "
            "so new cases will gain a little less."
        )
    for line in result.summaries():
        out.print(printable(line))
    if result.risk_auc is None:
        out.print("The risk was not checked: that takes 8 cases of tubes or sheets that differ.")
    else:
        out.print(
            f"The risk finds the worst quarter of these cases with an AUC of {result.risk_auc:.2f}."
        )
    for notice in result.notices:
        warn(printable(notice))
