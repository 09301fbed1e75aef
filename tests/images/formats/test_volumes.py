"""NIfTI, NRRD and MetaImage."""

import gzip
import itertools

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from nnunetv2.imageio.nibabel_reader_writer import NibabelIO, NibabelIOWithReorient
from nnunetv2.imageio.simpleitk_reader_writer import SimpleITKIO
from numpy.testing import assert_allclose, assert_array_equal

from image_files import AFFINE, VOLUME, save_nifti
from nnunet_dmt import DMTError
from nnunet_dmt.cases import find_cases, output_name, read_case, read_image, read_labels
from nnunet_dmt.images import ReadOptions, onto_grid, require_same_grid, turn_to_ras, write_labels
from nnunet_dmt.inference import Placement

ORIENTATIONS = [
    np.column_stack([order, signs])
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_nifti_versions_and_byte_orders(tmp_path, kind, order, name):
    header = kind.header_class(endianness=order)
    header.set_data_dtype(np.int16)
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a patient's name"))
    nibabel.save(kind(VOLUME.T[..., None].astype(np.int16), AFFINE, header), tmp_path / name)
    image = read_image(tmp_path / name)
    assert_array_equal(image.array, VOLUME[None])
    assert image.array.dtype.isnative
    assert (image.spacing, image.orientation, image.notes) == ((2, 0.75, 0.5), "RAS", ())

    write_labels(VOLUME % 3, image, tmp_path / f"out-{name}")
    written = nibabel.load(tmp_path / f"out-{name}")
    assert type(written) is kind
    assert not written.header.extensions
    assert_array_equal(written.affine, AFFINE)
    assert_array_equal(written.get_fdata().T, VOLUME % 3)


def test_scaling_is_applied_and_not_passed_on_to_the_labels(tmp_path):
    scaled = nibabel.Nifti1Image(VOLUME.T, AFFINE)
    scaled.header.set_slope_inter(0.5, -100)
    nibabel.save(scaled, tmp_path / "a.nii")
    image = read_image(tmp_path / "a.nii")
    assert_array_equal(image.array[0], VOLUME * 0.5 - 100)
    write_labels(VOLUME % 2, image, tmp_path / "b.nii")
    assert_array_equal(nibabel.load(tmp_path / "b.nii").get_fdata().T, VOLUME % 2)


@pytest.mark.parametrize(("unit", "scale"), [("micron", 1e-3), ("meter", 1e3), ("unknown", 1)])
def test_units_become_millimetres_and_are_written_back(tmp_path, unit, scale):
    source = nibabel.Nifti1Image(VOLUME.T, AFFINE)
    source.header.set_xyzt_units(unit)
    nibabel.save(source, tmp_path / "a.nii")
    image = read_image(tmp_path / "a.nii")
    assert_allclose(image.spacing, np.array([2, 0.75, 0.5]) * scale)
    assert_allclose(image.affine[:3], AFFINE[:3] * scale)
    write_labels(VOLUME % 2, image, tmp_path / "b.nii")
    written = nibabel.load(tmp_path / "b.nii")
    assert written.header.get_xyzt_units()[0] == unit
    assert_array_equal(written.affine, AFFINE)


def test_spacing_option_leaves_the_output_on_the_files_grid(tmp_path):
    image = read_image(save_nifti(tmp_path / "a.nii"), ReadOptions(spacing="z=4"))
    assert image.spacing == (4, 0.75, 0.5)
    write_labels(VOLUME % 2, image, tmp_path / "b.nii")
    assert_array_equal(nibabel.load(tmp_path / "b.nii").affine, AFFINE)


def test_voxel_sizes_that_contradict_the_sform_are_overruled(tmp_path):
    source = nibabel.Nifti1Image(VOLUME.T, AFFINE)
    source.header["pixdim"][1:4] = 1
    nibabel.save(source, tmp_path / "a.nii")
    image = read_image(tmp_path / "a.nii")
    assert image.spacing == (2, 0.75, 0.5)
    assert "disagree" in image.notes[0]


def test_nifti_without_orientation_says_so(tmp_path):
    image = read_image(save_nifti(tmp_path / "a.nii", affine=None))
    assert image.affine is None
    assert "no orientation" in image.notes[0]


def test_fourth_axis_is_channels(tmp_path):
    both = np.stack([VOLUME, VOLUME[::-1]])
    (case,) = find_cases(save_nifti(tmp_path / "a.nii", both))
    assert_array_equal(read_case(case, channels=2).array, both)
    assert_array_equal(read_case(case, ReadOptions(channel=1), 1).array, both[1:])
    with pytest.raises(DMTError, match=r"2 channels or time points.*--channel \(0 to 1\)"):
        read_case(case, channels=1)


def test_compression_is_told_by_content(tmp_path):
    plain = save_nifti(tmp_path / "a.nii").read_bytes()
    (tmp_path / "plain.NII.GZ").write_bytes(plain)
    (tmp_path / "zipped.nii").write_bytes(gzip.compress(plain))
    for name in ("plain.NII.GZ", "zipped.nii"):
        assert_array_equal(read_image(tmp_path / name).array[0], VOLUME)


@pytest.mark.parametrize("ending", [".nrrd", ".nhdr", ".mha", ".mhd"])
@pytest.mark.parametrize("upper", [False, True])
def test_itk_formats_keep_their_grid(tmp_path, ending, upper):
    source = sitk.GetImageFromArray(VOLUME)
    source.SetSpacing((0.5, 0.75, 2))
    source.SetOrigin((1, 2, 3))
    source.SetDirection((0, 1, 0, -1, 0, 0, 0, 0, 1))
    sitk.WriteImage(source, tmp_path / f"a{ending}")
    sitk.WriteImage(source, tmp_path / "same.nii")
    path = (tmp_path / f"a{ending}").rename(tmp_path / f"é a{ending.upper() if upper else ending}")
    (case,) = find_cases(path)
    image = read_case(case)
    assert len(case.inputs) == (2 if ending in (".nhdr", ".mhd") else 1)
    assert_array_equal(image.array[0], VOLUME)
    assert_allclose(image.affine, nibabel.load(tmp_path / "same.nii").affine, atol=1e-6)

    (tmp_path / "out").mkdir()
    write_labels(VOLUME % 3, image, tmp_path / "out" / output_name(case))
    (only_file,) = (tmp_path / "out").iterdir()
    written = sitk.ReadImage(only_file)
    assert_array_equal(sitk.GetArrayFromImage(written), VOLUME % 3)
    for part in ("GetSpacing", "GetOrigin", "GetDirection"):
        assert getattr(written, part)() == getattr(source, part)()


def test_nrrd_units(tmp_path):
    header = (
        "NRRD0004\ntype: uchar\ndimension: 3\nspace: left-posterior-superior\nsizes: 7 6 5\n"
        'space directions: (1,0,0) (0,2,0) (0,0,5)\nspace units: "um" "um" "um"\nencoding: raw\n\n'
    )
    (tmp_path / "a.nrrd").write_bytes(header.encode() + VOLUME.tobytes())
    image = read_image(tmp_path / "a.nrrd")
    assert_allclose(image.spacing, (0.005, 0.002, 0.001))
    write_labels(VOLUME % 2, image, tmp_path / "b.nrrd")
    assert_allclose(sitk.ReadImage(tmp_path / "b.nrrd").GetSpacing(), (0.001, 0.002, 0.005))


def test_missing_raw_file_is_named(tmp_path):
    sitk.WriteImage(sitk.GetImageFromArray(VOLUME), tmp_path / "a.mhd")
    (tmp_path / "a.raw").unlink()
    with pytest.raises(DMTError, match=r"a\.raw, which is missing"):
        read_image(tmp_path / "a.mhd")


def test_all_48_orientations_give_one_anatomy(tmp_path):
    upright = read_image(save_nifti(tmp_path / "upright.nii"))
    seen = set()
    for orientation in ORIENTATIONS:
        path = tmp_path / "turned.nii"
        nibabel.save(nibabel.Nifti1Image(VOLUME.T, AFFINE).as_reoriented(orientation), path)
        image = read_image(path)
        seen.add(image.orientation)
        flips, axes = turn_to_ras(image)
        placement = Placement(image.grid, tuple(map(slice, (0, 0, 0), VOLUME.shape)), flips, axes)
        ras = placement.view_of(image)
        assert_array_equal(ras, NibabelIOWithReorient().read_images([path])[0])
        assert_array_equal(ras[0], VOLUME)
        assert placement.spacing == upright.spacing
        assert_allclose(
            image.positions(placement.to_input((1, 2, 3))), upright.positions((1, 2, 3))
        )
        assert_array_equal(placement.from_view(VOLUME), image.array[0])
        assert_array_equal(onto_grid(image, upright).array[0], VOLUME)
    assert len(seen) == 48


@pytest.mark.parametrize(
    ("voxels", "change", "cause"),
    [
        (VOLUME[1:], np.eye(4), "shapes are 5×6×7 and 4×6×7"),
        (VOLUME, np.diag([1, 1, 2, 1]), "spacings are z=2.* and z=4"),
        (VOLUME, np.diag([-1, 1, 1, 1]), "orientations are RAS and LAS"),
        (VOLUME, nibabel.affines.from_matvec(np.eye(3), (0, 0, 1)), "up to 2 mm apart"),
    ],
)
def test_other_grids_are_refused(tmp_path, voxels, change, cause):
    image = read_image(save_nifti(tmp_path / "a.nii"))
    other = read_image(save_nifti(tmp_path / "b.nii", voxels, AFFINE @ change))
    for check in (lambda: require_same_grid(image, other), lambda: onto_grid(other, image)):
        with pytest.raises(DMTError, match=cause):
            check()


def test_rounding_in_headers_is_the_same_grid(tmp_path):
    image = read_image(save_nifti(tmp_path / "a.nii"))
    label = read_image(save_nifti(tmp_path / "b.nii", affine=AFFINE + 5e-5 * np.eye(4, k=1)))
    assert onto_grid(label, image) is label


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("nifti/anatomical.nii", NibabelIO),
        ("nifti/anatomical.nii", SimpleITKIO),
        ("nifti/avg152T1_LR_nifti2.nii.gz", NibabelIO),
        ("nifti/chris_MRA.nii.gz", NibabelIO),
        ("nifti/little.nii.gz", SimpleITKIO),
        ("nifti/siemens_slightly_nonorthonormal.nii.gz", NibabelIO),
        ("nifti/someones_epi.nii.gz", NibabelIO),
        ("nrrd/breast1_image.nrrd", SimpleITKIO),
        ("mha/3DCT_lung_baseline_small.mha", SimpleITKIO),
        ("mha/fixed.mhd", SimpleITKIO),
    ],
)
def test_real_files_equal_nnunets_reading(data, tmp_path, name, reader):
    assert_equals_nnunets_reading(data / "formats" / name, reader, tmp_path)


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("big_endian.nii", NibabelIO),
        ("big_endian.nii", SimpleITKIO),
        ("version_2.nii.gz", NibabelIO),
        ("scaled.nii.gz", NibabelIO),
        ("scaled.nii.gz", SimpleITKIO),
        ("sheared.nii.gz", NibabelIO),
        ("itk.nrrd", SimpleITKIO),
        ("itk.mha", SimpleITKIO),
        ("itk.mhd", SimpleITKIO),
    ],
)
def test_oblique_files_equal_nnunets_reading(tmp_path, name, reader):
    turn = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.3, -0.2, 0.1))
    affine = turn @ AFFINE @ np.diag([-1, 1, 1, 1])
    affine[0, 1] += 1e-3 * name.startswith("sheared")
    kind = nibabel.Nifti2Image if name.startswith("version_2") else nibabel.Nifti1Image
    header = kind.header_class(endianness=">" if name.startswith("big") else "<")
    source = kind(VOLUME.T.astype(np.int16) - 100, affine, header, dtype=np.int16)
    if name.startswith("scaled"):
        source.header.set_slope_inter(0.25, 7)
    path = tmp_path / "in" / name
    path.parent.mkdir()
    if name.startswith("itk"):
        nibabel.save(source, tmp_path / "source.nii")
        sitk.WriteImage(sitk.ReadImage(tmp_path / "source.nii"), path, useCompression=True)
    else:
        nibabel.save(source, path)
    assert_equals_nnunets_reading(path, reader, tmp_path)


def assert_equals_nnunets_reading(path, reader, tmp_path):
    (case,) = find_cases(path)
    image = read_case(case, channels=1)
    expected, properties = reader().read_images([str(case.path)])
    assert_array_equal(image.array.astype(np.float32), expected)
    assert_allclose(image.spacing, properties["spacing"], rtol=1e-12)

    mask = image.array[0] > image.array.mean()
    write_labels(mask, image, tmp_path / output_name(case))
    written = read_labels(tmp_path / output_name(case))
    assert_array_equal(written.array[0], mask)
    assert_allclose(written.affine, image.affine, atol=1e-12)


def test_real_time_series(data):
    path = data / "formats/nifti/functional.nii"
    expected = nibabel.load(path).get_fdata()[..., 7].T.astype(np.float32)
    assert_array_equal(read_image(path, ReadOptions(channel="7")).array[0], expected)


def test_a_time_point_of_a_scaled_series(tmp_path):
    points = np.stack([VOLUME.astype(np.int16) + 300 * time for time in range(9)])
    series = nibabel.Nifti1Image(points.T, AFFINE)
    series.header.set_slope_inter(0.25, 3000)
    series.header.set_xyzt_units("mm", "sec")
    nibabel.save(series, tmp_path / "a.nii")
    image = read_image(tmp_path / "a.nii", ReadOptions(channel="7"))
    assert_array_equal(image.array[0], 0.25 * points[7] + 3000)
