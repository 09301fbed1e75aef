"""Small overlays for the page, as data URLs, so that a case's record stays plain JSON.

A plane is drawn as it is, and a volume as its three projections.
"""

import base64
import io
import math
from collections.abc import Collection, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image as Pillow
from PIL import ImageDraw

from nnunet_dmt._support.atomic import atomic_file
from nnunet_dmt._support.colours import DISTINCT_COLOURS
from nnunet_dmt._support.kernels import kernel
from nnunet_dmt._support.types import Classes
from nnunet_dmt.images import Image
from nnunet_dmt.metrics import Connectivity, class_mask, component_runs
from nnunet_dmt.reports._records import Picture

ERROR_COLOURS = {"correct": "#dddddd", "missed": "#0072b2", "false": "#e69f00", "both": "#f0e442"}
EDIT_COLOURS = {"widened": "#0072b2", "kept": "#56b4e9", "removed": "#d55e00", "added": "#f0e442"}

_LONGEST_SIDE, _CAPTION_HEIGHT = 512, 22
_BACKDROP_SLICES = 48
_LOSSLESS_PIXELS = 80 * 80
_OPACITY = 0.8
# By the line of sight: a caption, and the directions that point down and to the right.
_VIEWS = {
    "SI": ("Axial: anterior at the top, the subject's right on the left", "PL"),
    "AP": ("Coronal: superior at the top, the subject's right on the left", "IL"),
    "LR": ("Sagittal: superior at the top, anterior on the left", "IP"),
}
_OPPOSITE = {"P": "A", "I": "S"}


def component_pictures(
    image: Image, segmentation: NDArray[Any], classes: Classes, connectivity: Connectivity
) -> list[Picture]:
    """Each component in a colour. Smaller ones are drawn on top, so that none hides in 3D."""
    depth, height, width = segmentation.shape
    shapes = (height, width), (depth, width), (depth, height)
    # A pixel keeps the greatest code, which is the smallest component and, below that, its colour.
    views = [np.zeros(shape, np.int64) for shape in shapes]
    colours = len(DISTINCT_COLOURS)
    for index, values in enumerate(classes.values()):
        runs = component_runs(class_mask(segmentation, values), connectivity)
        rank = np.argsort(np.argsort(-runs.sizes, kind="stable"))
        # The classes' largest components keep their colours to themselves, while there are enough.
        taken = len(classes) if len(classes) <= colours - 3 else 1
        first_free = taken if taken > 1 else index + 1
        colour = np.where(rank == 0, index, first_free + (rank - 1) % (colours - taken)) % colours
        codes = ((segmentation.size - runs.sizes) << 8) + colour + 1
        _project(runs.row, runs.start, runs.stop, codes[runs.component], *views)
    return draw_views(image, views, DISTINCT_COLOURS, backdrop=image)


class EditMap(NamedTuple):
    """`joined` tells bridges and walls from what a lower threshold adds to every surface."""

    unedited: NDArray[Any]
    joined: NDArray[np.bool_]


def edit_pictures(
    image: Image, labels: NDArray[Any], edited: EditMap, classes: Classes
) -> list[Picture]:
    """What reconnecting widened, kept, removed and added, each drawn over the one before."""
    codes = edit_codes(labels, edited, {value for own in classes.values() for value in own})
    views = [codes.max(axis) for axis in range(1 if image.is_plane else 3)]
    return draw_views(
        image, [view.astype(np.int64) for view in views], [*EDIT_COLOURS.values()], image
    )


def edit_codes(labels: NDArray[Any], edited: EditMap, values: Collection[int]) -> NDArray[np.uint8]:
    """Of `EDIT_COLOURS`, counted from 1."""
    now, before = class_mask(labels, values), class_mask(edited.unedited, values)
    codes, changed = now.astype(np.uint8), labels != edited.unedited
    codes[before] = 2
    codes[before & changed] = 3  # Also a piece that went to the class around it.
    codes[now & changed & edited.joined] = 4
    return codes


def error_pictures(
    grid: Image,
    prediction: NDArray[Any],
    label: NDArray[Any],
    classes: Classes,
    backdrop: Image | None,
) -> list[Picture]:
    """Where (Z, Y, X) labels agree and differ, over all classes.

    A line of sight through a volume shows the commonest of the outcomes along it: almost every
    line meets some wrong voxel at a surface, which would otherwise hide all else.
    """
    # Only voxels whose values differ need a look at each class.
    places = np.flatnonzero(prediction != label)
    ours, theirs = prediction.ravel()[places], label.ravel()[places]
    missed, false = np.zeros((2, len(places)), np.bool_)
    for values in classes.values():
        predicted, true = class_mask(ours, values), class_mask(theirs, values)
        missed |= true & ~predicted
        false |= predicted & ~true
    correct = class_mask(label, {value for values in classes.values() for value in values})
    correct.flat[places[missed | false]] = False
    wrong = [
        np.unravel_index(places[outcome], label.shape)
        for outcome in (missed & ~false, false & ~missed, missed & false)
    ]
    views = []
    for axis in range(1 if grid.is_plane else 3):
        counts = np.zeros((4, *np.delete(label.shape, axis)), np.int32)
        counts[0] = correct.sum(axis, dtype=np.int32)
        for count, voxels in zip(counts[1:], wrong, strict=True):
            np.add.at(count, voxels[:axis] + voxels[axis + 1 :], np.int32(1))
        views.append(np.where(counts.any(axis=0), counts.argmax(axis=0) + 1, 0))
    return draw_views(grid, views, list(ERROR_COLOURS.values()), backdrop)


def picture(
    grey: NDArray[Any],
    codes: NDArray[Any],
    colours: Sequence[str],
    aspect: float,
    caption: str,
    side: int = _LONGEST_SIDE,
) -> Picture:
    """Colour `codes` over `grey` (0 to 1). A pixel is `aspect` times as high as it is wide.

    The low byte of a code is its colour, counted from 1; where pixels are pooled the greatest wins.
    """
    height, width = codes.shape
    scale = side / max(height * aspect, width)
    shown = {
        "width": max(round(width * scale), 1),
        "height": max(round(height * aspect * scale), 1),
    }
    for axis, length in enumerate(codes.shape):
        if length > _LONGEST_SIDE:
            # Pooling, where sampling would break thin vessels that are whole.
            starts = np.arange(_LONGEST_SIDE) * length // _LONGEST_SIDE
            codes, grey = np.maximum.reduceat(codes, starts, axis), grey.take(starts, axis)
    pixels = _blends(tuple(colours)).take(
        (codes & 255) * 256 + (255 * grey).astype(np.uint8), axis=0
    )
    encoded = io.BytesIO()
    # JPEG's colour fringes would show where a small picture is enlarged.
    kind = "png" if codes.size <= _LOSSLESS_PIXELS else "jpeg"
    Pillow.fromarray(pixels).save(encoded, kind, quality=75, subsampling=0, compress_level=1)
    url = f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"
    return Picture(url=url, caption=caption, **shown)


def save_side_by_side(pictures: Sequence[Picture], path: Path) -> None:
    """As one PNG, under the first one's caption."""
    width, height = sum(p.width for p in pictures), max((p.height for p in pictures), default=0)
    page, left = Pillow.new("RGB", (max(width, _LONGEST_SIDE), height + _CAPTION_HEIGHT)), 0
    for each in pictures:
        pixels = Pillow.open(io.BytesIO(base64.b64decode(each.url.partition(",")[2])))
        page.paste(pixels.resize((each.width, each.height)), (left, _CAPTION_HEIGHT))
        left += each.width
    caption = pictures[0].caption if pictures else "Empty."  # Pillow's own font has no µ.
    ImageDraw.Draw(page).text((4, 3), caption.replace("µ", "u"), font_size=14)
    with atomic_file(path) as partial:
        page.save(partial, "png")


@cache
def _blends(colours: tuple[str, ...]) -> NDArray[np.uint8]:
    """RGB for 256 * colour + grey."""
    tints = np.array([[0, 0, 0], *(list(bytes.fromhex(colour[1:])) for colour in colours)])
    levels = np.arange(256)[:, np.newaxis]
    table = (_OPACITY * tints[:, np.newaxis] + (1 - _OPACITY) * levels).astype(np.uint8)
    table[0] = 0.75 * levels
    blends: NDArray[np.uint8] = table.reshape(-1, 3)
    return blends


def draw_views(
    grid: Image,
    views: Sequence[NDArray[Any]],
    colours: Sequence[str],
    backdrop: Image | None,
    planes: Sequence[int] = (),
) -> list[Picture]:
    """`views` are projections, unless `planes` gives the index of each."""
    pictures, orientation = [], grid.orientation
    for axis, codes in enumerate(views[: 1 if grid.is_plane else 3]):
        grey = (
            backdrop_of(backdrop, axis, *planes[axis : axis + 1])
            if backdrop
            else np.zeros(codes.shape)
        )
        down, across = (a for a in range(3) if a != axis)
        caption = f"Along {'zyx'[axis]}: {'zyx'[across]} to the right, {'zyx'[down]} downwards"
        if orientation:
            # As radiologists view them, whatever the order in the file.
            towards = orientation[::-1]
            caption, wanted = next(v for k, v in _VIEWS.items() if towards[axis] in k)
            if towards[down] not in (wanted[0], _OPPOSITE[wanted[0]]):
                down, across, grey, codes = across, down, grey.T, codes.T
            flips = [n for n, a in enumerate((down, across)) if towards[a] != wanted[n]]
            grey, codes = np.flip(grey, tuple(flips)), np.flip(codes, tuple(flips))
        aspect = grid.spacing[down] / grid.spacing[across]
        pictures.append(picture(grey, codes, colours, aspect, "" if grid.is_plane else caption))
    return pictures


def backdrop_of(image: Image, axis: int, plane: int | None = None) -> NDArray[np.floating]:
    """The mean along an axis, of the first channel or of a colour plane's three, from 0 to 1.

    With `plane`, only that one counts.
    """
    if image.is_plane and len(image.array) == 3:
        mean = image.array[:, 0].mean(axis=0, dtype=np.float32)
    else:
        step = math.ceil(image.array.shape[axis + 1] / _BACKDROP_SLICES)
        chosen = slice(None, None, step) if plane is None else slice(plane, plane + 1)
        slices = image.array[0][(slice(None),) * axis + (chosen,)]
        mean = slices.mean(axis=axis, dtype=np.float32)
    mean = np.nan_to_num(mean)
    sample = np.sort(mean[:: len(mean) // 64 + 1, :: mean.shape[1] // 64 + 1], axis=None)
    low, high = sample[len(sample) // 200], sample[-1 - len(sample) // 200]
    grey: NDArray[np.floating] = np.clip((mean - low) / ((high - low) or 1), 0, 1)
    return grey


@kernel
def _project(
    row: NDArray[np.int32],
    start: NDArray[np.int32],
    stop: NDArray[np.int32],
    code: NDArray[np.int64],
    along_z: NDArray[np.int64],
    along_y: NDArray[np.int64],
    along_x: NDArray[np.int64],
) -> None:
    for run in range(len(row)):
        z, y = divmod(row[run], along_z.shape[0])
        along_x[z, y] = max(along_x[z, y], code[run])
        for x in range(start[run], stop[run]):
            along_z[y, x] = max(along_z[y, x], code[run])
            along_y[z, x] = max(along_y[z, x], code[run])
