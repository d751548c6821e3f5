"""The reference of a batch, which is read once."""

from dataclasses import replace
from pathlib import Path

from skregot._fit._parameters import TransferParameters
from skregot._fit._recipe import Recipe
from skregot._fit._transfer import Reference, read_reference
from skregot.color._extent import Extent
from skregot.color._palette import require_colors
from skregot.color._ranges import scales_of, scales_of_reference
from skregot.color._scale import Scale
from skregot.io._batch import report_notes
from skregot.io._preview import Thumbnail
from skregot.io._source import Options, open_source


class ReferenceFile:
    """Its range may depend on whether a source is of its kind, so it is ready for both cases."""

    def __init__(
        self,
        path: Path,
        mask: Path | None,
        recipe: Recipe[TransferParameters],
        options: Options,
        is_previewed: bool,
    ) -> None:
        given = recipe.parameters
        self._ranges = given.data_range, given.reference_range
        options = replace(options, mask=mask, data_range=given.range_beside_reference)
        with open_source(path, options) as file:
            self._extent = file.extent
            (of_its_kind,) = scales_of([Extent(file.extent.kind)], given.data_range)
            scales = {self._scale_beside(source) for source in (None, of_its_kind)}
            self._references = {s: read_reference(recipe, file.on_scale(s)) for s in scales}
            samples = [reference.sample for reference in self._references.values()]
            require_colors(max(samples, key=len), file.name)
            shown = file.on_scale(self._scale_beside(None))
            report_notes(path, shown.notes)
            self.thumbnail = None
            if is_previewed:
                self.thumbnail = Thumbnail(next(shown.frames(upright=True))).before

    def beside(self, source: Scale | None) -> Reference:
        return self._references[self._scale_beside(source)]

    def _scale_beside(self, source: Scale | None) -> Scale:
        return scales_of_reference([self._extent], source, *self._ranges)[0]
