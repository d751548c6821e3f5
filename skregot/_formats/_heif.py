"""The HEIF formats: AVIF and HEIC."""

import struct
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from skregot._formats._boxes import (
    are_boxes_whole,
    boxes,
    brands,
    has_gain_map,
    properties,
    with_metadata,
)
from skregot._formats._format import Format, PillowFormat, lossy_options
from skregot._formats._metadata import PREFIX, make_upright
from skregot._formats._still import (
    CUT_SHORT,
    Refusal,
    Request,
    Still,
    quantized,
    stretched,
    unpremultiplied,
)
from skregot._formats._xmp import LOST_CLIP, LOST_GAIN_MAP
from skregot._utils._checks import import_required
from skregot._utils._parallel import interruptibly

_AS_RGB = 0  # the code of the identity matrix, which only lossless files have a use for


class Avif(PillowFormat):
    """AVIF: through Pillow at 8 bits, and above that through imagecodecs."""

    name = "AVIF"
    plugin = "Avif"
    extensions = (".avif",)
    holds_hdr = True
    bits = 12

    def recognizes(self, head: bytes) -> bool:
        return bool(brands(head) & {b"avif", b"avis"})

    def complete(self, still: Still, image: Any, file: BinaryIO) -> None:
        import imagecodecs

        file.seek(0)
        data = file.read()
        found = properties(data)
        for name, content in found:
            if name == b"colr" and content.startswith(b"nclx") and len(content) >= 8:
                still.cicp = struct.unpack_from(">HH", content, 4)
                still.lossless = content[8:10] == _AS_RGB.to_bytes(2)
        by_name = dict(found)
        # A sequence with no still picture has its codec configuration in a track.
        flags = by_name[b"av1C"][2] if b"av1C" in by_name else data[data.index(b"av1C") + 6]
        if flags & 0x40:
            still.bits = 12 if flags & 0x20 else 10
            levels = imagecodecs.avif_decode(data, image.tell())
            still.pixels = np.atleast_3d(stretched(levels, still.bits))
        still.chroma = {0: "444", 8: "422"}.get(flags & 0x0C, "420")
        _crop(still, by_name)
        still.notes += [LOST_GAIN_MAP] * has_gain_map(data)

    def write(self, file: BinaryIO, still: Still, quality: int) -> None:
        import imagecodecs

        quality = 100 if still.lossless else quality
        levels = still.plane
        bits = 8
        if levels.dtype == np.uint16:
            bits = 10 if still.bits <= 10 else 12
            levels = quantized(levels, bits)
        elif not still.is_hdr and quality < 100:
            super().write(file, still, quality)
            return
        icc = None if still.cicp else still.icc
        primaries, transfer = still.cicp or ((2, 2) if icc else (1, 13))  # 2 is unspecified
        options: dict[str, Any] = {
            "primaries": primaries,
            "transfer": transfer,
            "bitspersample": bits,
        }
        if still.chroma and still.n_channels == 3 and quality < 100:  # which is lossless
            options["pixelformat"] = f"yuv{still.chroma}"
        data = imagecodecs.avif_encode(np.ascontiguousarray(levels), quality, speed=6, **options)
        file.write(with_metadata(bytes(data), icc, still.exif, still.xmp))

    def options(self, still: Still, quality: int) -> dict[str, Any]:
        options = super().options(still, quality) | lossy_options(still, quality)
        if still.n_channels == 3 and still.chroma in ("422", "444"):
            options["subsampling"] = ":".join(still.chroma)
        return options


def _crop(still: Still, found: dict[bytes, bytes]) -> None:
    """Apply the clean aperture, unless the decoder has."""
    coded = still.pixels.shape[1::-1]
    if b"clap" not in found or found.get(b"ispe", b"")[4:] != struct.pack(">II", *coded):
        return
    try:
        numbers = struct.unpack(">4IiIiI", found[b"clap"])
        width, height, x, y = (numbers[k] / numbers[k + 1] for k in range(0, 8, 2))
        left = round((coded[0] - width) / 2 + x)
        top = round((coded[1] - height) / 2 + y)
    except (struct.error, ZeroDivisionError):
        left = -1
        top = -1
        width = 0.0
        height = 0.0
    if 0 <= left <= coded[0] - width and 0 <= top <= coded[1] - height and min(width, height) >= 1:
        still.pixels = still.pixels[top : top + round(height), left : left + round(width)].copy()
    else:
        still.notes.append("Its crop is damaged, and was not applied.")


_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


class Heic(Format):
    """HEIC, through pillow-heif, at up to 10 bits."""

    name = "HEIC"
    extensions = ".heic", ".heif", ".hif"
    holds_hdr = holds_others = True
    bits = 10

    def recognizes(self, head: bytes) -> bool:
        return bool(brands(head) & {b"heic", b"heix", b"hevc", b"hevx", b"mif1", b"msf1"})

    def read(self, path: Path, request: Request) -> Still:
        data = path.read_bytes()
        if not are_boxes_whole(BytesIO(data), len(data)):  # the decoder would paint the rest green
            raise Refusal(CUT_SHORT)
        box_names = {name for name, _ in boxes(data)}
        is_sequence = b"moov" in box_names
        if is_sequence and not properties(data):
            raise Refusal("It is a sequence with no still picture. Export it as a video first.")
        frames = import_required("pillow_heif", "HEIC").open_heif(data, convert_hdr_to_8bit=False)
        takes_all = request.frame is None
        image = frames[frames.primary_index if takes_all else request.pick_frame(len(frames))]
        still = _still_of(image, request)
        if takes_all:
            still.others = [_still_of(other, request) for other in frames if other is not image]
            still.n_before = frames.primary_index
        if b"mpvd" in box_names:
            still.notes.append(LOST_CLIP)
        kinds = list(image.info.get("aux") or ())
        if has_gain_map(data) or any("gainmap" in kind for kind in kinds):
            still.notes.append(LOST_GAIN_MAP)
        if image.info.get("depth_images") or any("gainmap" not in kind for kind in kinds):
            still.notes.append("Its depth map or portrait mattes were left out.")
        if is_sequence:
            still.notes.append("It also holds a sequence, which was left out.")
        return still

    def write(self, file: BinaryIO, still: Still, quality: int) -> None:
        pictures = import_required("pillow_heif", "HEIC").HeifFile()
        for each in (*still.others[: still.n_before], still, *still.others[still.n_before :]):
            height, width, channels = each.pixels.shape
            mode = _MODES[channels] + ";16" * (each.pixels.dtype == np.uint16)
            info = pictures.add_frombytes(mode, (width, height), each.pixels.tobytes()).info
            info.update(exif=each.exif and PREFIX + each.exif, xmp=each.xmp)
            if each.icc and not still.cicp:
                info["icc_profile"] = each.icc
        # x265's default effort is ten times as slow, for much the same picture at this quality.
        options: dict[str, Any] = {"quality": quality, "enc_params": {"preset": "ultrafast"}}
        if still.chroma and still.n_channels == 3:
            options["chroma"] = int(still.chroma)
        if still.cicp:
            options["color_primaries"], options["transfer_characteristics"] = still.cicp
        if still.lossless:
            options |= {"quality": -1, "chroma": 444, "matrix_coefficients": _AS_RGB}
        encoded = BytesIO()
        interruptibly(lambda: pictures.save(encoded, primary_index=still.n_before, **options))
        file.write(encoded.getbuffer())


def _still_of(image: Any, request: Request) -> Still:
    """Decode one of pillow-heif's pictures."""
    request.check_size(*image.size)
    pixels = np.atleast_3d(np.array(image))
    info = image.info
    if pixels.dtype == np.uint16:
        pixels |= pixels >> info["bit_depth"]  # the decoder only shifts, leaving white short
    if image.premultiplied_alpha:
        pixels = unpremultiplied(pixels)
    codes = info.get("nclx_profile")
    still = Still(
        pixels=pixels,
        format="HEIC",
        icc=info.get("icc_profile"),
        cicp=codes and (codes["color_primaries"], codes["transfer_characteristics"]),
        exif=info.get("exif"),
        xmp=info.get("xmp"),
        bits=info["bit_depth"] if pixels.dtype == np.uint16 else 16,
        chroma=str(info.get("chroma") or ""),
        lossless=bool(codes and codes["matrix_coefficients"] == _AS_RGB),
    )
    make_upright(still, rotate=False)  # the decoder has turned the pixels
    return still
