"""The formats of video: how to recognise each, and where its data should end."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO

from skregot._formats._boxes import brands
from skregot._formats._format import Format
from skregot._formats._medium import Medium
from skregot._formats._photo import Photo, Refusal, Request
from skregot._formats._video._container import MKV, MOV, MP4, WEBM, Container
from skregot._formats._writer import Destination, Writer
from skregot._utils._extras import required

_STILLS_AND_SOUND = {b"crx ", b"M4A ", b"M4B ", b"mif1", b"msf1", b"avif", b"avis", b"heic"}
_MATROSKA = b"\x1a\x45\xdf\xa3"


class Video(Format):
    is_video = True
    container: Container

    def read(self, path: Path, request: Request) -> Photo:
        raise Refusal("It is a video, and only the commands take those. Export a frame of it.")

    def open(self, path: Path, request: Request, whole: Callable[[], Medium]) -> Medium:
        required("av", "Video", "video")
        from skregot._formats._video._medium import VideoMedium

        with path.open("rb") as file:
            if self.stated_size(file, size := path.stat().st_size) > size:
                raise Refusal("It is cut short: it ends before its data do. Copy it again.")
        return VideoMedium(path, self.container, request)

    def check_holds(self, medium: Medium, to: Destination) -> None:
        if not medium.is_video:
            medium.check_is_one_photo()
            raise ValueError(f"{to.path}: One picture cannot be saved as a video.")

    def open_writer(self, medium: Medium, to: Destination) -> AbstractContextManager[Writer]:
        from skregot._formats._video._writer import writing_video

        return writing_video(medium, self.container, to)

    def stated_size(self, file: BinaryIO, size: int) -> int:
        """Return where the file says it ends. FFmpeg takes one cut short for a shorter clip."""
        at = 0
        while at + 8 <= size:
            file.seek(at)
            head = file.read(16)
            length = int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4])
            if length < 8 or not head[4:8].isalnum():  # to the end, or a trailer of some maker's
                return size
            at += length
        return at


class Mov(Video):
    name, extensions, container = MOV.name, (".mov",), MOV

    def recognizes(self, head: bytes) -> bool:
        old = head[4:8] in (b"moov", b"mdat", b"wide") and head[0] < 32  # not a text's letters
        return old or b"qt  " in brands(head)


class Mp4(Video):
    name, extensions, container = MP4.name, (".mp4", ".m4v"), MP4

    def recognizes(self, head: bytes) -> bool:
        return bool(brands(head)) and not brands(head) & _STILLS_AND_SOUND


class Mkv(Video):
    name, extensions, container = MKV.name, (".mkv",), MKV
    signatures = (_MATROSKA,)

    def stated_size(self, file: BinaryIO, size: int) -> int:
        at = 0
        for _ in ("header", "segment"):
            file.seek(at + 4)
            head = file.read(8).ljust(8, b"\0")
            width = 9 - max(head[0].bit_length(), 1)
            unknown = 2 ** (7 * width) - 1  # as a live recording has it
            if (length := int.from_bytes(head[:width]) & unknown) == unknown:
                return size
            at += 4 + width + length
        return at


class WebM(Mkv):
    name, extensions, container = WEBM.name, (".webm",), WEBM

    def recognizes(self, head: bytes) -> bool:
        return head.startswith(_MATROSKA) and b"webm" in head
