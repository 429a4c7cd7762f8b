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
