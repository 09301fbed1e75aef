"""SWC tracings: a line for each sample, with its id, type, x, y, z, radius and parent."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nnunet_dmt._support.documents import read_text
from nnunet_dmt._support.errors import DMTError
from nnunet_dmt._support.types import Doubles, Integers

MAX_SAMPLES = 5_000_000
_COLUMNS = 7
_FARTHEST = 1e12
_OFFSET = re.compile(r"#\s*OFFSET\s+(\S+)\s+(\S+)\s+(\S+)")  # Of Janelia's Horta.
# As SNT and we write them; the last as release 0.2 did.
_VOXEL_SIZE = re.compile(r"voxel separation \(x,y,z\):([^,\n]+),([^,\n]+),([^,\n]+)", re.I)
_UNIT = re.compile(r"all positions and radii in (\S+)", re.I)
_IN_RAS = re.compile(r"parent\. RAS ")


class Swc(NamedTuple):
    """The numbers are the file's own, whose unit it need not state.

    Attributes:
        points: Rows of (x, y, z).
        parents: Rows of `points`; a root has its own.
        voxel_size: Along x, y and z, in the file's unit, if its header gives that.
        unit: As its header spells it, or "ras" for the centrelines of release 0.2.
        orphans: How many samples name a parent that is not there. They count as roots.
    """

    points: Doubles
    radii: Doubles
    parents: Integers
    voxel_size: Doubles | None
    unit: str | None
    orphans: int


def read_swc(path: Path) -> Swc:
    """Samples may come in any order, with several roots and further columns."""
    text = read_text(path, fallback="cp1252")
    if text.count("\n") > MAX_SAMPLES:
        raise DMTError(f"{path} has over {MAX_SAMPLES:,} lines. Thin the tracing out, or split it.")
    rows: dict[float, int] = {}
    samples: list[list[float]] = []
    for number, line in enumerate(text.split("\n"), 1):
        fields = _fields(line)
        if not fields or (not samples and not re.search(r"\d", line)):  # Or a row of headings.
            continue
        if (sample := _numbers(fields)) is None:
            raise DMTError(
                f"{path}, line {number}, is no SWC sample: {line.strip()[:60]!r}. Each needs seven "
                "numbers: id, type, x, y, z, radius and parent."
            )
        if rows.setdefault(sample[0], len(samples)) != len(samples):
            raise DMTError(
                f"{path}, line {number}, repeats the id {fields[0]}, so its parents are unclear. "
                "Keep joined tracings in files of their own, in a folder named as their image."
            )
        samples.append(sample)
    if not samples:
        raise DMTError(f"{path} has no samples. Export the tracing again.")
    table, named = np.array(samples), [sample[6] for sample in samples]
    parents = [row if id_ < 0 else rows.get(id_, row) for row, id_ in enumerate(named)]
    header = "\n".join(re.findall(r"#.{0,200}", text[:10_000]))
    unit = "ras" if _IN_RAS.search(header) else (stated := _UNIT.search(header)) and stated[1]
    sizes = _three_numbers(_VOXEL_SIZE, header)
    return Swc(
        table[:, 2:5] + (0 if (offset := _three_numbers(_OFFSET, header)) is None else offset),
        np.nan_to_num(table[:, 5], posinf=0).clip(0, _FARTHEST),
        np.array(parents, np.int64),
        sizes if sizes is not None and (sizes > 1 / _FARTHEST).all() else None,
        unit,
        sum(id_ > 0 and id_ not in rows for id_ in named),
    )


def _fields(line: str) -> list[str]:
    """Where blanks part the columns, a comma within a number is its decimal mark."""
    line = line.partition("#")[0].strip(" \t\x1a")
    for fields in (line.split(";"), line.split()):
        if len(fields) >= _COLUMNS:
            return [field.strip(" ,").replace(",", ".") for field in fields]
    return line.replace(",", " ").split()


def _numbers(fields: list[str]) -> list[float] | None:
    """The type may be a word, and the radius unknown."""
    with suppress(ValueError):
        id_, _, x, y, z, radius, parent = fields[:_COLUMNS]
        radius = "nan" if radius.upper() == "NA" else radius
        numbers = [float(field) for field in (id_, 0, x, y, z, radius, parent)]
        is_placed = all(abs(value) < _FARTHEST for value in numbers[2:5])
        if is_placed and math.isfinite(numbers[0] + numbers[6]):
            return numbers
    return None


def _three_numbers(pattern: re.Pattern[str], header: str) -> Doubles | None:
    with suppress(ValueError):
        if stated := pattern.search(header):
            numbers = np.array([float(number) for number in stated.groups()])
            return numbers if (np.abs(numbers) < _FARTHEST).all() else None
    return None
