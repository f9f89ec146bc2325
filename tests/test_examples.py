"""The scripts in examples/, in one process and with tiny models in place of the downloads."""

import contextlib
import importlib
from functools import partial
from pathlib import Path

import pytest
import timm
import torch
import transformers

import fedepo


@pytest.fixture
def table_of(monkeypatch, capsys):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "examples")
    monkeypatch.setattr(fedepo, "cluster", contextlib.nullcontext)
    monkeypatch.setattr(fedepo, "train", partial(fedepo.train, backend="local"))

    def run(script):
        with torch.random.fork_rng():
            importlib.import_module(script).main(rounds=1, scale=0.05)
        return [line.split() for line in capsys.readouterr().out.splitlines()[-6:]]

    return run


def assert_ends_in_the_worst(table):
    algorithms, *clients, worst = table
    assert algorithms == ["epo-al-plus", "fedavg"] * 3 and worst[0] == "worst"
    columns = list(zip(*(map(float, row[1:]) for row in clients), strict=True))
    assert list(map(float, worst[1:])) == [*map(min, columns[:2]), *map(max, columns[2:])]


def test_lora_titles(table_of, monkeypatch):
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "the", "of"]
    tokenizer = transformers.DistilBertTokenizer(vocab={word: at for at, word in enumerate(words)})
    config = transformers.DistilBertConfig(
        vocab_size=len(words), dim=4, hidden_dim=4, n_heads=1, num_labels=3
    )
    model = transformers.DistilBertForSequenceClassification(config)
    monkeypatch.setattr("transformers.AutoTokenizer.from_pretrained", lambda name: tokenizer)
    monkeypatch.setattr(
        "transformers.AutoModelForSequenceClassification.from_pretrained", lambda *_, **__: model
    )
    assert_ends_in_the_worst(table_of("lora_titles"))


@pytest.mark.usefixtures("fashion_mnist")
def test_resnet_cameras(table_of, monkeypatch):
    model = timm.create_model("test_resnet", num_classes=10)
    monkeypatch.setattr(timm, "create_model", lambda *_, **__: model)
    assert_ends_in_the_worst(table_of("resnet_cameras"))
