"""Surveys of 30 and 300 frames beside OpenCV's stitching, and surveys of real sizes."""

import os
import time
from functools import partial
from itertools import combinations
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import cv2
import joblib
import numpy as np
import tifffile
from dask.distributed import Client
from PIL import Image

from benchmarks.measure import forget, header, row, run_python
from benchmarks.survey import HEIGHT, WIDTH, survey
from skregot import OTBarycenterNormalizer
from skregot.io import imread

# OpenCV matches all pairs, and for 300 frames its blocks would be a dense system of over 25 GB.
MOST_FOR_OPENCV = 30


def seam(frames, corners):
    """The mean difference between blurred frames where they overlap, in 8-bit levels."""
    blurred, differences = [cv2.blur(frame.astype("f4"), (5, 5)) for frame in frames], []
    for i, j in combinations(range(len(frames)), 2):
        x, y = np.subtract(corners[j], corners[i])
        if abs(x) < WIDTH and abs(y) < HEIGHT:
            first = blurred[i][max(y, 0) : HEIGHT + min(y, 0), max(x, 0) : WIDTH + min(x, 0)]
            second = blurred[j][max(-y, 0) : HEIGHT - max(y, 0), max(-x, 0) : WIDTH - max(x, 0)]
            differences.append((np.abs(first - second).mean(), first.size))
    means, sizes = np.transpose(differences)
    return float(np.average(means, weights=sizes))


def contrast(frames):
    return np.mean(
        [np.abs(frame - cv2.blur(frame.astype("f4"), (33, 33))).mean() for frame in frames]
    )


def by_opencv(kind, frames, corners):
    """It is told where the frames lie."""
    compensator = cv2.detail.ExposureCompensator_createDefault(kind)
    mask = np.full((HEIGHT, WIDTH), 255, np.uint8)
    compensator.feed(corners, frames, [mask] * len(frames))
    return [compensator.apply(k, corners[k], frame.copy(), mask) for k, frame in enumerate(frames)]


def by_opencvs_stitcher(frames, corners):
    """Its own features, matching and gains, which are not told where the frames lie."""
    sift = cv2.SIFT_create()
    features = [cv2.detail.computeImageFeatures2(sift, frame) for frame in frames]
    matches = cv2.detail.AffineBestOf2NearestMatcher(False, False, 0.3).apply2(features)
    _, cameras = cv2.detail.AffineBasedEstimator().apply(features, matches, None)
    found = [tuple(round(-float(shift)) for shift in camera.R[:2, 2]) for camera in cameras]
    return by_opencv(cv2.detail.ExposureCompensator_GAIN, frames, found)


def on_arrays(frames, corners, **options):
    return OTBarycenterNormalizer(match="overlap", n_jobs=-1, verbose=1, **options).fit_transform(
        frames
    )


def on_dask(frames, corners):
    with joblib.parallel_config(backend="dask"):
        return on_arrays(frames, corners)


def write_geotiff(path, frame, corner):
    keys = 1, 1, 0, 2, 1024, 0, 1, 1, 3072, 0, 1, 32633
    tags = [(33550, "d", 3, (1, 1, 0)), (33922, "d", 6, (0, 0, 0, corner[0], -corner[1], 0))]
    tifffile.imwrite(path, frame, photometric="rgb", extratags=[*tags, (34735, "H", 12, keys)])


def by_command(frames, corners, suffix, *flags):
    """Return the results, the seconds and the peak megabytes."""
    with TemporaryDirectory() as given, TemporaryDirectory() as out:
        for k, (frame, corner) in enumerate(zip(frames, corners, strict=True)):
            path = Path(given, f"{k:04}{suffix}")
            if suffix == ".tif":
                write_geotiff(path, frame, corner)
            else:
                Image.fromarray(frame).save(path)
        cost = run_python(
            "-m", "skregot", "normalize", given, "-o", out, "--match", "overlap", *flags
        )
        results = (imread(path) for path in sorted(Path(out).iterdir()))
        shrink = partial(cv2.resize, dsize=(WIDTH, HEIGHT), interpolation=cv2.INTER_AREA)
        return list(map(shrink, results)), *cost


def compare(frames, corners):
    header(f"{len(frames)} frames", "seam", "contrast", "seconds", "time / gains'", "peak MB")
    own_contrast, seconds_of_gains = contrast(frames), []

    def report(name, results, seconds, peak=""):
        seconds_of_gains.append(seconds)
        kept = f"{contrast(results) / own_contrast:.2f}"
        row(name, seam(results, corners), kept, seconds, seconds / seconds_of_gains[0], peak)

    def run(name, method):
        forget()
        start = time.perf_counter()
        results = method(frames, corners)
        report(name, results, time.perf_counter() - start)

    row("as they came", seam(frames, corners), "1.00", "", "", "")
    run("OpenCV's gains", partial(by_opencv, cv2.detail.ExposureCompensator_GAIN))
    run("OpenCV's channels", partial(by_opencv, cv2.detail.ExposureCompensator_CHANNELS))
    if len(frames) <= MOST_FOR_OPENCV:
        run("OpenCV's features, matching and gains", by_opencvs_stitcher)
        run("OpenCV's blocks", partial(by_opencv, cv2.detail.ExposureCompensator_GAIN_BLOCKS))
    run("arrays", on_arrays)
    run("arrays, `local=1`", partial(on_arrays, local=1))
    cluster = {"n_workers": joblib.cpu_count(), "threads_per_worker": 1, "dashboard_address": None}
    # dask sets OMP_NUM_THREADS and malloc's options in this process, and the command would inherit.
    with patch.dict(os.environ), Client(**cluster):
        on_dask(frames[:4], corners[:4])  # so that the workers have started
        run("arrays, on dask", on_dask)
    report("the command, on BMPs", *by_command(frames, corners, ".bmp"))
    report("the command, on GeoTIFFs", *by_command(frames, corners, ".tif"))


def real_sizes():
    """The command on JPEGs. A frame is the survey's, resized, and its result is resized back."""
    header("frames", "pixels", "seam as they came", "seam", "seconds", "peak MB")
    for shape, size in (((3, 4), (5184, 3888)), ((25, 40), (256, 192))):
        frames, corners = survey(*shape)
        resized = (cv2.resize(frame, size, interpolation=cv2.INTER_CUBIC) for frame in frames)
        results, *cost = by_command(resized, corners, ".jpg")
        row(len(frames), str(size), seam(frames, corners), seam(results, corners), *cost)


if __name__ == "__main__":
    on_arrays(*survey(1, 2), local=1)  # so that nothing is compiled while it is timed
    for shape in ((5, 6), (15, 20)):
        compare(*survey(*shape))
    real_sizes()
