"""Learns `KINSHIP_WEIGHTS`, from training and validation cases and from generated cells.

    python benchmarks/kinship.py

Each round merges with the weights so far, and learns from every contact that was judged on the
way. A contact counts by the size of its smaller region, as it does in the VOI.
"""

import json
from itertools import chain, product

from held_out import bundle_of, held_out, predictor_of  # isort: skip  # It sets nnU-Net's variables.

import numpy as np
from scipy import ndimage
from sklearn.linear_model import LogisticRegression

from cell_fields import cell_field
from labelled_sets import SEEDS
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.cases import read_labels
from nnunet_dmt.decoding import CellSearch
from nnunet_dmt.decoding._agglomeration import Agglomeration
from nnunet_dmt.decoding._chances import chance_of
from nnunet_dmt.decoding._kinship import KINSHIP_WEIGHTS, kinship_evidence
from nnunet_dmt.images import section_axis
from nnunet_dmt.metrics import commonest_partners, overlaps_of
from places import DATA

FIRST_GUESSES = {
    "plane": {"constant": 0, "depth": -1},
    "volume": {"constant": 0, "depth": -1},
    "sections": {"constant": -1, "overlap": 4, "wall": -3},
}
FIELDS, SHARE_OF_FIELDS = 32, 0.2
ROUNDS, CONTACTS_A_LOOK, LEAST_CHANCE = 3, 1500, 0.3


def real_maps(name, splits=("training", "validation")):
    for seed, split in product(SEEDS, splits):
        for case in held_out(name, seed, split):
            ids = ndimage.label(~case.label)[0] if case.ids is None else case.ids
            yield case.class_map.likelihood(), ids, case.class_map.steps


def whole_stacks():
    """The stack that the training and validation parts were cut from, which has larger cells."""
    ids = read_labels(DATA / "cremi/a_cells.nii.gz").array[0]
    for seed in SEEDS:
        predictor = predictor_of("cremi", bundle_of("cremi", seed))
        prediction = predictor.predict_file(DATA / "cremi/a_image.nii.gz", probabilities=True)
        yield np.ascontiguousarray(prediction.probabilities[1]), ids, (10, 1, 1)


def maps_of(setting):
    """In groups, of which the generated one comes last."""
    real = real_maps("fibsem" if setting == "volume" else "cremi")
    groups = [list(whole_stacks() if setting == "sections" else real)]
    if setting == "plane":
        slices = [
            (p[z, None], ids[z, None], (1, 1, 1))
            for p, ids, _ in groups[0]
            for z in range(0, len(p), 5)
        ]
        groups = [slices, list(real_maps("isbi2012", ["validation"]))]
    return [*groups, [cell_field(setting, seed) for seed in range(FIELDS)]]


def searched(likelihood, ids, spacing):
    across = section_axis(likelihood.shape, spacing)
    search = CellSearch(likelihood, np.array(spacing, float), across, ThreadBudget(1))
    return search, overlaps_of(search.fragments, ids).summed()


def examples(search, overlaps):
    """Rows of evidence, each ending in whether the two regions are of one cell."""
    rows, random, regions = [], np.random.default_rng(0), None

    def judge(graph):
        evidence = kinship_evidence(graph, search.setting)
        if regions and (count := len(graph.faces)) and len(regions.merges) % 3 == 1:
            cell = commonest_partners(
                regions.owner[overlaps.predicted], overlaps.true, overlaps.size
            )
            stakes = graph.regions.size[graph.pairs].min(axis=0)
            chosen = random.choice(count, CONTACTS_A_LOOK, p=stakes / stakes.sum())
            one, other = cell.take(graph.pairs[:, chosen], mode="clip")
            rows.append(
                np.transpose([*(own[chosen] for own in evidence.values()), one == other])[
                    one * other > 0
                ]
            )
        return chance_of(evidence, KINSHIP_WEIGHTS[search.setting])

    regions = Agglomeration(search.graph, judge)
    regions.merge_down_to(LEAST_CHANCE)
    return rows


def learn(setting, groups):
    """The real groups count alike, however many cases each has."""
    names, rows = list(kinship_evidence(groups[0][0][0].graph, setting)), [[] for _ in groups]
    shares = [(1 - SHARE_OF_FIELDS) / len(groups[:-1])] * len(groups[:-1]) + [SHARE_OF_FIELDS]
    KINSHIP_WEIGHTS[setting] = FIRST_GUESSES[setting]
    for _ in range(ROUNDS):
        for own, group in zip(rows, groups, strict=True):
            own += chain(*(examples(*case) for case in group))
        table, counts = np.concatenate([*chain(*rows)]), [sum(map(len, own)) for own in rows]
        counted = np.repeat(np.divide(shares, counts), counts)
        fit = LogisticRegression(C=3000, solver="newton-cholesky").fit(
            table[:, :-1], table[:, -1], counted
        )
        values = np.append(fit.intercept_, fit.coef_).round(2).tolist()
        KINSHIP_WEIGHTS[setting] = dict(zip(["constant", *names], values, strict=True))


if __name__ == "__main__":
    for setting in FIRST_GUESSES:  # Sections rest on the plane's.
        learn(setting, [[searched(*own) for own in group] for group in maps_of(setting)])
    print(json.dumps(KINSHIP_WEIGHTS, indent=4))
