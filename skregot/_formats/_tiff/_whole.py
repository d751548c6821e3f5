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
from skregot._formats._still import DAMAGED_EXIF, GEO, IPTC, LUT, STACK, Request, Still
from skregot._formats._tiff._level import (
    Level,
    Samples,
    check_real,
    has_band_of_data,
    is_plain,
    lab_to_srgb,
    shown_value,
)
from skregot._formats._tiff._names import band_names, band_scaling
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
from skregot.color._value_stats import Range


def _needs_converting(page: Any) -> bool:
    """Tell whether a page of tifffile's is of a kind whose colours only Pillow can give."""
    if page.photometric in (CIELAB, ICCLAB):
        return page.bitspersample != 16
    if page.photometric in (GREY, RGB):
        return page.bitspersample < 8
    return not is_plain(page)


def _decode_plane(plane: Plane, name: str) -> Still:
    page = plane.page.keyframe
    samples = Samples.of(page.samplesperpixel, page)
    alpha = samples.alpha
    if is_plain(page):
        level = Level([Segments(plane, threading.Lock(), name)], samples.shown(page.nodata))
        pixels = level.read(level.whole).pixels
        alpha = None if has_band_of_data(level) else alpha
    else:
        pixels = plane.page.asarray(maxworkers=1)
        pixels = np.moveaxis(pixels, 0, 2) if page.axes[0] == "S" else np.atleast_3d(pixels)
        pixels = samples.unpack(pixels)
    still = Still(np.ascontiguousarray(pixels), "TIFF", icc=page.iccprofile)
    still.alpha = alpha is not None
    still.bits = samples.bits if samples.is_packed else still.bits
    still.is_rgb = page.photometric not in (GREY, INVERTED, PALETTE) and samples.size >= 3
    still.band_names = band_names([plane.page], alpha)
    still.scaling = band_scaling(page, still.n_channels)
    if page.photometric in (CIELAB, ICCLAB):
        still.pixels = lab_to_srgb(still.pixels, page.photometric)
        still.icc = None
        still.notes.append("It is LAB, and was converted to sRGB.")
    return still


def encode_still(file: BinaryIO, still: Still, big: bool) -> None:
    """Write a still through tifffile as a Deflate TIFF, which is a BigTIFF if `big`."""
    import tifffile

    d = still.n_channels
    rgb = d >= 3 and (d == 3 if still.is_rgb is None else still.is_rgb)
    extras = [0] * (d - (3 if rgb else 1))  # bands with no stated meaning
    if still.has_alpha:
        extras.append(STRAIGHT)
    tags = {code: (kind, value) for code, kind, value in extra_tags(still)}
    description = tags.pop(Tag.ImageDescription, (2, None))[1]
    table = table_of(still.extras[LUT]) if LUT in still.extras else None
    plain: dict[str, Any] = {
        "compression": "zlib",
        "maxworkers": 1,
        "metadata": None,
        "software": False,
        "tile": still.tile,
    }
    samples: dict[str, Any] = {
        "photometric": "rgb" if rgb else "minisblack" if table is None else "palette",
        "colormap": table,
        "planarconfig": "contig" if still.plane.ndim == 3 else None,
        "extrasamples": extras or None,
        "compressionargs": {"level": 3},
        "predictor": still.pixels.dtype in (np.uint8, np.uint16),
    }
    with tifffile.TiffWriter(file, bigtiff=big) as writer:
        writer.write(
            still.plane,
            **samples,
            iccprofile=still.icc,
            description=description,
            resolution=still.dpi or still.pixels_per_unit,
            resolutionunit="inch" if still.dpi else "none" if still.pixels_per_unit else None,
            extratags=[
                (code, kind, len(value), value, False) for code, (kind, value) in tags.items()
            ],
            **plain,
        )
        if still.valid is not None:
            writer.write(still.valid, photometric="mask", subfiletype=MASK, **plain)
        for factor in still.overviews:  # by the nearest pixel, which suits classes and nodata
            sides = still.pixels.shape[:2]
            nearest = np.ix_(
                *((np.arange(0, n, factor) + factor // 2).clip(0, n - 1) for n in sides)
            )
            writer.write(still.plane[nearest], subfiletype=REDUCED, **samples, **plain)
            if still.valid is not None:
                valid = still.valid[nearest]
                writer.write(valid, photometric="mask", subfiletype=REDUCED | MASK, **plain)


_SMALLER_PAGES = "pyramid, thumbnail or label"


class Tiff(PillowFormat):
    """The TIFF format, for one image in memory."""

    name = "TIFF"
    plugin = "Tiff"
    extensions: tuple[str, ...] = ".tif", ".tiff", ".btf", ".tf2", ".tf8"
    extensions += ".svs", ".qptiff", ".scn", ".bif", ".ndpi", ".lsm", ".stk"  # of makers
    signatures = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
    holds_bands = holds_nodata = True
    bits = 64
    holds_extras = frozenset({GEO, IPTC, LUT, STACK})

    def read(self, path: Path, request: Request) -> Still:
        with open_tiff(path) as tiff, path.open("rb") as file:
            first_tags = directory(file, tiff.pages.first.offset if tiff.pages else None)
            check_not_raw(file, first_tags)
            structure = read_structure(path, tiff)
            planes = sorted(structure.planes, key=lambda plane: (plane.page.index, plane.number))
            plane = planes[request.pick_frame(len(planes))]
            page = plane.page.keyframe
            tags = directory(file, plane.page.offset)
            request.check_size(*size_of(tags))
            check_real(page.sampleformat)
            is_converted = _needs_converting(page)
            if is_converted:
                still = self._decode_with_pillow(path, replace(request, frame=page.index), tags)
            else:
                still = _decode_plane(plane, str(path))
            still.exif = still.xmp = still.dpi = None
            read_metadata(still, file, tags, still.pixels.shape)
            if page.photometric != PALETTE:
                _show_nodata(still, tags, request)
            elif has_display_lut(first_tags, tags, len(planes)):
                still.extras[LUT] = tags[Tag.ColorMap]
            else:
                expand(still, tags[Tag.ColorMap])
            _add_other_pages(still, tiff, page, structure)
        if makers := {MAKERS_BY_TAG[code] for code in MAKERS_BY_TAG if code in first_tags}:
            still.extras[f"{' and '.join(sorted(makers))} metadata"] = None
        if LAYERS in tags:
            still.notes.append(LOST_LAYERS)
        make_upright(still, rotate=not is_converted)  # Pillow has turned its own
        return still

    def complete(self, still: Still, image: Any, file: BinaryIO) -> None:
        if image.mode in ("P", "PA"):  # `read` knows what the numbers stand for
            still.pixels = np.atleast_3d(np.asarray(image))

    def load(self, image: Any, file: BinaryIO) -> None:
        # Pillow's loader applies its pixel limit too, unless the memory is there.
        image.im = Image.new(image.mode, size_of(image.tag_v2)).im
        image.load()

    def count_frames(self, image: Any) -> int:
        return 2**32  # `read` has counted, and Pillow would stumble over a mask's page

    def fit_depth(self, still: Still, bounds: Range | None) -> None:
        if still.pixels.dtype == bool:
            super().fit_depth(still, bounds)

    def fit_metadata(self, still: Still) -> None:
        for name in {GEO, STACK} & still.extras.keys():
            shape = still.extras[name].shape
            if still.pixels.shape[: len(shape)] != shape:
                still.extras = {k: v for k, v in still.extras.items() if k != name}
                still.notes.append(f"Its {name} is for another size of picture, and was left out.")
        if LUT in still.extras and not is_table_for(still.extras[LUT], still.pixels):
            still.extras = {k: v for k, v in still.extras.items() if k != LUT}
            still.notes.append(f"Its {LUT} is for other pixels, and was left out.")
        if still.overviews:  # which are made anew
            still.extras = {k: v for k, v in still.extras.items() if k != _SMALLER_PAGES}
        super().fit_metadata(still)

    def write(self, file: BinaryIO, still: Still, quality: int) -> None:
        big = still.pixels.nbytes > CLASSIC_LIMIT
        encode_still(file, still, big)
        if still.exif and big:
            still.notes.append("Its EXIF data cannot go in a TIFF over 4 GB, and was left out.")
        elif still.exif:
            try:
                append_exif(file, still.exif, still.notes)
            except OSError:
                raise
            except Exception:  # Pillow has no one error for a tag of the wrong type
                still.notes.append(DAMAGED_EXIF)

    def _decode_with_pillow(self, path: Path, request: Request, tags: Any) -> Still:
        still = self.decode(path, request)
        bits = bits_per_sample(tags)
        if bits > 8 * still.pixels.itemsize:
            still.notes.append(
                f"It has {bits} bits, and was read at 8. Save it as RGB to keep them."
            )
        white_is_zero = tags.get(Tag.PhotometricInterpretation) == INVERTED
        if white_is_zero and still.pixels.dtype.itemsize == 2:  # Pillow inverts 8 bits only
            still.pixels = ~still.pixels
        return still


def _show_nodata(still: Still, tags: Any, request: Request) -> None:
    stated = request.nodata if still.nodata is None else still.nodata
    is_unsigned = still.pixels.dtype.kind == "u"
    is_inverted = is_unsigned and tags.get(Tag.PhotometricInterpretation) == INVERTED
    still.nodata = shown_value(stated, bits_per_sample(tags), is_inverted)


def _add_other_pages(still: Still, tiff: Any, page: Any, structure: Structure) -> None:
    """Record a page's mask, tiles and overviews, and what else in its file a copy would lose."""
    frames = {plane.page.index for plane in structure.planes}
    labels = {label.page.index for label in structure.labels}
    following = takewhile(lambda later: later.index not in frames, tiff.pages[page.index + 1 :])
    smaller = []
    for later in following:
        if not later.is_mask:
            smaller.append(later)
        elif size_of_page(later) == size_of_page(page):
            still.valid = later.asarray().astype(bool)
    if smaller or page.subifds:
        still.extras[_SMALLER_PAGES] = None
    if not page.subifds and not any(later.index in labels for later in smaller):
        still.overviews = [max(round(page.imagewidth / later.imagewidth), 2) for later in smaller]
    if page.is_tiled and page.tilelength % 16 == page.tilewidth % 16 == 0:
        still.tile = page.tilelength, page.tilewidth
    if STACK in still.extras and (len(tiff.pages) > 1 or page.subifds):
        still.extras["description of its other pages"] = still.extras.pop(STACK)
