import gzip

import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import invariant_gp as igp
from tests.helpers import close

GROUP = igp.wallpaper_group("p1", [[2, 0], [0, 4]])
CLEAN = "u,v,energy\n0.25,0.5,-0.001\n0.75,0,2.5\n"
X, Y = [[0.25, 0.5], [0.75, 0]], [-0.001, 2.5]
VARIANTS = {
    "clean": CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("energy", "Énergie (µJ)").encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quoted commas": b'u,v,energy\n"0,25","0,5","-0,001"\n"0,75",0,"2,5"',
    "title": f"Al 111 surface, run 2\n# by hand\n\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "case and order": b"Label, Energy (eV), V, U\na, -0.001, 0.5, 0.25\nb, 2.5, 0, 0.75\n",
    "fractions": b"u v E\n1/4 1/2 -1.0D-3\n3/4 0 5/2 # note\n",
    "no header": b"  0.25   0.5  -1e-3\n  0.75   0.   2.5\n",
    "comment header": b"# scan\n# energy u v\n-0.001 0.25 0.5\n2.5 0.75 0\n",
    "other names": b"shift a,shift b,sfe\n0.25,0.5,-0.001\n0.75,0,2.5\n",
    "row numbers": b",u,v,sfe\n0,0.25,0.5,-0.001\n1,0.75,0,2.5\n",
    "cartesian": "x (Å),y (Å),value\n0.5,2,-0.001\n1.5,0,2.5\n".encode(),
    "nanometres": b"x [nm]  y [nm]  value\n0.05 0.2 -0.001\n0.15 0 2.5\n",
}


def read(tmp_path, content, **options):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return igp.read_table(tmp_path / "table", GROUP, **options)


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_as_the_clean_file(tmp_path, name):
    table = read(tmp_path, VARIANTS[name])
    close(table.X, X)
    close(table.Y, Y)


@pytest.mark.parametrize("name", sorted(VARIANTS.keys() - {"gzip"}))
def test_appending_keeps_every_byte_and_the_style(tmp_path, name):
    read(tmp_path, VARIANTS[name], values="optional").append(
        torch.tensor([[0.125, 0.375]]).double()
    )
    assert (tmp_path / "table").read_bytes().startswith(VARIANTS[name])
    table = igp.read_table(tmp_path / "table", GROUP, values="optional")
    close(table.Y, Y)
    assert table.pending.tolist() == [pytest.approx([0.125, 0.375])]


def test_workbooks_are_read_and_never_rewritten(tmp_path):
    rows = [
        ["My scan", None, None],
        [None] * 3,
        ["U", "V", "Energy"],
        [*X[0], Y[0]],
        ["3/4", 0, Y[1]],
    ]
    pd.DataFrame(rows).to_excel(tmp_path / "a.xlsx", header=False, index=False)
    table = igp.read_table(tmp_path / "a.xlsx", GROUP)
    close(table.X, X)
    close(table.Y, Y)
    with pytest.raises(ValueError, match="damage"):
        table.append(table.X)


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=9), st.sampled_from(",;\t "))
def test_numbers_survive_exactly(tmp_path_factory, values, delimiter):
    text = "u,v,y\n" + "".join(f"0.5,0.25,{value!r}\n" for value in values)
    assert read(tmp_path_factory.mktemp("t"), text.replace(",", delimiter)).Y.tolist() == values


def test_named_numbered_and_further_columns(tmp_path):
    text = "a,b,h,total,free,sigma,fx,fy\n0.5,2,7,1,2,0.1,3,\n"
    options = {"value": "5", "further": ["H"], "forces": ["fx", "fy"], "cartesian": True}
    table = read(tmp_path, text, coordinates=["a", "b"], **options)
    assert (table.X.tolist(), table.Y.tolist(), table.std.tolist()) == (
        [[0.25, 0.5, 7]],
        [2],
        [0.1],
    )
    assert table.forces.isnan().tolist() == [[False, True]]


def test_skipped_rows_and_columns_are_reported(tmp_path, caplog):
    assert len(read(tmp_path, "u,v,energy,time\n0,0,1,9\n#0.5,0,2,9\n").Y) == 1
    assert "line 3: skipping" in caplog.text
    assert "not using the columns time" in caplog.text


def test_pending_and_failed_rows(tmp_path):
    table = read(tmp_path, CLEAN + "0.1,0.2,\n0.3,0.4\n0.5,0.6,FAILED\n", values="optional")
    assert (len(table.Y), len(table.pending), table.failed.tolist()) == (2, 2, [[0.5, 0.6]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN + "0.1,0.2,\n", "line 4: column 'energy' has no number"),
        (CLEAN + "0.1,0.2", "line 4"),
        (CLEAN + "0.1,O.2,3\n", "line 4: 'O.2'"),
        (CLEAN + "#REF!,0.2,3\n", "line 4"),
        (CLEAN + "0.1,0.2,1e999\n", "line 4"),
        (CLEAN + "0,1,0,2,3\n", "line 4: there are 5 cells"),
        (CLEAN + '0.1,0.2,"3\n0.2,0.3,4\n', "line 4"),
        (CLEAN + "u,v,energy\n", "line 4"),
        ("u,v,e,a,b,c\n0,0,1,x,y,z\n" * 2, "line 3"),
        ("u,v,energy\n0.1,oops,oops\n0.2,0.3,4\n", "line 2"),
        ("u;v;energy\n0,5;0,5;1.234\n", "ambiguous"),
        ("u\tv\tenergy\n0\t0\t1,234\n", "line 2: '1,234' is ambiguous"),
        ("u,v,energy,error\n0,0,1,-1\n", "line 2: the standard error"),
        ("x,y,energy\n0,0,1\n0.5,3.1,2\n", "line 3.*Cartesian"),
        ("u,v,w,energy\n0,0,0,1\n", "seems to have more"),
        ("u,v,first,second\n0,0,1,2\n", "which column holds the values"),
        ("u,v,energy,energy\n0,0,1,2\n", "could hold"),
        ("0 0 1 2\n", "cannot tell"),
        ("u,v,energy\n", "no rows"),
        ("", "no table"),
        (b"\x89PNG\0\0\0", "not a text table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
    ],
)
def test_what_is_broken_or_ambiguous_is_named(tmp_path, content, cause):
    with pytest.raises(igp.FileFormatError, match=f"table.*{cause}"):
        read(tmp_path, content)
