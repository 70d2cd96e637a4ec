import av
import numpy as np
import pandas as pd
import pytest
import soundfile

from dswtorch import speakers
from dswtorch.cli import extract, render, track, train
from dswtorch.data.simulator import simulate
from dswtorch.data.table import Table, write_table
from dswtorch.speakers.media.frames import Video
from dswtorch.tracking.checkpoint import DEFAULT_CHECKPOINT
from tests.speakers.recordings import SQUARE, blank_pictures, write_media

RIG = f"microphones: {SQUARE.tolist()}\ncamera: {{fov_deg: 61, size: [240, 180]}}"
BRIEFLY = ["trainer.max_epochs=1", "batch.per_epoch=3", "batch.size=4", "batch.window=30"]


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("my scènes")
    (folder / "rig.yaml").write_text(RIG)
    settings = ["speakers=2", "conditions=[clean]", "duration=4", "fps=10"]
    render.main([f"output_dir={folder}", f"rig={folder / 'rig.yaml'}", *settings])
    return folder


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files(scene, *keys):
    names = {"audio": "audio.wav", "video": "video.mp4", "rig": "rig.yaml"}
    return [f"{key}={scene / names[key]}" for key in (*keys, "rig")]


def tracked(*arguments):
    track.main([*arguments, "output=track.csv", "overwrite=true"])
    return pd.read_csv("track.csv")


def median_error(found, scene):
    truth = pd.read_csv(scene / "truth.csv")
    expected = np.interp(found["time"], truth["time"], truth["azimuth_deg"])
    return (found["azimuth_deg"] - expected).abs().median()


def test_render_extract_train_and_track(scenes):
    extract.main([f"input={scenes}", "output_dir=tables"])
    train.main(["data=tables", "data.path=tables", "output_dir=run", *BRIEFLY])
    scene = scenes / "s1_clean_1"
    found = tracked("checkpoint=run/best.ckpt", *files(scene, "audio", "video"))
    assert median_error(found, scene) < 3
    from_table = tracked("checkpoint=run/best.ckpt", "input=tables/s1_clean_1.csv")
    pd.testing.assert_frame_equal(found, from_table)


@pytest.mark.parametrize(
    ("stream", "other", "limit"), [("audio", "video", 6), ("video", "audio", 1)]
)
def test_the_default_checkpoint_tracks_either_stream_alone(scenes, capsys, stream, other, limit):
    found = tracked(*files(scenes / "s2_clean_1", stream), "face_file=viola_jones")
    assert list(found) == ["time", "azimuth_deg", "azimuth_std_deg", "audio.weight", "video.weight"]
    assert median_error(found, scenes / "s2_clean_1") < limit
    assert (found[f"{other}.weight"] == 0).all()
    assert capsys.readouterr().err == ""
    assert DEFAULT_CHECKPOINT.stat().st_size < 1_000_000


def test_the_overlay_has_every_frame_and_the_sound(scenes):
    found = tracked(*files(scenes / "s1_clean_1", "audio", "video"), "overlay=out.mp4")
    pictures = [frame.picture for frame in Video("out.mp4").frames()]
    assert len(pictures) == 40
    column = 119.5 - 203.7 * np.tan(np.radians(found["azimuth_deg"].iloc[-1]))
    assert pictures[-1][:180].mean(axis=0).argmax() == pytest.approx(column, abs=1.5)
    with av.open("out.mp4") as container:
        assert len(container.streams.audio) == 1


def test_extract_adds_the_papers_disturbances(scenes):
    recording = files(scenes / "s1_clean_1", "audio", "video")
    extract.main([*recording, "output=a.csv"])
    extract.main([*recording, "output=b.csv", "snr_db=0", "turn_deg=10"])
    clean, spoilt = pd.read_csv("a.csv"), pd.read_csv("b.csv")
    assert spoilt["audio.snr_db"].max() < clean["audio.snr_db"].max() - 10
    scene = scenes / "s1_clean_1"
    (table,) = speakers.extract(scene / "audio.wav", rig=scene / "rig.yaml", snr_db=0)
    assert table.column("audio.snr_db").max() == pytest.approx(spoilt["audio.snr_db"].max(), abs=1)
    frontal = clean["video.symmetry"] > 0.5  # a head that is turned already has none to lose
    assert (spoilt["video.symmetry"] - clean["video.symmetry"])[frontal].mean() < -0.05


def test_silence_and_no_face_give_warnings_and_a_wide_band(tmp_path, capsys):
    (tmp_path / "rig.yaml").write_text(RIG)
    soundfile.write("audio.wav", np.random.default_rng(0).normal(0, 0.01, (32_000, 4)), 16_000)
    write_media(tmp_path / "video.mp4", blank_pictures(20), np.arange(20) / 10)
    assert (tracked(*files(tmp_path, "audio", "video"))["azimuth_std_deg"] > 100).all()
    warned = capsys.readouterr().err
    assert "no voice is heard" in warned and "no face is seen" in warned


def test_a_table_is_tracked_across_the_back_of_the_circle():
    (table,) = simulate(1, seconds=10)
    shift = 180 - table.columns["truth.azimuth_deg"][75]
    angles = {name: values + shift for name, values in table.columns.items() if "_deg" in name}
    write_table(Table("a", {"time": table.time} | angles), "a.csv")
    found = tracked("input=a.csv")["azimuth_deg"]
    assert -180 <= found.min() < -170 and 170 < found.max() <= 180
    assert np.cos(np.radians(found - angles["truth.azimuth_deg"]))[15:].min() > np.cos(0.1)


def test_a_position_tracker_writes_positions(scenes, capsys):
    time = np.arange(60) / 10
    columns = {"time": time, "truth.x": 1 + time / 3, "truth.y": 2 + 0 * time}
    for name, (x, y) in {"a": (0, 0), "b": (5, 0), "c": (0, 5)}.items():
        distance = np.hypot(columns["truth.x"] - x, columns["truth.y"] - y)
        columns |= {f"{name}.range": distance, f"{name}.z": 0 * time}
        columns |= {f"{name}.x": x + 0 * time, f"{name}.y": y + 0 * time}
    for group in ("one", "two"):
        write_table(Table(group, columns), f"tables/{group}.csv")
    train.main(["experiment=uwb", "data.path=tables", "output_dir=run", *BRIEFLY])
    found = tracked("checkpoint=run/best.ckpt", "input=tables/one.csv")
    assert list(found) == ["time", "x", "y", "x_std", "y_std", "a.weight", "b.weight", "c.weight"]
    np.testing.assert_allclose(found[["x", "y"]].iloc[-1], [2.97, 2], atol=0.2)
    with pytest.raises(SystemExit):
        tracked("checkpoint=run/best.ckpt", *files(scenes / "s1_clean_1", "audio"))
    assert "but a recording gives" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "arguments", "cause"),
    [
        (track, "output=t.csv", "give either"),
        (track, "audio=a.wav output=t.csv", "needs rig="),
        (track, "audio=a.wav rig=rig.yaml output=t.csv", "a.wav: no such file"),
        (track, "audio=a.wav rig=rig.yaml output=t.csv overlay=o.mp4", "needs video="),
        (track, "video=a.mp4 rig=rig.yaml output=t.csv overlay=o.gif", "must end in"),
        (track, "video=a.mp4 rig=rig.yaml output=t.csv overlay=a.mp4 overwrite=true", "twice"),
        (track, "input=a.csv output=rig.yaml", "already exists"),
        (track, "input=a.csv output=t.csv rttm_file=a.rttm", "need tracker=jpdaf"),
        (extract, "input=. output_dir=tables", "holds no sound or video"),
        (extract, "audio=a.wav rig=rig.yaml output=t.csv snr_db=loud", "snr_db"),
        (render, "output_dir=out conditions=[rain]", "choose from"),
        (render, "output_dir=out clips_dir=.", "holds 0 videos"),
    ],
)
def test_a_mistake_gets_its_cause_and_leaves_nothing(tmp_path, capsys, command, arguments, cause):
    (tmp_path / "rig.yaml").write_text(RIG)
    with pytest.raises(SystemExit):
        command.main(arguments.split())
    assert cause in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["rig.yaml"]


@pytest.mark.parametrize("name", ["50cm_1", "50cm_2", "150cm_1", "150cm_2"])
def test_real_still_speakers(shared_data, tmp_path, name):
    (tmp_path / "rig.yaml").write_text(f"microphones: {(SQUARE / 0.04 * 0.02285).tolist()}")
    found = tracked(f"audio={shared_data}/respeaker/one_{name}.wav", "rig=rig.yaml")
    assert (180 - found["azimuth_deg"].abs()).median() < 5


def test_a_real_video_alone(shared_data, tmp_path):
    (tmp_path / "rig.yaml").write_text("camera: {fov_deg: 61}")
    found = tracked(f"video={shared_data}/kavloc/video.m4v", "rig=rig.yaml")["azimuth_deg"]
    truth = pd.read_csv(shared_data / "kavloc" / "kavloc.csv")["truth.azimuth_deg"]
    assert np.sqrt(np.mean((found - truth)[45:] ** 2)) <= 2.1


def test_a_real_noise_source_does_not_draw_the_track(shared_data):
    folder = shared_data / "av163"
    found = tracked(f"audio={folder}/seq11/array1_mic*.wav", f"rig={folder}/seq30/rig.yaml")
    assert ((found["azimuth_deg"] + 100).abs() > 15).all()
    assert np.interp([10, 29.5], found["time"], found["azimuth_deg"]) == pytest.approx(
        [-50, 125], abs=10
    )


def test_a_scene_from_a_real_clip(shared_data, tmp_path):
    (tmp_path / "rig.yaml").write_text(RIG)
    settings = ["speakers=1", "conditions=[clean]", "duration=2", "fps=10", "rig=rig.yaml"]
    render.main(["output_dir=out", f"clips_dir={shared_data / 'grid'}", *settings])
    scene = tmp_path / "out" / "bbaf2n_clean_1"
    assert median_error(tracked(*files(scene, "audio", "video")), scene) < 2
