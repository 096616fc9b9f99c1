import csv
import io
from dataclasses import dataclass

import click
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from phaselift_cli.cli.option_types import CommaList
from phaselift_cli.io.store.tables import csv_row, write_csv


@dataclass
class Record:
    name: str
    number: float


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.text("=+-@;,\"'\t\r\n a1é"), st.floats(allow_nan=False))
@example(" =1+1", -1.5)
def test_text_is_one_cell_and_no_formula_and_numbers_are_exact(name, number):
    line = csv_row(Record(name, number))
    [[text, digits]] = csv.reader(io.StringIO(line))
    assert float(digits) == number
    assert not text.lstrip().startswith(tuple("=+-@"))
    assert len(next(csv.reader([line], delimiter=";"))) == 1


@pytest.mark.parametrize(("name", "start"), [("a", b"name"), ("é", b"\xef\xbb\xbfname")])
def test_only_a_file_that_needs_it_has_a_byte_order_mark(tmp_path, name, start):
    write_csv(tmp_path / "t.csv", Record, [Record(name, 1.0)])
    assert (tmp_path / "t.csv").read_bytes().startswith(start)


@pytest.mark.parametrize("text", ["1,2,3,8", "1-3,8", " 1, 2 3,8,", "1–3, 8"])
def test_lists_as_people_type_them(text):
    assert CommaList(click.IntRange(1)).convert(text, None, None) == [1, 2, 3, 8]


@pytest.mark.parametrize("text", ["", "3-1", "0-2", "1-99999999999", "1,,2", "two"])
def test_bad_lists_are_refused(text):
    with pytest.raises(click.BadParameter):
        CommaList(click.IntRange(1)).convert(text, None, None)
