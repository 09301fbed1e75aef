from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from dmt_cli._console import out, progress, warn

if TYPE_CHECKING:
    from nnunet_dmt.bundles import Bundle

_EXPECTED_AGREEMENT = 0.9999


class Format(StrEnum):
    onnx = "onnx"
    torchscript = "torchscript"


def export(
    model_folder: Annotated[
        Path, Argument(help="A trained nnU-Net model: the folder with plans.json and fold_*.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", help="The bundle to write. It replaces only a bundle.")
    ] = Path("model"),
    format: Annotated[Format, Option(help="TorchScript needs PyTorch to predict.")] = Format.onnx,
    fold: Annotated[
        list[str] | None,
        Option("--fold", "-f", help="Folds to take, as in -f 0,1 or -f all. Default: those there."),
    ] = None,
    checkpoint: Annotated[
        str, Option("--checkpoint", "-chk", help="The file to take from each fold.")
    ] = "checkpoint_final.pth",
    verify: Annotated[
        Path | None,
        Option(metavar="CASE", help="Predict this case with nnU-Net too, and compare the two."),
    ] = None,
    previous_stage: Annotated[
        Path | None, Option(help="A cascade's low-resolution model, if it is not beside this one.")
    ] = None,
    postprocessing: Annotated[
        Path | None, Option(help="nnU-Net's postprocessing.json, if it is not in the folder.")
    ] = None,
    labels: Annotated[
        Path | None, Option(help="The dataset's labelsTr, if it is not in nnU-Net's folders.")
    ] = None,
    trainer: Annotated[
        str | None, Option(help="Build the network with this trainer, not the checkpoint's.")
    ] = None,
    trust_checkpoint: Annotated[
        bool, Option("--trust-checkpoint", help="Allow Python objects, which can run code.")
    ] = False,
    for_nnunet: Annotated[
        bool, Option("--for-nnunet", help="Write no bundle, but a model that stock nnU-Net loads.")
    ] = False,
) -> None:
    """Turn a trained model into a verified, self-contained bundle.

    \b
    dmt-cli export nnUNet_results/Dataset001_Vessels/nnUNetTrainerDMT__nnUNetPlans__2d -o model
    """
    from dmt_export import export_bundle, export_for_nnunet

    folds = ",".join(fold or ()).replace(",", " ").split()
    if for_nnunet:
        if verify or postprocessing or labels or format != Format.onnx:
            raise BadParameter("--format, --verify, --postprocessing and --labels are for bundles.")
        written = export_for_nnunet(
            model_folder,
            output,
            folds=folds,
            checkpoint=checkpoint,
            previous_stage=previous_stage,
            trainer=trainer,
            trust_checkpoint=trust_checkpoint,
        )
        out.print(f"Wrote {written}\nUse {output} as nnUNet_results, or as Slicer's model path.")
        return
    with progress("Exporting") as update:
        bundle = export_bundle(
            model_folder,
            output,
            format=format.value,
            folds=folds,
            checkpoint=checkpoint,
            previous_stage=previous_stage,
            postprocessing=postprocessing,
            labels=labels,
            verify=verify,
            trainer=trainer,
            trust_checkpoint=trust_checkpoint,
            progress=update,
        )
    _summarize(bundle, output, model_folder)


def _summarize(bundle: "Bundle", output: Path, source: Path) -> None:
    from nnunet_dmt.decoding import FIT_FILE

    manifest = bundle.manifest
    for stage in manifest.model.stages:
        out.print(f"{stage.configuration}: fold {', '.join(stage.folds)}")
    out.print(f"Classes: {', '.join(bundle.classes)}")
    if manifest.fit:
        for name, own in manifest.fit.classes.items():
            out.print(f"  {name}: {own.summary()}")
    elif (source / FIT_FILE).exists():
        warn(
            "the decoding was fitted to other weights or classes, and is left out. "
            "Run `dmt-cli fit` again."
        )
    else:
        out.print("Nothing will be reconnected. For that, run `dmt-cli fit` and export again.")
    error = manifest.verification.logit_error
    out.print(f"Largest difference from PyTorch: {error:.1e} of the largest logit")
    if case := manifest.verification.case:
        differing = f"{case.differing_voxels:,} voxels differ"
        out.print(f"Agreement with nnU-Net: {case.agreement:.4%} ({differing})")
        for name, betti in case.betti.items():
            out.print(f"  {name}: Betti numbers {betti}; nnU-Net {case.nnunet_betti[name]}")
        if case.agreement < _EXPECTED_AGREEMENT:
            warn(f"a well-trained model should agree on {_EXPECTED_AGREEMENT:.2%} of the voxels.")
    if not manifest.expectations:
        warn("no training labels were found, so topology goes unchecked. Add --labels FOLDER.")
    out.print(f"Wrote {output}")
