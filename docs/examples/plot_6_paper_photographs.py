"""
The paper's experiments on photographs
======================================

These repeat the colour transfer and the barycenters of Ferradans, Papadakis, Peyré and Aujol (2014)
on sample photographs. The paper weighs all palette colours alike, and moves each pixel as its
nearest palette colour does.
"""

import numpy as np
from matplotlib import pyplot as plt
from skimage import data
from sklearn.datasets import load_sample_images

from skregot import OTBarycenterNormalizer, RegularizedOTColorTransfer
from skregot.plot import ParameterGridDisplay


def show(name, panels, n_rows=1):
    shape, size = (n_rows, len(panels) // n_rows), (12, 8.6 * n_rows**2 / len(panels) + 0.3)
    _, axes = plt.subplots(*shape, num=name, figsize=size, layout="constrained")
    for ax, (title, picture) in zip(axes.flat, panels, strict=True):
        ax.imshow(picture)
        ax.set(title=title, xticks=[], yticks=[], frame_on=False)


china, flower = load_sample_images().images
paper = {"mass": "uniform", "interpolation": "nearest"}
settings = {
    "Plain transport": {"kappa": (1, 1, 1, 1), "lam": 0, **paper},
    "Relaxed": {"kappa": (0.1, 1.1, 0.1, 1.1), "lam": 0, **paper},
    "Relaxed and regularised": {"kappa": (0.1, 1.1, 0.1, 1.1), "lam": (9e-4, 9e-4), **paper},
    "skregot's default": {},
}
panels = {"Source": china, "Reference": flower}
for title, parameters in settings.items():
    panels[title] = RegularizedOTColorTransfer(flower, **parameters).fit_transform(china)
show(None, panels.items(), n_rows=2)

# %%
# The effect of kappa and lambda, with skregot's own masses and map.

model = RegularizedOTColorTransfer(flower)
kappas, lambdas = [(1, 1, 1, 1), model.kappa, 2], [0, 1e-4, 1e-2, 1]
display = ParameterGridDisplay.from_estimator(model, china, kappa=kappas, lam=lambdas)
display.figure_.set_label("parameter-grid")

# %%
# Two photographs go to their barycenter, whose weights move it from the first to the second.

pair, weights = [china, data.coffee()], [(1 - t, t) for t in np.linspace(0, 1, 5).tolist()]
results = [OTBarycenterNormalizer(weights=w).fit_transform(pair) for w in weights]
panels = [(str(w), first) for w, (first, _) in zip(weights, results, strict=True)]
show("weights", panels + [("", second) for _, second in results], n_rows=2)
plt.show()
