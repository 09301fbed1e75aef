"""Which classes are decoded and how, and making their edits in the labels.

All is on the image's own grid, so that no resampling undoes a bridge.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt._support.types import Integers, Labels
from nnunet_dmt.bundles import KeepLargest
from nnunet_dmt.decoding import (
    NO_VOXELS,
    OWN,
    ClassMap,
    Decoding,
    Edit,
    LabelScheme,
    Parting,
    Searches,
    default_decoding,
    form_of,
    in_order_of_application,
)
from nnunet_dmt.quality import Rules

_FAINT = -1.75  # The margin of a likelihood of 0.15.
_FACE_STEPS = np.concatenate([np.eye(3, dtype=int), -np.eye(3, dtype=int)])


@dataclass(frozen=True)
class DecodingPlan:
    """Which classes are decoded, and how.

    Attributes:
        decodings: With None for a class, the defaults for the form that it has in each case.
        longest_bridges: In millimetres, by class.
        locked: Classes that no edit may change, not even another class's.
        postprocessing: nnU-Net's, which follows the edits.
        cells: They are parted from the likelihood, whatever the edits.
    """

    decodings: Mapping[str, Decoding | None] = field(default_factory=dict)
    longest_bridges: Mapping[str, float] = field(default_factory=dict)
    locked: frozenset[str] = frozenset()
    postprocessing: tuple[KeepLargest, ...] = ()
    cells: Parting | None = None

    @property
    def classes(self) -> list[str]:
        """Those whose likelihood it needs."""
        return [*dict.fromkeys([*self.decodings, *([self.cells.membranes] if self.cells else [])])]

    def under(self, rules: Rules) -> "DecodingPlan":
        locked = frozenset(name for name, rule in rules.classes.items() if not rule.edits)
        caps = {name: rule.longest_bridge for name, rule in rules.classes.items()}
        return DecodingPlan(
            {name: chosen for name, chosen in self.decodings.items() if name not in locked},
            {name: cap for name, cap in caps.items() if cap is not None},
            locked,
            self.postprocessing,
            self.cells,
        )

    def decoding_of(self, class_map: ClassMap) -> Decoding | None:
        """None if the class turns out to have no form that is decoded."""
        if decoding := self.decodings[class_map.name]:
            return decoding
        # The pieces of a broken tube look like blobs, until its faint stretches are added.
        forms = (form_of([class_map.mask(above=m)], class_map.spacing) for m in (0, _FAINT))
        form = next((form for form in forms if form != "blobs"), None)
        return form and default_decoding(form, class_map.shape)

    def edits_of(self, class_map: ClassMap, scheme: LabelScheme) -> list[Edit] | None:
        """With its suspects. None, without a decoding."""
        if (decoding := self.decoding_of(class_map)) is None:
            return None
        longest = self.longest_bridges.get(class_map.name, math.inf)
        edits = Searches(class_map, ThreadBudget(1)).edits(decoding, longest)
        return self.allowed(edits, class_map, scheme)

    def allowed(
        self, found: Sequence[Edit], class_map: ClassMap, scheme: LabelScheme
    ) -> list[Edit]:
        """Without what they would take from a locked class, or from one within theirs."""
        name, labels, is_locked = (
            class_map.name,
            class_map.labels.reshape(-1),
            scheme.within(self.locked),
        )
        is_another = scheme.within(frozenset(scheme.classes) - scheme.members[scheme.painted(name)])
        edits = []
        for edit in found:
            held = labels[edit.indices if edit.removes else NO_VOXELS]
            # A piece that holds another class, as a vessel may hold a lesion, is no speck.
            if edit.kind == "removal" and is_another[held].any():
                continue
            if not (stays := (is_locked | is_another)[held]).any():
                edits.append(edit)
            elif not stays.all():
                edits.append(
                    replace(class_map.edit(edit.kind, edit.indices[~stays]), chance=edit.chance)
                )
        return edits


def apply_edits(
    labels: Labels, edits: Sequence[Edit], scheme: LabelScheme, locked: frozenset[str]
) -> None:
    """Those of one class. A removed piece becomes what mostly surrounds it, and leaves no hole."""
    if not edits:
        return
    name, flat = edits[0].class_name, labels.reshape(-1)
    is_own = scheme.roles(name, locked) == OWN
    may_fill = ~scheme.within(locked) & ~is_own
    for edit in in_order_of_application(edits):
        if edit.removes:
            flat[edit.indices] = _commonest_beside(labels, edit.indices, may_fill)
        else:
            flat[edit.indices[~is_own[flat[edit.indices]]]] = scheme.painted(name)


def _commonest_beside(labels: Labels, piece: Integers, allowed: NDArray[np.bool_]) -> int:
    """Of the `allowed` label values among the face neighbours; else the background."""
    if not (allowed[1:].any() and len(piece)):
        return 0
    points = np.transpose(np.unravel_index(piece, labels.shape))
    around = (points[:, None] + _FACE_STEPS).clip(0, np.subtract(labels.shape, 1))
    beside = labels[*np.moveaxis(around, -1, 0)]
    return int((np.bincount(beside.ravel(), minlength=len(allowed)) * allowed).argmax())
