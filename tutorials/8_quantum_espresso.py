# %% [markdown]
# # Real DFT: Quantum ESPRESSO
#
# All you need is a pw.x input that works. It is its own template: each calculation gets your
# settings, with new positions and a new cell. On Debian or Ubuntu,
# `apt install quantum-espresso quantum-espresso-data` gives the code and the pseudopotentials that
# the inputs in `data/` name.
#
# ## The lattice parameters of magnesium
#
# `--run` is your own command. It runs in each numbered folder, until the search has converged.

# %%
import subprocess
import tempfile
from pathlib import Path

import ase.io

import invariant_gp as igp

work = tempfile.TemporaryDirectory()
PW = '--run "pw.x -in espresso.pwi > pw.out"'


def shell(command):
    subprocess.run(command, shell=True, check=True)


shell(f"invariant-gp search ../data/magnesium.pwi --crystal --folder {work.name}/mg {PW}")

# %% [markdown]
# Every folder keeps its input and its output. `read_output` gives their free energy, forces and
# stress, or says why there are none.

# %%
first = igp.read_output(f"{work.name}/mg/001")
print(first.get_potential_energy(), first.get_stress())

# %% [markdown]
# ## Hydrogen on Al(100)
#
# The input's `ATOMIC_SPECIES` has a line for the guest, and its two lower layers are fixed. With
# `--flexible` the top layer relaxes. On a cluster, put `--submit "sbatch job.sh"` in the place of
# `--run`, and give the command again whenever a job has ended.

# %%
shell(f"invariant-gp search ../data/al100.pwi --adsorbate H --flexible --folder {work.name}/h {PW}")
shell(f"invariant-gp report {work.name}/h --plot figures/8_quantum_espresso.png")

# %% [markdown]
# ![Hydrogen on a bridge, and the search](figures/8_quantum_espresso.png)
#
# Each report also writes the best structure. Here is magnesium's.

# %%
magnesium = ase.io.read(next(Path(work.name).glob("mg/report-*/best.*")))
print(f"Volume of magnesium: {magnesium.get_volume() / len(magnesium):.2f} Å³ per atom")
