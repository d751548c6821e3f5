"""skregot beside color-matcher, scikit-image and POT: time, peak memory and picture quality.

Time and memory are for the first pair at 12 megapixels. Quality is the mean over all the pairs.
"""

import argparse
from functools import partial

import numpy as np
from PIL import Image

from benchmarks import quality
from benchmarks.measure import header, peak_bytes, row, timed
from benchmarks.methods import METHODS
from benchmarks.photos import enlarged, pairs, photo


def every_pair(pictures):
    """Our time depends on the colours, so one pair does not tell the whole story."""
    times = [
        [timed(partial(METHODS[name], *large), 3)[0] for name in ("skregot", "match_histograms")]
        for large in ([enlarged(picture) for picture in pair] for pair in pictures)
    ]
    own, theirs = np.transpose(times)
    header(f"all {len(pictures)} pairs", "least", "median", "most")
    row("skregot, seconds", *np.quantile(own, (0, 0.5, 1)))
    row("match_histograms / ours", *np.quantile(theirs / own, (0, 0.5, 1)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="sources and references in turn; default: samples")
    parser.add_argument("--quick", action="store_true", help="leave out POT, which takes minutes")
    arguments = parser.parse_args()
    if len(arguments.files) % 2:
        parser.error("each source needs a reference")
    given = [np.asarray(Image.open(file).convert("RGB")) for file in arguments.files]
    pictures = list(zip(given[::2], given[1::2], strict=True))
    pictures = pictures or [(photo(s), photo(r)) for s, r in pairs(1) + pairs(3)]
    large = [enlarged(picture) for picture in pictures[0]]

    header("method", "seconds", "time / ours", "peak / image", *quality.TITLES)
    own = None
    for name, method in METHODS.items():
        if arguments.quick and name.startswith("POT"):
            continue
        ratings = np.mean([quality.rate(*pair, method(*pair)) for pair in pictures], axis=0)
        seconds = timed(partial(method, *large))[0]
        own = own or seconds
        row(
            name,
            seconds,
            seconds / own,
            peak_bytes(partial(method, *large)) / large[0].nbytes,
            *ratings,
        )
    every_pair(pictures)


if __name__ == "__main__":
    main()
