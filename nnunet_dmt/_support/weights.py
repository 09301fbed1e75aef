"""The names of a network's weights, whatever wrapped it when it was saved."""

import re
from collections.abc import Mapping
from typing import TypeVar

Weight = TypeVar("Weight")
_WRAPPER = re.compile(r"(_orig_mod|module)\.")  # torch.compile's, and DistributedDataParallel's.


def unwrapped(weights: Mapping[str, Weight], own: Mapping[str, object]) -> dict[str, Weight]:
    """`own` are the network's weights, whose names may begin like a wrapper's."""

    def plain(name: str) -> str:
        while name not in own and (wrapper := _WRAPPER.match(name)):
            name = name[wrapper.end() :]
        return name

    return {plain(name): weight for name, weight in weights.items()}
