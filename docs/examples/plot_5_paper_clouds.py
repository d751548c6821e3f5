"""
The paper's point clouds
========================

These follow the experiments in the plane of Ferradans, Papadakis, Peyré and Aujol (2014).
Each cloud has two clusters, whose sizes do not match.
"""

import numpy as np
from matplotlib import pyplot as plt

from skregot import solve_barycenter, solve_transport
from skregot.plot import PlanDisplay

rng = np.random.default_rng(3)
X = np.vstack([rng.normal((0.2, 0.85), 0.06, (20, 2)), rng.normal((0.2, 0.15), 0.06, (10, 2))])
Y = np.vstack([rng.normal((0.75, 0.85), 0.06, (10, 2)), rng.normal((0.75, 0.15), 0.06, (20, 2))])


def grid(name, n_rows, n_columns):
    size = 10.2, 9.7 * n_rows / n_columns + 0.3
    _, axes = plt.subplots(n_rows, n_columns, num=name, figsize=size, layout="constrained")
    plt.setp(axes, xticks=[], yticks=[])
    return axes


def draw(ax, plan, title):
    PlanDisplay(X, Y, plan, n_neighbors=0).plot(ax)
    ax.get_legend().remove()
    ax.set_title(title)


# %%
# Relaxation. Strict bounds force a third of the mass across to the other cluster.

kappas = [(1, 1, 1, 1), (1, 1, 0, 2), (1, 1, 0.1, 10)]
kappas += [(1, 1, 0.1, 1.5), (0, 2, 1, 1), (0.1, 10, 0.1, 10)]
for ax, kappa in zip(grid("six-kappas", 2, 3).flat, kappas, strict=True):
    draw(ax, solve_transport(X, Y, kappa=kappa, lam=0).plan, f"κ = {kappa}")

# %%
# Regularisation. Loose bounds alone send many points to the same few. The penalty makes each
# cluster move as a whole. The green points are the mapped source.

for ax, lam in zip(grid("three-lambdas", 1, 3), [0, 0.001, 10], strict=True):
    plan = solve_transport(X, Y, kappa=(0.1, 8, 0.1, 8), lam=(lam, lam)).plan
    draw(ax, plan, f"λ = {lam}")
    ax.scatter(*(plan @ Y / plan.sum(axis=1)[:, None]).T, s=14, color="tab:green", zorder=4)

# %%
# Barycenters. The weights move the black barycenter from the blue cloud to the red. With k = 1, the
# mass that has no counterpart forms a third cluster. With k > 1 it need not, but the barycenter's
# points split between the clouds.

for row, (k, lam) in zip(grid(None, 2, 5), [(1, 0), (2, 5e-4)], strict=True):
    row[0].set_ylabel(f"k = {k}, λ = {lam}")
    for ax, t in zip(row, np.linspace(0, 1, 5), strict=True):
        points = solve_barycenter([X, Y], weights=(1 - t, t), kappa=k, lam=lam).points
        for cloud, tint, alpha in ((X, "tab:blue", 0.3), (Y, "tab:red", 0.3), (points, "k", 1)):
            ax.scatter(*cloud.T, s=8, color=tint, alpha=alpha, lw=0)
        ax.set_title(f"({1 - t:g}, {t:g})" if lam == 0 else "")
plt.show()
