from functools import partial

import pytest
import torch

from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.evaluation.results import Results
from dswtorch.evaluation.studies.folds import make_folds
from dswtorch.evaluation.studies.jobs import claim_folder, run_jobs
from dswtorch.tracking.search import pattern_search
from tests.evaluation.test_report import case


def tables(groups, takes):
    names = [f"s{group}_clean_{take}" for group in range(groups) for take in range(takes)]
    return [Table(name, {"time": [0, 1], "a.x": [0, 1]}) for name in names]


@pytest.mark.parametrize(
    ("groups", "count", "expected"), [(2, None, 2), (4, None, 4), (12, None, 12), (7, 3, 3)]
)
def test_each_table_is_tested_once_by_strangers(groups, count, expected):
    given = tables(groups, takes=3)
    folds, notes = make_folds(given, count)
    assert (len(folds), notes) == (expected, [])
    assert sorted(t.name for fold in folds for t in fold.test) == sorted(t.name for t in given)
    for train, val, test in folds:
        assert (
            train and val and len({*train, *val, *test}) == len([*train, *val, *test]) == len(given)
        )
        assert not {t.group for t in test} & {t.group for t in [*train, *val]}
        assert groups < 4 or not {t.group for t in val} & {t.group for t in train}


def test_too_little_data_is_named():
    folds, notes = make_folds(tables(1, takes=2))
    assert [len(part) for fold in folds for part in fold] == [1] * 6
    assert "new speaker" in notes[0] and "No separate validation" in notes[1]
    with pytest.raises(InputError, match="at least two sequences"):
        make_folds(tables(1, takes=1))


def test_stopped_jobs_go_on_where_they_were(tmp_path):
    ran, made = [], {name: Results(["x"], ["a"], [case(name, {"m": 1.0})]) for name in "abc"}

    def job(name, stop_at, folder):
        if name == stop_at:
            raise KeyboardInterrupt
        ran.append(name)
        return made[name]

    with pytest.raises(KeyboardInterrupt):
        run_jobs(tmp_path, {name: partial(job, name, "b") for name in made}, workers=1)
    done = run_jobs(tmp_path, {name: partial(job, name, None) for name in made}, workers=1)
    assert ran == ["a", "b", "c"]
    assert torch.equal(*(r["a"].cases[0].estimates["m"].mean for r in (done, made)))


def test_folder_of_other_runs_is_kept_unless_overwritten(tmp_path):
    claim = partial(claim_folder, tmp_path, outputs=["metrics.json"])
    claim({"seed": 0}, tables(1, 2), overwrite=False)
    (tmp_path / "runs/fold_1").mkdir(parents=True)
    claim({"seed": 0}, tables(1, 2), overwrite=False)
    with pytest.raises(InputError, match="differ in seed, the tables"):
        claim({"seed": 1}, tables(1, 3), overwrite=False)
    assert (tmp_path / "runs/fold_1").exists()
    claim({"seed": 1}, tables(1, 3), overwrite=True)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("own", ["runs/notes.txt", "settings.json"])
def test_a_users_own_files_are_never_taken_for_runs(tmp_path, own):
    (tmp_path / "runs").mkdir()
    (tmp_path / own).write_text("{}")
    with pytest.raises(InputError, match="not made by this command"):
        claim_folder(tmp_path, {}, tables(1, 2), overwrite=True, outputs=[])
    assert (tmp_path / own).read_text() == "{}"


def test_pattern_search_finds_a_minimum_far_from_its_start():
    def loss(settings):
        return 1 + abs(settings["a"] / 128 - 1) + abs(settings["b"] * 8 - 1)

    found = pattern_search(loss, {"a": 1.0, "b": 1.0}, [["a"], ["b"]], (4.0, 2.0), trials=100)
    assert found == {"a": 128, "b": 1 / 8}
