"""Cells against a tuned watershed with mean agglomeration, on the same maps of the test cases.

    python benchmarks/cells.py [scores] [speed]

Finished seeds are kept.
"""

import sys
import tracemalloc
from functools import partial

from held_out import RUNS, held_out  # isort: skip  # It sets nnU-Net's variables.

import numpy as np
from scipy import ndimage

import cell_baseline
from labelled_sets import SEEDS
from nnunet_dmt import cells, reconnect
from nnunet_dmt._support.atomic import write_json
from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.decoding import CellSearch, Parting
from nnunet_dmt.images import section_axis
from nnunet_dmt.metrics import commonest_partners, overlaps_of, score_cells
from nnunet_dmt.quality import choose_parting, try_partings
from pages import heading, published, row
from timing import best_times

COLUMNS = {"voi": "VOI", "voi_split": "Split", "voi_merge": "Merge", "adapted_rand": "Adapted Rand"}


def tuned_baseline(cases):
    """The seeding and the wall with the lowest mean VOI."""
    maps = [(case.class_map.likelihood(), case.class_map.spacing, case.ids) for case in cases]
    errors = {}
    for seeding in cell_baseline.seedings(section_axis(maps[0][0].shape, maps[0][1]) is not None):
        rows = []
        for likelihood, spacing, ids in maps:
            pieces = cell_baseline.fragments(likelihood, spacing, seeding)
            merged = cell_baseline.agglomerations(likelihood, pieces)
            rows.append([score_cells(own, ids).voi for own in merged])
        errors |= {
            (seeding, w): e for w, e in zip(cell_baseline.WALLS, np.mean(rows, 0), strict=True)
        }
    return min(errors, key=errors.get)


def doubts(case):
    """How many doubtful merges were made and left, and how many of each the label bears out."""
    found = CellSearch.of(case.class_map, None, ThreadBudget(1)).cells(Parting())
    overlaps = overlaps_of(found.parts, case.ids)
    cell = commonest_partners(overlaps.predicted, overlaps.true, overlaps.size)
    counts = {"made": [0, 0], "left": [0, 0]}
    for edit in found.edits:
        one, other = cell.take(found.parts.reshape(-1)[edit.indices], mode="clip")
        own = counts["made" if edit.is_applied else "left"]
        own[0], own[1] = own[0] + int(one == other), own[1] + 1
    return counts


def measure(name, seed):
    known = [*held_out(name, seed, "training"), *held_out(name, seed, "validation")]
    (case,), (seeding, wall) = held_out(name, seed, "test"), tuned_baseline(known)
    fit = choose_parting("", [try_partings(known[-1].class_map, known[-1].ids, None)])
    likelihood, spacing = case.class_map.likelihood(), case.class_map.spacing
    pieces = cell_baseline.fragments(likelihood, spacing, seeding)
    closed = reconnect(likelihood, "sheets", spacing).mask
    nearest = ndimage.distance_transform_edt(closed, spacing, False, True)
    arms = {
        "`reconnect`, then components": ndimage.label(~closed)[0][tuple(nearest)],
        "tuned watershed": next(cell_baseline.agglomerations(likelihood, pieces, [wall])),
        "`cells`": cells(likelihood, spacing),
        "`cells`, fitted": cells(likelihood, spacing, least_chance=fit.parting.least_chance),
    }
    return {
        "settings": f"{seeding}, wall {wall}; least_chance {fit.parting.least_chance}",
        "arms": {arm: score_cells(ids, case.ids)._asdict() for arm, ids in arms.items()},
        "doubts": doubts(case),
    }


def print_set(name):
    seeds = []
    for seed in SEEDS:
        if not (path := RUNS / f"{name}_{seed}_cells.json").exists():
            write_json(path, measure(name, seed))
        seeds.append(read_document(path))
    print(*(f"{seed['settings']}; {seed['doubts']}" for seed in seeds), sep="\n", file=sys.stderr)
    for number, arm in enumerate(seeds[0]["arms"]):
        each = (" / ".join(f"{own['arms'][arm][key]:.2f}" for own in seeds) for key in COLUMNS)
        row(name * (not number), arm, *each)


@published("results", "parting")
def scores():
    heading("Set", "Arm", *COLUMNS.values())
    for name in ("fibsem", "cremi"):
        print_set(name)


@published("performance", "cells")
def speed():
    """The four parts of fibsem, put together again."""
    cases = (
        case
        for split in ("training", "validation", "test")
        for case in held_out("fibsem", 0, split)
    )
    parts = [case.class_map.likelihood() for case in sorted(cases, key=lambda case: case.name)]
    likelihood = np.block([[[parts[0]], [parts[1]]], [[parts[2]], [parts[3]]]])
    cells(likelihood[:20])
    ours, theirs = best_times(
        partial(cells, likelihood),
        partial(cell_baseline.on_scikit_image, likelihood, (1, 1, 1)),
        rounds=1,
    )
    tracemalloc.start()
    cells(likelihood)
    peak = tracemalloc.get_traced_memory()[1] / likelihood.size
    heading("Map", "scikit-image", "`cells`", "Time", "Peak memory")
    shape = "×".join(map(str, likelihood.shape))
    times = f"{theirs:.1f} s", f"{ours:.1f} s", f"{theirs / ours:.0f}× faster"
    row(shape, *times, f"{peak:.0f} bytes a voxel")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["scores", "speed"]:
        {"scores": scores, "speed": speed}[name]()
