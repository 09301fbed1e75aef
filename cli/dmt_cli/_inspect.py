from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dmt_cli._console import out, progress, warn
from dmt_cli._read_options import Array, Axes, Channel, Level, Roi, Spacing, Stack, read_options
from dmt_cli._tables import print_table, printable
from dmt_cli._train_options import numbers
from nnunet_dmt._support.errors import DMTError

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from nnunet_dmt.images import Image, ReadOptions

_MOST_EPSILONS = 8


def inspect(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A likelihood map; with -m, an image.")
    ],
    model: Annotated[
        Path | None, typer.Option("-m", "--model", metavar="BUNDLE", help="Predict FILE with this.")
    ] = None,
    output: Annotated[
        Path, typer.Option("-o", "--output", help="A folder, or the picture's name ending in .png.")
    ] = Path("inspection"),
    epsilon: Annotated[str, typer.Option(help="The values to draw.")] = "0.05,0.2,0.4",
    class_name: Annotated[
        str | None, typer.Option("--class", help="With -m: the class; else the first.")
    ] = None,
    logits: Annotated[bool, typer.Option("--logits", help="FILE holds logits.")] = False,
    backdrop: Annotated[
        Path | None, typer.Option("--image", help="The image that a likelihood map was made of.")
    ] = None,
    save_masks: Annotated[
        bool, typer.Option("--save-masks", help="As label images: 1 ridge, 2 wall, 3 both.")
    ] = False,
    channel: Channel = None,
    axes: Axes = None,
    spacing: Spacing = None,
    stack: Stack = False,
    array: Array = None,
    level: Level = None,
    roi: Roi = None,
) -> None:
    """Draw the ridges and walls that the loss sees, beside the persistence diagram.

    \b
    dmt-cli inspect scan.nii.gz -m model --class artery
    """
    epsilons = numbers(epsilon, "--epsilon")
    if not 1 <= len(epsilons) <= _MOST_EPSILONS or max(epsilons) > 1:
        raise typer.BadParameter(f"--epsilon takes 1 to {_MOST_EPSILONS} values, each at most 1.")
    if model and (logits or backdrop):
        raise typer.BadParameter("--logits and --image are for a likelihood map, without -m.")
    if class_name and not model:
        raise typer.BadParameter("--class goes with -m.")
    options = read_options(
        channel=channel, axes=axes, spacing=spacing, stack=stack, array=array, level=level, roi=roi
    )

    from nnunet_dmt.images import write_labels
    from nnunet_dmt.images.formats import ending_of, stem_of
    from nnunet_dmt.reports import draw_inspection, structure_codes

    if model:
        image, likelihood = _predicted(file, model, class_name, options)
    else:
        image, likelihood = _given(file, backdrop, logits, options)
    for note in image.notes:
        warn(printable(note))
    name = stem_of(file) if ending_of(file) else file.stem
    picture = output if output.suffix.lower() == ".png" else output / f"{name}_morse.png"
    if picture.exists() and any(picture.samefile(given) for given in (file, backdrop) if given):
        raise DMTError(f"{picture} is an input. Choose another output with -o.")
    picture.parent.mkdir(parents=True, exist_ok=True)

    with progress("Drawing") as advance:
        codes = []
        for value in epsilons:
            codes.append(structure_codes(likelihood, value))
            advance(len(codes), len(epsilons) + 1)
        draw_inspection(picture, image, likelihood, epsilons, codes)
    rows = []
    for value, code in zip(epsilons, codes, strict=True):
        mask = picture.with_name(f"{name}_epsilon_{value:g}{_mask_ending(image)}")
        if save_masks:
            write_labels(code, image, mask)
        counts = [int((code & bit).astype(bool).sum()) for bit in (1, 2)]
        rows.append([f"{value:g}", *counts, str(mask) if save_masks else ""])
    print_table(["epsilon", "ridge voxels", "wall voxels", "mask" * save_masks], rows)
    out.print(printable(f"Picture: {picture}"))


def _mask_ending(image: "Image") -> str:
    if image.affine is not None:
        return ".nii.gz"
    return ".png" if image.is_plane else ".tif"


def _predicted(
    file: Path, model: Path, name: str | None, options: "ReadOptions"
) -> "tuple[Image, NDArray[Any]]":
    from nnunet_dmt.inference import Predictor

    predictor = Predictor(model, reconnect=False)
    heads = predictor.bundle.manifest.model.heads_by_class
    if name is not None and name not in heads:
        raise DMTError(f"{model} has no class {name!r}. Choose from {', '.join(heads)}.")
    image = predictor.pipeline.read(file, options)
    with progress("Predicting") as advance:
        prediction = predictor.pipeline.predict(image, probabilities=True, progress=advance)
    assert prediction.probabilities is not None
    likelihood = prediction.probabilities[heads[name or next(iter(heads))]]
    return image.noting(*predictor.warnings, *prediction.warnings), likelihood.clip(0, 1)


def _given(
    file: Path, backdrop: Path | None, logits: bool, options: "ReadOptions"
) -> "tuple[Image, NDArray[Any]]":
    from dataclasses import replace

    from nnunet_dmt.cases import read_image, read_likelihood

    scan = read_image(backdrop, replace(options, channel=None)) if backdrop else None
    likelihood = read_likelihood(file, options, logits=logits, scan=scan)
    image = scan or likelihood
    if image.shape != likelihood.shape:
        raise DMTError(
            f"{backdrop} has shape {image.shape}, but {file} has {likelihood.shape}. Give the "
            "map's own image."
        )
    return image.noting(*likelihood.notes), likelihood.array[0]
