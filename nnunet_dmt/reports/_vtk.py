"""VTK's XML format for lines and surfaces, in RAS."""

import base64
from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import NDArray

from nnunet_dmt._support.types import Doubles, Integers

Arrays = Mapping[str, NDArray[Any]]

# Slicer takes a model for LPS unless this string, in character codes, says otherwise.
_SPACE = '<Array type="String" Name="SPACE" NumberOfTuples="1" format="ascii">82 65 83 0</Array>'


def poly_data(
    points: Doubles,
    kind: Literal["Lines", "Polys"],
    members: Integers,
    sizes: Integers,
    by_point: Arrays,
    by_cell: Arrays,
) -> str:
    """`members` are the rows of `points` in each cell in turn, and `sizes` how many each has."""
    shown = "".join(f' Scalars="{name}"' for name in list(by_point)[:1])
    # Lines stay legible, but a surface would take long to write as text.
    write = _as_text if kind == "Lines" else _as_bytes

    def arrays(named: Arrays) -> str:
        return "\n".join(
            f'<DataArray type="{"Float64" if values.dtype.kind == "f" else "Int64"}" Name="{name}" '
            f'NumberOfComponents="{(*values.shape, 1)[1]}" {write(values)}</DataArray>'
            for name, values in named.items()
        )

    return f"""<?xml version="1.0"?>
<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">
<PolyData>
<FieldData>{_SPACE}</FieldData>
<Piece NumberOfPoints="{len(points)}" NumberOf{kind}="{len(sizes)}">
<PointData{shown}>{arrays(by_point)}</PointData>
<CellData>{arrays(by_cell)}</CellData>
<Points>{arrays({"Points": points})}</Points>
<{kind}>
{arrays({"connectivity": members, "offsets": sizes.cumsum()})}
</{kind}>
</Piece>
</PolyData>
</VTKFile>
"""


def _as_text(values: NDArray[Any]) -> str:
    return f'format="ascii">{" ".join(f"{value:.10g}" for value in values.ravel().tolist())}'


def _as_bytes(values: NDArray[Any]) -> str:
    content = values.astype("<f8" if values.dtype.kind == "f" else "<i8").tobytes()
    encoded = base64.b64encode(len(content).to_bytes(8, "little") + content)
    return f'format="binary">{encoded.decode()}'
