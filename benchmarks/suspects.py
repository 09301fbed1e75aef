"""How often suspects are real errors.

    python benchmarks/suspects.py

It uses the first seed of held_out.py, on the test cases, without reconnecting.
"""

from collections import Counter

from held_out import held_out  # isort: skip  # It sets nnU-Net's variables.

import numpy as np
from scipy import ndimage, special

import maps
from nnunet_dmt import betti_numbers
from nnunet_dmt.decoding import find_suspects
from nnunet_dmt.decoding._reconnect import class_map_of
from pages import heading, published, row

TOLERANCE, WINDOW = 2, 10
KINDS = {"bridge": "break", "wall": "break", "filling": "pinhole", "removal": "island"}


def ranked(odds, most):
    found = find_suspects(class_map_of(special.expit(odds), None, None))[:most]
    return [(KINDS[edit.kind], edit.voxel[-odds.ndim :]) for edit in found]


def around(point, radius):
    return tuple(slice(max(c - radius, 0), c + radius + 1) for c in point)


def pieces_of(mask):
    return ndimage.label(mask, np.ones((3,) * mask.ndim))[0]


def is_error(kind, point, mask, label):
    """Whether the label contradicts the prediction at a suspect, in the way that its kind says."""
    if kind == "island":
        return not label[(pieces := pieces_of(mask)) == pieces[point]].any()
    near = label[around(point, TOLERANCE)].any()
    window = around(point, WINDOW)
    return near and betti_numbers(mask[window] | label[window]) != betti_numbers(mask[window])


def top_ten(cases):
    listed, right, chance = Counter(), Counter(), []
    random = np.random.default_rng(0)
    for odds, label in cases:
        doubtful = np.argwhere((odds <= 0) & (odds > special.logit(0.35)))
        for kind, point in ranked(odds, 10):
            listed[kind] += 1
            right[kind] += is_error(kind, point, odds > 0, label)
            chance.append(is_error("break", tuple(random.choice(doubtful)), odds > 0, label))
    kinds = [
        f"{right[kind]} of {listed[kind]}" if listed[kind] else "–"
        for kind in ("break", "pinhole", "island")
    ]
    return [f"{right.total() / listed.total():.0%}", *kinds, f"{np.mean(chance):.0%}"]


def planted(real, likelihood, trials=20):
    """The share of cuts through a structure that come among the top ten."""
    hits = []
    for centre in np.random.default_rng(1).permutation(np.argwhere(real > 2)):
        odds, near, wide = real.copy(), around(centre, 4), around(centre, 14)
        odds[near] = np.minimum(odds[near], special.logit(likelihood))
        before, after = (
            (np.bincount(pieces_of(a[wide] > 0).ravel())[1:] >= 25).sum() for a in (real, odds)
        )
        if after > before:
            hits.append(any(np.abs(point - centre).max() <= 5 for _, point in ranked(odds, 10)))
        if len(hits) == trials:
            break
    return f"{sum(hits)} of {len(hits)}"


def test_cases(name):
    """The log-odds and the label of each."""
    for case in held_out(name, 0, "test"):
        odds = np.full(case.label.size, -20, np.float32)
        odds[case.class_map.indices] = case.class_map.margins
        yield odds.reshape(case.label.shape).squeeze(), case.label.squeeze()


@published("results", "suspects")
def errors():
    heading("Set", "Top ten that are errors", "Breaks", "Pinholes", "Islands", "Chance")
    for name in ("isbi2012", "chase_db1", "vesselnn"):
        row(name, *top_ten(test_cases(name)))


@published("results", "cuts")
def cuts():
    heading("Map", "Cut to 0.45", "Cut to 0.35", "Cut to 0.25")
    for name in maps.REAL:
        row(name, *(planted(maps.real(name)[0], likelihood) for likelihood in (0.45, 0.35, 0.25)))


if __name__ == "__main__":
    errors()
    cuts()
