"""Makers' data that is reached by offsets into the file, and so cannot be moved."""

from typing import Any

MAKER_NOTE = 37500
LOST_MAKER_NOTE = "Its camera maker's notes cannot be moved within a TIFF, and were left out."
MAKERS_BY_TAG = {
    **dict.fromkeys((33628, 33629, 33630, 33631), "MetaMorph"),
    **dict.fromkeys((33471, 33560), "Olympus SIS"),
    **dict.fromkeys((34361, 34362, 34363, 34386), "FluoView"),
    34412: "Zeiss LSM",
    37706: "TVIPS",
    50740: "DNG",
}
# These keep an index or their settings right behind the file's header: its place, and its mark.
_MAKERS_BY_HEADER = {
    (8, 54773648): "Micro-Manager",
    (8, 483729): "Micro-Manager",
    (16, 0x07030301): "ScanImage",
}
# The notes of these count their offsets from their own start.
_MOVABLE_NOTES = b"Nikon\0\2", b"OLYMPUS\0", b"OM SYSTEM", b"FUJIFILM", b"Apple iOS", b"PENTAX "


def maker_in_header(tiff: Any) -> str | None:
    tiff.filehandle.seek(0)
    head = tiff.filehandle.read(20)
    for (at, mark), maker in _MAKERS_BY_HEADER.items():
        if head[at : at + 4] == mark.to_bytes(4, "little" if tiff.byteorder == "<" else "big"):
            return maker
    return None


def holds_offsets(tiff: Any) -> bool:
    has_tag = any(code in tiff.pages.first.tags for code in MAKERS_BY_TAG)
    return has_tag or maker_in_header(tiff) is not None


def on_lost_data(maker: str) -> str:
    return f"Its {maker} metadata points to places in the old file, and was left out."


def is_movable_note(note: Any) -> bool:
    return isinstance(note, bytes) and note.startswith(_MOVABLE_NOTES)
