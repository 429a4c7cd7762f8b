# %% [markdown]
# # Invariant neural networks and support vector machines
#
# Can 40 calculations tell which parts of Pt(111) bind oxygen well, without a GP? Any learner
# becomes exactly invariant when the embedding comes first.

# %%
import matplotlib.pyplot as plt
import torch
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from torch import nn

import invariant_gp as igp

group = igp.CrystalGroup.from_surface("../data/pt111.vasp")
table = igp.read_table("../data/o_on_pt111.csv", group, forces=["fx", "fy"])
(X, X_test), (y, y_test) = table.X.split([40, 560]), table.Y.split([40, 560])

# %% [markdown]
# ## A network for the energy
#
# The embedding is a torch module with no parameters to train.

# %%
torch.manual_seed(0)
embedding = igp.OrbifoldEmbedding(group)
layers = nn.Linear(embedding.dimension, 32), nn.Tanh(), nn.Linear(32, 1), nn.Flatten(0)
network = nn.Sequential(embedding, *layers).double()
optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
for _ in range(1500):
    optimizer.zero_grad()
    nn.functional.mse_loss(network(X), y).backward()
    optimizer.step()

print(f"Test error: {(network(X_test) - y_test).detach().std():.3f} eV of {y_test.std():.2f} eV")
print(f"Invariance error: {igp.invariance_error(network, group):.0e}")

# %% [markdown]
# ## A classifier for the sites that bind
#
# We call a site good if its energy is below the median.

# %%
good, good_test = (y < y.median()).numpy(), (y_test < y.median()).numpy()
invariant = make_pipeline(igp.OrbifoldFeatures(group), SVC(C=100)).fit(X.numpy(), good)
plain = SVC(C=100).fit(X.numpy(), good)
for name, classifier in (("Invariant", invariant), ("Plain", plain)):
    print(f"{name} SVM: {classifier.score(X_test.numpy(), good_test):.0%} right")

# %%
figure, axes = plt.subplots(1, 2, figsize=(11, 3.4), layout="constrained")
igp.plotting.plot_function(network, group, axes[0], label="energy (eV)", points=X)
igp.plotting.plot_function(
    lambda x: invariant.predict(x.numpy()),
    group,
    axes[1],
    label="binds well",
    cmap="Blues",
    points=X,
)
axes[0].set_title("Neural network")
axes[1].set_title("Support vector machine")
figure.savefig("figures/6_networks_and_svms.png", dpi=90, bbox_inches="tight")

# %% [markdown]
# Oxygen binds in the hollows and on the bridges between them, and avoids the tops of the atoms.
#
# ![The network's energy and the classifier's regions](figures/6_networks_and_svms.png)
#
# ## One network for many crystals
#
# The embedding belongs to one group and one cell: its width and its axes change with both. A
# network over many crystals needs `GroupEncoding`, whose width is fixed and which is smooth in the
# cell. Here the task is a crowding: a sum of Gaussians on the orbit of a point, in four groups. We
# train on 12 cells of each, and test on 12 others.

# %%
NUMBERS = 99, 123, 131, 136  # four tetragonal groups


def crystals(seed, points):
    generator, rows = torch.Generator().manual_seed(seed), []
    shifts = torch.cartesian_prod(*[torch.arange(-1.0, 2)] * 3)
    for kind, number in enumerate(NUMBERS):
        atoms = igp.space_group(number).orbit([0.3, 0.1, 0.2]).float()
        atoms = (atoms[:, None] + shifts).flatten(0, 1)
        for a, c in 3 + 1.5 * torch.rand(12, 2, generator=generator):
            cell, x = torch.diag(torch.stack([a, a, c])), torch.rand(points, 3, generator=generator)
            crowding = torch.exp(-(torch.cdist(x @ cell, atoms @ cell) ** 2) / 0.72).sum(1)
            context = torch.cat([torch.eye(4)[kind], cell.diagonal()[1:] - 3.75]).expand(points, -1)
            rows.append(
                (x, torch.full([points], number), cell.expand(points, 3, 3), context, crowding)
            )
    return [torch.cat(column) for column in zip(*rows, strict=True)]


def sines(x, numbers, cells):
    angles = 2 * torch.pi * (x[:, :, None] * torch.arange(1, 5)).flatten(1)
    return torch.cat([angles.sin(), angles.cos()], 1)


def error_on_new_cells(encode):
    (*seen, context, y), (*new, new_context, new_y) = crystals(0, 20), crystals(1, 50)
    inputs = torch.cat([encode(*seen), context], 1)
    torch.manual_seed(0)
    layers = nn.Linear(30, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1)
    network = nn.Sequential(*layers, nn.Flatten(0))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    for _ in range(600):
        optimizer.zero_grad()
        nn.functional.mse_loss(network(inputs), y).backward()
        optimizer.step()
    errors = network(torch.cat([encode(*new), new_context], 1)).detach() - new_y
    return errors.square().mean().sqrt() / new_y.std()


# %% [markdown]
# Both encodings have 24 features, and both networks are told the group and the cell. With plain
# sines, the network must learn each group's symmetry from the data.

# %%
for name, encode in (("plain sines", sines), ("GroupEncoding", igp.GroupEncoding(24))):
    print(f"Test RMSE with {name}: {100 * error_on_new_cells(encode):.1f}% of the spread")
