"""evaluate, study and ablate from their command lines, with trainings of a few steps."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import dswtorch as dsw
import dswtorch.speakers
from dswtorch.cli import ablate, evaluate, study, train
from dswtorch.cli.app import compose
from dswtorch.data.table import Table, write_table
from dswtorch.evaluation import rivals

TINY = ["network=logistic", "trainer.max_epochs=1", "batch.per_epoch=2", "batch.size=4"]
SHORT = {"network": "logistic", "trainer": {"max_epochs": 1}, "batch": {"per_epoch": 2, "size": 4}}
STANDARD = ["learned", "adaptive", "ekf", "only_audio", "only_video", "ekf_tuned", "ekf_gated"]
STANDARD += ["oracle_dirichlet", "oracle_gaussian"]
STEPS = 30
# These tables are drawn for their scores alone.
pytestmark = pytest.mark.filterwarnings("ignore::dswtorch.errors.InputWarning")


def sequence(name, random):
    """A walk across ±180°, with noisy audio, and video whose outliers a feature gives away."""
    time = np.arange(STEPS) / 15
    truth = 170 + random.uniform(5, 15) * time
    bad = (random.random(STEPS) < 0.15) & (time > 0.3)
    columns = {"time": time, "truth.azimuth_deg": truth}
    columns["audio.azimuth_deg"] = truth + random.normal(0, 8, STEPS)
    columns["video.azimuth_deg"] = truth + random.normal(0, 0.5, STEPS) + 40 * bad
    columns |= {"video.size": random.random(STEPS), "video.blur": bad + random.random(STEPS) / 2}
    return Table(name, columns)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("Zoë's data, [1]"), np.random.default_rng(0)
    for split, group in (("train", "s1"), ("val", "s2"), ("test", "s3")):
        for name in (f"{group}_{c}_{take}" for c in ("calm", "busy") for take in range(3)):
            write_table(sequence(name, random), folder / split / f"{name}.csv")
    return folder


@pytest.fixture(scope="module")
def checkpoint(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train.main(["data=tables", f"data.path={data}", f"output_dir={folder}", *TINY])
    return folder / "best.ckpt"


@pytest.fixture(autouse=True)
def _no_drawing(monkeypatch, request):
    """Figures take most of the time, so only the tests that look for them draw them."""
    if "plots" not in request.node.name:
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def run(command, folder, *arguments):
    command.main([f"output_dir={folder}", *arguments])
    return json.loads((folder / "metrics.json").read_text())


def test_default_scores_the_test_split_and_plots_it(data, checkpoint, tmp_path, capsys):
    found = run(evaluate, tmp_path, f"checkpoint={checkpoint}")
    methods = found["methods"]
    assert (found["unit"], list(methods)) == ("deg", STANDARD)
    table = dsw.read_table(data / "test/s3_calm_1.csv")
    error = np.degrees(dsw.load(checkpoint).track(table).mean[0, :, 0].numpy())
    error = (error - table.columns["truth.azimuth_deg"] + 180) % 360 - 180
    sequences = methods["learned"]["sequences"]
    assert sequences["s3_calm_1"] == pytest.approx(np.sqrt(np.mean(error[3:] ** 2)), rel=1e-3)
    assert methods["learned"]["rmse"] == pytest.approx(np.mean(list(sequences.values())))
    assert set(methods["ekf"]["conditions"]) == {"calm", "busy"}
    assert methods["ekf_gated"]["rmse"] < methods["ekf_tuned"]["rmse"] / 2
    assert methods["ekf_tuned"]["rmse"] < methods["ekf"]["rmse"]
    assert "oracle_dirichlet" in capsys.readouterr().out
    assert (tmp_path / "plots/worst_1.png").stat().st_size > 10_000

    with pytest.raises(SystemExit):
        run(evaluate, tmp_path, f"checkpoint={checkpoint}")
    assert "overwrite=true" in capsys.readouterr().err


def test_rivals_are_tuned_and_use_what_they_should(checkpoint, tmp_path, monkeypatch):
    monkeypatch.setattr(rivals, "_SLOW_TRIALS", 1)
    found = run(evaluate, tmp_path, f"checkpoint={checkpoint}", "methods=all")
    rmse = {name: method["rmse"] for name, method in found["methods"].items()}
    assert {"gehrig", "gerlach", "structure", "oracle_gaussian_tuned"} < set(rmse)
    assert max(rmse["student_t"], rmse["huber"]) < rmse["ekf_tuned"] / 2
    assert rmse["qian"] < 0.8 * rmse["gerlach"]
    assert '"qian","video.blur.slope"' in (tmp_path / "tables/tuning.csv").read_text("utf-8")


def test_rivals_are_never_tuned_on_the_sequences_scored(data, checkpoint, tmp_path):
    arguments = [f"checkpoint={checkpoint}", "data=tables", f"data.path={data / 'train'}"]
    found = run(evaluate, tmp_path, *arguments, "methods=[ekf,gehrig]")
    assert list(found["methods"]) == ["ekf"]
    assert "6 of the 6 sequences served to train" in found["notes"][0]
    assert "No gehrig" in found["notes"][1]


def test_real_recording_has_the_reference_errors(shared_data, checkpoint, tmp_path):
    path = shared_data / "kavloc/kavloc.csv"
    found = run(evaluate, tmp_path, f"checkpoint={checkpoint}", "data=tables", f"data.path={path}")
    expected = {
        "ekf": 2.8387,
        "only_audio": 10.4962,
        "only_video": 1.782,
        "oracle_dirichlet": 1.8996,
    }
    assert {m: found["methods"][m]["rmse"] for m in expected} == pytest.approx(expected, abs=0.005)


def test_positions_are_scored_in_metres(tmp_path):
    random, time = np.random.default_rng(0), np.arange(STEPS) / 10
    for name in ("a_1", "b_1"):
        columns = {"time": time, "truth.x": 1 + time, "truth.y": 2 + 0 * time}
        for anchor, (x, y) in {"p": (0, 0), "q": (5, 0), "r": (0, 5)}.items():
            distance = np.hypot(1 + time - x, 2 - y) + random.normal(0, 0.05, STEPS)
            columns |= {f"{anchor}.range": distance, f"{anchor}.z": 0 * time}
            columns |= {f"{anchor}.x": x + 0 * time, f"{anchor}.y": y + 0 * time}
        write_table(Table(name, columns), tmp_path / f"data/{name}.csv")
    arguments = [f"data.path={tmp_path / 'data'}", "model=ranges", "model.backend=torch"]
    train.main(["data=tables", *arguments, f"output_dir={tmp_path / 'run'}", *TINY])
    found = run(evaluate, tmp_path, f"checkpoint={tmp_path / 'run/best.ckpt'}")
    assert found["unit"] == "m" and found["methods"]["ekf"]["rmse"] < 0.1
    assert "only_p" in found["methods"]
    assert any("No oracle_gaussian" in note for note in found["notes"])


def test_several_speakers(tmp_path):
    rows = "".join(f"{t},1,{t},2,0\n" for t in range(4))
    (tmp_path / "truth.csv").write_text("time,person,x,y,z\n" + rows)
    rows = "".join(f"{t},7,0,{t},2.1\n" for t in range(3))
    (tmp_path / "tracks.csv").write_text("time,track,azimuth_deg,x,y\n" + rows)
    found = run(evaluate, tmp_path, f"tracks={tmp_path / 'tracks.csv'}", f"truth={tmp_path}")
    assert (found["position_m"]["mota"], found["position_m"]["motp"]) == pytest.approx((0.75, 0.1))
    scores = dswtorch.speakers.evaluate(pd.read_csv(tmp_path / "tracks.csv"), tmp_path)
    assert scores.loc["mota", "position_m"] == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        (evaluate, [], "needs checkpoint="),
        (evaluate, ["checkpoint={checkpoint}", "methods=[ekf,best]"], "'best' is none of"),
        (
            evaluate,
            ["checkpoint={checkpoint}", "data=tables", "data.path={blind}"],
            "truth.azimuth",
        ),
        (evaluate, ["tracks={blind}"], "both tracks=FILE and truth=DIR"),
        (study, [], "needs data.path="),
        (study, ["data.path={data}", "jobs=many"], "jobs: expected a whole number"),
        (ablate, ["only=[nothing]"], "'nothing' is none of the variants"),
    ],
)
def test_mistakes_leave_nothing(data, checkpoint, tmp_path, capsys, command, arguments, message):
    blind = tmp_path / "blind.csv"
    blind.write_text("time,audio.azimuth_deg\n0,10\n1,11\n")
    arguments = [a.format(checkpoint=checkpoint, data=data, blind=blind) for a in arguments]
    with pytest.raises(SystemExit):
        run(command, tmp_path / "out", *arguments)
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_study_scores_every_sequence_and_goes_on_after_a_stop(data, tmp_path):
    arguments = [
        f"data.path={data}",
        "methods=[learned,ekf,oracle_dirichlet_tuned]",
        "jobs=1",
        *TINY,
    ]
    whole = run(study, tmp_path, *arguments)
    assert len(whole["methods"]["learned"]["sequences"]) == 18
    kept = (tmp_path / "runs/fold_1/results.pt").stat().st_mtime_ns
    shutil.rmtree(tmp_path / "runs/fold_3")
    (tmp_path / "runs/fold_2/results.pt").unlink()
    assert run(study, tmp_path, *arguments) == whole
    assert (tmp_path / "runs/fold_1/results.pt").stat().st_mtime_ns == kept
    assert (tmp_path / "tables/groups.tex").exists()

    tables = [dsw.read_table(file) for file in sorted(data.glob("*/*.csv"), key=lambda f: f.name)]
    scores = dsw.study(tables, methods=["learned"], jobs=1, **SHORT)
    assert scores.rmse["learned"] == pytest.approx(whole["methods"]["learned"]["rmse"])


def test_ablation_trains_each_variant_that_changes_something(data, tmp_path):
    arguments = [
        "data=tables",
        f"data.path={data}",
        "only=[no_reject,logistic]",
        "seeds=2",
        "jobs=1",
    ]
    variants = run(ablate, tmp_path, *arguments, *TINY)["variants"]
    assert list(variants) == ["base", "no_reject"]
    changed = variants["no_reject"]
    assert changed["difference"] == pytest.approx(changed["test"] - variants["base"]["test"])
    assert changed["low"] < changed["difference"] < changed["high"] and changed["test_std"] > 0
    assert not dsw.load(tmp_path / "runs/no_reject_1/best.ckpt").config["steering"]["reject"]

    splits = {split: data / split for split in ("train", "val", "test")}
    own = {"variants": {"+own": "steering.reject=false"}, "only": "own", "seeds": 2, "jobs": 1}
    scores = dsw.ablate(splits, **own, **SHORT)
    assert list(scores.test) == pytest.approx([variants["base"]["test"], changed["test"]])


def test_every_shipped_variant_is_a_valid_override():
    base, changes = compose("train"), compose("ablate").variants.values()
    assert sum(compose("train", change.split()) != base for change in changes) >= len(changes) - 1
