from itertools import product

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from numpy.testing import assert_allclose

from image_files import AFFINE, VOLUME
from nnunet_dmt.cases import read_image
from nnunet_dmt.images import grid_of_labels
from nnunet_dmt.reports import Suspect, markups

CHANGES = {
    "none": np.eye(4),
    "shifted": nibabel.affines.from_matvec(np.eye(3), (30, -20, 9)),
    "mirrored": np.diag([-1, 1, 1, 1]),
    "turned": np.eye(4)[[1, 2, 0, 3]],
    "scaled": np.diag([2, 2, 2, 1]),
    "sheared": np.eye(4) + 0.3 * np.eye(4, k=1),
}


@pytest.mark.parametrize("unit", ["mm", "micron"])
@pytest.mark.parametrize("change", CHANGES)
def test_markups_lie_where_itk_shows_the_voxel(tmp_path, change, unit):
    sform, voxel = AFFINE @ CHANGES[change], (6, 5, 4)
    scale = 1 if unit == "mm" else 1e-3
    for qform_code, sform_code in product(range(5), repeat=2):
        file = nibabel.Nifti1Image(VOLUME.T, None)
        file.header.set_qform(AFFINE, qform_code)
        file.header.set_sform(sform, sform_code)
        file.header.set_xyzt_units(unit)
        nibabel.save(file, tmp_path / "a.nii")
        image = read_image(tmp_path / "a.nii")
        warned = any("sform and qform" in note for note in image.notes)
        assert warned == bool(qform_code and sform_code and change != "none")

        by_sform = (sform @ (*voxel, 1))[:3] * scale
        if sform_code:
            assert_allclose(image.positions(voxel[::-1]), by_sform, atol=1e-5)
        if change == "sheared" and sform_code and not qform_code:  # ITK refuses this file.
            expected = by_sform * (-1, -1, 1)
        else:
            expected = sitk.ReadImage(tmp_path / "a.nii").TransformIndexToPhysicalPoint(voxel)
        suspect = Suspect.model_construct(
            rank=1, kind="break", class_name="a", likelihood=0.4, voxel_zyx=voxel[::-1]
        )
        (points,) = markups([suspect], grid_of_labels(image, "b.nii.gz"))["markups"]
        assert_allclose(points["controlPoints"][0]["position"], expected, atol=1e-5)
