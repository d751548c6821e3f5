"""JPEG."""

from typing import Any, BinaryIO

from skregot._formats._photo import Photo
from skregot._formats._pillow import PillowFormat, lossy_options

_SEGMENT_LIMIT = 65_500
_MP_ENTRIES = 0xB002


class Jpeg(PillowFormat):
    name, plugin = "JPEG", "Jpeg"
    extensions = ".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"
    signatures = (b"\xff\xd8\xff",)
    holds_alpha = False

    def count_frames(self, image: Any) -> int:
        several = any(kind.startswith("Multi-Frame") for kind in _companions(image))
        return image.n_frames if several else 1

    def complete(self, photo: Photo, image: Any, file: BinaryIO) -> None:
        lost = [kind for kind in _companions(image) if not kind.startswith("Large Thumbnail")]
        if lost and self.count_frames(image) == 1:
            photo.notes.append(
                "Only its main frame is used; the others, such as a gain map, are left out."
            )

    def options(self, photo: Photo, quality: int) -> dict[str, Any]:
        options = super().options(photo, quality) | lossy_options(photo, quality)
        for name in ("exif", "xmp"):
            if len(options.get(name, b"")) > _SEGMENT_LIMIT:
                del options[name]
                photo.notes.append(
                    f"Its {name.upper()} data is too long for JPEG, and was left out."
                )
        return options


def _companions(image: Any) -> list[str]:
    """Return the kinds of the further pictures in the file."""
    entries = image.mpinfo[_MP_ENTRIES][1:] if image.format == "MPO" else []
    return [entry["Attribute"]["MPType"] for entry in entries]
