"""The sliding window: its tiles, the passes that each gets, and blending their logits."""

from nnunet_dmt.inference.window._blending import Blender
from nnunet_dmt.inference.window._blocks import place_block
from nnunet_dmt.inference.window._dealing import Dealer, Glance
from nnunet_dmt.inference.window._tiles import Mirror, SlidingWindow, Tile, finite

__all__ = [
    "Blender",
    "Dealer",
    "Glance",
    "Mirror",
    "SlidingWindow",
    "Tile",
    "finite",
    "place_block",
]
