"""From a dataset's labels to the settings of the loss, each with its reason."""

import glob
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from batchgenerators.utilities.file_and_folder_operations import load_pickle
from nnunetv2.preprocessing.resampling.default_resampling import compute_new_shape
from nnunetv2.utilities.plans_handling.plans_handler import PlansManager
from numpy.typing import NDArray

from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Classes
from nnunet_dmt.images.formats import stem_of
from nnunet_dmt.metrics import betti_numbers
from nnunet_dmt.training.planning._dataset import evenly_spread, foreground_classes
from nnunet_dmt.training.planning._fingerprint import Shape, measure_classes, summarise_shapes
from nnunet_dmt.training.planning._plans import PLANS_FILE, Plans
from nnunet_dmt.training.planning._settings import AUTO

MAX_CASES = 40
MAX_RESAMPLED_CASES = 8
_RARE_SHARE = 0.005
_WARMUP_FRACTION, _WARMUP_FRACTION_IF_RARE = 0.25, 0.4
# Of the pairs and the joins in 3D, chosen on validation cases. On sheets, more costs Dice.
_SHARES, _SHARES_OF_SHEETS = (2.0, 2.5), (0.4, 0.5)
_TOLERATED_DAMAGE = 0.1

_Labels = NDArray[np.integer[Any]]
_Spacing = NDArray[np.float64]


def plan_topology(
    preprocessed: Path,
    nnunet_plans: dict[str, Any],
    progress: Callable[[int, int], None] | None = None,
    *,
    resampling: bool = True,
) -> Plans:
    """Write `dmt_plans.json` into a preprocessed dataset, keeping the user's settings in it.

    Without `resampling`, the slow `check_resampling` is noted as still to do.
    """
    path = preprocessed / PLANS_FILE
    plans = Plans.read(path) if path.exists() else Plans()
    dataset_json = read_document(preprocessed / "dataset.json")
    classes, manager = foreground_classes(dataset_json), PlansManager(nnunet_plans)
    files = _label_files(preprocessed, dataset_json)

    shapes: dict[str, list[Shape]] = {name: [] for name in classes}
    for done, (labels, spacing) in enumerate(_read(files, manager), 1):
        for name, shape in measure_classes(_as_image(labels), classes, spacing.tolist()).items():
            shapes[name].append(shape)
        if progress:
            progress(done, len(files))
    fingerprint = {name: summarise_shapes(found) for name, found in shapes.items()}
    plans.fingerprint = {"connectivity": "full", "cases": len(files), "classes": fingerprint}
    plans.fingerprint["resampling_checked"] = False
    plans.planned, plans.reasons = choose(fingerprint, sampled=len(files) == MAX_CASES)
    plans.warnings = []
    plans.write(path)
    if resampling:
        check_resampling(preprocessed, nnunet_plans)
    return Plans.read(path)


def check_resampling(preprocessed: Path, nnunet_plans: dict[str, Any]) -> list[str]:
    """Warnings where resampling harms the labels, which also go into `dmt_plans.json`."""
    dataset_json = read_document(preprocessed / "dataset.json")
    files = evenly_spread(_label_files(preprocessed, dataset_json), MAX_RESAMPLED_CASES)
    found = _resampling_warnings(
        files, PlansManager(nnunet_plans), foreground_classes(dataset_json)
    )
    plans = Plans.read(preprocessed / PLANS_FILE)  # Only now, as the user may have edited it.
    plans.warnings, plans.fingerprint["resampling_checked"] = found, True
    plans.write(preprocessed / PLANS_FILE)
    return found


def _label_files(preprocessed: Path, dataset_json: dict[str, Any]) -> list[Path]:
    folder = preprocessed / "gt_segmentations"
    files = sorted(folder.glob(f"*{dataset_json['file_ending']}"))
    if not files:
        raise DMTError(f"{folder} holds no labels. Run `dmt-cli plan` on this dataset first.")
    return evenly_spread(files, MAX_CASES)


def choose(
    fingerprint: dict[str, dict[str, Any]], *, sampled: bool = False
) -> tuple[dict[str, Any], list[str]]:
    seen = {name: shape for name, shape in fingerprint.items() if shape["cases"]}
    # The number of lesions, say, is a finding and not a property that a loss should enforce.
    scattered = [
        name
        for name, shape in seen.items()
        if shape["form"] == "blob" and shape["betti_max"][0] > 2 * shape["betti_min"][0] + 2
    ]
    if len(scattered) == len(seen):
        scattered = []
    chosen = {name: shape for name, shape in seen.items() if name not in scattered}
    reasons = []
    for name, shape in fingerprint.items():
        if not shape["cases"]:
            where = "the cases sampled" if sampled else "any case"
            reasons.append(f"{name}: not in {where}, so only false structures are penalised.")
            continue
        betti = ", ".join(f"{value:g}" for value in shape["betti_median"])
        verdict = (
            "Left out: its number varies from case to case" if name in scattered else "Included"
        )
        reasons.append(
            f"{name}: {shape['form']}-like, about {shape['thickness_voxels']:g} voxels thick, "
            f"median Betti numbers ({betti}) with full connectivity. {verdict}."
        )

    structures, why = structures_for(list(chosen.values()))
    reasons.append(f"Structures: {structures}, since {why}.")
    rare = [name for name, shape in chosen.items() if shape["share"] < _RARE_SHARE]
    fraction = _WARMUP_FRACTION_IF_RARE if rare else _WARMUP_FRACTION
    why = f"{rare[0]} fills under {_RARE_SHARE:.1%} of the voxels" if rare else "no class is rare"
    reasons.append(f"Warm-up: {fraction:.0%} of the epochs, since {why}.")
    sheets = [name for name, shape in chosen.items() if shape["form"] == "sheet"]
    pair_share, join_share = _SHARES_OF_SHEETS if sheets else _SHARES
    reasons.append(
        f"Gradients in 3D: {pair_share:g} of the pixel loss's for the false pairs, and "
        f"{join_share:g} for the joins, since {sheets[0] if sheets else 'no class'} is a sheet."
    )
    reasons.append("Epsilon and beta: measured on the network at the end of the warm-up.")
    planned = {
        "epsilon": AUTO,
        "beta": AUTO,
        "pair_share": pair_share,
        "join_share": join_share,
        "classes": [name for name in fingerprint if name not in scattered] if scattered else AUTO,
        "structures": structures,
        "warmup_fraction": fraction,
    }
    return planned, reasons


def structures_for(shapes: list[dict[str, Any]]) -> tuple[str, str]:
    """Ridges always, since no other structure finds a break or a loose piece."""
    forms = {shape["form"] for shape in shapes}
    if all(len(shape["betti_max"]) == 2 for shape in shapes):
        return "both", "in a plane ridges find breaks, and walls find false and missing holes"
    if "sheet" in forms:
        return "both", "walls find the holes in a sheet, and ridges its loose pieces"
    if all(shape["thickness_voxels"] < 2 and not shape["betti_max"][-1] for shape in shapes):
        return "ridges", "structures one voxel thick have no inside for walls to guard"
    return "both", "ridges find breaks and false loops, and walls find false cavities"


def _read(files: list[Path], manager: Any) -> Iterator[tuple[_Labels, _Spacing]]:
    """Labels and spacings, with their axes as in the plans."""
    reader, axes = manager.image_reader_writer_class(), list(manager.transpose_forward)
    for file in files:
        labels, properties = reader.read_seg(str(file))
        # These copies of TIFF labels have lost their spacing; preprocessing noted it.
        case = stem_of(file)
        for noted in list(file.parents[1].glob(f"*/{glob.escape(case)}.pkl"))[:1]:
            properties = load_pickle(noted)
        yield labels[0].transpose(axes).astype(np.int16), np.array(properties["spacing"])[axes]


def _as_image(labels: _Labels) -> _Labels:
    return labels[0] if len(labels) == 1 else labels


def _resampling_warnings(files: list[Path], manager: Any, classes: Classes) -> list[str]:
    name = "3d_fullres" if "3d_fullres" in manager.available_configurations else "2d"
    if name not in manager.available_configurations:
        return []
    configuration = manager.get_configuration(name)
    target = np.array(configuration.spacing, float)
    damage, example = _damage(files, manager, configuration, target, classes)
    if damage <= _TOLERATED_DAMAGE:
        return []
    warning = (
        f"Resampling to {name}'s spacing, {_listed(target)}, "
        f"changes the labels' topology: {example}."
    )
    finest = np.min([spacing for _, spacing in _read(files, manager)], axis=0)[-len(target) :]
    for candidate in (np.minimum(finest, target), np.minimum(finest, target) / 2):
        if np.allclose(candidate, target):
            continue
        if _damage(files, manager, configuration, candidate, classes)[0] <= _TOLERATED_DAMAGE:
            cost = np.prod(target / candidate)
            return [
                f"{warning} Planning with --spacing {_listed(candidate)} keeps it, "
                f"with {cost:.1f} times the voxels."
            ]
    return [f"{warning} No finer spacing that was tried keeps it; train on cases of one spacing."]


def _listed(spacing: _Spacing) -> str:
    return ",".join(f"{value:.5g}" for value in spacing)


def _damage(
    files: list[Path], manager: Any, configuration: Any, target: _Spacing, classes: Classes
) -> tuple[float, str]:
    """The largest relative change of a Betti number under nnU-Net's resampling, and where."""
    worst = (0.0, "")
    for file, (labels, spacing) in zip(files, _read(files, manager), strict=True):
        new_spacing = [*spacing[: 3 - len(target)], *target]
        shape = tuple(map(int, compute_new_shape(labels.shape, spacing, new_spacing)))
        if shape == labels.shape:
            continue
        if np.prod(shape, dtype=float) > 2**29:  # No one could train at such a spacing.
            return np.inf, f"{file.name} would grow to {shape}"
        resampled = configuration.resampling_fn_seg(labels[None], shape, spacing, new_spacing)[0]
        for name, values in classes.items():
            old, new = (
                betti_numbers(np.isin(_as_image(a), values))
                for a in (labels, np.asarray(resampled))
            )
            change = max(abs(a - b) / max(a, 1) for a, b in zip(old, new, strict=False))
            worst = max(
                worst, (change, f"{name} in {file.name} goes from Betti numbers {old} to {new}")
            )
    return worst
