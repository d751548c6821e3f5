"""
Borrowing a look
================

Histogram matching gives a picture the reference's palette, but amplifies its noise and JPEG blocks.
Regularised transport comes near that palette with a smooth map.
"""

from matplotlib import pyplot as plt
from skimage import data, exposure
from sklearn.datasets import load_sample_image

from skregot import PRESETS, RegularizedOTColorTransfer


def show(name, panels, n_rows=1):
    shape, size = (n_rows, len(panels) // n_rows), (12, 8.6 * n_rows**2 / len(panels) + 0.3)
    _, axes = plt.subplots(*shape, num=name, figsize=size, layout="constrained")
    for ax, (title, picture) in zip(axes.flat, panels, strict=True):
        ax.imshow(picture)
        ax.set(title=title, xticks=[], yticks=[], frame_on=False)


source, reference = data.rocket(), data.coffee()
panels = {
    "Source": source,
    "Reference": reference,
    "scikit-image's match_histograms": exposure.match_histograms(source, reference, channel_axis=2),
    "skregot's look preset": RegularizedOTColorTransfer(reference, **PRESETS["look"]).fit_transform(
        source
    ),
}
show("before-and-after", panels.items(), n_rows=2)

# %%
# A strict match shows the grain of the sky. ``regrain`` restores the source's own fine detail, and
# ``lightness=0`` changes colour only. Neither needs a new fit.

model = RegularizedOTColorTransfer(load_sample_image("china.jpg"), kappa=1, lam=1e-4).fit(source)
panels = {
    "Source": source,
    "Strict": model.transform(source),
    "regrain=1": model.set_params(regrain=1).transform(source),
    "lightness=0": model.set_params(regrain=0, lightness=0).transform(source),
}
show("controls", [(title, picture[60:240, 200:470]) for title, picture in panels.items()])
plt.show()
