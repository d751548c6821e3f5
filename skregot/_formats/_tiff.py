"""TIFF: pixels through tifffile where it is installed, and tags through Pillow."""

import struct
from dataclasses import replace
from io import SEEK_END
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, TiffImagePlugin

from skregot._formats._exif import PREFIX, byte_order, entries, make_upright, parsed
from skregot._formats._photo import Photo, Refusal, Request, optional, required
from skregot._formats._pillow import PillowFormat
from skregot.color._scale import Range

_Tag = ExifTags.Base
_SUB_DIRECTORIES = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
# The tags of a main directory that describe the picture, not its storage.
_DESCRIPTIVE = (
    *(_Tag.DocumentName, _Tag.ImageDescription, _Tag.Make, _Tag.Model, _Tag.Orientation),
    *(_Tag.Software, _Tag.DateTime, _Tag.Artist, _Tag.Copyright, _Tag.Rating, *_SUB_DIRECTORIES),
)
_LAYOUT_DESCRIPTIONS = ("{", "ImageJ=", "<?xml")
_GREY, _RGB = 1, 2
_UNSIGNED, _FLOAT = 1, 3
_PREMULTIPLIED, _ALPHA = 1, 2
# None, LZW, JPEG, Deflate under both its numbers, and PackBits.
_COMMON_COMPRESSIONS = (1, 5, 6, 7, 8, 32946, 32773)
_CLASSIC_LIMIT = 2**32 - 2**26


class Tiff(PillowFormat):
    name, plugin = "TIFF", "Tiff"
    extensions = ".tif", ".tiff"
    signatures = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
    holds_bands = True

    def load(self, image: Any) -> None:
        # Pillow's loader applies its pixel limit too, unless the memory is there.
        size = image.tag_v2[_Tag.ImageWidth], image.tag_v2[_Tag.ImageLength]
        image.im = Image.new(image.mode, size).im
        image.load()

    def fit_depth(self, photo: Photo, data_range: Range | None) -> None:
        if photo.pixels.dtype == bool:
            super().fit_depth(photo, data_range)

    def read(self, path: Path, request: Request) -> Photo:
        with path.open("rb") as file:
            pages = _pages(file)
            page = request.pick_frame(len(pages))
            index, tags = pages[page]
            exif = _descriptive_tags(file, tags.offset)
        request.check_size(tags[_Tag.ImageWidth], tags[_Tag.ImageLength])
        bits = max(tags.get(_Tag.BitsPerSample, (1,)))
        photometric = tags.get(_Tag.PhotometricInterpretation)
        plain = photometric in (_GREY, _RGB) and bits >= 8
        if plain and (feature := _beyond_pillow(tags, bits)):
            required("imagecodecs", f"A TIFF with {feature}")
            required("tifffile", f"A TIFF with {feature}")
        by_tifffile = plain and optional("tifffile") and optional("imagecodecs")
        if by_tifffile:
            photo = Photo(_decode(path, index), "TIFF", icc=tags.get(_Tag.InterColorProfile))
        else:
            photo = self.decode(path, replace(request, frame=index))
            if bits > 8 * photo.pixels.itemsize:
                photo.notes.append(
                    f"It has {bits} bits, and was read at 8. Save it as RGB to keep them."
                )
            if photometric == 0 and photo.pixels.dtype.itemsize == 2:  # Pillow inverts 8 bits only
                photo.pixels = ~photo.pixels
        xmp = tags.get(_Tag.XMLPacket)
        photo.exif, photo.xmp, photo.dpi = exif, xmp if isinstance(xmp, bytes) else None, _dpi(tags)
        make_upright(photo, rotate=bool(by_tifffile))
        return photo

    def write(self, file: BinaryIO, photo: Photo, quality: int) -> None:
        big = photo.pixels.nbytes > _CLASSIC_LIMIT
        if photo.pixels.dtype == np.uint8 and photo.n_channels <= 3 and not optional("tifffile"):
            super().write(file, replace(photo, exif=None), quality)
        else:
            required("tifffile", "Writing a TIFF of over 8 bits or four channels").imwrite(
                file,
                photo.plane,
                bigtiff=big,
                photometric="rgb" if photo.n_channels == 3 else "minisblack",
                planarconfig="contig" if photo.plane.ndim == 3 else None,
                extrasamples=["unassalpha"] if photo.has_alpha else None,
                compression="zlib",
                compressionargs={"level": 3},
                predictor=photo.pixels.dtype in (np.uint8, np.uint16),
                maxworkers=1,
                iccprofile=photo.icc,
                resolution=photo.dpi,
                resolutionunit="inch" if photo.dpi else None,
                extratags=[(_Tag.XMLPacket, "B", len(photo.xmp), photo.xmp)] if photo.xmp else None,
                metadata=None,
                software=False,
            )
        if photo.exif and big:
            photo.notes.append(
                "Its EXIF data cannot be written to a TIFF over 4 GB, and was left out."
            )
        elif photo.exif:
            _append_exif(file, photo.exif)


def _beyond_pillow(tags: Any, bits: int) -> str | None:
    """Name what Pillow would fail on, drop or misread in a grey or RGB page."""
    samples = tags.get(_Tag.SamplesPerPixel, 1)
    extras = tags.get(_Tag.ExtraSamples, ())
    interleaved = tags.get(_Tag.PlanarConfiguration, 1) == 1
    if tags[_Tag.PhotometricInterpretation] == _RGB:
        alpha = extras in ((), (_ALPHA,)) or (extras == (_PREMULTIPLIED,) and interleaved)
        channels_known = samples == 3 or (samples == 4 and alpha)
    else:
        channels_known = samples == 1 or (samples == 2 and extras == (_ALPHA,) and interleaved)
    if not channels_known:
        return "extra channels"
    types = [(8, _UNSIGNED)]
    if samples == 1:
        types.append((16, _UNSIGNED))
        if tags.prefix == b"II":  # Pillow swaps compressed big-endian floats twice
            types.append((32, _FLOAT))
    if (bits, max(tags.get(_Tag.SampleFormat, (_UNSIGNED,)))) not in types:
        return f"{bits}-bit samples of this kind"
    if tags.get(_Tag.Compression, 1) not in _COMMON_COMPRESSIONS:
        return "this compression"
    return None


def _pages(file: BinaryIO) -> list[tuple[int, Any]]:
    """Return the index and the tags of each page that is no thumbnail or mask."""
    head = file.read(16)
    header = head if head[2] == 43 else head[:8]
    pages: dict[int, Any] = {}
    at = TiffImagePlugin.ImageFileDirectory_v2(header).next
    while at and at not in pages:
        pages[at] = TiffImagePlugin.ImageFileDirectory_v2(header)
        file.seek(at)
        pages[at].load(file)
        at = pages[at].next
    full = [(k, tags) for k, tags in enumerate(pages.values()) if not tags.get(254, 0) & 0b101]
    # Raw files are TIFFs whose readable page is a mere preview.
    if not full or head[8:10] == b"CR" or _Tag.DNGVersion in full[0][1]:
        raise Refusal("It is a camera's raw file, or only a preview. Export it as TIFF first.")
    return full


def _descriptive_tags(file: BinaryIO, offset: int) -> bytes | None:
    tags = Image.Exif()
    file.seek(0)
    head = file.read(4)
    tags.bigtiff, tags.endian = head[2] == 43, byte_order(head)
    tags.load_from_fp(file, offset)
    kept = _described(tags, tags.endian)
    if str(kept.get(_Tag.ImageDescription)).startswith(_LAYOUT_DESCRIPTIONS):
        del kept[_Tag.ImageDescription]
    if kept.get(_Tag.Software) == "tifffile.py":
        del kept[_Tag.Software]
    return kept.tobytes() if kept else None


def _described(tags: Image.Exif, order: str) -> Image.Exif:
    kept = Image.Exif()
    kept.endian = order
    for tag in filter(tags.__contains__, _DESCRIPTIVE):
        kept[tag] = dict(tags.get_ifd(tag)) if tag in _SUB_DIRECTORIES else tags[tag]
    if ExifTags.IFD.Interop in kept.get(ExifTags.IFD.Exif, ()):
        kept[ExifTags.IFD.Exif][ExifTags.IFD.Interop] = tags.get_ifd(ExifTags.IFD.Interop)
    return kept


def _dpi(tags: Any) -> tuple[float, float] | None:
    per_inch = {2: 1.0, 3: 2.54}.get(tags.get(_Tag.ResolutionUnit, 2), 0.0)
    x, y = (per_inch * float(tags.get(tag, 0)) for tag in (_Tag.XResolution, _Tag.YResolution))
    return (x, y) if x > 0 and y > 0 else None


def _decode(path: Path, index: int) -> NDArray:
    with required("tifffile", "TIFF").TiffFile(path) as tiff:
        page = tiff.pages[index]
        if page.imagedepth > 1 or (
            tiff.is_imagej and len(tiff.pages) < tiff.imagej_metadata.get("images", 1)
        ):
            raise Refusal("It holds several frames on one page. Split it into a file for each.")
        pixels = page.asarray(maxworkers=1)
        pixels = np.moveaxis(pixels, 0, 2) if page.axes[0] == "S" else np.atleast_3d(pixels)
        if 8 < page.bitspersample < 16:
            pixels = (pixels << (16 - page.bitspersample)) | (
                pixels >> (2 * page.bitspersample - 16)
            )
        if page.extrasamples == (_PREMULTIPLIED,):
            full = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
            alpha = pixels[..., -1:].astype(np.float32) / full
            colors = pixels[..., :-1] / np.where(alpha > 0, alpha, 1)
            pixels[..., :-1] = colors if full == 1 else np.rint(colors).clip(0, full)
        return np.ascontiguousarray(pixels)


def _append_exif(file: BinaryIO, exif: bytes) -> None:
    """Give a finished TIFF a new main directory, with its old entries and those of the EXIF.

    tifffile writes no EXIF directories, and Pillow writes them only without compression.
    """
    file.seek(0)
    head = file.read(8)
    order = byte_order(head)
    file.seek(struct.unpack(order + "I", head[4:])[0])
    stored = file.read(4096)
    end = file.seek(0, SEEK_END)
    end += file.write(bytes(end % 2))
    added = _described(parsed(exif), order).tobytes(end)[len(PREFIX) + 8 :]
    added += bytes(len(added) % 2)
    merged = {tag: part[at] for part in (added, stored) for tag, at in entries(part, 0, order)}
    file.writelines(
        [
            added,
            struct.pack(order + "H", len(merged)),
            *(merged[tag] for tag in sorted(merged)),
            bytes(4),
        ]
    )
    file.seek(4)
    file.write(struct.pack(order + "I", end + len(added)))
