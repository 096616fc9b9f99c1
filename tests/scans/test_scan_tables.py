"""Positions and angles, however they are saved or typed."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaselift_cli.errors import InputError
from phaselift_cli.instruments.setup import Setup
from phaselift_cli.io.scans.pairs import Pairs, pairs_in_text
from phaselift_cli.io.scans.sources import in_sines

PAIRS = [[1.5, -20.0], [0.25, 3.0], [-7.0, 1234.5], [4.0, 0.0]]


def lines(form, heading=None, comma=False):
    rows = [form.format(r=r, c=c, n=n, m=n + 1) for n, (r, c) in enumerate(PAIRS)]
    rows = [row.replace(".", ",") for row in rows] if comma else rows
    return "\n".join([heading] * bool(heading) + rows) + "\n"


def read(folder, text, encoding="utf-8"):
    (folder / "p.csv").write_text(text, encoding=encoding)
    return pairs_in_text(folder / "p.csv")


FORMS = [
    (lines("{r},{c}"), None),
    (lines("{r}, {c},", "row, column,"), None),
    (lines("  {r:.8e}   {c:.8e}", "# row col"), None),
    (lines("{c} {r}", "# x,y"), None),
    (lines("{c}\t{r}\t0", "X\tY\tZ"), None),
    (lines("{r};{c}", "sep=;\nZeile;Spalte", comma=True), None),
    (lines("{r} {c}", comma=True), None),
    (lines('"{c}","{r}"', '"x","y"', comma=True), None),
    (lines('{r},"{c:,}"', "row,column"), None),
    (lines("{n},{r},{c}", ",0,1"), None),
    (lines("{n},{c},{r}", ",x,y"), None),
    (lines('"{m}" {c} {r}', '"x" "y"'), None),
    (lines("{m} {r} {c}"), None),
    (lines("{m:.18e} {r:.18e} {c:.18e}"), None),
    (lines("f{n}.tif,{c},{r},0.1", "file,posX,posY,exposure"), None),
    (lines("{c},{r}", "Scan 12 of 3 May,,\n,,\n\nx (µm),y (µm)") + ",,\nTotal,7,8\n", "um"),
    (lines("{c} {r}", "x [mm] y [mm]"), "mm"),
    (lines("{c},{r}", "sample_x_nm,sample_y_nm"), "nm"),
    (lines("{c},{r}", "x,y\nmicrons,microns"), "um"),
    (lines("{r} um, {c} um"), "um"),
    (lines("{r} nm {c} nm"), "nm"),
    (lines("{r} {c}  # fine", "# positions in mm"), "mm"),
    (lines("{c}°;{r}°", "theta_x;theta_y"), "deg"),
    (lines("{r},{c}").replace("-", "−"), None),
    (lines("({r}, {c})"), None),
    (lines("| {r} | {c} |", "| row | column |\n|---|---|"), None),
    ("x,y\n-20,1.5\n3,.25\nx,y\n+1234.5,-7\n0,4.", None),
    ("frame,y,x\n3,-7,1234.5\n1,1.5,-20\n4,4,0\n2,0.25,3", None),
    (lines('{c},{r},"seen 1,2\n3,4 times"', 'x,y,"a\nremark"'), None),
    (lines("{c};{r}", '"x\n(um)";"y\n(um)"'), "um"),
    (lines('"said ""3,4""\n5,6",{r},{c}', "remark,row,column"), None),
    (lines("{r},{c}", "frames,4"), None),
    (lines("{c},{r}", "probe_position_x_m,probe_position_y_m"), "m"),
    ("y (mm),x (um)\n1.5,-20e3\n0.25,3e3\n-7,1234.5e3\n4,0", "mm"),
    ("1.5,0.25,-7,4\n-20,3,1234.5,0", None),
    ("x,-20,3,1234.5,0\ny,1.5,0.25,-7,4", None),
    ("1,5;-20\n0,25;3\n-7;1.234,5\n4;0", None),
    ("1,5;-20\n0,25;3\n-7;1 234,5\n4;0", None),
    ("pos = [1.5 -20; 0.25 3; -7 1234.5; 4 0];", None),
    (json.dumps(PAIRS), None),
    (json.dumps(PAIRS, indent=2), None),
    (repr(np.array(PAIRS)), None),
    (str(np.array(PAIRS)), None),
]


@pytest.mark.parametrize(("text", "unit"), FORMS)
def test_a_table_gives_the_clean_values(tmp_path, text, unit):
    pairs = read(tmp_path, text)
    assert (pairs.values.tolist(), pairs.unit) == (PAIRS, unit)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(tmp_path, encoding):
    pairs = read(tmp_path, lines("{r},{c}", "y / µm,x / µm").replace("\n", "\r\n"), encoding)
    assert (pairs.values.tolist(), pairs.unit) == (PAIRS, "um")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,234;5\n2,500;6\n", "line 1: the mark in 1,234 may part thousands or decimals"),
        (lines("{r},{c}", "row,column", comma=True), "write decimal points"),
        (lines("{r},{c}", comma=True), "write decimal points"),
        (lines("{r},{c},7"), "has 3 columns of numbers; head the two"),
        ("1,2\n3,4\n5,\n7,8\n", "line 3: expected a number, but a cell is empty"),
        ("1,2\n3,4\n5,n/a\n7,8\n", "line 3: expected a number, not 'n/a'"),
        ("y,x\n#N/A,2\n3,4\n7,8\n", "line 2: expected a number, not '#N/A'"),
        ("1,2\n3,4\n7,8\nnan,nan\n", "line 4: expected a number, not 'nan'"),
        ("1,2\n3,4\n5,1e999\n7,8\n", "entry 2 .* infinite"),
        (lines("{r},{c}", "y (mm),x (deg)"), "mixes the units deg and mm"),
        ("1 mm,2 mm\n3 um,4 mm\n5 mm,6 mm\n", "mixes the units mm and um"),
        ("abc,2\n3,4\n5,6\n7,8\n", "line 1: expected a number, not 'abc'"),
        ("y,x\n1,two\n3,4\n5,6\n7,8\n", "line 2: expected a number, not 'two'"),
        ("1,2\n3,4\n5,6\n7,8\n9,error\n", "line 5: expected a number, not 'error'"),
        ('y,x,"a\nb"\n1,2,"c\nd"\n3,4,e\n5,n/a,f\n7,8,g\n', "line 6: expected a number"),
        (lines("{r},{c},{r},{c}", "x set,y set,x read,y read"), "any of 'x set'.* may be meant"),
        ("nothing here\n", "expected two columns"),
    ],
)
def test_an_ambiguous_table_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"p.csv.*{cause}"):
        read(tmp_path, text)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 2), min_size=4, max_size=9),
    st.sampled_from([",", ", ", ";", "\t", " "]),
    st.sampled_from(["{!r}", "{:.17e}", '"{!r}"', "{:+.17g}"]),
)
def test_any_numbers_are_read_exactly(tmp_path_factory, values, delimiter, form):
    text = "\n".join(delimiter.join(map(form.format, pair)) for pair in values)
    assert np.array_equal(read(tmp_path_factory.mktemp("t"), text).values, values)


def test_angles_become_direction_sines():
    def sines(values, unit, **optics):
        return in_sines(Pairs("a.csv", np.array([values], float), unit), Setup(**optics))[0]

    assert np.allclose(sines([30, -90], "deg"), [0.5, -1])
    assert np.allclose(sines([30, 0], "mm", distance="40 mm"), [0.6, 0])
    for unit, cause in ((None, "data.angle_unit"), ("mm", "optics.distance"), ("rad", "90°")):
        with pytest.raises(InputError, match=f"a.csv.*{cause}"):
            sines([30, 0], unit)


def test_utf_8_that_looks_like_no_prose_stays_utf_8(tmp_path):
    (path := tmp_path / "angles.csv").write_bytes("x°;y°\n1;2\n".encode())
    assert pairs_in_text(path).unit == "deg"
