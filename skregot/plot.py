"""Figures, in the style of scikit-learn's Displays. They need the ``plot`` extra.

``from_estimator`` computes and draws. A display keeps its data, so ``plot`` can draw it again, and
afterwards has ``figure_`` and ``ax_``, or ``axes_`` if there are several.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from skregot._input._containers import as_batch
from skregot._input._shapes import axis_from_end, check_image_shape
from skregot._utils._checks import check_range, import_required
from skregot.color._picture import with_channels
from skregot.transport._problem import neighbor_edges
from skregot.transport._settings import check_cloud

__all__ = ["ConvergenceDisplay", "ParameterGridDisplay", "PlanDisplay", "TransferDisplay"]


def _axes_grid(ax: Any, rows: int, columns: int, cell: tuple[float, float]) -> NDArray:
    """Return the given axes as (rows, columns), or new ones of `cell` inches each."""
    if ax is not None:
        axes = np.asarray(ax, dtype=object)
        if axes.size != rows * columns:
            raise ValueError(f"This display needs {rows} x {columns} axes; got {axes.size}.")
        return axes.reshape(rows, columns)
    import_required("matplotlib", "skregot.plot", "plot")
    from matplotlib import pyplot

    size = columns * cell[0], rows * cell[1]
    return pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1]


_LONGEST_SIDE = 1200


class TransferDisplay:
    """The source, the reference and the result, side by side.

    Parameters
    ----------
    source, reference, result : image
        `reference` may be None, or a table of pixels, which is shown as a swatch.
    data_range : "auto", float or pair of floats, default="auto"
        That of `source` and `result`.
    """

    def __init__(
        self, source: Any, reference: Any, result: Any, *, data_range: Any = "auto"
    ) -> None:
        self.source = source
        self.reference = reference
        self.result = result
        self.data_range = data_range

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, y: Any = None, *, axes: Any = None) -> Self:
        """Show a fitted transfer on the image X. `y` is the reference, if `fit` took it so."""
        result = estimator.transform(X)
        reference = y if estimator.reference is None else estimator.reference
        X, result = (_channels_last(image, estimator) for image in (X, result))
        may_be_rows = getattr(estimator, "image_shape", None) is not None
        if reference is None or isinstance(reference, str | list | tuple) or may_be_rows:
            counts = np.ceil(10 * estimator.reference_masses_).astype(int)
            reference = estimator.reference_palette_.repeat(counts, axis=0)
        else:
            reference = _channels_last(reference, estimator)
        return cls(X, reference, result, data_range=estimator.data_range_).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on new axes, or on as many given ones as there are pictures."""
        panels = {"Source": _shown(self.source, self.data_range)}
        if self.reference is not None:
            panels["Reference"] = _shown(self.reference, "auto")
        panels["Result"] = _shown(self.result, self.data_range)
        self.axes_ = _axes_grid(axes, 1, len(panels), _cell(panels["Source"], 4.0))[0]
        for ax, (title, picture) in zip(self.axes_, panels.items(), strict=True):
            _draw(ax, picture)
            ax.set_title(title)
        self.figure_ = self.axes_[0].figure
        return self


class ParameterGridDisplay:
    """Results over a grid, with a row for each kappa and a column for each lambda.

    Parameters
    ----------
    results : list of lists of images
        ``results[row][column]``.
    kappa, lam : list
        The values for the rows, and for the columns.
    scores : array-like of shape (n_rows, n_columns), default=None
        Written in each picture's corner.
    data_range : "auto", float or pair of floats, default="auto"
        That of the results.
    """

    def __init__(
        self,
        results: Sequence[Sequence[Any]],
        *,
        kappa: Sequence[Any],
        lam: Sequence[Any],
        scores: Any = None,
        data_range: Any = "auto",
    ) -> None:
        self.results = results
        self.kappa = kappa
        self.lam = lam
        self.scores = scores
        self.data_range = data_range

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        kappa: Sequence[Any] = ((1, 1, 1, 1), 1.1, 1.5),
        lam: Sequence[Any] = (0, 1e-4, 1e-3, 1e-2),
        axes: Any = None,
    ) -> Self:
        """Fit a clone of a transfer to the image X for each pair of values."""
        if not len(kappa) or not len(lam):
            raise ValueError("kappa and lam must each list at least one value.")
        models = [
            [clone(estimator).set_params(kappa=k, lam=value).fit(X, y) for value in lam]
            for k in kappa
        ]
        results = [[_channels_last(model.transform(X), model) for model in row] for row in models]
        scores = np.array([[model.score(X) for model in row] for row in models])
        data_range = models[0][0].data_range_
        return cls(results, kappa=kappa, lam=lam, scores=scores, data_range=data_range).plot(axes)

    def plot(self, axes: Any = None) -> Self:
        """Draw on new axes, or on a given grid of them."""
        cell = _cell(_shown(self.results[0][0], self.data_range), 3.0, title=0.1)
        self.axes_ = _axes_grid(axes, len(self.kappa), len(self.lam), cell)
        for (row, column), ax in np.ndenumerate(self.axes_):
            _draw(ax, _shown(self.results[row][column], self.data_range))
            ax.set_title(f"λ = {self.lam[column]}" if row == 0 else "")
            ax.set_ylabel(f"κ = {self.kappa[row]}" if column == 0 else "")
            if self.scores is not None:
                box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 2}
                text = f"score {self.scores[row][column]:.1f}"
                ax.text(0.03, 0.04, text, transform=ax.transAxes, size="small", bbox=box)
        self.figure_ = self.axes_[0, 0].figure
        return self


def _check_has_plan(estimator: Any, attribute: str) -> None:
    check_is_fitted(estimator, attribute)
    if getattr(estimator, attribute) is None:
        raise ValueError("With per_image no plan is kept. Fit with per_image=False.")


def _channels_last(image: Any, estimator: Any) -> Any:
    axis = getattr(estimator, "channel_axis", -1)
    shape = check_image_shape(getattr(estimator, "image_shape", None))
    if axis == -1 and shape is None:
        return image
    batch = as_batch(image, "The picture", None, axis_from_end(image, axis, shape), shape)
    return batch.pictures[0].data


def _shown(image: Any, stated: Any) -> NDArray:
    """Return RGB or RGBA in [0, 1], at a size that a figure can use."""
    batch = as_batch(image, "The picture")
    picture = batch.pictures[0]
    data_range = batch.ranges(check_range(stated, "data_range"), None)[0]
    data = picture.data
    d = picture.n_channels
    if len(batch.pictures) > 1 or d not in (1, 3):
        raise ValueError(
            "Only one grey or RGB picture can be shown. Pick an image, or three channels."
        )
    if batch.is_table:
        side = min(int(np.ceil(np.sqrt(len(data)))), 64)
        data = data[np.linspace(0, len(data) - 1, side * side).astype(int)]
        data = data[data.sum(axis=1).argsort()].reshape(side, side, d)
    step = -(-max(data.shape[:2]) // _LONGEST_SIDE)
    unit = np.nan_to_num(data_range.to_unit(data[::step, ::step])).clip(0, 1)
    colors = with_channels(unit[..., :d].reshape(-1, d), 3).reshape(*unit.shape[:2], 3)
    return np.dstack([colors, unit[..., d:]])


def _cell(picture: NDArray, width: float, title: float = 0.35) -> tuple[float, float]:
    return width, width * float(np.clip(picture.shape[0] / picture.shape[1], 0.4, 1.5)) + title


def _draw(ax: Any, picture: NDArray) -> None:
    ax.imshow(picture)
    ax.set(xticks=[], yticks=[], frame_on=False)


class PlanDisplay:
    """Two clouds, the graph on each, and the plan between them, as in the paper's figures.

    Parameters
    ----------
    source, target : array-like of shape (n, d) and (m, d)
        The clouds. Beyond two dimensions, they are projected on their two principal axes.
    plan : sparse or dense array of shape (n, m)
        A line is drawn for each entry, the stronger the more mass it carries.
    n_neighbors : int, default=4
        The edges from each point in the graphs, or 0 to draw none.
    as_colors : bool, default=False
        Paint each point in the grey or RGB colour that it stands for.
    """

    def __init__(
        self,
        source: ArrayLike,
        target: ArrayLike,
        plan: Any,
        *,
        n_neighbors: int = 4,
        as_colors: bool = False,
    ) -> None:
        self.source = source
        self.target = target
        self.plan = plan
        self.n_neighbors = n_neighbors
        self.as_colors = as_colors

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Show the palettes of a fitted transfer."""
        _check_has_plan(estimator, "plan_")
        return cls(
            estimator.source_palette_,
            estimator.reference_palette_,
            estimator.plan_,
            n_neighbors=estimator.n_neighbors,
            as_colors=estimator.source_palette_.shape[1] in (1, 3),
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on new axes, or on the given ones."""
        clouds = check_cloud(self.source, "source"), check_cloud(self.target, "target")
        plan = sparse.coo_array(self.plan)
        if plan.shape != (len(clouds[0]), len(clouds[1])):
            raise ValueError(
                f"plan has shape {plan.shape}; it needs a row for each source point and a "
                "column for each target point."
            )
        self.ax_ = ax = _axes_grid(ax, 1, 1, (6.0, 5.0))[0, 0]
        from matplotlib.collections import LineCollection

        positions = _on_a_plane(*clouds)
        strengths = (plan.data / np.quantile(plan.data, 0.9)).clip(0, 1)
        lines = np.stack([positions[0][plan.row], positions[1][plan.col]], axis=1)
        crowding = min(1.0, 12 / np.sqrt(len(lines)))
        ax.add_collection(
            LineCollection(list(lines), colors="0.15", alpha=0.8 * crowding * strengths, lw=0.7)
        )
        styles = ("Source", "o", "tab:blue"), ("Target", "s", "tab:red")
        for cloud, position, (label, marker, tint) in zip(clouds, positions, styles, strict=True):
            if self.n_neighbors and len(cloud) > 1:
                tails, heads, _ = neighbor_edges(cloud, self.n_neighbors)
                edges = np.stack([position[tails], position[heads]], axis=1)
                ax.add_collection(LineCollection(list(edges), colors=tint, alpha=0.3, lw=0.6))
            fill = with_channels(cloud, 3).clip(0, 1) if self.as_colors else tint
            ax.scatter(
                *position.T,
                s=20,
                color=fill,
                marker=marker,
                edgecolors=tint,
                lw=0.4,
                zorder=3,
                label=label,
            )
        d = clouds[0].shape[1]
        ax.set_aspect("equal" if d > 1 else "auto", adjustable="datalim")
        if d > 2:
            ax.set(xlabel="First principal axis", ylabel="Second principal axis")
        ax.legend()
        self.figure_ = ax.figure
        return self


def _on_a_plane(source: NDArray, target: NDArray) -> list[NDArray]:
    if source.shape[1] == 1:
        return [
            np.pad(cloud, ((0, 0), (0, 1)), constant_values=y)
            for y, cloud in enumerate((source, target))
        ]
    if source.shape[1] == 2:
        return [source, target]
    both = np.concatenate([source, target])
    axes = np.linalg.eigh(np.cov(both.T))[1][:, :-3:-1]
    axes *= np.where(axes.sum(axis=0) < 0, -1, 1)  # brighter to the right
    return [(cloud - both.mean(axis=0)) @ axes for cloud in (source, target)]


class ConvergenceDisplay:
    """The energy of the best feasible plan, and the lower bound that closes in on it.

    The solver makes its iterate feasible only when that may end the solve, so the energy falls
    in a few steps. With ``verbose=1`` it does so more often.

    Parameters
    ----------
    iterations, energies : array-like of shape (n_checks,)
    lower_bounds : array-like of shape (n_checks,), default=None
        A barycenter has none.
    """

    def __init__(
        self, iterations: ArrayLike, energies: ArrayLike, lower_bounds: ArrayLike | None = None
    ) -> None:
        self.iterations = iterations
        self.energies = energies
        self.lower_bounds = lower_bounds

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Show the solve of a fitted transfer, or the rounds of a fitted normaliser."""
        _check_has_plan(estimator, "converged_")
        return cls._of(
            getattr(estimator, "history_", None), getattr(estimator, "energies_", None)
        ).plot(ax)

    @classmethod
    def from_result(cls, result: Any, *, ax: Any = None) -> Self:
        """Show a result of `solve_transport` or `solve_barycenter`."""
        return cls._of(getattr(result, "history", None), getattr(result, "energies", None)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on new axes, or on the given ones."""
        self.ax_ = ax = _axes_grid(ax, 1, 1, (6.0, 3.8))[0, 0]
        energies = np.asarray(self.energies, dtype=float)
        if self.lower_bounds is None:
            ax.plot(self.iterations, energies, marker=".")
            ax.set(xlabel="Round", ylabel="Energy")
        else:
            bounds = np.asarray(self.lower_bounds, dtype=float)
            gap = (energies[-1] - bounds[-1]) / (energies[-1] or 1.0)
            ax.plot(
                self.iterations,
                energies,
                marker=".",
                drawstyle="steps-post",
                label="Best feasible plan",
            )
            ax.plot(self.iterations, bounds, marker=".", label="Lower bound")
            ax.set(xlabel="Iteration", ylabel="Energy", title=f"Final relative gap {gap:.1e}")
            if energies[0] > 3 * energies[-1] > 0:  # the first plan is a mere guess
                ax.set_yscale("log")
            ax.legend()
        ax.xaxis.get_major_locator().set_params(integer=True)
        self.figure_ = ax.figure
        return self

    @classmethod
    def _of(cls, history: Any, energies: Any) -> Self:
        if history is not None and np.isnan(history[:, 2]).all():  # no plan was solved
            return cls(*history.T[:2])
        if history is not None:
            return cls(*history.T)
        if energies is None:
            raise ValueError("Give a result of solve_transport or of solve_barycenter.")
        return cls(np.arange(1, len(energies) + 1), energies)
