"""Made-up vessel images and volumes for the demo: one branching tree each, faint in places."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image as Picture
from scipy import ndimage

from nnunet_dmt.images import Image, write_image

SIZE = 128
SHAPE, SPACING = (16, 32, 48), (0.5, 0.5, 0.5)


def write_vessel_images(images: Path, labels: Path, seeds: range, *, volumes: bool = False) -> None:
    for seed in seeds:
        for folder, values in zip((images, labels), vessel_image(seed, volumes), strict=True):
            folder.mkdir(parents=True, exist_ok=True)
            stem = folder / f"vessels_{seed:02d}"
            if volumes:
                write_image(Image(values[None], spacing=SPACING), stem.with_suffix(".nii.gz"))
            else:
                Picture.fromarray(values).save(stem.with_suffix(".png"))


def vessel_image(seed: int, is_volume: bool) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """An image, and its label in 0 and 255."""
    random = np.random.default_rng(seed)
    label = _tree_in_space(random) if is_volume else _tree(random)

    def texture(scale: float) -> NDArray[np.float64]:
        noise: NDArray[np.float64] = ndimage.gaussian_filter(random.normal(size=label.shape), scale)
        return noise / float(noise.std())

    contrast = np.clip(0.85 + 0.33 * texture(3), 0.15, 1)
    vessels = ndimage.gaussian_filter(label * contrast, 0.8)
    image = 70 + 110 * vessels + 10 * texture(14) + 6 * texture(1.5) + 9 * texture(0)
    return np.clip(image, 1, 255).astype(np.uint8), label.astype(np.uint8) * 255


def _tree_in_space(random: np.random.Generator) -> NDArray[np.bool_]:
    """It enters along x, and forks up to three times."""
    places, label = np.moveaxis(np.indices(SHAPE), 0, -1), np.zeros(SHAPE, bool)
    tips = [(np.multiply(SHAPE, (0.5, 0.5, 0)), np.array([0.0, 0, 1]), 2.9)]
    while tips:
        place, heading, radius = tips.pop()
        for _ in range(random.integers(9, 14)):
            if (place < 0).any() or (place >= SHAPE).any():
                break
            label |= ((places - place) ** 2).sum(axis=-1) <= radius**2
            heading = heading + random.normal(0, 0.05, 3)
            heading /= np.linalg.norm(heading)
            place = place + heading
        else:
            if radius > 1.5:
                aside = np.cross(heading, random.normal(size=3) + np.array([1, 0, 0]))
                aside *= 0.55 / np.linalg.norm(aside)
                tips += [(place, heading + side * aside, 0.78 * radius) for side in (-1, 1)]
    return label


def _tree(random: np.random.Generator) -> NDArray[np.bool_]:
    rows, columns = np.indices((SIZE, SIZE))
    label = np.zeros((SIZE, SIZE), bool)
    tips = [(random.uniform(0.3, 0.7) * SIZE, 0.0, 0.0, 3.0)]
    while tips:
        y, x, heading, radius = tips.pop()
        for _ in range(random.integers(22, 40)):
            if not (0 <= y < SIZE and 0 <= x < SIZE):
                break
            label |= (rows - y) ** 2 + (columns - x) ** 2 <= radius**2
            heading += random.normal(0, 0.07)
            y, x = y + np.sin(heading), x + np.cos(heading)
        else:
            if radius > 1.4:
                turns = random.uniform(0.3, 0.7, 2) * (-1, 1)
                tips += [(y, x, heading + turn, 0.75 * radius) for turn in turns]
    return np.rot90(label, int(random.integers(4)))
