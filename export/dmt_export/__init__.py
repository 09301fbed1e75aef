"""From a trained nnU-Net model folder to a verified bundle."""

from dmt_export._export import export_bundle

__all__ = ["export_bundle"]
