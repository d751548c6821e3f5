"""The choice of a way to normalise."""

from skregot._fit._common_palette import CommonPalette
from skregot._fit._parameters import NormalizerParameters
from skregot._fit._recipe import Recipe
from skregot._fit._way import Way
from skregot._fit._window import Window


def choose_way(recipe: Recipe[NormalizerParameters]) -> Way:
    window = recipe.parameters.window
    if window is not None:
        return Window(recipe, window)
    if recipe.parameters.is_paired:
        from skregot._fit._mosaic._way import Mosaic  # slow to import, and most runs do without it

        return Mosaic(recipe)
    return CommonPalette(recipe)
