import json
import sys
import warnings
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import dswtorch
from dswtorch.cli import app, main
from dswtorch.errors import InputError, InputWarning

CONFIG = """\
defaults: [{data: simulator}, _self_]
output_dir: ???
audio: null
seed: 0
rate: 0.1
overwrite: false
"""


@pytest.fixture
def work(tmp_path, monkeypatch):
    """An empty working folder, and the config of a command "demo"."""
    (tmp_path / "conf/data").mkdir(parents=True)
    (tmp_path / "conf/demo.yaml").write_text(CONFIG)
    (tmp_path / "conf/data/simulator.yaml").write_text("steps: 5")
    (tmp_path / "conf/data/tables.yaml").write_text("path: ???")
    (tmp_path / "work").mkdir()
    monkeypatch.setattr(app, "CONFIG_DIR", tmp_path / "conf")
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    return tmp_path / "work"


def config_for(*arguments):
    seen = []
    app.command("demo")(lambda c: seen.append(OmegaConf.to_object(c)))(arguments)
    return seen[0]


def test_single_run_leaves_no_trace(work):
    seen = []
    app.command("demo")(lambda config: seen.append((Path.cwd(), sys.argv)))(["output_dir=a"])
    assert seen == [(work, sys.argv)]
    assert not list(work.iterdir())


@pytest.mark.parametrize(
    "path", ["my runs/Zoë", "a,b", "[draft]", "take (2) [old]", "it's", "a=b", "007", "C:\\runs\\"]
)
def test_paths_are_literal(work, path):
    config = config_for(f"output_dir={path}", "data=tables", f"data.path={path}")
    assert config["output_dir"] == config["data"]["path"] == path


def test_quotes_lists_and_interpolations_keep_their_meaning(work):
    config = config_for("output_dir='run ${seed}'", "seed=3", "rate=1", "audio=[é 1.wav, b.wav]")
    assert (config["output_dir"], config["audio"]) == ("run 3", ["é 1.wav", "b.wav"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "needs output_dir="),
        (["output_dir="], "output_dir: expected a path"),
        (["sed=1"], "no setting 'sed'; did you mean 'seed'?"),
        (["data.path=x"], "choose data=tables"),
        (["data=tabels"], "simulator tables"),
        (["seed=1.5"], "seed: expected a whole number"),
        (["rate=fast"], "rate: expected a number"),
        (["rate=nan"], "rate: expected a number"),
        (["overwrite=maybe"], "overwrite: expected true or false"),
        (["seed=1,2"], "--multirun"),
        (["best.ckpt"], "key=value"),
        (["seed"], "key=value"),
        (["output_dir=${nowhere}"], "nowhere"),
    ],
)
def test_mistaken_arguments_give_one_line(work, capsys, arguments, message):
    with pytest.raises(SystemExit, match="1"):
        config_for(*arguments)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ") and message in line


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (InputError("a.csv: bad"), "error: a.csv: bad"),
        (PermissionError(13, "Permission denied", "run"), "error: run: Permission denied"),
        (ZeroDivisionError("oops"), "HYDRA_FULL_ERROR=1"),
    ],
)
def test_failures_give_one_line_unless_more_is_asked(work, capsys, monkeypatch, error, message):
    @app.command("demo")
    def fail(config):
        raise error

    with pytest.raises(SystemExit, match="1"):
        fail([])
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(type(error)):
        fail([])


def test_input_warnings_print_once_as_one_line(work, capsys):
    @app.command("demo")
    def warn(config):
        for _ in range(2):
            warnings.warn("a.csv: odd", InputWarning, stacklevel=1)

    warn([])
    assert capsys.readouterr().err == "warning: a.csv: odd\n"


@pytest.mark.parametrize(
    "launcher", [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=1"]], ids=["basic", "joblib"]
)
def test_multirun(work, launcher):
    @app.command("demo")
    def record(config):
        Path(config.output_dir).write_text(json.dumps(config.seed))

    record(["seed=1,2", "--multirun", "output_dir=é ${seed}", *launcher])
    assert [(work / name).read_text() for name in ("é 1", "é 2")] == ["1", "2"]


def test_program_lists_its_commands_and_version(capsys):
    for flag, expected in (("--help", "evaluate"), ("--version", dswtorch.__version__)):
        with pytest.raises(SystemExit, match="0"):
            main.main([flag])
        assert expected in capsys.readouterr().out


def test_help_of_a_command_shows_its_settings(capsys):
    main.main(["evaluate", "--help"])
    assert "checkpoint: ???" in capsys.readouterr().out
