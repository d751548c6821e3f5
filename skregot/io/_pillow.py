"""The formats that Pillow reads and writes, and their deep variants, which it cuts to 8 bits."""

import struct
from collections.abc import Iterator
from importlib import import_module
from io import SEEK_CUR, BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, PngImagePlugin

from skregot._containers import in_plain_mode
from skregot.io._exif import PREFIX
from skregot.io._photo import Photo, Refusal, Request, required
from skregot.io._profiles import to_srgb

_PLUGINS = {"WEBP": "WebP"}
_JPEG_SEGMENT_LIMIT = 65_500
_MP_ENTRIES = 0xB002


def read_with_pillow(path: Path, format: str, request: Request) -> Photo:
    import_module(f"PIL.{_PLUGINS.get(format, format.title())}ImagePlugin")
    with path.open("rb") as file:
        # Image.open would apply Pillow's own pixel limit, which is low and global.
        image: Any = Image.OPEN[format][0](file, "")
        request.check_size(*image.size)
        notes: list[str] = []
        frame = request.pick_frame(_count_frames(image, notes))
        if frame:
            image.seek(frame)
            request.check_size(*image.size)
        if format == "TIFF":  # its loader applies that limit too, unless the memory is there
            stored_size = (
                image.tag_v2[ExifTags.Base.ImageWidth],
                image.tag_v2[ExifTags.Base.ImageLength],
            )
            image.im = Image.new(image.mode, stored_size).im
        image.load()
        info, icc, cicp = image.info, image.info.get("icc_profile") or None, None
        pixels = None
        if format == "PNG":
            pixels, cicp = _png_details(file, frame)
        elif format == "AVIF":
            pixels, cicp = _avif_details(path.read_bytes(), frame)
        if image.mode in ("CMYK", "LAB"):
            notes.append(f"It is {image.mode}, and was converted to sRGB.")
            image, icc = to_srgb(image, icc), None
        exif = info.get("exif")
        if not exif and "Raw profile type exif" in info:  # as ImageMagick and GIMP write PNG
            exif = image.getexif().tobytes()
        xmp = info.get("xmp")
        return Photo(
            pixels=np.atleast_3d(np.asarray(in_plain_mode(image)) if pixels is None else pixels),
            format=format,
            icc=icc,
            cicp=cicp,
            exif=exif,
            xmp=xmp.encode() if isinstance(xmp, str) else xmp,
            dpi=info.get("dpi"),
            bits=12 if format == "AVIF" and pixels is not None else 16,
            lossless=format == "WEBP" and b"VP8L" in _riff_chunks(file),
            notes=notes,
        )


def write_with_pillow(file: BinaryIO, photo: Photo, quality: int) -> None:
    options = _options(photo, quality)
    if photo.pixels.dtype == np.uint8 and not (
        photo.format == "AVIF" and photo.cicp and not photo.icc
    ):
        Image.fromarray(photo.plane).save(file, photo.format, **options)
    elif photo.format == "AVIF":
        _write_deep_avif(file, photo, quality)
    elif photo.pixels.shape[2] == 1:
        Image.fromarray(photo.plane).save(file, photo.format, **options)
    else:
        _write_deep_png(file, photo, options)


def _count_frames(image: Any, notes: list[str]) -> int:
    if image.format != "MPO":
        return getattr(image, "n_frames", 1)
    kinds = [entry["Attribute"]["MPType"] for entry in image.mpinfo[_MP_ENTRIES][1:]]
    if any(kind.startswith("Multi-Frame") for kind in kinds):
        return image.n_frames
    if not all(kind.startswith("Large Thumbnail") for kind in kinds):
        notes.append("Only its main frame is used; the others, such as a gain map, are left out.")
    return 1


def _riff_chunks(file: BinaryIO) -> Iterator[bytes]:
    file.seek(12)
    while len(header := file.read(8)) == 8:
        yield header[:4]
        file.seek((int.from_bytes(header[4:], "little") + 1) & ~1, SEEK_CUR)


def _png_chunks(file: BinaryIO) -> dict[bytes, bytes]:
    """Return the whole chunks that come before the pixels, by name."""
    file.seek(8)
    chunks = {}
    while (header := file.read(8))[4:] not in (b"IDAT", b""):
        chunks[header[4:]] = header + file.read(int.from_bytes(header[:4]) + 4)
    return chunks


def _png_details(file: BinaryIO, frame: int) -> tuple[NDArray | None, Any]:
    """Return the pixels if Pillow cannot hold them, and the colour codes if there are any."""
    chunks = _png_chunks(file)
    cicp = tuple(chunks[b"cICP"][8:10]) if b"cICP" in chunks else None
    depth, color_type = chunks[b"IHDR"][16:18]
    if depth < 16 or (color_type == 0 and b"tRNS" not in chunks):
        return None, cicp
    if frame:
        raise Refusal("Only the first frame of a 16-bit PNG can be read. Split the file.")
    file.seek(0)
    return required("imagecodecs", "A 16-bit colour PNG").png_decode(file.read()), cicp


def _avif_details(data: bytes, frame: int) -> tuple[NDArray | None, Any]:
    """As `_png_details`. The boxes that tell come before the coded pixels."""
    at = data.find(b"colrnclx")
    cicp = struct.unpack_from(">HH", data, at + 8) if at >= 0 else None
    flags = data[data.index(b"av1C") + 6]
    if not flags & 0x40:
        return None, cicp
    levels = required("imagecodecs", "An AVIF of over 8 bits").avif_decode(data, frame)
    bits = 12 if flags & 0x20 else 10
    return (levels << (16 - bits)) | (levels >> (2 * bits - 16)), cicp


def _options(photo: Photo, quality: int) -> dict[str, Any]:
    exif = photo.exif and PREFIX + photo.exif
    options: dict[str, Any] = {
        "icc_profile": photo.icc,
        "exif": exif,
        "xmp": photo.xmp,
        "dpi": photo.dpi,
    }
    if photo.format == "JPEG":
        for name in ("exif", "xmp"):
            if len(options[name] or b"") > _JPEG_SEGMENT_LIMIT:
                options[name] = None
                photo.notes.append(
                    f"Its {name.upper()} data is too long for JPEG, and was left out."
                )
    if photo.format == "PNG" and photo.xmp:
        options["pnginfo"] = PngImagePlugin.PngInfo()
        options["pnginfo"].add_itxt("XML:com.adobe.xmp", photo.xmp.decode(errors="replace"))
    options = {name: value for name, value in options.items() if value}
    if photo.format in ("JPEG", "AVIF") and photo.n_channels == 3:
        options["subsampling"] = "4:4:4" if quality >= 90 else "4:2:0"
    if photo.format == "WEBP":
        options |= {"lossless": photo.lossless or quality == 100, "exact": True}
    return options if photo.format in ("PNG", "TIFF") else options | {"quality": quality}


def _write_deep_png(file: BinaryIO, photo: Photo, options: dict[str, Any]) -> None:
    """Encode with imagecodecs, which writes no metadata, and take Pillow's chunks for that."""
    data = required("imagecodecs", "A 16-bit colour PNG").png_encode(
        np.ascontiguousarray(photo.plane)
    )
    Image.new("L", (1, 1)).save(stub := BytesIO(), "PNG", **options)
    chunks = _png_chunks(stub)
    after_header = 8 + len(chunks.pop(b"IHDR"))
    file.writelines([data[:after_header], *chunks.values(), memoryview(data)[after_header:]])


def _write_deep_avif(file: BinaryIO, photo: Photo, quality: int) -> None:
    primaries, transfer = photo.cicp or (1, 13)
    bits = 12 if photo.pixels.dtype == np.uint16 else 8
    levels = np.ascontiguousarray(photo.plane >> (4 if bits == 12 else 0))
    encode = required("imagecodecs", "An AVIF of over 8 bits").avif_encode
    file.write(
        encode(levels, quality, speed=6, bitspersample=bits, primaries=primaries, transfer=transfer)
    )
