"""Video beside FFmpeg's lut3d, deflickering beside the plain normaliser, and growth with length.

Needs the ffmpeg command.
"""

import subprocess
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

from benchmarks.measure import header, row, run_python, timed
from benchmarks.photos import enlarged, photo
from skregot import OTBarycenterNormalizer

FULL_HD = 1920, 1080


def ffmpeg(*arguments):
    start = time.perf_counter()
    subprocess.run(["ffmpeg", "-v", "error", "-y", *map(str, arguments)], check=True)
    return time.perf_counter() - start


def write_clip(folder, size, n_frames):
    """A swaying view of a photograph, with grain and flicker."""
    still, clip = folder / "still.bmp", folder / f"{size[1]}p-{n_frames}.mp4"
    Image.fromarray(enlarged(photo("china"), (size[0] * 9 // 8, size[1] * 9 // 8))).save(still)
    sway = f"crop={size[0]}:{size[1]}:(iw-ow)*(1+sin(n/40))/2:(ih-oh)*(1+sin(n/57))/2"
    light = "eq=brightness=0.03*sin(n*n):eval=frame,noise=alls=3:allf=t"
    filters = f"format=yuv420p,loop={n_frames - 1}:1,{sway},{light}"
    ffmpeg("-i", still, "-vf", filters, "-preset", "veryfast", "-crf", 20, clip)
    return clip


def beside_lut3d(folder, look):
    header("1080p, 300 frames", "seconds", "time / lut3d's", "peak MB")
    clip, cube, out = write_clip(folder, FULL_HD, 300), folder / "look.cube", folder / "out.mp4"
    ours = run_python("-m", "skregot", "transfer", clip, look, "-o", out, "--lut", cube)
    same_encoder = "-c:v", "libx264", "-preset", "faster", "-crf", 17.8
    theirs = ffmpeg("-i", clip, "-vf", f"lut3d={cube},format=yuv420p", *same_encoder, out)
    steady = run_python("-m", "skregot", "normalize", clip, "--window", 15, "-o", out, "--force")
    row("FFmpeg's `lut3d`", theirs, 1, "")
    row("`skregot transfer`", ours[0], ours[0] / theirs, ours[1])
    row("`skregot normalize --window 15`", steady[0], steady[0] / theirs, steady[1])


def growth(folder, look):
    header("360p", "frames", "seconds", "peak MB")
    for n_frames in (300, 3000):
        clip, out = write_clip(folder, (640, 360), n_frames), ("-o", folder / "out.mp4", "--force")
        row("transfer", n_frames, *run_python("-m", "skregot", "transfer", clip, look, *out))
        window = "--window", 15
        row("normalize", n_frames, *run_python("-m", "skregot", "normalize", clip, *window, *out))


def in_memory():
    header("1080p arrays", "frames a second")
    scene, rng = enlarged(photo("china"), FULL_HD), np.random.default_rng(0)
    curves = [255 * g * np.linspace(0, 1, 256) ** e for g, e in rng.uniform(0.85, 1, (40, 2))]
    frames = np.array([curve.astype(np.uint8)[scene] for curve in curves])
    for name, options in {"`window=15`": {"window": 15}, "`align=False`": {"align": False}}.items():
        normalize = partial(OTBarycenterNormalizer(**options).fit_transform, frames)
        row(name, len(frames) / timed(normalize, 2)[0])


if __name__ == "__main__":
    in_memory()
    with TemporaryDirectory() as scratch:
        Image.fromarray(photo("coffee")).save(reference := Path(scratch, "look.png"))
        beside_lut3d(Path(scratch), reference)
        growth(Path(scratch), reference)
