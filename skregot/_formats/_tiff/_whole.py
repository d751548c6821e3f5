"""TIFF images that are decoded and encoded whole.

Pixels go through tifffile where it is installed or Pillow would not do, and tags through Pillow.
"""

import threading
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, TiffImagePlugin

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
    APERIO_YCBCR,
    CIELAB,
    CLASSIC_LIMIT,
    DEFLATE,
    GREY,
    ICCLAB,
    INVERTED,
    JPEG,
    LZW,
    MASK,
    NONE,
    OLD_DEFLATE,
    OLD_JPEG,
    PACKBITS,
    PALETTE,
    REDUCED,
    RGB,
    YCBCR,
    Page,
    Role,
    Tag,
    bits_per_sample,
    expand,
    has_display_lut,
    is_table_for,
    read_pages,
    size_of,
    table_of,
)
from skregot._formats._tiff._segments import Segments
from skregot._formats._tiff._structure import Plane, open_tiff, read_structure
from skregot._formats._tiff._tags import (
    LAYERS,
    LOST_LAYERS,
    MAKERS_BY_TAG,
    PREMULTIPLIED,
    STRAIGHT,
    append_exif,
    extra_tags,
    read_metadata,
)
from skregot._utils._checks import import_optional, import_required
from skregot.color._data_range import Range

UNSIGNED, _FLOAT = 1, 3
_COMMON_COMPRESSIONS = NONE, LZW, OLD_JPEG, JPEG, DEFLATE, OLD_DEFLATE, PACKBITS


def has_extra() -> bool:
    """Return True if tifffile and imagecodecs are installed."""
    return bool(import_optional("tifffile") and import_optional("imagecodecs"))


def require_extra(purpose: str) -> None:
    """Raise an ImportError that names the purpose unless tifffile and imagecodecs are installed."""
    for module in ("imagecodecs", "tifffile"):
        import_required(module, purpose)


def frames_of(path: Path, pages: list[Page]) -> list[tuple[int, int]]:
    """Return the page of each plane at full size, and how many planes of that page precede it."""
    is_uniform = len(pages) > 1 and len({size_of(page.tags) for page in pages}) == 1
    if is_uniform or not has_extra():  # the first needs no series, which are slow to work out
        return [(index, 0) for index, page in enumerate(pages) if page.role is Role.FRAME]
    with open_tiff(path) as tiff:
        planes = read_structure(path, tiff).planes
    return sorted((plane.page.index, plane.number) for plane in planes)


def needs_or_has_tifffile(tags: Any) -> bool:
    """Tell whether tifffile is to decode a page, and ask for it if Pillow cannot."""
    bits = bits_per_sample(tags)
    photometric = tags.get(Tag.PhotometricInterpretation)
    if photometric in (CIELAB, ICCLAB) and bits == 16:
        feature: str | None = "16-bit Lab"
    elif photometric == PALETTE and bits > 8:
        feature = "a colour table of over 8 bits"
    elif photometric == YCBCR and tags.get(Tag.Compression) == APERIO_YCBCR:
        feature = "this compression"
    elif photometric in (GREY, RGB) and bits >= 8:
        feature = _beyond_pillow(tags, bits)
    else:
        return photometric == YCBCR and tags.get(Tag.Compression) == JPEG and has_extra()
    if feature:
        require_extra(f"A TIFF with {feature}")
    return has_extra()


def _beyond_pillow(tags: Any, bits: int) -> str | None:
    """Name what Pillow would fail on, drop or misread in a grey or RGB page."""
    samples = tags.get(Tag.SamplesPerPixel, 1)
    extras = tags.get(Tag.ExtraSamples, ())
    interleaved = tags.get(Tag.PlanarConfiguration, 1) == 1
    if tags[Tag.PhotometricInterpretation] == RGB:
        alpha = extras == (STRAIGHT,) or (extras == (PREMULTIPLIED,) and interleaved)
        channels_known = samples == 3 or (samples == 4 and alpha)
    else:
        channels_known = samples == 1 or (samples == 2 and extras == (STRAIGHT,) and interleaved)
    if not channels_known:
        return "extra channels"
    types = [(8, UNSIGNED)]
    if samples == 1:
        types.append((16, UNSIGNED))
        if tags.prefix == b"II":  # Pillow swaps compressed big-endian floats twice
            types.append((32, _FLOAT))
    if (bits, max(tags.get(Tag.SampleFormat, (UNSIGNED,)))) not in types:
        return f"{bits}-bit samples of this kind"
    if tags.get(Tag.Compression, 1) not in _COMMON_COMPRESSIONS:
        return "this compression"
    return None


def decode_page(path: Path, index: int, number: int) -> Photo:
    """Decode, through tifffile, the plane with this `number` of the page with this `index`."""
    with open_tiff(path) as tiff:
        plane = Plane(tiff.pages[index], number)
        page = plane.page.keyframe
        samples = Samples.of(page.samplesperpixel, page)
        if is_plain(page):
            fill = samples.shown(page.nodata)
            level = Level([Segments(plane, threading.Lock(), str(path))], fill)
            pixels = level.read(level.whole).pixels
        else:
            pixels = plane.page.asarray(maxworkers=1)
            pixels = np.moveaxis(pixels, 0, 2) if page.axes[0] == "S" else np.atleast_3d(pixels)
            pixels = samples.unpack(pixels)
        photo = Photo(np.ascontiguousarray(pixels), "TIFF", icc=page.iccprofile)
        photo.alpha = samples.alpha is not None
        photo.is_rgb = page.photometric not in (GREY, PALETTE) and samples.size >= 3
        photo.band_names = band_names([plane.page], samples.alpha)
        if page.photometric in (CIELAB, ICCLAB):
            photo.pixels, photo.icc = lab_to_srgb(photo.pixels, page.photometric), None
            photo.notes.append("It is LAB, and was converted to sRGB.")
        return photo


def encode_photo(file: BinaryIO, photo: Photo, big: bool) -> None:
    """Write a photo through tifffile as a Deflate TIFF, which is a BigTIFF if `big`."""
    tifffile = import_required(
        "tifffile", "Writing a TIFF with a mask, or over 8 bits or four channels"
    )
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
        with path.open("rb") as file:
            pages = read_pages(file)
            frames = frames_of(path, pages)
            index, number = frames[request.pick_frame(len(frames))]
            tags = pages[index].tags
            request.check_size(*size_of(tags))
            check_real(max(tags.get(Tag.SampleFormat, (UNSIGNED,))))
            file.seek(0)
            if file.read(4) == b"MM\0+":
                import_required("tifffile", "A big-endian BigTIFF")
            is_palette = tags.get(Tag.PhotometricInterpretation) == PALETTE
            has_lut = is_palette and has_display_lut(pages[0].tags, tags, len(frames))
            # Pillow knows nothing of makers' ways, such as planes with no directory.
            by_tifffile = needs_or_has_tifffile(tags) or number > 0 or (has_lut and has_extra())
            if by_tifffile:
                photo = decode_page(path, index, number)
            else:
                photo = self._decode_with_pillow(path, replace(request, frame=index), tags)
            photo.exif = photo.xmp = photo.dpi = None
            read_metadata(photo, file, tags, photo.pixels.shape)
        if has_lut:
            photo.extras[LUT] = tags[Tag.ColorMap]
        elif is_palette:
            expand(photo, tags[Tag.ColorMap])
        else:
            _show_nodata(photo, tags, request)
        _add_other_pages(photo, path, pages, index, {index for index, _ in frames})
        if makers := {MAKERS_BY_TAG[code] for code in MAKERS_BY_TAG if code in pages[0].tags}:
            photo.extras[f"{' and '.join(sorted(makers))} metadata"] = None
        if LAYERS in tags:
            photo.notes.append(LOST_LAYERS)
        make_upright(photo, rotate=by_tifffile)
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
        simple = photo.pixels.dtype == np.uint8 and photo.n_channels in (1, 3)
        if simple and photo.valid is None and not import_optional("tifffile"):
            info = TiffImagePlugin.ImageFileDirectory_v2()
            for code, kind, value in extra_tags(photo):
                info.tagtype[code], info[code] = kind, value
            options = self.options(replace(photo, exif=None, xmp=None), quality)
            image = Image.fromarray(photo.plane)
            if LUT in photo.extras:
                image.putpalette((table_of(photo.extras[LUT]).T >> 8).astype(np.uint8).tobytes())
            image.save(file, "TIFF", tiffinfo=info, **options)
        else:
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


def _add_other_pages(
    photo: Photo, path: Path, pages: list[Page], index: int, frames: set[int]
) -> None:
    tags, others = pages[index].tags, []
    for k, page in enumerate(pages[index + 1 :], index + 1):
        if k in frames:
            break
        if page.role is not Role.MASK:
            photo.extras[_SMALLER_PAGES] = None
            others.append(page)
        elif size_of(page.tags) == size_of(tags):
            tifffile = import_required("tifffile", "A TIFF with an internal mask")
            photo.valid = tifffile.imread(path, key=k).astype(bool)
    if Tag.SubIFDs in tags:
        photo.extras[_SMALLER_PAGES] = None
    elif has_extra() and all(page.role is Role.COPY for page in others):
        photo.overviews = [max(round(size_of(tags)[0] / size_of(p.tags)[0]), 2) for p in others]
    tile = tags.get(Tag.TileLength), tags.get(Tag.TileWidth)
    if has_extra() and all(side and side % 16 == 0 for side in tile):
        photo.tile = tile
    if STACK in photo.extras and (len(pages) > 1 or _SMALLER_PAGES in photo.extras):
        photo.extras["description of its other pages"] = photo.extras.pop(STACK)
