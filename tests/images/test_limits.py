"""Small files that claim much are refused before memory is taken, and garbled ones with a cause."""

import shutil
import tracemalloc
import zlib
from contextlib import contextmanager

import h5py
import numpy as np
import pytest
import tensorstore
import tifffile
from numpy.testing import assert_array_equal
from pydicom import uid

from garbling import garbled
from image_files import VOLUME, dicom_slice, save_picture, save_series
from nnunet_dmt import DMTError
from nnunet_dmt._support.documents import read_document
from nnunet_dmt.cases import read_image
from nnunet_dmt.datasets import convert_dataset
from nnunet_dmt.images import Image, write_image
from nnunet_dmt.images.formats import read_swc
from nnunet_dmt.images.formats.dicom import _dataset, read_structure_set
from segment_files import save_outlines


@contextmanager
def refused_in_little_memory(cause):
    tracemalloc.start()
    try:
        with pytest.raises(DMTError, match=cause):
            yield
        assert tracemalloc.get_traced_memory()[1] < 2**26
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("given", ["a.dcm", "."])
def test_a_deflated_dicom(tmp_path, monkeypatch, given):
    dataset = dicom_slice(VOLUME[0], (0, 0, 0))
    dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
    dataset.save_as(path := tmp_path / "a.dcm", enforce_file_format=True)
    monkeypatch.setattr(_dataset, "MOST_INFLATED_BYTES", 2**16)
    assert_array_equal(read_image(tmp_path / given).array[0, 0], VOLUME[0])
    content = path.read_bytes()
    header = content[: 144 + int.from_bytes(content[140:144], "little")]
    path.write_bytes(header + zlib.compress(bytes(2**27), wbits=-15))
    with refused_in_little_memory("inflates"):
        read_image(tmp_path / given)


@pytest.mark.parametrize(("depth", "listed"), [(90_000_000, 1), (1, 90_000_000)])
def test_an_ome_tiff_that_declares_too_many_planes(tmp_path, depth, listed):
    xml = (
        '<OME><Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="7" SizeY="6" SizeC="1" '
        f'SizeT="1" SizeZ="{depth}"><TiffData PlaneCount="{listed}"/></Pixels></Image></OME>'
    )
    tifffile.imwrite(tmp_path / "a.tif", VOLUME[0], description=xml, metadata=None)
    with refused_in_little_memory("90,000,000 planes"):
        read_image(tmp_path / "a.tif")


def test_an_ome_tiff_that_declares_too_many_angles(tmp_path):
    xml = (
        '<OME><Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="7" SizeY="6" SizeC="1" '
        'SizeT="1" SizeZ="1"><TiffData/></Pixels></Image><StructuredAnnotations>'
        '<XMLAnnotation ID="a" Namespace="modulo"><Value><Modulo><ModuloAlongZ Type="angle" '
        'Start="0" End="9e7"/></Modulo></Value></XMLAnnotation></StructuredAnnotations></OME>'
    )
    tifffile.imwrite(tmp_path / "a.tif", VOLUME[0], description=xml, metadata=None)
    with refused_in_little_memory("90,000,000 planes"):
        read_image(tmp_path / "a.tif")


@pytest.mark.parametrize("line", ["{}b = 1", "[{}b]", "c = {{ {}b = 1 }}"])
def test_a_dotted_key(tmp_path, line):
    (tmp_path / "rules.toml").write_text(line.format("a." * 50_000))
    with refused_in_little_memory("line 1"):
        read_document(tmp_path / "rules.toml")


def test_many_dotted_keys(tmp_path):
    lines = (f"k{number}.{'a.' * 98}b = 1" for number in range(4000))
    (tmp_path / "rules.toml").write_text("\n".join([f"[{'a.' * 99}b]", *lines]))
    with refused_in_little_memory("too many dots"):
        read_document(tmp_path / "rules.toml")


@pytest.mark.parametrize(
    ("content", "values"),
    [
        (b"P5 3 1 2\n\0\1\2", [0, 1, 2]),
        (b"P5\n# 9 9\n2 1\n1000\n\3\xe8\0\x20", [1000, 32]),
        (b"P2\n3 1\n7\n0 # none\n 3 7\n", [0, 3, 7]),
        (b"P1\n2 1\n1 0\n", [0, 1]),
    ],
)
def test_netpbm_keeps_its_values(tmp_path, content, values):
    (tmp_path / "a.pgm").write_bytes(content)
    assert read_image(tmp_path / "a.pgm").array.ravel().tolist() == values


def test_ppm_as_pillow_writes_it(tmp_path):
    save_picture(tmp_path / "a.ppm", np.moveaxis(VOLUME[:3], 0, -1))
    assert_array_equal(read_image(tmp_path / "a.ppm").array[:, 0], VOLUME[:3])


def square(z, low=0.5, high=4.5):
    return [(z, low, low), (z, low, high), (z, high, high), (z, high, low)]


@pytest.mark.parametrize(
    ("second", "count"),
    [
        (square(1)[2:] + square(1)[:2], 16),
        ([*square(1)[::-1], (1, 2.2, 0.5)], 16),
        (square(1, 1.5, 3.5), 12),
        (square(1, 0.7, 4.3), 0),
    ],
)
def test_a_repeated_outline_is_no_hole(tmp_path, second, count):
    save_series(tmp_path / "scan")
    path = save_outlines(tmp_path / "a.dcm", {"vein": [square(1), second]})
    assert np.count_nonzero(read_structure_set(path, read_image(tmp_path / "scan")).array) == count


def test_a_structure_between_slices_fails_alone(tmp_path):
    save_series(tmp_path / "scan")
    path = save_outlines(tmp_path / "a.dcm", {"vein": [square(1)], "marker": [square(2.5)]})
    labels = read_structure_set(path, read_image(tmp_path / "scan"))
    assert (list(labels.segments), np.count_nonzero(labels.array)) == (["vein"], 16)
    assert "marker was left out" in labels.notes[0]


def test_a_class_between_slices_is_not_taken_for_background(tmp_path, monkeypatch):
    monkeypatch.setenv("nnUNet_raw", str(tmp_path / "raw"))
    for case, depth in enumerate([2, 2.5]):
        save_series(tmp_path / f"images/c{case}")
        outlines = {"vein": [square(1)], "artery": [square(depth)]}
        (tmp_path / "labels").mkdir(exist_ok=True)
        save_outlines(tmp_path / f"labels/c{case}.dcm", outlines)
    with pytest.raises(DMTError, match=r"c1\.dcm has artery between"):
        convert_dataset(tmp_path / "images", tmp_path / "labels", 1)
    convert_dataset(tmp_path / "images", tmp_path / "labels", 1, classes={"vein": "vein"})
    assert len([*tmp_path.glob("raw/*/labelsTr/*")]) == 2


def test_a_negative_number_of_axes(tmp_path):
    write_image(Image(VOLUME[None]), path := tmp_path / "a.mha")
    path.write_bytes(path.read_bytes().replace(b"NDims = 3", b"NDims = -13"))
    with pytest.raises(DMTError, match="NDims"):
        read_image(path)


def save_n5(path):
    spec = {"driver": "n5", "kvstore": f"file://{path}", "metadata": {"resolution": [4, 4, 40]}}
    tensorstore.open(spec, create=True, dtype="uint8", shape=(7, 6, 5)).result()[...] = VOLUME.T


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("raw", data=VOLUME).attrs["resolution"] = [40, 4, 4]


WRITERS = {
    "a.ppm": lambda path: save_picture(path, np.moveaxis(VOLUME[:3], 0, -1)),
    "a.pgm": lambda path: path.write_bytes(b"P2\n3 2\n7\n0 3 7\n1 1 1\n"),
    "a.swc": lambda path: path.write_text("# a\n1 1 0 0 0 2 -1\n2 3 1 2 3 1 1\n3 3 4 2 3 1 2\n"),
    "a.ome.tif": lambda path: tifffile.imwrite(path, VOLUME, metadata={"PhysicalSizeX": 2}),
    "a.n5": save_n5,
    "a.h5": save_hdf5,
    **dict.fromkeys(
        ["a.ome.zarr", "a.nrrd", "a.mha", "a.nii"],
        lambda path: write_image(Image(VOLUME[None], spacing=(2, 1, 1)), path),
    ),
}
TRIALS = 60


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WRITERS)
def test_a_garbled_file_is_read_or_refused_by_name(tmp_path, name):
    (tmp_path / "sound").mkdir()
    WRITERS[name](tmp_path / "sound" / name)
    random, refusals = np.random.default_rng(0), []
    for trial in range(TRIALS):
        folder = shutil.copytree(tmp_path / "sound", tmp_path / str(trial))
        files = sorted(path for path in folder.rglob("*") if path.is_file())
        victim = files[random.integers(len(files))]
        victim.write_bytes(garbled(victim.read_bytes(), random))
        try:
            (read_swc if name == "a.swc" else read_image)(folder / name)
        except DMTError as error:
            refusals.append(str(error))
    assert refusals
    assert all(name in refusal for refusal in refusals)
