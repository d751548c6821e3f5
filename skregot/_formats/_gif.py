"""GIF."""

from skregot._formats._photo import Photo
from skregot._formats._pillow import PillowFormat


class Gif(PillowFormat):
    name, plugin = "GIF", "Gif"
    extensions = (".gif",)
    signatures = b"GIF87a", b"GIF89a"
    holds_alpha = holds_metadata = False

    def fit_metadata(self, photo: Photo) -> None:
        super().fit_metadata(photo)
        if photo.n_channels > 1:
            photo.notes.append("GIF holds 256 colours, so the others were lost. PNG keeps them.")
