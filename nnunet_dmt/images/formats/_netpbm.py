"""PGM and PPM with their values as stored. Pillow would stretch those of a label to 255."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnunet_dmt.images._limits import require_room, truncated

_GAP = rb"(?:\s|#[^\r\n]*+)++"
_HEADER = re.compile(rb"P([2356])" + (_GAP + rb"(\d{1,9})") * 3 + rb"\s")
_MOST_HEADER_BYTES = 2**16


def read_netpbm(path: Path) -> NDArray[Any]:
    """(rows, columns, channels)."""
    with path.open("rb") as file:
        if not (header := _HEADER.match(file.read(_MOST_HEADER_BYTES))):
            raise truncated(path, "its header is not valid")
        kind, columns, rows, white = map(int, header.groups())
        if not 0 < white < 2**16:
            raise truncated(path, f"its highest value is {white}")
        shape, dtype = (rows, columns, 1 if kind in (2, 5) else 3), np.min_scalar_type(white)
        require_room(path, shape, dtype.itemsize, at_most=path.stat().st_size * dtype.itemsize)
        file.seek(header.end())
        data = file.read()
    count = rows * columns * shape[2]
    if kind in (2, 3):
        values = np.array(re.sub(rb"#[^\r\n]*", b"", data).split(), np.int64)
        is_followed = len(values) > count
    else:
        values = np.frombuffer(data, dtype.newbyteorder(">"), len(data) // dtype.itemsize)[:count]
        is_followed = bool(data[values.nbytes :].strip())
    if len(values) < count:
        raise truncated(path, "it ends before its last pixel")
    if is_followed or values.max() > white or values.min() < 0:
        raise truncated(path, "it holds more pixels or other values than its header states")
    return values.astype(dtype).reshape(shape)
