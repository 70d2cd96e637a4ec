import numpy as np
import pytest

from dswtorch import InputError
from dswtorch.data.simulator import simulate
from dswtorch.data.splits import load_split
from dswtorch.data.table import write_table


def errors(table, stream):
    gap = table.columns[f"{stream}.azimuth_deg"] - table.columns["truth.azimuth_deg"]
    return np.abs((gap + 180) % 360 - 180)


def test_a_seed_fixes_the_tables():
    first, again, other = (simulate(2, streams=3, seed=seed)[1] for seed in (4, 4, 5))
    assert first.streams == ["audio", "video", "audio2"]
    np.testing.assert_equal(first.columns, again.columns)
    assert not np.allclose(first.columns["truth.azimuth_deg"], other.columns["truth.azimuth_deg"])


def test_conditions_bring_their_faults_and_features_tell_of_them_imperfectly():
    tables = {table.condition: table for table in simulate(5, seconds=600)}
    error = {name: errors(table, "video") for name, table in tables.items()}
    assert np.nanpercentile(error["noisy"], 90) > 2 * np.nanpercentile(error["clean"], 90)
    assert np.mean(error["outliers"] > 10) > 0.1 > 5 * np.mean(error["clean"] > 10)
    assert np.isnan(error["gaps"]).mean() > 0.15 > 2 * np.isnan(error["clean"]).mean()
    seen = ~np.isnan(error["noisy"])
    symmetry = tables["noisy"].columns["video.symmetry"]
    assert -0.8 < np.corrcoef(np.log(error["noisy"][seen]), symmetry[seen])[0, 1] < -0.2


@pytest.mark.parametrize(
    ("files", "train", "val"),
    [
        (["s1_a", "s2_a", "s10_a", "s10_b"], ["s1_a", "s2_a"], ["s10_a", "s10_b"]),
        (["s1_a", "s1_b", "s1_c"], ["s1_a", "s1_b"], ["s1_c"]),
        (["train/s2_a", "val/s1_a", "test/s3_a"], ["s2_a"], ["s1_a"]),
        (["s1_a", "s2_a", "test/s3_a"], ["s1_a"], ["s2_a"]),
        (["s2_a", "val/s1_a"], ["s2_a"], ["s1_a"]),
    ],
)
def test_groups_stay_together_and_test_files_stay_out(files, train, val, tmp_path):
    for file in files:
        write_table(simulate(1, seconds=1)[0], tmp_path / f"{file}.csv")
    data = {"path": tmp_path, "val_share": 0.2, "by_group": True}
    assert [[t.name for t in load_split(data, split)] for split in ("train", "val")] == [train, val]


def test_one_file_is_split_in_time_and_an_empty_folder_is_refused(tmp_path):
    data = {"path": tmp_path, "val_share": 0.2, "by_group": True}
    with pytest.raises(InputError, match="holds no table"):
        load_split(data, "train")
    write_table(simulate(1)[0], tmp_path / "only.csv")
    (train,), (val,) = load_split(data, "train"), load_split(data, "val")
    assert (len(train), len(val)) == (360, 90)
    assert train.time[-1] < val.time[0]
