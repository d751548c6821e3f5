"""Video containers, without PyAV: their names, whether a file is complete, and their metadata.

FFmpeg takes a truncated file for a shorter clip, so completeness is checked here. FFmpeg also does
not copy the boxes in which phones and cameras describe a MOV or an MP4. They are carried over byte
for byte, since phones find them only in their own places and types.
"""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from io import SEEK_END
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from skregot._formats._boxes import HEAD_SIZE, Box, boxes, changed, content_of, packed, parse_head
from skregot._formats._still import LOST_CREDENTIALS, Refusal
from skregot._utils._messages import listed


class Container(NamedTuple):
    """FFmpeg's names for a container, and the codecs that it usually holds."""

    name: str
    demuxer: str
    muxer: str = ""  # none if it is only read
    video_codecs: tuple[str, ...] = ()  # the first serves for any other
    lossless_codecs: tuple[str, ...] = ()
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


MOV = Container(
    "MOV",
    "mov",
    "mov",
    ("h264", "hevc", "prores", "mpeg4", "png", "qtrle"),
    ("png", "v210", "h264", "hevc", "qtrle"),
)
MP4 = Container(
    "MP4", "mov", "mp4", ("h264", "hevc", "av1", "vp9", "mpeg4"), ("h264", "hevc", "vp9")
)
MKV = Container(
    "MKV",
    "matroska",
    "matroska",
    ("h264", "hevc", "av1", "vp9", "vp8", "ffv1", "prores", "mpeg4"),
    ("ffv1", "h264", "hevc"),
)
WEBM = Container("WebM", "matroska", "webm", ("vp9", "vp8", "av1"), ("vp9",), "libopus")


_SEGMENT = b"\x18\x53\x80\x67"
_CLUSTER = b"\x1f\x43\xb6\x75"


def is_matroska_whole(file: BinaryIO, size: int) -> bool:
    """Return True unless a Matroska file of this `size` is truncated, or ends in zeros.

    A download may have its full size from the start, with zeros for what has not come.
    """
    at = 0
    end = None
    last_cluster = None
    while at < (size if end is None else end):
        name, start, length = _element(file, at)
        if not name:
            return False
        if name == _SEGMENT and length is not None:
            end = start + length
            if end > size:
                return False
        if name == _CLUSTER and length is not None:
            last_cluster = start, start + length
        # A live recording states no lengths, and may stop anywhere.
        at = start if name == _SEGMENT or length is None else start + length
    at, end = last_cluster or (0, 0)
    while at < min(end, size):
        name, start, length = _element(file, at)
        if not name:
            return False
        at = start + (length or 0)
    return True


def _element(file: BinaryIO, at: int) -> tuple[bytes, int, int | None]:
    """Return the name, which is empty among zeros, and the start and length of the content."""
    file.seek(at)
    head = file.read(16).ljust(16, b"\xff")
    name = head[: _width(head[0])] if head[0] else b""
    width = _width(head[len(name)])
    unknown = 2 ** (7 * width) - 1
    length = int.from_bytes(head[len(name) :][:width]) & unknown
    return name, at + len(name) + width, None if length == unknown else length


def _width(first_byte: int) -> int:
    return 9 - max(first_byte.bit_length(), 1)


_TABLES = b"mdia", b"minf", b"stbl"
_SHOWN_BY = b"clap", b"sv3d", b"st3d"  # the crop, the projection of a sphere, and stereo packing
# FFmpeg writes a colr only if no code in it is unspecified. The last two hold HDR10's data.
_COLOR_BOXES = b"gama", b"colr", b"mdcv", b"clli"
_PICTURE_FIELDS = 78  # bytes in a video's sample entry, ahead of its boxes
_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_CREDENTIALS = bytes.fromhex("d8fec3d61b0e483c92975828877ec481")
_ITEMS = b"iloc", b"iinf", b"idat", b"pitm"  # thumbnails, which are reached by offsets
_MOVED_AT_ONCE = 2**22
_SHORT_OFFSETS = 2**32


class Movie:
    """The header of a MOV or an MP4, with the boxes that a copy should get."""

    def __init__(self, file: BinaryIO, keeps_color: bool = True) -> None:
        """Without `keeps_color`, the boxes that describe its colours are not for the copy."""
        self._header = b""
        self._trailers = []
        self.is_signed = False
        self._carried = _SHOWN_BY + _COLOR_BOXES * keeps_color
        for name, start, end in _outer_boxes(file):
            file.seek(start)
            kind = file.read(16) if name == b"uuid" else name
            self.is_signed |= kind == _CREDENTIALS
            file.seek(start)
            if kind == b"moov":
                self._header = file.read(end - start)
            elif kind == b"meta":  # as Sony describes its camera
                body = file.read(end - start)
                kept = (box for box in boxes(body[4:]) if box[0] not in _ITEMS)
                self._trailers.append((name, body[:4] + packed(kept)))
            elif kind in (_XMP, b"sefd"):  # the latter is Samsung's, and must stay last
                self._trailers.append((name, file.read(end - start)))

    def track(self, number: int) -> bytes:
        for name, track in boxes(self._header):
            head = content_of(track, b"tkhd") if name == b"trak" else b""
            if head and int.from_bytes(head[20:24] if head[0] else head[12:16]) == number:
                return track
        return b""

    def seconds_of(self, number: int) -> float:
        """Return the time at which a track ends as it is shown, or 0 if that is not stated."""
        movie = content_of(self._header, b"mvhd")
        head = content_of(self.track(number), b"tkhd")
        scale = int.from_bytes(movie[20:24] if any(movie[:1]) else movie[12:16])
        length = head[28:36] if any(head[:1]) else head[20:24]
        return int.from_bytes(length) / scale if scale and length.strip(b"\xff") else 0.0

    def sample_entry(self, number: int) -> Box:
        """Return the four letters for what a track holds, and its description."""
        return next(boxes(content_of(self.track(number), *_TABLES, b"stsd")[8:]), (b"", b""))

    def picture_boxes(self, number: int) -> dict[bytes, bytes]:
        return dict(boxes(self.sample_entry(number)[1][_PICTURE_FIELDS:]))

    def with_own_boxes(self, header: bytes, video: int) -> bytes:
        """Add to the header of a copy, whose first track shows this one's track `video`."""
        parts = list(boxes(header))
        first = next(k for k, (name, _) in enumerate(parts) if name == b"trak")
        parts[first] = b"trak", self._video_track(parts[first][1], video)
        file_boxes = [box for box in boxes(self._header) if box[0] in (b"udta", b"meta", b"uuid")]
        if not any(name == b"udta" for name, _ in file_boxes):
            return packed([*parts, *file_boxes])
        return packed([*(box for box in parts if box[0] != b"udta"), *file_boxes])

    def trailers(self) -> bytes:
        return packed(self._trailers)

    def _video_track(self, track: bytes, video: int) -> bytes:
        old = boxes(self.sample_entry(video)[1][_PICTURE_FIELDS:])
        carried = [box for box in old if box[0] in self._carried]

        def completed(entry: bytes) -> bytes:
            present = set(map(_role, boxes(entry[_PICTURE_FIELDS:])))
            return entry + packed(box for box in carried if _role(box) not in present)

        def marked(table: bytes) -> bytes:
            return table[:8] + packed((name, completed(entry)) for name, entry in boxes(table[8:]))

        track_boxes = (box for box in boxes(self.track(video)) if box[0] in (b"meta", b"uuid"))
        return changed(track, [*_TABLES, b"stsd"], marked) + packed(track_boxes)


def _role(box: Box) -> tuple[bytes, bool]:
    """Tell a box from others of its entry. One colr may hold codes, and another a profile."""
    return box[0], box[1][:4] in (b"prof", b"rICC")


def finish_movie(file: BinaryIO, source: Movie | None, video: int, size: tuple[float, int]) -> None:
    """Give a file that FFmpeg has closed its source's boxes, with its header moved to the front.

    `size` is that at which its frames are displayed, unless the source's track states one.
    """
    *others, (_, start, end) = _outer_boxes(file)
    file.seek(start)
    header = file.read(end - start)
    stated = content_of(source.track(video), b"tkhd")[-8:] if source else b""
    shown = stated if any(stated) else b"".join(round(side * 2**16).to_bytes(4) for side in size)
    track_head = content_of(header, b"trak", b"tkhd")
    header = header.replace(track_head, track_head[:-8] + shown, 1)
    header = source.with_own_boxes(header, video) if source else header
    first, last = others[0][2], others[-1][2]  # all between the file's type and its header moves
    is_long = last + 2 * len(header) >= _SHORT_OFFSETS
    distance = len(_with_chunks_moved(header, 0, is_long))
    for stop in range(last, first, -_MOVED_AT_ONCE):
        at = file.seek(max(stop - _MOVED_AT_ONCE, first))
        data = file.read(stop - at)
        file.seek(at + distance)
        file.write(data)
    file.seek(first)
    file.write(_with_chunks_moved(header, distance, is_long))
    file.seek(last + distance)
    file.write(source.trailers() if source else b"")
    file.truncate()


def _with_chunks_moved(header: bytes, distance: int, is_long: bool) -> bytes:
    def moved(name: bytes, table: bytes) -> Box:
        if name not in (b"stco", b"co64"):
            return name, table
        offsets = np.frombuffer(table[8:], ">u4" if name == b"stco" else ">u8").astype(np.int64)
        new = (offsets + distance).astype(">u8" if is_long else ">u4")
        return b"co64" if is_long else b"stco", table[:8] + new.tobytes()

    def of_tables(tables: bytes) -> bytes:
        return packed(moved(*box) for box in boxes(tables))

    return packed([(b"moov", changed(header, [b"trak", *_TABLES], of_tables))])


def _outer_boxes(file: BinaryIO) -> Iterator[tuple[bytes, int, int]]:
    """Yield each name, with the start and the end of its content."""
    at = 0
    size = file.seek(0, SEEK_END)
    while at + 8 <= size:
        file.seek(at)
        name, start, end = parse_head(file.read(HEAD_SIZE), at, size)
        if not start <= end <= size:
            return
        yield name, start, end
        at = end


_DOLBY_DATA = {"DOVI_METADATA", "DOVI_RPU_BUFFER"}
_DOLBY_BOXES = b"dvcC", b"dvvC", b"dvwC"
_OWN_COLORS = 5  # the profile of Dolby Vision that has no ordinary picture beneath it
_SPATIAL_BOXES = {b"lhvC", b"vexu"}


def side_data_of(frame: Any) -> dict[str, Any]:
    """Return a PyAV frame's side data by name."""
    return {kind.name: frame.side_data[kind] for kind in frame.side_data}


def has_stereo_tag(stream: Any) -> bool:
    """Matroska's mark is copied as a tag, which gives the right shape only to square pixels."""
    return "stereo_mode" in stream.metadata and (stream.sample_aspect_ratio or 1) == 1


def display_metadata_warnings(
    stream: Any, frame: Any, movie: Movie | None, container: Container
) -> list[str]:
    """Name the display metadata, such as Dolby Vision, that a copy of a video stream loses.

    `movie` is the source's, if it is a MOV or an MP4. Raises `Refusal` for Dolby Vision profile 5.
    """
    attached = side_data_of(frame).keys()
    notes = []
    display_boxes = movie.picture_boxes(stream.id) if movie else {}
    dolby = next((display_boxes[name] for name in _DOLBY_BOXES if name in display_boxes), b"")
    if len(dolby) > 2 and dolby[2] >> 1 == _OWN_COLORS:
        raise Refusal(
            "It is Dolby Vision of profile 5, which only Dolby's players can decode. Convert it "
            "to HDR10 or SDR first."
        )
    if dolby or _DOLBY_DATA & attached:
        notes.append("Its Dolby Vision data describes the original colours, and was left out.")
    if "DYNAMIC_HDR_PLUS" in attached:
        notes.append("Its HDR10+ data describes the original colours, and was left out.")
    is_spatial = bool(_SPATIAL_BOXES & display_boxes.keys())
    if is_spatial:
        notes.append("It is a spatial video, and only one eye's view was kept.")
    if movie and movie.is_signed:
        notes.append(LOST_CREDENTIALS)
    if not (movie and container.is_boxed):
        keeps_stereo = has_stereo_tag(stream) and not container.is_boxed
        shown_by = {
            "360°": "SPHERICAL" in attached,
            "stereo": "STEREO3D" in attached and not (is_spatial or keeps_stereo),
            "gamma": b"gama" in display_boxes,
        }
        notes += [
            f"Its {name} mark stays only from one MOV or MP4 to another, and was left out."
            for name, is_there in shown_by.items()
            if is_there
        ]
    return notes


# In H.264's user data: the mark of AVCHD's records, their count, and the two that hold the date.
_RECORDED = re.compile(rb"MDPM.(?:.{5})*?\x18(.)(.{3})\x19(.{4})", re.DOTALL)


def avchd_creation_time(packet: bytes) -> dict[str, str]:
    """Return the tag for the time of recording in a camcorder's first packet, if it has one."""
    found = _RECORDED.search(packet[:4096].replace(b"\0\0\3", b"\0\0"))  # less H.264's escapes
    if not found:
        return {}
    zone = 0 if found[1] == b"\xff" else found[1][0]  # in half hours, with a bit for the sign
    offset = timedelta(minutes=30 * (zone & 0x1F)) * (-1 if zone & 0x20 else 1)
    try:
        time = datetime.strptime((found[2] + found[3]).hex(), "%Y%m%d%H%M%S") - offset
    except (ValueError, OverflowError):  # the clock was never set
        return {}
    return {"creation_time": f"{time:%Y-%m-%dT%H:%M:%S}.000000Z"}


# What an earlier encoder or muxer counted, or said of its own layout.
_STALE = (
    *("encoder", "software", "duration", "bps", "number_of_", "_statistics", "alpha_mode"),
    *("major_brand", "minor_version", "compatible_brands", "operational_pattern"),
    *("uid", "generation_uid", "product_uid", "material_package_umid", "toolkit_version"),
)


def fresh_tags(tags: dict[str, str]) -> dict[str, str]:
    """Return the tags without those that describe an earlier encoding."""
    return {key: value for key, value in tags.items() if not key.lower().startswith(_STALE)}


def lost_tag_warnings(tags: dict[str, str], copy: Any, container: str) -> list[str]:
    """Name the source's tags that an open copy lacks.

    Containers rename tags and reformat their values, so a tag counts as kept if either is found.
    """
    kept = [tag for owner in (copy, *copy.streams) for tag in owner.metadata.items()]
    keys = {key.lower() for key, _ in kept}
    values = {value for _, value in kept}
    lost = [
        key
        for key, value in tags.items()
        if value and key.lower() not in keys and value not in values
    ]
    if not lost:
        return []
    return [f"{container} has no place for some of its tags: {listed(lost, 4)}. MKV keeps them."]
