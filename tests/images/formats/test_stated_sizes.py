"""Sizes and steps are read as files state them, and any guess is told."""

import numpy as np
import pydicom
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from image_files import VOLUME, dicom_slice, item, save_series
from nnunet_dmt import DMTError, betti_numbers, evaluate
from nnunet_dmt.cases import read_image
from nnunet_dmt.images import Image, onto_grid
from nnunet_dmt.images._options import millimetres_per
from segment_files import save_itk, save_seg


def radiograph(path, **elements):
    dataset = dicom_slice(VOLUME[0], (0, 0, 0), ImagerPixelSpacing=[0.3, 0.3])
    del dataset.PixelSpacing, dataset.ImagePositionPatient, dataset.ImageOrientationPatient
    dataset.update(elements)
    dataset.save_as(path, enforce_file_format=True)
    return read_image(path)


@pytest.mark.parametrize(
    ("elements", "size", "is_noted"),
    [
        ({}, 0.3, True),
        ({"EstimatedRadiographicMagnificationFactor": 1.5}, 0.2, True),
        ({"DistanceSourceToDetector": 1200, "DistanceSourceToPatient": 600}, 0.15, True),
        ({"EstimatedRadiographicMagnificationFactor": 1.5, "PixelSpacing": [0.3, 0.3]}, 0.2, True),
        ({"EstimatedRadiographicMagnificationFactor": 2, "PixelSpacing": [0.2, 0.2]}, 0.2, False),
    ],
)
def test_a_radiograph_is_measured_in_the_patient(tmp_path, elements, size, is_noted):
    image = radiograph(tmp_path / "a.dcm", **elements)
    assert_allclose(image.spacing[1:], size)
    assert any("detector" in note for note in image.notes) == is_noted


def test_a_label_with_the_detectors_pixels_lies_on_its_radiograph(tmp_path):
    image = radiograph(tmp_path / "a.dcm", EstimatedRadiographicMagnificationFactor=1.5)

    def label(size):
        return Image(VOLUME[None, :1], spacing=(999, size, size), is_plane=True)

    assert_allclose(onto_grid(label(0.3), image).spacing[1:], 0.2)
    with pytest.raises(DMTError, match="different grids"):
        onto_grid(label(0.4), image)


def sparse_seg(path, depths, listed=0):
    """A full frame at each depth. It states a step of 2 mm, and lists slices of its scan."""
    dataset = pydicom.dcmread(save_seg(path, {"vein": np.ones(VOLUME.shape, bool)}))
    dataset.NumberOfFrames = len(depths)
    dataset.PerFrameFunctionalGroupsSequence = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[10, -20, 5 + depth]),
            SegmentIdentificationSequence=item(ReferencedSegmentNumber=1),
        )[0]
        for depth in depths
    ]
    dataset.PixelData = np.packbits(np.ones(len(depths) * VOLUME[0].size + 8, bool)).tobytes()
    slices = [item(ReferencedSOPInstanceUID=f"1.2.{n}")[0] for n in range(listed)]
    dataset.ReferencedSeriesSequence = item(ReferencedInstanceSequence=slices)
    dataset.save_as(path)
    return path


@pytest.mark.parametrize(
    ("depths", "listed", "pieces", "note"),
    [
        ([0, 2, 4, 10, 16, 22], 6, 1, "uneven steps"),
        ([0, 2, 4, 10, 16, 22], 12, 4, None),
        ([0, 2, 8], 3, 2, "slice step was assumed"),
        ([0, 2, 4], 3, 1, None),
    ],
)
def test_the_gaps_of_a_seg(tmp_path, depths, listed, pieces, note):
    seg = read_image(sparse_seg(tmp_path / "a.dcm", depths, listed))
    assert betti_numbers(seg.array[0] > 0)[0] == pieces
    assert (note in " ".join(seg.notes)) if note else not seg.notes


def test_no_step_is_guessed_on_the_scan(tmp_path):
    save_series(tmp_path / "scan")
    seg = read_image(sparse_seg(tmp_path / "a.dcm", [0, 2, 8]))
    assert not onto_grid(seg, read_image(tmp_path / "scan")).notes


@pytest.mark.parametrize(("depths", "dice"), [([2, 4, 6], 2 / 3), ([10, 12], 0), ([-2, 0], 0.4)])
def test_segs_on_different_slices_are_scored_in_place(tmp_path, depths, dice):
    label = sparse_seg(tmp_path / "label.dcm", [0, 2, 4])
    scores = evaluate(sparse_seg(tmp_path / "prediction.dcm", depths), label)
    assert scores["summary"]["vein"]["dice"] == pytest.approx(dice)


def test_slicers_empty_segmentation(tmp_path):
    save_series(tmp_path / "scan")
    save_itk(tmp_path / "a.seg.nrrd", np.zeros((1, 1, 1)), start=(-40, 3, 90))
    label = onto_grid(read_image(tmp_path / "a.seg.nrrd"), read_image(tmp_path / "scan"))
    assert_array_equal(label.array[0], np.zeros(VOLUME.shape))


@pytest.mark.parametrize(
    "settings",
    [
        {"resolution": (28, 28), "resolutionunit": "centimeter"},
        {"resolution": (220, 220), "resolutionunit": "inch"},
        {"ome": True, "metadata": {"PhysicalSizeX": 352.7778, "PhysicalSizeY": 352.7778}},
        {"imagej": True, "resolution": (37.79528, 37.79528), "metadata": {"unit": "cm"}},
    ],
)
def test_a_screens_resolution_is_no_pixel_size(tmp_path, settings):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME[0], **settings)
    assert not read_image(tmp_path / "a.tif").spacing_known


def test_any_other_dpi_is_told(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME[0], resolution=(127, 127), resolutionunit="inch")
    image = read_image(tmp_path / "a.tif")
    assert image.spacing[2] == pytest.approx(0.2)
    assert "127 dpi" in image.notes[0]


@pytest.mark.parametrize("unit", ["µm", "Microns", "micro-meter", "Âµm", "&#181;m", "µ", "um."])
def test_spellings_of_a_micrometre(unit):
    assert millimetres_per(unit) == 1e-3


def test_a_ct_is_not_magnified(tmp_path):
    distances = {"DistanceSourceToDetector": 1000, "DistanceSourceToPatient": 500}
    save_series(tmp_path, ImagerPixelSpacing=[0.75, 0.5], **distances)
    assert_allclose(read_image(tmp_path).spacing, (2, 0.75, 0.5))


def test_an_uncommon_screen_s_resolution_in_centimetres(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VOLUME[0], resolution=(43.3, 43.3), resolutionunit=3)
    assert "110 dpi" in read_image(tmp_path / "a.tif").notes[0]
