"""A model whose weights are set so that an image is its own likelihood, and images for it."""

import numpy as np
from scipy import ndimage, special

from tiny_models import architecture, write_model

EVEN, PER_LOGIT = 50, 6  # The grey value of a likelihood of 0.5, and the step for one logit.


def grey_logits(image, heads=2):
    """The first class is bright, and the second, if there is one, is as far below 0."""
    return np.stack([0 * image, image - EVEN, -image - EVEN][:heads]) / PER_LOGIT


def write_grey_model(folder, configuration="3d_fullres", *, labels=None, **options):
    """A trained folder whose network gives `grey_logits`."""
    import torch

    network = architecture(2 if configuration == "2d" else 3, (2, 2))
    network["arch_kwargs"] |= {"norm_op": None, "nonlin": "torch.nn.ReLU"}
    options |= {"normalization": ["NoNormalization"], "plan": {"architecture": network}}
    folder = write_model(folder, configuration, labels=labels, mirror_axes=None, **options)
    for file in folder.glob("fold_*/checkpoint_final.pth"):
        checkpoint = torch.load(file, weights_only=False)
        for name, weights in checkpoint["network_weights"].items():
            weights.zero_()
            middle = tuple(size // 2 for size in weights.shape[2:])
            if "encoder.stages.0." in name and weights.ndim > 1:
                weights[:, 0, *middle] = torch.tensor([1.0, -1.0])
            elif "decoder.stages." in name and weights.ndim > 1:
                weights[:, 2:, *middle] = torch.eye(2)  # From the skip connection.
            elif "seg_layers" in name and weights.ndim > 1:
                signs = torch.tensor([[1.0, -1.0], [-1.0, 1.0]])
                weights[1:, :, *middle] = signs[: len(weights) - 1] / PER_LOGIT
            elif "seg_layers" in name:
                weights[1:] = -EVEN / PER_LOGIT
        torch.save(checkpoint, file)
    return folder


def save_validation_case(model, name, image, heads=2):
    """As nnU-Net's validation with --npz leaves it. `image` is (Z, Y, X)."""
    (folder := model / "fold_0/validation").mkdir(exist_ok=True)
    np.savez(folder / name, probabilities=special.softmax(grey_logits(image, heads), axis=0))


def _unevenly_lit(label, seed, fading):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(2, *label.shape)), 1.5)
    dips, specks = noise / noise.std()
    halo = ndimage.gaussian_filter(label.astype(float), 0.6)
    image = 14 + 8 * specks + halo * (80 - fading * np.maximum(dips, 0))
    return image.round().clip(1).astype(np.float32)


def fading_vessels(seed, shape=(20, 44, 64)):
    """An image and its label: a comb of vessels that fade in places, among specks."""
    label, (z, y, _) = np.zeros(shape, np.uint8), np.array(shape) // 2
    label[z - 1 : z + 2, y - 1 : y + 2, 2:-2] = 1
    for x in range(6 + seed % 4, shape[2] - 6, 14):
        label[z - 1 : z + 2, 3:-3, x : x + 3] = 1
    return _unevenly_lit(label, seed, 45), label


def fading_membranes(seed, size=96):
    """An image and its label, (1, Y, X): a grid of membranes that leak in places."""
    label = np.zeros((1, size, size), np.uint8)
    for at in range(8 + seed % 4, size, 18):
        label[:, at : at + 3] = label[..., at : at + 3] = 1
    return _unevenly_lit(label, seed, 30), label
