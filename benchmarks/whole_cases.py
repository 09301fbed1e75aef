"""Whole validation or test cases of one class: a network's likelihood, and its scores."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path

import numpy as np
import torch
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from nnunetv2.utilities.plans_handling.plans_handler import PlansManager
from torch.nn.functional import interpolate, pad

from labelled_sets import SETS
from nnunet_dmt import cells
from nnunet_dmt._support.documents import read_document
from nnunet_dmt._support.folders import nnunet_folders
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.datasets import ids_file
from nnunet_dmt.decoding import Searches
from nnunet_dmt.decoding._reconnect import class_map_of
from nnunet_dmt.metrics import ConnectivityScorer, component_matching_error, score_cells
from nnunet_dmt.quality import (
    candidates,
    choose_decoding,
    choose_parting,
    try_decodings,
    try_partings,
)


@dataclass
class Case:
    image: torch.Tensor  # Preprocessed.
    box: tuple[slice, ...]  # Of the image, in the label.
    label: np.ndarray
    ids: np.ndarray | None  # Of its cells.
    spacing: list
    form: str

    @cached_property
    def scorer(self):
        return ConnectivityScorer(self.label, self.spacing)

    def dice(self, mask):
        sizes = np.count_nonzero(mask) + np.count_nonzero(self.label)
        return float(2 * np.count_nonzero(mask & self.label) / sizes)

    def scores(self, mask):
        connectivity = self.scorer.tubes if self.form == "tubes" else self.scorer.sheets
        return {
            "dice": self.dice(mask),
            "component_error": component_matching_error(mask, self.label),
            **(connectivity(mask)._asdict() if self.ids is None else {}),
        }

    @torch.no_grad()
    def likelihood(self, network) -> np.ndarray:
        """On the label's grid. With batch norm, one pass over the image needs no tiles."""
        shape, unit = self.image.shape[1:], np.prod(network.encoder.strides, axis=0)
        ends = [n for end in (-np.array(shape) % unit)[::-1] for n in (0, int(end))]
        logits = network(pad(self.image[None], ends, mode="replicate"))[(..., *map(slice, shape))]
        if (own := tuple(side.stop - side.start for side in self.box)) != shape:
            logits = interpolate(logits, own, mode="trilinear")
        whole = np.zeros(self.label.shape, np.float32)
        whole[self.box] = (logits[0, 1] - logits[0, 0]).sigmoid().numpy()
        return whole

    def class_map(self, likelihood):
        return class_map_of(likelihood, self.spacing, None)


@cache
def planned(name):
    folder = nnunet_folders().preprocessed / SETS[name].folder_name
    plans = PlansManager(read_document(folder / "nnUNetPlans.json"))
    description = read_document(folder / "dataset.json")
    return plans, plans.get_configuration(SETS[name].configuration), description


@lru_cache(4)
def cases(name: str, split: str) -> list[Case]:
    labelled, (plans, configuration, description) = SETS[name], planned(name)
    raw, ending = nnunet_folders().raw / labelled.folder_name, description["file_ending"]
    suffix, axes, found = "Ts" if split == "test" else "Tr", plans.transpose_forward, []
    # Test labels keep the values that their files had.
    background = description["nnunet_dmt"]["label_values"]["0"] if split == "test" else 0

    def read(file):
        return plans.image_reader_writer_class().read_seg(str(file))[0][0].transpose(axes)

    for file in sorted((raw / f"labels{suffix}").glob(f"*{ending}")):
        case = file.name.removesuffix(ending)
        if split != "test" and labelled.validates_on(case) != (split == "validation"):
            continue
        files = sorted((raw / f"images{suffix}").glob(f"{case}_????{ending}"))
        image, _, properties = configuration.preprocessor_class(False).run_case(
            list(map(str, files)), None, plans, configuration, description
        )
        label = np.ascontiguousarray(read(file) != background)
        ids = ids_file(raw, case, ending, is_test=split == "test")
        ids = read(ids).astype(np.int32, "C") if ids.exists() else None
        box = tuple(slice(*bounds) for bounds in properties["bbox_used_for_cropping"])
        spacing = [float(properties["spacing"][axis]) for axis in axes]
        if len(label) == 1:
            image, label, box, spacing = image[:, 0], label[0], box[1:], spacing[1:]
        found.append(Case(torch.tensor(image), box, label, ids, spacing, labelled.form))
    return found


def load_network(name: str, weights: Path):
    plans, configuration, description = planned(name)
    sizes = len(description["channel_names"]), len(description["labels"])
    network = nnUNetTrainer.build_network_architecture(plans, configuration, *sizes, False)
    network.load_state_dict(torch.load(weights))
    planar = len(configuration.patch_size) == 2
    return network.eval().to(
        memory_format=torch.channels_last if planar else torch.channels_last_3d
    )


def fitted(predicted):
    """From a case and its likelihood to its scores, after what `dmt-cli fit` would choose."""
    if predicted[0][0].ids is not None:
        trials = [try_partings(case.class_map(own), case.ids, None) for case, own in predicted]
        chance = choose_parting("", trials).parting.least_chance
        return lambda case, own: score_cells(
            cells(own, case.spacing, least_chance=chance), case.ids
        )._asdict()
    form, trials = predicted[0][0].form, []
    for case, likelihood in predicted:
        mapped = case.class_map(likelihood)
        label = case.label.reshape(mapped.labels.shape)
        trials.append(try_decodings(mapped, label, form, candidates(form), rough=True))
    decoding = choose_decoding(form, trials)[0].decoding

    def decode(case, likelihood):
        mapped = case.class_map(likelihood)
        edits = Searches(mapped, ThreadBudget(1)).edits(decoding) if decoding else []
        mask = mapped.mask([edit for edit in edits if edit.is_applied])
        return case.scores(mask.reshape(likelihood.shape))

    return decode
