"""Running the passes that a dealer asks for, wherever the networks are."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from nnunet_dmt._support.types import Floats
from nnunet_dmt.inference.backends import Array, Arrays, HostArrays, Network
from nnunet_dmt.inference.window import Dealer, Glance, Mirror, SlidingWindow, Tile


def fast_logits(
    network: Network, window: SlidingWindow, data: Floats, heads: int, regions: bool
) -> Floats:
    """The whole logits (K, z, y, x) of one network that is no part of a bundle."""
    dealer, sums = Dealer(window, 1, heads, regions), np.zeros((heads, *data.shape[1:]), np.float32)
    for tile in window.tiles():
        (logits,) = dealt_logits(
            dealer, window, data, [tile], HostArrays(), lambda _, patches: network(patches), 1
        )
        sums[:, *window.in_image(tile)] += window.inside(logits) * window.weights_of(tile)
    return sums


def dealt_logits(
    dealer: Dealer,
    window: SlidingWindow,
    data: Floats,
    tiles: Sequence[Tile],
    arrays: Arrays,
    run: Callable[[int, Floats], Array],
    batch_size: int,
) -> list[Array]:
    """Each tile's mean logits (1, K, *patch). `run` takes a fold, and a batch up to that size."""
    totals: dict[Tile, Array] = {}
    glances: dict[Tile, Glance | None] = dict.fromkeys(tiles)  # Of those that are not settled.
    passes = dict.fromkeys(tiles, 0)
    while glances:
        by_fold: dict[int, list[tuple[Tile, Mirror]]] = defaultdict(list)
        for tile in glances:
            fold, mirror = dealer.pass_of(tile, passes[tile])
            by_fold[fold].append((tile, mirror))
        for fold, asked in by_fold.items():
            for start in range(0, len(asked), batch_size):
                batch = asked[start : start + batch_size]
                logits = run(fold, window.patches(data, *zip(*batch, strict=True)))
                for row, (tile, mirror) in enumerate(batch):
                    own = arrays.cut(logits, 0, row, row + 1)
                    own = arrays.flip(own, mirror) if mirror else own
                    totals[tile] = arrays.add(totals[tile], own) if passes[tile] else own
                    passes[tile] += 1
        for tile, before in list(glances.items()):
            del glances[tile]
            if passes[tile] < dealer.most_passes:
                now = dealer.glance(arrays, totals[tile], passes[tile])
                if not dealer.is_settled(tile, now, before):
                    glances[tile] = now
    shares = (arrays.upload(np.full(1, 1 / passes[tile], np.float32)) for tile in tiles)
    return [arrays.multiply(totals.pop(t), share) for t, share in zip(tiles, shares, strict=True)]
