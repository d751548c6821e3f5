"""The video stream of a new file, set up after that of its source."""

from fractions import Fraction
from typing import Any

import av
import numpy as np

from skregot._formats._video._decoder import COLOR_TAGS
from skregot._formats._video._encoding import Encoding
from skregot._formats._video._marks import has_stereo_tag, side_data_of
from skregot._formats._video._medium import rate_of
from skregot._formats._video._planes import is_planar_yuv, is_rgb
from skregot._formats._video._tags import fresh_tags

_BT_709, _LIMITED = 1, 1
_INTERLACING = "h264", "mpeg4", "prores", "ffv1"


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
    context, model = new.codec_context, conformed(first, first, encoding)
    context.width, context.height = first.width, first.height
    context.pix_fmt = model.format.name
    ticks = old.time_base
    if encoding.encoder == "mpeg4" and ticks.denominator > 2**16 - 1:  # its own limit
        ticks = Fraction(1, 60_000)
    context.time_base = new.time_base = ticks
    context.thread_type, context.thread_count = "AUTO", 0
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
            encoding.notes.append("Its pixels are not square, and are no longer marked so.")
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
        encoding.notes.append("It is interlaced, and is no longer marked so. Deinterlace it first.")
