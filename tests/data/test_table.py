import numpy as np
import pytest

from dswtorch.data.folders import find_tables, split_folders
from dswtorch.data.table import Table, read_table, write_table
from dswtorch.errors import InputError

COLUMNS = {"time": [0, 1], "video.x": [1, np.nan], "truth.x": [1, 2], "audio.x": [0.1, 3]}


@pytest.mark.parametrize(
    ("name", "group", "condition"),
    [("s7_noise0_take_2", "s7", "noise0"), ("s7_clean", "s7", "clean"), ("talk", "talk", "all")],
)
def test_name_gives_group_and_condition(name, group, condition):
    table = Table(name, COLUMNS)
    assert (table.group, table.condition) == (group, condition)
    assert (table.streams, len(table)) == (["video", "audio"], 2)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a.x": [1]}, "needs a column 'time'"),
        ({"time": [0, 1], "a.x": [1]}, "'a.x' has shape"),
        ({"time": [1, 0]}, "increase"),
    ],
)
def test_inconsistent_columns_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        Table("made", columns)


def test_workbook_round_trip(tmp_path):
    write_table(Table("made", COLUMNS), tmp_path / "new" / "a_b.xlsx")
    table = read_table(tmp_path / "new" / "a_b.xlsx")
    assert table.name == "a_b"
    np.testing.assert_array_equal(list(table.columns.values()), list(COLUMNS.values()))


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).touch()


def names(paths):
    return [path.name for path in paths]


def test_folder_skips_litter_and_sorts_naturally(tmp_path):
    touch(tmp_path, "s10.csv", "s2.CSV", "s3.xlsx", "._s2.csv", "~$s3.xlsx", "LICENSE.txt")
    touch(tmp_path, "report/scores.csv")
    assert names(find_tables(tmp_path, "test")) == ["s2.CSV", "s3.xlsx", "s10.csv"]
    assert find_tables(tmp_path / "s10.csv", "test") == [tmp_path / "s10.csv"]


def test_splits(tmp_path):
    touch(tmp_path, "Train/a.csv", "test/b.csv")
    assert list(split_folders(tmp_path)) == ["train", "test"]
    assert names(find_tables(tmp_path, "train")) == ["a.csv"]
    assert names(find_tables(tmp_path)) == ["a.csv", "b.csv"]


def test_folder_mistakes(tmp_path):
    with pytest.raises(InputError, match="no such file or folder"):
        find_tables(tmp_path / "absent")
    with pytest.raises(InputError, match="holds no table"):
        find_tables(tmp_path)
    touch(tmp_path, "a.csv", "a.xlsx")
    with pytest.raises(InputError, match="one sequence"):
        find_tables(tmp_path)
