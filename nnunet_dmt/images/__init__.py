"""One `Image` type, its grids and channels, and writing it."""

from nnunet_dmt.images._channels import fit_channels, label_channels, select_channels
from nnunet_dmt.images._colours import BLACK, WHITE, colour_name
from nnunet_dmt.images._geometry import (
    PADDED,
    is_usable_affine,
    onto_grid,
    require_same_grid,
    turn_to_ras,
    widened_to_hold,
)
from nnunet_dmt.images._grid import (
    Grid,
    Spacing,
    describe_shape,
    describe_spacing,
    section_axis,
    spacing_of,
)
from nnunet_dmt.images._image import Format, Image, Naming
from nnunet_dmt.images._labels import compact, distinct_values, whole_labels
from nnunet_dmt.images._limits import require_room
from nnunet_dmt.images._options import (
    ReadOptions,
    millimetres_per,
    parse_axes,
    parse_roi,
    parse_spacing,
    parse_swc_frame,
)
from nnunet_dmt.images._segments import SegmentCanvas, segment_key
from nnunet_dmt.images._streaming import copy_to_ome_zarr, is_by_planes, ome_zarr_for, parts_to_copy
from nnunet_dmt.images._uneven import even_grid, on_even_grid, on_source_slices, source_slice_at
from nnunet_dmt.images._volume import (
    Volume,
    blank,
    boxes_of,
    corner_of,
    cropped,
    shape_of,
    shifted,
    whole_box,
)
from nnunet_dmt.images._write import (
    NoValidSegError,
    Provenance,
    grid_in_viewers,
    grid_of_labels,
    label_names,
    writable_ending,
    write_image,
    write_labels,
)

__all__ = [
    "BLACK",
    "PADDED",
    "WHITE",
    "Format",
    "Grid",
    "Image",
    "Naming",
    "NoValidSegError",
    "Provenance",
    "ReadOptions",
    "SegmentCanvas",
    "Spacing",
    "Volume",
    "blank",
    "boxes_of",
    "colour_name",
    "compact",
    "copy_to_ome_zarr",
    "corner_of",
    "cropped",
    "describe_shape",
    "describe_spacing",
    "distinct_values",
    "even_grid",
    "fit_channels",
    "grid_in_viewers",
    "grid_of_labels",
    "is_by_planes",
    "is_usable_affine",
    "label_channels",
    "label_names",
    "millimetres_per",
    "ome_zarr_for",
    "on_even_grid",
    "on_source_slices",
    "onto_grid",
    "parse_axes",
    "parse_roi",
    "parse_spacing",
    "parse_swc_frame",
    "parts_to_copy",
    "require_room",
    "require_same_grid",
    "section_axis",
    "segment_key",
    "select_channels",
    "shape_of",
    "shifted",
    "source_slice_at",
    "spacing_of",
    "turn_to_ras",
    "whole_box",
    "whole_labels",
    "widened_to_hold",
    "writable_ending",
    "write_image",
    "write_labels",
]
