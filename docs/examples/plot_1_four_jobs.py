"""
Four jobs
=========

Match a faded shot, borrow a look, close a panorama's seams, and match a stain.
"""

import numpy as np
from matplotlib import pyplot as plt
from skimage import data
from sklearn.datasets import load_sample_image

from skregot import PRESETS, OTBarycenterNormalizer, RegularizedOTColorTransfer


def changed(picture, gain, gamma=1):
    return np.rint(255 * np.multiply(gain, (picture / 255) ** gamma)).astype(np.uint8)


china, coffee, slide = load_sample_image("china.jpg"), data.coffee(), data.immunohistochemistry()
jobs = {}

faded, beside = changed(china[:, :600], (0.42, 0.5, 0.56), (1.5, 1.3, 1.2)), china[:, 40:]
matched = RegularizedOTColorTransfer(beside, match="auto").fit_transform(faded)
jobs["Match a faded shot"] = faded, matched, beside

graded = RegularizedOTColorTransfer(coffee, **PRESETS["look"]).fit_transform(data.rocket())
jobs["Borrow a look"] = data.rocket(), graded, coffee

gains = {0: (0.7, 0.75, 0.9), 160: (1, 1, 1), 320: (0.8, 0.62, 0.5)}
views = [changed(coffee[:, left : left + 280], gain) for left, gain in gains.items()]
even = OTBarycenterNormalizer(match="auto", weights=(0, 1, 0)).fit_transform(views)
stitched = [np.hstack([a[:, :220], b[:, 60:220], c[:, 60:]]) for a, b, c in (views, even)]
jobs["Close the seams"] = *stitched, None

pale, reference = changed(slide[172:], (0.9, 0.95, 1), (0.75, 0.6, 0.45)), slide[:220, :330]
stained = RegularizedOTColorTransfer(reference, **PRESETS["slides"]).fit_transform(pale)
jobs["Match a stain"] = pale, stained, reference

# %%
# The insets are the references.

_, axes = plt.subplots(2, 4, num="jobs", figsize=(12, 4.4), layout="constrained")
for (top, bottom), (title, (before, after, reference)) in zip(axes.T, jobs.items(), strict=True):
    top.imshow(before)
    top.set_title(title)
    bottom.imshow(after)
    if reference is not None:
        inset = bottom.inset_axes((0.66, 0.66, 0.34, 0.34), xticks=[], yticks=[])
        inset.imshow(reference, aspect="auto")
        inset.spines[:].set_color("white")
plt.setp(axes, xticks=[], yticks=[], frame_on=False)
axes[0, 0].set_ylabel("Before")
axes[1, 0].set_ylabel("After")
plt.show()
