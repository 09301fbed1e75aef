import numpy as np
import pytest
from scipy import ndimage
from skimage.metrics import adapted_rand_error, variation_of_information

from nnunet_dmt import DMTError, betti_numbers
from nnunet_dmt.metrics import ClassBoxes, score_masks


@pytest.mark.parametrize(("shape", "density"), [((40, 50), 0.45), ((9, 12, 14), 0.7)])
def test_region_scores_agree_with_scikit_image(shape, density):
    rng = np.random.default_rng(0)
    label = rng.random(shape) < density
    prediction = label ^ (rng.random(shape) < 0.05)
    true, predicted = ndimage.label(~label)[0], ndimage.label(~prediction)[0]
    scores = score_masks(prediction, label)
    assert scores.adapted_rand == pytest.approx(1 - adapted_rand_error(true, predicted)[0])
    assert scores.voi == pytest.approx(
        variation_of_information(true[~label], predicted[~label]).sum()
    )


def test_a_broken_line_by_hand():
    label = np.zeros((5, 10), bool)
    label[2] = True
    prediction = label.copy()
    prediction[2, 4:6] = False
    scores = score_masks(prediction, label)
    assert scores.accuracy == pytest.approx(48 / 50)
    assert scores.dice == pytest.approx(16 / 18)
    assert scores.cldice == pytest.approx(2 * 0.8 / 1.8)
    assert scores.voi == pytest.approx(1)
    assert scores.betti_error == scores.betti_matching_error == scores.patch_betti_error == (1, 0)

    ignoring = score_masks(prediction, label, ignore=label & ~prediction)
    assert (ignoring.accuracy, ignoring.dice, ignoring.betti_error) == (1, 1, (0, 0))


def test_empty_and_full_masks_have_defined_scores():
    empty, block = np.zeros((6, 6, 6), bool), np.pad(np.ones((4, 4, 4), bool), 1)
    for mask in (empty, ~empty, block):
        same = score_masks(mask, mask)
        assert (same.accuracy, same.dice, same.cldice) == (1, 1, 1)
        assert (same.adapted_rand, same.voi, same.voi_sum) == (None, None, None)
    for pair in ((empty, block), (block, empty)):
        missed = score_masks(*pair)
        assert (missed.dice, missed.cldice, missed.betti_matching_error) == (0, 0, (1, 0, 0))


def test_patches_follow_the_seed_and_the_size():
    dots = np.random.default_rng(0).random((80, 80)) < 0.02

    def error(**options):
        return score_masks(dots, np.zeros_like(dots), **options).patch_betti_error[0]

    assert error(patch_size=20) == error(patch_size=20) != error(patch_size=20, seed=1)
    assert error(patch_size=1, patches=3000) == pytest.approx(dots.mean(), rel=0.3)
    with pytest.raises(DMTError, match="at least 1"):
        error(patch_size=0)


@pytest.mark.parametrize("width", [2, 3, 4, 6])
@pytest.mark.parametrize("axis", range(3))
def test_cldice_sees_a_missed_tube_of_any_width(width, axis):
    prediction = np.zeros((60, 70, 24), bool)
    prediction[2:58, 3:8, 3:8] = True
    apart, branching = prediction.copy(), prediction.copy()
    apart[2:58, 14 : 14 + width, 14 : 14 + width] = True
    branching[30 : 30 + width, 8:62, 3 : 3 + width] = True
    for label in (apart, branching):
        scores = score_masks(np.moveaxis(prediction, 0, axis), np.moveaxis(label, 0, axis))
        assert scores.cldice == pytest.approx(2 / 3, abs=0.05)


def test_cldice_ignores_the_thickness_of_an_even_tube():
    label = np.pad(np.ones((30, 4, 4), bool), 2)
    core = np.pad(np.ones((30, 2, 2), bool), ((2, 2), (3, 3), (3, 3)))
    assert score_masks(core, label).cldice == 1


@pytest.mark.parametrize(
    "box",
    [np.s_[4:30, 9:33], np.s_[:, 9:20], np.s_[:12, 25:], np.s_[5:9, :, :], np.s_[2:9, :9, 4:]],
)
def test_a_crop_gets_the_scores_of_the_whole(box):
    random = np.random.default_rng(0)
    images = np.zeros((2, 36, 40, 14)[: len(box) + 1], np.uint8)
    for image in images:
        image[box] = 3 * (random.random(image[box].shape) < 0.8)
    crop = ClassBoxes(*images).around([3, 7])
    assert images[0][crop.box].size < images[0].size
    whole = score_masks(*images, patch_size=8)
    cropped = score_masks(*(image[crop.box] for image in images), crop=crop, patch_size=8)
    for score, value in vars(whole).items():
        assert getattr(cropped, score) == pytest.approx(value), score
    masks = images > 0
    corners = np.random.RandomState(0).randint(np.array(masks[0].shape) - 7, size=(100, len(box)))
    patches = [tuple(slice(start, start + 8) for start in corner) for corner in corners]
    errors = [np.subtract(*(betti_numbers(mask[patch]) for mask in masks)) for patch in patches]
    assert cropped.patch_betti_error == pytest.approx(np.abs(errors).mean(axis=0))
