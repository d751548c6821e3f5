"""
KMeans in a Pipeline
====================

KMeans can find the transfer's palettes, posterise its input, or segment its result.
"""

from matplotlib import pyplot as plt
from sklearn.cluster import KMeans
from sklearn.datasets import load_sample_images
from sklearn.pipeline import make_pipeline

from skregot import ColorQuantizer, RegularizedOTColorTransfer

china, flower = (photo[::2, ::2] for photo in load_sample_images().images)
pixels, transfer = china.reshape(-1, 3), RegularizedOTColorTransfer(flower)

nested = RegularizedOTColorTransfer(flower, quantizer=KMeans(64))
# A bare KMeans emits distances. ColorQuantizer makes it emit colours.
before = make_pipeline(ColorQuantizer(quantizer=KMeans(8)), transfer)
after = make_pipeline(transfer, KMeans(5, random_state=0))

panels = {
    "Source": china,
    "KMeans finds the palettes": nested.fit_transform(pixels).reshape(china.shape),
    "KMeans, then the transfer": before.fit_transform(pixels).reshape(china.shape),
    "The transfer, then KMeans' labels": after.fit_predict(pixels).reshape(china.shape[:2]),
}
_, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
for ax, (title, picture) in zip(axes.flat, panels.items(), strict=True):
    ax.imshow(picture)
    ax.set(title=title, xticks=[], yticks=[], frame_on=False)
plt.show()
