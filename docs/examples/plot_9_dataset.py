"""
A dataset with a classifier
===========================

A classifier that is trained on some cameras often fails on others. Here six generated cameras
differ in exposure and white balance, and only three are seen in training.
Each row of X is one image.
"""

import numpy as np
from matplotlib import pyplot as plt
from scipy.ndimage import gaussian_filter
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline

from skregot import RegularizedOTColorTransfer

rng = np.random.default_rng(0)


def photograph(label, gains):
    """Return 16 x 16 pixels of foliage with a brown twig, which is level or upright."""
    scene = (0.3, 0.5, 0.2) * (1 + gaussian_filter(rng.normal(0, 0.6, (16, 16, 3)), (1, 1, 1)))
    start = rng.integers(2, 12)
    scene[start : start + 2, 2:14] = 0.45, 0.35, 0.2
    return gains * (scene.swapaxes(0, 1) if label else scene) * rng.normal(1, 0.02, scene.shape)


gains = rng.uniform(0.4, 1.1, (6, 3))
y, cameras = np.arange(180) % 2, np.arange(180) // 30
X = np.array([photograph(label, gains[k]).ravel() for label, k in zip(y, cameras, strict=True)])
seen = cameras < 3

# %%
# Every image gets a map of its own to the reference, which is ten of the training images. Each fold
# holds out one camera, so the search rates each setting on a camera that it has not seen.

color = RegularizedOTColorTransfer(X[:10], image_shape=(16, 16, 3))
classifier = ExtraTreesClassifier(random_state=0)
pipeline = Pipeline([("color", color), ("classifier", classifier)])
grid = {"color__lam": [1e-2, 1e-1], "color__kappa": ["auto", 2]}
search = GridSearchCV(pipeline, grid, cv=GroupKFold(3))
search.fit(X[seen], y[seen], groups=cameras[seen])

rows = {
    "As they came": (X, classifier.fit(X[seen], y[seen])),
    "Normalised": (search.best_estimator_["color"].transform(X), search),
}
_, axes = plt.subplots(2, figsize=(10, 2.6), layout="constrained")
for ax, (name, (images, model)) in zip(axes, rows.items(), strict=True):
    ax.imshow(np.hstack(images[::15].reshape(-1, 16, 16, 3)))
    ax.set_title(f"{name}: {model.score(X[~seen], y[~seen]):.0%} right on the unseen cameras")
    ax.set_axis_off()
plt.show()
