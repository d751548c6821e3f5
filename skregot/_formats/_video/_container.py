"""What FFmpeg calls a container of video, and the codecs that it usually holds."""

from typing import NamedTuple


class Container(NamedTuple):
    name: str
    demuxer: str
    muxer: str = ""  # none if it is only read
    video_codecs: tuple[str, ...] = ()  # the first serves for any other
    audio_encoder: str = "aac"

    @property
    def is_only_read(self) -> bool:
        return not self.muxer

    @property
    def is_boxed(self) -> bool:
        """Whether it is QuickTime's or MPEG-4's."""
        return self.demuxer == "mov"

    @property
    def may_jump(self) -> bool:
        """Whether it is a broadcast stream, whose times start anew where pieces were joined."""
        return self.demuxer in ("mpegts", "mpeg")


MOV = Container("MOV", "mov", "mov", ("h264", "hevc", "prores", "mpeg4", "png", "qtrle"))
MP4 = Container("MP4", "mov", "mp4", ("h264", "hevc", "av1", "vp9", "mpeg4"))
MKV = Container(
    "MKV", "matroska", "matroska", ("h264", "hevc", "av1", "vp9", "vp8", "ffv1", "prores", "mpeg4")
)
WEBM = Container("WebM", "matroska", "webm", ("vp9", "vp8", "av1"), "libopus")
