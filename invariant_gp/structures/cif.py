"""Reading CIF files. The operations that a file lists take precedence over its group's name."""

import logging
import re
import warnings
from typing import NamedTuple

import gemmi
import numpy as np

from invariant_gp.errors import SymmetryWarning
from invariant_gp.support.files import PathLike, opened

# A site up to this occupancy may be split over nearby positions. Above it, two images that are too
# close for a bond must be one atom.
MAX_SPLIT_OCCUPANCY = 0.55
MIN_BOND_LENGTH = 0.4  # angstrom; shorter than any real bond
SHARED_SITE_DISTANCE = 0.02  # angstrom; listed atoms that are closer than this share one site
MAX_TOTAL_OCCUPANCY = 1.02  # the most that one site's occupancies may add up to, given rounding
FORMULA_TOLERANCE = 0.25  # relative; published formulas are rounded by less
MIN_DIGITS = 3  # decimals assumed of any coordinate, since a short one such as 0.5 is exact
MAX_OPERATIONS = 192 * 27  # the largest group in a 3 x 3 x 3 supercell; a longer list is ignored

logger = logging.getLogger("invariant_gp")


class Crystal(NamedTuple):
    """The whole cell of a CIF."""

    cell: np.ndarray
    positions: np.ndarray  # fractional
    mixes: list[dict[str, float]]  # the occupancy of each site, by element
    rotations: np.ndarray
    translations: np.ndarray


class _Site(NamedTuple):
    position: np.ndarray
    rounding: float  # fractional: how far apart the rounding of its digits can put equal images
    element: str
    occupancy: float


def is_cif(text: str) -> bool:
    """Whether text has a CIF's cell."""
    return bool(re.search(r"^[ \t]*_cell[_.]length_a\b", text, re.M | re.I))


def block_names(path: PathLike) -> list[str]:
    """The names of a file's blocks that have atoms; none if it is not a CIF, or is damaged."""
    try:
        with opened(path) as file:
            text = file.read().decode("utf-8-sig", "replace")
        return [block.name for block in _with_atoms(_document(text))]
    except (ValueError, RuntimeError):
        return []


def _with_atoms(document: gemmi.cif.Document) -> list[gemmi.cif.Block]:
    return [block for block in document if len(block.find_values("_atom_site_fract_x"))]


def read_cif(text: str, where: str, wanted: str | int | None = None) -> Crystal:
    """Read a block by its name or position; by default the first that has atoms."""
    block = _block(_document(text), where, wanted)
    listed = gemmi.make_small_structure_from_block(block)
    if not np.isfinite(listed.cell.volume) or not listed.cell.is_crystal():
        raise ValueError("its cell is missing or impossible")
    cell, sites = np.array(listed.cell.orth.mat).T, _sites(block, listed, where)
    crystals = [_expanded(cell, sites, *operations) for operations in _settings(block, listed)]
    fitting = [crystal for crystal in crystals if _has_the_formula(crystal, block)]
    if len(crystals) > 1 and len(fitting) != 1:
        warnings.warn(
            f"{where} does not say which of its group's two origins it uses; taking origin 1, with "
            f"{len(crystals[0].mixes)} sites. Origin 2 would give {len(crystals[1].mixes)}: "
            "for that, append ':2' to the symbol in the file.",
            SymmetryWarning,
            stacklevel=5,
        )
    crystal = fitting[0] if len(fitting) == 1 else crystals[0]
    held, stated = _amounts(crystal, block)
    if not np.allclose(held * stated.sum(), stated * held.sum(), rtol=FORMULA_TOLERANCE):
        logger.warning("%s: its sites do not give the formula that it states. Check it.", where)
    return crystal


def _document(text: str) -> gemmi.cif.Document:
    """Parse all blocks, or failing that only those with atoms: journals append others by hand."""
    try:
        return gemmi.cif.read_string(text)
    except (ValueError, RuntimeError):
        blocks = re.split(r"^(?=[ \t]*data_)", text, flags=re.M | re.I)
        if not (with_atoms := [block for block in blocks if "_atom_site_fract_x" in block]):
            raise
        return gemmi.cif.read_string("".join(with_atoms))


def _block(document: gemmi.cif.Document, where: str, wanted: str | int | None) -> gemmi.cif.Block:
    blocks = _with_atoms(document)
    names = [block.name for block in blocks]
    if not blocks:
        raise ValueError("it has no fractional coordinates of atoms")
    if wanted is None:
        if len(blocks) > 1:
            message = "%s: reading %s, the first of %s. Choose another with block= or --block."
            logger.warning(message, where, names[0], ", ".join(names))
        return blocks[0]
    by_name = dict(zip(names, blocks, strict=True))
    choices = {str(i): block for i, block in enumerate(blocks)} | by_name
    if str(wanted) not in choices:
        raise ValueError(f"it has no block {wanted!r}. Choose from: {', '.join(names)}")
    return choices[str(wanted)]


def _sites(block: gemmi.cif.Block, listed: gemmi.SmallStructure, where: str) -> list[_Site]:
    sites = []
    rows = block.find("_atom_site_", ["label", "fract_x", "fract_y", "fract_z", "?calc_flag"])
    for row, site in zip(rows, listed.sites, strict=True):
        texts = [row[i].strip("'\"") for i in (1, 2, 3)]
        is_dummy = row.has(4) and row[4] == "dum"
        if "?" in texts or is_dummy:
            message = f"{where}: the site {site.label} has no coordinates, and is left out."
            warnings.warn(message, stacklevel=6)
            continue
        # ICSD writes a dot for zero.
        position = np.array([0 if text == "." else gemmi.cif.as_number(text) for text in texts])
        if not np.isfinite(position).all():
            raise ValueError(f"the coordinates of the site {site.label} are not numbers")
        digits = max(len(found) for text in texts for found in re.findall(r"\.(\d*)", text) or [""])
        occupancy = site.occ if np.isfinite(site.occ) else 1.0
        # Deuterium is hydrogen.
        element = "H" if site.element.is_hydrogen else site.element.name
        element = element if site.element.atomic_number > 0 else f"X{site.type_symbol}"
        sites.append(_Site(position, 2.5 * 10.0 ** -max(digits, MIN_DIGITS), element, occupancy))
    if not sites:
        raise ValueError("none of its sites has a label and coordinates")
    return sites


def _settings(block: gemmi.cif.Block, listed: gemmi.SmallStructure) -> list[tuple[np.ndarray, ...]]:
    """The rotations and translations that the file states; two sets if it omits the origin."""
    if 0 < len(listed.symops) <= MAX_OPERATIONS:
        choices = [[gemmi.Op(triplet) for triplet in listed.symops]]
    elif listed.spacegroup_hall.strip("?. "):
        choices = [list(gemmi.symops_from_hall(listed.spacegroup_hall))]
    else:
        choices = [list(entry.operations()) for entry in _named_settings(block, listed)]
    matrices = [np.array([operation.float_seitz() for operation in choice]) for choice in choices]
    return [(seitz[:, :3, :3], seitz[:, :3, 3]) for seitz in matrices]


def _named_settings(block: gemmi.cif.Block, listed: gemmi.SmallStructure) -> list[gemmi.SpaceGroup]:
    name = listed.spacegroup_hm.replace("_", "").strip("?. ")
    if not name and 1 <= listed.spacegroup_number <= 230:
        name = gemmi.find_spacegroup_by_number(listed.spacegroup_number).hm
    # The ICSD marks a setting by a last letter.
    name = re.sub(r"\s+Z$", ":2", re.sub(r"\s+S$", ":1", re.sub(r"\s+([HR])$", r":\1", name)))
    angles = listed.cell.alpha, listed.cell.gamma
    entry = gemmi.find_spacegroup_by_name(name, *angles) if name else None
    if entry is None:
        raise ValueError("it lists no symmetry operations and no known space group")
    if entry.ext not in ("1", "2") or ":" in name:
        return [entry]
    code = (block.find_value("_space_group_IT_coordinate_system_code") or "").strip("'\"")
    return [
        gemmi.SpaceGroup(f"{entry.hm}:{origin}")
        for origin in (code if code in ("1", "2") else "12")
    ]


def _expanded(
    cell: np.ndarray, sites: list[_Site], rotations: np.ndarray, translations: np.ndarray
) -> Crystal:
    positions, mixes = np.zeros((0, 3)), list[dict[str, float]]()
    for site in sites:
        for image in _orbit(site, cell, rotations, translations):
            gaps = np.linalg.norm(_centred(positions - image) @ cell, axis=1)
            if len(gaps) and gaps.min() < SHARED_SITE_DISTANCE:
                mix = mixes[gaps.argmin()]
                held = mix.get(site.element, 0.0)
                total = held + site.occupancy
                # More than a whole atom means that the file lists the same one again.
                is_possible = total <= MAX_TOTAL_OCCUPANCY
                mix[site.element] = total if is_possible else max(held, site.occupancy)
            else:
                positions = np.vstack([positions, image])
                mixes.append({site.element: site.occupancy})
    return Crystal(cell, positions, mixes, rotations, translations)


def _orbit(
    site: _Site, cell: np.ndarray, rotations: np.ndarray, translations: np.ndarray
) -> np.ndarray:
    """A site's distinct images, after moving it exactly onto any special position that is near."""
    position = site.position
    if len(rotations) == 1 and (rotations[0] == np.eye(3)).all() and not translations.any():
        return position[None] % 1  # most computed structures are written so
    for _ in range(3):  # moving onto one element of symmetry may bring another within reach
        offsets = _centred(rotations @ position + translations - position)
        same = np.abs(offsets).max(1) < site.rounding
        if site.occupancy > MAX_SPLIT_OCCUPANCY:
            same |= np.linalg.norm(offsets @ cell, axis=1) < MIN_BOND_LENGTH
        if not same.any():
            raise ValueError("its symmetry operations lack the identity x, y, z")
        position = position + offsets[same].mean(0)
    images = (rotations @ position + translations) % 1
    return images[
        np.sort(np.unique((images + 0.123456789).round(7) % 1, axis=0, return_index=True)[1])
    ]


def _centred(offsets: np.ndarray) -> np.ndarray:
    return offsets - offsets.round()


def _has_the_formula(crystal: Crystal, block: gemmi.cif.Block) -> bool:
    """Whether the cell holds Z times the stated formula."""
    held, stated = _amounts(crystal, block)
    units = gemmi.cif.as_number(block.find_value("_cell_formula_units_Z") or "?")
    if len(stated) > 1 and np.isnan(units):  # the proportions alone may decide
        units = held.sum() / stated.sum()
    return len(stated) > 0 and np.allclose(held, units * stated, rtol=0.05)


def _amounts(crystal: Crystal, block: gemmi.cif.Block) -> tuple[np.ndarray, np.ndarray]:
    """Each element's amount in the cell and in the formula, except hydrogen, often unlocated."""
    formula = gemmi.cif.as_string(block.find_value("_chemical_formula_sum") or "?")
    stated = {
        e: float(n or 1)
        for e, n in re.findall(r"([A-Z][a-z]?)(\d*\.?\d+)?", formula)
        if e not in "HD"
    }
    held = np.array([sum(mix.get(element, 0) for mix in crystal.mixes) for element in stated])
    return held, np.array(list(stated.values()))
