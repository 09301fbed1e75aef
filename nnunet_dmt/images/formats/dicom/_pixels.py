"""A DICOM file's pixels, in any transfer syntax that pydicom or imagecodecs can decode."""

import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom import uid
from pydicom.encaps import generate_frames
from pydicom.pixels.processing import convert_color_space

from nnunet_dmt._support.errors import DMTError
from nnunet_dmt.images._limits import unsupported
from nnunet_dmt.images.formats.dicom._dataset import read_dicom

Decoder = Callable[[bytes, Any], NDArray[Any]]

_JPEG = (uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit)
_JPEG_XL = tuple(f"1.2.840.10008.1.2.4.{number}" for number in (110, 111, 112))
_HTJ2K = (uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K)
_DEFLATED_FRAMES, _ENCAPSULATED_PLAIN = "1.2.840.10008.1.2.8.1", "1.2.840.10008.1.2.1.98"
_BY_PYDICOM = (
    *uid.UncompressedTransferSyntaxes,
    *uid.JPEGLSTransferSyntaxes,
    uid.JPEGBaseline8Bit,
    uid.JPEG2000Lossless,
    uid.JPEG2000,
    uid.RLELossless,
)


def decode_frames(path: Path) -> NDArray[Any]:
    """(frames, rows, columns) as stored, or with a last axis of RGB."""
    dataset = read_dicom(path)
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit = dataset.original_encoding[0]
        assumed = uid.ImplicitVRLittleEndian if implicit else uid.ExplicitVRLittleEndian
        dataset.file_meta.TransferSyntaxUID = assumed
    syntax, count = dataset.file_meta.TransferSyntaxUID, int(dataset.get("NumberOfFrames") or 1)
    coding = "a private coding" if syntax.is_private else syntax.name
    if not (decoder := _own_decoder(syntax, dataset)) and syntax not in _BY_PYDICOM:
        raise unsupported(path, f"its transfer syntax ({coding})")
    shift = int(dataset.get("HighBit") or 0) + 1 - int(dataset.get("BitsStored") or 64)
    try:
        if decoder:
            encoded = generate_frames(dataset.PixelData, number_of_frames=count)
            pixels = np.stack([decoder(frame, dataset) for frame in encoded])
        elif shift > 0 and syntax in uid.UncompressedTransferSyntaxes:  # Old, high-aligned data.
            dataset.BitsStored += shift
            pixels = dataset.pixel_array >> shift
        else:
            pixels = dataset.pixel_array
        pixels = pixels.reshape(count, dataset.Rows, dataset.Columns, dataset.SamplesPerPixel)
    except Exception:
        raise DMTError(
            f"The pixels of {path} ({coding}) are truncated or cannot be decoded. Copy the file "
            "again, or export it uncompressed."
        ) from None
    return pixels[..., 0] if dataset.SamplesPerPixel == 1 else pixels


def _own_decoder(syntax: uid.UID, header: Any) -> Decoder | None:
    """For what pydicom decodes only with plug-ins under the GPL, or not at all."""
    is_bits = header.BitsAllocated == 1
    if syntax in _JPEG:
        return _jpeg
    if syntax in _JPEG_XL:
        return _with_imagecodecs("jpegxl")
    if syntax in _HTJ2K or (is_bits and syntax in uid.JPEG2000TransferSyntaxes):
        return _with_imagecodecs("jpeg2k")
    if syntax in uid.JPEGLSTransferSyntaxes and header.SamplesPerPixel == 1:
        return _with_imagecodecs("jpegls")
    if header.SamplesPerPixel > 1:
        return None
    if syntax == uid.RLELossless and is_bits:
        return _run_lengths
    return {_DEFLATED_FRAMES: _inflated, _ENCAPSULATED_PLAIN: _plain}.get(syntax)


def _with_imagecodecs(codec: str) -> Decoder:
    import imagecodecs

    decode = getattr(imagecodecs, f"{codec}_decode")

    def decoder(data: bytes, header: Any) -> NDArray[Any]:
        pixels = _with_sign(decode(data), header)
        # JPEG 2000 undoes only its own colour transforms.
        if codec == "jpeg2k" and header.PhotometricInterpretation == "YBR_FULL":
            return convert_color_space(pixels, "YBR_FULL", "RGB")
        return pixels

    return decoder


def _jpeg(data: bytes, header: Any) -> NDArray[Any]:
    from imagecodecs import jpeg_decode

    if b"\xff\xd9" not in data[-8:]:  # The decoder would fill in the rest.
        raise EOFError
    if header.SamplesPerPixel > 1:
        stored = "RGB" if header.PhotometricInterpretation == "RGB" else "YCbCr"
        return np.asarray(jpeg_decode(data, colorspace=stored, outcolorspace="RGB"))
    return _with_sign(jpeg_decode(data), header)


def _with_sign(pixels: NDArray[Any], header: Any) -> NDArray[Any]:
    """Most of these codings know no sign."""
    if not header.PixelRepresentation or pixels.dtype.kind != "u":
        return pixels
    unused = 32 - int(header.BitsStored)
    return pixels.astype(np.int32) << unused >> unused


def _run_lengths(data: bytes, header: Any) -> NDArray[Any]:
    from imagecodecs import packbits_decode

    _, start = struct.unpack_from("<II", data)
    try:
        unpacked = packbits_decode(data[start:])
    except Exception:  # The byte that pads a frame to an even length reads as the start of a run.
        unpacked = packbits_decode(data[start:-1])
    return _plain(bytes(unpacked), header)


def _inflated(data: bytes, header: Any) -> NDArray[Any]:
    most = header.Rows * header.Columns * max(header.BitsAllocated // 8, 1)
    return _plain(zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, most + 1), header)


def _plain(data: bytes, header: Any) -> NDArray[Any]:
    count, bits = header.Rows * header.Columns, header.BitsAllocated
    if bits == 1 and len(data) < count:  # Some writers give each bit a byte.
        return np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")[:count]
    return _with_sign(np.frombuffer(data, f"<u{max(bits // 8, 1)}", count), header)
