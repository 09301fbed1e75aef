from ._endings import (
    CHANNEL_SUFFIX,
    CONTAINERS,
    ENDINGS,
    OUTPUT_FORMATS,
    READABLE,
    ending_of,
    format_of,
    is_clutter,
    is_container,
    is_document,
    is_folder,
    is_tracing,
    listing,
    natural_key,
    stem_of,
)
from ._files import open_file, read_file, write_file
from ._nifti_viewer import viewer_affine
from ._ome import files_of_image, is_tiff
from ._sidecar import read_sidecar
from ._swc import Swc, read_swc
from ._text_header import data_file
from ._tiff import is_single_plane

__all__ = [
    "CHANNEL_SUFFIX",
    "CONTAINERS",
    "ENDINGS",
    "OUTPUT_FORMATS",
    "READABLE",
    "Swc",
    "data_file",
    "ending_of",
    "files_of_image",
    "format_of",
    "is_clutter",
    "is_container",
    "is_document",
    "is_folder",
    "is_single_plane",
    "is_tiff",
    "is_tracing",
    "listing",
    "natural_key",
    "open_file",
    "read_file",
    "read_sidecar",
    "read_swc",
    "stem_of",
    "viewer_affine",
    "write_file",
]
