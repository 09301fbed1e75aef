from itertools import permutations, product

import nibabel as nib
import numpy as np
import pytest
import tifffile
from PIL import Image as Picture

from nnunet_dmt.decoding import form_of
from nnunet_dmt.metrics import Minkowski


def stored_in_every_way(mask, spacing):
    for order, flips in product(permutations(range(3)), product((1, -1), repeat=3)):
        turned = mask[:: flips[0], :: flips[1], :: flips[2]].transpose(order)
        yield turned, [spacing[axis] for axis in order]


def read(file):
    if file.suffix in (".tif", ".png"):
        voxels = tifffile.imread(file) if file.suffix == ".tif" else np.array(Picture.open(file))
        return voxels, (1, 1, 1)
    image = nib.load(file)
    return np.asarray(image.dataobj).T, image.header.get_zooms()[::-1]


def test_drawn_forms():
    grid, ball = np.zeros((1, 90, 90), bool), np.linalg.norm(np.indices((41,) * 3) - 20, axis=0)
    grid[:, ::20] = True
    comb = grid & (np.arange(90) < 70)
    grid[..., ::20] = True
    bar = np.pad(np.ones((3, 3, 30), bool), 2)
    masks = [comb, bar, bar[3], grid, np.abs(ball - 16) < 1.5, ball < 9, ball[20] < 9, ball < 0]
    assert [form_of([mask]) for mask in masks] == ["tubes"] * 3 + ["sheets"] * 2 + ["blobs"] * 3


@pytest.mark.parametrize("margins", [(5, 5), (5, 15)])
def test_a_flat_network_of_vessels_is_of_tubes_wherever_it_lies(margins):
    grid = (np.indices((3, 90, 90))[1:] % 20 < 3).any(axis=0)
    assert form_of([np.pad(grid, (margins, (0, 0), (0, 0)))]) == "tubes"


def test_a_balls_measures_are_those_of_geometry():
    spacing = (2, 1, 0.5)
    points = np.moveaxis(np.indices((24, 48, 96)), 0, -1) * spacing - 23.3
    volume, surface, curvature, _, length = Minkowski.of(
        np.linalg.norm(points, axis=-1) < 20, spacing
    )
    expected = (4 / 3 * np.pi * 20**3, 4 * np.pi * 20**2, 4 * np.pi * 20, np.sqrt(12 * 0.6) * 20)
    np.testing.assert_allclose((volume, surface, curvature, length), expected, 0.02)


def test_no_order_or_flip_of_the_axes_changes_the_measures():
    mask, spacing = np.random.default_rng(0).random((9, 12, 70)) < 0.1, (3, 1, 0.7)
    found = [Minkowski.of(*stored) for stored in stored_in_every_way(mask, spacing)]
    numbers = [(*own[:3], *sorted(own.eulers), own.length) for own in found]
    np.testing.assert_allclose(numbers, [numbers[0]] * 48)


@pytest.mark.parametrize(
    ("pattern", "form"),
    [
        ("vesselnn/labels/*", "tubes"),
        ("diadem_op/labels/OP_[15]*", "tubes"),
        ("ircad/patient17/[apv]*", "tubes"),
        ("chase_db1/Image_01?_1stHO.png", "tubes"),
        ("cremi/*membranes*", "sheets"),
        ("fibsem/membranes*", "sheets"),
        ("ircad/patient*/liver*", "blobs"),
        ("msd_hippocampus/labels/h*", "blobs"),
    ],
)
def test_real_labels_have_their_form_with_and_without_their_spacing(data, pattern, form):
    forms = set()
    for voxels, spacing in map(read, data.glob(pattern)):
        masks = [voxels > 0, *([voxels == 1, voxels == 2] if "hippocampus" in pattern else [])]
        forms |= {form_of([mask], steps) for mask in masks for steps in (spacing, (1, 1, 1))}
    assert forms == {form}


@pytest.mark.parametrize("place", [(0, 0, 0), (2, 2, 2)])
def test_one_voxel_is_a_blob(place):
    mask = np.zeros((5, 5, 5), bool)
    mask[place] = True
    assert form_of([mask]) == "blobs"
