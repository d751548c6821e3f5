"""A video file, decoded a frame at a time and written again with its other streams."""

from collections.abc import Iterator
from contextlib import closing
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from skregot._formats._errors import decoding
from skregot._formats._medium import Medium, Output, PaintFor
from skregot._formats._photo import Photo, Refusal, Request
from skregot._formats._profiles import settle_profile
from skregot._formats._raster import Raster
from skregot._formats._video._encoding import Encoding, choose_encoding
from skregot._formats._video._format import Video
from skregot._formats._video._planes import FrameRaster, is_planar_yuv
from skregot._utils._atomic import atomic_write

_COLOR_TAGS = "colorspace", "color_range", "color_primaries", "color_trc"
# PyAV 18 refuses a file whose tags are not UTF-8 unless told otherwise. Later ones have no keyword.
_LENIENT_TAGS: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__ < "19" else {}
_BT_709, _LIMITED = 1, 1
_STALE = {"MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL", "DOVI_METADATA", "DYNAMIC_HDR_PLUS"}


class VideoMedium(Medium):
    is_sequence = has_full_range = True

    def __init__(self, path: Path, format: Video, request: Request) -> None:
        self._path, self._format, self._request = path, format, request
        with self._open() as container:
            stream = _main_stream(container)
            request.check_size(stream.codec_context.width, stream.codec_context.height)
            first: Any = next(container.decode(stream), None)
            if first is None:
                raise ValueError("it has no frames")
            seconds = (container.duration or 0) / av.time_base
            self.n_frames = stream.frames or round(seconds * (stream.average_rate or 0))
        self._first: Any = first
        self.n_pixels = self.n_frames * first.width * first.height
        self.photo = Photo(np.empty((0, 0, 3), np.uint16), format.name)
        self.photo.cicp = int(first.color_primaries), int(first.color_trc)
        settle_profile(self.photo)

    def rasters(self) -> Iterator[Raster]:
        with decoding(self._path, self._format.name), self._open() as container:
            for frame in container.decode(_main_stream(container)):
                yield self._raster(frame)

    def write(self, output: Output, paint_for: PaintFor) -> list[str]:
        if not isinstance(format := output.format, Video):
            raise ValueError(
                f"{self._path}: It is a video, so end the output's name in .mp4 or the like."
            )
        options = {}
        if format.demuxer == "mov":  # whose start times are otherwise rounded to milliseconds
            options = {"movflags": "+faststart", "movie_timescale": "90000"}
        with (
            self._open() as source,
            atomic_write(output.path, output.overwrite) as file,
            av.open(_local(Path(file.name)), "w", format=format.muxer, options=options) as target,
        ):
            old = _main_stream(source)
            encoding = choose_encoding(old, self._first, format, output.quality)
            notes, index = encoding.notes, 0
            new = self._add_video(target, old, encoding)
            copied, converted = _add_other_streams(source, target, old, format, notes)
            with closing(self._contents(source, {old, *converted})) as contents:
                for stream, item in contents:
                    if stream == old:
                        raster = self._raster(self._conformed(item, encoding))
                        frame = raster.with_pixels(paint_for(index, raster)(raster, raster.whole))
                        frame.pict_type, index = (
                            0,
                            index + 1,
                        )  # the encoder places its own keyframes
                        target.mux(new.encode(frame))
                        output.advance(frame.width * frame.height)
                    elif stream in converted:
                        target.mux(converted[stream].encode(item))
                    elif stream in copied and item.size:
                        item.stream = copied[stream]
                        target.mux(item)
            for stream in (new, *converted.values()):
                target.mux(stream.encode())
        return notes

    def _open(self) -> Any:
        # With its format named and no other protocol allowed, FFmpeg can follow no reference.
        options = {"protocol_whitelist": "file", "format_whitelist": self._format.demuxer}
        name, demuxer = _local(self._path), self._format.demuxer
        return av.open(name, format=demuxer, container_options=options, **_LENIENT_TAGS)

    def _contents(self, container: Any, decoded: set[Any]) -> Any:
        """Yield each stream's frames if it is to be decoded, and its packets if not."""
        with decoding(self._path, self._format.name):
            for packet in container.demux():
                stream = packet.stream
                for item in packet.decode() if stream in decoded else [packet]:
                    yield stream, item

    def _raster(self, frame: Any) -> FrameRaster:
        self._request.check_size(frame.width, frame.height)
        return FrameRaster(frame, round(self._first.rotation / 90) % 4 * self.upright)

    def _conformed(self, frame: Any, encoding: Encoding) -> Any:
        """Return the frame in the encoder's pixel format and size."""
        first, tags = self._first, {}
        if frame.format.is_rgb and is_planar_yuv(encoding.pixel_format):
            tags = {"dst_colorspace": _BT_709, "dst_color_range": _LIMITED}
        elif frame.format.name != encoding.pixel_format:
            tags = {"src_color_range": frame.color_range, "dst_color_range": frame.color_range}
        return frame.reformat(first.width, first.height, encoding.pixel_format, **tags)

    def _add_video(self, target: Any, old: Any, encoding: Encoding) -> Any:
        first = self._first
        rate = old.average_rate or old.guessed_rate or Fraction(25)
        new = target.add_stream(encoding.encoder, rate=rate, options=encoding.options)
        context, model = new.codec_context, self._conformed(first, encoding)
        context.width, context.height, context.pix_fmt = (
            first.width,
            first.height,
            model.format.name,
        )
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
            encoding.notes.append(
                "It is interlaced, and is no longer marked so. Deinterlace it first."
            )
        return new


def _local(path: Path) -> str:
    return f"file:{path.absolute()}"


def _main_stream(container: Any) -> Any:
    cover = av.stream.Disposition.attached_pic
    stream = next((s for s in container.streams.video if not s.disposition & cover), None)
    if stream is None or stream.codec_context is None:
        raise Refusal("It has no video that can be decoded.")
    stream.codec_context.thread_type = "AUTO"
    return stream


def _fresh(metadata: dict[str, str]) -> dict[str, str]:
    """Leave out what an earlier encoder or muxer counted."""
    stale = "encoder", "duration", "bps", "number_of_", "_statistics", "alpha_mode"
    return {key: value for key, value in metadata.items() if not key.lower().startswith(stale)}


def _add_other_streams(
    source: Any, target: Any, video: Any, format: Video, notes: list[str]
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
            converted[stream] = new = target.add_stream(format.audio_encoder, 48_000)
            new.codec_context.layout = (
                stream.codec_context.layout.name
                if stream.codec_context.channels > 2
                else ("mono", "stereo")[stream.codec_context.channels - 1]
            )
            new.codec_context.bit_rate = 96_000 * stream.codec_context.channels
            notes.append(f"{format.name} cannot hold its {codec} sound, which was encoded anew.")
        else:
            notes.append(f"Its {stream.type} stream, number {stream.index}, was left out.")
            continue
        new.metadata.update(_fresh(stream.metadata))
        new.disposition = stream.disposition
    return copied, converted
