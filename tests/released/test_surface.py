"""What programs written against a release rely on. Add to these records, and never take away."""

import inspect
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import dswtorch
from dswtorch.cli.app import compose

HERE = Path(__file__).parent
SURFACE = json.loads((HERE / "surface.json").read_text("utf-8"))


@pytest.mark.parametrize(("name", "released"), SURFACE["signatures"].items())
def test_every_released_call_still_binds(name, released):
    found = pkgutil.resolve_name(name)
    if name.startswith("dswtorch:"):
        assert name.partition(":")[2].partition(".")[0] in dswtorch.__all__
    if isinstance(found, type) and issubclass(found, BaseException):
        return
    before = inspect.signature(eval(f"lambda {released[1:-1]}: None")).parameters
    now = inspect.signature(found).parameters
    for place, old in enumerate(before.values()):
        new = now[old.name]
        assert old.default in (old.empty, new.default), old.name
        if old.kind == old.POSITIONAL_OR_KEYWORD:
            assert (new.kind, list(now).index(old.name)) == (old.kind, place)
    for new in (now[added] for added in now.keys() - before.keys()):
        assert new.default is not new.empty or new.kind in (new.VAR_KEYWORD, new.VAR_POSITIONAL)


@pytest.mark.parametrize(("choice", "keys"), SURFACE["settings"].items(), ids=SURFACE["settings"])
def test_every_released_setting_is_there(choice, keys):
    command, *groups = choice.split()
    settings = OmegaConf.to_container(compose(command, groups))
    for key in keys.split():
        level = settings
        for part in key.split("."):
            assert part in level, key
            level = level[part]


@pytest.mark.parametrize("line", SURFACE["commands"])
def test_every_command_of_the_released_manual_is_understood(line, capsys):
    pkgutil.resolve_name("dswtorch.cli.main:main")([*line.split(), "--cfg", "job"])
    assert ":" in capsys.readouterr().out


@pytest.mark.parametrize("page", sorted(HERE.glob("examples/*.txt")), ids=lambda page: page.stem)
def test_the_examples_of_the_released_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text("utf-8"), page, "exec"), {"__name__": "__main__"})


def test_the_meeting_weights_train_under_their_released_name(tmp_path):
    module = [sys.executable, "-m", "dswtorch.multitarget.learning"]
    weights = tmp_path / "weights.pt"
    subprocess.run([*module, weights, "--meetings", "1", "--steps", "1"], check=True)
    assert weights.stat().st_size
