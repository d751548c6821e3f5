"""The video formats: how to recognise each, and which are only read.

PyAV is an extra, so the reader and the writer are imported only when a video is opened.
"""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO

from skregot._formats._boxes import are_boxes_whole, brands
from skregot._formats._format import NOT_A_VIDEO, Format
from skregot._formats._raster import Destination, Reader, Writer
from skregot._formats._still import CUT_SHORT, Refusal, Request, Still
from skregot._formats._video._container import (
    MKV,
    MOV,
    MP4,
    WEBM,
    Container,
    is_matroska_whole,
)
from skregot._utils._checks import import_required

_STILLS_AND_SOUND = {b"crx ", b"M4A ", b"M4B ", b"mif1", b"msf1", b"avif", b"avis", b"heic"}
_MATROSKA = b"\x1a\x45\xdf\xa3"


class Video(Format):
    """A format whose files are a video in some `container`."""

    is_video = holds_hdr = True
    container: Container

    def read(self, path: Path, request: Request) -> Still:
        raise Refusal("It is a video, and only the commands take those. Export a frame of it.")

    def open(self, path: Path, request: Request, whole: Callable[[], Reader]) -> Reader:
        import_required("av", "Video", "video")
        from skregot._formats._video._reader import VideoReader

        with path.open("rb") as file:
            if not self.is_whole(file, path.stat().st_size):
                raise Refusal(CUT_SHORT)
        return VideoReader(path, self.container, request)

    def check_holds(self, reader: Reader, to: Destination) -> None:
        if not reader.is_video:
            reader.check_is_one_still()
            raise ValueError(f"{to.path}: {NOT_A_VIDEO}")
        from skregot._formats._video._writer import check_writable

        check_writable(reader, self.container, to)

    def open_writer(self, reader: Reader, to: Destination) -> AbstractContextManager[Writer]:
        from skregot._formats._video._writer import writing_video

        return writing_video(reader, self.container, to)

    def is_whole(self, file: BinaryIO, size: int) -> bool:
        return are_boxes_whole(file, size)


class Mov(Video):
    """QuickTime."""

    name = MOV.name
    extensions = (".mov",)
    container = MOV

    def recognizes(self, head: bytes) -> bool:
        old = head[4:8] in (b"moov", b"mdat", b"wide") and head[0] < 32  # not a text's letters
        return old or b"qt  " in brands(head)


class Mp4(Video):
    """MPEG-4."""

    name = MP4.name
    extensions = ".mp4", ".m4v"
    container = MP4

    def recognizes(self, head: bytes) -> bool:
        return bool(brands(head)) and not brands(head) & _STILLS_AND_SOUND


class Mkv(Video):
    """Matroska."""

    name = MKV.name
    extensions = (".mkv",)
    container = MKV
    signatures = (_MATROSKA,)

    def is_whole(self, file: BinaryIO, size: int) -> bool:
        return is_matroska_whole(file, size)


class WebM(Mkv):
    """WebM, a subset of Matroska."""

    name = WEBM.name
    extensions = (".webm",)
    container = WEBM

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(_MATROSKA) and b"webm" in head[:64]


class OnlyRead(Video):
    """The container of a camcorder, a broadcast or an old program. Its copy gets another."""

    is_written = False

    def __init__(self, name: str, demuxer: str, extensions: str, copy: str, start: bytes) -> None:
        """`copy` is the extension of its copy, and `start` a pattern for its first bytes."""
        self.name = name
        self.container = Container(name, demuxer)
        self.extensions = tuple(extensions.split())
        self._copy = copy
        self._start = re.compile(start, re.DOTALL)

    def recognizes(self, head: bytes) -> bool:
        return bool(self._start.match(head))

    def name_for_copy(self, path: Path) -> str:
        return path.stem + self._copy

    def is_whole(self, file: BinaryIO, size: int) -> bool:
        return True  # these play on wherever they are cut, so that is only worth a note


# MOV is for those whose sound is usually uncompressed. ".ts" is left to TypeScript.
ONLY_READ = (
    OnlyRead("AVI", "avi", ".avi", ".mov", rb"RIFF....AVI[ X]"),
    OnlyRead("MTS", "mpegts", ".mts .m2ts", ".mp4", rb"(G.{187}){3}|(.{4}G.{187}){3}"),
    OnlyRead("MXF", "mxf", ".mxf", ".mov", rb"\x06\x0e\x2b\x34\x02\x05\x01\x01\x0d\x01\x02"),
    OnlyRead("MPG", "mpeg", ".mpg .mpeg .vob", ".mp4", rb"\0\0\x01\xba"),
    OnlyRead("M2V", "mpegvideo", ".m2v", ".mp4", rb"\0\0\x01\xb3"),
    OnlyRead("FLV", "flv", ".flv", ".mp4", rb"FLV\x01"),
    OnlyRead("WMV", "asf", ".wmv", ".mp4", rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11"),
    OnlyRead("DV", "dv", ".dv", ".mov", rb"\x1f\x07\0[\x3f\xbf]"),
)
