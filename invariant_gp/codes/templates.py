"""The files that each calculation needs beside its structure: settings, potentials, a script."""

import re
import shutil
from pathlib import Path

import numpy as np
from ase import Atoms

from invariant_gp.codes.inputs import FILE_NAMES, species_runs
from invariant_gp.codes.signs import CODES, sign_of

LEFTOVERS = re.compile(
    r"(WAVECAR|CHG|CHGCAR|CONTCAR|XDATCAR|OSZICAR|DOSCAR|EIGENVAL|PROCAR|IBZKPT|PCDAT|REPORT"
    r"|FAILED)(\.gz)?|slurm-.*\.out|\..*"
)
# INCAR's tags with a value for each species, and the one that a new species gets, if any is safe.
BY_SPECIES = {"LDAUL": "-1", "LDAUU": "0", "LDAUJ": "0"} | dict.fromkeys(
    ["RWIGS", "ROPT", "POMASS", "ZVAL", "VCA", "VDW_C6", "VDW_R0", "VDW_ALPHA"], ""
)
FOR_THESE_ATOMS = "NELECT", "M_CONSTR", "FERWE", "FERDO"


def needed_files(folder: Path) -> list[Path]:
    """A template's files, without a structure or anything that an earlier run left."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder} to take as the template.")
    files = [path for path in sorted(folder.iterdir()) if path.is_file()]
    files = [
        p for p in files if p.name not in FILE_NAMES.values() and not LEFTOVERS.fullmatch(p.name)
    ]
    return [path for path in files if (sign := sign_of(path)).kind not in CODES and not sign.death]


class Template:
    """A folder of files that were written for the `host`."""

    def __init__(self, folder: Path, host: Atoms, relaxes: bool) -> None:
        self._folder, self._host, self._relaxes = folder, host, relaxes
        incar, potcar = folder / "INCAR", folder / "POTCAR"
        self._incar = _Incar(incar.read_text()) if incar.exists() else None
        text = potcar.read_text() if potcar.exists() else ""
        self._potentials = re.findall(r"(?s).*?End of Dataset[^\n]*\n?", text)
        if text and not self._potentials:
            raise ValueError("The template's POTCAR holds no whole potential.")

    def moments(self) -> np.ndarray | None:
        """What the INCAR gives the host's atoms, `N` or `N x 3`, which the group must respect."""
        values = np.array(self._incar.get("MAGMOM") if self._incar else [], dtype=float)
        if self._incar is None or not len(values):
            return None
        is_vector = any(self._incar.is_on(tag) for tag in ("LNONCOLLINEAR", "LSORBIT"))
        if len(values) != len(self._host) * (3 if is_vector else 1):
            raise ValueError(
                f"The template's MAGMOM has {len(values)} numbers, and the structure has "
                f"{len(self._host)} atoms. Give it for that structure, without the guest."
            )
        return values.reshape(-1, 3) if is_vector else values

    def fill(self, folder: Path, atoms: Atoms) -> None:
        """Copy the files, with whatever follows the atoms made right for these."""
        for path in self._folder.iterdir():
            shutil.copy(path, folder)
        if self._potentials:
            order = [_choose(self._potential_names, label) for label in _labels(atoms)]
            if None in order:
                held, lacking = ", ".join(self._potential_names), _labels(atoms)[order.index(None)]
                raise ValueError(
                    f"The template's POTCAR has {held}, and not just one potential for {lacking}. "
                    "Append that one to it."
                )
            (folder / "POTCAR").write_text("".join(self._potentials[i or 0] for i in order))
        if self._incar is not None:
            (folder / "INCAR").write_text(self._incar.replaced(self._tags_for(atoms, self._incar)))

    @property
    def _potential_names(self) -> list[str]:
        """As in `Ti_sv`, from the first line of each."""
        return [(text.split() + [""] * 2)[1] for text in self._potentials]

    def _tags_for(self, atoms: Atoms, incar: "_Incar") -> dict[str, list[str]]:
        tags = {tag: self._by_species(tag, incar, atoms) for tag in BY_SPECIES if incar.get(tag)}
        for tag in filter(incar.get, FOR_THESE_ATOMS if len(atoms) != len(self._host) else ()):
            raise ValueError(f"The template's {tag} holds for other atoms than these. Remove it.")
        moments = atoms.get_initial_magnetic_moments()
        if incar.get("MAGMOM") or (moments.any() and incar.get("ISPIN") == ["2"]):
            tags["MAGMOM"] = [f"{moment:g}" for moment in moments.ravel()]
        if not self._relaxes and incar.get("NSW") not in ([], ["0"]):
            tags["NSW"] = ["0"]  # each evaluation is a single point
        return tags

    def _by_species(self, tag: str, incar: "_Incar", atoms: Atoms) -> list[str]:
        values, names = incar.get(tag), _labels(self._host)
        if len(values) != len(names):
            names = self._potential_names
        if len(values) != len(names):
            raise ValueError(f"The template's {tag} does not have one value for each species.")
        rows = [_choose(names, label) for label in _labels(atoms)]
        if _labels(atoms)[: len(names)] == names:  # two runs of one element may differ
            rows[: len(names)] = range(len(names))
        if None in rows and not BY_SPECIES[tag]:
            raise ValueError(
                f"The template's {tag} has no value for the guest. Add it or remove it."
            )
        return [BY_SPECIES[tag] if row is None else values[row] for row in rows]


class _Incar:
    def __init__(self, text: str) -> None:
        text = re.sub(r"\\[ \t]*\n", " ", text)
        lines = [re.split("[!#]", line)[0] for line in text.splitlines()]
        self._statements = [part.strip() for line in lines for part in line.split(";")]

    def get(self, tag: str) -> list[str]:
        """Its values, with `3*1` written out, and without any words that follow numbers."""
        found = [s.partition("=")[2] for s in self._statements if self._tag(s) == tag]
        words, values = (found or [""])[0].replace(",", " ").split(), list[str]()
        for word in words:
            if not (number := re.fullmatch(r"(?:(\d+)\*)?([-+.\d][-+.\deE]*)", word)):
                return values or [word]
            values += [number[2]] * int(number[1] or 1)
        return values

    def is_on(self, tag: str) -> bool:
        return "".join(self.get(tag)).upper().lstrip(".").startswith("T")

    def replaced(self, tags: dict[str, list[str]]) -> str:
        kept = [s for s in self._statements if s and self._tag(s) not in tags]
        return "\n".join(kept + [f"{tag} = {' '.join(new)}" for tag, new in tags.items()]) + "\n"

    @staticmethod
    def _tag(statement: str) -> str:
        return statement.partition("=")[0].strip().upper()


def _labels(atoms: Atoms) -> list[str]:
    return [label for label, _ in species_runs(atoms)]


def _choose(names: list[str], label: str) -> int | None:
    """The first with this very label, or else of its element if all of those are the same."""
    if label in names:
        return names.index(label)
    like = {name for name in names if _element(name) == _element(label)}
    return names.index(like.pop()) if len(like) == 1 else None


def _element(label: str) -> str:
    return re.sub(r"[^A-Za-z].*", "", label)
