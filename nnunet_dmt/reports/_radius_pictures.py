"""Pictures of centrelines: where they are how thick, and the course of the worst narrowings."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image as Pillow
from PIL import ImageDraw

from nnunet_dmt.images import Image
from nnunet_dmt.reports._pictures import draw_views
from nnunet_dmt.reports._records import Picture
from nnunet_dmt.reports._traced import TracedClass
from nnunet_dmt.reports._wording import show_size

RADIUS_COLOURS = (
    "#5b3ea8",
    "#3b6fc4",
    "#2a9fc2",
    "#22b99a",
    "#6ccd5a",
    "#c2df23",
    "#fde725",
    "#ffffff",
)
_MASK_COLOUR = "#3a3a3a"
_LARGE_VIEW = 300  # Pixels. In a larger one, lines are drawn twice as wide.
_PLOTS, _LEAST_STENOSIS = 4, 20
_PLOT_SIZE, _PLOT_AREA = (280, 170), (62, 24, 270, 148)  # Left, top, right and bottom.
_SHARPNESS = 2


def radius_pictures(
    image: Image, mask: NDArray[Any], classes: Sequence[TracedClass], backdrop: Image | None
) -> list[Picture]:
    """The centrelines over the mask's shadow, thicker ones in front, on a scale of equal ratios."""
    branches = [(own, branch) for own in classes for branch in own.graph.branches]
    if not branches:
        return []
    points = np.concatenate([own.to_voxels(branch.points) for own, branch in branches])
    voxels = points.round().clip(0, np.subtract(mask.shape, 1)).astype(np.intp)
    radii = np.concatenate([branch.radii for _, branch in branches])
    low, high = np.percentile(radii, (1, 99.5))
    steps = np.geomspace(low, high, len(RADIUS_COLOURS) + 1)[1:-1]
    codes, views = 2 + np.searchsorted(steps, radii), []  # 0 is the background, and 1 the mask.
    for axis in range(1 if image.is_plane else 3):
        view, places = np.array(mask.any(axis), np.int64), np.delete(voxels, axis, 1)
        width = 2 if max(view.shape) > _LARGE_VIEW else 1
        for shift in np.ndindex(width, width):
            pixels = np.minimum(places + shift, np.subtract(view.shape, 1))
            np.maximum.at(view, tuple(pixels.T), codes)
        views.append(view)
    pictures = draw_views(image, views, (_MASK_COLOUR, *RADIUS_COLOURS), backdrop)
    low, high = (show_size(radius, image.length_unit, digits=2) for radius in (low, high))
    scale = f"Radius from {low} (violet) through green to {high} (white)."
    pictures[0].caption = f"{scale} {pictures[0].caption}".strip()
    return pictures


def stenosis_plots(classes: Sequence[TracedClass]) -> list[Picture]:
    """Of the worst few, and of those without a doubt first."""
    narrowed = [
        (bool(grade.doubt), -grade.percent, index, number)
        for index, own in enumerate(classes)
        for number, grade in enumerate(own.grades)
        if grade.percent and grade.percent >= _LEAST_STENOSIS
    ]
    return [_plot(classes[index], number) for *_, index, number in sorted(narrowed)[:_PLOTS]]


def _plot(traced: TracedClass, number: int) -> Picture:
    """The diameter along the branch. A bar rises from its narrowest place to the reference."""
    branch, unit = traced.graph.branches[number], traced.grid.length_unit
    stenosis, doubt = branch.stenosis, traced.grades[number].doubt
    assert stenosis is not None
    left, top, right, bottom = _SHARPNESS * np.array(_PLOT_AREA)
    widest = 1.1 * max(2 * branch.radii.max(), stenosis.reference_diameter)
    xs = left + (right - left) * branch.distances / branch.length
    ys = bottom + (top - bottom) * 2 * branch.radii / widest
    x, y = xs[stenosis.point], ys[stenosis.point]
    reference = bottom + (top - bottom) * stenosis.reference_diameter / widest

    width, height = _PLOT_SIZE
    plot = Pillow.new("RGB", (_SHARPNESS * width, _SHARPNESS * height), "white")
    draw = ImageDraw.Draw(plot)
    draw.line([(left, top), (left, bottom), (right, bottom)], "#57606a", _SHARPNESS)
    draw.line([(left, reference), (right, reference)], "#d8dee4", _SHARPNESS)
    draw.line([(x, y), (x, reference)], "#d55e00", 2 * _SHARPNESS)
    draw.line([*zip(xs, ys, strict=True)], "#0072b2", 2 * _SHARPNESS, "curve")
    title = f"{traced.name}, branch {number}: {stenosis.percent:.0f}%{'?' * bool(doubt)}"
    for place, anchor, text in (
        ((left, 6), "la", title),
        (
            (left - 8, min(reference, y - 24)),
            "rm",
            show_size(stenosis.reference_diameter, unit, digits=2),
        ),
        ((left - 8, y), "rm", show_size(stenosis.diameter, unit, digits=2)),
        ((left, bottom + 6), "ma", "0"),
        ((right, bottom + 6), "ra", show_size(branch.length, unit)),
    ):
        draw.text(
            place, text.replace("µ", "u"), "#1c2128", anchor=anchor, font_size=11 * _SHARPNESS
        )
    plot.quantize(32).save(encoded := io.BytesIO(), "png")
    voxel = traced.to_voxels(branch.points[stenosis.point]).round().astype(int)
    axes = slice(traced.grid.is_plane, None)
    where = f"{', '.join('zyx'[axes])} = {', '.join(map(str, voxel[axes]))}"
    return Picture(
        url=f"data:image/png;base64,{base64.b64encode(encoded.getvalue()).decode()}",
        width=width,
        height=height,
        caption=f"{title} at {where}{'; ' * bool(doubt)}{doubt}.",
    )
