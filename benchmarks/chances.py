"""The default weights of an edit's chance, learnt anew. No test case takes part.

python benchmarks/chances.py
"""

from collections import Counter, defaultdict

from held_out import NAMES, held_out  # isort: skip  # It sets nnU-Net's variables.

from scipy import ndimage

from labelled_sets import SEEDS
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.decoding import DEFAULT_WEIGHTS, Searches, default_decoding, learn_weights
from nnunet_dmt.decoding._reconnect import class_map_of
from noise_fields import vessel_in_noise

FEW_CASES = ("ircad", "diadem_op")  # Their training cases count too.
PARTLY_LABELLED = "OP_2"  # Most of its axons are not traced.
WORTH_OF_A_SET = 300  # In examples.


def labelled_maps():
    for name in NAMES:
        for split in ("validation", "training") if name in FEW_CASES else ("validation",):
            for case in (case for seed in SEEDS for case in held_out(name, seed, split)):
                if case.name != PARTLY_LABELLED:
                    yield name, case.class_map, case.label
    for likelihood, label in map(vessel_in_noise, range(18)):
        class_map = class_map_of(likelihood, None, None)
        yield "noise", class_map, label.reshape(class_map.shape)


if __name__ == "__main__":
    examples = defaultdict(list)
    for name, class_map, label in labelled_maps():
        decoding = default_decoding("sheets" if name == "isbi2012" else "tubes", label.shape)
        near_label = ndimage.maximum_filter(label, 3, mode="constant")
        found = Searches(class_map, ThreadBudget(1)).examples(decoding, near_label)
        for subject, own in found.items():
            examples[subject].append((name, own))
    for subject, rows in examples.items():
        counts = Counter(name for name, own in rows for _ in own.is_right)
        importance = [WORTH_OF_A_SET / counts[name] for name, _ in rows]
        nothing = dict.fromkeys(DEFAULT_WEIGHTS[subject], 0.0)
        print(subject, learn_weights([own for _, own in rows], nothing, importance, trust=1))
