"""A TIFF that is open for reading piece by piece, with its frames, pyramids and masks."""

import threading
from collections import defaultdict
from pathlib import Path
from typing import Any, Self

import numpy as np

from skregot._formats._profiles import settle_profile
from skregot._formats._still import LUT, Refusal, Request, Still
from skregot._formats._tiff._level import Level, Samples, check_real, has_band_of_data, is_plain
from skregot._formats._tiff._names import band_names, band_scaling
from skregot._formats._tiff._pages import (
    PALETTE,
    RGB,
    YCBCR,
    Tag,
    check_not_raw,
    directory,
    has_display_lut,
    size_of,
)
from skregot._formats._tiff._segments import Segments
from skregot._formats._tiff._structure import (
    Plane,
    Slice,
    Structure,
    open_tiff,
    pages_named,
    read_structure,
)
from skregot._formats._tiff._tags import holds_offsets, read_metadata
from skregot._formats._xmp import orientation_of
from skregot._utils._checks import MAX_CHANNELS, MAX_STREAMED_PIXELS

_LARGE_SEGMENT = 2**22  # pixels


class Document:
    """An open TIFF, as the rasters that are to be recoloured.

    `frames` holds the slices of each time point, and `copies` the pyramid levels of each slice.
    `still` has the metadata, and no pixels.
    """

    def __init__(
        self, name: str, tiff: Any, still: Still, structure: Structure, request: Request
    ) -> None:
        self.tiff = tiff
        self.still = still
        self.lock = threading.Lock()
        self.labels = structure.labels
        self.name = name
        self._request = request
        planes = structure.time_points[0].slices[0].planes
        self._kind = _kind_of(planes)
        self._masks = _masks_by_page(tiff)
        n_samples, dtype = self._kind
        if n_samples > MAX_CHANNELS:
            raise Refusal(f"It has {n_samples} bands, past the limit of {MAX_CHANNELS}.")
        page = planes[0].page.keyframe
        self._may_have_luts = page.photometric == PALETTE or tiff.is_ome or tiff.is_imagej
        samples = Samples.of(n_samples, page)
        still.nodata = samples.shown(request.nodata if still.nodata is None else still.nodata)
        still.pixels = np.empty((0, 0, n_samples), dtype)
        still.icc = page.iccprofile
        still.bits = samples.bits if samples.is_packed else still.bits
        still.is_rgb = page.photometric in (RGB, YCBCR) and n_samples >= 3
        first = Level([self._segments(plane) for plane in planes], still.nodata)
        alpha = None if has_band_of_data(first) else samples.alpha
        still.alpha = alpha is not None
        still.band_names = band_names([plane.page for plane in planes], alpha)
        still.scaling = band_scaling(page, still.n_channels)
        settle_profile(still)

        self.frames: list[list[Level]] = []
        self.copies: dict[Level, list[Level]] = {}
        self.has_stale_copies = False  # which no map of their frame fits
        unlike: list[Plane] = []
        names: dict[int, list[str]] = {}  # by position
        for position, slices in structure.time_points:
            volume = []
            if position not in names:
                names[position] = band_names([plane.page for plane in slices[0].planes], alpha)
            is_moved = (
                names[position] != still.band_names
                and any(names[position])
                and any(still.band_names)
            )
            has_others = is_moved and set(names[position]) != set(still.band_names)
            for part in slices:
                if self._fits(part.planes) and not has_others:
                    volume.append(self._open_slice(part, position))
                    volume[-1].band_names = names[position] if is_moved else ()
                else:
                    unlike += part.planes
            if volume:
                self.frames.append(volume)
        still.notes += structure.notes
        if unlike:
            still.notes.append(
                f"{pages_named(unlike)} not recoloured, having other channels or another depth "
                "than the first picture. Save each kind in a file of its own."
            )

    @classmethod
    def open(cls, path: Path, request: Request) -> Self | None:
        """Return None if the file has to be decoded whole."""
        tiff = open_tiff(path)
        document = None
        try:
            structure = read_structure(path, tiff)
            planes = structure.planes
            page = planes[0].page.keyframe
            still = Still(np.empty((0, 0, 1)), "TIFF")
            check_real(page.sampleformat)
            if page.is_ndpi or _describe_and_admit(still, path, page, len(planes)):
                document = cls(str(path), tiff, still, structure, request)
            return document
        finally:
            if document is None:
                tiff.close()

    @property
    def levels(self) -> list[Level]:
        """All that is recoloured."""
        return [level for full, smaller in self.copies.items() for level in (full, *smaller)]

    def close(self) -> None:
        self.tiff.close()

    def _fits(self, planes: list[Plane]) -> bool:
        pages = [plane.page.keyframe for plane in planes]
        if not self._may_have_luts and any(page.photometric == PALETTE for page in pages):
            return False  # its values are numbers of colours
        return all(map(is_plain, pages)) and _kind_of(planes) == self._kind

    def _open_slice(self, part: Slice, position: int) -> Level:
        inner = zip(*(_inner_pictures(plane.page) for plane in part.planes), strict=False)
        copies = [*map(list, inner), *part.copies]
        fitting = list(filter(self._fits, copies))
        self.has_stale_copies |= len(fitting) < len(copies)
        full, *smaller = (
            Level([self._segments(plane) for plane in planes], self.still.nodata)
            for planes in (part.planes, *fitting)
        )
        masks = {
            (mask.imagelength, mask.imagewidth): Level([self._segments(Plane(mask))])
            for planes in (part.planes, *part.copies)
            for mask in self._masks.get(planes[0].page.offset, ())
        }
        for level in (full, *smaller):
            level.mask = masks.get((level.height, level.width))
        full.position = position
        self.copies[full] = smaller
        return full

    def _segments(self, plane: Plane) -> Segments:
        segments = Segments(plane, self.lock, self.name)
        request = self._request
        limit = max(MAX_STREAMED_PIXELS, request.max_pixels)
        Request(None, limit).check_size(segments.width, segments.height)
        if len(segments) == segments.n_planes or segments.rows * segments.columns > _LARGE_SEGMENT:
            request.check_size(segments.columns, segments.rows)  # each of these is decoded whole
        return segments


def _describe_and_admit(still: Still, path: Path, page: Any, n_planes: int) -> bool:
    """Fill in the still from its page's tags, and tell whether that can be read in pieces."""
    with path.open("rb") as file:
        first = directory(file, page.parent.pages.first.offset)
        tags = directory(file, page.offset)
        check_not_raw(file, first)
        read_metadata(still, file, tags, size_of(tags))
        if page.photometric == PALETTE:
            if not has_display_lut(first, tags, n_planes):
                return False
            still.extras[LUT] = tags[Tag.ColorMap]
        is_turned = tags.get(Tag.Orientation, orientation_of(still.xmp)) != 1
    if n_planes == 1 and (is_turned or _to_interleave(page, still)):
        return False
    return is_plain(page)


def _to_interleave(page: Any, still: Still) -> bool:
    """Programs may rely on an ordinary planar picture coming back interleaved."""
    has_more = page.is_tiled or page.subifds or still.extras or holds_offsets(page.parent)
    ordinary = len(page.parent.pages) == 1 and not has_more
    return ordinary and page.axes[0] == "S" and page.nbytes < 2**26


def _kind_of(planes: list[Plane]) -> tuple[int, np.dtype]:
    pages = [plane.page.keyframe for plane in planes]
    return sum(page.samplesperpixel for page in pages), pages[0].dtype


def inner_pages(page: Any) -> list[Any]:
    """Return the pages in a page's SubIFDs."""
    return list(page.pages or ()) if page.subifds else []


def _inner_pictures(page: Any) -> list[Plane]:
    return [Plane(inner) for inner in inner_pages(page) if not inner.is_mask]


def _masks_by_page(tiff: Any) -> dict[int, list[Any]]:
    """A mask lies within its picture's page, or after it."""
    masks = defaultdict(list)
    owner = 0
    for page in tiff.pages:
        if page.keyframe.is_mask:
            masks[owner].append(page)
        else:
            owner = page.offset
            masks[owner] += [inner for inner in inner_pages(page) if inner.is_mask]
    return masks
