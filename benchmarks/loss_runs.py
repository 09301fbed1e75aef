"""The one way in which each arm is tuned and scored."""

import branches  # isort: skip  # It sets nnU-Net's variables.

import numpy as np
from filelock import FileLock

import paper_scores
import whole_cases
from kept_scores import LOCKS, forget, kept, remembered
from labelled_sets import SEEDS
from loss_arms import STOCK, Arm
from nnunet_dmt._support.documents import read_document
from nnunet_dmt.quality import merit
from nnunet_dmt.training.tuning import keeps_dice

TRIES, STEP = 3, 2.5


def predicted(name: str, arm: Arm, seed: int, strength: float, split: str):
    """Pairs of a case and its likelihood, from a run that is trained if need be."""
    weights = branches.trained(name, arm, seed, strength) / branches.WEIGHTS
    network = whole_cases.load_network(name, weights)
    return [(case, case.likelihood(network)) for case in whole_cases.cases(name, split)]


def hold_to_one_warm_up(name: str, seed: int) -> None:
    """Processors round differently, and two warm-ups then differ by more than most arms do.

    So where the seed's kept scores come from another one, they are forgotten and made again.
    """
    own, key = branches.warm_up_digest(name, seed), f"warm-up: {seed}"
    with FileLock(LOCKS / name / "warm-up"):
        if own != remembered(name, key, lambda: own):
            forget(name, [k for k in kept(name) if k.endswith(f" {seed}")])
            remembered(name, key, lambda: own)


def validated(name: str, arm: Arm, strength: float) -> dict:
    def compute():
        hold_to_one_warm_up(name, 0)
        pairs = predicted(name, arm, 0, strength, "validation")
        scores = mean_of(case.scores(likelihood > 0.5) for case, likelihood in pairs)
        return {"strength": strength, "merit": merit(scores), **scores}

    return remembered(name, f"{arm.at(strength)}: validation 0", compute)


def tuned(name: str, arm: Arm) -> float:
    """Three tries from the measured weight: up while Dice holds and the merit rises, else down.

    The winner is `tune`'s: the highest merit that keeps stock's Dice, or else the best Dice.
    """
    control = {"": validated(name, STOCK, 1)["dice"]}

    def standing(row):
        is_eligible = keeps_dice({"": row["dice"]}, control)
        return is_eligible, row["merit" if is_eligible else "dice"]

    rows = [validated(name, arm, 1)]
    while len(rows) < TRIES:
        best, tried = max(rows, key=standing), sorted(row["strength"] for row in rows)
        stronger = [strength for strength in tried if strength > best["strength"]]
        if not standing(best)[0]:
            strength = tried[0] / STEP
        elif not stronger:
            strength = tried[-1] * STEP
        elif standing(validated(name, arm, stronger[0]))[0]:  # It kept Dice, and gained nothing.
            strength = tried[0] / STEP
        else:
            strength = (best["strength"] * stronger[0]) ** 0.5
        rows.append(validated(name, arm, float(f"{strength:.3g}")))
    return max(rows, key=standing)["strength"]


def compared(name: str, arm: Arm, seed: int) -> dict:
    """The weight is chosen with seed 0, and the decoding for each seed, on the validation cases."""
    strength = 1
    if arm.is_tuned:
        strength = remembered(name, f"{arm.key}: strength", lambda: tuned(name, arm))

    def score():
        decode = whole_cases.fitted(predicted(name, arm, seed, strength, "validation"))
        pairs = predicted(name, arm, seed, strength, "test")
        used = read_document(branches.trained(name, arm, seed, strength) / "settings.json")
        return {
            "strength": strength,
            **{
                key: used[key] for key in ("objective", "epsilon", "beta", "join_weight", "seconds")
            },
            "raw": mean_of(case.scores(likelihood > 0.5) for case, likelihood in pairs),
            "fitted": mean_of(decode(*pair) for pair in pairs),
        }

    return remembered(name, f"{arm.key}: compared {seed}", score)


def headline(name: str, arm: Arm, seed: int) -> dict:
    """At 0.5, and at the threshold with the least Betti error on the validation cases."""

    def score():
        best = paper_scores.best_threshold(predicted(name, arm, seed, 1, "validation"))
        pairs = predicted(name, arm, seed, 1, "test")
        return {
            kind: {"threshold": level} | mean_of(paper_scores.of(c, p > level) for c, p in pairs)
            for kind, level in (("raw", 0.5), ("best", best))
        }

    return remembered(name, f"{arm.key}: headline {seed}", score)


def finished(name: str, arm: Arm, kind: str) -> list[dict]:
    """Of each seed that has run."""
    scores = kept(name)
    return [scores[key] for seed in SEEDS if (key := f"{arm.key}: {kind} {seed}") in scores]


def mean_of(rows) -> dict:
    rows = list(rows)
    known = {key: [row[key] for row in rows if row[key] is not None] for key in rows[0]}
    return {key: float(np.mean(values)) for key, values in known.items() if values}
