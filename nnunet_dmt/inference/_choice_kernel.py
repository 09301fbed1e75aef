"""Linear resampling of logits, fused with the choice of a label."""

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.kernels import kernel
from nnunet_dmt.decoding import LinearTaps


@kernel
def choose_in_plane(
    plane: NDArray[np.float32],
    along_y: LinearTaps,
    along_x: LinearTaps,
    region_labels: NDArray[np.uint16],
    labels: NDArray[np.uint16],
) -> None:
    """Fill `labels` (Y, X) from the logits `plane` (K, y, x).

    An output row is a blend of two input rows, and an output pixel a blend of two of that row's
    columns: the taps name the pair, and give the second one's share.

        row     a-------b-------c        A class that leads in two neighbouring columns leads
        output    ^  ^  ^  ^  ^          everywhere between them, so only pixels on a border
                                         between classes look at all K logits.

    With `region_labels`, each positive head paints its label, later ones over earlier ones.
    """
    (y_indices, y_weights), (x_indices, x_weights) = along_y, along_x
    heads, _, width = plane.shape
    row = np.empty((heads, width), np.float32)
    best = np.empty(width, np.float32)
    leader = np.empty(width, np.int32)
    for y in range(labels.shape[0]):
        share = y_weights[y]
        best[:] = -np.inf
        leader[:] = 0
        for head in range(heads):
            above, below, blend = (
                plane[head, y_indices[y, 0]],
                plane[head, y_indices[y, 1]],
                row[head],
            )
            for x in range(width):
                value = above[x] + share * (below[x] - above[x])
                blend[x] = value
                leader[x] = np.int32(head) if value > best[x] else leader[x]
                best[x] = max(best[x], value)

        for x in range(labels.shape[1]):
            left, right, share = x_indices[x, 0], x_indices[x, 1], x_weights[x]
            label = 0
            if len(region_labels):
                for head in range(heads):
                    if row[head, left] + share * (row[head, right] - row[head, left]) > 0:
                        label = region_labels[head]
            elif leader[left] == leader[right]:
                label = leader[left]
            else:
                top = np.float32(-np.inf)
                for head in range(heads):
                    value = row[head, left] + share * (row[head, right] - row[head, left])
                    label = head if value > top else label
                    top = max(top, value)
            labels[y, x] = label
