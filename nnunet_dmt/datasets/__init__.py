"""Users' folders into nnU-Net datasets."""

from nnunet_dmt.datasets._convert import ConvertedDataset, convert_dataset

__all__ = ["ConvertedDataset", "convert_dataset"]
