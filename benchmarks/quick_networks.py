"""Small networks that converge in minutes on one core, trained with nnU-Net's own loss.

    python benchmarks/quick_networks.py [SET ...]

The trainer is nnU-Net's, with another optimiser and little augmentation. Finished sets are kept.
"""

import os
import sys
from functools import partial
from pathlib import Path

from places import DATA, ROOT

RUNS = ROOT / "benchmarks" / "runs" / "quick"
for _name in ("nnUNet_raw", "nnUNet_preprocessed", "nnUNet_results"):
    os.environ[_name] = str(RUNS / _name)
os.environ["nnUNet_compile"] = "false"  # noqa: SIM112

import numpy as np  # noqa: E402
import torch  # noqa: E402
from nnunetv2.training.lr_scheduler.polylr import PolyLRScheduler  # noqa: E402
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer  # noqa: E402

import labelled_sets  # noqa: E402
from derived_sets import DERIVED  # noqa: E402
from nnunet_dmt._support.atomic import atomic_folder  # noqa: E402
from nnunet_dmt._support.documents import read_document  # noqa: E402

SETS = labelled_sets.SETS
PATCHES = {"vesselnn": [8, 64, 64], "ircad": [32] * 3, "ircad_reversed": [32] * 3}
PATCHES |= {"diadem_op": [16, 48, 48], "fibsem": [32] * 3, "cremi": [8, 64, 64]}
STEPS_PER_EPOCH = 100


def quick_network(name, configuration, norm="batchnorm.BatchNorm"):
    patch = PATCHES.get(name, [128, 128])
    axes, is_deeper = len(patch), name != "vesselnn"
    features = [8, 16, 32, 48, 64][: 5 if axes == 2 else 3 + is_deeper]
    flat = name in ("vesselnn", "diadem_op", "cremi")  # Their slices are 5, 3 and 10 pixels thick.
    configuration["architecture"]["arch_kwargs"] |= {
        "n_stages": len(features),
        "features_per_stage": features,
        "kernel_sizes": [[1, 3, 3] if flat else [3] * axes] + [[3] * axes] * (len(features) - 1),
        "strides": [[1] * axes] + [[1, 2, 2] if flat else [2] * axes] * (len(features) - 1),
        "n_conv_per_stage": [2] * len(features),
        "n_conv_per_stage_decoder": [1] * (len(features) - 1),
        "norm_op": f"torch.nn.modules.{norm}{axes}d",
    }
    configuration |= {"patch_size": patch, "batch_dice": True}
    configuration["batch_size"] = 6 if axes == 2 else 2 + is_deeper


class Patches:
    """Half on the foreground, flipped and turned, with mild changes of brightness."""

    def __init__(self, trainer, keys):
        dataset = trainer.dataset_class(trainer.preprocessed_dataset_folder, keys)
        self._cases = [[np.array(a[:]) for a in dataset.load_case(key)[:2]] for key in keys]
        self._foreground = [np.argwhere(label[0] > 0)[::7] for _, label in self._cases]
        self._patch = np.array((1, *trainer.configuration_manager.patch_size)[-3:])
        self._size, self._random = trainer.batch_size, np.random.default_rng(trainer.fold)

    def reseed(self, *seed):
        self._random = np.random.default_rng(seed)

    def __next__(self):
        images, labels = zip(*(self._sample(n % 2) for n in range(self._size, 0, -1)), strict=True)
        data, target = (torch.tensor(np.stack(part)).squeeze(2) for part in (images, labels))
        return {
            "data": data.contiguous(memory_format=_layout(data.ndim)),
            "target": target.clamp(0),
        }

    def _sample(self, on_foreground):
        random = self._random
        case = random.integers(len(self._cases))
        image, label = self._cases[case]
        room = label.shape[1:] - self._patch
        corner = random.integers(room + 1)
        if on_foreground:
            corner = (random.choice(self._foreground[case]) - self._patch // 2).clip(0, room)
        box = (slice(None), *map(slice, corner, corner + self._patch))
        turns, flips = random.integers(4), [axis for axis in (1, 3) if random.random() < 0.5]
        image, label = (np.flip(np.rot90(a[box], turns, (2, 3)), flips) for a in (image, label))
        gain, offset = np.float32([random.uniform(0.85, 1.2), random.normal(0, 0.05)])
        return image * gain + offset, label


def _layout(axes):
    return torch.channels_last if axes == 4 else torch.channels_last_3d


class QuickRecipe(nnUNetTrainer):
    def initialize(self):
        torch.manual_seed(self.fold)
        self.enable_deep_supervision, self.initial_lr = False, 5e-3
        self.num_epochs = 19 if len(self.configuration_manager.patch_size) == 2 else 10
        self.num_iterations_per_epoch, self.num_val_iterations_per_epoch = STEPS_PER_EPOCH, 2
        super().initialize()
        self.network.to(memory_format=_layout(2 + len(self.configuration_manager.patch_size)))
        self.logger.plot_progress_png = lambda folder: None

    def configure_optimizers(self):
        optimiser = torch.optim.AdamW(self.network.parameters(), self.initial_lr)
        return optimiser, PolyLRScheduler(optimiser, self.initial_lr, self.num_epochs)

    def get_dataloaders(self):
        self.inference_allowed_mirroring_axes = None
        return tuple(Patches(self, keys) for keys in self.do_split())

    def plot_network_architecture(self):
        pass


def data_of(name: str) -> Path:
    """The folder in which the set has its own."""
    if name not in DERIVED:
        return DATA
    if not (own := RUNS / "derived" / name).exists():
        with atomic_folder(own) as folder:
            DERIVED[name](DATA, folder)
    return own.parent


def prepared(name: str) -> labelled_sets.LabelledSet:
    """Converts, plans and preprocesses the set, unless that is done."""
    labelled_sets.prepare(SETS[name], data_of(name), partial(quick_network, name))
    return SETS[name]


def trained(name: str, seed: int = 0) -> Path:
    """The model's folder, with a fold a seed. Export it with `trainer="nnUNetTrainer"`."""
    labelled = prepared(name)
    folder = RUNS / "nnUNet_results" / labelled.folder_name
    folder /= f"QuickRecipe__nnUNetPlans__{labelled.configuration}"
    if (folder / f"fold_{seed}" / "checkpoint_final.pth").exists():
        return folder
    preprocessed = RUNS / "nnUNet_preprocessed" / labelled.folder_name
    plans = read_document(preprocessed / "nnUNetPlans.json") | {"continue_training": False}
    description = read_document(preprocessed / "dataset.json")
    device = torch.device("cpu")
    QuickRecipe(plans, labelled.configuration, seed, description, device).run_training()
    return folder


if __name__ == "__main__":
    torch.set_num_threads(1)
    for _seed in labelled_sets.SEEDS:
        for _name in sys.argv[1:] or SETS:
            print(trained(_name, _seed))
