"""The HEIF formats: AVIF and HEIC."""

import struct
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from skregot._formats._boxes import boxes, brands, has_gain_map, properties, with_metadata
from skregot._formats._format import Format, PillowFormat, lossy_options
from skregot._formats._metadata import PREFIX, make_upright
from skregot._formats._photo import Photo, Refusal, Request, quantized, stretched, unpremultiplied
from skregot._formats._xmp import LOST_CLIP, LOST_GAIN_MAP
from skregot._utils._checks import import_required
from skregot._utils._parallel import interruptibly


class Avif(PillowFormat):
    """AVIF: through Pillow at 8 bits, and above that through imagecodecs."""

    name, plugin = "AVIF", "Avif"
    extensions = (".avif",)
    holds_hdr = True
    bits = 12

    def recognizes(self, head: bytes) -> bool:
        return bool(brands(head) & {b"avif", b"avis"})

    def complete(self, photo: Photo, image: Any, file: BinaryIO) -> None:
        import imagecodecs

        file.seek(0)
        data = file.read()
        found = properties(data)
        for name, content in found:
            if name == b"colr" and content.startswith(b"nclx") and len(content) >= 8:
                photo.cicp = struct.unpack_from(">HH", content, 4)
        by_name = dict(found)
        # A sequence with no still picture has its codec configuration in a track.
        flags = by_name[b"av1C"][2] if b"av1C" in by_name else data[data.index(b"av1C") + 6]
        if flags & 0x40:
            photo.bits = 12 if flags & 0x20 else 10
            levels = imagecodecs.avif_decode(data, image.tell())
            photo.pixels = np.atleast_3d(stretched(levels, photo.bits))
        photo.chroma = {0: "444", 8: "422"}.get(flags & 0x0C, "420")
        _crop(photo, by_name)
        photo.notes += [LOST_GAIN_MAP] * has_gain_map(data)

    def write(self, file: BinaryIO, photo: Photo, quality: int) -> None:
        import imagecodecs

        levels, bits = photo.plane, 8
        if levels.dtype == np.uint16:
            bits = 10 if photo.bits <= 10 else 12
            levels = quantized(levels, bits)
        elif not photo.is_hdr:
            super().write(file, photo, quality)
            return
        icc = None if photo.cicp else photo.icc
        primaries, transfer = photo.cicp or ((2, 2) if icc else (1, 13))  # 2 is unspecified
        options: dict[str, Any] = {
            "primaries": primaries,
            "transfer": transfer,
            "bitspersample": bits,
        }
        if photo.chroma and photo.n_channels == 3 and quality < 100:  # which is lossless
            options["pixelformat"] = f"yuv{photo.chroma}"
        data = imagecodecs.avif_encode(np.ascontiguousarray(levels), quality, speed=6, **options)
        file.write(with_metadata(bytes(data), icc, photo.exif, photo.xmp))

    def options(self, photo: Photo, quality: int) -> dict[str, Any]:
        options = super().options(photo, quality) | lossy_options(photo, quality)
        if photo.n_channels == 3 and photo.chroma in ("422", "444"):
            options["subsampling"] = ":".join(photo.chroma)
        return options


def _crop(photo: Photo, found: dict[bytes, bytes]) -> None:
    """Apply the clean aperture, unless the decoder has."""
    coded = photo.pixels.shape[1::-1]
    if b"clap" not in found or found.get(b"ispe", b"")[4:] != struct.pack(">II", *coded):
        return
    try:
        numbers = struct.unpack(">4IiIiI", found[b"clap"])
        width, height, x, y = (numbers[k] / numbers[k + 1] for k in range(0, 8, 2))
        left, top = round((coded[0] - width) / 2 + x), round((coded[1] - height) / 2 + y)
    except (struct.error, ZeroDivisionError):
        left, top, width, height = -1, -1, 0.0, 0.0
    if 0 <= left <= coded[0] - width and 0 <= top <= coded[1] - height and min(width, height) >= 1:
        photo.pixels = photo.pixels[top : top + round(height), left : left + round(width)].copy()
    else:
        photo.notes.append("Its crop is damaged, and was not applied.")


_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}


class Heic(Format):
    """HEIC, through pillow-heif, at up to 10 bits."""

    name = "HEIC"
    extensions = ".heic", ".heif", ".hif"
    holds_hdr = True
    bits = 10

    def recognizes(self, head: bytes) -> bool:
        return bool(brands(head) & {b"heic", b"heix", b"hevc", b"hevx", b"mif1", b"msf1"})

    def read(self, path: Path, request: Request) -> Photo:
        data = path.read_bytes()
        box_names = {name for name, _ in boxes(data)}
        is_sequence = b"moov" in box_names
        if is_sequence and not properties(data):
            raise Refusal("It is a sequence with no still picture. Export it as a video first.")
        frames = import_required("pillow_heif", "HEIC").open_heif(data, convert_hdr_to_8bit=False)
        takes_primary = request.frame is None
        image = frames[frames.primary_index if takes_primary else request.pick_frame(len(frames))]
        request.check_size(*image.size)
        pixels, info = np.atleast_3d(np.array(image)), image.info
        if pixels.dtype == np.uint16:
            pixels |= pixels >> info["bit_depth"]  # the decoder only shifts, leaving white short
        if image.premultiplied_alpha:
            pixels = unpremultiplied(pixels)
        codes = info.get("nclx_profile")
        photo = Photo(
            pixels=pixels,
            format="HEIC",
            icc=info.get("icc_profile"),
            cicp=codes and (codes["color_primaries"], codes["transfer_characteristics"]),
            exif=info.get("exif"),
            xmp=info.get("xmp"),
            bits=info["bit_depth"] if pixels.dtype == np.uint16 else 16,
            chroma=str(info.get("chroma") or ""),
        )
        if takes_primary and len(frames) > 1:
            photo.notes.append(
                f"It holds {len(frames)} pictures, as a spatial photo or a burst does, and only "
                "the primary one was kept."
            )
        if b"mpvd" in box_names:
            photo.notes.append(LOST_CLIP)
        kinds = list(info.get("aux") or ())
        if has_gain_map(data) or any("gainmap" in kind for kind in kinds):
            photo.notes.append(LOST_GAIN_MAP)
        if info.get("depth_images") or any("gainmap" not in kind for kind in kinds):
            photo.notes.append("Its depth map or portrait mattes were left out.")
        if is_sequence:
            photo.notes.append("It also holds a sequence, which was left out.")
        make_upright(photo, rotate=False)  # the decoder has turned the pixels
        return photo

    def write(self, file: BinaryIO, photo: Photo, quality: int) -> None:
        height, width, channels = photo.pixels.shape
        mode = _MODES[channels]
        if photo.pixels.dtype == np.uint16:
            mode += ";16"
        options: dict[str, Any] = {"exif": photo.exif and PREFIX + photo.exif, "xmp": photo.xmp}
        if photo.chroma and photo.n_channels == 3:
            options["chroma"] = int(photo.chroma)
        if photo.cicp:
            options["color_primaries"], options["transfer_characteristics"] = photo.cicp
        elif photo.icc:
            options["icc_profile"] = photo.icc
        encode = import_required("pillow_heif", "HEIC").encode
        # x265's default effort is ten times as slow, for much the same picture at this quality.
        options |= {"quality": quality, "enc_params": {"preset": "ultrafast"}}
        data, encoded = photo.pixels.tobytes(), BytesIO()
        interruptibly(lambda: encode(mode, (width, height), data, encoded, **options))
        file.write(encoded.getbuffer())
