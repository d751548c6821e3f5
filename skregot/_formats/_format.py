"""The interface of a file format, its implementation over Pillow, and BMP, which needs no more."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from skregot._formats._metadata import PREFIX, make_upright
from skregot._formats._photo import Photo, Refusal, Request, flattened, to_levels
from skregot._formats._profiles import convert_pixels, retagged, to_srgb
from skregot._formats._raster import Destination, Reader, StillWriter, Writer
from skregot._utils._atomic import atomic_write
from skregot.color._data_range import Range
from skregot.color._icc import channels_of, same_look
from skregot.color._picture import in_plain_mode

NOT_A_VIDEO = "One picture cannot be saved as a video."


class Format:
    """A file format: how to recognise, read and write it, and what it can hold.

    The ``holds_*`` attributes tell `fit` what to drop from a photo, with a note, before writing.
    """

    name: str
    extensions: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    is_video = False
    is_written = True
    holds_alpha = True
    holds_grey = True
    holds_metadata = True  # ICC, EXIF and XMP
    holds_hdr = False
    holds_bands = False  # channels that are neither grey, RGB nor alpha
    holds_nodata = False  # and a mask of valid pixels
    holds_extras: frozenset[str] = frozenset()
    bits = 8

    def recognizes(self, head: bytes) -> bool:
        """Tell the format from a file's first kilobyte."""
        return head.startswith(self.signatures)

    def read(self, path: Path, request: Request) -> Photo:
        """Return the picture upright."""
        raise NotImplementedError

    def open(self, path: Path, request: Request, whole: Callable[[], Reader]) -> Reader:
        """Open a file for a job. `whole` reads it as one picture in memory."""
        return whole()

    def name_for_copy(self, path: Path) -> str:
        """Name a file's result in a folder. It changes only if its kind cannot be written."""
        return path.name

    def check_holds(self, reader: Reader, to: Destination) -> None:
        """Raise a ValueError, before any work, if `open_writer` could not copy an open file."""
        reader.check_is_one_photo()

    def open_writer(self, reader: Reader, to: Destination) -> AbstractContextManager[Writer]:
        """Start an atomic copy of an open file, in this format."""
        return self._writing_whole(retagged(reader.as_one_photo(), to.space), to)

    def write_file(self, photo: Photo, to: Destination) -> list[str]:
        """Write one picture atomically, and return notes on what was lost."""
        if self.is_video:
            raise ValueError(f"{to.path}: {NOT_A_VIDEO}")
        if photo.n_channels > 4 and not self.holds_bands:
            raise ValueError(
                f"{to.path}: {self.name} cannot hold {photo.n_channels} channels. Use TIFF."
            )
        photo = replace(photo, format=self.name, notes=[])
        self.fit(photo, to.bounds)
        with atomic_write(to.path, to.overwrite) as file:
            self.write(file, photo, to.quality)
        return photo.notes

    def write(self, file: BinaryIO, photo: Photo, quality: int) -> None:
        """Encode a photo that `fit` has seen."""
        raise NotImplementedError

    def fit(self, photo: Photo, bounds: Range | None) -> None:
        """Reduce the photo to what the format holds, with a note for each loss."""
        self._fit_bands(photo)
        self.fit_depth(photo, bounds)
        self.fit_metadata(photo)
        self._fit_alpha(photo)

    def fit_depth(self, photo: Photo, bounds: Range | None) -> None:
        pixels = photo.pixels
        if pixels.dtype == bool or (pixels.dtype.kind == "i" and pixels.max() < 256):
            photo.pixels = to_levels(photo, np.uint8)
        if photo.pixels.dtype == np.uint8:
            return
        photo.pixels = to_levels(photo, np.uint16 if self.bits > 8 else np.uint8, bounds)
        if self.bits < photo.bits or pixels.dtype != np.uint16:
            photo.notes.append(
                f"{self.name} holds {self.bits} bits, so depth was lost. TIFF keeps all of it."
            )

    def fit_metadata(self, photo: Photo) -> None:
        name, stored_channels = self.name, photo.n_channels if self.holds_grey else 3
        if stored_channels not in (1, 3):  # a profile speaks of the first bands
            stored_channels = 3 if photo.is_rgb else 1
        if photo.icc and (not self.holds_metadata or channels_of(photo.icc) != stored_channels):
            if not self.holds_metadata or not same_look(photo.icc, None):
                photo.notes.append(
                    f"This {name} cannot hold the colour profile; converted to sRGB."
                )
            photo.pixels, photo.icc, photo.color_chunks = convert_pixels(photo, None), None, None
        if photo.is_hdr and not self.holds_hdr:
            photo.notes.append(
                f"{name} was not marked as HDR, so it will look flat. Use HEIC, AVIF or PNG."
            )
        if not self.holds_metadata and (photo.exif or photo.xmp):
            photo.exif = photo.xmp = None
            photo.notes.append(f"This {name} cannot hold EXIF or XMP data, which was left out.")
        lost = [extra for extra in photo.extras if extra not in self.holds_extras]
        if not self.holds_nodata and (photo.nodata is not None or photo.valid is not None):
            lost.append("marking of nodata")
        if lost:
            photo.notes.append(f"This {name} cannot hold its {' or its '.join(lost)}; left out.")

    @contextmanager
    def _writing_whole(self, photo: Photo, to: Destination) -> Iterator[Writer]:
        writer = StillWriter(photo)
        yield writer
        writer.notes += self.write_file(writer.photo, to)

    def _fit_bands(self, photo: Photo) -> None:
        d = photo.n_channels
        if d in (2, 4) and not self.holds_bands:
            photo.pixels = np.delete(photo.pixels, d - 1, axis=2)
            photo.notes.append(f"{self.name} cannot hold band {d}, which was left out. Use TIFF.")

    def _fit_alpha(self, photo: Photo) -> None:
        if photo.has_alpha and not self.holds_alpha:
            if photo.pixels[..., -1].min() < 255:
                photo.notes.append(
                    f"{self.name} cannot hold alpha, so the picture was laid over white. Use PNG."
                )
            photo.pixels, photo.alpha = flattened(photo.pixels), False


class PillowFormat(Format):
    """A format that Pillow decodes and encodes. A subclass adds what Pillow leaves out."""

    plugin: str  # as in PIL.{plugin}ImagePlugin

    def read(self, path: Path, request: Request) -> Photo:
        photo = self.decode(path, request)
        make_upright(photo, rotate=True)
        return photo

    def decode(self, path: Path, request: Request) -> Photo:
        try:
            with path.open("rb") as file:
                return self._decode(file, request)
        except (Refusal, ImportError, MemoryError):
            raise
        except Exception:  # it may be only the metadata that Pillow stumbled over
            if (bare := self.without_metadata(data := path.read_bytes())) == data:
                raise
        photo = self._decode(BytesIO(bare), request)
        photo.notes.append("Its metadata is damaged, and was left out.")
        return photo

    def image(self, file: BinaryIO, request: Request) -> Any:
        import_module(f"PIL.{self.plugin}ImagePlugin")
        # Image.open would apply Pillow's own pixel limit, which is low and global.
        image: Any = Image.OPEN[self.name][0](file, "")
        request.check_size(*image.size)
        return image

    def _decode(self, file: BinaryIO, request: Request) -> Photo:
        image = self.image(file, request)
        if frame := request.pick_frame(self.count_frames(image)):
            image.seek(frame)
            request.check_size(*image.size)
        self.load(image, file)
        photo = photo_of(image, self.name)
        self.complete(photo, image, file)
        return photo

    def without_metadata(self, data: bytes) -> bytes:
        return data

    def count_frames(self, image: Any) -> int:
        return getattr(image, "n_frames", 1)

    def load(self, image: Any, file: BinaryIO) -> None:
        image.load()

    def complete(self, photo: Photo, image: Any, file: BinaryIO) -> None:
        """Add to the photo what Pillow does not tell, or reads wrongly."""

    def write(self, file: BinaryIO, photo: Photo, quality: int) -> None:
        self.save(file, Image.fromarray(photo.plane), photo, self.options(photo, quality))

    def save(self, file: BinaryIO, image: Any, photo: Photo, options: dict[str, Any]) -> None:
        image.save(file, self.name, **options)

    def options(self, photo: Photo, quality: int) -> dict[str, Any]:
        """Return the keywords for Pillow's `save`."""
        exif = photo.exif and PREFIX + photo.exif
        options = {"icc_profile": photo.icc, "exif": exif, "xmp": photo.xmp, "dpi": photo.dpi}
        return {name: value for name, value in options.items() if value}


def lossy_options(photo: Photo, quality: int) -> dict[str, Any]:
    """Return Pillow's keywords for a lossy format, with full chroma from a quality of 90."""
    if photo.n_channels == 3:
        return {"quality": quality, "subsampling": "4:4:4" if quality >= 90 else "4:2:0"}
    return {"quality": quality}


def photo_of(image: Image.Image, format: str) -> Photo:
    """Convert a loaded PIL image and its metadata to a photo. CMYK and Lab become sRGB."""
    info, icc, notes = image.info, image.info.get("icc_profile") or None, []
    if image.mode in ("CMYK", "LAB"):
        notes.append(f"It is {image.mode}, and was converted to sRGB.")
        image, icc = to_srgb(image, icc), None
    xmp = info.get("xmp")
    return Photo(
        pixels=np.atleast_3d(np.asarray(in_plain_mode(image))),
        format=format,
        icc=icc,
        exif=info.get("exif"),
        xmp=xmp.encode() if isinstance(xmp, str) else xmp,
        dpi=info.get("dpi"),
        notes=notes,
    )


class Bmp(PillowFormat):
    """BMP, which is written without alpha or metadata."""

    name, plugin = "BMP", "Bmp"
    extensions = (".bmp",)
    holds_alpha = holds_metadata = False

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(b"BM") and head[15:18] == b"\0\0\0"  # a text can start with BM too
