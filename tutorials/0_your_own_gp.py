# %% [markdown]
# # Build your own invariant GP
#
# You get a GPyTorch model that is exactly invariant under a wallpaper group, here p4gm.
# `OrbifoldEmbedding` is a fixed map that sends all equivalent points to one place.
# `OrbifoldKernel` and `OrbifoldMean` put any GPyTorch kernel and mean behind it. The rest is
# GPyTorch as usual, here in its default float32.

# %%
import gpytorch
import matplotlib.pyplot as plt
import torch

import invariant_gp as igp

group = igp.wallpaper_group("p4gm")
embedding = igp.OrbifoldEmbedding(group, dimension=12)
print(f"{embedding.dimension} dimensions; separation {embedding.separation:.2f}")


class InvariantModel(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean = igp.OrbifoldMean(embedding, gpytorch.means.LinearMean(embedding.dimension))
        base = gpytorch.kernels.RBFKernel()
        self.kernel = gpytorch.kernels.ScaleKernel(igp.OrbifoldKernel(embedding, base))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


# %% [markdown]
# The data are 30 noisy values of a random function with this symmetry. Points are fractional
# coordinates, and may lie in any cell.

# %%
torch.manual_seed(0)
truth = igp.sample_prior(group, seed=3, nu=torch.inf)[0]
x = torch.rand(30, 2)
y = truth(x).float() + 0.05 * torch.randn(30)

model = InvariantModel(x, y)
evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
for _ in range(150):
    optimizer.zero_grad()
    (-evidence(model(x), y)).backward()
    optimizer.step()
model.eval()


@torch.no_grad()
def predict(points):
    return model(points.float()).mean


print(f"Spread over the images of one point: {predict(group.orbit([0.1, 0.3])).std():.0e}")

# %% [markdown]
# The trained kernel is a prior in its own right: `sample_prior` draws functions from it.

# %%
figure, axes = plt.subplots(1, 4, figsize=(15, 3.4), layout="constrained")
igp.plotting.plot_function(truth, group, axes[0], points=x)
igp.plotting.plot_function(predict, group, axes[1], resolution=60)
igp.plotting.plot_function(igp.sample_prior(group, 2, kernel=model.kernel), group, axes[2:])
for ax, title in zip(axes, ["Truth", "Posterior mean", "Prior draw", "Another"], strict=True):
    ax.set_title(title)
figure.savefig("figures/0_your_own_gp.png", dpi=80, bbox_inches="tight")

# %% [markdown]
# ![The truth, the fit, and two draws](figures/0_your_own_gp.png)

# %%
test = torch.rand(500, 2)
rmse = (predict(test) - truth(test)).square().mean().sqrt()
print(f"Test RMSE: {rmse:.3f}, from values with a noise of 0.05")
