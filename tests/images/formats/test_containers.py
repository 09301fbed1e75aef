import asyncio
import json

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import yaozarrs
import zarr

from container_files import level_of, multiscales, save_ome_zarr, save_with_tensorstore
from image_files import save_nifti, save_series
from nnunet_dmt import DMTError
from nnunet_dmt.cases import find_cases, labels_on, open_case, read_image, read_labels
from nnunet_dmt.datasets import convert_file
from nnunet_dmt.images import ReadOptions, _limits, _streaming, write_labels

VOXELS = np.random.default_rng(0).integers(1, 60000, (9, 20, 31), np.uint16)
SHARDS = {
    "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [8, 16, 16]}},
    "codecs": [{"name": "sharding_indexed", "configuration": {"chunk_shape": [4, 8, 8]}}],
}
N5_COMPRESSIONS = {
    "raw": {}, "gzip": {}, "bzip2": {}, "xz": {}, "zstd": {},
    "blosc": {"cname": "lz4", "clevel": 5, "shuffle": 1},
}  # fmt: skip


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("containers")
    arrays = {
        "two.ome.zarr/0": ("zarr", {"chunks": [4, 8, 8], "dimension_separator": "/"}, VOXELS),
        "three.ome.zarr/0": ("zarr3", SHARDS, VOXELS),
        "viewer.n5/s1": ("n5", {"downsamplingFactors": [2, 2, 1]}, VOXELS[:, ::2, ::2]),
        "viewer.n5/s0": ("n5", {}, VOXELS),
    }
    for kind, more in N5_COMPRESSIONS.items():
        metadata = {"blockSize": [16, 8, 4], "compression": {"type": kind, **more}}
        metadata |= {"resolution": [4, 5, 40], "units": ["nm"] * 3, "offset": [8, 0, 80]}
        arrays[f"{kind}.n5/volumes/raw"] = "n5", metadata, VOXELS
    save_with_tensorstore(folder, arrays)
    listed = multiscales([[40, 5, 4]], unit="nanometer", shift=[80, 0, 8])
    group = {"ome": {"version": "0.5", "multiscales": listed}}
    for name, content in {
        "two.ome.zarr/.zgroup": {"zarr_format": 2},
        "two.ome.zarr/.zattrs": {"multiscales": listed},
        "three.ome.zarr/zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": group},
        "viewer.n5/attributes.json": {"pixelResolution": {"dimensions": [1, 2, 3], "unit": "um"}},
    }.items():
        (folder / name).write_text(json.dumps(content))
    with h5py.File(folder / "cremi.hdf", "w") as file:
        raw = file.create_dataset("volumes/raw", data=VOXELS, chunks=True, compression="gzip")
        raw.attrs.update(resolution=[40.0, 5, 4], offset=[80.0, 0, 8])
        ids = file.create_dataset("volumes/ids", data=np.ones((2, 6, 6), np.uint64))
        ids.attrs.update(resolution=[40.0, 5, 4], offset=[120.0, 10, 20])
        file["annotations/locations"] = np.zeros((50, 3))
    return folder


@pytest.mark.parametrize(
    "name",
    ["two.ome.zarr", "three.ome.zarr", "three.ome.zarr/0", "cremi.hdf", "gzip.n5/volumes/raw"]
    + [f"{kind}.n5" for kind in N5_COMPRESSIONS],
)
def test_voxels_sizes_and_offsets_are_read_whole_and_in_part(written, name):
    array = "volumes/raw" if name == "cremi.hdf" else None
    image = read_image(written / name, ReadOptions(array=array))
    np.testing.assert_array_equal(image.array[0], VOXELS)
    assert image.spacing == pytest.approx((40e-6, 5e-6, 4e-6))
    assert image.positions((0, 0, 1)) == pytest.approx((-12e-6, 0, 80e-6))
    part = read_image(written / name, ReadOptions(array=array, roi="z=3:7,x=15:"))
    np.testing.assert_array_equal(part.array[0], VOXELS[3:7, :, 15:])
    assert part.positions((0, 0, 0)) == pytest.approx(image.positions((3, 0, 15)))


def test_a_coarser_level_lies_where_the_finest_does(written):
    fine, coarse = (read_image(written / "viewer.n5", ReadOptions(level=n)) for n in (None, 1))
    assert coarse.spacing == pytest.approx((0.003, 0.004, 0.002))
    assert coarse.positions((1, 0, 0)) == pytest.approx(fine.positions((1, 0.5, 0.5)))
    part = read_image(written / "viewer.n5", ReadOptions(level=1, roi="x=10:20"))
    np.testing.assert_array_equal(part.array[0], VOXELS[:, ::2, 10:20:2])
    with pytest.raises(DMTError, match="levels 0 to 1"):
        read_image(written / "viewer.n5", ReadOptions(level=2))


def test_of_several_arrays_one_is_named_and_cropped_labels_find_their_place(written):
    file = written / "cremi.hdf"
    with pytest.raises(DMTError, match=r"holds volumes/ids, volumes/raw\. Name one with --array"):
        read_image(file)
    options = ReadOptions(array="/volumes/raw", label_array="volumes/ids")
    placed = labels_on(read_image(file, options), file, options).array[0]
    np.testing.assert_array_equal(placed[1:3, 2:8, 3:9], 1)
    assert np.count_nonzero(placed) == 2 * 6 * 6


def test_axes_go_by_their_names_and_are_never_guessed(tmp_path):
    both = np.stack([VOXELS, VOXELS // 2])
    turned = save_ome_zarr(tmp_path / "a.zarr", both.T[None], (1, 3, 2, 1, 1), axes="txyzc")
    image = read_image(turned, ReadOptions(channel=1))
    np.testing.assert_array_equal(image.array, both[1:])
    assert image.spacing == pytest.approx((0.001, 0.002, 0.003))
    zarr.create_array(tmp_path / "bare.zarr", data=both)
    with pytest.raises(DMTError, match="--axes CZYX"):
        read_image(tmp_path / "bare.zarr")
    bare = read_image(tmp_path / "bare.zarr", ReadOptions(axes="CZYX"))
    assert bare.array.shape == both.shape and not bare.spacing_known
    with h5py.File(tmp_path / "ilastik.h5", "w") as file:
        file["exported_data"] = VOXELS.T[..., None]
        tags = json.dumps({"axes": [{"key": key} for key in "xyzc"]})
        file["exported_data"].attrs.update(axistags=tags)
    np.testing.assert_array_equal(read_image(tmp_path / "ilastik.h5").array[0], VOXELS)


@pytest.mark.parametrize("z_has_a_unit", [False, True])
def test_a_plane_that_is_padded_to_five_axes_is_a_plane(tmp_path, z_has_a_unit):
    path = save_ome_zarr(tmp_path / "a.zarr", VOXELS[None, None, :1], (1, 1, 1, 3, 2), axes="tczyx")
    if not z_has_a_unit:
        edited(path / ".zattrs", lambda c: c["multiscales"][0]["axes"][2].pop("unit"))
    image = read_image(path)
    assert image.is_plane and image.spacing[1:] == pytest.approx((0.003, 0.002))
    np.testing.assert_array_equal(image.array[0], VOXELS[:1])


@pytest.mark.parametrize(
    ("voxels", "attributes", "sizes"),
    [
        (VOXELS[0], {"element_size_um": [1.0, 3, 2]}, (0.003, 0.002)),
        (VOXELS, {"resolution": 2.0, "unit": "um", "offset": -1024}, (0.002, 0.002)),
        (VOXELS, {"resolution": 2.0}, (1, 1)),
    ],
)
def test_sizes_need_not_be_one_for_each_axis(tmp_path, voxels, attributes, sizes):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("raw", data=voxels).attrs.update(attributes)
    assert read_image(tmp_path / "a.h5").spacing[1:] == pytest.approx(sizes)


def test_labels_within_an_image_go_by_their_name(tmp_path):
    path = save_ome_zarr(tmp_path / "a.zarr", VOXELS)
    save_ome_zarr(path / "labels/nuclei", VOXELS % 2)
    with pytest.raises(DMTError, match=r"has no 'vessels'\. It holds labels/nuclei"):
        read_labels(path, ReadOptions(label_array="vessels"))
    save_ome_zarr(path / "labels/vessels", VOXELS % 3)
    labels = read_labels(path, ReadOptions(label_array="vessels"))
    np.testing.assert_array_equal(labels.array[0], VOXELS % 3)


def test_a_level_that_is_named_by_its_path_keeps_its_orientation(tmp_path):
    affine = np.diag([-2.0, 2, -2, 1])[:, [1, 0, 2, 3]]
    nibabel.save(nibabel.Nifti1Image(VOXELS.T, affine), tmp_path / "a.nii")
    convert_file(tmp_path / "a.nii", path := tmp_path / "b.ome.zarr")
    by_option, by_path = read_image(path, ReadOptions(level=1)), read_image(path / "1")
    assert by_path.positions((1, 2, 3)) == pytest.approx(by_option.positions((1, 2, 3)))


def test_a_long_strip_is_copied_in_parts_and_keeps_its_version(tmp_path):
    path = save_ome_zarr(tmp_path / "a.zarr", VOXELS, version="0.5")
    volume = open_case(find_cases(path)[0], ReadOptions(roi="y=0:10"))
    assert not _streaming.is_by_planes(volume)
    assert _streaming.ome_zarr_for(volume, tmp_path / "b.zarr").version == "0.5"


def test_a_folder_of_containers_has_a_case_for_each(written):
    assert len(find_cases(written)) == 4 + len(N5_COMPRESSIONS)


def edited(path, change):
    content = json.loads(path.read_text())
    change(content)
    path.write_text(json.dumps(content))


def scale(content):
    return content["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]


@pytest.mark.parametrize(
    ("file", "change", "cause"),
    [
        ("0/.zarray", lambda c: c.update(shape=[10**7] * 3), "limits"),
        ("0/.zarray", lambda c: c.update(shape=[9000] * 3, chunks=[1, 1, 1]), "limits"),
        ("0/.zarray", lambda c: c.update(chunks=[9000] * 3), "limits"),
        ("0/.zarray", lambda c: c.update(shape=[0, 5, 5]), "no image"),
        ("0/.zarray", lambda c: c.update(shape="large"), "metadata"),
        ("0/.zarray", lambda c: c.update(filters=[{"id": "pickle"}]), "codec 'pickle'"),
        ("0/.zarray", lambda c: c.update(dtype="<c8", fill_value=None), "complex"),
        (".zattrs", lambda c: scale(c).update(scale=[1, 1]), "for each axis"),
        (".zattrs", lambda c: scale(c).update(scale=[1, -1, 0]), "voxel size"),
        (".zattrs", lambda c: scale(c).update(scale=[1, 1e300, 1]), "voxel size"),
        (".zattrs", lambda c: scale(c).update(type="affine"), "affine"),
        (".zattrs", lambda c: c["multiscales"][0].update(version="0.9"), "0.9"),
        (".zattrs", lambda c: c["multiscales"][0]["datasets"][0].update(path="../b/0"), "missing"),
        (".zattrs", lambda c: c.update(multiscales=[]), "metadata"),
    ],
)
def test_malformed_or_absurd_metadata_is_refused(tmp_path, file, change, cause):
    path = save_ome_zarr(tmp_path / "a.ome.zarr", VOXELS)
    save_ome_zarr(tmp_path / "b", VOXELS)
    edited(path / file, change)
    with pytest.raises(DMTError, match=rf"a\.ome\.zarr.*{cause}"):
        read_image(path)


def test_damage_and_endless_links_are_refused(tmp_path):
    path = save_ome_zarr(tmp_path / "a.ome.zarr", VOXELS)
    (path / "0" / "0.0.0").write_bytes(b"cut")
    with pytest.raises(DMTError, match=r"a\.ome\.zarr is truncated or damaged"):
        read_image(path)
    with h5py.File(tmp_path / "loop.h5", "w") as file:
        file["a"] = file["b"] = file["/"]
    with pytest.raises(DMTError, match="too many groups"):
        read_image(tmp_path / "loop.h5")


def test_a_damaged_chunk_leaves_no_work_running(tmp_path):
    async def others():
        return len(asyncio.all_tasks()) - 1

    zarr.create_array(path := tmp_path / "a.zarr", data=VOXELS, chunks=(2, 4, 8))
    (path / "c/0/0/0").write_bytes(b"cut")
    with pytest.raises(DMTError, match="damaged"):
        read_image(path)
    assert zarr.core.sync.sync(others()) == 0


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_labels_are_written_with_a_pyramid_that_another_reader_accepts(tmp_path, version):
    labels = np.zeros((9, 140, 300), np.uint8)
    labels[3, 71], labels[4, :, 77] = 1, 2
    source = save_ome_zarr(tmp_path / "a.zarr", labels, (4, 1, 1), 1, version, shift=[8, 0, 3])
    image = read_image(source)
    write_labels(labels, image, out := tmp_path / "b.ome.zarr", {"artery": 1, "vein": 2})
    yaozarrs.validate_zarr_store(str(out))
    metadata = yaozarrs.open_group(str(out)).ome_metadata()
    assert type(metadata).__name__ == "LabelImage"
    assert [own.label_value for own in metadata.image_label.colors] == [1, 2]
    assert level_of(out, 2).shape == (9, 35, 75)
    assert (level_of(out, 2)[3, 17] > 0).all()
    again, coarse = read_labels(out), read_labels(out, ReadOptions(level=1))
    np.testing.assert_array_equal(again.array[0], labels)
    assert again.positions((1, 2, 3)) == pytest.approx(image.positions((1, 2, 3)))
    assert coarse.positions((1, 0, 0)) == pytest.approx(image.positions((1, 0.5, 0.5)))


@pytest.mark.parametrize("kind", ["nifti", "scaled", "imagej", "tiled", "slices"])
def test_a_stack_is_converted_without_being_held(tmp_path, monkeypatch, kind):
    source = tmp_path / ("a.nii.gz" if kind in ("nifti", "scaled") else "a.tif")
    if kind == "nifti":
        save_nifti(source, VOXELS)
    elif kind == "scaled":
        nibabel.save(nibabel.Nifti1Image(VOXELS.T / 7, np.eye(4), dtype=np.int16), source)
    elif kind == "imagej":
        tags = {"axes": "ZCYX", "unit": "um", "spacing": 2}
        tifffile.imwrite(source, np.stack([VOXELS, VOXELS // 3], 1), imagej=True, metadata=tags)
    elif kind == "tiled":
        tifffile.imwrite(source, VOXELS, tile=(16, 16), compression="zlib", bigtiff=True)
    else:
        (source := tmp_path / "slices").mkdir()
        for number, plane in enumerate(VOXELS):
            tifffile.imwrite(source / f"z{number}.tif", plane)
    whole = read_image(source, ReadOptions(stack=kind == "slices"))
    for module in (_limits, _streaming):
        monkeypatch.setattr(module, "available_memory", lambda: VOXELS.nbytes)
    convert_file(source, out := tmp_path / "b.ome.zarr")
    monkeypatch.undo()
    yaozarrs.validate_zarr_store(str(out))
    again = read_image(out)
    np.testing.assert_array_equal(again.array, whole.array)
    assert again.orientation == whole.orientation
    assert again.positions((1, 2, 3)) == pytest.approx(whole.positions((1, 2, 3)))


def test_a_part_of_any_format_stays_in_its_place(tmp_path):
    save_nifti(tmp_path / "a.nii.gz", VOXELS)
    save_series(tmp_path / "series", VOXELS)
    for name in ("a.nii.gz", "series"):
        whole, options = read_image(tmp_path / name), ReadOptions(roi="z=2:5,y=7:,x=:9")
        convert_file(tmp_path / name, tmp_path / "part.nii.gz", options, overwrite=True)
        part = read_image(tmp_path / "part.nii.gz")
        np.testing.assert_array_equal(part.array, whole.array[:, 2:5, 7:, :9])
        assert part.positions((0, 0, 0)) == pytest.approx(whole.positions((2, 7, 0)), abs=1e-4)
    with pytest.raises(DMTError, match="starts at z=9"):
        read_image(tmp_path / "a.nii.gz", ReadOptions(roi="z=9:"))
    with pytest.raises(DMTError, match="Name each axis once"):
        ReadOptions(roi="0:10,0:10")


def test_a_lone_scan_is_not_taken_for_missing_labels(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["raw"] = VOXELS
    with pytest.raises(DMTError, match="has no 'cells'"):
        read_labels(tmp_path / "a.h5", ReadOptions(label_array="cells"))


def test_a_part_of_a_very_small_level(tmp_path):
    voxels = np.indices((20, 20, 20))[2].astype(np.uint8)
    path = save_ome_zarr(tmp_path / "a.zarr", voxels, levels=4)
    assert read_image(path, ReadOptions(level=3, roi="x=7:16")).array[0, 0, 0].tolist() == [0, 8]


def test_signed_ids_are_not_averaged(tmp_path):
    ids = (np.indices((8, 200, 200)) // 15 * [[[[0]]], [[[1000]]], [[[10]]]]).sum(axis=0) + 10
    convert_file(save_nifti(tmp_path / "a.nii", ids.astype(np.int32)), tmp_path / "a.ome.zarr")
    assert np.isin(level_of(tmp_path / "a.ome.zarr", 1), ids).all()
