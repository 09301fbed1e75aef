"""Cases small enough to check by eye, and awkward input."""

import numpy as np
import pytest

from nnunet_dmt import DMTError, betti_numbers, morse_mask


def drawn(picture):
    """Digits are tenths of likelihood; a dot is 0."""
    return np.array([[int(c) / 10 for c in row.replace(".", "0")] for row in picture.split()])


def in_a_volume(plane):
    return np.pad(plane[None], ((2, 2), (0, 0), (0, 0)))


RING = drawn("""
    .......
    .99999.
    .9...9.
    .9...3.
    .9...9.
    .99999.
    .......
""")


@pytest.mark.parametrize("structures", ["ridges", "walls"])
def test_a_ring_is_closed_through_its_faint_gap(structures):
    mask = morse_mask(RING, 0.2, structures)
    assert mask[3, 5]
    assert not mask[RING == 0].any()
    assert betti_numbers(mask) == (1, 1)


def test_a_gap_fainter_than_epsilon_leaves_the_ring_open():
    assert not morse_mask(RING, 0.35).any()


def test_a_loop_in_3d_is_a_ridge_but_no_wall():
    loop = in_a_volume(RING)
    np.testing.assert_array_equal(morse_mask(loop, 0.2, "ridges"), loop > 0)
    assert not morse_mask(loop, 0.2, "walls").any()


def test_a_broken_tube_is_bridged_from_peak_to_peak():
    tube = in_a_volume(drawn("........... .789412875. ..........."))
    ridge = np.argwhere(morse_mask(tube, 0.2, "ridges"))
    assert ridge.tolist() == [[2, 1, x] for x in range(3, 8)]


def test_a_sheet_is_walled_across_its_hole():
    volume = np.zeros((5, 7, 7))
    volume[2] = 0.9
    volume[2, 3, 3] = 0.3
    np.testing.assert_array_equal(morse_mask(volume, 0.2, "walls"), volume > 0)
    assert not morse_mask(volume, 0.4, "walls").any()


def test_a_phantom_branch_is_on_a_ridge_until_epsilon_cancels_it():
    vessel = drawn("""
        8889888
        ...2...
        ...3...
        ...6...
        .......
    """)
    assert np.argwhere(morse_mask(vessel, 0.2, "ridges")).tolist() == [[y, 3] for y in range(4)]
    assert not morse_mask(vessel, 0.5, "ridges").any()


@pytest.mark.parametrize("shape", [(1, 1), (5, 6), (1, 1, 1), (4, 5, 6), (0, 3)])
@pytest.mark.parametrize("value", [0.0, 0.5, 1.0])
def test_a_constant_map_has_no_structure(shape, value):
    mask = morse_mask(np.full(shape, value), 0.0)
    assert (mask.shape, mask.dtype, mask.any()) == (shape, bool, False)


@pytest.mark.parametrize("axis", range(3))
def test_a_volume_one_voxel_thick_is_a_plane(axis):
    mask = morse_mask(np.expand_dims(RING, axis))
    np.testing.assert_array_equal(mask.squeeze(axis), morse_mask(RING))


def test_layout_and_dtype_do_not_matter_and_the_input_is_untouched():
    volume = np.random.default_rng(0).integers(0, 9, (6, 7, 8)) / 8
    volume.flags.writeable = False
    expected = morse_mask(volume)
    strided = np.repeat(volume[::-1], 2, axis=2)[::-1, :, ::2]
    dtypes = [volume.astype(dtype) for dtype in ("f2", "f4", ">f4", ">f8")]
    for variant in [np.asfortranarray(volume), strided, volume.tolist(), *dtypes]:
        np.testing.assert_array_equal(morse_mask(variant), expected)
    np.testing.assert_array_equal(morse_mask(RING > 0), morse_mask((RING > 0) * 1.0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0.1, np.nan]],), "NaN"),
        (([[0.1, 1.5]],), "sigmoid"),
        (([[-np.inf, 0.5]],), r"\[0, 1\]"),
        (([0.1, 0.2],), "2D or 3D"),
        (([[1j]],), "real numbers"),
        ((RING, -0.1), "epsilon"),
        ((RING, float("nan")), "epsilon"),
        ((RING, 0.2, "ridge"), "'ridges'"),
        ((np.broadcast_to(0.0, (2000,) * 3),), "Split"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(DMTError, match=message):
        morse_mask(*arguments)
