"""On a file system that is really full, nothing short is published and nothing good is lost."""

import shutil
import subprocess

import numpy as np
import pytest

from batch_files import save_patient
from grey_models import fading_vessels
from image_files import save_nifti
from nnunet_dmt import DMTError, predict_folder
from nnunet_dmt.cases import read_image, read_labels
from nnunet_dmt.images import Image, write_labels

PAGE = 4096


@pytest.fixture
def disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=1m", "small", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting needs root")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def leave_free(disk, pages):
    (disk / "filler").unlink(missing_ok=True)
    (disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free - pages * PAGE))


@pytest.mark.parametrize(
    "ending", [".nii", ".nii.gz", ".nrrd", ".mha", ".mhd", ".tif", ".png", ".dcm"]
)
def test_a_mask_is_whole_or_absent(disk, tmp_path, ending):
    labels = np.random.default_rng(0).integers(
        0, 250, (1, 120, 120) if ending == ".png" else (6, 50, 50)
    )
    like = Image(labels[None], is_plane=ending == ".png")
    if ending == ".dcm":
        save_patient(tmp_path / "in", 1)
        like = read_image(tmp_path / "in")
        labels = labels[:, :18, :20] % 5
    for pages in range(3):
        leave_free(disk, pages)
        with pytest.raises(OSError, match="No space"):
            write_labels(labels, like, disk / f"a{ending}")
        assert [path.name for path in disk.iterdir()] == ["filler"]


@pytest.mark.parametrize("output_format", ["nrrd", "mha", "tiff"])
def test_the_good_result_stays_however_little_room_is_left(grey, disk, tmp_path, output_format):
    source = save_nifti(tmp_path / "a.nii.gz", fading_vessels(0)[0], np.diag([0.5, 0.5, 0.5, 1]))
    out, refusals = disk / "out", 0
    predict_folder(grey, source, out, pictures=False)
    good = read_labels(out / "a.nii.gz").array
    for pages in range(0, 200, 2):
        leave_free(disk, pages)
        try:
            (case,) = predict_folder(
                grey, source, out, output_format=output_format, pictures=False
            ).cases
        except (DMTError, OSError) as error:
            assert "No space" in str(error)
            refusals += 1
            case = None
        (mask,) = out.glob("a.*")
        np.testing.assert_array_equal(read_labels(mask).array, good)
        if case:
            break
    assert (refusals > 2, case["output"]) == (True, mask.name)
