"""What decoding gains on test cases, chosen on validation cases; and what it costs.

    python benchmarks/decoding.py [SET ...]

SET is one of quick_networks.py's, `chase_likelihoods` or `speed`. Finished sets are kept.
"""

import json
import sys
from dataclasses import replace
from functools import partial

import quick_networks  # isort: skip  # It sets nnU-Net's variables.

import numpy as np
from PIL import Image as Pillow
from scipy import ndimage, special

import simulated_lungs
from dmt_export import export_bundle
from dmt_export.fitting import Loading, fit_model
from nnunet_dmt import Predictor, reconnect
from nnunet_dmt._support.atomic import write_json
from nnunet_dmt._support.documents import read_document
from nnunet_dmt.cases import find_cases, read_labels
from nnunet_dmt.decoding import DEFAULT_DECODINGS, Margins, Signs
from nnunet_dmt.decoding._likelihood import LabelScheme
from nnunet_dmt.decoding._reconnect import class_map_of
from nnunet_dmt.images import ReadOptions
from nnunet_dmt.inference import map_of_class
from nnunet_dmt.quality import auc_for_the_worst_quarter, candidates, choose_decoding, try_decodings
from nnunet_dmt.quality._selection import DICE_TOLERANCE, mean_scores
from nnunet_dmt.training.fitting._fitting import TRIALS_FILE, FoldTrials
from timing import best_times, heading, row

DATA, RUNS = quick_networks.DATA, quick_networks.RUNS
ARMS = ("threshold", "best filter", "defaults", "fitted")
COLUMNS = {
    "dice": "Dice",
    "component_error": "Matching error 0",
    "connected_recall": "Connected recall",
    "correct_routes": "Routes",
    "shortcuts": "Shortcuts",
    "voi": "VOI",
    "joins": "Joins",
    "joins_on_label": "On the label",
}


def best_filter(validation):
    """By routes or VOI alone, among those that keep the Dice."""
    plain, *rivals = zip(*validation, strict=True)
    filters = [(t[0].decoding, mean_scores(t)) for t in rivals if t[0].decoding.method == "filter"]
    floor = min(mean_scores(plain)["dice"] - DICE_TOLERANCE, max(s["dice"] for _, s in filters))

    def merit(scores):
        main = -scores["voi"] if "voi" in scores else scores["correct_routes"] or 0
        return scores["dice"] >= floor, round(main, 2), -scores["component_error"]

    return max(filters, key=lambda item: merit(item[1]))[0]


def try_arms(class_map, label, form, validation, fitted):
    rivals = [best_filter(validation), DEFAULT_DECODINGS[form], *filter(None, [fitted])]
    trials = try_decodings(class_map, label, form, rivals)
    return trials if fitted else [*trials, trials[0]]


def summary(cases):
    return {
        arm: {
            "decoding": trials[0].decoding and trials[0].decoding.model_dump(),
            **mean_scores(trials),
        }
        for arm, trials in zip(ARMS, zip(*cases, strict=True), strict=True)
    }


def chase_likelihoods():
    """Children 1 and 2 choose, and children 3 and 4 test."""
    maps = []
    for file in sorted((DATA / "chase_likelihoods").iterdir()):
        label = np.array(Pillow.open(DATA / "chase_db1" / f"{file.name[:9]}_1stHO.png")) > 0
        likelihood = np.array(Pillow.open(file).convert("L")) / 255
        maps.append((class_map_of(likelihood, None, None), label[None]))
    validation = [try_decodings(*case, "tubes", candidates("tubes")) for case in maps[:4]]
    fitted = choose_decoding("tubes", validation)[0].decoding
    cases = [try_arms(*case, "tubes", validation, fitted) for case in maps[4:]]
    return {"classes": {"foreground": summary(cases)}}


def degraded(image, random):
    """Noise, blur and wrong contrast, each of a random strength."""
    voxels = image.array.astype(np.float32)
    low, width = voxels.min(), np.ptp(voxels)
    spread = np.std(voxels - ndimage.gaussian_filter(voxels, (0, 0, 8, 8)))
    versions = (
        voxels + random.normal(0, random.uniform(0.5, 1.5) * spread, voxels.shape),
        ndimage.gaussian_filter(voxels, (0, 0, *[random.uniform(1, 3)] * 2)),
        low + width * ((voxels - low) / width) ** random.choice([0.4, 2.5]),
    )
    return [replace(image, array=version.clip(low, low + width)) for version in versions]


def network_set(name):
    model, labelled = quick_networks.trained(name), quick_networks.SETS[name]
    step_size = 0.5 if labelled.configuration == "2d" else 0.9
    loading = Loading(None, "checkpoint_final.pth", "nnUNetTrainer", False)
    fit = fit_model(model, loading, step_size=step_size)
    bundle = export_bundle(model, RUNS / f"{name}_bundle", trainer="nnUNetTrainer")
    validation = FoldTrials(**read_document(model / "fold_0" / TRIALS_FILE)).cases.values()
    pipeline = Predictor(bundle, step_size=step_size).pipeline
    forms = {name: own.form for name, own in fit.classes.items() if own.form != "blobs"}
    pipeline = replace(pipeline, plan=replace(pipeline.plan, decodings=dict.fromkeys(forms)))
    scheme = LabelScheme(pipeline.model.classes, None)

    def run(image, label):
        """The trials by class, the risk, and the error that it should foretell."""
        prepared, margins = pipeline.prepare(image, {}), Margins(regions=False)
        geometry = prepared.geometry
        decoder = pipeline.label_decoder(geometry)
        pipeline.infer(prepared, [decoder, margins], {})
        labels, trials, signs, errors = decoder.finish(), {}, {}, []
        label = type(geometry.view)(replace(image, array=label), pipeline.model).array[0][
            geometry.box
        ]
        grids = geometry.view.millimetres, geometry.grids[-1].network_shape
        for own, form in forms.items():
            if land := margins.take(scheme.head(own)):
                signs[own] = Signs.of(margins.shape, *land)
            roles = scheme.roles(own, frozenset())
            class_map = map_of_class(labels, roles, decoder.margins.of(own), *grids)
            known = [case.trials[own] for case in validation]
            true = np.isin(label, bundle.classes[own])
            trials[own] = try_arms(class_map, true, form, known, fit.classes[own].decoding)
            scores = trials[own][-1].scores
            errors.append(scores["voi"] if form == "sheets" else 1 - scores["correct_routes"])
        return trials, fit.risk(signs) or 1, max(errors)

    raw, random = RUNS / "nnUNet_raw" / labelled.folder_name, np.random.default_rng(0)
    clean, spoilt = [], []
    for case in find_cases(raw / "imagesTs", bundle.channels):
        image = pipeline.read(case, ReadOptions())
        label = read_labels(raw / "labelsTs" / f"{case.name}{pipeline.model.file_ending}").array
        clean.append(run(image, label))
        spoilt += [run(worse, label) for worse in degraded(image, random)] if image.is_plane else []
    result = {"classes": {own: summary([trials[own] for trials, *_ in clean]) for own in forms}}
    if spoilt:
        result["risk"] = [
            auc_for_the_worst_quarter(*zip(*(case[1:] for case in cases), strict=True))
            for cases in (clean, spoilt, clean + spoilt)
        ]
    return result


def speed():
    """A simulated likelihood of a real airway tree, faint in places."""
    airways = simulated_lungs.trees(DATA / "lung_trees" / "patient2")[0].T
    noise = simulated_lungs.smooth_noise(np.random.default_rng(0), airways.shape, 6)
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


def print_set(name, result):
    for own, arms in result["classes"].items():
        keys = [key for key in COLUMNS if key in arms["threshold"]]
        print(f"\n{name}, {own}; fitted: {arms['fitted']['decoding']}")
        print(f"best filter: {arms['best filter']['decoding']}")
        heading("Arm", *(COLUMNS[key] for key in keys))
        for arm, scores in arms.items():
            digits = {"component_error": 1, "joins": 1, "joins_on_label": 2}
            row(
                arm,
                *("–" if scores[k] is None else f"{scores[k]:.{digits.get(k, 3)}f}" for k in keys),
            )
    if "risk" in result:
        print(
            "\nAUC of the risk; clean, degraded, both:", *(f"{auc:.2f}" for auc in result["risk"])
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["chase_likelihoods", *quick_networks.SETS, "speed"]:
        if name == "speed":
            speed()
            continue
        if not (path := RUNS / f"{name}_decoding.json").exists():
            RUNS.mkdir(parents=True, exist_ok=True)
            write_json(
                path, chase_likelihoods() if name == "chase_likelihoods" else network_set(name)
            )
        print_set(name, json.loads(path.read_text()))
