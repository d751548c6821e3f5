"""The command on tiled JPEG TIFFs, beside tifffile decoding and encoding the same tiles."""

import argparse
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory

import imagecodecs
import tifffile
from PIL import Image

from benchmarks.measure import header, row, run_python
from benchmarks.photos import enlarged, photo

TILE = 256
# Tile by tile and on every core, as tifffile itself would go about it.
PLAIN_COPY = """
import os, sys, tifffile
with tifffile.TiffFile(sys.argv[1]) as tiff:
    page, pace = tiff.pages[0], {"maxworkers": os.cpu_count(), "buffersize": 2**24}
    tifffile.imwrite(
        sys.argv[2], (tile[0] for tile, *_ in page.segments(**pace)), shape=page.shape,
        dtype=page.dtype, tile=page.chunks[:2], compression="jpeg", compressionargs={"level": 95},
        bigtiff=True, **pace,
    )
"""


def write_slide(path, gigapixels):
    tissue = enlarged(photo("immunohistochemistry"), (8 * TILE, 8 * TILE))
    tiles = tissue.reshape(8, TILE, 8, TILE, 3).swapaxes(1, 2).reshape(-1, TILE, TILE, 3)
    encoded = [imagecodecs.jpeg8_encode(tile, level=80, subsampling=(2, 2)) for tile in tiles]
    across = round((gigapixels * 1e9) ** 0.5 / TILE)
    layout = {"shape": (across * TILE, across * TILE, 3), "dtype": "u1", "tile": (TILE, TILE)}
    stream = islice(cycle(encoded), across**2)
    tifffile.imwrite(path, stream, compression="jpeg", bigtiff=True, **layout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gigapixels", nargs="*", type=float, default=[0.4, 4])
    header("gigapixels", "command", "seconds", "time / tifffile's", "peak MB")
    for size in parser.parse_args().gigapixels:
        with TemporaryDirectory() as scratch:
            slide, out, look = (Path(scratch, name) for name in ("a.tif", "b.tif", "c.png"))
            write_slide(slide, size)
            Image.fromarray(photo("immunohistochemistry")[..., ::-1]).save(look)
            plain = run_python("-c", PLAIN_COPY, slide, out)
            row(size, "tifffile", plain[0], 1, plain[1])
            commands = {
                "transfer": ["transfer", slide, look, "-o", out],
                "transfer --preset slides": [
                    "transfer",
                    slide,
                    look,
                    "-o",
                    out,
                    "--preset",
                    "slides",
                ],
                "transfer --regrain 1": ["transfer", slide, look, "-o", out, "--regrain", 1],
                "normalize": ["normalize", slide, look, "-o", Path(scratch, "even")],
            }
            for name in list(commands)[: None if size < 1 else 1]:
                out.unlink(missing_ok=True)
                seconds, peak = run_python("-m", "skregot", *commands[name])
                row(size, f"`{name}`", seconds, seconds / plain[0], peak)


if __name__ == "__main__":
    main()
