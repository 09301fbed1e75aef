import gudhi
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from nnunet_dmt import DMTError, betti_numbers
from nnunet_dmt.metrics import betti_with_and_without_specks, component_runs
from random_masks import masks

connectivities = st.sampled_from(["full", "face"])


def gudhi_betti(mask, connectivity):
    cells = "top_dimensional_cells" if connectivity == "full" else "vertices"
    cubical = gudhi.CubicalComplex(**{cells: np.pad(1.0 - mask, 1, constant_values=1)})
    cubical.compute_persistence(homology_coeff_field=2)
    return tuple(cubical.persistent_betti_numbers(0.5, 0.5)[: mask.ndim])


def components(mask, full):
    structure = ndimage.generate_binary_structure(mask.ndim, mask.ndim if full else 1)
    return ndimage.label(mask, structure)[0]


@settings(max_examples=300)
@given(masks(long_rows=True), connectivities)
def test_agrees_with_gudhi(drawn, connectivity):
    assert betti_numbers(drawn[0], connectivity) == gudhi_betti(drawn[0], connectivity)


@given(masks(long_rows=True), connectivities, st.integers(0, 6))
def test_without_specks_equals_cleaning_with_scipy(drawn, connectivity, size):
    mask, full = drawn[0], connectivity == "full"
    parts = components(mask, full)
    clean = mask & (np.bincount(parts.ravel())[parts] > size)
    gaps = components(np.pad(~clean, 1, constant_values=True), not full)
    pinholes = (np.bincount(gaps.ravel())[gaps] <= size) & (gaps > 1)
    clean |= pinholes[(slice(1, -1),) * mask.ndim]
    assert betti_with_and_without_specks(mask, size, connectivity) == (
        gudhi_betti(mask, connectivity),
        gudhi_betti(clean, connectivity),
    )


@given(masks(long_rows=True), connectivities)
def test_runs_paint_scipys_components(drawn, connectivity):
    mask = drawn[0]
    painted = np.zeros(mask.shape, int)
    for row, start, stop, component in zip(*component_runs(mask, connectivity)[:4], strict=True):
        painted.reshape(-1, mask.shape[-1])[row, start:stop] = component + 1
    np.testing.assert_array_equal(painted, components(mask, connectivity == "full"))


def test_shapes_with_known_answers():
    shell = np.ones((3, 3, 3))
    shell[1, 1, 1] = 0
    assert betti_numbers(shell) == (1, 0, 1)
    assert betti_numbers(shell[1]) == (1, 1)
    assert betti_numbers(shell[1:2]) == (1, 1, 0)
    assert betti_numbers(np.zeros((0, 4))) == (0, 0)
    assert betti_numbers(np.eye(3), "face") == (3, 0)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int16, ">i4", np.float32])
def test_any_dtype_and_memory_order(dtype):
    mask = np.random.default_rng(0).random((6, 9, 70)) < 0.6
    expected = gudhi_betti(mask, "full")
    for view in (mask, np.asfortranarray(mask), mask[::-1, :, ::-1], mask.transpose(2, 0, 1)):
        assert betti_numbers(view.astype(dtype, copy=False)) == expected


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((np.zeros(3),), "2 or 3 axes"),
        ((np.full((2, 2), 0.3),), "Threshold"),
        ((np.full((2, 2), np.nan),), "NaN"),
        ((np.eye(2), 26), "'full' or 'face'"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(DMTError, match=cause):
        betti_numbers(*arguments)
