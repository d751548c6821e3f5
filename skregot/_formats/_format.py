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
from skregot._formats._profiles import convert_pixels, retagged, to_srgb
from skregot._formats._raster import Destination, Reader, StillWriter, Writer
from skregot._formats._still import Refusal, Request, Still, flattened, to_levels
from skregot.color._icc import channels_of, same_look
from skregot.color._picture import in_plain_mode
from skregot.color._value_stats import Range

NOT_A_VIDEO = "One picture cannot be saved as a video."


class Format:
    """A file format: how to recognise, read and write it, and what it can hold.

    The ``holds_*`` attributes tell `fit` what to drop from a still, with a note, before writing.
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
    holds_others = False
    holds_nodata = False  # and a mask of valid pixels
    holds_extras: frozenset[str] = frozenset()
    bits = 8

    def recognizes(self, head: bytes) -> bool:
        """Tell the format from a file's first kilobyte."""
        return head.startswith(self.signatures)

    def read(self, path: Path, request: Request) -> Still:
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
        reader.check_is_one_still()

    def open_writer(self, reader: Reader, to: Destination) -> AbstractContextManager[Writer]:
        """Start an atomic copy of an open file, in this format."""
        return self._writing_whole(retagged(reader.as_one_still(), to.space), to)

    def write_file(self, still: Still, to: Destination) -> list[str]:
        """Write one picture atomically, and return notes on what was lost."""
        if self.is_video:
            raise ValueError(f"{to.path}: {NOT_A_VIDEO}")
        if still.n_channels > 4 and not self.holds_bands:
            raise ValueError(
                f"{to.path}: {self.name} cannot hold {still.n_channels} channels. Use TIFF."
            )
        still = replace(
            still, format=self.name, notes=[], lossless=still.lossless and not to.quality
        )
        self.fit(still, to.bounds)
        with to.opened() as file:
            self.write(file, still, to.lossy_quality)
        return still.notes

    def write(self, file: BinaryIO, still: Still, quality: int) -> None:
        """Encode a still that `fit` has seen."""
        raise NotImplementedError

    def fit(self, still: Still, bounds: Range | None) -> None:
        """Reduce the still to what the format holds, with a note for each loss."""
        self._fit_bands(still)
        self.fit_depth(still, bounds)
        self.fit_metadata(still)
        self._fit_alpha(still)

    def fit_depth(self, still: Still, bounds: Range | None) -> None:
        pixels = still.pixels
        if pixels.dtype == bool or (pixels.dtype.kind == "i" and pixels.max() < 256):
            still.pixels = to_levels(still, np.uint8)
        if still.pixels.dtype == np.uint8:
            return
        if pixels.dtype != np.uint16 or self.bits < 16:
            still.pixels = to_levels(still, np.uint16 if self.bits > 8 else np.uint8, bounds)
        if self.bits < still.bits or pixels.dtype != np.uint16:
            still.notes.append(
                f"{self.name} holds {self.bits} bits, so depth was lost. TIFF keeps all of it."
            )

    def fit_metadata(self, still: Still) -> None:
        name = self.name
        stored_channels = still.n_channels if self.holds_grey else 3
        if stored_channels not in (1, 3):  # a profile speaks of the first bands
            stored_channels = 3 if still.is_rgb else 1
        if still.icc and (not self.holds_metadata or channels_of(still.icc) != stored_channels):
            if not self.holds_metadata or not same_look(still.icc, None):
                still.notes.append(
                    f"This {name} cannot hold the colour profile; converted to sRGB."
                )
            still.pixels = convert_pixels(still, None)
            still.icc = None
            still.color_chunks = None
        if still.is_hdr and not self.holds_hdr:
            still.pixels = convert_pixels(still, None)
            still.notes.append(f"{name} cannot hold HDR; converted to sRGB. Use HEIC, AVIF or PNG.")
        if not self.holds_metadata and (still.exif or still.xmp):
            still.exif = still.xmp = None
            still.notes.append(f"This {name} cannot hold EXIF or XMP data, which was left out.")
        lost = [extra for extra in still.extras if extra not in self.holds_extras]
        if still.others and not self.holds_others:
            lost.append("other pictures")
        if not self.holds_nodata and (still.nodata is not None or still.valid is not None):
            lost.append("marking of nodata")
        if lost:
            still.notes.append(f"This {name} cannot hold its {' or its '.join(lost)}; left out.")

    @contextmanager
    def _writing_whole(self, still: Still, to: Destination) -> Iterator[Writer]:
        writer = StillWriter(still)
        yield writer
        writer.notes += self.write_file(writer.still, to)

    def _fit_bands(self, still: Still) -> None:
        d = still.n_channels
        if still.rgb and not self.holds_bands:
            still.pixels = still.pixels[..., [*still.rgb, *range(d, still.pixels.shape[2])]]
        if d in (2, 4) and not self.holds_bands:
            still.pixels = np.delete(still.pixels, d - 1, axis=2)
            still.notes.append(f"{self.name} cannot hold band {d}, which was left out. Use TIFF.")

    def _fit_alpha(self, still: Still) -> None:
        if still.has_alpha and not self.holds_alpha:
            if still.pixels[..., -1].min() < 255:
                still.notes.append(
                    f"{self.name} cannot hold alpha, so the picture was laid over white. Use PNG."
                )
            still.pixels = flattened(still.pixels)
            still.alpha = False


class PillowFormat(Format):
    """A format that Pillow decodes and encodes. A subclass adds what Pillow leaves out."""

    plugin: str  # as in PIL.{plugin}ImagePlugin

    def read(self, path: Path, request: Request) -> Still:
        still = self.decode(path, request)
        make_upright(still, rotate=True)
        return still

    def decode(self, path: Path, request: Request) -> Still:
        try:
            with path.open("rb") as file:
                return self._decode(file, request)
        except (Refusal, ImportError, MemoryError):
            raise
        except Exception:  # it may be only the metadata that Pillow stumbled over
            if (bare := self.without_metadata(data := path.read_bytes())) == data:
                raise
        still = self._decode(BytesIO(bare), request)
        still.notes.append("Its metadata is damaged, and was left out.")
        return still

    def image(self, file: BinaryIO, request: Request) -> Any:
        import_module(f"PIL.{self.plugin}ImagePlugin")
        # Image.open would apply Pillow's own pixel limit, which is low and global.
        image: Any = Image.OPEN[self.name][0](file, "")
        request.check_size(*image.size)
        return image

    def _decode(self, file: BinaryIO, request: Request) -> Still:
        image = self.image(file, request)
        if frame := request.pick_frame(self.count_frames(image)):
            image.seek(frame)
            request.check_size(*image.size)
        self.load(image, file)
        still = still_of(image, self.name)
        self.complete(still, image, file)
        return still

    def without_metadata(self, data: bytes) -> bytes:
        return data

    def count_frames(self, image: Any) -> int:
        return getattr(image, "n_frames", 1)

    def load(self, image: Any, file: BinaryIO) -> None:
        image.load()

    def complete(self, still: Still, image: Any, file: BinaryIO) -> None:
        """Add to the still what Pillow does not tell, or reads wrongly."""

    def write(self, file: BinaryIO, still: Still, quality: int) -> None:
        self.save(file, Image.fromarray(still.plane), still, self.options(still, quality))

    def save(self, file: BinaryIO, image: Any, still: Still, options: dict[str, Any]) -> None:
        image.save(file, self.name, **options)

    def options(self, still: Still, quality: int) -> dict[str, Any]:
        """Return the keywords for Pillow's `save`."""
        exif = still.exif and PREFIX + still.exif
        options = {"icc_profile": still.icc, "exif": exif, "xmp": still.xmp, "dpi": still.dpi}
        return {name: value for name, value in options.items() if value}


def lossy_options(still: Still, quality: int) -> dict[str, Any]:
    """Return Pillow's keywords for a lossy format, with full chroma from a quality of 90."""
    if still.n_channels == 3:
        return {"quality": quality, "subsampling": "4:4:4" if quality >= 90 else "4:2:0"}
    return {"quality": quality}


def still_of(image: Image.Image, format: str) -> Still:
    """Convert a loaded PIL image and its metadata to a still. CMYK and Lab become sRGB."""
    info = image.info
    icc = image.info.get("icc_profile") or None
    notes = []
    if image.mode in ("CMYK", "LAB"):
        notes.append(f"It is {image.mode}, and was converted to sRGB.")
        image = to_srgb(image, icc)
        icc = None
    xmp = info.get("xmp")
    return Still(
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

    name = "BMP"
    plugin = "Bmp"
    extensions = (".bmp",)
    holds_alpha = holds_metadata = False

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(b"BM") and head[15:18] == b"\0\0\0"  # a text can start with BM too
