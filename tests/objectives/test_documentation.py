import re
from pathlib import Path

import torch

import fedepo

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "models.md").read_text(encoding="utf-8")
(LORA,) = re.findall(r"```python\n(.*?)```", (DOCS / "pretrained.md").read_text("utf-8"), re.DOTALL)
TRAINING, FACTORY = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
(SCENARIO,) = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


def test_the_training_example_serves_the_small_client():
    names = {}
    with torch.random.fork_rng():
        exec(TRAINING, names)
    city, village = names["result"].clients
    assert city.test_accuracy is None
    assert village.test_accuracy > 0.65


def test_the_lora_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fedepo.report.run_report._plots", lambda *_: [])
    names = {}
    with torch.random.fork_rng():
        exec(LORA, names)
    assert len(names["result"].w) == names["model"].get_nb_trainable_parameters()[0]


def test_the_factory_example_learns(tmp_path):
    (tmp_path / "nets.py").write_text(FACTORY)
    (tmp_path / "own.toml").write_text(SCENARIO)
    result = fedepo.run(tmp_path / "own.toml", overrides={"engine.backend": "local"})
    assert result.model[1].out_features == 16
    assert min(client.test_accuracy for client in result.clients) > 0.85
