"""Where ITK's reader, and so 3D Slicer, puts a NIfTI file.

ITK's choice between sform and qform depends on their codes, on shear, and on a comparison of their
singular vectors. So it is asked, with a tiny file that has the same grid.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Header
from numpy.typing import NDArray

from nnunet_dmt.images._geometry import is_usable_affine
from nnunet_dmt.images._grid import LPS_TO_RAS
from nnunet_dmt.images.formats._nifti import GRID_FIELDS, stated_forms, unit_of


def viewer_affine(header: Any) -> NDArray[np.float64] | None:
    """From voxel (x, y, z) to RAS millimetres; None if ITK refuses the header."""
    axes = min(len(header.get_data_shape()), 3)
    forms = stated_forms(header)
    if axes == 3 and forms:
        lengths = np.linalg.norm(forms[0][:3, :3], axis=0)
        if np.allclose(
            [*forms[-1].flat, *header["pixdim"][1:4]], [*forms[0].flat, *lengths], 0, 1e-4
        ):
            return np.diag([*[unit_of(header)] * 3, 1]) @ forms[0]  # Nothing to choose from.

    import SimpleITK as sitk

    probe = Nifti1Header()
    probe.set_data_dtype(np.uint8)
    probe.set_data_shape((2,) * axes)
    probe.set_data_offset(probe.single_vox_offset)
    for name in GRID_FIELDS:
        probe[name] = header[name]
    warned = sitk.ProcessObject.GetGlobalWarningDisplay()
    sitk.ProcessObject.SetGlobalWarningDisplay(False)  # Our reader has said it already.
    try:
        with TemporaryDirectory() as folder:
            file = Path(folder, "grid.nii")
            file.write_bytes(probe.binaryblock + bytes(4 + 2**axes))
            shown = sitk.ReadImage(str(file))
    except (OSError, RuntimeError):
        return None
    finally:
        sitk.ProcessObject.SetGlobalWarningDisplay(warned)
    affine = np.eye(4)
    affine[:axes, :axes] = np.reshape(shown.GetDirection(), (axes, axes)) * shown.GetSpacing()
    affine[:axes, 3] = shown.GetOrigin()
    return LPS_TO_RAS @ affine if is_usable_affine(affine) else None
