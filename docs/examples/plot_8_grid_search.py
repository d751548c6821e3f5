"""
A grid search over kappa and lambda
===================================

Two shots of one place share part of a view. ``correspondence_scorer`` rates each setting by how
near it takes things in the source to their counterparts in the reference.
"""

from matplotlib import pyplot as plt
from sklearn.datasets import load_sample_image
from sklearn.model_selection import GridSearchCV, KFold

from skregot import RegularizedOTColorTransfer
from skregot.metrics import correspondence_scorer
from skregot.plot import ConvergenceDisplay, PlanDisplay, TransferDisplay

china = load_sample_image("china.jpg")
source, reference = china[:, :420] // 2, china[:, 140:]
grid = {"kappa": [1, 1.1, 1.2, 1.5, 2], "lam": [1e-4, 1e-3, 1e-2, 1e-1]}

search = GridSearchCV(
    RegularizedOTColorTransfer(reference),
    grid,
    scoring=correspondence_scorer(source, reference),
    cv=KFold(3, shuffle=True, random_state=0),  # pixels come in raster order
).fit(source.reshape(-1, 3))

errors = -search.cv_results_["mean_test_score"].reshape(5, 4)
figure, ax = plt.subplots(num="grid-search", figsize=(6, 4), layout="constrained")
figure.colorbar(ax.imshow(errors, cmap="viridis_r", aspect="auto"), label="Error, in 8-bit levels")
ax.set_xticks(range(4), grid["lam"])
ax.set_yticks(range(5), grid["kappa"])
ax.set(xlabel="lam", ylabel="kappa", title=f"Best: {search.best_params_}")

# %%
# The best setting's result.

TransferDisplay.from_estimator(search.best_estimator_, source)

# %%
# Its plan, on small palettes, and the solver's certificate. ``verbose=1`` records more steps.

model = search.best_estimator_.set_params(n_colors=60, verbose=1).fit(source)
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
PlanDisplay.from_estimator(model, ax=left)
ConvergenceDisplay.from_estimator(model, ax=right)
plt.show()
