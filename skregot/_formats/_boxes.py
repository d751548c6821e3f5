"""The ISO base media file format: the boxes that AVIF, HEIC and MP4 are made of."""

import struct
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO

Box = tuple[bytes, bytes]  # its name and its content
HEAD_SIZE = 16  # at most


def brands(head: bytes) -> set[bytes]:
    """Return the kinds of file that the first box claims to be."""
    if head[4:8] != b"ftyp":
        return set()
    return {head[i : i + 4] for i in range(8, min(int.from_bytes(head[:4]), len(head)), 4)}


def are_boxes_whole(file: BinaryIO, size: int) -> bool:
    """Return True unless a top-level box runs past the file's `size`."""
    at = 0
    while at + 8 <= size:
        file.seek(at)
        name, start, at = parse_head(file.read(HEAD_SIZE), at, size)
        if at < start or not name.isalnum():  # a trailer of some maker's
            return True
    return at <= size


def has_gain_map(data: bytes) -> bool:
    """Return True if a HEIF file's bytes declare an HDR gain map."""
    return b"tmap" in brands(data[:256]) or b"tmap" in _meta(data).get(b"iinf", b"")


def properties(data: bytes) -> list[tuple[bytes, bytes]]:
    """Return the name and the content of each property of the main picture."""
    meta = _meta(data)
    groups = dict(boxes(meta.get(b"iprp", b"")))
    listed = list(boxes(groups.get(b"ipco", b"")))
    table = groups.get(b"ipma", b"")
    primary = int.from_bytes(meta.get(b"pitm", b"")[4:])
    id_size = 4 if any(table[:1]) else 2
    index_size = 1 + (int.from_bytes(table[3:4]) & 1)
    at = 8
    while at + id_size < len(table):
        item = int.from_bytes(table[at : at + id_size])
        start = at + id_size + 1
        at = start + table[start - 1] * index_size
        if item == primary:
            words = (
                int.from_bytes(table[k : k + index_size]) for k in range(start, at, index_size)
            )
            indices = (word % 2 ** (8 * index_size - 1) for word in words)  # less a flag
            return [listed[index - 1] for index in indices if 0 < index <= len(listed)]
    return []


def with_metadata(avif: bytes, icc: bytes | None, exif: bytes | None, xmp: bytes | None) -> bytes:
    """Add a profile, EXIF and XMP to an AVIF as libavif writes it, whose picture is item 1."""
    items = [(b"Exif\0", bytes(4) + exif)] if exif else []
    items += [(b"mime\0application/rdf+xml\0", xmp)] if xmp else []
    if not items and not icc:
        return avif
    outer = dict(boxes(avif))
    meta = _meta(avif)
    if meta[b"iloc"][:6] != b"\0\0\0\0\x44\0":  # 32-bit offsets and lengths, and no base
        raise ValueError(
            "This imagecodecs writes an AVIF that cannot take metadata. Use PNG or HEIC."
        )
    places = list(struct.iter_unpack(">HHHII", meta[b"iloc"][8:]))
    end = len(avif)
    for kind, data in items:
        number = len(places) + 1
        places.append((number, 0, 1, end, len(data)))
        entry = packed([(b"infe", b"\2\0\0\0" + struct.pack(">HH", number, 0) + kind)])
        meta[b"iinf"] = bytes(4) + number.to_bytes(2) + meta[b"iinf"][6:] + entry
        describes = packed([(b"cdsc", struct.pack(">HHH", number, 1, 1))])
        meta[b"iref"] = meta.get(b"iref", bytes(4)) + describes
        outer[b"mdat"] = outer[b"mdat"] + data
        end = end + len(data)
    if icc:
        groups = dict(boxes(meta[b"iprp"]))
        listed = [*boxes(groups[b"ipco"]), (b"colr", b"prof" + icc)]
        table = groups[b"ipma"]
        table = table[:10] + bytes([table[10] + 1, len(listed)]) + table[11:]
        meta[b"iprp"] = packed([(b"ipco", packed(listed)), (b"ipma", table)])

    def header(growth: int) -> bytes:
        moved = (struct.pack(">HHHII", *first, at + growth, size) for *first, at, size in places)
        locations = meta[b"iloc"][:6] + len(places).to_bytes(2) + b"".join(moved)
        return bytes(4) + packed((meta | {b"iloc": locations}).items())

    outer[b"meta"] = header(len(header(0)) - len(outer[b"meta"]))
    return packed(outer.items())


def _meta(data: bytes) -> dict[bytes, bytes]:
    return dict(boxes(content_of(data, b"meta")[4:]))


def content_of(data: bytes, *path: bytes) -> bytes:
    """Follow names into nested boxes, taking the first of each. One that is missing is empty."""
    for wanted in path:
        data = next((body for name, body in boxes(data) if name == wanted), b"")
    return data


def boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and the content of each box in a run of them."""
    at = 0
    while at + 8 <= len(data):
        name, start, end = parse_head(data[at : at + HEAD_SIZE], at, len(data))
        if end < start:
            return
        yield name, data[start:end]
        at = end


def parse_head(head: bytes, at: int, size: int) -> tuple[bytes, int, int]:
    """Return the name of the box at `at`, in a run of this `size`, and its content's start and end.

    A damaged box may end before its start, or beyond the run.
    """
    length = int.from_bytes(head[:4])
    if length == 1:  # a longer length follows the name
        return head[4:8], at + 16, at + int.from_bytes(head[8:16])
    return head[4:8], at + 8, at + length if length else size


def packed(parts: Iterable[Box]) -> bytes:
    """Return a run of boxes."""
    return b"".join((8 + len(body)).to_bytes(4) + name + body for name, body in parts)


def changed(data: bytes, path: list[bytes], change: Callable[[bytes], bytes]) -> bytes:
    """Apply `change` to the content of every box that a path of names leads to."""
    if not path:
        return change(data)
    return packed(
        (name, changed(body, path[1:], change) if name == path[0] else body)
        for name, body in boxes(data)
    )
