import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from converted import description
from image_files import AFFINE, VOLUME, save_nifti
from nnunet_dmt import DMTError
from nnunet_dmt.cases import read_image
from nnunet_dmt.datasets import convert_dataset
from nnunet_dmt.training.planning import plan_dataset
from nnunet_dmt.training.trainer import TrainingJob

LARGE = np.arange(62 * 70 * 66, dtype=np.float32).reshape(62, 70, 66)


def save_cases(names, voxels=VOLUME):
    for name in names:
        save_nifti(Path(f"images/{name}.nii"), voxels)
        save_nifti(Path(f"labels/{name}.nii"), np.uint8(voxels % 4 == 0))


def folds_in(folder):
    return json.loads((folder / "splits_final.json").read_text())


def find(fold):
    return TrainingJob.find("1", "3d_fullres", fold, trainer="t", plans="nnUNetPlans", device="cpu")


def test_a_lone_volume_is_cut_into_parts_that_lie_where_they_did():
    save_cases(["a"], LARGE)
    result = convert_dataset("images", "labels", 1, test=1)
    assert (len(result.training_cases), len(result.test_cases)) == (3, 1)
    seen = np.zeros(LARGE.shape, int)
    for file in result.folder.glob("imagesT?/*"):
        part = read_image(file)
        corner = np.linalg.solve(AFFINE, part.affine[:, 3])[2::-1].round().astype(int)
        box = tuple(map(slice, corner, corner + part.shape))
        label = read_image(str(file).replace("imagesT", "labelsT").replace("_0000", ""))
        assert_array_equal(part.array[0], LARGE[box])
        assert_array_equal(label.array[0], LARGE[box] % 4 == 0)
        seen[box] += 1
    assert (seen == 1).all()
    assert description(result)["nnunet_dmt"]["cut_into_parts"]
    assert convert_dataset("images", "labels", 2, parts=1).training_cases == ["a"]


def test_the_parts_do_not_depend_on_how_the_volume_is_stored():
    save_cases(["a"], LARGE[:, :67, :65])
    plain = convert_dataset("images", "labels", 1)
    for file in map(Path, ("images/a.nii", "labels/a.nii")):
        turned = nibabel.load(file, mmap=False).as_reoriented([[2, -1], [0, -1], [1, 1]])
        nibabel.save(turned, file)
    turned = convert_dataset("images", "labels", 2)
    for name in plain.training_cases:
        one, other = (
            read_image(own.folder / f"imagesTr/{name}_0000.nii.gz") for own in (plain, turned)
        )
        assert_array_equal(np.sort(one.array, None), np.sort(other.array, None))


def test_each_part_gets_its_share_of_labels_that_lie_in_a_corner():
    label = np.zeros((20, 200, 200), np.uint8)
    label[8:12, :90, 100:190:9] = 1
    save_nifti(Path("images/a.nii"), np.random.default_rng(0).random(label.shape))
    save_nifti(Path("labels/a.nii"), label)
    files = convert_dataset("images", "labels", 1).folder.glob("labelsTr/*")
    shares = [read_image(file).array.sum() / label.sum() for file in files]
    assert shares == pytest.approx([0.25] * 4, abs=0.1)


def test_a_case_too_small_to_cut_stays_whole():
    save_cases(["a"])
    assert any("fold 'all'" in note for note in convert_dataset("images", "labels", 1).notes)
    with pytest.raises(DMTError, match="too small to cut"):
        convert_dataset("images", "labels", 2, parts=2)


@pytest.mark.parametrize("by_table", [False, True])
def test_a_subjects_cases_share_a_fold_and_are_held_out_together(by_table):
    names = [f"mouse{mouse}_day{day}" for mouse in range(8) for day in range(1 + mouse % 3)]
    save_cases(names)
    rows = [f"{name},{name[:6]},images/{name}.nii,labels/{name}.nii" for name in names]
    Path("cases.csv").write_text("\n".join(["case,Subject ID,image,label", *rows]))
    sources, pattern = (["cases.csv"] * 2, None) if by_table else (["images", "labels"], r"mouse\d")
    result = convert_dataset(*sources, 1, subjects=pattern, test=2)
    folds = folds_in(result.folder)
    assert len(folds) == 5
    assert sorted(case for fold in folds for case in fold["val"]) == result.training_cases
    for fold in folds:
        groups = [{case[:6] for case in own} for own in (*fold.values(), result.test_cases)]
        assert sum(map(len, groups)) == len(set.union(*groups)) == 8
    with pytest.raises(DMTError, match="both are of subject mouse2"):
        convert_dataset(*sources, 2, subjects=pattern, test="mouse2_day0")


@pytest.mark.parametrize(
    ("pattern", "cause"), [("(", "no regular expression"), ("rat", "in no case")]
)
def test_a_pattern_that_finds_no_subject_is_refused(pattern, cause):
    save_cases("ab")
    with pytest.raises(DMTError, match=cause):
        convert_dataset("images", "labels", 1, subjects=pattern)


@pytest.mark.parametrize(("test", "cause"), [(2, "none to train on"), ("z*", "No case matches")])
def test_a_test_set_that_cannot_be_had_is_refused(test, cause):
    save_cases("ab")
    with pytest.raises(DMTError, match=cause):
        convert_dataset("images", "labels", 1, test=test)


@pytest.mark.parametrize(
    ("names", "pattern", "validated"),
    [
        ("abc", None, [["a"], ["b"], ["c"]]),
        (["a1", "a2", "a3", "b1", "b2"], "[ab]", [["a1", "a2", "a3"], ["b1", "b2"]]),
    ],
)
def test_few_cases_or_subjects_are_left_out_one_by_one(names, pattern, validated):
    save_cases(names, LARGE[:8, :12, :12])
    convert_dataset("images", "labels", 1, subjects=pattern)
    preprocessed = plan_dataset("1", configurations=["3d_fullres"], small=True)[1].parent
    assert [fold["val"] for fold in folds_in(preprocessed)] == validated
    assert find(str(len(validated) - 1)).fold == len(validated) - 1
    with pytest.raises(DMTError, match=f"has {len(validated)} folds"):
        find("4")
    if pattern:
        convert_dataset("images", "labels", 1, subjects="[12]", overwrite=True)
        with pytest.raises(DMTError, match="has other folds"):
            plan_dataset("1")
