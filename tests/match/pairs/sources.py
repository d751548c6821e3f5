from skregot._input._arrays import ArrayFrame
from skregot.color._data_range import guess_range
from skregot.color._picture import Picture


def image_of(data, mask=None):
    picture = Picture(data, mask, False, "X")
    return ArrayFrame([picture], [guess_range(picture)], None)
