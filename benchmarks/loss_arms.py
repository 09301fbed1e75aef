"""The arms of the loss's benchmark, and the one way in which each is tuned and scored."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import branches  # isort: skip  # It sets nnU-Net's variables.

import numpy as np
from filelock import FileLock

import whole_cases
from kept_scores import kept, remembered
from labelled_sets import SEEDS
from nnunet_dmt._support.documents import read_document
from nnunet_dmt.decoding import Decoding
from nnunet_dmt.quality import merit
from nnunet_dmt.training.tuning import keeps_dice
from rivals import RIVALS

TRIES, STEP = 3, 2.5
NOISES = (0.1, 0.2, 0.4)


@dataclass(frozen=True)
class Arm:
    """`settings` are the trainer's. A weight that they leave open is measured, and then tuned."""

    title: str
    settings: dict = field(default_factory=dict)
    rival: str | None = None
    is_tuned: bool = True
    control: str = "stock"  # The arm whose Dice it must keep.


def _with_entropy(title, rival=None, **settings):
    """As in the paper, whose pixel loss has no Dice."""
    paper = {"objective": "paper", "epsilon": 0.2, "exact": True} if not rival else {"beta": 0}
    return Arm(title, paper | {"pixel_loss": "ce"} | settings, rival, control="cross-entropy")


MAIN_ARMS = (
    Arm("stock", {"beta": 0}, is_tuned=False),
    Arm("connect", {"objective": "connect"}),
    Arm("pairs", {"objective": "pairs"}),
    Arm("Skeleton Recall", {"beta": 0}, "Skeleton Recall"),
    Arm("Skeleton Recall + pairs", {"objective": "pairs"}, "Skeleton Recall"),
    Arm("clDice", {"beta": 0}, "clDice"),
    Arm("Betti matching", {"beta": 0}, "Betti matching"),
    Arm("cross-entropy", {"beta": 0, "pixel_loss": "ce"}, is_tuned=False),
    _with_entropy("paper"),
)
PAPER_ARMS = (
    _with_entropy("paper, ridges alone", structures="ridges"),
    _with_entropy("paper, walls alone", structures="walls"),
    *(_with_entropy(n, n) for n in ("TopoLoss", "MALIS", "re-weighted", "Canny", "ridge detector")),
)
ARMS = {arm.title: arm for arm in (*MAIN_ARMS, *PAPER_ARMS)}


def run_name(arm: Arm, strength: float) -> str:
    return f"{arm.title} x{strength:.3g}"


def folder_of(name: str, arm: Arm, seed: int, strength: float) -> Path:
    return branches.RUNS / name / f"seed {seed}" / run_name(arm, strength)


def predicted(name: str, arm: Arm, seed: int, strength: float, split: str, noise=0.0):
    """Pairs of a case and its likelihoods, from a run that is trained if need be."""
    folder = folder_of(name, arm, seed, strength)
    with FileLock(folder / "lock"):
        rival = arm.rival and RIVALS[arm.rival]()
        branches.train(folder, name, seed, arm.settings, rival, strength)
    network = whole_cases.load_network(name, folder / branches.WEIGHTS)
    cases = whole_cases.cases(name, split)
    return [(case, whole_cases.likelihoods(network, case, noise)) for case in cases]


def require_the_kept_warm_up(name: str, seed: int) -> None:
    """Processors round differently, and two warm-ups then differ by more than most arms do."""
    own = branches.warm_up_digest(name, seed)
    if own != remembered(name, f"warm-up: {seed}", lambda: own):
        raise SystemExit(
            f"The kept scores of {name}, seed {seed}, branch from another machine's warm-up. "
            f"Run `topology_results.py {name} --afresh`."
        )


def validated(name: str, arm: Arm, strength: float) -> dict:
    def compute():
        require_the_kept_warm_up(name, 0)
        by_class = whole_cases.mean_scores(predicted(name, arm, 0, strength, "validation"))
        return {
            "strength": strength,
            "dice": float(np.mean([scores["dice"] for scores in by_class.values()])),
            "merit": float(np.mean([merit(scores) for scores in by_class.values()])),
            "classes": by_class,
        }

    return remembered(name, f"{run_name(arm, strength)}: validation", compute)


def tuned(name: str, arm: Arm) -> dict:
    """Three tries from the measured weight: up while Dice holds and the merit rises, else down.

    The winner is `tune`'s: the highest merit that keeps the control's Dice, or else the best Dice.
    """
    if not arm.is_tuned:
        return validated(name, arm, 1)

    def by_class(row):
        return {own: scores["dice"] for own, scores in row["classes"].items()}

    control = by_class(validated(name, ARMS[arm.control], 1))

    def standing(row):
        is_eligible = keeps_dice(by_class(row), control)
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
    return max(rows, key=standing)


def chosen_strength(name: str, arm: Arm) -> float:
    return remembered(name, f"{arm.title}: strength", lambda: tuned(name, arm)["strength"])


def finished_tests(name: str, arm: Arm, as_planned=False) -> list[dict]:
    """Of each seed that has run."""
    scores = kept(name)
    strength = 1 if as_planned else scores.get(f"{arm.title}: strength")
    keys = (f"{run_name(arm, strength)}: test {seed}" for seed in SEEDS if strength)
    return [scores[key] for key in keys if key in scores]


def tested(name: str, arm: Arm, seed: int, as_planned=False) -> dict:
    """The weight and the decoding are chosen with seed 0, on the validation cases."""
    strength = 1 if as_planned else chosen_strength(name, arm)

    def fit():
        chosen = whole_cases.fitted_decodings(predicted(name, arm, 0, strength, "validation"))
        return {own: decoding and decoding.model_dump() for own, decoding in chosen.items()}

    def score():
        require_the_kept_warm_up(name, seed)
        fitted = remembered(name, f"{run_name(arm, strength)}: decoding", fit)
        decodings = {own: values and Decoding(**values) for own, values in fitted.items()}
        on_test = partial(predicted, name, arm, seed, strength, "test")
        maps = on_test()
        used = read_document(folder_of(name, arm, seed, strength) / "settings.json")
        return {
            "strength": strength,
            **{key: used.get(key) for key in ("epsilon", "beta", "join_weight", "rival_weight")},
            "raw": whole_cases.mean_scores(maps),
            "decoded": whole_cases.mean_scores(maps, decodings),
            "noisy": {
                str(noise): whole_cases.mean_scores(on_test(noise))
                for noise in (NOISES if name == "isbi2012" else ())
            },
        }

    return remembered(name, f"{run_name(arm, strength)}: test {seed}", score)
