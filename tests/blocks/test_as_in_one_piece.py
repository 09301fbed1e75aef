"""Wherever the borders of blocks fall, the result is that of one piece."""

from dataclasses import replace
from unittest.mock import patch

import nibabel
import numpy as np
import pytest
import yaozarrs
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage, special

from container_files import save_ome_zarr
from dmt_export import export_bundle
from drawn_cells import likelihood_of, voronoi
from grey_models import EVEN, PER_LOGIT, fading_membranes, fading_vessels, write_grey_model
from in_blocks import both_ways, predicted
from nnunet_dmt import Predictor
from nnunet_dmt.blocks._store import Store
from nnunet_dmt.cases import read_image
from nnunet_dmt.decoding import Decoding
from nnunet_dmt.inference import DecodingPlan
from nnunet_dmt.metrics import SPECK_VOXELS, betti_with_and_without_specks, score_cells
from nnunet_dmt.reports import CellSums, cell_table
from pretended_gpu import as_on_a_gpu
from reviewed_cases import broken_vessels
from tiny_models import blobs, tiny_bundle


@pytest.fixture(scope="module")
def plain(grey_bundle):
    return Predictor(grey_bundle, threads=1, reconnect=False)


def agreement(one, other, name=None):
    return (one.voxels(name) == other.voxels(name)).mean()


@settings(max_examples=12, phases=[Phase.generate])
@given(
    shape=st.tuples(*[st.integers(1, 21)] * 3),
    side=st.integers(8, 12),
    share=st.sampled_from([0.1, 0.3, 0.6, 0.8]),
    connectivity=st.sampled_from(["full", "face"]),
    seed=st.integers(0, 99),
)
def test_betti_numbers_are_exact(plain, tmp_path_factory, shape, side, share, connectivity, seed):
    mask = np.random.default_rng(seed).random(shape) < share
    image, folder = np.where(mask, 90, 10).astype(np.uint8), tmp_path_factory.getbasetemp()
    _, parts = both_ways(plain, image, folder, side, connectivity=connectivity, suspects=False)
    np.testing.assert_array_equal(parts.voxels(), mask)
    counts = parts.record["classes"]["vessel"]
    expected = betti_with_and_without_specks(mask, 10, connectivity)
    assert (*counts["betti"], *counts["betti_without_specks"]) == sum(expected, ())


MODELS = {
    "masked": {"plan": {"use_mask_for_norm": [True]}, "spacing": (4.0, 1.0, 1.0)},
    "two channels": {"normalization": ["RescaleTo01Normalization", "CTNormalization"]},
    "turned": {"reader": "NibabelIOWithReorient", "transpose": (1, 2, 0), "folds": (0, 1)},
    "slice by slice": {"configuration": "2d", "labels": {"background": 0, "a": 1, "b": 2}},
    "cascade": {"configuration": "3d_cascade_fullres"},
}


@pytest.mark.parametrize("kind", MODELS)
def test_the_labels_are_those_of_the_whole_volume(tmp_path, kind):
    bundle = tiny_bundle(tmp_path, mirror_axes=(0,), **MODELS[kind])
    image = np.pad(blobs((22, 41, 37)), ((2, 0), (0, 3), (5, 1)))
    image[8:14, 10:30, 10:20] = image[:5, :9] = 0
    voxels = np.stack([image, image[::-1]]) if kind == "two channels" else image
    affine = np.diag([-0.8, 1.3, 3.0 if kind == "masked" else 1.1, 1])[:, [1, 0, 2, 3]]
    nibabel.save(nibabel.Nifti1Image(voxels.T, affine), source := tmp_path / "a.nii.gz")
    whole, parts = both_ways(Predictor(bundle, threads=1), source, tmp_path, 16, suspects=False)
    assert 0.02 < (whole.voxels() > 0).mean() < 0.98
    assert agreement(whole, parts) >= 0.9999
    assert parts.record["intensities"] == whole.record["intensities"]
    yaozarrs.validate_zarr_store(str(parts.folder / "a.ome.zarr"))


@pytest.mark.parametrize("make", [Predictor, as_on_a_gpu])
def test_fast_prediction_deals_the_same_passes(volume_bundle, tmp_path, make):
    predictor = make(volume_bundle, fast=True, precision="full")
    whole, parts = both_ways(
        predictor, blobs((30, 41, 37)), tmp_path, 21, (1000,) * 3, suspects=False
    )
    assert agreement(whole, parts) >= 0.9999


def listed(outcome, key="edits"):
    return {own["id"]: own["kind"] for own in outcome.record[key] if own["kind"] == "bridge"}


@settings(max_examples=6, phases=[Phase.generate])
@given(
    seed=st.integers(0, 99),
    side=st.integers(24, 60),
    decoding=st.sampled_from(
        [
            None,
            Decoding(method="tubes"),
            Decoding(method="tubes", least_chance=0.2, threshold=0.35),
            Decoding(method="filter", threshold=0.6),
        ]
    ),
)
def test_reconnecting_and_tracing_give_one_graph(
    grey_bundle, tmp_path_factory, seed, side, decoding
):
    predictor = Predictor(grey_bundle, threads=1)
    predictor.pipeline = replace(predictor.pipeline, plan=DecodingPlan({"vessel": decoding}))
    image, folder = fading_vessels(seed, (20, 60, 150))[0], tmp_path_factory.getbasetemp()
    whole, parts = both_ways(predictor, image, folder, side, centrelines=True)
    assert agreement(whole, parts, "unedited/a.ome.zarr") >= 0.9999
    assert agreement(whole, parts) >= 0.9995
    ours, theirs = (own.record["classes"]["vessel"] for own in (parts, whole))
    assert ours["betti"][0] == theirs["betti"][0] < theirs["unedited_betti"][0]
    assert ours["betti"] == list(betti_with_and_without_specks(parts.voxels(), 0)[0])
    assert len(listed(parts)) == pytest.approx(len(listed(whole)), rel=0.1)
    ours, theirs = (own.record["centrelines"]["vessel"] for own in (parts, whole))
    assert ours["components"] == theirs["components"]
    assert ours["length"] == pytest.approx(theirs["length"], rel=0.01)
    assert len(parts.rows("branches.csv")) == ours["branches"]
    assert parts.record["signs"]["vessel"] == pytest.approx(whole.record["signs"]["vessel"], 1e-3)


@settings(max_examples=4, phases=[Phase.generate])
@given(seed=st.integers(0, 99), side=st.integers(12, 20))
def test_each_piece_has_one_graph_however_close_the_next(plain, tmp_path_factory, seed, side):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(6, 36, 36)), 1.2)
    image = np.where(field > field.std(), 90, 10).astype(np.uint8)
    source = save_ome_zarr((folder := tmp_path_factory.mktemp("pieces")) / "a.ome.zarr", image)
    # So little context makes neighbours trace differently, as vessels thicker than the margin do.
    with patch.object(Store, "margin", return_value=np.full(3, 6)):
        parts = predicted(plain, source, folder / "out", side, centrelines=True, suspects=False)
    sizes = np.bincount(ndimage.label(image > 50, np.ones((3, 3, 3)))[0].ravel())[1:]
    assert parts.record["centrelines"]["vessel"]["components"] == np.sum(sizes > SPECK_VOXELS) > 3


def test_a_thin_vessel_through_many_blocks_is_no_speck_in_any(grey, tmp_path):
    image = np.full((12, 40, 300), 5, np.uint8)
    image[2:10, 2:10], image[6, 25], image[6, 35, 100:120] = 100, 100, 100
    whole, parts = both_ways(grey, image, tmp_path, 16)
    assert agreement(whole, parts) == 1
    assert parts.voxels()[6, 25].all() and not parts.voxels()[6, 35].any()


@pytest.mark.parametrize("value", [0, 100])
def test_nothing_or_one_voxel_is_no_fault(grey, tmp_path, value):
    image = np.zeros((6, 20, 20), np.uint8)
    image[3, 9, 9] = value
    whole, parts = both_ways(grey, image, tmp_path, 10, centrelines=True)
    assert parts.record["classes"] == whole.record["classes"]


def test_suspects_are_found_across_borders(plain, tmp_path):
    whole, parts = both_ways(plain, broken_vessels(), tmp_path, 31, pictures=True)
    ids = [[own["id"] for own in each.record["suspects"]] for each in (whole, parts)]
    assert len(ids[0]) > 2 and set(ids[0]) == set(ids[1])
    assert "data:image" in (parts.folder / "report.html").read_text("utf-8")


def test_a_plane_of_sheets_is_closed_as_in_one_piece(tmp_path):
    trained = write_grey_model(tmp_path / "trained", "2d", spacing=(0.5, 0.5))
    predictor = Predictor(export_bundle(trained, tmp_path / "bundle").path, reconnect=True)
    whole, parts = both_ways(predictor, fading_membranes(0, 200)[0][0], tmp_path, 70, pictures=True)
    assert "wall" in {edit["kind"] for edit in parts.record["edits"]}
    assert agreement(whole, parts) >= 0.9995
    assert parts.record["classes"]["vessel"]["betti"] == whole.record["classes"]["vessel"]["betti"]


@pytest.mark.parametrize("thick", [1, 10])
def test_cells_are_those_of_the_whole_volume(tmp_path, thick):
    ids = voronoi((60 // thick + 4, 70, 150), 25, spacing=(thick, 1, 1))
    likelihood = likelihood_of(ids, axes=(1, 2) if thick > 1 else None)
    image = EVEN + PER_LOGIT * special.logit(likelihood)
    trained = write_grey_model(tmp_path / "trained", spacing=(0.5 * thick, 0.5, 0.5))
    predictor = Predictor(export_bundle(trained, tmp_path / "bundle").path, cells=True)
    whole, parts = both_ways(predictor, image, tmp_path, 50, (500 * thick, 500, 500), pictures=True)
    ours, theirs = (own.voxels("cells/a.ome.zarr") for own in (parts, whole))
    assert parts.record["cells"]["count"] == whole.record["cells"]["count"] >= 20
    assert score_cells(ours, theirs).voi < 0.01
    grid = read_image(parts.folder / "cells/a.ome.zarr")
    table = (parts.folder / "cells/a.csv").read_bytes().decode()
    assert table == cell_table([CellSums.of(ours, grid)], grid)
