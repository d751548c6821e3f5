"""The box structure that AVIF, HEIC and MP4 share."""


def brands(head: bytes) -> set[bytes]:
    """Return the kinds of file that the first box claims to be."""
    if head[4:8] != b"ftyp":
        return set()
    return {head[i : i + 4] for i in range(8, min(int.from_bytes(head[:4]), len(head)), 4)}
