"""Trained nnU-Net folders into verified bundles."""
