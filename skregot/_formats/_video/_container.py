"""What FFmpeg calls a container of video, and the codecs that it usually holds."""

from typing import NamedTuple


class Container(NamedTuple):
    name: str
    demuxer: str
    muxer: str
    video_codecs: tuple[str, ...]  # the first serves for any other
    audio_encoder: str = "aac"


MOV = Container("MOV", "mov", "mov", ("h264", "hevc", "prores", "mpeg4", "png", "qtrle"))
MP4 = Container("MP4", "mov", "mp4", ("h264", "hevc", "av1", "vp9", "mpeg4"))
MKV = Container(
    "MKV", "matroska", "matroska", ("h264", "hevc", "av1", "vp9", "vp8", "ffv1", "prores", "mpeg4")
)
WEBM = Container("WebM", "matroska", "webm", ("vp9", "vp8", "av1"), "libopus")
