"""The video stream of a copy: its encoder, pixel format and settings, after those of the source."""

from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np

from skregot._formats._raster import Destination
from skregot._formats._still import ColorSpace
from skregot._formats._video._container import Container, fresh_tags, has_stereo_tag, side_data_of
from skregot._formats._video._hdr10 import add_hdr10
from skregot._formats._video._planes import bit_depth, has_alpha, is_grey, is_planar_yuv, is_rgb
from skregot._formats._video._reader import COLOR_TAGS, VideoReader, is_marked_as_alpha, rate_of

_ENCODERS = {
    "h264": "libx264",
    "hevc": "libx265",
    "av1": "libsvtav1",
    "vp9": "libvpx-vp9",
    "vp8": "libvpx",
    "prores": "prores_ks",
}
# The options by which each codec that can be lossless is so.
_LOSSLESS: dict[str, dict[str, str]] = {
    "h264": {"qp": "0"},
    "hevc": {"x265-params": "log-level=none:lossless=1"},
    "vp9": {"lossless": "1"},
    **{codec: {} for codec in ("ffv1", "png", "qtrle", "v210")},
}
_EVEN_SIZES_ONLY = "h264", "hevc"
_PRORES_PROFILES = {"Proxy": "0", "LT": "1", "Standard": "2", "HQ": "3", "4444": "4", "XQ": "5"}


class Encoding(NamedTuple):
    """A codec with its pixel format and options, and notes on how they differ from the source's."""

    codec: str
    pixel_format: str
    options: dict[str, str]
    notes: list[str]

    @property
    def encoder(self) -> str:
        return _ENCODERS.get(self.codec, self.codec)


def choose_encoding(
    video: VideoReader, stream: Any, container: Container, to: Destination
) -> Encoding:
    """Keep the codec and the pixel format if that can be done, and the depth before either."""
    source_codec = stream.codec_context.codec.canonical_name
    frame = video.first
    stored = frame.format
    stays_lossless = not to.quality and video.is_lossless()
    exact = _exact_encoding(frame, source_codec, container) if stays_lossless else None
    codecs = sorted(container.video_codecs, key=lambda codec: codec != source_codec)
    able = [(codec, found) for codec in codecs if (found := _pixel_format(codec, frame, container))]
    able = [exact] if exact else able
    if not able:
        raise ValueError(f"This PyAV has no encoder for {container.name}. Choose another format.")
    deep_enough = [
        (c, f) for c, f in able if bit_depth(av.VideoFormat(f)) >= min(bit_depth(stored), 10)
    ]
    codec, pixel_format = (deep_enough or able)[0]
    notes = []
    if codec != source_codec and source_codec in container.video_codecs:
        notes.append(f"Its {source_codec} could not be written as it was, so {codec} was used.")
    new = av.VideoFormat(pixel_format)
    if bit_depth(new) < bit_depth(stored):
        notes.append(f"{codec} holds {bit_depth(new)} bits, so depth was lost.")
    if (has_alpha(stored) or is_marked_as_alpha(stream)) and not has_alpha(new):
        notes.append("Its alpha was left out.")
    if codec in _EVEN_SIZES_ONLY and _is_odd(frame) and "444" not in stored.name:
        notes.append("Its size is odd, so it was written as 4:4:4, which some players cannot play.")
    if stays_lossless and not exact:
        notes.append(f"{container.name} cannot hold it without loss. Use .mkv.")
    options = _options(codec, to.lossy_quality, stream.profile if codec == source_codec else None)
    if exact:
        options.pop("crf", None)
        options |= _LOSSLESS[codec]
    if not to.space:
        notes += add_hdr10(options, codec, frame)
    if codec == "prores" and "444" in pixel_format and options["profile"] < "4":
        options["profile"] = "4"
    if codec == "vp8" and has_alpha(new):  # which its hidden frames cannot have
        options["auto-alt-ref"] = "0"
    if codec == "h264" and stream.container.format.name == "mpegts":
        options["udu_sei"] = "1"  # AVCHD keeps the date and the camera's settings with each frame
    return Encoding(codec, pixel_format, options, notes)


def _exact_encoding(frame: Any, source_codec: str, container: Container) -> tuple[str, str] | None:
    """Return a lossless codec, with a pixel format that holds all of the frame's, or None."""
    stored = frame.format
    for codec in sorted(container.lossless_codecs, key=lambda codec: codec != source_codec):
        if found := _pixel_format(codec, frame, container, keeps_grey=True):
            new = av.VideoFormat(found)
            if _sampling(new) == _sampling(stored) and bit_depth(new) >= bit_depth(stored):
                return codec, found
    return None


def _sampling(pixel_format: Any) -> tuple[Any, ...]:
    traits = is_rgb, is_grey, has_alpha, _chroma
    return tuple(trait(pixel_format) for trait in traits)


def _is_odd(frame: Any) -> bool:
    return bool(frame.width % 2 or frame.height % 2)


def _pixel_format(
    codec: str, frame: Any, container: Container, keeps_grey: bool = False
) -> str | None:
    if (encoder := _ENCODERS.get(codec, codec)) not in av.codecs_available:
        return None
    stored = frame.format
    formats = av.Codec(encoder, "w").video_formats or ()
    offered = [f for f in formats if is_planar_yuv(f.name) or f.is_rgb]
    if is_grey(stored) and keeps_grey:
        offered = list(filter(is_grey, formats))
    if codec in _EVEN_SIZES_ONLY and _is_odd(frame):
        offered = [f for f in offered if "444" in f.name]
    if codec in ("vp8", "vp9") and container.is_boxed:  # only Matroska has a place for their alpha
        offered = [f for f in offered if not has_alpha(f)]

    def distance(candidate: Any) -> tuple[Any, ...]:
        lost_bits = max(bit_depth(stored) - bit_depth(candidate), 0)
        # RGB or grey that has to become YUV gets the 4:2:0 that every player shows.
        becomes_yuv = (is_rgb(stored) or is_grey(stored)) and not candidate.is_rgb
        wanted = (2, 2) if becomes_yuv else _chroma(stored)
        return (
            candidate.name != stored.name,
            lost_bits,
            has_alpha(candidate) != has_alpha(stored),
            candidate.is_rgb != is_rgb(stored),
            _chroma(candidate) != wanted,
            "yuvj" in candidate.name,
            bit_depth(candidate),
        )

    return min(offered, key=distance).name if offered else None


def _chroma(pixel_format: Any) -> tuple[int, int]:
    return pixel_format.chroma_width(4), pixel_format.chroma_height(4)


def _options(codec: str, quality: int, profile: str | None) -> dict[str, str]:
    rate = f"{51 - 0.35 * quality:.1f}"
    wide_rate = str(round(63 - 0.45 * quality))
    return {
        "h264": {"crf": rate, "preset": "faster"},
        "hevc": {
            "crf": rate,
            "preset": "faster",
            "x265-params": "log-level=none",
            "forced-idr": "1",
        },
        "av1": {"crf": wide_rate, "preset": "8"},
        "vp9": {"crf": wide_rate, "b": "0", "cpu-used": "4", "row-mt": "1"},
        "vp8": {"crf": str(max(4, round(63 - 0.6 * quality))), "b": "100M", "cpu-used": "2"},
        "prores": {"profile": _PRORES_PROFILES.get(profile or "", "3")},
        "mpeg4": dict.fromkeys(("qmin", "qmax"), str(round(31 - 0.305 * quality + 0.4))),
    }.get(codec, {})


_BT_709, _BT_2020, _LIMITED = 1, 9, 1
_INTERLACING = "h264", "mpeg4", "prores", "ffv1"


def color_tags_of(space: ColorSpace | None, encoding: Encoding) -> dict[str, int]:
    """Return the tags, by PyAV's names, for values in a new colour space, or none to keep them."""
    if space is None:
        return {}
    primaries, transfer = space.cicp or (_BT_709, _BT_709)
    tags = {"color_primaries": primaries, "color_trc": transfer}
    if is_planar_yuv(encoding.pixel_format):
        tags["colorspace"] = _BT_2020 if primaries == _BT_2020 else _BT_709
    return tags


def conformed(frame: Any, first: Any, encoding: Encoding) -> Any:
    """Return the frame in the encoder's pixel format, at the size of the first."""
    tags = {}
    if is_rgb(frame.format) and is_planar_yuv(encoding.pixel_format):
        tags = {"dst_colorspace": _BT_709, "dst_color_range": _LIMITED}
    elif frame.format.name != encoding.pixel_format:
        tags = {"src_color_range": frame.color_range, "dst_color_range": frame.color_range}
    return frame.reformat(first.width, first.height, encoding.pixel_format, **tags)


def add_video(target: Any, old: Any, first: Any, encoding: Encoding) -> Any:
    """Return a stream like the old one, whose first frame is `first`."""
    rate = rate_of(old)
    if encoding.codec == "av1":  # to its encoder it is only a hint, but one with a limit
        rate = min(rate, Fraction(240))
    new = target.add_stream(encoding.encoder, rate=rate, options=encoding.options)
    context = new.codec_context
    model = conformed(first, first, encoding)
    context.width = first.width
    context.height = first.height
    context.pix_fmt = model.format.name
    ticks = old.time_base
    if encoding.encoder == "mpeg4" and ticks.denominator > 2**16 - 1:  # its own limit
        ticks = Fraction(1, 60_000)
    context.time_base = new.time_base = ticks
    context.thread_type = "AUTO"
    context.thread_count = 0
    for tag in COLOR_TAGS:
        setattr(context, tag, getattr(model, tag))
    if old.sample_aspect_ratio:
        context.sample_aspect_ratio = old.sample_aspect_ratio
        in_codec = encoding.encoder in ("libx264", "libx265", "mpeg4")
        if (
            old.sample_aspect_ratio != 1
            and not in_codec
            and target.format.name not in ("mp4", "mov")
        ):
            encoding.notes.append("Its pixels are not square, but the result does not say so.")
    if encoding.encoder == "libx265" and "matroska" not in target.format.name:
        context.codec_tag = "hvc1"  # the only one that Apple's players take
    new.metadata.update(fresh_tags(old.metadata))
    if not has_stereo_tag(old):
        new.metadata.pop("stereo_mode", None)
    attached = side_data_of(first)
    if "DISPLAYMATRIX" in attached:
        new.set_display_matrix(np.frombuffer(attached["DISPLAYMATRIX"], np.int32).tolist())
    if first.interlaced_frame:
        _mark_fields(context, old, encoding)
    return new


def _mark_fields(context: Any, old: Any, encoding: Encoding) -> None:
    if encoding.codec in _INTERLACING and context.height % 4 == 0:
        context.flags |= av.codec.context.Flags.interlaced_dct
        context.field_order = old.codec_context.field_order
    else:
        encoding.notes.append(
            "It is interlaced, but the result is not marked as such. Deinterlace it first."
        )
