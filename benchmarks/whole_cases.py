"""Whole validation or test cases: a network's likelihoods for them, and their scores."""

from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import torch
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from nnunetv2.utilities.plans_handling.plans_handler import PlansManager
from torch.nn.functional import interpolate, pad

from labelled_sets import SETS
from nnunet_dmt import betti_matching_error, betti_numbers
from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.decoding import Searches
from nnunet_dmt.decoding._reconnect import class_map_of
from nnunet_dmt.metrics import ConnectivityScorer
from nnunet_dmt.quality import candidates, choose_decoding, try_decodings


@dataclass
class Target:
    """One class of one case."""

    label: np.ndarray
    spacing: list
    form: str

    @cached_property
    def scorer(self):
        return ConnectivityScorer(self.label, self.spacing)

    def scores(self, mask):
        label = self.label
        connectivity = self.scorer.tubes if self.form == "tubes" else self.scorer.sheets
        matching = betti_matching_error(mask, label)
        counts = np.abs(np.subtract(betti_numbers(mask), betti_numbers(label))).tolist()
        return {
            "dice": float(2 * (mask & label).sum() / (mask.sum() + label.sum())),
            "component_error": matching[0],
            **{f"matching_{d}": error for d, error in enumerate(matching) if d},
            **{f"betti_{d}": error for d, error in enumerate(counts)},
            **connectivity(mask)._asdict(),
        }


@dataclass
class Case:
    files: list[Path]
    image: torch.Tensor  # Preprocessed.
    box: tuple[slice, ...]
    targets: dict[str, Target]


@cache
def planned(name):
    folder = nnunet_folders().preprocessed / SETS[name].folder_name
    plans = PlansManager(read_document(folder / "nnUNetPlans.json"))
    description = read_document(folder / "dataset.json")
    return plans, plans.get_configuration(SETS[name].configuration), description


@cache
def cases(name: str, split: str) -> list[Case]:
    labelled, (plans, configuration, description) = SETS[name], planned(name)
    raw, ending = nnunet_folders().raw / labelled.folder_name, description["file_ending"]
    suffix, axes, found = "Ts" if split == "test" else "Tr", plans.transpose_forward, []
    for file in sorted((raw / f"labels{suffix}").glob(f"*{ending}")):
        case = file.name.removesuffix(ending)
        if split != "test" and labelled.validates_on(case) != (split == "validation"):
            continue
        files = sorted((raw / f"images{suffix}").glob(f"{case}_????{ending}"))
        image, _, properties = configuration.preprocessor_class(False).run_case(
            list(map(str, files)), None, plans, configuration, description
        )
        values = plans.image_reader_writer_class().read_seg(str(file))[0][0].transpose(axes)
        box = tuple(slice(*bounds) for bounds in properties["bbox_used_for_cropping"])
        spacing = [float(properties["spacing"][axis]) for axis in axes]
        if len(values) == 1:
            image, values, box, spacing = image[:, 0], values[0], box[1:], spacing[1:]
        targets = {
            own: Target(
                np.isin(values, _stored_values(description, number, split)), spacing, labelled.form
            )
            for own, number in description["labels"].items()
            if number
        }
        found.append(Case(files, torch.tensor(image), box, targets))
    return found


def _stored_values(description, number, split):
    """Test labels keep the values that their files had."""
    notes, key = description["nnunet_dmt"], str(number)
    if split != "test":
        return [number]
    return [notes["label_values"][key], *notes["merged_values"].get(key, [])]


def load_network(name: str, weights: Path):
    plans, configuration, description = planned(name)
    sizes = len(description["channel_names"]), len(description["labels"])
    network = nnUNetTrainer.build_network_architecture(plans, configuration, *sizes, False)
    network.load_state_dict(torch.load(weights))
    planar = len(configuration.patch_size) == 2
    return network.eval().to(
        memory_format=torch.channels_last if planar else torch.channels_last_3d
    )


@torch.no_grad()
def likelihoods(network, case: Case, noise=0.0) -> dict[str, np.ndarray]:
    """By class, on the label's grid. With batch norm, one pass over the image needs no tiles.

    `noise` is the deviation of added Gaussian noise, as a share of the image's.
    """
    shape, seeded = case.image.shape[1:], torch.Generator().manual_seed(0)
    image = case.image[None]
    if noise:
        image = image + noise * image.std() * torch.randn(image.shape, generator=seeded)
    unit = 16 if len(shape) == 2 else 4
    padded = pad(image, [n for size in shape[::-1] for n in (0, -size % unit)], mode="replicate")
    logits = network(padded)[(..., *map(slice, shape))]
    if (own := tuple(side.stop - side.start for side in case.box)) != shape:
        logits = interpolate(logits, own, mode="trilinear")
    maps = {}
    for shares, (name, target) in zip(logits[0].softmax(0)[1:], case.targets.items(), strict=True):
        maps[name] = np.zeros(target.label.shape, np.float32)
        maps[name][case.box] = shares.numpy()
    return maps


def class_map(case: Case, maps, own):
    others = [likelihood > 0.5 for name, likelihood in maps.items() if name != own]
    return class_map_of(
        maps[own], case.targets[own].spacing, np.any(others, axis=0) if others else None
    )


def mask_of(case: Case, maps, own, decoding=None):
    if decoding is None:
        return maps[own] > 0.5
    mapped = class_map(case, maps, own)
    edits = Searches(mapped, ThreadBudget(1)).edits(decoding)
    return mapped.mask(edits).reshape(maps[own].shape)


def mean_scores(predicted, decodings=None):
    """By class, over pairs of a case and its likelihoods."""
    means = {}
    for own in predicted[0][1]:
        rows = [
            case.targets[own].scores(mask_of(case, maps, own, (decodings or {}).get(own)))
            for case, maps in predicted
        ]
        means[own] = {key: float(np.mean([row[key] for row in rows])) for key in rows[0]}
    return means


def fitted_decodings(predicted):
    """By class, what `dmt-cli fit` would choose."""
    chosen = {}
    for own, target in predicted[0][0].targets.items():
        trials = []
        for case, maps in predicted:
            mapped = class_map(case, maps, own)
            label = case.targets[own].label.reshape(mapped.labels.shape)
            trials.append(
                try_decodings(mapped, label, target.form, candidates(target.form), rough=True)
            )
        chosen[own] = choose_decoding(target.form, trials)[0].decoding
    return chosen
