"""
Matching one place
==================

The default compares whole palettes, so it takes whatever only one picture shows for a change of
colour. The other values of ``match`` compare like with like.
"""

import numpy as np
from matplotlib import pyplot as plt
from skimage import data
from sklearn.datasets import load_sample_image

from skregot import RegularizedOTColorTransfer


def changed(picture, gain, gamma=1):
    return np.rint(255 * np.multiply(gain, (picture / 255) ** gamma)).astype(np.uint8)


def compare(name, source, reference, *settings):
    panels = {"Source": source, "Reference": reference}
    for setting in settings:
        title = ", ".join(f"{key}={value!r}" for key, value in setting.items())
        panels[title] = RegularizedOTColorTransfer(reference, **setting).fit_transform(source)
    _, axes = plt.subplots(1, 4, num=name, figsize=(12, 2.6), layout="constrained")
    for ax, (title, picture) in zip(axes, panels.items(), strict=True):
        ax.imshow(picture)
        ax.set(title=title, xticks=[], yticks=[], frame_on=False)


# %%
# Two cameras share part of a view.

china = load_sample_image("china.jpg")
source = changed(china[110:, :400], (0.95, 0.8, 0.6), (1.3, 1.15, 1))
compare("two-cameras", source, china[:317, 240:], {"match": "palette"}, {"match": "overlap"})

# %%
# An edited picture has come back with a cast. Its new patch is rejected as an outlier.

edited = data.coffee()
edited[40:300, 160:430] = data.rocket()[130:390, 190:460]
source = changed(edited, (0.8, 0.9, 1), (1.3, 1.1, 0.7))
compare("inpainting", source, data.coffee(), {"match": "palette"}, {"match": "pixels"})

# %%
# Vignetting depends on position, so no map of colours can remove it. ``local`` adds a gain field.

y, x = np.mgrid[-1:1:300j, -1:1:451j]
source = changed(data.chelsea(), (1 - 0.33 * (x * x + y * y))[..., None] * (1, 0.9, 0.8))
settings = {"match": "pixels"}, {"match": "pixels", "local": 1}
compare("uneven-light", source, data.chelsea(), *settings)

# %%
# A field with little brown stain is matched to one with much. By palette, it turns brown.

slide = data.immunohistochemistry()
source = changed(slide[300:, 200:], (0.9, 0.95, 1), (0.8, 0.7, 0.6))
compare("stains", source, slide[:212, :312], {"match": "palette"}, {"match": "range"})
plt.show()
