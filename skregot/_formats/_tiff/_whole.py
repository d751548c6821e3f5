"""TIFF images that are decoded and encoded whole.

tifffile finds the pages and decodes them. It gives stored samples and no colours, so Pillow decodes
the few kinds that need converting, such as CMYK and fax.
"""

import threading
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from skregot._formats._format import PillowFormat
from skregot._formats._metadata import make_upright
from skregot._formats._photo import DAMAGED_EXIF, GEO, IPTC, LUT, STACK, Photo, Request
from skregot._formats._tiff._level import (
    Level,
    Samples,
    check_real,
    is_plain,
    lab_to_srgb,
    shown_value,
)
from skregot._formats._tiff._names import band_names
from skregot._formats._tiff._pages import (
    CIELAB,
    CLASSIC_LIMIT,
    GREY,
    ICCLAB,
    INVERTED,
    MASK,
    PALETTE,
    REDUCED,
    RGB,
    Tag,
    bits_per_sample,
    check_not_raw,
    directory,
    expand,
    has_display_lut,
    is_table_for,
    size_of,
    table_of,
)
from skregot._formats._tiff._segments import Segments
from skregot._formats._tiff._structure import (
    Plane,
    Structure,
    open_tiff,
    read_structure,
    size_of_page,
)
from skregot._formats._tiff._tags import (
    LAYERS,
    LOST_LAYERS,
    MAKERS_BY_TAG,
    STRAIGHT,
    append_exif,
    extra_tags,
    read_metadata,
)
from skregot.color._data_range import Range


def _needs_converting(page: Any) -> bool:
    """Tell whether a page of tifffile's is of a kind whose colours only Pillow can give."""
    if page.photometric in (CIELAB, ICCLAB):
        return page.bitspersample != 16
    if page.photometric in (GREY, RGB):
        return page.bitspersample < 8
    return not is_plain(page)


def _decode_plane(plane: Plane, name: str) -> Photo:
    page = plane.page.keyframe
    samples = Samples.of(page.samplesperpixel, page)
    if is_plain(page):
        level = Level([Segments(plane, threading.Lock(), name)], samples.shown(page.nodata))
        pixels = level.read(level.whole).pixels
    else:
        pixels = plane.page.asarray(maxworkers=1)
        pixels = np.moveaxis(pixels, 0, 2) if page.axes[0] == "S" else np.atleast_3d(pixels)
        pixels = samples.unpack(pixels)
    photo = Photo(np.ascontiguousarray(pixels), "TIFF", icc=page.iccprofile)
    photo.alpha = samples.alpha is not None
    photo.is_rgb = page.photometric not in (GREY, INVERTED, PALETTE) and samples.size >= 3
    photo.band_names = band_names([plane.page], samples.alpha)
    if page.photometric in (CIELAB, ICCLAB):
        photo.pixels = lab_to_srgb(photo.pixels, page.photometric)
        photo.icc = None
        photo.notes.append("It is LAB, and was converted to sRGB.")
    return photo


def encode_photo(file: BinaryIO, photo: Photo, big: bool) -> None:
    """Write a photo through tifffile as a Deflate TIFF, which is a BigTIFF if `big`."""
    import tifffile

    d = photo.n_channels
    rgb = d >= 3 and (d == 3 if photo.is_rgb is None else photo.is_rgb)
    extras = [0] * (d - (3 if rgb else 1))  # bands with no stated meaning
    if photo.has_alpha:
        extras.append(STRAIGHT)
    tags = {code: (kind, value) for code, kind, value in extra_tags(photo)}
    description = tags.pop(Tag.ImageDescription, (2, None))[1]
    table = table_of(photo.extras[LUT]) if LUT in photo.extras else None
    plain: dict[str, Any] = {
        "compression": "zlib",
        "maxworkers": 1,
        "metadata": None,
        "software": False,
        "tile": photo.tile,
    }
    samples = {
        "photometric": "rgb" if rgb else "minisblack" if table is None else "palette",
        "colormap": table,
        "planarconfig": "contig" if photo.plane.ndim == 3 else None,
        "extrasamples": extras or None,
        "compressionargs": {"level": 3},
        "predictor": photo.pixels.dtype in (np.uint8, np.uint16),
    }
    with tifffile.TiffWriter(file, bigtiff=big) as writer:
        writer.write(
            photo.plane,
            **samples,
            iccprofile=photo.icc,
            description=description,
            resolution=photo.dpi or photo.pixels_per_unit,
            resolutionunit="inch" if photo.dpi else "none" if photo.pixels_per_unit else None,
            extratags=[(code, kind, len(value), value) for code, (kind, value) in tags.items()],
            **plain,
        )
        if photo.valid is not None:
            writer.write(photo.valid, photometric="mask", subfiletype=MASK, **plain)
        for factor in photo.overviews:  # by the nearest pixel, which suits classes and nodata
            sides = photo.pixels.shape[:2]
            nearest = np.ix_(
                *((np.arange(0, n, factor) + factor // 2).clip(0, n - 1) for n in sides)
            )
            writer.write(photo.plane[nearest], subfiletype=REDUCED, **samples, **plain)
            if photo.valid is not None:
                valid = photo.valid[nearest]
                writer.write(valid, photometric="mask", subfiletype=REDUCED | MASK, **plain)


_SMALLER_PAGES = "pyramid, thumbnail or label"


class Tiff(PillowFormat):
    """The TIFF format, for one image in memory."""

    name, plugin = "TIFF", "Tiff"
    extensions: tuple[str, ...] = ".tif", ".tiff", ".btf", ".tf2", ".tf8"
    extensions += ".svs", ".qptiff", ".scn", ".bif", ".ndpi", ".lsm", ".stk"  # of makers
    signatures = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
    holds_bands = holds_nodata = True
    holds_extras = frozenset({GEO, IPTC, LUT, STACK})

    def read(self, path: Path, request: Request) -> Photo:
        with open_tiff(path) as tiff, path.open("rb") as file:
            structure = read_structure(path, tiff)
            planes = sorted(structure.planes, key=lambda plane: (plane.page.index, plane.number))
            plane = planes[request.pick_frame(len(planes))]
            page = plane.page.keyframe
            first_tags = directory(file, tiff.pages.first.offset)
            tags = directory(file, plane.page.offset)
            check_not_raw(file, first_tags)
            request.check_size(*size_of(tags))
            check_real(page.sampleformat)
            is_converted = _needs_converting(page)
            if is_converted:
                photo = self._decode_with_pillow(path, replace(request, frame=page.index), tags)
            else:
                photo = _decode_plane(plane, str(path))
            photo.exif = photo.xmp = photo.dpi = None
            read_metadata(photo, file, tags, photo.pixels.shape)
            if page.photometric != PALETTE:
                _show_nodata(photo, tags, request)
            elif has_display_lut(first_tags, tags, len(planes)):
                photo.extras[LUT] = tags[Tag.ColorMap]
            else:
                expand(photo, tags[Tag.ColorMap])
            _add_other_pages(photo, tiff, page, structure)
        if makers := {MAKERS_BY_TAG[code] for code in MAKERS_BY_TAG if code in first_tags}:
            photo.extras[f"{' and '.join(sorted(makers))} metadata"] = None
        if LAYERS in tags:
            photo.notes.append(LOST_LAYERS)
        make_upright(photo, rotate=not is_converted)  # Pillow has turned its own
        return photo

    def complete(self, photo: Photo, image: Any, file: BinaryIO) -> None:
        if image.mode in ("P", "PA"):  # `read` knows what the numbers stand for
            photo.pixels = np.atleast_3d(np.asarray(image))

    def load(self, image: Any, file: BinaryIO) -> None:
        # Pillow's loader applies its pixel limit too, unless the memory is there.
        image.im = Image.new(image.mode, size_of(image.tag_v2)).im
        image.load()

    def count_frames(self, image: Any) -> int:
        return 2**32  # `read` has counted, and Pillow would stumble over a mask's page

    def fit_depth(self, photo: Photo, bounds: Range | None) -> None:
        if photo.pixels.dtype == bool:
            super().fit_depth(photo, bounds)

    def fit_metadata(self, photo: Photo) -> None:
        for name in {GEO, STACK} & photo.extras.keys():
            shape = photo.extras[name].shape
            if photo.pixels.shape[: len(shape)] != shape:
                photo.extras = {k: v for k, v in photo.extras.items() if k != name}
                photo.notes.append(f"Its {name} is for another size of picture, and was left out.")
        if LUT in photo.extras and not is_table_for(photo.extras[LUT], photo.pixels):
            photo.extras = {k: v for k, v in photo.extras.items() if k != LUT}
            photo.notes.append(f"Its {LUT} is for other pixels, and was left out.")
        if photo.overviews:  # which are made anew
            photo.extras = {k: v for k, v in photo.extras.items() if k != _SMALLER_PAGES}
        super().fit_metadata(photo)

    def write(self, file: BinaryIO, photo: Photo, quality: int) -> None:
        big = photo.pixels.nbytes > CLASSIC_LIMIT
        encode_photo(file, photo, big)
        if photo.exif and big:
            photo.notes.append("Its EXIF data cannot go in a TIFF over 4 GB, and was left out.")
        elif photo.exif:
            try:
                append_exif(file, photo.exif, photo.notes)
            except OSError:
                raise
            except Exception:  # Pillow has no one error for a tag of the wrong type
                photo.notes.append(DAMAGED_EXIF)

    def _decode_with_pillow(self, path: Path, request: Request, tags: Any) -> Photo:
        photo, bits = self.decode(path, request), bits_per_sample(tags)
        if bits > 8 * photo.pixels.itemsize:
            photo.notes.append(
                f"It has {bits} bits, and was read at 8. Save it as RGB to keep them."
            )
        white_is_zero = tags.get(Tag.PhotometricInterpretation) == INVERTED
        if white_is_zero and photo.pixels.dtype.itemsize == 2:  # Pillow inverts 8 bits only
            photo.pixels = ~photo.pixels
        return photo


def _show_nodata(photo: Photo, tags: Any, request: Request) -> None:
    stated = request.nodata if photo.nodata is None else photo.nodata
    is_unsigned = photo.pixels.dtype.kind == "u"
    is_inverted = is_unsigned and tags.get(Tag.PhotometricInterpretation) == INVERTED
    photo.nodata = shown_value(stated, bits_per_sample(tags), is_inverted)


def _add_other_pages(photo: Photo, tiff: Any, page: Any, structure: Structure) -> None:
    """Record a page's mask, tiles and overviews, and what else in its file a copy would lose."""
    frames = {plane.page.index for plane in structure.planes}
    labels = {label.page.index for label in structure.labels}
    following = takewhile(lambda later: later.index not in frames, tiff.pages[page.index + 1 :])
    smaller = []
    for later in following:
        if not later.is_mask:
            smaller.append(later)
        elif size_of_page(later) == size_of_page(page):
            photo.valid = later.asarray().astype(bool)
    if smaller or page.subifds:
        photo.extras[_SMALLER_PAGES] = None
    if not page.subifds and not any(later.index in labels for later in smaller):
        photo.overviews = [max(round(page.imagewidth / later.imagewidth), 2) for later in smaller]
    if page.is_tiled and page.tilelength % 16 == page.tilewidth % 16 == 0:
        photo.tile = page.tilelength, page.tilewidth
    if STACK in photo.extras and (len(tiff.pages) > 1 or page.subifds):
        photo.extras["description of its other pages"] = photo.extras.pop(STACK)
