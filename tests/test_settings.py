from pathlib import Path

import hydra
import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

from dswtorch.cli.app import compose
from dswtorch.errors import InputError
from dswtorch.settings import settings


@pytest.mark.parametrize(
    ("arguments", "line"),
    [
        ({}, ""),
        ({"experiment": None, "seed": np.int64(3)}, "seed=3"),
        ({"experiment": "paper", "network": "gru"}, "experiment=paper network=gru"),
        ({"network": {"_target_": "mlp", "hidden": 4}}, "network=mlp network.hidden=4"),
        ({"network.hidden": 4, "network": "mlp"}, "network=mlp network.hidden=4"),
        ({"model": {"learn_noise": False}}, "model.learn_noise=false"),
        ({"model": {"streams": {"video": {"noise": 1}}}}, "+model.streams.video.noise=1"),
        ({"trainer": {"max_steps": 5, "precision": 64}}, "+trainer={max_steps:5,precision:64}"),
        ({"augmentation": None, "features": ("a.b",)}, "augmentation=null features=[a.b]"),
        ({"~network.hidden": None}, "~network.hidden"),
    ],
)
def test_python_arguments_mean_what_the_overrides_do(arguments, line):
    assert settings("train", **arguments) == OmegaConf.to_object(compose("train", line.split()))


def test_text_and_objects_arrive_as_they_are():
    frame, tracker = pd.DataFrame({"time": [0]}), {"name": "jpdaf", "smooth": False}
    found = settings("track", input=frame, rig=Path("${a}"), audio=["???", "b"], tracker=tracker)
    assert found["input"] is frame
    assert (found["rig"], found["audio"], found["output"]) == ("${a}", ["???", "b"], None)
    assert found["tracker"] == settings("track", tracker="jpdaf")["tracker"] | tracker


def test_another_network_gets_none_of_the_defaults_arguments():
    own = {"_target_": "mine.Network", "width": 3}
    assert settings("train", network=own)["network"] == own


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sed": 1}, "did you mean 'seed'"),
        ({"batch": {"sise": 1}}, "did you mean 'batch.size'"),
        ({"data": {"path": "x"}}, "choose data=tables"),
        ({"network": "mpl"}, "network: expected one of .*mlp"),
        ({"batch": 4}, "batch: expected a dict"),
        ({"seed": 1.5}, "seed: expected a whole number"),
        ({"optimizer": {"lr": float("nan")}}, "optimizer.lr: expected a number"),
        ({"tracker": "jpdaf"}, "tracker"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        settings("train", **arguments)


def test_a_callers_own_hydra_is_left_alone(tmp_path):
    (tmp_path / "train.yaml").write_text("mine: 1")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert settings("train", network="gru", objective="kl")["seed"] == 0
        assert hydra.compose("train") == {"mine": 1}
