# %% [markdown]
# # A low-dose image: its cell, its group and its average
#
# A fragile crystal survives only two electrons a pixel, and its image is mostly noise. We simulate
# one with the wallpaper group p4gm, turned by an angle that we then forget.

# %%
import matplotlib.pyplot as plt
import numpy as np

import invariant_gp as igp

crystal = igp.wallpaper_group("p4gm", cell=(27.3, 27.3, 90))
turn = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
points = np.indices((256, 256)).reshape(2, -1).T
fractions = crystal.to_fractional(points @ turn).numpy()
rates = np.full(len(points), 1.0)
for site, height in (([0.15, 0.65], 6), ([0.0, 0.0], 3), ([0.3, 0.08], 2)):
    for atom in crystal.orbit(site).numpy():
        offsets = 27.3 * ((fractions - atom + 0.5) % 1 - 0.5)
        rates += height * np.exp(-(offsets**2).sum(1) / 2 / 1.8**2)
counts = np.random.default_rng(0).poisson(rates)

# %% [markdown]
# One call goes from the pixels to the average. For a file, so does `invariant-gp fit image.tif`.

# %%
image = counts.reshape(256, 256).T[::-1]  # x runs to the right, and y upwards
average = igp.fit_image(image)
model, found = average.model, average.found
print(f"Cell lengths: {np.linalg.norm(average.cell, axis=1).round(2)} pixels. {found}")
print(found.rivals.head())

figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
axes[0].imshow(image, cmap="gray")
for quantity, ax in zip(("mean", "std"), axes[1:], strict=True):
    igp.plotting.plot_model(model, quantity, ax, unit="pixels", domain=False)
figure.savefig("figures/13_micrograph.png", dpi=70)

# %% [markdown]
# ![The image, the average and its error bar](figures/13_micrograph.png)
#
# Each pixel was off by about 1.4 counts. The average pools 88 cells and 8 images in each.

# %%
x = points @ np.linalg.inv(average.cell)  # this image has no drift to take off
errors = model.predict(x)[0].detach().numpy() - rates
print(f"Error of the average, in counts: {errors.std():.3f}")
