"""What tells a player how to show a video, and the notes for those marks that a copy loses."""

from typing import Any

from skregot._formats._photo import LOST_CREDENTIALS, Refusal
from skregot._formats._video._container import Container
from skregot._formats._video._movie import Movie

_HDR = {"MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL", "DYNAMIC_HDR_PLUS"}
_DOLBY_DATA, _DOLBY_BOXES = {"DOVI_METADATA", "DOVI_RPU_BUFFER"}, (b"dvcC", b"dvvC", b"dvwC")
_OWN_COLORS = 5  # the profile of Dolby Vision that has no ordinary picture beneath it
_SPATIAL_BOXES = {b"lhvC", b"vexu"}


def side_data_of(frame: Any) -> dict[str, Any]:
    return {kind.name: frame.side_data[kind] for kind in frame.side_data}


def has_stereo_tag(stream: Any) -> bool:
    """Matroska's mark is copied as a tag, which gives the right shape only to square pixels."""
    return "stereo_mode" in stream.metadata and (stream.sample_aspect_ratio or 1) == 1


def on_lost_marks(stream: Any, frame: Any, movie: Movie | None, container: Container) -> list[str]:
    """`movie` is the source's, if it is a MOV or an MP4."""
    attached, notes = side_data_of(frame).keys(), []
    marks = movie.picture_boxes(stream.id) if movie else {}
    dolby = next((marks[name] for name in _DOLBY_BOXES if name in marks), b"")
    if len(dolby) > 2 and dolby[2] >> 1 == _OWN_COLORS:
        raise Refusal(
            "It is Dolby Vision of profile 5, whose colours only Dolby's players know. Convert it "
            "to HDR10 or SDR first."
        )
    if dolby or _DOLBY_DATA & attached:
        notes.append("Its Dolby Vision describes the old light, and was left out. It stays HDR.")
    if _HDR & attached:
        notes.append("Its HDR metadata describes the old light, and was left out.")
    is_spatial = bool(_SPATIAL_BOXES & marks.keys())
    if is_spatial:
        notes.append("It is a spatial video, and only one eye's view was kept.")
    if movie and movie.is_signed:
        notes.append(LOST_CREDENTIALS)
    if not (movie and container.is_boxed):
        keeps_stereo = has_stereo_tag(stream) and not container.is_boxed
        shown_by = {
            "360°": "SPHERICAL" in attached,
            "stereo": "STEREO3D" in attached and not (is_spatial or keeps_stereo),
            "gamma": b"gama" in marks,
        }
        notes += [
            f"Its {name} mark stays only from one MOV or MP4 to another, and was left out."
            for name, is_there in shown_by.items()
            if is_there
        ]
    return notes
