"""Every ordinary way of saving a table gives the same numbers; what is ambiguous is named."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dswtorch.data import limits
from dswtorch.data.reading import read_frame
from dswtorch.data.table import read_table
from dswtorch.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::dswtorch.errors.InputWarning")

CLEAN = """\
time,truth.azimuth_deg,audio.azimuth_deg,audio.snr_db,vidéo.azimuth_deg
0,-21.4,-20,,-21.318
0.25,3.5,,1250.5,4
0.5,179.5,-179.25,-3,
1.125,40,41.5,0.001,39
"""
EXPECTED = {
    "time": [0, 0.25, 0.5, 1.125],
    "truth.azimuth_deg": [-21.4, 3.5, 179.5, 40],
    "audio.azimuth_deg": [-20, np.nan, -179.25, 41.5],
    "audio.snr_db": [np.nan, 1250.5, -3, 0.001],
    "vidéo.azimuth_deg": [-21.318, 4, np.nan, 39],
}
HEADER, *ROWS = CLEAN.splitlines()


def lines(*rows):
    return "\n".join(rows) + "\n"


def cells(change, delimiter=","):
    body = (delimiter.join(map(change, row.split(","))) for row in ROWS)
    return lines(HEADER.replace(",", delimiter), *body)


def times(*texts):
    rows = (f"{text},{row.partition(',')[2]}" for text, row in zip(texts, ROWS, strict=True))
    return lines(HEADER, *rows)


def stamped(pattern):
    return times(*(pattern.format(s) for s in ("00.000", "00.250", "00.500", "01.125")))


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    **{name: CLEAN.encode(name) for name in ("utf-32", "cp1252")},
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.strip(),
    "ctrl-z": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "aligned with spaces": cells(lambda cell: (cell or "nan").rjust(9), " "),
    "numpy.savetxt": "# " + cells(lambda cell: f"{float(cell or 'nan'):.18e}", " "),
    "semicolons and decimal commas": cells(lambda cell: cell.replace(".", ","), ";"),
    "tabs and decimal commas": cells(lambda cell: cell.replace(".", ","), "\t"),
    "quoted decimal commas": cells(lambda cell: '"' + cell.replace(".", ",") + '"'),
    "thousands": CLEAN.replace("1250.5", '"1,250.5"'),
    "thousands with points": cells(lambda c: c.replace(".", ",").replace("1250", "1.250"), ";"),
    "excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "upper case": CLEAN.upper(),
    "spaces in headers": lines(" " + HEADER.replace(",", " , ").replace(".", ". "), *ROWS),
    "units in headers": CLEAN.replace("time", "Time (s)").replace("azimuth_deg", "azimuth [°]"),
    "spaces in cells": cells(lambda cell: f" {cell}\xa0"),
    "quoted": cells(lambda cell: f'"{cell}"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "plus signs": CLEAN.replace(",41.5", ",+41.5"),
    "title": 'Lab 2, "time" series,,,\nTime,12:00\n\n' + CLEAN,
    "comments": lines("# exported", HEADER, ROWS[0], "# lights off, door open", *ROWS[1:]),
    "empty rows": lines("", HEADER, "", ROWS[0], ",,,,", "  ", " , , , , ", *ROWS[1:], ""),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiters in rows": lines(HEADER, *(row + "," for row in ROWS)),
    **{
        f"index column {name!r}": lines(
            f"{name},{HEADER}", *(f"{i},{row}" for i, row in enumerate(ROWS))
        )
        for name in ("", "Unnamed: 0", "index", "#")
    },
    "notes": lines(f"{HEADER},notes", f'{ROWS[0]},"two\nlines"', *(f"{r},7" for r in ROWS[1:])),
    "text feature": lines(f"{HEADER},audio.device", *(f"{row},usb" for row in ROWS)),
    **{word: cells(lambda c, w=word: c or w) for word in ("NA", "NaN", "#N/A", "null", "-")},
    "rows out of order": lines(HEADER, ROWS[2], ROWS[0], ROWS[3], ROWS[1]),
    "0 to 360": CLEAN.replace("-21.4", "338.6").replace("-20", "340").replace("-179.25", "180.75"),
    "stopwatch": stamped("00:00:{}"),
    "minutes and seconds": stamped("0:{}"),
    "time of day": stamped("13:05:{}"),
    "twelve-hour clock": stamped("1:05:{} pm"),
    "past midnight": times("23:59:59.5", "23:59:59.75", "00:00:00", "00:00:00.625"),
    "local date": stamped("01/02/2024 13:05:{}"),
    "iso": stamped("2024-02-01T13:05:{}"),
    "iso with a space": stamped("2024-02-01 13:05:{}+02:00"),
    "iso over a change of zone": times(
        "2024-03-31T01:59:59.5+01:00",
        "2024-03-31T00:59:59.75Z",
        "2024-03-31T03:00:00+02:00",
        "2024-03-31T03:00:00.625+02:00",
    ),
}


def save(folder, content, name="s1_clean_1.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_expected(path):
    columns = read_table(path).columns
    assert list(columns) == list(EXPECTED)
    np.testing.assert_array_equal(list(columns.values()), list(EXPECTED.values()))


@pytest.mark.parametrize("form", FORMS)
def test_form_reads_like_the_clean_file(tmp_path, form):
    assert_expected(save(tmp_path, FORMS[form]))


def test_path_with_spaces_and_accents(tmp_path):
    assert_expected(save(tmp_path, CLEAN, "Zoë [take 1], final.csv"))


def test_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        pd.DataFrame({"about": ["a test"]}).to_excel(writer, sheet_name="notes")
        pd.DataFrame(EXPECTED).to_excel(writer, sheet_name="data", startrow=3, startcol=1)
    assert_expected(tmp_path / "a.xlsx")


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
@pytest.mark.parametrize("kind", ["seconds", "dates", "clock", "durations"])
def test_typed_times(tmp_path, suffix, kind):
    frame = pd.DataFrame(EXPECTED)
    elapsed = pd.to_timedelta(frame["time"], unit="s")
    dates = datetime.datetime(2024, 2, 1, 13, 5) + elapsed
    kinds = {"dates": dates, "clock": dates.dt.time, "durations": elapsed}
    frame["time"] = kinds.get(kind, frame["time"])
    if suffix == "parquet":
        frame.iloc[[2, 0, 3, 1]].to_parquet(tmp_path / "a.parquet")
    else:
        book = openpyxl.Workbook()
        for row in [list(frame), *frame.astype(object).where(frame.notna(), None).values.tolist()]:
            book.active.append(row)
        book.save(tmp_path / "a.xlsx")
    assert_expected(tmp_path / f"a.{suffix}")


def test_two_sheets_of_data_are_refused(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as writer:
        for name in ("one", "two"):
            pd.DataFrame(EXPECTED).to_excel(writer, sheet_name=name)
    with pytest.raises(InputError, match=r"'one', 'two'"):
        read_table(tmp_path / "a.xlsx")


def test_formula_that_was_never_calculated_is_refused(tmp_path):
    pd.DataFrame({"time": [0, 1], "a.range": [2, "=B2+1"]}).to_excel(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=r"row 3, column 'a.range'.*=B2\+1"):
        read_table(tmp_path / "a.xlsx")


REFUSED = {
    "repeated column": ("time,a.x,A.X \n0,1,2\n", "row 1: columns 2 and 3 are both 'a.x'"),
    "repeated column after pandas": ("time,a.x,a.x.1\n0,1,2\n", "columns 2 and 3"),
    "text among numbers": (
        "A title\n\n" + CLEAN.replace("1250.5", "loud"),
        "row 5, column 'audio.snr_db': 'loud'",
    ),
    "text for a measurement": ("time,a.range\n0,far\n", "row 2, column 'a.range': 'far'"),
    "spreadsheet error": (CLEAN.replace("41.5", "#DIV/0!"), "row 5, column 'audio.azimuth_deg'"),
    "repeated header": (CLEAN + CLEAN, "row 6, column 'time'"),
    "missing time": (times("0", "", "1", "2"), "row 3, column 'time': the time is missing"),
    "infinite measurement": (CLEAN.replace("41.5", "inf"), "row 5, column 'audio.azimuth_deg'"),
    "-999 for missing": (cells(lambda cell: cell or "-999"), "row 3.*-999 is more than a full"),
    "degrees named radians": ("time,a.azimuth_rad\n0,30\n", "row 2, column 'a.azimuth_rad'"),
    "unquoted decimal commas": ("time,a.x\n0,5,1,5\n", "row 2: 4 cells under a header of 2"),
    "decimals or thousands": ("time\ta.x\n0\t1,234\n", "row 2, column 'a.x'.*thousands"),
    "two decimal marks": ("time;a.x\n0;1,5\n1;2.5\n2;3,5\n", "row 3, column 'a.x'"),
    "open quote": (CLEAN.replace("3.5", '"3.5'), "row 3: a stray quote"),
    "hours or minutes": (times("12:00", "12:01", "12:02", "12:03"), "row 2.*hours or minutes"),
    "day or month": ("time,a.x\n01/02/2024 23:59:59,1\n02/02/2024 0:00:00,1\n", "row 3.*date"),
    "half zoned": ("time,a.x\n2024-02-01T10:00:00Z,1\n2024-02-01T10:00:01,1\n", "row 3.*zone"),
    "impossible date": ("time,a.x\n2024-02-30T10:00:00,1\n", "row 2.*ISO 8601"),
    "no time": ("t,a.x\n0,1\n", "column 'time'.*'t,a.x'"),
    "no stream": ("time,audio_azimuth\n0,1\n", "<stream>.<name>.*audio_azimuth"),
    "no rows": (HEADER, "no rows"),
    "empty": (b"", "empty"),
    "binary": (b"RIFF\x00\x01\xff\xfe" + bytes(range(256)), "not a text file"),
    "old excel": (b"\xd0\xcf\x11\xe0 and so on", "save it as .xlsx"),
    "damaged workbook": (b"PK\x03\x04 and so on", "not a readable"),
    "damaged parquet": (b"PAR1 and so on", "not a readable"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusal_names_the_file_and_the_place(tmp_path, case):
    content, message = REFUSED[case]
    with pytest.raises(InputError, match=f"s1_clean_1.csv.*{message}"):
        read_table(save(tmp_path, content))


def series(name, values, step=1):
    return lines(f"time,{name}", *(f"{i * step},{value}" for i, value in enumerate(values)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (series("a.azimuth_deg", np.linspace(-1, 2, 12)), "row 13, column 'a.az.*radians"),
        (series("a.x", [1, 2, 3], step=40), "row 3, column 'time'.*milliseconds"),
        (series("a.snr_db", [1, "-inf"]), "row 3, column 'a.snr_db'.*missing"),
        ("time,a.x,a.y\n0,1,2\n1,1\n", "row 3: 2 cells under a header of 3"),
        ("time,a.x,video_azimuth_deg\n0,1,2\n", "ignoring video_azimuth_deg"),
    ],
)
def test_doubtful_table_is_read_with_a_warning(tmp_path, content, message):
    with pytest.warns(InputWarning, match=f"s1_clean_1.csv.*{message}"):
        table = read_table(save(tmp_path, content))
    assert not np.isinf(list(table.columns.values())).any()


def test_radians_and_unwrapped_angles_become_degrees(tmp_path):
    turns = np.radians([100, 250, 400, 550])
    table = read_table(save(tmp_path, series("a.azimuth_rad", turns)))
    np.testing.assert_allclose(table.columns["a.azimuth_deg"], [100, -110, 40, -170])


def test_booleans_are_features(tmp_path):
    table = read_table(save(tmp_path, series("a.voiced", ["TRUE", "false"])))
    assert table.columns["a.voiced"].tolist() == [1, 0]


def test_frame_keeps_labels_repeated_times_and_row_numbers(tmp_path):
    path = save(tmp_path, "Time,Camera,Person,u\n2,cam1,007,5\n\n1,cam2,ann,6\n1,cam1,007,7\n")
    frame = read_frame(path, required=("time", "u"), text=["person"])
    assert frame.index.tolist() == [4, 5, 2]
    assert frame.values.tolist() == [
        [1, "cam2", "ann", 6],
        [1, "cam1", "007", 7],
        [2, "cam1", "007", 5],
    ]
    with pytest.raises(InputError, match="no column 'v'; it has time, camera, person, u"):
        read_frame(path, required=("time", "v"))


def test_row_numbers_hold_across_blocks(tmp_path):
    path = save(tmp_path, series("a.x", [*range(150_000), "oops"]))
    with pytest.raises(InputError, match="row 150002, column"):
        read_table(path)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("what", ["rows", "columns", "cells"])
def test_limits_on_shape(tmp_path, monkeypatch, suffix, what):
    path = tmp_path / f"a.{suffix}"
    getattr(pd.DataFrame(EXPECTED), f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
    monkeypatch.setattr(limits, f"MAX_{what.upper()}", 3)
    with pytest.raises(InputError, match=f"more than 3 {what}"):
        read_table(path)


def test_limits_on_size_and_streams(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match="bytes, which is the limit"):
        read_table(tmp_path / "huge.csv")

    wide = series(",".join(f"s{i}.x" for i in range(65)), [",".join("1" * 65)])
    with pytest.raises(InputError, match="more than 64 streams"):
        read_table(save(tmp_path, wide))

    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 100_000)
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="when unpacked"):
        read_table(tmp_path / "a.xlsx")


def test_real_tables_agree_with_pandas(shared_data):
    for path in (shared_data / "kavloc/kavloc.csv", shared_data / "uwb/nlos_b4.csv"):
        frame = pd.DataFrame(read_table(path).columns)
        pd.testing.assert_frame_equal(frame, pd.read_csv(path))


def test_header_alone_can_be_an_empty_frame(tmp_path):
    frame = read_frame(save(tmp_path, "time,track,azimuth_deg\n"), text=["track"], allow_empty=True)
    assert (list(frame), len(frame)) == (["time", "track", "azimuth_deg"], 0)
