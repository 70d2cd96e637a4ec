import numpy as np
import pytest
import torch

import dswtorch
from dswtorch.cli.app import compose
from dswtorch.cli.train import main, plain_config
from dswtorch.data.table import Table, write_table
from dswtorch.errors import InputError
from dswtorch.training.unsupervised import complete_truth, replace_truth

TIME = np.arange(120) / 15


def settings(*overrides):
    return plain_config(compose("train", list(overrides)))


def azimuths(seed):
    """The video is the better stream, until it settles on something else for two seconds."""
    rng = np.random.default_rng(seed)
    truth = 15 * np.sin(0.7 * TIME + seed)
    video = rng.normal(np.where((TIME > 3) & (TIME < 5), 35, truth), 0.3)
    streams = {"audio.azimuth_deg": rng.normal(truth, 3), "video.azimuth_deg": video}
    return Table(f"s{seed}", {"time": TIME, "truth.azimuth_deg": truth, **streams})


def unlabelled(table):
    return Table(table.name, {k: v for k, v in table.columns.items() if "truth" not in k})


def test_training_gives_the_same_checkpoint_with_and_without_truth(tmp_path):
    short = ["trainer.max_epochs=2", "batch.per_epoch=2", "batch.size=2", "network=logistic"]
    states = []
    for name, change in (("with", lambda table: table), ("without", unlabelled)):
        for seed, split in enumerate(["train", "train", "val"]):
            write_table(change(azimuths(seed)), tmp_path / name / split / f"s{seed}.csv")
        data = ["data=tables", f"data.path={tmp_path / name}"]
        main(["objective=unsupervised", *data, *short, f"output_dir={tmp_path / name}_run"])
        states.append(dswtorch.load(tmp_path / f"{name}_run" / "best.ckpt").state_dict())
    torch.testing.assert_close(*states, rtol=0, atol=0)


def test_targets_leave_a_smooth_wrong_stream():
    tables = [azimuths(0), azimuths(1)]
    train, val = replace_truth(settings(), [unlabelled(tables[0])], [unlabelled(tables[1])])
    for table, labelled in zip(tables, train + val, strict=True):
        error = labelled.columns["truth.azimuth_deg"] - table.columns["truth.azimuth_deg"]
        assert np.sqrt(np.mean(error**2)) < 1.5


def test_labelled_and_unlabelled_tables_mix():
    partly = azimuths(0)
    partly.columns["truth.azimuth_deg"][60:] = np.nan
    tables = [partly, unlabelled(azimuths(1))]
    own = replace_truth(settings(), tables, [])[0]
    mixed = complete_truth(settings(), tables, [])[0]
    own, mixed = ([table.columns["truth.azimuth_deg"] for table in split] for split in (own, mixed))
    np.testing.assert_array_equal(mixed[0][:60], partly.columns["truth.azimuth_deg"][:60])
    np.testing.assert_array_equal(mixed[0][60:], own[0][60:])
    np.testing.assert_array_equal(mixed[1], own[1])


def test_ranges_get_positions_despite_outliers():
    rng, columns = np.random.default_rng(0), {"time": TIME}
    x, y = 4 + np.sin(TIME), 2 + TIME / 2
    for index, (left, up) in enumerate([(0, 0), (9, 0), (0, 9), (9, 9)]):
        ranges = rng.normal(np.hypot(x - left, y - up), 0.1)
        ranges[10 + index :: 17] += 8
        values = {"range": ranges, "x": left + 0 * x, "y": up + 0 * x, "z": 0 * x}
        columns |= {f"a{index}.{name}": column for name, column in values.items()}
    config = settings("model=ranges")
    (found,), _ = replace_truth(config, [Table("run", columns)], [])
    assert np.hypot(found.columns["truth.x"] - x, found.columns["truth.y"] - y).mean() < 0.1
    with pytest.raises(InputError, match="run: too short to learn from"):
        replace_truth(config, [Table("run", {k: v[:9] for k, v in columns.items()})], [])
