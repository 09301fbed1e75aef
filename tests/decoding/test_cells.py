from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, special
from skimage import measure
from skimage.metrics import variation_of_information

from drawn_cells import borders, likelihood_of, voronoi
from nnunet_dmt import DMTError, cells
from nnunet_dmt._support.threads import ThreadBudget
from nnunet_dmt.decoding import CellSearch, Parting
from nnunet_dmt.decoding._contacts import walls_between
from nnunet_dmt.decoding._fragments import FARTHEST, MEMBRANE_FROM, find_fragments

ONE_THREAD = ThreadBudget(1)


def voi_within(found, ids, axes=None):
    """Away from the membranes, which belong to either side."""
    return sum(variation_of_information(ids * ~borders(ids, axes), found, ignore_labels=[0]))


@pytest.mark.parametrize(("shape", "count"), [((120, 150), 20), ((40, 50, 60), 12)])
@pytest.mark.parametrize("is_perfect", [True, False])
def test_closed_membranes_give_their_cells(shape, count, is_perfect):
    ids = voronoi(shape, count)
    found = cells(borders(ids) if is_perfect else likelihood_of(ids))
    assert (found.shape, found.dtype, found.min(), found.max()) == (shape, np.int32, 1, count)
    assert voi_within(found, ids) < 0.005
    assert (np.diff(np.bincount(found.ravel())[1:]) <= 0).all()
    assert measure.label(found, connectivity=1).max() == count


@pytest.mark.parametrize("shape", [(100, 200), (50, 50, 100)])
@pytest.mark.parametrize("inside", [0, 0.05])
def test_a_leak_that_the_network_is_sure_of_is_closed(shape, inside):
    likelihood, middle = np.full(shape, inside, np.float32), shape[-1] // 2
    likelihood[..., middle - 1 : middle + 1] = 0.9
    likelihood[sum((along - shape[0] / 2) ** 2 for along in np.indices(shape[:-1])) < 64] = inside
    found = cells(likelihood)
    assert found.max() == 2
    assert {*found[..., : middle - 2].flat}.isdisjoint(found[..., middle + 2 :].flat)


def test_a_waist_parts_no_cell():
    y, x = np.indices((70, 110))
    cell = (np.hypot(y - 35, x - 35) < 24) | (np.hypot(y - 35, x - 73) < 24)
    found = cells(likelihood_of(cell.astype(int)))
    assert found.max() == 2
    assert found[35, 35] == found[35, 73] != found[0, 0]


@pytest.mark.parametrize(("axis", "damaged"), [(0, np.s_[:0]), (1, np.s_[30:45]), (2, np.s_[:])])
def test_thick_sections_are_linked_also_past_a_damaged_one(axis, damaged):
    profiles = voronoi((90, 110), 9)
    ids = np.stack([profiles[:, 2 * z : 2 * z + 90] for z in range(10)])  # They run aslant.
    likelihood = likelihood_of(ids, axes=(1, 2))
    likelihood[4, damaged] = 0.02
    spacing = np.insert([4, 4], axis, 40)
    found = np.moveaxis(cells(np.moveaxis(likelihood, 0, axis), spacing), axis, 0)
    assert voi_within(*(np.delete(own, 4, 0) for own in (found, ids)), (1, 2)) < 0.01


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 1, 1.5), (8, 1, 1)])
@pytest.mark.parametrize("is_binary", [False, True])
def test_the_cells_are_the_same_however_the_map_is_stored(spacing, is_binary):
    noise = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(24, 40, 48)), 2)
    likelihood = likelihood_of(voronoi(noise.shape, 14, spacing=spacing)) * special.expit(
        2 + 30 * noise
    )
    likelihood = likelihood > 0.5 if is_binary else likelihood
    found = cells(likelihood, spacing)
    assert found.max() > 3
    for order in permutations(range(3)):
        turned = cells(likelihood[::-1].transpose(order), np.multiply(spacing, 0.004)[[*order]])
        assert_array_equal(turned.transpose(np.argsort(order))[::-1], found)


def test_a_real_map_gives_far_better_cells_than_its_threshold(data):
    field = np.load(data / "fields/membrane_2d.npz")
    ids, likelihood = ndimage.label(field["label"] == 0)[0], special.expit(field["logits"])
    nearest = ndimage.distance_transform_edt(likelihood > 0.5, None, False, True)
    plain = ndimage.label(likelihood <= 0.5)[0][tuple(nearest)]
    ours, theirs = (
        sum(variation_of_information(ids, own, ignore_labels=[0]))
        for own in (cells(likelihood), plain)
    )
    assert ours < 0.75 * theirs


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1, 1), (3, 1, 7), (5, 5, 5)])
@pytest.mark.parametrize("value", [0, 0.5, 1])
def test_a_flat_map_is_one_cell(shape, value):
    assert_array_equal(cells(np.full(shape, value), (9, 1, 1)[: len(shape)]), np.ones(shape))


@pytest.mark.parametrize(
    ("likelihood", "options", "cause"),
    [
        (np.full((4, 4), 255), {}, "divide 8-bit"),
        (np.full((4, 4), np.nan), {}, "must lie in"),
        (np.zeros(4), {}, "shape"),
        (np.zeros((4, 4)), {"spacing": (1, 1, 1)}, "2 positive"),
        (np.zeros((4, 4)), {"least_chance": 2}, "least_chance"),
    ],
)
def test_bad_arguments_are_named(likelihood, options, cause):
    with pytest.raises(DMTError, match=cause):
        cells(likelihood, **options)


def test_each_doubtful_merge_can_be_undone_or_made():
    def between(wall):
        likelihood = np.full((1, 40, 80), 0.01, np.float32)
        likelihood[..., 39:41] = wall
        return CellSearch(likelihood, np.ones(3), None, ONE_THREAD).cells(Parting())

    results = [between(wall) for wall in np.linspace(0.02, 0.98, 25)]
    kinds = [(int(own.ids().max()), *(edit.is_applied for edit in own.edits)) for own in results]
    assert [*dict.fromkeys(kinds)] == [(1,), (1, True), (2, False), (2,)]
    for own in (own for own in results if own.edits):
        (edit,) = own.edits
        assert edit.voxel[2] in (39, 40)
        assert (edit.length, abs(edit.voxels or edit.size)) == (40, 1600)
        toggled = replace(own, edits=(replace(edit, is_applied=not edit.is_applied),))
        assert toggled.ids().max() == 3 - own.ids().max()


def test_clearances_and_contacts_equal_their_definitions(monkeypatch):
    monkeypatch.setattr("nnunet_dmt.decoding._contacts._SLAB_VOXELS", 3000)
    likelihood, steps = likelihood_of(voronoi((20, 30, 40), 9)), np.array([2, 1, 1.5])
    fragments, is_wall = (
        find_fragments(likelihood, steps, None, ONE_THREAD),
        likelihood > MEMBRANE_FROM,
    )
    outside, inside = (ndimage.distance_transform_edt(side, steps) for side in (~is_wall, is_wall))
    assert_allclose(fragments.clearance, (outside - inside).clip(-FARTHEST, FARTHEST), rtol=1e-5)

    graph, ids = walls_between(fragments, likelihood, steps, None), fragments.ids
    sums = np.zeros((2, ids.max() + 1, ids.max() + 1))
    for axis in range(3):
        own, values = np.moveaxis(ids, axis, 0), np.moveaxis(likelihood, axis, 0)
        pairs, area = tuple(np.sort([own[1:], own[:-1]], axis=0)), steps.prod() / steps[axis]
        np.add.at(sums[0], pairs, area)
        np.add.at(sums[1], pairs, area * np.maximum(values[1:], values[:-1]))
    assert_array_equal(graph.pairs, np.nonzero(np.triu(sums[0], 1)))
    assert_allclose(graph.walls[:2], sums[:, *graph.pairs], rtol=1e-5)
    assert_allclose(graph.regions.size, np.bincount(ids.ravel()) * steps.prod())
