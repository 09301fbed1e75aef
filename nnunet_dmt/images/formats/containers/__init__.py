"""Zarr, N5 and HDF5: files or folders of named arrays, which are stored in chunks."""

from nnunet_dmt.images.formats.containers._open import open_container
from nnunet_dmt.images.formats.containers._write import OmeZarr, new_array, open_array

__all__ = ["OmeZarr", "new_array", "open_array", "open_container"]
