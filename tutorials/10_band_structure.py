# %% [markdown]
# # A band structure and its gap from the self-consistent k-mesh
#
# The file is pw.x's output for silicon, with 72 distinct k-points. No calculation along a path was
# made. One command gives the gap, the band structure and the density of states.

# %%
import subprocess

import numpy as np

import invariant_gp as igp

command = "invariant-gp bands ../data/silicon_bands.xml.gz --plot figures/10_band_structure.png"
subprocess.run(command, shell=True, check=True)

# %% [markdown]
# ![Silicon's bands and density of states](figures/10_band_structure.png)
#
# The shading is the 95% interval. It closes at the calculated k-points, and is wider on the high
# bands, which cross others that were not calculated.
#
# ## From Python
#
# The conduction-band minimum lies on the line from Γ to X. The gap is that of the local-density
# approximation, which is about half of the measured one.

# %%
bands = igp.read_bands("../data/silicon_bands.xml.gz")
model = igp.fit_bands(bands.X, bands.Y, bands.group)
along = np.linspace(0, 1, 101)
line = along[:, None] * [0.5, 0, 0.5]
energies, deviations = (values[0] for values in model.predict(line))  # of the only spin

valence, conduction = energies[:, 3], energies[:, 4]
bottom = int(conduction.argmin())
print(f"The minimum is {along[bottom]:.0%} of the way to X.")
print(f"Indirect gap: {conduction[bottom] - valence.max():.3f} ± {deviations[bottom, 4]:.3f} eV")
