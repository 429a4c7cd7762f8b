import io
import re
import subprocess
import sys

import gemmi
import numpy as np
import pandas as pd
import pytest
from ase.build import bulk
from ase.io.cube import read_cube_data
from matplotlib.image import imread, imsave

import invariant_gp as igp
from invariant_gp.cli.console import check_targets
from tests.helpers import DATA, ROOT, close, hexagonal_energy, rand


def write_scan(path, count=40, header="u,v,energy"):
    rows = [f"{u},{v},{hexagonal_energy([u, v])}" for u, v in rand(count, 2).tolist()]
    path.write_text("\n".join([header, *rows, ""]))


def test_help_and_version_load_no_numerical_library():
    code = (
        "import sys; from invariant_gp.cli import main\ntry: main()\nfinally: print(*sys.modules)"
    )
    for flag, expected in (
        ("--help", "suggest"),
        ("fit --help", "--plot"),
        ("--version", igp.__version__),
    ):
        out = subprocess.run(
            [sys.executable, "-c", code, *flag.split()], capture_output=True, text=True
        ).stdout
        assert expected in out
        assert not {"torch", "numpy"} & set(out.split())


def test_short_commands_import_only_what_they_need(tmp_path):
    commands = [
        "sample p4gm -o tile.png --grid 16",
        f"info {DATA}/silicon.cube",
        f"fit {DATA}/silicon.cube --points 20 -o si.igp",
        "predict si.igp --grid 4 -o si.cube",
    ]
    code = (
        "import sys; from invariant_gp.cli import app\n"
        "for command in sys.argv[1:]: assert not app(command.split(), standalone_mode=False)\n"
        "print(*sys.modules)"
    )
    out = subprocess.check_output([sys.executable, "-c", code, *commands], cwd=tmp_path, text=True)
    modules = set(out.splitlines()[-1].split())
    assert "invariant_gp.models.saving" in modules
    slow = {"pandas", "openpyxl", "scipy.signal", "matplotlib.figure", "invariant_gp.optimize"}
    assert not slow & modules


def test_the_manuals_commands_run(run, tmp_path):
    (tmp_path / "data").symlink_to(DATA)
    pages = [(ROOT / f"docs/{name}.md").read_text() for name in ("commands", "codes", "tables")]
    blocks = re.findall(r"```sh\n(.*?)```", "".join(pages), re.S)  # titled ones need other codes
    commands = re.findall(r"^invariant-gp (.*)", "".join(blocks), re.M)
    assert len(commands) > 5
    assert all(map(run, commands))


def test_options_that_would_be_lost_are_named(run):
    assert "its own file" in run("sample p4 -o same.png --plot same.png", status=1)
    assert "--thickness" in run("sample p4 -o plate.stl", status=1)
    with pytest.warns(UserWarning, match="--at has no effect"):
        check_targets({"at": ["height=1"], "plot": None})


def test_info(run):
    facts = run("info Pbnm --cell 5,6,7,90,90,90 --json")
    assert (facts["number"], facts["setting"]) == (62, "P b n m")
    assert facts["domain"]["volume"] == pytest.approx(210 / 8)
    assert [run(f"info {s} --json")["dimension"] for s in ("p4", "P4", "fm-3m", "10")] == [
        2,
        3,
        3,
        3,
    ]
    assert "p3m1" in run(f"info {DATA}/pt111.vasp --surface --plot a.png")
    facts = run(f"info {DATA}/silicon.cube --json --plot b.png --slice u=0.5")
    assert (facts["group"], facts["grid"], facts["asymmetry"] < 1e-4) == ("Fd-3m", [36] * 3, True)


def test_a_whole_grid_with_no_options_and_back_to_a_grid(run, tmp_path):
    facts = run(f"fit {DATA}/silicon.cube --json --plot fit.png")
    assert (facts["group"], facts["points"]) == ("Fd-3m", 36**3)
    assert (
        facts["held_out"]["rmse"] < facts["held_out_few"]["rmse"] < facts["periodic"]["rmse"] / 25
    )
    assert facts["held_out_few"]["rmse"] < facts["folded"]["rmse"] / 5
    assert facts["held_out_few"]["splits"] == 5
    assert facts["held_out"]["coverage"] > 0.88
    assert imread(tmp_path / "fit.png").std() > 0.1
    assert run("predict silicon.cube.igp --grid 18 -o a.cube --json")["written"] == [
        "a.cube",
        "a_std.cube",
    ]
    values, atoms = read_cube_data("a.cube")
    close(values, read_cube_data(DATA / "silicon.cube")[0][::2, ::2, ::2].copy(), 2e-5)
    assert str(atoms.symbols) == "Si2"
    assert 0 < read_cube_data("a_std.cube")[0].mean() < 2e-5


def test_a_table_with_forces_to_predictions(run, tmp_path):
    group = f"--group {DATA}/pt111.vasp --surface"
    out = run(f"fit {DATA}/o_on_pt111.csv {group} --forces fx,fy --points 15 -o m.igp")
    assert "p3m1" in out
    assert "periodic GP" in out
    found = pd.read_csv(io.StringIO(run(f"predict m.igp {DATA}/o_on_pt111.csv --plot a.pdf")))
    assert (found["mean"] - pd.read_csv(DATA / "o_on_pt111.csv")["energy"]).abs().max() < 0.01
    assert len(run("predict m.igp --grid 3,4 --json")["points"]) == 12


def test_users_text_stays_text(run, tmp_path):
    write_scan(tmp_path / "$\\a$.csv", header="=A1,@b,$\\nonsense{$")
    run("fit '$\\a$.csv' --group p3m1 -o m.igp --plot a.png")
    assert run("predict m.igp '$\\a$.csv' --coordinates 1,2").startswith("'=A1,'@b,mean,std")


def test_the_loop_by_hand(run, tmp_path):
    command, table = "suggest t.csv --group p3m1 --bound h=1:3 --append -n 4", tmp_path / "t.csv"
    for _ in range(5):
        run(command)
        rows = pd.read_csv(table)
        rows["value"] = [hexagonal_energy(x) + (x[2] - 2) ** 2 for x in rows.to_numpy()]
        rows.to_csv(table, index=False)
    assert rows["value"].min() < -2.95
    before = table.read_bytes()
    facts = run("suggest t.csv --group p3m1 --bound h=1:3 --json --plot a.png")
    assert (facts["results"], list(facts["points"][0]), table.read_bytes()) == (
        20,
        list("uvh"),
        before,
    )
    run(command)
    assert run(f"{command} --json")["pending"] == 4
    assert re.search("line 22.*--skip-pending", run("fit t.csv --group p3m1 --further h", status=1))
    assert run("fit t.csv --group p3m1 --further h --skip-pending --json")["points"] == 20


def test_a_model_with_a_height(run, tmp_path):
    x = rand(14, 3).numpy()
    table = pd.DataFrame(x, columns=list("uvz")).assign(
        energy=x[:, 2] ** 2, fx=0, fy=0, fz=-2 * x[:, 2]
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    run("fit t.csv --group p3m1 --forces fx,fy,fz --further z -o m.igp")
    facts = run("predict m.igp --grid 2 --at z=0.5 --json --plot a.svg")
    close([point["mean"] for point in facts["points"]], 0.25, 1e-3)
    assert facts["at"] == {"z": 0.5}
    assert "z = 0.5" in (tmp_path / "a.svg").read_text()
    assert "The columns are: z" in run("predict m.igp --grid 2 --at h=1", status=1)
    assert "'height=1.6'" in run("predict m.igp --grid 2 --at z=1,5", status=1)


def test_info_lists_what_is_free(run):
    bulk("ZnO", "wurtzite", a=3.25, c=5.2, u=0.38).write("ZnO.vasp")
    facts = run("info ZnO.vasp --json")
    assert facts["wyckoff_positions"] == {"2a": 1, "2b": 1, "6c": 2, "12d": 3}
    assert [site["wyckoff"] for site in facts["sites"]] == ["2b", "2b"]
    assert facts["free_parameters"] == 3


def test_sample(run, tmp_path):
    run("sample p4gm --plot a.png -o a.csv --grid 8")
    table = pd.read_csv(tmp_path / "a.csv")
    close(
        table["value"].tolist(), igp.sample_prior(igp.wallpaper_group("p4gm"))(table[["u", "v"]])[0]
    )
    run("sample P6_3/mmc --cell 3,3,5,90,90,120 -o a.cube --grid 12 --plot b.png")
    assert igp.read_field(tmp_path / "a.cube", group=194).asymmetry < 1e-8


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("info P63/mmd", 1, "Nearest"),
        ("info missing.cif", 1, "no file"),
        ("info p4 --cell 1,2,90", 1, "a = b"),
        ("fit missing.cube", 1, "missing.cube"),
        ("fit scan.csv", 1, "--group"),
        ("fit scan.csv --group p3m1 -o scan.csv", 1, "replace an input"),
        ("fit scan.csv --group p3m1 -o nowhere/m.igp", 1, "folder"),
        ("fit scan.csv --group p3m1 --kernel best", 1, "orbifold"),
        ("predict scan.csv --grid 4", 1, "not a model file"),
        ("suggest scan.csv --group p3m1 --bound h", 1, "height=1:3"),
        ("sample p4 -o a.cube", 1, ".csv"),
        ("sample 1 -o a.cube --grid 5000", 1, "limit"),
        ("fit --nonsense", 2, "--nonsense"),
    ],
)
def test_errors_are_one_line(run, tmp_path, line, status, cause):
    write_scan(tmp_path / "scan.csv")
    last = run(line, status).splitlines()[-1]
    assert last.startswith("error: ")
    assert cause in last


def test_an_image_is_fitted_with_the_default_options(run, tmp_path):
    rows, columns = 2 * np.pi * np.indices((96, 96)) / 11.3
    noise = np.random.default_rng(0).normal(0, 0.1, rows.shape)
    imsave(tmp_path / "square.png", np.cos(rows) + np.cos(columns) + noise, cmap="gray")
    facts = run("fit square.png --json")
    assert facts["cell_parameters"]["a"] == pytest.approx(11.3, abs=0.02)


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # RosettaSciIO leaves the file open
def test_an_mrc_image_with_its_options_and_its_maps(run, tmp_path):
    rows, columns = 2 * np.pi * np.indices((96, 96)) / 11.3
    noise = np.random.default_rng(0).normal(0, 0.1, rows.shape)
    image = gemmi.Ccp4Map()
    image.grid = gemmi.FloatGrid((np.cos(rows) + np.cos(columns) + noise)[..., None].astype("f4"))
    image.grid.set_unit_cell(gemmi.UnitCell(19.2, 19.2, 1, 90, 90, 90))
    image.update_ccp4_header()
    image.write_ccp4_map(str(tmp_path / "a.mrc"))
    facts = run("fit a.mrc --group p2mm --region 10:,:80 --cell 2.3,2.2,90 --maps m.npz --json")
    assert facts["cell_parameters"]["a"] == pytest.approx(2.26, abs=0.005)
    assert (facts["group"], facts["candidates"][0]["group"]) == ("p2mm", "p4mm")
    with np.load(tmp_path / "m.npz") as maps:
        assert maps["strain"].shape == (96, 96, 2, 2)
        assert maps["used"].sum() == maps["used"][10:, :80].sum() == 86 * 80
    assert "rows and columns" in run("fit a.mrc --region 10", status=1)


def test_a_real_micrograph_gives_its_cell_and_group(run, tmp_path, real_data):
    image = real_data / "images" / "perovskite_ADF.tif"
    facts = run(f"fit {image} --group auto --pixel-size 0.09326 --plot average.png --json")
    lengths = [facts["cell_parameters"][name] / 0.09326 for name in "ab"]
    assert lengths == pytest.approx([29.45, 41.96], abs=0.05)
    assert facts["group"] == "p2mm"
    assert 0.035 < facts["broken"] < 0.06
    assert (tmp_path / "average.png").exists()
    assert "no --points" in run(f"fit {image} --points 100", status=1)
