"""How often suspects are real errors.

    python benchmarks/suspects.py

It uses the bundles that decoding.py leaves, on the test cases, without reconnecting.
"""

from collections import Counter

import quick_networks  # isort: skip  # It sets nnU-Net's variables.

import numpy as np
from scipy import ndimage, special

import maps
from labelled_sets import SETS
from nnunet_dmt import Predictor, betti_numbers
from nnunet_dmt.cases import find_cases, read_labels
from nnunet_dmt.decoding import find_suspects
from nnunet_dmt.decoding._reconnect import class_map_of
from nnunet_dmt.images import ReadOptions
from timing import heading, row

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
    predictor = Predictor(quick_networks.RUNS / f"{name}_bundle", step_size=0.9, reconnect=False)
    raw, pipeline = quick_networks.RUNS / "nnUNet_raw" / SETS[name].folder_name, predictor.pipeline
    for case in find_cases(raw / "imagesTs", predictor.bundle.channels):
        found = pipeline.predict(pipeline.read(case, ReadOptions()), probabilities=True)
        label = read_labels(raw / "labelsTs" / f"{case.name}{pipeline.model.file_ending}").array
        odds = special.logit(found.probabilities[1].clip(1e-6, 1 - 1e-6)).astype(np.float32)
        yield odds.squeeze(), label.squeeze() > 0


def main():
    heading("Set", "Top ten that are errors", "Breaks", "Pinholes", "Islands", "Chance")
    for name in ("isbi2012", "chase_db1", "vesselnn"):
        row(name, *top_ten(test_cases(name)))
    heading("Map", "Cut to 0.45", "Cut to 0.35", "Cut to 0.25")
    for name in maps.REAL:
        row(name, *(planted(maps.real(name)[0], likelihood) for likelihood in (0.45, 0.35, 0.25)))


if __name__ == "__main__":
    main()
