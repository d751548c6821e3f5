"""Pillow's modes, which arrays and files must expand alike."""

from PIL import Image

_PLAIN_MODES = ("L", "LA", "RGB", "RGBA", "I", "F", "I;16", "I;16L", "I;16B")


def in_plain_mode(image: Image.Image) -> Image.Image:
    """Expand palettes, other colour spaces and transparent colours to grey or RGB, with alpha."""
    if image.mode not in _PLAIN_MODES or "transparency" in image.info:
        mode = "L" if image.mode in ("1", "L", "La") else "RGB"
        image = image.convert(f"{mode}A" if image.has_transparency_data else mode)
    return image
