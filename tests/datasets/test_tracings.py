from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from scipy import ndimage

from converted import as_nnunet_reads
from drawn_cells import FORK, STACK, distance_to_fork, stained_fork, swc_text
from image_files import save_nifti
from nnunet_dmt import DMTError
from nnunet_dmt.cases import read_labels
from nnunet_dmt.datasets import convert_dataset
from nnunet_dmt.images import ReadOptions

MICRONS, SPACING = (0.5, 0.5, 1), "z=1um,xy=0.5um"
NOISE = np.random.default_rng(0).integers(0, 255, STACK, np.uint8)


def drawn(text, image=None, name="a.swc", **options):
    for folder in ("images", "tracings"):
        Path(folder).mkdir(exist_ok=True)
    tifffile.imwrite("images/a.tif", stained_fork() if image is None else image)
    Path("tracings", name).write_bytes(text if isinstance(text, bytes) else text.encode())
    result = convert_dataset(
        "images", "tracings", 1, options=ReadOptions(**options), overwrite=True
    )
    return as_nnunet_reads(result)[1] > 0


def assert_is_tube(mask, radius, spacing=(1, 1, 1)):
    distance = distance_to_fork(spacing)
    assert mask[distance < 0.97 * radius].all()
    assert not mask[distance > 1.001 * radius].any()


@pytest.mark.parametrize(
    ("stated", "least", "radius"), [(0, None, 1.5), (3, None, 3), (1, 2.5, 2.5)]
)
def test_tubes_have_their_radius_or_the_least(stated, least, radius):
    assert_is_tube(drawn(swc_text(radius=stated), least_radius=least), radius)


@pytest.mark.parametrize(
    ("scale", "radius"), [((1, 1, 1), 4), (MICRONS, 2), ((500, 500, 1000), 2000)]
)
def test_voxels_and_lengths_give_the_same_tubes(scale, radius):
    assert_is_tube(drawn(swc_text(scale, radius), spacing=SPACING), 2, MICRONS[::-1])


def test_a_thin_tube_holds_together_across_thick_slices():
    mask = drawn(swc_text(), spacing="z=9,xy=1um", least_radius=0)
    assert ndimage.label(mask, np.ones((3, 3, 3)))[1] == 1


SNT = (
    "# Exported from SNT\n#\n# All positions and radii in µm\n"
    "# Voxel separation (x,y,z): 0.5, 0.5, 1.0\n#\n" + swc_text(MICRONS).replace(" ", "\t")
)
LINES = swc_text().splitlines()
SPELLINGS = {
    "SNT, on a stack with no voxel size": SNT,
    "SNT on Windows": SNT.replace("\n", "\r\n").encode("cp1252"),
    "UTF-16": SNT.encode("utf-16"),
    "Vaa3D": "#name a\n##n,type,x,y,z,radius,parent,seg_id,level\n" + " 0 7\n".join([*LINES, ""]),
    "Neurolucida, whose y and z run downwards": swc_text((1, -1, -1)),
    "Neurolucida, with a sample above its first slice": swc_text((1, -1, -1))
    + "9 2 -9 -12 0.1 0 -1",
    "Horta": "# OFFSET 30 20 5\n" + swc_text(samples=FORK - np.array([30, 20, 5, 0])),
    "children first": "\n".join(LINES[::-1]),
    "commas under headings": "id,type,x,y,z,r,parent\n" + swc_text().replace(" ", ","),
    "decimal commas": "\n".join(" ".join(f"{v},0" for v in line.split()) for line in LINES),
    "roots of parent 0, and remarks": swc_text().replace("-1\n", "0 # soma\n\n"),
    "two roots": "\n".join([*LINES[:3], "70 3 30 14 5 NA -1", "9 3 50 34 4 0 70"]),
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_programs_spell_one_tracing_in_many_ways(text):
    assert_is_tube(drawn(text), 1.5)


@pytest.mark.parametrize("names", [("a-000.swc", "a-001.swc"), ("a/axon.SWC", "a/dendrite.eswc")])
def test_several_files_make_one_label(names):
    Path("tracings/a").mkdir(parents=True)
    Path("tracings", names[0]).write_text("\n".join(LINES[:3]))
    assert_is_tube(drawn("1 3 30 14 5 0 -1\n2 3 50 34 4 0 1", name=names[1]), 1.5)


def test_tracings_beside_their_images_in_a_table_and_beside_masks():
    save_nifti(Path("all/a.nii"), stained_fork(), np.eye(4))
    Path("all/a.nii.swc").write_text(swc_text())
    Path("cases.csv").write_text("image,label\nall/a.nii,all/a.nii.swc\n")
    for number, source in enumerate(("all", "cases.csv"), 1):
        assert_is_tube(as_nnunet_reads(convert_dataset(source, source, number))[1] > 0, 1.5)
    save_nifti(Path("all/a_mask.nii"), np.uint8(distance_to_fork() < 4), np.eye(4))
    assert_is_tube(as_nnunet_reads(convert_dataset("all", "all", 3))[1] > 0, 4)
    traced = convert_dataset("all", "all", 4, label_suffix=".swc", skip_unpaired=True)
    assert_is_tube(as_nnunet_reads(traced)[1] > 0, 1.5)


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (FORK + np.array([500, 0, 0, 0]), r"x from 505 to 555.*12×48×64"),
        (FORK + np.array([0, 11, 0, 0]), "follows nothing"),
        (FORK * (1, -1, 1, 1) + (0, 47, 0, 0), "would fit with --swc voxels,flip-y"),
        (FORK * (0.5, 0.5, 1, 1), "--spacing"),
    ],
)
def test_a_tracing_that_misses_its_image_is_refused(samples, cause):
    with pytest.raises(DMTError, match=rf"a\.swc misses .*a\.tif: .*{cause}"):
        drawn(swc_text(samples=samples))
    assert not list(Path().glob("nnUNet_raw/Dataset*"))


def test_the_user_settles_what_the_image_cannot():
    assert_is_tube(
        drawn(swc_text(samples=FORK * (1, -1, 1, 1) + (0, 47, 0, 0)), swc="voxels,flip-y"), 1.5
    )
    with pytest.raises(DMTError, match=r"in voxels and in um.*--swc"):
        drawn(swc_text(MICRONS), NOISE, spacing=SPACING)
    assert_is_tube(drawn(swc_text(MICRONS, 2), NOISE, spacing=SPACING, swc="µm"), 2, MICRONS[::-1])
    assert_is_tube(drawn(swc_text(), 255 - stained_fork()), 1.5)  # As in a bright field.


def test_a_plane_takes_the_projection():
    mask = drawn(swc_text(), stained_fork().max(axis=0))[0]
    assert_array_equal(mask[distance_to_fork((0, 1, 1))[0] < 1.4], True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# Nothing\n", "no samples"),
        (swc_text() + "5 2 1 1\n", "line 5, is no SWC sample"),
        (swc_text() + "5 2 1 nan 1 1 4\n", "line 5, is no SWC sample"),
        (swc_text() * 2, "line 5, repeats the id 1"),
        (swc_text() + "5 2 1e11 1 1 1 4\n", "misses"),
        (bytes(range(256)), "no SWC sample"),
    ],
)
def test_damaged_tracings_are_named(text, cause):
    with pytest.raises(DMTError, match=rf"a\.swc.*{cause}"):
        drawn(text)


def test_real_tracings_give_their_published_tubes_and_fit_no_other_stack(data):
    stacks = data / "diadem_op"
    result = convert_dataset(
        stacks / "images/OP_2.nii.gz", stacks / "tracings/OP_2.swc", 1, parts=1
    )
    ours, theirs = (
        read_labels(f / "OP_2.nii.gz").array > 0
        for f in (result.folder / "labelsTr", stacks / "labels")
    )
    assert 2 * (ours & theirs).sum() > 0.9 * (ours.sum() + theirs.sum())
    with pytest.raises(DMTError, match="misses"):
        convert_dataset(stacks / "images/OP_2.nii.gz", stacks / "tracings/OP_5.swc", 2)
