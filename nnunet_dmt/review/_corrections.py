"""What a person changed in a mask with another program, such as 3D Slicer or ITK-SNAP."""

from pathlib import Path

import numpy as np

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.cases import labels_on
from nnunet_dmt.images import Image, ReadOptions, distinct_values, segment_key
from nnunet_dmt.images.formats import listing
from nnunet_dmt.inference import CaseResult, OutputLabels, reviewed
from nnunet_dmt.outputs import Correction, Review


def correction_in(
    file: Path, image: Image, result: CaseResult, published: Review, options: ReadOptions
) -> Correction:
    """Against the labels as they were `published`, so that decisions since then still count."""
    shown = reviewed(result, published.verdicts)
    in_box = shown.segmentation()
    published.corrected(before := shown.on_input(in_box.labels, in_box.edits))
    after = _labels_in(file, image, result, options)
    indices = np.flatnonzero(after != before)
    return Correction(indices, after.reshape(-1)[indices].astype(before.dtype))


def _labels_in(file: Path, image: Image, result: CaseResult, options: ReadOptions) -> OutputLabels:
    """On the image's grid, with the model's values. Segments that have names go by those."""
    mask = labels_on(image, file, ReadOptions(spacing=options.spacing))
    labels: OutputLabels = mask.array[0]
    if image.format == "dicom" and image.header:
        from nnunet_dmt.images.formats.dicom import reference_of

        drawn_on = reference_of(file).source_series
        if drawn_on and reference_of(image.header[0].path).series not in drawn_on:
            raise DMTError(f"{file} was drawn on another series than {image.path}. Check the case.")
    if not mask.segments and result.values == (0, 1) and labels.max() == 255:
        labels = np.where(labels == 255, 1, labels)  # As a paint program saves it.
    if mask.segments and mask.naming == "names":
        values = {
            name: result.values[result.scheme.painted(name)] for name in result.scheme.classes
        }
        labels = np.full(labels.shape, result.values[0], np.int64)
        known = {segment_key(name): value for name, value in values.items()}
        if unknown := [name for name in mask.segments if segment_key(name) not in known]:
            if not set(distinct_values(mask.array)) <= set(result.values) or len(unknown) < len(
                mask.segments
            ):
                raise DMTError(
                    f"{file} has the segments {listing(unknown)}, but the model's classes are "
                    f"{listing([*values])}. Rename or remove them."
                )
            return np.asarray(
                mask.array[0]
            )  # Slicer calls a plain mask's values Segment_1, and so on.
        by_key = {segment_key(name): own for name, own in mask.segments.items()}
        for key, value in known.items():
            labels[np.isin(mask.array[0], by_key.get(key, ()))] = value
    elif strange := sorted(set(distinct_values(labels)) - set(result.values)):
        raise DMTError(
            f"{file} holds the values {listing([*map(str, strange)])}, but the model has only "
            f"{listing([*map(str, dict.fromkeys(result.values))])}. Paint with those."
        )
    return labels
