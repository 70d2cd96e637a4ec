"""Any table survives any mix of saving habits, and no damage causes anything but an InputError."""

import contextlib
import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dswtorch.data.table import Table, read_table, write_table
from dswtorch.errors import InputError
from tests.data.test_reading import FORMS

pytestmark = pytest.mark.filterwarnings("ignore::dswtorch.errors.InputWarning")


@st.composite
def tables(draw):
    ticks = draw(st.lists(st.integers(0, 10**6), min_size=1, max_size=8, unique=True))
    # An odd number of sixteenths has four decimals, so no file is ambiguous about its mark.
    columns = {"time": (2 * np.sort(ticks) + 1) / 16}
    for name, size in {"truth.azimuth_deg": 180, "a.range": 1e9, "b.snr_db": 1e3}.items():
        cell = st.floats(-size, size) | st.just(np.nan)
        columns[name] = draw(st.lists(cell, min_size=len(ticks), max_size=len(ticks)))
    return Table("drawn", columns)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("drawn")


@given(tables(), st.sampled_from(["csv", "tsv", "parquet"]))
def test_writing_then_reading_loses_nothing(folder, table, suffix):
    write_table(table, folder / f"a.{suffix}")
    np.testing.assert_equal(read_table(folder / f"a.{suffix}").columns, table.columns)


@settings(max_examples=60)
@given(
    table=tables(),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    missing=st.sampled_from(["", "NA", "NaN", "#N/A"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], [["Übung 3"], []], [["time", "noon"]]]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    index=st.booleans(),
    shuffler=st.randoms(),
)
def test_habits_combine(
    folder, table, delimiter, mark, missing, encoding, line_end, title, case, index, shuffler
):
    rows = [
        [i] * index + [missing if np.isnan(x) else repr(x).replace(".", mark) for x in row]
        for i, row in enumerate(np.column_stack(list(table.columns.values())).tolist())
    ]
    shuffler.shuffle(rows)
    text = io.StringIO()
    header = [""] * index + [case(name) for name in table.columns]
    csv.writer(text, delimiter=delimiter, lineterminator=line_end).writerows(
        [*title, header, *rows]
    )
    (folder / "a.csv").write_bytes(text.getvalue().encode(encoding))
    np.testing.assert_equal(read_table(folder / "a.csv").columns, table.columns)


@settings(max_examples=150)
@given(
    st.sampled_from(list(FORMS.values())),
    st.integers(0, 300),
    st.integers(0, 20),
    st.binary(max_size=4) | st.text(',;"\n:.-e9 ', max_size=4).map(str.encode),
)
def test_damage_gives_a_table_or_an_input_error(folder, content, start, length, patch):
    content = content if isinstance(content, bytes) else content.encode()
    (folder / "a.csv").write_bytes(content[:start] + patch + content[start + length :])
    with contextlib.suppress(InputError):
        assert not np.isinf(list(read_table(folder / "a.csv").columns.values())).any()
