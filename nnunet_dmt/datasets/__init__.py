"""Users' folders into nnU-Net datasets."""

from nnunet_dmt.datasets._adding import AddedCases, NewCase, add_cases
from nnunet_dmt.datasets._convert import convert_dataset
from nnunet_dmt.datasets._generated import write_vessel_images
from nnunet_dmt.datasets._membranes import Zero
from nnunet_dmt.datasets._preview import PREVIEW_FILE
from nnunet_dmt.datasets._reformat import convert_file, convert_folder, convert_to_seg
from nnunet_dmt.datasets._splits import FOLDS, SPLITS_FILE, folds_of
from nnunet_dmt.datasets._writing import ids_file, membranes_of

__all__ = [
    "FOLDS",
    "PREVIEW_FILE",
    "SPLITS_FILE",
    "AddedCases",
    "NewCase",
    "Zero",
    "add_cases",
    "convert_dataset",
    "convert_file",
    "convert_folder",
    "convert_to_seg",
    "folds_of",
    "ids_file",
    "membranes_of",
    "write_vessel_images",
]
