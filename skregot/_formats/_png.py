"""PNG. Pillow cuts 16-bit colour to 8 bits, so imagecodecs takes those pixels."""

import struct
from collections.abc import Iterator
from io import BytesIO
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin

from skregot._formats._animation import AnimatedFormat, Timing
from skregot._formats._profiles import profile_of_gamma
from skregot._formats._still import COMMENTS, DAMAGED_EXIF, LOST_CREDENTIALS, Refusal, Still

_TEXTS = b"tEXt", b"zTXt", b"iTXt"
_COLOR = b"cICP", b"iCCP", b"sRGB", b"gAMA", b"cHRM"
_PIXELS = b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND", b"acTL", b"fcTL", b"fdAT"
_RAW_EXIF = "Raw profile type exif"  # as ImageMagick and GIMP write it
_READ_ELSEWHERE = b"XML:com.adobe.xmp\0", _RAW_EXIF.encode() + b"\0"
_TEXT = "PNG text"
_HEADER = 33  # bytes, to the end of IHDR


class Png(AnimatedFormat):
    """The PNG format, still or animated, with its text and colour chunks."""

    name = "PNG"
    plugin = "Png"
    extensions = ".png", ".apng"
    signatures = (b"\x89PNG\r\n\x1a\n",)
    holds_hdr = True
    holds_extras = frozenset({_TEXT, COMMENTS})
    bits = 16

    def load(self, image: Any, file: BinaryIO) -> None:
        image.load()
        if image.mode == "L" and "transparency" in image.info:
            chunks = dict(_chunks(_contents(file)))
            # Pillow stretches 2-bit and 4-bit levels, but not the one that is transparent.
            full = 2 ** chunks[b"IHDR"][8] - 1
            image.info["transparency"] = (chunks[b"tRNS"][1] & full) * 255 // full

    def complete(self, still: Still, image: Any, file: BinaryIO) -> None:
        import imagecodecs

        data = _contents(file)
        chunks = [chunk for chunk in _chunks(data) if chunk[0] not in (b"IDAT", b"fdAT")]
        named = dict(chunks)
        depth, color_type = named[b"IHDR"][8:10]
        if depth == 16 and (color_type or b"tRNS" in named):
            if image.tell():
                raise Refusal("Only the first frame of a 16-bit PNG can be read. Split the file.")
            still.pixels = np.atleast_3d(imagecodecs.png_decode(self.without_metadata(data)))
        texts = [c for c in chunks if c[0] in _TEXTS and not c[1].startswith(_READ_ELSEWHERE)]
        if texts:
            still.extras[_TEXT] = texts
        if b"caBX" in named:
            still.notes.append(LOST_CREDENTIALS)
        if not still.exif and _RAW_EXIF in image.info:
            try:
                still.exif = bytes.fromhex("".join(image.info[_RAW_EXIF].split("\n")[3:]))
            except ValueError:
                still.notes.append(DAMAGED_EXIF)
        _read_color(still, {name: named[name] for name in _COLOR if name in named})

    def without_metadata(self, data: bytes) -> bytes:
        out = BytesIO()
        out.write(data[:8])
        for name, content in _chunks(data, whole=True):
            out.write(content * (name in _PIXELS))
        return out.getvalue()

    def write(self, file: BinaryIO, still: Still, quality: int) -> None:
        import imagecodecs

        if still.pixels.dtype == np.uint8 or still.pixels.shape[2] == 1:
            super().write(file, still, quality)
            return
        # imagecodecs writes no metadata, so Pillow's chunks are put in.
        data = imagecodecs.png_encode(np.ascontiguousarray(still.plane))
        self.save(stub := BytesIO(), Image.new("L", (1, 1)), still, self.options(still, quality))
        described = [c for name, c in _chunks(stub.getvalue(), whole=True) if name not in _PIXELS]
        file.writelines([data[:_HEADER], *described, memoryview(data)[_HEADER:]])

    def save(self, file: BinaryIO, image: Any, still: Still, options: dict[str, Any]) -> None:
        """Pillow drops some of the chunks that it is given, so the kept ones are put in here."""
        color = still.color_chunks
        if color is None and still.is_hdr and still.cicp:
            color = {b"cICP": bytes([*still.cicp, 0, 1])}
        if color:  # they say what the profile was made from
            options = options | {"icc_profile": None}
        super().save(encoded := BytesIO(), image, still, options)
        file.write(encoded.getbuffer()[:_HEADER])
        for name, content in [*(color or {}).items(), *still.extras.get(_TEXT, ())]:
            PngImagePlugin.putchunk(file, name, content)
        file.write(encoded.getbuffer()[_HEADER:])

    def timing(self, timing: Timing, notes: list[str]) -> dict[str, Any]:
        if timing.has_cover:
            timing = timing._replace(durations=timing.durations[1:])
        return super().timing(timing, notes) | {"default_image": timing.has_cover}

    def options(self, still: Still, quality: int) -> dict[str, Any]:
        info = PngImagePlugin.PngInfo()
        for comment in still.extras.get(COMMENTS, ()):
            info.add_text("Comment", comment.decode(errors="replace"))
        if still.xmp:
            info.add_itxt("XML:com.adobe.xmp", still.xmp.decode(errors="replace"))
        return super().options(still, quality) | {"pnginfo": info}


def _read_color(still: Still, chunks: dict[bytes, bytes]) -> None:
    """Go by the first chunk that describes colour, in the order of precedence of `_COLOR`."""
    try:
        if b"cICP" in chunks:
            still.icc = None
            still.cicp = struct.unpack("BBxx", chunks[b"cICP"])
        elif b"iCCP" in chunks:
            if not still.icc:
                raise struct.error
            return
        elif chunks and b"sRGB" not in chunks:
            (gamma,) = struct.unpack(">I", chunks.get(b"gAMA", (45455).to_bytes(4)))
            points = struct.unpack(">8I", chunks[b"cHRM"]) if b"cHRM" in chunks else None
            chromaticities = np.reshape(points, (4, 2)) / 1e5 if points else None
            still.icc = profile_of_gamma(still, 1e5 / gamma, chromaticities)
    except (struct.error, ZeroDivisionError):
        still.notes.append("Its description of colour is damaged; taken as sRGB.")
        return
    still.color_chunks = chunks or None


def _contents(file: BinaryIO) -> bytes:
    position = file.tell()
    file.seek(0)
    data = file.read()
    file.seek(position)
    return data


def _chunks(data: bytes, whole: bool = False) -> Iterator[tuple[bytes, bytes]]:
    """Yield each chunk's name and its content or, if `whole`, all of it."""
    at = 8
    while at + 12 <= len(data):
        name = data[at + 4 : at + 8]
        end = at + 12 + int.from_bytes(data[at : at + 4])
        yield name, data[at:end] if whole else data[at + 8 : end - 4]
        at = len(data) if name == b"IEND" else end
