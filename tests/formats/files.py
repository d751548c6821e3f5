"""Files written by other libraries, as cameras and editors write them."""

from io import BytesIO

import imagecodecs
import numpy as np
import pillow_heif
from PIL import ExifTags, Image

# Linear RGB to XYZ, from the standards.
SRGB = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
ADOBE = np.array([[0.5767, 0.1856, 0.1882], [0.2973, 0.6274, 0.0753], [0.0270, 0.0707, 0.9913]])


def save(path, picture, mode=None, **options):
    image = Image.fromarray(picture[..., 0] if picture.shape[2] == 1 else picture)
    image = image.convert(mode) if mode else image
    if path.suffix == ".heic":
        pillow_heif.from_pillow(image).save(path, **options)
    else:
        image.save(path, **options)
    return path


def opened(path):
    if path.suffix == ".heic":
        return pillow_heif.open_heif(path).to_pillow()
    image = Image.open(BytesIO(path.read_bytes()))  # from which a TIFF's tags are read when needed
    image.getexif().get_ifd(ExifTags.IFD.Exif)
    image.load()
    return image


def exif(orientation=1):
    tags = Image.Exif()
    tags[ExifTags.Base.Orientation] = orientation
    tags[ExifTags.Base.Model] = "Test camera"
    tags.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ISOSpeedRatings] = 400
    return tags.tobytes()


def adobe_profile():
    return imagecodecs.cms_profile("adobergb")


def in_adobe_rgb(picture):
    """The same look in Adobe RGB's numbers, by the formulas and with no colour engine."""
    unit = picture / 255
    linear = np.where(unit <= 0.04045, unit / 12.92, ((unit + 0.055) / 1.055) ** 2.4)
    adobe = (linear @ np.linalg.solve(ADOBE, SRGB).T).clip(0, 1)
    return np.rint(255 * adobe ** (256 / 563)).astype(np.uint8)
