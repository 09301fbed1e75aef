import json
from pathlib import Path

import nibabel
import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk
import tifffile
from numpy.testing import assert_array_equal

from converted import as_nnunet_reads, assert_passes_nnunets_check, description
from drawn_cells import borders, voronoi
from image_files import save_nifti, save_picture
from nnunet_dmt import DMTError
from nnunet_dmt.cases import read_labels
from nnunet_dmt.datasets import convert_dataset
from nnunet_dmt.images import ReadOptions

PLANE, VOLUME = voronoi((60, 70), 14), voronoi((12, 20, 24), 8)


def converted(ids, ending=".tif", **settings):
    for folder in ("images", "labels"):
        Path(folder).mkdir(exist_ok=True)
    scan = np.random.default_rng(0).integers(0, 255, ids.shape[: 2 if ending == ".png" else 3])
    tifffile.imwrite("images/a.tif", scan.astype(np.uint8), metadata={"axes": "ZYX"[-scan.ndim :]})
    if ending == ".tif":
        tifffile.imwrite("labels/a.tif", ids, metadata={"axes": "ZYX"[-ids.ndim :]})
    elif ending == ".png":
        save_picture(Path("labels/a.png"), ids)
    elif ending == ".nii":
        nibabel.save(nibabel.Nifti1Image(ids.T, np.eye(4), dtype=ids.dtype), "labels/a.nii")
    else:
        sitk.WriteImage(sitk.GetImageFromArray(ids), f"labels/a{ending}")
    return convert_dataset("images", "labels", 1, **{"instances": True} | settings)


def labels_and_ids(result):
    (file,) = result.folder.glob("cellsTr/a.[!j]*")
    return as_nnunet_reads(result)[1].squeeze(), read_labels(file).array.squeeze()


def is_same_partition(one, other):
    pairs = np.unique(np.stack([one.ravel(), other.ravel()]), axis=1)
    return pairs.shape[1] == len(np.unique(one)) == len(np.unique(other))


@pytest.mark.parametrize("ids", [PLANE, VOLUME])
def test_membranes_take_a_voxel_from_both_cells_and_the_ids_are_kept(ids):
    result = converted(ids)
    labels, kept = labels_and_ids(result)
    assert_array_equal(labels, borders(ids))
    assert_array_equal(kept, ids)
    assert (description(result)["labels"], result.cells) == (
        {"background": 0, "membrane": 1},
        ids.max(),
    )
    assert_passes_nnunets_check(result.folder)
    preview = np.asarray(PIL.Image.open(result.folder / "preview.png"))
    assert len(np.unique(preview[650:850, 10:290].argsort(axis=-1).reshape(-1, 3), axis=0)) > 2


@pytest.mark.parametrize("ending", [".tif", ".nii", ".nrrd", ".mha"])
@pytest.mark.parametrize(
    "first", [np.uint64(2**64 - 20), np.int64(2**53), np.int64(-4), np.uint32(2**31)]
)
def test_ids_of_any_width_stay_apart(ending, first):
    ids = first + VOLUME.astype(first.dtype) * first.dtype.type(1 if first > 0 else -1)
    labels, kept = labels_and_ids(converted(ids, ending))
    assert_array_equal(labels, borders(VOLUME))
    assert is_same_partition(kept, VOLUME)


def test_more_ids_than_a_png_holds_and_a_colour_for_each_cell():
    ids = np.arange(1, 260**2 + 1, dtype=np.uint32).reshape(260, 260).repeat(2, 0).repeat(2, 1)
    colours = np.stack([ids >> 16, ids >> 8, ids], axis=-1).astype(np.uint8)
    assert is_same_partition(labels_and_ids(converted(colours, ".png", parts=1))[1], ids)


@pytest.mark.parametrize("axis", [0, 2])
def test_thick_sections_get_membranes_only_within_each(axis):
    result = converted(
        VOLUME, options=ReadOptions(spacing="z=40,xy=4nm" if axis == 0 else "x=40,zy=4nm")
    )
    within = tuple(other for other in range(3) if other != axis)
    assert_array_equal(labels_and_ids(result)[0], borders(VOLUME, within))


def test_thick_sections_with_no_spacing_get_a_warning():
    result = converted(voronoi((12, 60, 60), 80, spacing=(10, 1, 1)))
    assert any("faster along z" in note and "--spacing" in note for note in result.notes)


def test_thin_zeros_are_walls():
    result = converted(PLANE * ~borders(PLANE))
    assert_array_equal(labels_and_ids(result)[0], borders(PLANE))
    assert "ignore" not in description(result)["labels"]


@pytest.mark.parametrize(("blank", "settings"), [(0, {}), (2**64 - 1, {"ignore": 2**64 - 1})])
def test_an_unlabelled_part_is_ignored_and_gets_no_membrane(blank, settings):
    ids = PLANE.astype(np.uint64)
    ids[:, 50:] = blank
    result = converted(ids, **settings)
    labels, kept = labels_and_ids(result)
    assert description(result)["labels"]["ignore"] == 2
    assert_array_equal(labels[:, :50], borders(PLANE[:, :50]))
    assert (labels[:, 50:] == 2).all()
    assert not kept[:, 50:].any()


@pytest.mark.parametrize("zero", [None, "unlabelled"])
@pytest.mark.parametrize("step", [2, 5])
def test_where_only_some_slices_are_labelled_the_others_are_left_out(zero, step):
    ids, expected = np.zeros_like(VOLUME), np.full(VOLUME.shape, 2)
    ids[::step], expected[::step] = VOLUME[::step], borders(VOLUME, (1, 2))[::step]
    assert_array_equal(labels_and_ids(converted(ids, zero=zero))[0], expected)


def test_among_unlabelled_zeros_only_the_gaps_between_cells_are_membranes():
    ids = np.zeros((30, 40), np.uint8)
    ids[:15, :10], ids[:15, 13:20], ids[:15, 20:30] = 1, 2, 3
    expected = np.where(ids, 0, 2)
    expected[:15, 10:13] = expected[:15, 19:21] = 1
    assert_array_equal(labels_and_ids(converted(ids, zero="unlabelled"))[0], expected)


def test_doubtful_values_get_a_note():
    notes = " ".join(converted(np.where(PLANE == 1, -1, PLANE), ignore=99).notes)
    assert "-1 was taken for a cell" in notes
    assert "No label file holds the value 99" in notes
    renumbered = VOLUME + 10 * np.arange(len(VOLUME))[:, None, None]
    assert any("100% of it is membrane" in n for n in converted(renumbered, overwrite=True).notes)


def test_wide_zeros_around_cells_that_do_not_touch_are_asked_about():
    ids = np.zeros((60, 70), np.uint8)
    ids[5:15, 5:15], ids[40:50, 40:50] = 1, 2
    with pytest.raises(DMTError, match=r"a\.tif has wide areas of 0.*--zero"):
        converted(ids)
    with pytest.raises(DMTError, match="No two cells touch"):
        converted(ids, zero="unlabelled")
    for zero, expected in (("wall", ids == 0), ("cell", borders(ids))):
        assert_array_equal(labels_and_ids(converted(ids, zero=zero, overwrite=True))[0], expected)


@pytest.mark.parametrize(
    ("ids", "settings", "cause"),
    [
        (borders(PLANE).astype(np.uint8) * 255, {"zero": "wall"}, "leave out --instances"),
        (PLANE + np.float32(0.5), {}, "fractions"),
        (np.float32(PLANE * 2**24), {}, "too large for float32"),
        (np.random.default_rng(0).integers(0, 255, (40, 40), np.uint8), {}, "images first"),
        (PLANE, {"invert": True}, "not with --labels"),
        (PLANE, {"options": ReadOptions(threshold=1)}, "one id of all"),
        (voronoi((90, 90), 300), {"instances": False}, "give --instances"),
    ],
)
def test_what_holds_no_ids_is_refused(ids, settings, cause):
    with pytest.raises(DMTError, match=cause):
        converted(ids, **settings)


def test_without_the_flag_ids_get_a_message_that_names_it():
    walled = PLANE * ~borders(PLANE)
    assert any("--instances" in note for note in converted(walled, instances=False).notes)
    tifffile.imwrite("images/b.tif", tifffile.imread("images/a.tif"))
    tifffile.imwrite("labels/b.tif", (PLANE + 14) * (walled > 0))
    with pytest.raises(DMTError, match=r"in one file only.*--instances"):
        convert_dataset("images", "labels", 2)
    named = {f"organ{value}": value for value in range(1, 29)}
    assert not any(
        "--instances" in note
        for note in convert_dataset("images", "labels", 2, classes=named).notes
    )


def test_ids_in_another_orientation_lie_on_their_image():
    save_nifti(Path("images/a.nii"), np.random.default_rng(0).random(VOLUME.shape), np.eye(4))
    mirror = np.diag([-1.0, 1, 1, 1])
    mirror[0, 3] = VOLUME.shape[2] - 1
    save_nifti(Path("labels/a.nii"), VOLUME[..., ::-1], mirror)
    result = convert_dataset("images", "labels", 1, instances=True)
    assert_array_equal(labels_and_ids(result)[1], VOLUME)
    assert json.loads((result.folder / "dataset.json").read_text())["nnunet_dmt"]["instances"]
