"""One volume stays one case, however its files are marked or mixed with others."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from image_files import VOLUME, save_nifti, save_picture, save_series
from nnunet_dmt import DMTError, evaluate
from nnunet_dmt.cases import (
    PairingRules,
    find_cases,
    find_contents,
    find_pairs,
    read_case,
    read_image,
)
from nnunet_dmt.images import ReadOptions, write_labels


def with_own(*keywords, first=0):
    def edit(dataset, index):
        dataset.update(dict.fromkeys(keywords, f"1.9.{first + index}"))

    return edit


@pytest.mark.parametrize(
    "keywords",
    [
        ["StudyInstanceUID"],
        ["SeriesInstanceUID"],
        ["StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"],
        ["StudyInstanceUID", "PatientID"],
    ],
)
def test_slices_with_uids_of_their_own(tmp_path, keywords):
    save_series(tmp_path / "scan", edit=with_own(*keywords))
    image = read_image(tmp_path / "scan")
    assert_array_equal(image.array[0], VOLUME)
    assert "joined by their positions" in image.notes[0]
    write_labels(VOLUME % 2, image, tmp_path / "seg.dcm")
    assert_array_equal(read_image(tmp_path / "seg.dcm").array[0], VOLUME % 2)


@pytest.mark.parametrize(
    ("keywords", "depths"),
    [
        (["StudyInstanceUID", "SeriesInstanceUID", "PatientID"], [0, 2, 4, 6, 8]),
        (["StudyInstanceUID", "PatientID"], [0, 7, 9, 30, 34]),
        (["StudyInstanceUID"], [0, 0, 0, 0, 0]),
        (["StudyInstanceUID"], [0, 90]),
    ],
)
def test_single_slices_of_several_scans_stay_apart(tmp_path, keywords, depths):
    save_series(tmp_path, depths=depths, edit=with_own(*keywords))
    assert len(find_cases(tmp_path)) == len(depths)


@pytest.mark.parametrize(("last", "sizes"), [(8, [5]), (30, [1, 4])])
def test_a_last_slice_with_another_study(tmp_path, last, sizes):
    def edit(dataset, index):
        dataset.StudyInstanceUID = f"1.9.{index // 4}"

    save_series(tmp_path, depths=[0, 2, 4, 6, last], edit=edit)
    assert sorted(len(case.files) for case in find_cases(tmp_path)) == sizes


@pytest.mark.parametrize("keyword", ["SeriesNumber", "PatientName"])
def test_slices_that_continue_another_scan_s_stay_apart(tmp_path, keyword):
    for number in (1, 2):
        paths = save_series(
            tmp_path / "new",
            depths=range(10 * number, 10 * number + 10, 2),
            edit=with_own("SeriesInstanceUID", "StudyInstanceUID", first=5 * number),
            **{"PatientID": "", keyword: str(number)},
        )
        for path in paths:
            path.rename(tmp_path / f"{number}{path.name}")
    assert [len(case.files) for case in find_cases(tmp_path)] == [5, 5]


def test_nameless_patients_in_folders_of_one_name_stay_apart(tmp_path):
    for number in (1, 2):
        save_series(
            tmp_path / f"p{number}/DICOM",
            depths=range(10 * number, 10 * number + 10, 2),
            edit=with_own("SeriesInstanceUID", "StudyInstanceUID", first=5 * number),
            PatientID="",
        )
    assert [case.name for case in find_cases(tmp_path)] == ["p1_DICOM", "p2_DICOM"]


def ome_image(names):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{name}'
        "</UUID></TiffData>"
        for z, name in enumerate(names)
    )
    return (
        '<Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="7" SizeY="6" SizeZ="5" '
        'SizeC="1" SizeT="1" PhysicalSizeX="500" PhysicalSizeY="500" PhysicalSizeZ="2000">'
        f"{planes}</Pixels></Image>"
    )


def save_ome_planes(folder, ending, holder=None, stem="stack", voxels=VOLUME):
    """Each has the metadata, unless it points to the `holder` of that."""
    folder.mkdir(parents=True, exist_ok=True)
    names = [f"{stem}_z{z}{ending}" for z in range(len(voxels))]
    for name, plane in zip(names, voxels, strict=True):
        link = f'<BinaryOnly MetadataFile="{holder}"/>'
        content = ome_image(names) if holder in (None, name) else link
        xml = f'<OME UUID="urn:uuid:{name}">{content}</OME>'
        tifffile.imwrite(folder / name, plane, description=xml, metadata=None, ome=False)
    return names


@pytest.mark.parametrize(("place", "name"), [("in", "stack"), ("in/mouse", "mouse")])
@pytest.mark.parametrize(
    ("ending", "holder"),
    [(".ome.tif", None), (".tif", None), (".tif", "stack_z3.tif"), (".tif", "a.companion.ome")],
)
def test_an_ome_tiff_in_many_files(tmp_path, place, name, ending, holder):
    names = save_ome_planes(tmp_path / place, ending, holder)
    if holder and holder not in names:
        xmlns = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        (tmp_path / place / holder).write_text(f'<OME xmlns="{xmlns}">{ome_image(names)}</OME>')
    (case,), skipped = find_contents(tmp_path / "in")
    assert (case.name, skipped) == (name, [])
    assert set(case.inputs) == set((tmp_path / place).iterdir())
    assert_array_equal((image := read_case(case)).array[0], VOLUME)
    assert_allclose(image.spacing, (2, 0.5, 0.5))
    assert_array_equal(read_case(case, ReadOptions(roi="z=1:4")).array[0], VOLUME[1:4])


def test_one_companion_for_two_images(tmp_path):
    stacks = {"left": VOLUME, "right": VOLUME[::-1]}
    names = [save_ome_planes(tmp_path, ".ome.tif", "a.ome", *each) for each in stacks.items()]
    assert len(find_cases(tmp_path)) == 10  # The companion has not arrived yet.
    (tmp_path / "a.ome").write_text(f"<OME>{''.join(map(ome_image, names))}</OME>")
    for case, (name, voxels) in zip(find_cases(tmp_path), stacks.items(), strict=True):
        assert case.name == name
        assert_array_equal(read_case(case).array[0], voxels)
    renamed = (tmp_path / names[0][0]).rename(tmp_path / "other.ome.tif")
    with pytest.raises(DMTError, match="does not list it"):
        read_image(renamed)
    (tmp_path / "a.ome").write_text("<OME><Image>")
    with pytest.raises(DMTError, match=r"a\.ome is truncated"):
        read_image(renamed)


@pytest.mark.parametrize("stack", [False, True])
@pytest.mark.parametrize("stray", ["projection", "z2 copy"])
def test_a_stray_file_among_slices(tmp_path, stack, stray):
    for z, plane in enumerate(VOLUME):
        save_picture(tmp_path / f"mouse/z{z}.png", plane)
    save_picture(tmp_path / f"mouse/{stray}.png", VOLUME.max(axis=0))
    cases = find_cases(tmp_path, options=ReadOptions(stack=stack))
    assert [case.name for case in cases] == ["mouse", f"mouse_{stray}"][: 2 - stack]
    assert_array_equal(read_case(cases[0]).array[0], VOLUME)


@pytest.mark.parametrize("stack", [False, True])
@pytest.mark.parametrize("name", ["z6_fixed.png", "z-1.png", "z.png"])
def test_what_may_be_the_first_or_last_slice_is_no_stray(tmp_path, stack, name):
    for own in [name, *(f"z{z}.png" for z in range(1, 6))]:
        save_picture(tmp_path / "mouse" / own)
    with pytest.raises(DMTError, match=f"unlike its slices: {name}"):
        read_image(tmp_path, ReadOptions(stack=stack))


def test_a_second_numbered_series_is_no_stray(tmp_path):
    for name in [*(f"healthy{n}" for n in range(7)), *(f"ill{n}" for n in range(3))]:
        save_picture(tmp_path / f"eyes/{name}.png")
    assert len(find_cases(tmp_path)) == 10
    with pytest.raises(DMTError, match="ill0"):
        read_image(tmp_path, ReadOptions(stack=True))


def test_sets_that_are_laid_out_differently_pair_each_alone(tmp_path):
    for number, part in [(1, "test"), (2, "test"), (21, "training"), (22, "training")]:
        save_picture(tmp_path / f"{part}/images/{number:02}_{part}.tif")
        save_picture(tmp_path / f"{part}/mask/{number:02}_{part}_mask.gif")
        if part == "training":
            save_picture(tmp_path / f"{part}/1st_manual/{number}_manual1.gif")
    rules = PairingRules(label_suffix="_manual1", are_scans=True)
    matches = find_pairs(tmp_path, tmp_path, rules, ReadOptions(), skip_unpaired=True)
    assert [(image.path.name, label.path.name) for image, label in matches.pairs] == [
        ("21_training.tif", "21_manual1.gif"),
        ("22_training.tif", "22_manual1.gif"),
    ]


def test_a_folder_for_each_prediction(tmp_path):
    for case in range(3):
        mask = (case == VOLUME % 3).astype(np.uint8)
        save_nifti(tmp_path / f"predictions/c{case}/c{case}_seg.nii.gz", mask)
        save_nifti(tmp_path / f"labels/c{case}.nii.gz", mask)
    cases = evaluate(tmp_path / "predictions", tmp_path / "labels")["cases"]
    assert [own["dice"] for case in cases for own in case["classes"].values()] == [1, 1, 1]


def test_uneven_slices_with_uids_of_their_own_go_by_their_numbers(tmp_path):
    def edit(dataset, index):
        with_own("StudyInstanceUID", "SeriesInstanceUID")(dataset, index)
        dataset.InstanceNumber = index + 1

    save_series(tmp_path, depths=[0, 2, 4, 7, 10], edit=edit)
    assert [len(case.files) for case in find_cases(tmp_path)] == [5]


def test_planes_whose_metadata_lies_in_a_missing_companion_get_a_warning(tmp_path):
    xml = '<OME><BinaryOnly MetadataFile="a.companion.ome" UUID="urn:uuid:1"/></OME>'
    for z, plane in enumerate(VOLUME):
        tifffile.imwrite(tmp_path / f"z{z}.ome.tif", plane, description=xml, ome=False)
    image = read_image(tmp_path, ReadOptions(stack=True))
    assert_array_equal(image.array[0], VOLUME)
    assert "a.companion.ome" in " ".join(image.notes)
