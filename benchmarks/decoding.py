"""What decoding gains on test cases, chosen on validation cases; and what it costs.

    python benchmarks/decoding.py [scores] [noise] [speed]

Finished seeds are kept.
"""

import sys
from functools import partial

from held_out import FORMS, NAMES, RUNS, fitted, held_out  # isort: skip  # It sets variables.

import nibabel
import numpy as np
from scipy import ndimage, special, stats

from labelled_sets import SEEDS
from nnunet_dmt import reconnect
from nnunet_dmt._support.atomic import write_json
from nnunet_dmt._support.documents import read_document
from nnunet_dmt.decoding import default_decoding
from nnunet_dmt.decoding._chances import chance_of
from nnunet_dmt.quality import try_decodings
from nnunet_dmt.quality._selection import mean_scores
from noise_fields import vessel_in_noise
from pages import heading, published, row
from places import DATA
from timing import best_times

ARMS = ("threshold", "best filter", "default", "fitted")
COLUMNS = {
    "dice": "Dice",
    "correct_routes": "Routes",
    "shortcuts": "Shortcuts",
    "centreline_precision": "Centreline precision",
    "voi": "VOI",
    "joins": "Joins",
    "auc": "AUC",
}


def best_filter(validation):
    """The one with the highest Dice."""
    arms = [arm for arm in zip(*validation, strict=True) if arm[0].decoding]
    filters = [arm for arm in arms if arm[0].decoding.method == "filter"]
    return max(filters, key=lambda arm: mean_scores(arm)["dice"])[0].decoding


def calibration(trials):
    """Of the chances of all bridges or walls that were weighed, built or not."""
    chances, is_right = [], []
    for trial in trials:
        for subject in trial.examples.keys() - {"piece"}:
            found = trial.examples[subject]
            evidence = {name: np.array(values) for name, values in found.evidence.items()}
            chances += chance_of(evidence, trial.decoding.weights_for(subject)).tolist()
            is_right += found.is_right
    right, wrong = np.compress(is_right, chances), np.compress(np.logical_not(is_right), chances)
    if not (len(right) and len(wrong)):
        return {}
    auc = stats.mannwhitneyu(right, wrong).statistic / (len(right) * len(wrong))
    return {"auc": auc, "mean_chance": np.mean(chances), "share_right": np.mean(is_right)}


def measure(name, seed):
    (fit, validation), form, cases = fitted(name, seed), FORMS[name], []
    ((own, chosen),) = fit.classes.items()
    for case in held_out(name, seed, "test"):
        arms = [best_filter([known.trials[own] for known in validation])]
        arms.append(default_decoding(form, case.label.shape))
        trials = try_decodings(case.class_map, case.label, form, arms)
        alone = chosen.decoding and try_decodings(
            case.class_map, case.label, form, [chosen.decoding]
        )
        cases.append([*trials, alone[1] if alone else trials[0]])
    scores = [mean_scores(arm) | calibration(arm) for arm in zip(*cases, strict=True)]
    return {"fitted": chosen.summary(), "arms": dict(zip(ARMS, scores, strict=True))}


def seeds_of(name):
    seeds = []
    for seed in SEEDS:
        if not (path := RUNS / f"{name}_{seed}_decoding.json").exists():
            write_json(path, measure(name, seed))
        seeds.append(read_document(path))
    print(name, *(seed["fitted"] for seed in seeds), sep="\n  ", file=sys.stderr)
    return seeds


@published("results", "decoding")
def scores():
    columns = None
    for name in sorted(NAMES, key=lambda name: FORMS[name] == "sheets"):
        seeds = seeds_of(name)
        if columns != (columns := [key for key in COLUMNS if key in seeds[0]["arms"]["default"]]):
            heading("Set", "Arm", *(COLUMNS[key] for key in columns))
        for arm in ARMS:
            cells = (by_seed([own["arms"][arm].get(key) for own in seeds], key) for key in columns)
            row(name * (arm == ARMS[0]), arm, *cells)


def by_seed(values, key):
    digits = {"joins": 0, "auc": 2}.get(key, 3)
    shown = ("–" if value is None else f"{value:.{digits}f}" for value in values)
    return " / ".join(shown) if any(values) else "–"


@published("results", "noise")
def noise():
    """Other fields than those that the default weights were learnt on."""
    joined, added = 0, []
    for likelihood, label in map(vessel_in_noise, range(100, 130)):
        mask, full = reconnect(likelihood).mask, np.ones([3] * label.ndim)
        pieces = ndimage.label(mask, full)[0]
        joined += np.bincount(pieces[label])[1:].max() >= 0.98 * (mask & label).sum()
        elsewhere = mask & (likelihood <= 0.5) & ~ndimage.binary_dilation(label, full)
        added.append(elsewhere.sum() / label.sum())
    heading("Vessels in noise", "Joined", "Added elsewhere: median", "Most")
    row(str(len(added)), str(joined), f"{np.median(added):.1%}", f"{max(added):.1%}")


def smooth_noise(random, shape, scale):
    """Of unit variance, with features about `scale` voxels wide."""
    coarse = random.standard_normal([size // scale + 2 for size in shape], np.float32)
    for axis, size in enumerate(shape):
        index, share = np.divmod(np.arange(size), scale)
        share = (share / scale).astype(np.float32).reshape([-1] + [1] * (len(shape) - axis - 1))
        coarse = coarse.take(index, axis) * (1 - share) + coarse.take(index + 1, axis) * share
    return coarse / coarse.std()


@published("performance", "reconnecting")
def speed():
    """A simulated likelihood of a real airway tree, faint in places."""
    airways = (
        np.asarray(nibabel.load(DATA / "lung_trees/patient2/bronchialTree.nii.gz").dataobj).T > 0
    )
    noise = smooth_noise(np.random.default_rng(0), airways.shape, 6)
    blurred = ndimage.gaussian_filter(airways.astype(np.float32), 1)
    likelihood = np.ascontiguousarray(
        special.expit(16 * blurred + 1.2 * noise * (blurred > 0.02) - 8)
    )
    mask = likelihood > 0.5
    edits = reconnect(likelihood).edits
    heading("Airway map", "Reference", "`reconnect`", "Ratio")
    ours, theirs = best_times(
        partial(reconnect, likelihood), partial(ndimage.label, mask), rounds=3
    )
    title = f"{'×'.join(map(str, mask.shape))}, {len(edits)} edits; against `scipy.ndimage.label`"
    row(title, f"{theirs:.2f} s", f"{ours:.2f} s", f"{ours / theirs:.1f}")
    tenth = likelihood[len(mask) // 2 :][: len(mask) // 10]
    tenfold = np.concatenate([tenth] * 10)
    small, large = best_times(partial(reconnect, tenth), partial(reconnect, tenfold), rounds=3)
    row(
        "Ten copies of a tenth; against one",
        f"{small:.2f} s",
        f"{large:.2f} s",
        f"{large / small:.1f}",
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["scores", "noise", "speed"]:
        {"scores": scores, "noise": noise, "speed": speed}[name]()
