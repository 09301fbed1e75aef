"""A case's suspects over all its classes, on the input's grid."""

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt.inference._manifest import Model
from nnunet_dmt.inference._results import Logits
from nnunet_dmt.morse import Suspect, Team, find_suspects
from nnunet_dmt.reports import Record, suspect_record

MOST_SUSPECTS = 20
_SAME_PLACE = 4  # Voxels. One gap is often a saddle of both sweeps.


def list_suspects(logits: Logits, model: Model, team: Team) -> list[Record]:
    """Ranked, the likeliest fault first."""
    margins = logits.margins
    assert margins is not None
    found: list[tuple[Suspect, str]] = []
    for name, head in model.heads_by_class.items():
        if land := margins.take(head):
            suspects = find_suspects(margins.shape, *land, 3 * MOST_SUSPECTS, team)
            found += [(suspect, name) for suspect in suspects]
    found.sort(key=lambda item: -item[0].score)
    points = np.transpose(
        np.unravel_index(np.array([s.voxel for s, _ in found], int), margins.shape)
    )
    kept = distinct_places(points, MOST_SUSPECTS)
    image = logits.prepared.image
    voxels = np.clip(logits.to_input_indices(points[kept]).round(), 0, np.subtract(image.shape, 1))
    return [
        suspect_record(rank, *found[i], voxel.astype(int), image)
        for rank, (i, voxel) in enumerate(zip(kept, voxels, strict=True), 1)
    ]


def distinct_places(points: NDArray[np.intp], most: int) -> list[int]:
    """The first `most` points that are not right beside an earlier one."""
    kept: list[int] = []
    free = np.ones(len(points), bool)
    while len(kept) < most and free.any():
        kept.append(int(free.argmax()))
        free &= np.abs(points - points[kept[-1]]).max(axis=1) > _SAME_PLACE
    return kept
