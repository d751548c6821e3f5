"""
Normalising a set
=================

``OTBarycenterNormalizer`` gives pictures one look, closes a mosaic's seams, or removes flicker.
"""

import numpy as np
from matplotlib import pyplot as plt
from skimage import data
from sklearn.datasets import load_sample_image

from skregot import OTBarycenterNormalizer


def changed(picture, gain, gamma=1):
    return np.rint(255 * np.multiply(gain, (picture / 255) ** gamma)).astype(np.uint8)


def show(name, panels, n_rows=1):
    shape, size = (n_rows, len(panels) // n_rows), (12, 8.6 * n_rows**2 / len(panels) + 0.3)
    _, axes = plt.subplots(*shape, num=name, figsize=size, layout="constrained")
    for ax, (title, picture) in zip(axes.flat, panels, strict=True):
        ax.imshow(picture)
        ax.set(title=title, xticks=[], yticks=[], frame_on=False)


china, coffee, rng = load_sample_image("china.jpg"), data.coffee(), np.random.default_rng(3)
scenes = [china, data.rocket(), coffee, data.chelsea()]
results = OTBarycenterNormalizer().fit_transform(scenes)
show("normalisation", [("", picture) for picture in scenes + results], n_rows=2)

# %%
# Six views overlap, each with its own exposure and with vignetting. They are laid side by side with
# hard edges, so that any seam shows.

y, x = np.mgrid[-1:1:240j, -1:1:280j]
vignette = (1 - 0.11 * (x * x + y * y))[..., None]
places = [np.s_[top : top + 240, left : left + 280] for top in (0, 160) for left in (0, 160, 320)]
gains = rng.uniform(0.7, 1, (6, 1)) * rng.uniform(0.85, 1, (6, 3))
views = [
    changed(coffee[at], gain * vignette, rng.uniform(0.75, 1.2))
    for at, gain in zip(places, gains, strict=True)
]


def stitched(**parameters):
    whole, results = (
        np.empty_like(coffee),
        OTBarycenterNormalizer(**parameters).fit_transform(views),
    )
    for place, view in zip(places, results, strict=True):
        whole[place] = view
    return whole


panels = {
    "As they came": stitched(strength=0),
    "match='palette'": stitched(),
    "match='overlap'": stitched(match="overlap"),
    "match='overlap', local=1": stitched(match="overlap", local=1),
}
show("mosaic", panels.items(), n_rows=2)

# %%
# A window removes flicker from a time-lapse, and keeps its sunset and its cut.

clip = [(china, gain) for gain in np.linspace(0.9, 0.35, 70)] + [(coffee, 0.85)] * 40
frames = [changed(scene[::4, ::4], gain * rng.uniform(0.9, 1.1)) for scene, gain in clip]
steady = OTBarycenterNormalizer(window=15).fit_transform(frames)

_, ax = plt.subplots(num="flicker", figsize=(9, 3.2), layout="constrained")
ax.plot([frame.mean() for frame in frames], color="0.6", label="Before")
ax.plot([frame.mean() for frame in steady], color="tab:red", lw=2, label="window=15")
ax.set(xlabel="Frame", ylabel="Mean level")
ax.legend()
plt.show()
