import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nnunetv2.preprocessing.resampling.default_resampling import resample_data_or_seg_to_shape
from nnunetv2.preprocessing.resampling.resample_torch import resample_torch_fornnunet

from made_results import result_of
from nnunet_dmt.bundles import Resampling
from nnunet_dmt.decoding import LabelScheme
from nnunet_dmt.inference import Resampler

shapes = st.tuples(*[st.integers(1, 12)] * 3)
spacings = st.tuples(*[st.sampled_from([0.5, 1.0, 1.5, 4.0])] * 3)
grids = st.tuples(shapes, shapes, spacings, spacings)
separations = st.sampled_from([None, True, False])


def noise(shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


@settings(max_examples=200)
@given(grids, st.integers(0, 5), st.sampled_from([0, 1, 3]), separations)
def test_values_are_nnunets(grid, order, order_z, separate):
    volume = noise(grid[0])
    expected = resample_data_or_seg_to_shape(
        volume[None], *grid[1:], False, order, order_z, separate
    )
    spec = Resampling(order=order, order_z=order_z, separate_z=separate)
    # SciPy's own boundary is only approximate for the highest orders.
    tolerance = 1e-5 if order <= 3 else 1e-3
    np.testing.assert_allclose(
        Resampler.between(spec, *grid).values(volume), expected[0], atol=tolerance
    )


@pytest.mark.parametrize("new", [(150, 3, 67), (2, 200, 301)])
def test_long_axes_are_joined_from_blocks(new):
    volume, unit = noise((70, 131, 140)), (1, 1, 1)
    expected = resample_data_or_seg_to_shape(volume[None], new, unit, unit, order=3)
    resampler = Resampler.between(Resampling(order=3), volume.shape, new, unit, unit)
    np.testing.assert_allclose(resampler.values(volume), expected[0], atol=1e-5)


@settings(max_examples=300)
@given(grids, st.integers(0, 1), separations)
def test_labels_are_nnunets(grid, order, separate):
    volume = np.random.default_rng(0).integers(-1, 3, grid[0], np.int32)
    expected = resample_data_or_seg_to_shape(volume[None], *grid[1:], True, order, 0, separate)[0]
    found = Resampler.between(Resampling(order=order, separate_z=separate), *grid).labels(volume)
    np.testing.assert_array_equal(found, expected)


def test_exact_ties_between_labels_fall_as_in_nnunet():
    volume, unit = np.random.default_rng(0).integers(-1, 3, (12, 12, 12), np.int32), (1, 1, 1)
    expected = resample_data_or_seg_to_shape(volume[None], (6, 6, 6), unit, unit, True, 1)[0]
    resampler = Resampler.between(Resampling(), volume.shape, (6, 6, 6), unit, unit)
    np.testing.assert_array_equal(resampler.labels(volume), expected)


@given(grids, separations)
def test_the_torch_variant_is_nnunets(grid, separate):
    volume = noise(grid[0])
    expected = resample_torch_fornnunet(
        volume[None], *grid[1:], False, 1, force_separate_z=separate
    )
    resampler = Resampler.between(Resampling(method="torch", separate_z=separate), *grid)
    np.testing.assert_allclose(resampler.values(volume), expected[0], atol=2e-5)


@pytest.mark.parametrize("rule", ["argmax", "majority"])
@pytest.mark.parametrize("spacing", [(1, 1, 1), (1, 5, 1)])
def test_the_torch_variants_labels_are_nnunets(rule, spacing):
    volume = np.random.default_rng(0).integers(-1, 3, (12, 10, 14), np.int32)
    grid = ((6, 16, 8), spacing, (1, 1, 1))
    expected = resample_torch_fornnunet(
        volume[None], *grid, True, 1, memefficient_seg_resampling=rule == "majority"
    )
    resampler = Resampler.between(Resampling(method="torch", label_rule=rule), volume.shape, *grid)
    np.testing.assert_array_equal(resampler.labels(volume), expected[0])


@given(grids, st.integers(1, 12), st.sampled_from([None, (2, 7, 1, 300)]))
def test_decoding_slab_by_slab_equals_resampling_and_then_choosing(grid, depth, regions):
    logits = noise((4, *grid[0]))
    resampled = resample_data_or_seg_to_shape(logits, *grid[1:], False, 1, 0, None)
    expected = resampled.argmax(0)
    if regions:
        expected = np.select(list(resampled[::-1] > 0), regions[::-1])

    scheme = LabelScheme({str(n): (n,) for n in regions or (1, 2, 3)}, regions)
    cuts = range(depth, logits.shape[1], depth)
    result = result_of(logits, scheme, Resampler.between(Resampling(), *grid), cuts)
    np.testing.assert_array_equal(result.labels, expected)
