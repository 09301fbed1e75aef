"""What speaks for each piece of a mask of tubes, judged among all the others."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.odds import log_odds
from nnunet_dmt._support.types import Doubles, Indices, Integers
from nnunet_dmt.decoding._chances import DEFAULT_WEIGHTS, chance_of
from nnunet_dmt.decoding._class_map import ClassMap
from nnunet_dmt.decoding._decoding import too_small
from nnunet_dmt.decoding._evidence import Evidence, PieceShapes, piece_evidence

_WORTH_A_BRIDGE = 0.2  # A piece's chance. Others are crossed like the background around them.
_SURE_PEAK, _SHALLOW = 2.0, 1.75  # Margins: of a piece's surest voxel, and below the threshold.
_STRUNG, _STRING_CHANCE = 0.4, 0.5  # A string's least share in the mask, and least chance.


def floor_of(threshold: float) -> float:
    """The margin above which pieces make a *string*: they have only shallow dips between them."""
    return log_odds(threshold) - _SHALLOW


class Strings(NamedTuple):
    """`shapes` is only called if their sizes leave anything open."""

    of_piece: Indices | Integers
    sizes: Integers
    shapes: Callable[[], PieceShapes]


class Pieces(NamedTuple):
    """Of all pieces, or of some.

    Attributes:
        is_seed: Bridges may end on it.
        is_bead: It is sure, and makes up a tube with others on its string.
        total: The voxels of all pieces.
    """

    sizes: Integers
    evidence: Evidence
    is_seed: NDArray[np.bool_]
    is_bead: NDArray[np.bool_]
    total: int

    @classmethod
    def judged(cls, class_map: ClassMap, shapes: PieceShapes, strings: Strings | None) -> "Pieces":
        """Without `strings`, bridges may end on any piece."""
        evidence, total = piece_evidence(class_map, shapes), int(shapes.sizes.sum())
        is_seed = chance_of(evidence, DEFAULT_WEIGHTS["piece"]) >= _WORTH_A_BRIDGE
        is_seed |= strings is None or ~too_small(shapes.sizes, math.inf)
        is_bead = _beads(class_map, shapes, strings) if strings else np.zeros_like(is_seed)
        return cls(shapes.sizes, evidence, is_seed | is_bead, is_bead, total)

    @classmethod
    def of(
        cls, class_map: ClassMap, threshold: float, *, from_every_piece: bool
    ) -> tuple["Pieces", Indices]:
        """Also the piece of each of the map's voxels that lies above the threshold."""
        inside = class_map.margins > log_odds(threshold)
        nodes = np.flatnonzero(inside)
        piece = (
            class_map.own_pieces if threshold == 0.5 else class_map.pieces(class_map.indices[nodes])
        )
        shapes = PieceShapes.of(class_map, nodes, piece)
        if from_every_piece:
            return cls.judged(class_map, shapes, None), piece
        strung = np.flatnonzero(class_map.margins > floor_of(threshold))
        string, of_piece = class_map.pieces(class_map.indices[strung]), np.zeros_like(shapes.sizes)
        of_piece[piece] = string[inside[strung]]
        strings = Strings(
            of_piece, np.bincount(string), lambda: PieceShapes.of(class_map, strung, string)
        )
        return cls.judged(class_map, shapes, strings), piece

    @property
    def chances(self) -> Doubles:
        return chance_of(self.evidence, DEFAULT_WEIGHTS["piece"])


def _beads(class_map: ClassMap, shapes: PieceShapes, strings: Strings) -> NDArray[np.bool_]:
    is_sure, (string, sizes, _) = shapes.peaks >= _SURE_PEAK, strings
    is_tube = np.bincount(string, is_sure, len(sizes)) > 1
    # Noise links up too, but mostly below the threshold, and among many like it.
    is_tube &= np.bincount(string, shapes.sizes, len(sizes)) >= _STRUNG * sizes
    if is_tube.any():
        evidence = piece_evidence(class_map, strings.shapes())
        is_tube &= chance_of(evidence, DEFAULT_WEIGHTS["piece"]) >= _STRING_CHANCE
    return np.asarray(is_sure & is_tube[string])
