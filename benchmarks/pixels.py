"""transform beside Pillow's Color3DLUT and a plain copy, and growth to 120 megapixels."""

from functools import partial

import numpy as np
from PIL import Image, ImageFilter

from benchmarks.measure import header, peak_bytes, row, timed
from benchmarks.methods import METHODS
from benchmarks.photos import enlarged, photo
from skregot import RegularizedOTColorTransfer

KINDS = {
    "uint8 RGB": lambda x: x,
    "uint16 RGB": lambda x: x * np.uint16(257),
    "float32 RGB": lambda x: x / np.float32(255),
    "uint8 RGBA": lambda x: np.dstack([x, np.full(x.shape[:2], 255, np.uint8)]),
    "uint8 grey": lambda x: x[..., :1].copy(),
    "uint8, 6 channels": lambda x: np.dstack([x, x[::-1]]),
}


def main():
    source, reference = enlarged(photo("china")), photo("flower")
    lut = RegularizedOTColorTransfer(reference).fit(source).to_lut(33)
    lookup = ImageFilter.Color3DLUT(33, lut.transpose(2, 1, 0, 3).astype(np.float32).ravel())
    pillow = timed(partial(Image.fromarray(source).filter, lookup), 9)[0]

    header("12 megapixels", "seconds", "Pillow's uint8 RGB / ours", "ours / a copy")
    for name, convert in KINDS.items():
        X = convert(source)
        model = RegularizedOTColorTransfer(convert(reference)).fit(X)
        seconds = timed(partial(model.transform, X), 9, keep_memos=True)[0]
        row(name, seconds, pillow / seconds, seconds / timed(X.copy, 9)[0])

    header("12 megapixels", "seconds", "added / match_histograms", "peak / image")
    theirs = timed(partial(METHODS["match_histograms"], source, enlarged(reference)), 3)[0]
    plain = None
    for more in ({}, {"regrain": 1}, {"lightness": 0}, {"background": "white"}):
        work = partial(RegularizedOTColorTransfer(reference, **more).fit(source).transform, source)
        seconds = timed(work, keep_memos=True)[0]
        plain = plain or seconds
        row(more, seconds, (seconds - plain) / theirs, peak_bytes(work) / source.nbytes)

    header("megapixels", "fit_transform, seconds", "transform, seconds", "peak / image")
    for X in (source, enlarged(photo("china"), (12_000, 10_000))):
        model = RegularizedOTColorTransfer(reference)
        whole = partial(model.fit_transform, X)
        seconds = timed(whole)[0], timed(partial(model.transform, X), keep_memos=True)[0]
        row(X.size // 3_000_000, *seconds, peak_bytes(whole) / X.nbytes)


if __name__ == "__main__":
    main()
