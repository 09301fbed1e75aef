"""A few cases beside their labels, so that a wrong pair or an inverted mask is seen at once."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image as Pillow
from PIL import ImageColor, ImageDraw

from nnunet_dmt._support.colours import CELL_COLOURS, DISTINCT_COLOURS
from nnunet_dmt.datasets._classes import LabelMap
from nnunet_dmt.images import Image, section_axis

PREVIEW_FILE = "preview.png"
_CASES, _SIDE, _LINE, _GAP = 4, 300, 20, 6
_OPACITY, _IGNORED = 0.6, "#777777"


def cases_to_show(shares: Sequence[float]) -> set[int]:
    """From the least to the most labelled, since faults lie at the extremes."""
    order = np.argsort(shares, kind="stable")
    return set(order[np.linspace(0, len(order) - 1, _CASES).round().astype(int)].tolist())


class Preview:
    def __init__(self, label_map: LabelMap) -> None:
        names = [name for name in label_map.table if name not in ("background", "ignore")]
        firsts: Sequence[Any] = label_map.region_order or [label_map.table[name] for name in names]
        self._legend = {n: DISTINCT_COLOURS[i % len(DISTINCT_COLOURS)] for i, n in enumerate(names)}
        self._palette = np.zeros((len(label_map.values) + 1, 3))
        self._palette[-1] = ImageColor.getrgb(_IGNORED)
        for name, first in zip(names, firsts, strict=True):
            self._palette[label_map.table[name]] = self._palette[first] = ImageColor.getrgb(
                self._legend[name]
            )
        self._columns: list[tuple[str, list[Pillow.Image]]] = []

    def add(self, name: str, image: Image, labels: NDArray[Any], ids: Image | None) -> None:
        """Of a volume, the most labelled slice. `labels` are nnU-Net's.

        The `ids` of cells get a row of their own. Their slice is one that cuts the membranes.
        """
        cells = None if ids is None else ids.array[0]
        if cells is not None and (across := section_axis(image.shape, image.spacing)):
            order = (across, *(axis for axis in range(3) if axis != across))
            z_step, y_step, x_step = (image.spacing[axis] for axis in order)
            turned = image.array.transpose(0, *np.add(order, 1))
            image = replace(image, array=turned, spacing=(z_step, y_step, x_step))
            labels, cells = labels.transpose(order), cells.transpose(order)
        is_class = (labels > 0) & (labels < len(self._palette) - 1)
        z = int(np.count_nonzero(is_class, axis=(1, 2)).argmax())
        step = max(1, max(labels.shape[1:]) // (4 * _SIDE))
        is_rgb = image.is_colour and len(image.array) == 3
        plane = image.array[: 3 if is_rgb else 1, z, ::step, ::step].astype(np.float32)
        low, high = np.percentile(plane, (0.5, 99.5))
        grey = np.moveaxis((plane - low) / (high - low or 1), 0, -1).clip(0, 1) * (255, 255, 255)
        own = labels[z, ::step, ::step]
        tinted = np.where(own[..., None], grey + _OPACITY * (self._palette[own] - grey), grey)
        sizes = np.multiply(own.shape, image.spacing[1:])[::-1]
        width, height = np.maximum(sizes / sizes.max() * _SIDE, 1).astype(int).tolist()
        is_enlarged = max(own.shape) < _SIDE
        resampling = Pillow.Resampling.NEAREST if is_enlarged else Pillow.Resampling.BOX
        rows = [grey, tinted]
        if cells is not None:
            shown = cells[z, ::step, ::step]
            colours = np.array([*map(ImageColor.getrgb, CELL_COLOURS)])[shown % len(CELL_COLOURS)]
            rows.append(np.where(shown[..., None], grey + _OPACITY * (colours - grey), grey))
        pictures = [
            Pillow.fromarray(row.astype(np.uint8)).resize((width, height), resampling)
            for row in rows
        ]
        self._columns.append((name if image.is_plane else f"{name}, slice {z}", pictures))

    def save(self, path: Path) -> None:
        width = max(len(self._columns), 2) * (_SIDE + _GAP) + _GAP
        rows = max(len(pictures) for _, pictures in self._columns)
        top, legend = _LINE + rows * (_SIDE + _GAP), list(self._legend.items())
        per_row = width // (_SIDE // 2)
        page = Pillow.new("RGB", (width, top + _LINE * -(-len(legend) // per_row)), "#202020")
        pen = ImageDraw.Draw(page)
        for number, (title, pictures) in enumerate(self._columns):
            left = _GAP + number * (_SIDE + _GAP)
            pen.text((left, 2), title[-40:], "white", font_size=13)
            for row, picture in enumerate(pictures):
                page.paste(picture, (left, _LINE + row * (_SIDE + _GAP)))
        for number, (name, colour) in enumerate(legend):
            place = (_GAP + number % per_row * (_SIDE // 2), top + number // per_row * _LINE)
            pen.text(place, name[:20], colour, font_size=13)
        page.save(path)
