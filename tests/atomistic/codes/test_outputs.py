"""Other codes' outputs: real ones, and small ones written after them."""

import os
import time
from pathlib import Path

import ase.test
import numpy as np
import pytest
from ase import units
from ase.build import bulk

import invariant_gp as igp
from invariant_gp.atomistic.codes.folders import read_folder
from tests.cli.test_search import calculated, espresso, outcar
from tests.helpers import close

RYDBERG = units.create_units("2006")["Ry"]
ASE_FILES = Path(ase.test.__file__).parent / "testdata"
CP2K = """ CP2K| version string: CP2K version 2023.1
 CELL| Vector a [angstrom]:       4.123     0.000     0.000   |a| =     4.123450
 CELL| Vector b [angstrom]:       0.000     4.000     0.000   |b| =     4.000000
 CELL| Vector c [angstrom]:       0.000     0.000     4.000   |c| =     4.000000
 MODULE QUICKSTEP: ATOMIC COORDINATES IN ANGSTROM

   Atom Kind Element         X             Y             Z       Z(eff)     Mass
      1    1 H     1      0.800000      0.100000      0.000000   1.0000   1.0079

 *** SCF run converged in 3 steps ***
 ENERGY| Total FORCE_EVAL ( QS ) energy [a.u.]:               -0.500000
 STRESS| Analytical stress tensor [GPa]
 STRESS|                        x                   y                   z
 STRESS|      x       -7.0E+00  0.0E+00  0.0E+00
 STRESS|      y        0.0E+00 -4.0E+00  0.0E+00
 STRESS|      z        0.0E+00  0.0E+00 -1.0E+00
 PROGRAM ENDED AT
"""


@pytest.mark.parametrize(
    ("name", "energy"),
    [
        ("outputs/Si_hse.pwo", -15.83648818 * RYDBERG),
        ("outputs/FeO_hubbard.pwo", -571.66470988 * RYDBERG),
        ("outputs/OUTCAR.smeared.gz", -11.217323),
        ("outputs/Si_abinit.out", -8.8662238960 * units.Hartree),
        ("outputs/Si_cp2k.out", -31.297885372811 * units.Hartree),
    ],
)
def test_real_outputs(real_data, name, energy):
    close(igp.read_output(real_data / name).get_potential_energy(), energy, 1e-6)


@pytest.mark.parametrize("name", ["outputs/OUTCAR.stopped.gz", "cases/espresso/not_converged.pwo"])
def test_real_outputs_that_claim_to_have_converged(real_data, name):
    with pytest.raises(igp.FileFormatError, match="did not converge"):
        igp.read_output(real_data / name)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["aims/relax.out", "castep/md.castep", "vasp/OUTCAR_example_1"])
def test_ases_own_examples(name):
    if not (ASE_FILES / name).exists():
        pytest.skip("this ASE comes without that file")
    expected = ase.io.read(ASE_FILES / name, format="aims-output" if "aims" in name else None)
    atoms = igp.read_output(ASE_FILES / name)
    close(atoms.get_potential_energy(), expected.get_potential_energy(force_consistent=True))
    close(atoms.get_forces(), expected.get_forces())


@pytest.fixture
def copper():
    atoms = bulk("Cu", cubic=True)
    atoms.rattle(0.05)
    return calculated(atoms)


def test_a_hybrids_energy_is_its_last(copper, tmp_path):
    refined = "EXX: now go back to refine\n{} total energy = -2.0 Ry\n     Forces acting"
    for marks in ("!", "!!"):
        text = espresso(copper).replace("     Forces acting", refined.format(marks))
        (tmp_path / marks).write_text(text)
    close(igp.read_output(tmp_path / "!!").get_potential_energy(), -2 * RYDBERG)
    with pytest.raises(igp.FileFormatError, match="did not converge"):
        igp.read_output(tmp_path / "!")


def test_running_out_of_steps_is_no_convergence(copper, tmp_path):
    (tmp_path / "OUTCAR").write_text(" NELM = 40;\n" + outcar(copper).replace("(   1)", "(  40)"))
    accuracy = "convergence threshold = 1.0E-06\n{} estimated scf accuracy < 0.002 Ry\n"
    (tmp_path / "log").write_text(accuracy.format(espresso(copper)))
    for name in ("OUTCAR", "log"):
        with pytest.raises(igp.FileFormatError, match="did not converge"):
            igp.read_output(tmp_path / name)


def test_cp2k(tmp_path):
    (path := tmp_path / "run.out").write_text(CP2K)
    atoms = igp.read_output(path)
    close(atoms.cell[0, 0], 4.12345)
    close(atoms.get_stress() / units.GPa, np.array([7.0, 4, 1, 0, 0, 0]))
    path.write_text(CP2K.replace("run converged", "run NOT converged"))
    with pytest.raises(igp.FileFormatError, match="did not converge"):
        igp.read_output(path)


def aged(path, text, hours):
    path.write_text(text)
    os.utime(path, (time.time() - 3600 * hours,) * 2)


def test_the_newest_good_output_wins(copper, tmp_path):
    aged(tmp_path / "slurm-100.out", espresso(copper) + "convergence NOT achieved", 3)
    assert read_folder(tmp_path).state == "unusable"
    aged(tmp_path / "slurm-101.out", espresso(calculated(bulk("Cu"))), 2)
    aged(tmp_path / "slurm-99.out", espresso(copper), 1)
    assert len(igp.read_output(tmp_path)) == 4


def test_a_dead_job_is_called_that(copper, tmp_path):
    begun = espresso(copper)[:300]
    aged(tmp_path / "pw.out", begun, 30)
    assert read_folder(tmp_path).state == "crashed"
    aged(tmp_path / "pw.out", begun, 1)
    aged(tmp_path / "job.sh", "#!/bin/sh\ngrep 'Error in routine' pw.out", 0)
    assert read_folder(tmp_path).state == "unfinished"
    aged(tmp_path / "slurm-1.out", "*** JOB 1 ON n1 CANCELLED AT noon DUE TO TIME LIMIT ***", 1)
    assert read_folder(tmp_path)[:2] == (
        "crashed",
        "the job hit its time limit, as slurm-1.out says",
    )
    aged(tmp_path / "pw.out", begun, 0)  # a rerun
    assert read_folder(tmp_path).state == "unfinished"


def test_a_warning_that_vasp_survives_is_no_death(tmp_path):
    aged(tmp_path / "OUTCAR", " vasp.5.4.4 has begun", 0)
    warning = " VERY BAD NEWS! internal error in subroutine {}:\n Some cause\n"
    for log, state in {
        warning.format("IBZKPT"): "unfinished",
        warning.format("SGRCON"): "crashed",
        warning.format("SGRCON") + "DAV:   1    -0.1E+02\n": "unfinished",
        "module: command not found\n": "unfinished",
    }.items():
        aged(tmp_path / "slurm-1.out", log, 0)
        assert read_folder(tmp_path).state == state


@pytest.mark.parametrize(
    ("name", "words", "hours", "state"),
    [
        ("slurm-1.out", "job.sh: line 3: vasp_std: command not found", 1, "crashed"),
        ("slurm-1.out", "job.sh: line 3: module: command not found", 0, "waiting"),
        ("job.err", "srun: error: n1: task 0: Exited with exit code 127", 1, "crashed"),
        ("job.e12", "=>> PBS: job killed: ncpus 9.1 exceeded limit 4 (sum)", 0, "crashed"),
        ("job.sh.e12", "=>> PBS: job killed: cput 61 exceeded limit 60", 0, "crashed"),
        ("slurm-1.out", "", 1, "waiting"),
        ("slurm-1.out", "", 240, "crashed"),
        ("notes.txt", "if the command is not found: command not found", 240, "waiting"),
    ],
)
def test_a_job_that_died_before_its_first_output(tmp_path, name, words, hours, state):
    aged(tmp_path / name, words, hours)
    assert read_folder(tmp_path).state == state
