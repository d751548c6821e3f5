"""Photoshop's resource blocks, in which JPEG and TIFF keep IPTC captions and credits."""

from collections.abc import Iterator

_CAPTIONS = 0x0404
_PREVIEWS = 0x0409, 0x040C


def without_previews(resources: bytes) -> bytes:
    """Raises ValueError if the blocks are damaged."""
    return b"".join(whole for code, _, whole in _blocks(resources) if code not in _PREVIEWS)


def captions_in(resources: bytes) -> bytes:
    return next((data for code, data, _ in _blocks(resources) if code == _CAPTIONS), b"")


def resource_of(captions: bytes) -> bytes:
    head = b"8BIM" + _CAPTIONS.to_bytes(2) + bytes(2) + len(captions).to_bytes(4)
    return head + captions + bytes(len(captions) % 2)


def _blocks(resources: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield each block's code, its data, and all of it padded to an even length."""
    at, last = 0, len(resources.rstrip(b"\0"))
    while at < last:
        name_length = int.from_bytes(resources[at + 6 : at + 7])
        start = at + 6 + (name_length + 2) // 2 * 2 + 4
        end = start + int.from_bytes(resources[start - 4 : start])
        if not resources[at : at + 4].isalnum() or end > len(resources):
            raise ValueError("damaged resource block")
        padding = bytes((end - start) % 2)
        yield (
            int.from_bytes(resources[at + 4 : at + 6]),
            resources[start:end],
            resources[at:end] + padding,
        )
        at = end + len(padding)
