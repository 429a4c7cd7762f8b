"""The public reader of a finished calculation's output file or folder."""

from pathlib import Path

from ase import Atoms

from invariant_gp.atomistic.codes import folders
from invariant_gp.atomistic.results import free_energy, results_of, with_results
from invariant_gp.errors import FileFormatError
from invariant_gp.support.files import PathLike


def read_output(path: PathLike) -> Atoms:
    """The last structure of a finished calculation, with its results.

    It reads pw.x, VASP, FHI-aims, CASTEP, ABINIT, CP2K and GPAW, and ASE's own files. The energy
    is the free energy in eV, which matches the forces. Forces and stress are included if printed.

    Args:
        path: An output, or a folder, whose newest good output is taken.

    Raises:
        FileFormatError: If it is cut short, crashed, did not converge, or is not an output.
    """
    target = Path(path)
    output = folders.read_folder(target) if target.is_dir() else folders.read_output(target)
    if output.atoms is None:
        raise FileFormatError(f"{path} is no result: {output.note or 'no energy was found in it'}.")
    results = results_of(output.atoms)
    energy = free_energy(results)
    return with_results(output.atoms, results | {"energy": energy, "free_energy": energy})
