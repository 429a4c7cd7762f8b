"""Writes invariant_gp/representations/elements.csv from the mendeleev package.

Saved models of crystals hold features that were made from this table. So a new table needs a new
version of the model file.
"""

import mendeleev
import pandas as pd
from mendeleev.fetch import fetch_table

from benchmarks.common import ROOT

LAST = 103  # lawrencium; little is known of those beyond
NOBLE_GASES = 18  # their group
GAS_DENSITY = 0.02  # g/cm³; an element that is lighter is a gas, which says nothing of its solid
SOLID_GAS_VOLUME = 17.0  # cm³/mol, as in solid chlorine
PAULING_PER_EV = 0.2  # about the ratio of electronegativity to ionisation energy, where both exist


def properties(element, melting_points):
    shell = (element.ec.get_valence() if element.period > 1 else element.ec).conf
    counts = {kind: sum(n for (_, k), n in shell.items() if k == kind) for kind in "spdf"}
    is_noble, ionisation = element.group_id == NOBLE_GASES, element.ionenergies[1]
    if is_noble:
        counts |= {"s": 2, "p": 6 * (element.period > 1)}
    is_gas = element.density < GAS_DENSITY
    return {
        "symbol": element.symbol,
        "electronegativity": element.en_pauling or PAULING_PER_EV * ionisation,
        "pettifor_number": element.pettifor_number,
        "group": element.group_id or 3,  # the lanthanides and actinides have none
        "period": element.period,
        **{f"{kind}_electrons": count for kind, count in counts.items()},
        "unpaired_d_electrons": min(counts["d"], 10 - counts["d"]),
        "valence": counts["s"] + (counts["p"] or counts["d"]),
        "melting_point": melting_points.get(element.atomic_number),
        "atomisation_enthalpy": 0 if is_noble else element.heat_of_formation,
        "electron_affinity": max(element.electron_affinity or 0, 0),
        "radius": element.covalent_radius_pyykko / 100,
        "ionisation_energy": ionisation,
        "polarisability": element.dipole_polarizability,
        "mass": element.atomic_weight,
        "molar_volume": SOLID_GAS_VOLUME if is_gas else element.atomic_weight / element.density,
    }


if __name__ == "__main__":
    phases = fetch_table("phasetransitions").groupby("atomic_number").max(numeric_only=True)
    melting_points = phases["melting_point"].fillna(phases["triple_point_temperature"])
    rows = [properties(element, melting_points) for element in mendeleev.get_all_elements()[:LAST]]
    table = pd.DataFrame(rows).set_index("symbol").interpolate()
    credit = (
        f"# From mendeleev {mendeleev.__version__} by L. M. Mentel (MIT licence), which names each "
        "value's source. Units: K, kJ/mol, eV, angstrom, bohr^3, u and cm^3/mol.\n"
    )
    path = ROOT / "invariant_gp" / "representations" / "elements.csv"
    path.write_text(credit + table.to_csv(float_format="%.4g"))
