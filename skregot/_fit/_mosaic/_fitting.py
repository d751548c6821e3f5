"""The fit of a whole set: its links, its groups, and what to say of those that stand apart."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skregot._fit._colors import working_profile
from skregot._fit._mosaic._group import Piece, Solved, solve_group
from skregot._fit._mosaic._linking import Reader, find_links
from skregot._fit._mosaic._links import Link
from skregot._fit._mosaic._part import Part
from skregot._fit._mosaic._shortlist import groups_of
from skregot._fit._recipe import Recipe
from skregot._utils._progress import progress_bar


class Fitted(NamedTuple):
    icc: bytes | None  # the profile of the solve
    displacements: list[NDArray]  # of each part's palette, in that profile
    lightings: list[NDArray | None]
    groups: list[list[int]]  # of two or more
    overlaps: sparse.csr_array
    energies: NDArray
    converged: bool

    def reordered(self, order: Sequence[int]) -> "Fitted":
        """Give the picture that had the number k the number ``order[k]``."""
        back = np.argsort(order)
        return self._replace(
            displacements=[self.displacements[k] for k in back],
            lightings=[self.lightings[k] for k in back],
            groups=sorted(sorted(order[k] for k in group) for group in self.groups),
            overlaps=self.overlaps[back][:, back],
        )


def fit_parts(recipe: Recipe, parts: Sequence[Part], weights: NDArray, reader: Reader) -> Fitted:
    icc = working_profile([part.colors for part in parts], weights, keeps_order=False)
    links, shares = find_links(recipe, parts, icc, reader)
    displacements = [np.zeros_like(part.colors.palette.colors) for part in parts]
    lightings: list[NDArray | None] = [None] * len(parts)
    groups, solved = _grouped(len(parts), links), []
    with progress_bar("Solving", None, reader.shows_progress, "round") as bar:
        for numbers, own_links in groups:
            pieces = [piece_of(parts[number], weights[number], icc) for number in numbers]
            solved.append(solve_group(recipe.parameters, pieces, own_links, bar))
            for k, number in enumerate(numbers):
                displacements[number] = solved[-1].displacements[k]
                lightings[number] = solved[-1].lightings[k]
    overlaps = sparse.dok_array((len(parts),) * 2)
    for link, (first, second) in zip(links, shares, strict=True):
        overlaps[link.ends], overlaps[link.ends[::-1]] = first, second
    members = [numbers for numbers, _ in groups]
    converged = all(group.converged for group in solved)
    return Fitted(
        icc, displacements, lightings, members, overlaps.tocsr(), _energies(solved), converged
    )


def piece_of(part: Part, weight: float, icc: bytes | None) -> Piece:
    spots = part.comparable(part.look.spots, icc)
    return Piece(part.look.size, part.colors.seen_in(icc).colors, spots, weight)


def _grouped(n: int, links: Sequence[Link]) -> list[tuple[list[int], list[Link]]]:
    """Return each group's pictures, and its links with their ends as places among those."""
    labels = groups_of(n, [link.ends for link in links])
    by_label = defaultdict(list)
    for link in links:
        by_label[labels[link.ends[0]]].append(link)
    groups = []
    for label, own in by_label.items():
        numbers = np.flatnonzero(labels == label).tolist()
        place = {number: k for k, number in enumerate(numbers)}
        groups.append(
            (
                numbers,
                [link._replace(ends=(place[link.ends[0]], place[link.ends[1]])) for link in own],
            )
        )
    return groups


def _energies(groups: Sequence[Solved]) -> NDArray:
    """Average over the pictures. A group that has finished keeps its last."""
    if not groups:
        return np.zeros(1)
    n_rounds = max(len(group.energies) for group in groups)
    padded = [
        np.pad(group.energies, (0, n_rounds - len(group.energies)), "edge") for group in groups
    ]
    return np.average(padded, axis=0, weights=[len(group.displacements) for group in groups])
