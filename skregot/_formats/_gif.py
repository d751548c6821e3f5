"""GIF."""

from typing import Any, BinaryIO

from skregot._formats._photo import COMMENTS, Photo
from skregot._formats._pillow import PillowFormat


class Gif(PillowFormat):
    name, plugin = "GIF", "Gif"
    extensions = (".gif",)
    signatures = b"GIF87a", b"GIF89a"
    holds_alpha = holds_metadata = False
    holds_extras = frozenset({COMMENTS})

    def complete(self, photo: Photo, image: Any, file: BinaryIO) -> None:
        if comment := image.info.get("comment"):
            photo.extras[COMMENTS] = [comment]

    def options(self, photo: Photo, quality: int) -> dict[str, Any]:
        return {"comment": b"\n".join(photo.extras.get(COMMENTS, ()))}

    def fit_metadata(self, photo: Photo) -> None:
        super().fit_metadata(photo)
        if photo.n_channels > 1:
            photo.notes.append("GIF holds 256 colours, so the others were lost. PNG keeps them.")
