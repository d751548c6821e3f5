"""A file that is open for reading, however many frames it has and however large they are."""

from collections.abc import Iterator, Sequence

from skregot._formats._photo import Photo
from skregot._formats._raster import ArrayRaster, Raster


class Medium:
    photo: Photo  # what the file says of its frames. Its pixels may be none, of the right kind.
    n_frames = 1  # an estimate for video, and 0 if there is none
    n_pixels = 0  # in all that is written
    is_sequence = False
    n_positions = 1  # of a microscope's stage
    depths: Sequence[int] = ()  # the number of slices in each frame, if any has several
    is_streamed = False  # whether a frame comes in many windows
    is_video = False  # whose values fill their dtype, whatever data_range says

    def rasters(self, upright: bool = False) -> Iterator[Raster]:
        """Yield the frames. Turning a video's as they are shown is slower, so it is asked for."""
        raise NotImplementedError

    def check_is_one_photo(self) -> None:
        """If a format of single pictures cannot hold it, say which format it needs."""

    def as_one_photo(self) -> Photo:
        """Return it whole, once `check_is_one_photo` has passed."""
        raise NotImplementedError

    def close(self) -> None:
        pass


class Still(Medium):
    def __init__(self, photo: Photo) -> None:
        self.photo = photo

    def rasters(self, upright: bool = False) -> Iterator[Raster]:
        yield ArrayRaster(self.photo.pixels, self.photo.valid)

    def as_one_photo(self) -> Photo:
        return self.photo
