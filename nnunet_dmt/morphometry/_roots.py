"""Choosing the node from which a component's generations count."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nnunet_dmt._support.types import Doubles
from nnunet_dmt.morphometry._cores import Core
from nnunet_dmt.morphometry._generations import Ends
from nnunet_dmt.morphometry._nodes import Node

Remoteness = Callable[[Doubles], Doubles]
"""From rows of positions to how far each is from where the user wants the root."""

_AS_THICK = 0.9  # Among free ends within this share of the thickest, the longest is the root.
_SHORT, _SAC = 5.0, 1.3  # In its own greatest radius, and in that of its vessel.


@dataclass(frozen=True)
class Roots:
    nodes: Mapping[int, Node]
    arms: Mapping[int, Sequence[int]]
    ends: Ends
    cores: Mapping[int, Core]
    remoteness: Remoteness | None

    def of(self, component: Sequence[int]) -> int | None:
        """The soma, or else the thickest free end that is no aneurysm. None, with neither."""
        somas = [node for node in component if self.nodes[node].body]
        tips = [node for node in component if len(self.arms[node]) == 1]
        if (choices := somas + tips) and self.remoteness:
            places = np.array([self.nodes[node].place for node in choices])
            return choices[int(self.remoteness(places).argmin())]
        if somas or not tips:
            return somas[0] if somas else None
        tips = [tip for tip in tips if not self._is_stump_or_sac(tip)] or tips
        calibres = {tip: self._calibre(tip) for tip in tips}
        least = _AS_THICK * max(calibres.values())
        thick = [tip for tip in tips if calibres[tip] >= least]
        return max(thick, key=lambda tip: (self._length(tip), self._radius_near(tip)))

    def _calibre(self, tip: int) -> float:
        return self.cores[self.arms[tip][0]].calibre

    def _length(self, tip: int) -> float:
        return math.dist(*(self.nodes[end].place for end in self.ends[self.arms[tip][0]]))

    def _radius_near(self, tip: int) -> float:
        """Of the half of its branch that is nearer to it. A median passes over a swelling."""
        branch = self.arms[tip][0]
        radii = self.cores[branch].radii[:: 1 if self.ends[branch][0] == tip else -1]
        return float(np.quantile(radii[: len(radii) // 2 + 1], 0.25))

    def _is_stump_or_sac(self, tip: int) -> bool:
        """A short end that is thinner than the vessel that it sits on, or round and thicker."""
        branch = self.arms[tip][0]
        others = [arm for arm in self.arms[sum(self.ends[branch]) - tip] if arm != branch]
        radius = self.cores[branch].radii.max()
        if not others or self._length(tip) > _SHORT * radius:
            return False
        share = radius / max(self.cores[arm].calibre for arm in others)
        return bool(share < _AS_THICK or (share > _SAC and not self.nodes[tip].is_cut))
