import io

import ase.io
import numpy as np
import pandas as pd
import pytest

import invariant_gp as igp
from tests.helpers import DATA, alloys

ALLOYS = DATA / "alloys.extxyz"


def test_fit_and_predict(run, tmp_path):
    facts = run(f"fit {ALLOYS} --value bulk_modulus,shear_modulus --plot p.png -o m.igp --json")
    scores, moduli = facts["cross_validation"]["bulk_modulus"], alloys()["bulk_modulus"]
    of_mean = [abs(value - moduli.drop(row).mean()) for row, value in moduli.items()]
    assert scores["mae_of_mean"] == pytest.approx(np.mean(of_mean))
    held_out = igp.load(tmp_path / "m.igp").cross_validated[0][:, 0]
    assert scores["mae"] == pytest.approx((moduli - held_out.numpy()).abs().mean())
    assert scores["mae"] < scores["mae_of_mean"] / 5
    assert scores["coverage"] >= 0.95
    assert (tmp_path / "p.png").exists()

    for name, row in (("=a.cif", 5), ("b.vasp", 40)):
        alloys()["atoms"][row].write(tmp_path / name)
    printed = pd.read_csv(io.StringIO(run("predict m.igp =a.cif b.vasp")))
    mean, _ = igp.load(tmp_path / "m.igp").predict(alloys()["atoms"][[5, 40]])
    assert np.allclose(printed[["bulk_modulus_mean", "shear_modulus_mean"]], mean, rtol=1e-4)
    assert printed["file"].tolist() == ["'=a.cif", "b.vasp"]


def test_suggest_takes_the_rows_without_a_value(run, tmp_path):
    frames = ase.io.read(ALLOYS, ":")
    best = alloys()["bulk_modulus"].nlargest(4).index
    for row, atoms in enumerate(frames):
        is_known = row % 2 and row not in best
        atoms.info = {"K": atoms.info["bulk_modulus"]} if is_known else {}
    frames[best[0]].info["K"] = "failed"
    ase.io.write(tmp_path / "t.extxyz", frames)
    facts = run("suggest t.extxyz --maximize -n 4 --json")
    rows = [point["row"] for point in facts["points"]]
    assert (len(set(rows)), facts["failed"]) == (4, 1)
    assert best[1] in rows
    assert all(not frames[row].info for row in rows)


def test_errors_name_the_fix(run, tmp_path):
    assert "--value" in run(f"fit {ALLOYS}", status=1)
    assert "row 0: 'L12'" in run(f"fit {ALLOYS} --value prototype", status=1)
    assert "--forces does not apply" in run(f"fit {ALLOYS} --forces a,b", status=1)
    assert "No crystal is left" in run(f"suggest {ALLOYS} --value bulk_modulus", status=1)
