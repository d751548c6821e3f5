"""A TIFF that is open for reading piece by piece, with its frames, pyramids and masks."""

import threading
from pathlib import Path
from typing import Any, Self

import numpy as np

from skregot._formats._exif import orientation_of
from skregot._formats._photo import Photo, Refusal, Request
from skregot._formats._profiles import settle_profile
from skregot._formats._tiff._codes import GREY, JPEG, RGB, YCBCR
from skregot._formats._tiff._format import check_one_frame_a_page, has_extra
from skregot._formats._tiff._level import Level
from skregot._formats._tiff._pages import Role, Tag, read_pages, size_of
from skregot._formats._tiff._segments import Segments
from skregot._formats._tiff._tags import describe
from skregot._utils._extras import required
from skregot._utils._limits import MAX_CHANNELS, MAX_STREAMED_PIXELS

_OLD_JPEG = 6
_LARGE_SEGMENT = 2**22  # pixels


class Document:
    """`frames` holds the levels of each frame, largest first. `photo` has no pixels."""

    def __init__(
        self, name: str, tiff: Any, photo: Photo, roles: list[Role], request: Request
    ) -> None:
        self.tiff, self.photo, self.lock = tiff, photo, threading.Lock()
        self.pages = [(page, list(page.pages or ())) for page in tiff.pages]
        stacks: list[list[Segments]] = []
        masks: list[list[Segments]] = []
        for (page, inner), role in zip(self.pages, roles, strict=True):
            if role is Role.FRAME:
                check_one_frame_a_page(tiff, page)
                stacks.append([])
                masks.append([])
            for part in [page, *inner] if stacks and role is not Role.OTHER else ():
                if part.is_mask:
                    masks[-1].append(Segments(part, self.lock, name))
                elif not stacks[-1] or (_is_plain(part) and _alike(part, stacks[-1][0].page)):
                    stacks[-1].append(segments := Segments(part, self.lock, name))
                    _check_size(segments, request)
        self.frames = [
            [Level(pages, photo.nodata) for pages in zip(*(stacks[k] for k in group), strict=True)]
            for group in _channel_groups(tiff, len(stacks))
        ]
        for levels, own in zip(self.frames, masks, strict=False):
            by_size = {(mask.height, mask.width): Level([mask]) for mask in own}
            for level in levels:
                level.mask = by_size.get((level.height, level.width))
        first = self.frames[0][0]
        if first.n_samples > MAX_CHANNELS:
            raise Refusal(f"It has {first.n_samples} bands, past the limit of {MAX_CHANNELS}.")
        photo.pixels = np.empty((0, 0, first.n_samples), first.dtype)
        photo.alpha, photo.icc = first.samples.alpha is not None, first.pages[0].page.iccprofile
        photo.is_rgb = first.pages[0].page.photometric != GREY
        settle_profile(photo)

    @classmethod
    def open(cls, path: Path, request: Request) -> Self | None:
        """Return None if the file has to be decoded whole."""
        photo = Photo(np.empty((0, 0, 1)), "TIFF")
        with path.open("rb") as file:
            pages = read_pages(file)
            frames = [k for k, page in enumerate(pages) if page.role is Role.FRAME]
            describe(photo, file, pages[frames[0]].tags, size_of(pages[frames[0]].tags))
        for module in ("tifffile", "imagecodecs") if len(frames) > 1 else ():
            required(module, "A TIFF stack")
        if not has_extra():
            return None
        turned = pages[frames[0]].tags.get(Tag.Orientation, orientation_of(photo.xmp)) != 1
        tiff = required("tifffile", "TIFF").TiffFile(path)
        try:
            tiff.pages.useframes, tiff.pages.cache = False, True
            if len(tiff.pages) != len(pages):
                raise ValueError("its chain of pages is broken")
            kinds = {(tiff.pages[k].samplesperpixel, tiff.pages[k].dtype) for k in frames}
            plain = len(kinds) == 1 and all(_is_plain(tiff.pages[k]) for k in frames)
            if plain and not (turned and len(frames) == 1) and not _to_interleave(tiff, photo):
                return cls(str(path), tiff, photo, [page.role for page in pages], request)
        except BaseException:
            tiff.close()
            raise
        tiff.close()
        return None

    def close(self) -> None:
        self.tiff.close()


def _is_plain(page: Any) -> bool:
    """Tell whether a page's samples are grey, RGB or bands, just as they are stored."""
    as_rgb = page.photometric == YCBCR and page.compression == JPEG and page.planarconfig == 1
    return bool(
        (page.photometric in (GREY, RGB) or as_rgb)
        and page.dtype is not None
        and page.dtype.kind in "uif"
        and page.bitspersample == 8 * page.dtype.itemsize
        and page.compression != _OLD_JPEG
        and page.fillorder == 1
        and not page.is_ndpi
    )


def _to_interleave(tiff: Any, photo: Photo) -> bool:
    """Programs may rely on an ordinary planar picture coming back interleaved."""
    page = tiff.pages[0]
    ordinary = len(tiff.pages) == 1 and not (page.is_tiled or page.subifds or photo.extras)
    return ordinary and page.axes[0] == "S" and page.nbytes < 2**26


def _alike(page: Any, other: Any) -> bool:
    return (page.samplesperpixel, page.dtype) == (other.samplesperpixel, other.dtype)


def _check_size(segments: Segments, request: Request) -> None:
    limit = max(MAX_STREAMED_PIXELS, request.max_pixels)
    Request(None, limit).check_size(segments.width, segments.height)
    if len(segments) == segments.n_planes or segments.rows * segments.columns > _LARGE_SEGMENT:
        request.check_size(segments.columns, segments.rows)  # each of these is decoded whole


def _channel_groups(tiff: Any, n_pages: int) -> list[list[int]]:
    """Group the pages that OME or ImageJ calls the channels of one frame."""
    order = np.arange(n_pages)
    if n_pages > 1 and (tiff.is_ome or tiff.is_imagej):
        # Working out the series makes tifffile drop tags, so it gets a file of its own.
        with type(tiff)(tiff.filehandle.path) as other:
            series = other.series[0]
            outer = {a: n for a, n in zip(series.axes, series.shape, strict=True) if a not in "YXS"}
        if "C" in outer and np.prod(list(outer.values())) == n_pages:
            stack = np.moveaxis(order.reshape(*outer.values()), list(outer).index("C"), -1)
            return stack.reshape(-1, outer["C"]).tolist()
    return order[:, None].tolist()
