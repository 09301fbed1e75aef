from ._dataset import read_dicom
from ._fields import field_keywords, read_fields
from ._frames import SEGMENTATIONS, without_warnings
from ._read import cut_fractions, read_series
from ._references import Reference, reference_of
from ._seg import write_segmentation
from ._structures import is_structure_set, read_structure_set

__all__ = [
    "SEGMENTATIONS",
    "Reference",
    "cut_fractions",
    "field_keywords",
    "is_structure_set",
    "read_dicom",
    "read_fields",
    "read_series",
    "read_structure_set",
    "reference_of",
    "without_warnings",
    "write_segmentation",
]
