"""What a container's metadata says of an array: its axes, its voxel size and where it lies.

OME-Zarr has one way to say it. Other arrays follow the habits of Fiji, ilastik, CREMI, the N5
Viewer or COSEM.
"""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nnunet_dmt._support.types import Doubles
from nnunet_dmt.images.formats.containers._nodes import Node

_MOST_LEVELS = 64
_BY_TYPE = {"time": "T", "channel": "C"}


class MetadataError(ValueError):
    """Its text goes on from the file's name."""


class Level(NamedTuple):
    """One array of a pyramid, or a lone one. Lists go by its axes, or by the last few.

    Attributes:
        axes: A letter for each, if they are named.
        shift: The position of its first voxel's centre, if that is stated.
    """

    node: Node
    axes: str | None
    scale: Doubles
    shift: Doubles | None
    units: Sequence[str | None]
    notes: Sequence[str] = ()


def ome_part(node: Node) -> Mapping[str, Any]:
    """Version 0.5 has its keys under "ome"."""
    own = node.attributes.get("ome", node.attributes)
    return own if isinstance(own, Mapping) else {}


def levels_of(node: Node) -> list[Level]:
    """The finest first. Empty for a group that is no pyramid."""
    return _pyramid(node) if node.array is None else [_by_habit(node)]


def pyramid_with(node: Node) -> Node | None:
    """The group that has this array for a level, and so describes it."""
    group = None if node.array is None else node.parent
    return group if group and any(own.node.name == node.name for own in _pyramid(group)) else None


def _pyramid(group: Node) -> list[Level]:
    multiscales = None if group.is_x_first else ome_part(group).get("multiscales")
    if multiscales is not None:
        return _of_ome(group, multiscales[0])
    levels: list[Level] = []
    while (child := group.child(f"s{len(levels)}")) and child.array is not None:
        levels.append(_by_habit(child, group))
    # Without a size for each, nothing tells how the others relate to the first.
    return levels[:1] + [own for own in levels[1:] if own.scale.prod() > levels[0].scale.prod()]


def _of_ome(group: Node, multiscale: Mapping[str, Any]) -> list[Level]:
    version = str(ome_part(group).get("version") or multiscale.get("version") or "0.4")
    if not re.match(r"0\.[1-5]\b", version):
        raise MetadataError(f"it is OME-Zarr {version[:20]}, and versions up to 0.5 are read")
    axes = [a if isinstance(a, dict) else {"name": a} for a in multiscale.get("axes", "tczyx")]
    letters = "".join(_BY_TYPE.get(axis.get("type", "")) or _letter(axis["name"]) for axis in axes)
    if not 0 < len(multiscale["datasets"]) <= _MOST_LEVELS:
        raise MetadataError(f"its pyramid must have 1 to {_MOST_LEVELS} levels")
    levels = []
    for dataset in multiscale["datasets"]:
        node = group.child(dataset["path"])
        if node is None or node.array is None:
            raise MetadataError(f"its level '{dataset['path'][:40]}' is missing")
        scale, shift = np.ones(len(axes)), np.zeros(len(axes))
        for owner in (dataset, multiscale):
            for step in owner.get("coordinateTransformations") or ():
                if step["type"] == "scale":
                    factors = _numbers(step["scale"], len(axes))
                    scale, shift = scale * factors, shift * factors
                elif step["type"] == "translation":
                    shift = shift + _numbers(step["translation"], len(axes))
                elif step["type"] != "identity":
                    raise MetadataError(f"its transformation '{step['type'][:20]}' is unknown")
        levels.append(Level(node, letters, scale, shift, [axis.get("unit") for axis in axes]))
    return levels


def _by_habit(node: Node, pyramid: Node | None = None) -> Level:
    own, axes_in_all = node.attributes, len(node.array.shape)
    if isinstance(cosem := own.get("transform"), dict) and "scale" in cosem:
        order = slice(None, None, -1 if cosem.get("ordering") == "F" else 1)
        scale, first = (_numbers(cosem[key][order], axes_in_all) for key in ("scale", "translate"))
        letters = "".join(map(_letter, cosem["axes"][order]))
        return Level(node, letters, scale, first, cosem["units"][order])

    known = {**(pyramid.attributes if pyramid else {}), **own}
    order = slice(None, None, -1 if node.is_x_first else 1)
    unit, notes = known.get("units") or known.get("unit"), list[str]()
    sizes = next((known[key] for key in ("voxel_size", "resolution") if key in known), None)
    # The N5 Viewer's size is the finest level's, and so is any that only the pyramid gives.
    is_of_the_finest = not {"voxel_size", "resolution"} & own.keys()
    if "element_size_um" in known:
        sizes, unit = known["element_size_um"], "um"
    elif isinstance(viewer := known.get("pixelResolution"), dict):
        sizes, unit, is_of_the_finest = viewer["dimensions"], viewer.get("unit"), True
    elif viewer:
        sizes, is_of_the_finest = viewer, True
    elif isinstance(sizes, list) and not unit and set(sizes) - {1}:
        unit, notes = "nm", ["Its voxel size has no unit, and was taken for nm, as CREMI's is."]
    if not (sizes and isinstance(sizes, list)):
        sizes = [sizes or 1] * min(axes_in_all, 3)
    scale = _numbers(sizes)[order]
    offset = known.get("offset")  # A single number is one of the intensities.
    shift = _numbers(offset, len(scale))[order] if isinstance(offset, list) else None
    if is_of_the_finest and "downsamplingFactors" in own:
        factors = _numbers(own["downsamplingFactors"], len(scale))[order]
        shift, scale = (factors - 1) / 2 * scale + (0 if shift is None else shift), scale * factors
    units = [*unit][order] if isinstance(unit, list) else [unit] * len(scale)
    return Level(node, _named_axes(known, order), scale, shift, units, notes)


def _named_axes(attributes: Mapping[str, Any], order: slice) -> str | None:
    if "axistags" in attributes:
        return "".join(_letter(axis["key"]) for axis in json.loads(attributes["axistags"])["axes"])
    for key in ("axes", "axis_names", "_ARRAY_DIMENSIONS", "DIMENSION_LABELS"):
        names = attributes.get(key)
        if names and all(isinstance(name, str) and _letter(name) in "TCZYX" for name in names):
            return "".join(map(_letter, names))[order]
    return None


def _letter(name: str) -> str:
    word = name.strip().casefold().rstrip("^")
    return _BY_TYPE.get(word) or (word.upper() if word in (*"tczyx",) else "?")


def _numbers(values: Any, count: int | None = None) -> Doubles:
    numbers = np.array(values, np.float64)
    if numbers.ndim != 1 or not np.isfinite(numbers).all() or count not in (None, len(numbers)):
        raise MetadataError(f"{str(values)[:60]} is not one finite number for each axis")
    return numbers
