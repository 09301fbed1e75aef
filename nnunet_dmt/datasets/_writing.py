"""The files of a dataset: its cases, and the documents that describe them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nnunet_dmt._support.atomic import write_json
from nnunet_dmt.datasets._classes import LabelMap
from nnunet_dmt.datasets._membranes import MEMBRANE
from nnunet_dmt.datasets._splits import Part
from nnunet_dmt.datasets._survey import Pair, Storage, Surveyed
from nnunet_dmt.images import Image, ReadOptions, write_image, write_labels


def ids_file(dataset: Path, case: str, ending: str, *, is_test: bool = False) -> Path:
    """Where a dataset keeps a case's cells. A PNG would hold too few."""
    return dataset / f"cells{'Ts' if is_test else 'Tr'}" / (case + ending.replace(".png", ".tif"))


def membranes_of(description: dict[str, Any]) -> str | None:
    """The class of a `dataset.json` that was drawn between the ids of cells, if any."""
    if not description.get("nnunet_dmt", {}).get("instances"):
        return None
    return next((name for name, value in description["labels"].items() if value == MEMBRANE), None)


def write_part(
    folder: Path, part: Part, whole: Pair, storage: Storage, label_map: LabelMap
) -> None:
    key, image, is_test = part.key, part.of(whole.image), part.is_test
    images, masks = (folder / (kind + ("Ts" if is_test else "Tr")) for kind in ("images", "labels"))
    images.mkdir(exist_ok=True)
    masks.mkdir(exist_ok=True)
    grid = replace(image, header=None, format=None, affine=None if image.is_plane else image.affine)
    if storage.median_spacing and not image.spacing_known:
        grid = _with_spacing(grid, storage.median_spacing)
    if not (grid.is_plane or is_test) and grid.shape.count(1) == 1:
        grid = _as_thick_slice(grid)

    voxels = np.broadcast_to(image.array, (storage.channels, *image.shape))
    for index, channel in enumerate(voxels):
        path = images / f"{key}_{index:04d}{storage.ending}"
        write_image(replace(grid, array=channel[None]), path)
    # Test labels are there to be compared with predictions, which have the users' values.
    values = label_map.apply(part.of(whole.label).array[0], as_predicted=is_test)
    write_labels(values, grid, masks / (key + storage.ending))
    places = [images, masks]
    if whole.ids:
        file = ids_file(folder, key, storage.ending, is_test=is_test)
        file.parent.mkdir(exist_ok=True)
        write_labels(part.of(whole.ids).array[0], grid, file)
        places.append(file.parent)
    if storage.reader == "Tiff3DIO" and storage.median_spacing:
        for place in places:
            write_json(place / f"{key}.json", {"spacing": grid.spacing, "unit": "mm"})


def _with_spacing(image: Image, spacing: tuple[float, float, float]) -> Image:
    affine = None if image.affine is None else image.affine * (*spacing[::-1], 1)
    return replace(image, spacing=spacing, affine=affine, spacing_source="option")


def _as_thick_slice(image: Image) -> Image:
    """nnU-Net cuts its 2D patches across the coarsest axis, which must be the single slice's."""
    axis, spacing = image.shape.index(1), list(image.spacing)
    spacing[axis] = max(spacing[axis], 2 * max(np.delete(spacing, axis).tolist()))
    factors = np.divide(spacing, image.spacing)
    affine = None if image.affine is None else image.affine * (*factors[::-1], 1)
    return replace(image, spacing=(spacing[0], spacing[1], spacing[2]), affine=affine)


def describe(
    channels: list[str],
    label_map: LabelMap,
    storage: Storage,
    training: Sequence[Part],
    options: ReadOptions,
    *,
    has_ids: bool,
) -> dict[str, Any]:
    order = label_map.region_order
    return {
        "channel_names": {str(index): name for index, name in enumerate(channels)},
        "labels": label_map.table,
        **({"regions_class_order": order} if order else {}),
        "numTraining": len(training),
        "file_ending": storage.ending,
        "overwrite_image_reader_writer": storage.reader,
        "nnunet_dmt": {
            "format": 1,
            "label_values": {str(i): values[0] for i, values in enumerate(label_map.values)},
            "merged_values": {str(i): v[1:] for i, v in enumerate(label_map.values) if v[1:]},
            "ignore_value": label_map.ignore,
            "spacing_known": storage.median_spacing is not None,
            "channel": None if options.channel is None else str(options.channel),
            **({"instances": True} if has_ids else {}),
            **({"cut_into_parts": True} if any(part.box for part in training) else {}),
        },
    }


def list_sources(parts: Sequence[Part], cases: Sequence[Surveyed]) -> dict[str, Any]:
    """Apart from dataset.json, which travels with every model trained on the dataset."""
    listed: dict[str, Any] = {}
    for part in parts:
        case = cases[part.source]
        listed[part.key] = {
            "image": str(case.image.path.absolute()),
            "label": str(case.label.path.absolute()),
            "structures": [str(each.path.absolute()) for each in case.label.parts],
        }
        if part.box:
            listed[part.key]["box_zyx"] = [[side.start, side.stop] for side in part.box]
    return {"format": 1, "cases": listed}
