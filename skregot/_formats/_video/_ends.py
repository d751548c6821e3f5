"""Whether a file holds all that it says. FFmpeg takes one that does not for a shorter clip."""

from typing import BinaryIO

from skregot._formats._boxes import HEAD_SIZE, parse_head

_SEGMENT, _CLUSTER = b"\x18\x53\x80\x67", b"\x1f\x43\xb6\x75"


def are_boxes_whole(file: BinaryIO, size: int) -> bool:
    at = 0
    while at + 8 <= size:
        file.seek(at)
        name, start, at = parse_head(file.read(HEAD_SIZE), at, size)
        if at < start or not name.isalnum():  # a trailer of some maker's
            return True
    return at <= size


def is_matroska_whole(file: BinaryIO, size: int) -> bool:
    """A download may have its full size from the start, with zeros for what has not come."""
    at, end, last_cluster = 0, None, None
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
