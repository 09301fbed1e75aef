"""A folder of 2D files as the slices of one volume."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases._case import Case
from nnunet_dmt.cases._legends import palettes_disagree
from nnunet_dmt.images import Image, blank, describe_shape, require_room
from nnunet_dmt.images.formats import listing, read_file, stem_of


def read_slices(case: Case, as_labels: bool) -> Image:
    first = read_file(case.files[0], None, as_labels, alone=True)
    outline = slices_outline(case, first)
    require_room(case.path, outline.array.shape, first.array.itemsize)
    voxels, palettes, notes = np.empty(outline.array.shape, first.array.dtype), [], list[str]()
    for index, file in enumerate(case.files):
        plane = read_file(file, None, as_labels, alone=True) if index else first
        require_alike(plane, first, case)
        voxels[:, index] = plane.array[:, 0]
        palettes.append(plane.segments or {})
        notes += plane.notes
    if as_labels and palettes_disagree(palettes):
        return read_slices(case, as_labels=False)  # By their colours, then.
    colours: dict[str, tuple[int, ...]] = {}
    for colour, indices in (item for palette in palettes for item in palette.items()):
        colours[colour] = tuple(sorted({*colours.get(colour, ()), *indices}))
    return replace(outline, array=voxels, segments=colours or None).noting(*notes)


def slices_outline(case: Case, first: Image) -> Image:
    """The volume without its voxels, as far as its `first` slice tells."""
    _require_even_numbering(case)
    notes = [f"Its {len(case.files)} files were read as the slices of one volume.", *first.notes]
    _, y, x = first.spacing
    if first.spacing_known:
        notes.append(f"It gives no slice spacing; z={x:.6g} mm was assumed. Set it with --spacing.")
    return Image(
        blank((len(first.array), len(case.files), *first.shape[1:]), first.array.dtype),
        spacing=(x, y, x),
        spacing_source=first.spacing_source,
        path=case.path,
        notes=tuple(notes),
        format="tiff",
        is_colour=first.is_colour and len(first.array) > 1,
        has_alpha=first.has_alpha,
        naming=first.naming,
    )


def require_alike(plane: Image, first: Image, case: Case) -> None:
    if plane.shape[0] > 1:
        raise DMTError(f"{plane.path} is a volume among slices. Move it away, or name it alone.")
    if (plane.array.shape, plane.array.dtype) != (first.array.shape, first.array.dtype):
        forms = [f"{len(p.array)}×{describe_shape(p)} {p.array.dtype}" for p in (plane, first)]
        raise DMTError(
            f"{plane.path} is {forms[0]}, but the first slice is {forms[1]}. If these files are "
            f"separate images, give {case.path} itself as the input, without --stack."
        )


def _require_even_numbering(case: Case) -> None:
    if len(case.files) < 2:
        return
    patterns = {file: re.sub(r"\d+", "#", stem_of(file).lower()) for file in case.files}
    ((usual, count),) = Counter(patterns.values()).most_common(1)
    if len(case.files) / 2 < count < len(case.files):
        odd = [file.name for file, pattern in patterns.items() if pattern != usual]
        raise DMTError(
            f"{case.path} has files that are named unlike its slices: {listing(odd, 3)}. Number "
            "them like the others if they are slices, and else move them away."
        )
    fields = zip(*(map(int, re.findall(r"\d+", stem_of(f))) for f in case.files), strict=False)
    counters = [numbers for numbers in fields if len(set(numbers)) > 1]
    if count < len(case.files) or len(counters) != 1:
        raise DMTError(
            f"The files in {case.path} ({listing([file.name for file in case.files], 3)}) differ "
            "in more than one number, so their order as slices is unclear. Keep one stack, of "
            "one channel, in a folder."
        )
    steps = np.diff(counters[0])
    if steps.min() != steps.max() or steps.min() == 0:
        gap = int(steps.argmax() if steps.min() else steps.argmin())
        raise DMTError(
            f"{case.path} has missing or repeated slices between {case.files[gap].name} and "
            f"{case.files[gap + 1].name}. Restore them, or renumber the files if none is lost."
        )
