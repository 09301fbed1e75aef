import json
from contextlib import suppress

import nibabel
import numpy as np
import pytest
import tifffile
from nnunetv2.utilities.label_handling.label_handling import LabelManager
from numpy.testing import assert_allclose, assert_array_equal

from converted import as_nnunet_reads, assert_passes_nnunets_check, description
from image_files import AFFINE, VOLUME, save_nifti, save_picture, save_series
from nnunet_dmt import DMTError
from nnunet_dmt.cases import read_labels
from nnunet_dmt.datasets import _convert, convert_dataset
from nnunet_dmt.images import ReadOptions

MASK = (VOLUME % 4 == 0).astype(np.uint8)
THREE = VOLUME % 3


@pytest.fixture
def convert(tmp_path):
    """Convert cases a, b, ... that have the given label arrays."""

    def convert_labels(*labels, **settings):
        for name, label in zip("abcdefgh", labels, strict=False):
            save_nifti(tmp_path / f"images/{name}.nii")
            save_nifti(tmp_path / f"labels/{name}.nii", label)
        return convert_dataset("images", "labels", 1, **settings)

    return convert_labels


@pytest.mark.parametrize(
    ("stored", "settings", "expected", "values"),
    [
        (MASK * 255, {}, MASK, [0, 255]),
        (MASK.astype(np.float32), {}, MASK, [0, 1]),
        (255 - MASK * 255, {"invert": True}, MASK, [255, 0]),
        (255 - MASK * 255, {"classes": {"wall": 0, "background": 255}}, MASK, [255, 0]),
        (np.uint16([0, 7, 1000])[THREE], {}, THREE, [0, 7, 1000]),
        (THREE, {"classes": {"vein": 2, "artery": 1}}, (3 - THREE) % 3, [0, 2, 1]),
        (THREE, {"classes": {"vessel": (2, 1)}}, THREE > 0, [0, 2]),
        (np.int16([0, 5, -1])[THREE], {"ignore": -1}, THREE, [0, 5]),
        (VOLUME, {"options": ReadOptions(threshold=128)}, VOLUME >= 128, [0, 255]),
    ],
)
def test_label_values_are_mapped_and_recorded(convert, stored, settings, expected, values):
    result = convert(stored, **settings)
    assert_array_equal(as_nnunet_reads(result)[1], expected)
    content = description(result)
    assert content["nnunet_dmt"]["label_values"] == {str(i): v for i, v in enumerate(values)}
    manager = LabelManager(content["labels"], None)
    assert manager.all_labels == list(range(len(values)))
    assert manager.ignore_label == (2 if "ignore" in settings else None)


def test_whites_are_one_class_and_small_values_are_not(convert):
    result = convert(MASK * 255, MASK * 254, MASK * 255, 0 * MASK)
    assert result.classes == {"background": [0], "foreground": [255, 254]}
    assert_array_equal(as_nnunet_reads(result, "b")[1], MASK)
    assert "255 and 254" in result.notes[0]
    assert len(convert(MASK, MASK * 2, MASK, MASK, overwrite=True).classes) == 3


def test_overlapping_classes_become_regions(convert):
    content = description(convert(THREE * 2, classes={"organ": (2, 4), "lesion": 4}))
    assert content["labels"] == {"background": 0, "organ": [1, 2], "lesion": 2}
    manager = LabelManager(content["labels"], content["regions_class_order"])
    regions = np.stack([THREE > 0, THREE == 2]).astype(np.float32)
    assert_array_equal(manager.convert_probabilities_to_segmentation(regions), THREE)


@pytest.mark.parametrize(
    ("stored", "settings", "cause"),
    [
        (THREE, {"classes": {"a": 1}}, r"a\.nii holds the values \[2\]"),
        (MASK, {"classes": {"a": 1, "b": 2}}, "No label file holds the class b=2"),
        (MASK, {"classes": {"a": 0}}, "background=255"),
        (MASK, {"classes": {"a": 1}, "ignore": 1}, "two meanings"),
        (THREE, {"classes": {"lesion": 2, "organ": (1, 2)}}, "largest to the smallest"),
        (THREE, {"invert": True}, "two values"),
        (MASK + 1, {}, "what is background"),
        (0 * MASK, {}, "all 0"),
        (MASK[1:], {}, "different grids"),
        (MASK, {"test": 1}, "too small to cut"),
        (MASK, {"channel_names": ["T1", "T2"]}, "one name for each"),
    ],
)
def test_refusals_write_nothing(convert, tmp_path, stored, settings, cause):
    with pytest.raises(DMTError, match=cause):
        convert(stored, **settings)
    assert not (tmp_path / "nnUNet_raw").exists()


def test_every_faulty_case_is_listed(convert):
    with pytest.raises(DMTError, match=r"(?s)2 of 3 cases.*a\.nii.*c\.nii"):
        convert(MASK[1:], MASK, MASK / 2)


def test_likely_inverted_masks_get_a_hint(convert):
    assert any("--invert" in note for note in convert(1 - MASK).notes)


@pytest.mark.parametrize(("test", "count"), [(2, 2), (0.25, 1), ("a,[cd]", 3)])
def test_held_out_cases_keep_the_values_of_predictions(convert, test, count):
    result = convert(*[MASK * 255] * 4, test=test)
    assert len(result.test_cases) == count
    assert description(result)["numTraining"] == 4 - count
    assert len(list(result.folder.glob("imagesTr/*"))) == 4 - count
    for name in result.test_cases:
        labels = read_labels(result.folder / f"labelsTs/{name}.nii.gz")
        assert_array_equal(labels.array[0], MASK * 255)


def test_turned_volumes_give_nnunet_one_anatomy(tmp_path):
    turns = {"images": [[2, -1], [0, 1], [1, -1]], "labels": [[1, 1], [0, -1], [2, 1]]}
    for (folder, turn), voxels in zip(turns.items(), (VOLUME, MASK), strict=True):
        turned = nibabel.Nifti1Image(voxels.T, AFFINE).as_reoriented(np.array(turn))
        save_nifti(tmp_path / folder / "a.nii", turned.dataobj.T, turned.affine)
    image, label, spacing = as_nnunet_reads(convert_dataset("images", "labels", 1))
    assert_array_equal(image[0], VOLUME)
    assert_array_equal(label, MASK)
    assert spacing == [2, 0.75, 0.5]


def test_dicom_with_a_nifti_label(tmp_path):
    save_series(tmp_path / "images/a")
    save_nifti(tmp_path / "labels/a.nii", MASK, AFFINE * (-1, -1, 1, 1))
    image, label, _ = as_nnunet_reads(convert_dataset("images", "labels", 1))
    assert_array_equal(image[0], VOLUME[:, ::-1, ::-1])
    assert_array_equal(label, MASK[:, ::-1, ::-1])


def test_channel_files_and_awkward_names(tmp_path):
    for name in ("Zoë v1.2", "Zoe v1_2"):
        save_nifti(tmp_path / f"images/{name}_0000.nii")
        save_nifti(tmp_path / f"images/{name}_0001.nii", VOLUME / 2)
        save_nifti(tmp_path / f"labels/{name}.nii", MASK)
    result = convert_dataset("images", "labels", 1, channel_names=["T1", "T2"], name="my set")
    assert result.folder.name == "Dataset001_my_set"
    assert result.training_cases == ["Zoe_v1_2", "Zoe_v1_2-2"]
    assert_array_equal(as_nnunet_reads(result, "Zoe_v1_2")[0], [VOLUME, VOLUME / 2])
    assert "Zo" not in json.dumps(description(result))


@pytest.mark.parametrize(
    ("voxels", "spacing", "expected"),
    [
        (VOLUME, None, (1, 1, 1)),
        (VOLUME[:3].astype(np.int16), "z=50,y=4,x=2nm", (50e-6, 4e-6, 2e-6)),
        (VOLUME[0].astype(np.uint16) * 999, None, (999, 1, 1)),
        (VOLUME[0] / 7, None, (999, 1, 1)),
        (VOLUME[0], "y=2,x=1um", (1.998, 0.002, 0.001)),
    ],
)
def test_tiffs_reach_nnunet_with_their_spacing(tmp_path, voxels, spacing, expected):
    mask = voxels > voxels.mean()
    tifffile.imwrite("a.tif", voxels, photometric="minisblack")
    tifffile.imwrite("a_mask.tif", mask, photometric="minisblack")
    result = convert_dataset(".", ".", 1, options=ReadOptions(spacing=spacing))
    image, label, found = as_nnunet_reads(result)
    assert_array_equal(image.squeeze(), voxels.astype(np.float32))
    assert_array_equal(label.squeeze(), mask)
    assert_allclose(found, expected)
    assert description(result)["nnunet_dmt"]["spacing_known"] == bool(spacing)


def test_a_case_without_spacing_takes_the_others(tmp_path):
    for name, voxels in {"a": VOLUME, "b": VOLUME, "a_seg": MASK, "b_seg": MASK}.items():
        tifffile.imwrite(f"{name}.tif", voxels)
    (tmp_path / "b.json").write_text('{"spacing": [0.005, 0.001, 0.001]}')
    result = convert_dataset(".", ".", 1)
    assert as_nnunet_reads(result)[2] == [0.005, 0.001, 0.001]
    assert "a: It gives no voxel size; the others' median" in result.notes[0]


def test_a_wrong_unit_among_the_cases_is_refused(convert, tmp_path):
    for folder, voxels in (("images", VOLUME), ("labels", MASK)):
        save_nifti(tmp_path / folder / "z.nii", voxels, AFFINE * (1000, 1000, 1000, 1))
    with pytest.raises(DMTError, match=r"z\.nii differs 1000-fold"):
        convert(MASK, MASK)


def test_colour_pictures_follow_the_channel_rule(tmp_path):
    save_picture(tmp_path / "images/a.png", np.dstack([*VOLUME[:3], VOLUME[0] * 0 + 255]))
    save_picture(tmp_path / "images/b.bmp", VOLUME[4])
    for name in "ab":
        save_picture(tmp_path / f"labels/{name}.png", MASK[0] > 0)
    result = convert_dataset("images", "labels", 1)
    assert_array_equal(as_nnunet_reads(result, "a")[0][:, 0], VOLUME[:3])
    assert_array_equal(as_nnunet_reads(result, "b")[0][:, 0], [VOLUME[4]] * 3)
    green = convert_dataset("images", "labels", 2, options=ReadOptions(channel="green"))
    assert_array_equal(as_nnunet_reads(green, "a")[0][:, 0], VOLUME[1:2])
    assert description(green)["nnunet_dmt"]["channel"] == "green"


def test_a_dataset_is_replaced_only_on_request_and_only_whole(convert, monkeypatch):
    first = convert(MASK, name="first")
    with pytest.raises(DMTError, match="--overwrite"):
        convert(THREE, name="second")
    with pytest.raises(DMTError, match="would delete the input"):
        convert_dataset(first.folder / "imagesTr", first.folder / "labelsTr", 1, overwrite=True)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_convert, "write_json", interrupt)
        convert(THREE, overwrite=True)
    assert list(first.folder.parent.iterdir()) == [first.folder]
    assert_array_equal(as_nnunet_reads(first)[1], MASK)
    assert convert(THREE, overwrite=True).folder == first.folder
    assert_array_equal(as_nnunet_reads(first)[1], THREE)


def test_an_archive_beside_a_dataset_does_not_take_its_number(convert):
    folder = convert(MASK).folder
    archive = folder.with_suffix(".zip")
    archive.write_bytes(b"mine")
    assert convert(THREE, overwrite=True).folder == folder
    assert archive.read_bytes() == b"mine"


def test_command_line(run, tmp_path):
    save_nifti(tmp_path / "in/a.nii")
    save_nifti(tmp_path / "in/a_seg.nii", THREE)
    done = run("dmt-cli", "convert", "in", "--dataset", 7, "--labels", "[b]artery=1, vein=2")
    assert "[b]artery=1, vein=2" in done.stdout
    assert (tmp_path / "nnUNet_data/nnUNet_raw/Dataset007_in/labelsTr/a.nii.gz").exists()
    assert "--overwrite" in run("dmt-cli", "convert", "in", "--dataset", 7, expect=1).stderr
    assert "--dataset" in run("dmt-cli", "convert", "in", "in", expect=2).stderr
    run("dmt-cli", "convert", "in", "--dataset", 8, "--spacing", "1,1,5", expect=2)

    for number, plane in enumerate(VOLUME):
        save_picture(tmp_path / f"slices/{number}.tif", plane)
    run("dmt-cli", "convert", "slices", "volume.nii.gz", "--spacing", "z=3,xy=0.5")
    assert nibabel.load("volume.nii.gz").header.get_zooms() == (0.5, 0.5, 3)
    assert_array_equal(nibabel.load("volume.nii.gz").get_fdata().T, VOLUME)


def test_each_image_of_a_folder_changes_format_or_fails_alone(run, tmp_path):
    save_series(tmp_path / "in/even")
    save_series(tmp_path / "in/gap", depths=[0, 2, 6], series=2)
    done = run("dmt-cli", "convert", "in", "out", "--to", "nifti", expect=1)
    assert "1 missing slice" in done.stderr
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["even.nii.gz"]
    assert_array_equal(nibabel.load("out/even.nii.gz").get_fdata().T, VOLUME)


@pytest.mark.parametrize(
    ("images", "labels", "settings", "cases", "shares"),
    [
        ("isbi2012/image", "isbi2012/label", {"invert": True}, 30, (0.15, 0.3)),
        ("chase_db1", "chase_db1", {"label_suffix": "_1stHO"}, 28, (0.04, 0.1)),
        ("vesselnn/denoised", "vesselnn/labels", {}, 9, (0.01, 0.3)),
        ("msd_hippocampus/images", "msd_hippocampus/labels", {}, 41, (0.03, 0.08)),
    ],
)
def test_real_sets_pass_nnunets_check(data, images, labels, settings, cases, shares):
    result = convert_dataset(data / images, data / labels, 1, **settings)
    assert len(result.training_cases) == cases
    label = as_nnunet_reads(result, result.training_cases[0])[1]
    assert shares[0] < np.mean(label > 0) < shares[1]
    assert_passes_nnunets_check(result.folder)


@pytest.mark.parametrize(
    ("image", "label", "values", "settings"),
    [
        ("images/{}.png", "labels/{}.png", (255, 0), {"invert": True}),
        (
            "images/Eye_{}L.jpg",
            "images/Eye_{}L_1stHO.png",
            (False, True),
            {"label_suffix": "_1stHO"},
        ),
        ("images/mouse{}_denoised.tif", "labels/mouse{}_labels_v2.tif", (0, 255), {}),
        ("images/brain_{}.nii.gz", "labels/brain_{}.nii.gz", (0.0, 1.0, 2.0), {}),
    ],
)
def test_sets_laid_out_like_public_ones_pass_nnunets_check(
    tmp_path, image, label, values, settings
):
    def save(name, array):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        if path.suffix == ".tif":
            tifffile.imwrite(path, array)
        else:
            (save_nifti if path.suffix == ".gz" else save_picture)(path, array)

    values = np.array(values, np.uint8 if type(values[0]) is int else None)
    classes = THREE % len(values) if label.endswith((".tif", ".gz")) else THREE[0] % 2
    for number in range(3):
        voxels = (VOLUME if classes.ndim == 3 else VOLUME[0]) + number
        if image.endswith(".jpg"):
            voxels = np.stack([voxels, 2 * voxels, 255 - voxels], axis=-1)
            save(label.format(number).replace("1st", "2nd"), classes == 0)
        save(image.format(number), voxels)
        save(label.format(number), values[classes])

    result = convert_dataset("images", label.partition("/")[0], 1, **settings)
    assert len(result.training_cases) == 3
    assert_array_equal(np.squeeze(as_nnunet_reads(result, result.training_cases[0])[1]), classes)
    assert_passes_nnunets_check(result.folder)


@pytest.mark.parametrize("name", [None, "Other"])
@pytest.mark.parametrize("step", [1, 2], ids=["while reading", "while writing"])
def test_of_two_runs_to_one_number_one_is_refused(convert, tmp_path, name, step):
    made = []

    def start_another(done, _):
        if done == step:
            with suppress(DMTError):
                made.append(convert_dataset("images", "labels", 1, name=name, invert=True))

    with suppress(DMTError):
        made.append(convert(MASK, progress=start_another))
    (only,) = made
    assert list(tmp_path.glob("nnUNet_raw/Dataset*")) == [only.folder]
    assert_array_equal(as_nnunet_reads(only)[1], 1 - MASK if step == 1 else MASK)
