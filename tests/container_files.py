"""Zarr and N5 as other programs write them."""

import json
import subprocess
import sys

import numpy as np
import zarr

# TensorStore aborts any process that forks after using it, so it gets one of its own.
_WITH_TENSORSTORE = """
import json, sys, numpy, tensorstore
for spec, file in json.load(sys.stdin):
    voxels = numpy.load(file)
    store = tensorstore.open(spec, create=True, dtype=voxels.dtype, shape=voxels.shape).result()
    store.write(voxels).result()
"""


def save_with_tensorstore(folder, arrays):
    """`arrays` has a driver, its metadata and the voxels for each path. N5 gets them from x."""
    jobs = []
    for number, (path, (driver, metadata, voxels)) in enumerate(arrays.items()):
        np.save(file := folder / f".{number}.npy", voxels.T if driver == "n5" else voxels)
        kvstore = {"driver": "file", "path": str(folder / path)}
        jobs.append([{"driver": driver, "kvstore": kvstore, "metadata": metadata}, str(file)])
    command = [sys.executable, "-c", _WITH_TENSORSTORE]
    subprocess.run(command, input=json.dumps(jobs), text=True, check=True)


def multiscales(scales, axes="zyx", unit="micrometer", shift=None):
    kinds = {"t": {"type": "time"}, "c": {"type": "channel"}}
    space = {"type": "space", **({"unit": unit} if unit else {})}
    moves = [{"type": "translation", "translation": shift}] if shift else []
    datasets = [
        {"path": str(n), "coordinateTransformations": [{"type": "scale", "scale": own}, *moves]}
        for n, own in enumerate(scales)
    ]
    return [{"axes": [{"name": a, **kinds.get(a, space)} for a in axes], "datasets": datasets}]


def save_ome_zarr(path, voxels, scale=(500, 500, 500), levels=1, version="0.4", **options):
    """Each level has every other voxel of the one before."""
    scales = [[size * 2**n for size in scale] for n in range(levels)]
    listed = multiscales(scales, **options)
    attributes = {"ome": {"version": version, "multiscales": listed}}
    if version == "0.4":
        attributes = {"multiscales": [listed[0] | {"version": version}]}
    group = zarr.create_group(path, zarr_format=2 + (version != "0.4"), attributes=attributes)
    for n in range(levels):
        level = voxels[(slice(None, None, 2**n),) * voxels.ndim]
        group.create_array(str(n), data=level, chunks=[min(size, 24) for size in level.shape])
    return path


def level_of(path, level=0):
    return zarr.open_array(path / str(level), mode="r")[...]
