"""The streams of a new video file, set up after those of its source."""

from fractions import Fraction
from typing import Any

import numpy as np

from skregot._formats._video._container import Container
from skregot._formats._video._encoding import Encoding
from skregot._formats._video._planes import is_planar_yuv

_COLOR_TAGS = "colorspace", "color_range", "color_primaries", "color_trc"
_BT_709, _LIMITED = 1, 1
_STALE = {"MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL", "DOVI_METADATA", "DYNAMIC_HDR_PLUS"}


def conformed(frame: Any, first: Any, encoding: Encoding) -> Any:
    """Return the frame in the encoder's pixel format, at the size of the first."""
    tags = {}
    if frame.format.is_rgb and is_planar_yuv(encoding.pixel_format):
        tags = {"dst_colorspace": _BT_709, "dst_color_range": _LIMITED}
    elif frame.format.name != encoding.pixel_format:
        tags = {"src_color_range": frame.color_range, "dst_color_range": frame.color_range}
    return frame.reformat(first.width, first.height, encoding.pixel_format, **tags)


def add_video(target: Any, old: Any, first: Any, encoding: Encoding) -> Any:
    """Return a stream like the old one, whose first frame is `first`."""
    rate = old.average_rate or old.guessed_rate or Fraction(25)
    new = target.add_stream(encoding.encoder, rate=rate, options=encoding.options)
    context, model = new.codec_context, conformed(first, first, encoding)
    context.width, context.height = first.width, first.height
    context.pix_fmt = model.format.name
    ticks = old.time_base
    if encoding.encoder == "mpeg4" and ticks.denominator > 2**16 - 1:  # its own limit
        ticks = Fraction(1, 60_000)
    context.time_base = new.time_base = ticks
    context.thread_type, context.thread_count = "AUTO", 0
    for tag in _COLOR_TAGS:
        setattr(context, tag, getattr(model, tag))
    if old.sample_aspect_ratio:
        context.sample_aspect_ratio = old.sample_aspect_ratio
        in_codec = encoding.encoder in ("libx264", "libx265", "mpeg4")
        if (
            old.sample_aspect_ratio != 1
            and not in_codec
            and target.format.name not in ("mp4", "mov")
        ):
            encoding.notes.append("Its pixels are not square, and are no longer marked so.")
    if encoding.encoder == "libx265" and "matroska" not in target.format.name:
        context.codec_tag = "hvc1"  # the only one that Apple's players take
    new.metadata.update(_fresh(old.metadata))
    attached = {kind.name: first.side_data[kind] for kind in first.side_data.keys()}  # noqa: SIM118
    if "DISPLAYMATRIX" in attached:
        new.set_display_matrix(np.frombuffer(attached["DISPLAYMATRIX"], np.int32).tolist())
    if _STALE & attached.keys():
        encoding.notes.append("Its HDR metadata describes the old light, and was left out.")
    if first.interlaced_frame:
        encoding.notes.append("It is interlaced, and is no longer marked so. Deinterlace it first.")
    return new


def _fresh(metadata: dict[str, str]) -> dict[str, str]:
    """Leave out what an earlier encoder or muxer counted."""
    stale = "encoder", "duration", "bps", "number_of_", "_statistics", "alpha_mode"
    return {key: value for key, value in metadata.items() if not key.lower().startswith(stale)}


def add_other_streams(
    source: Any, target: Any, video: Any, container: Container, notes: list[str]
) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """Return the new stream for each that is copied, and for each whose sound is encoded anew."""
    target.metadata.update(_fresh(source.metadata))
    if chapters := source.chapters():
        target.set_chapters(chapters)
    copied, converted = {}, {}
    for stream in source.streams:
        codec = stream.codec_context and stream.codec_context.codec.canonical_name
        if stream == video or (
            stream.type == "data" and (chapters or "timecode" in stream.metadata)
        ):
            continue  # the muxer writes chapters and timecodes itself
        if stream.type in ("audio", "subtitle") and codec in target.supported_codecs:
            copied[stream] = new = target.add_stream_from_template(stream, opaque=True)
        elif stream.type == "audio" and codec:
            converted[stream] = new = target.add_stream(container.audio_encoder, 48_000)
            channels, layout = stream.codec_context.channels, stream.codec_context.layout.name
            new.codec_context.layout = {1: "mono", 2: "stereo"}.get(channels, layout)
            new.codec_context.bit_rate = 96_000 * channels
            notes.append(f"{container.name} cannot hold its {codec} sound, which was encoded anew.")
        else:
            notes.append(f"Its {stream.type} stream, number {stream.index}, was left out.")
            continue
        new.metadata.update(_fresh(stream.metadata))
        new.disposition = stream.disposition
    return copied, converted
