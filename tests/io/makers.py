"""Files laid out as microscopes' and scanners' makers do it, by their published descriptions."""

import json
import struct

import numpy as np
import tifffile


def retyped(path, code, kind, count):
    """Give a tag of the first page the type and the count that its maker falsely states."""
    with tifffile.TiffFile(path) as tiff:
        at = tiff.pages[0].tags[code].offset
    with path.open("r+b") as file:
        file.seek(at + 2)
        file.write(struct.pack("<HI", kind, count))


def metamorph(path, stack, **options):
    """The planes lie behind one directory. UIC1 points to a calibration, at the end of the file."""
    times = [(0, 1, 2460000, 1000 * (t + 1), 2460000, 0) for t in range(len(stack))]

    def write(place):
        tags = [(33628, "I", 2, (4, place)), (33629, "I", 6 * len(stack), np.ravel(times).tolist())]
        tifffile.imwrite(path, stack[0], metadata=None, extratags=tags, byteorder="<", **options)

    write(0)
    write(path.stat().st_size + stack[1:].nbytes)
    with path.open("ab") as file:
        file.write(stack[1:].tobytes() + struct.pack("<II", 99, 1))
    retyped(path, 33628, 4, 1)
    retyped(path, 33629, 5, len(stack))
    return path


def micro_manager(path, stack):
    """Take (time, position, y, x) of 16 bits. An index of the pages is reached from the header."""
    times, positions, height, width = stack.shape
    summary = {"MicroManagerVersion": "2.0", "Frames": times, "Positions": positions}
    text, index = json.dumps(summary).encode().ljust(128), []
    body = bytearray(40) + text
    for time, position in np.ndindex(times, positions):
        index.append((0, 0, time, position, at := len(body)))
        size, start = 2 * height * width, at + 162
        values = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: start, 277: 1}
        values |= {278: height, 279: size, 280: 0, 281: 65535, 296: 1}
        body += struct.pack("<H", 13)
        body += b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in values.items())
        body += struct.pack("<HHII", 51123, 2, 16, start + size)
        body += struct.pack("<I", 0 if len(index) == times * positions else start + size + 16)
        body += stack[time, position].tobytes() + b'{"Camera": "A"}\0'
    head = 0x2A4949, 40 + len(text), 54773648, len(body), 0, 0, 0, 0, 2355492, len(text)
    body[:40] = struct.pack("<10I", *head)
    path.write_bytes(
        body + struct.pack("<II", 3453623, len(index)) + np.array(index, "<u4").tobytes()
    )
    return path
