import numpy as np
import pandas as pd
import pytest
import soundfile
from scipy.signal import correlate

from dswtorch.cli.track import main
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.scenes.actors import synthetic_actor
from dswtorch.speakers.scenes.scene import Room, Scene, Talker
from dswtorch.speakers.scenes.writing import write_scene
from dswtorch.speakers.voices.turns import speech_turns, write_rttm

ANGLES = np.arange(6) * np.pi / 3
TALKERS = [
    Talker(synthetic_actor(1), np.array([[0, 1.5, 0, 0.3]]), speaks=[(0.3, 2.4)]),
    Talker(synthetic_actor(2), np.array([[0, 0, 1.5, 0.3]]), speaks=[(1.5, 4.0)]),
]


@pytest.fixture(scope="module")
def meeting(tmp_path_factory):
    rig = Rig(0.1 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES]))
    folder = tmp_path_factory.mktemp("meeting")
    write_scene(Scene(rig, TALKERS, duration=4.0, room=Room(t60=0.15)), folder)
    return folder


def likeness(first, second):
    return np.abs(correlate(first, second)).max() / np.linalg.norm(first) / np.linalg.norm(second)


@pytest.mark.parametrize("tracker", ["mixture", "jpdaf"])
def test_each_speaker_gets_a_wav_file_and_turns(meeting, tmp_path, tracker):
    voices, rttm = tmp_path / "voices", tmp_path / "team meeting.rttm"
    voices.mkdir()
    (voices / "speaker9.wav").touch()
    (voices / "speaker_notes.wav").touch()
    outputs = [f"output={tmp_path}/t.csv", f"voices_dir={voices}", f"rttm_file={rttm}"]
    main([f"tracker={tracker}", f"input={meeting}", *outputs, "overwrite=true"])

    names = sorted(path.name for path in voices.iterdir())
    assert names == ["speaker1.wav", "speaker2.wav", "speaker_notes.wav"]
    turns = pd.read_csv(rttm, sep=" ", header=None)
    assert turns.shape[1] == 10 and set(turns[1]) == {"team_meeting"}
    for number, (talker, other) in enumerate([TALKERS, TALKERS[::-1]], 1):
        samples, rate = soundfile.read(voices / f"speaker{number}.wav")
        assert len(samples) == 4 * rate
        assert likeness(samples, talker.dry(4.0)) > 4 * likeness(samples, other.dry(4.0))
        own = turns[turns[7] == f"speaker{number}"]
        assert (own[3].min(), (own[3] + own[4]).max()) == pytest.approx(talker.speaks[0], abs=0.6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["voices_dir=old"], "speaker1.wav: already exists"),
        (["voices_dir=azimuths.csv"], "is a file"),
        (["voices_dir=new"], "has no sound"),
        (["voices_dir=new", "beamformer=gsc"], "expected mvdr or delay_and_sum"),
        (["rttm_file=azimuths.csv"], "already exists"),
    ],
)
def test_nothing_is_written_if_an_output_cannot_be(
    tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "azimuths.csv").write_text("time,azimuth_deg\n0,10\n")
    (tmp_path / "old").mkdir()
    (tmp_path / "old/speaker1.wav").touch()
    with pytest.raises(SystemExit):
        main(["tracker=mixture", "input=.", "output=t.csv", *arguments])
    assert message in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"azimuths.csv", "old"}


def test_turns_bridge_a_breath_and_drop_a_click(tmp_path):
    pattern = "0111100111" + "0" * 10 + "1" + "0" * 9 + "111"
    tracks = pd.DataFrame({"speaking": [*map(int, pattern)], "track": 4})
    tracks["time"] = tracks.index / 10
    write_rttm(speech_turns(tracks[::-1], 0.1), "talk", tmp_path / "talk.rttm")
    assert (tmp_path / "talk.rttm").read_text().splitlines() == [
        "SPEAKER talk 1 0.050 0.900 <NA> <NA> speaker4 <NA> <NA>",
        "SPEAKER talk 1 2.950 0.300 <NA> <NA> speaker4 <NA> <NA>",
    ]
