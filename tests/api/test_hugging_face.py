"""Datasets, collators and models of transformers, peft and timm, as they are."""

import tempfile

import datasets
import peft
import pytest
import timm
import torch
import transformers
from pytest import approx
from torch.nn import functional as F

import fedepo
from fedepo.objectives.neural.gradients import forward

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefg"]
TOKENIZER = transformers.BertTokenizer(vocab={word: at for at, word in enumerate(WORDS)})
SMALL = {
    "vocab_size": len(WORDS),
    "hidden_size": 8,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 8,
    "initializer_range": 0.3,
}

pytestmark = pytest.mark.filterwarnings("error::UserWarning:fedepo")


@pytest.fixture(autouse=True)
def seeded_and_in_small_chunks(monkeypatch):
    monkeypatch.setattr(forward, "_FUSED_BYTES", 1)
    monkeypatch.setattr(forward, "_MIXED_BYTES", 1)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def texts(count, **columns):
    """Tokenised, with the raw text still there. Other columns are functions of the tokens."""
    text = [" ".join("abcdefg"[row % 3 :][: 1 + row % 5]) for row in range(count)]
    tokens = TOKENIZER(text, return_token_type_ids=False)
    made = {key: list(map(make, tokens["input_ids"])) for key, make in columns.items()}
    return datasets.Dataset.from_dict({"text": text, **tokens, **made})


def train(model, clients, collate, loss=None, **options):
    options = {"backend": "local", "rounds": 2, "algorithm": fedepo.FedAvg(0.05)} | options
    return fedepo.train(model, clients, loss, collate_fn=collate, **options)


@torch.no_grad()
def assert_the_models_own(result, clients, collate, accuracy=None):
    for client, data in zip(result.clients, clients, strict=True):
        batch = collate(list(data.remove_columns("text")))
        outputs = result.model(**batch)
        assert client.train_loss == approx(outputs.loss.item(), rel=1e-5)
        if accuracy:
            assert client.train_accuracy == approx(accuracy(outputs.logits, batch["labels"]))


def share_right(logits, labels):
    return (logits.argmax(-1) == labels)[labels != -100].double().mean().item()


def lora_classifier(**sizes):
    model = transformers.BertForSequenceClassification(transformers.BertConfig(**SMALL | sizes))
    return peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS", r=2))


def labelled():
    clients = [texts(count, label=lambda ids: ids[1] % 2) for count in (3, 11)]
    return clients, transformers.DataCollatorWithPadding(TOKENIZER)


@pytest.mark.parametrize("loss", [None, "model", lambda o, y: F.cross_entropy(o.logits, y)])
def test_lora_on_a_dataset_with_a_collator(loss):
    model, (clients, collate) = lora_classifier(), labelled()
    result = train(model, clients, collate, loss)
    assert_the_models_own(result, clients, collate, share_right)
    for before, after in zip(model.parameters(), result.model.parameters(), strict=True):
        assert torch.equal(before, after) != before.requires_grad


class Receipt:
    """Makes a folder whenever it is unpickled."""

    def __init__(self, parent):
        self.parent = parent

    def __deepcopy__(self, memo):
        return self

    def __reduce__(self):
        return tempfile.mkdtemp, (None, "receipt", self.parent)


@pytest.mark.usefixtures("ray_cluster")
def test_lora_on_an_actor_that_gets_the_frozen_weights_once(monkeypatch, tmp_path):
    monkeypatch.undo()  # an actor has the usual chunks, and dropout is drawn by chunk
    arguments = lora_classifier(), *labelled()
    arguments[0].get_input_embeddings().receipt = Receipt(tmp_path)
    placed = train(*arguments, backend="ray", actors=1)
    assert placed.w == approx(train(*arguments).w, abs=1e-6)
    assert len(list(tmp_path.iterdir())) == 1


def test_frozen_weights_are_in_no_round_and_no_checkpoint_but_are_loaded(monkeypatch, tmp_path):
    monkeypatch.setattr("fedepo.report.run_report._plots", lambda *_: [])
    model, (clients, collate) = lora_classifier(vocab_size=10_000), labelled()
    result = train(model, clients, collate, algorithm=fedepo.EPOALPlus(), out=tmp_path)
    frozen = model.get_input_embeddings().weight.nbytes
    assert 0 < result.history["bytes"][-1] < frozen / 10
    assert max(file.stat().st_size for file in tmp_path.glob("checkpoint-*")) < frozen / 10
    loaded = fedepo.load(tmp_path, model=lora_classifier(vocab_size=10_000)).model
    batch = collate(list(clients[1].remove_columns("text")))
    assert loaded(**batch).loss.item() == approx(result.clients[1].train_loss, rel=1e-5)


def test_a_collator_may_tokenise_the_text():
    def collate(samples):
        batch = TOKENIZER([each["text"] for each in samples], padding=True, return_tensors="pt")
        return batch, torch.tensor([each["label"] for each in samples])

    model, (clients, padding) = lora_classifier(), labelled()
    raw = [each.select_columns(["text", "label"]) for each in clients]
    assert train(model, raw, collate).losses == approx(train(model, clients, padding).losses)


def causal():
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(**SMALL))
    collate = transformers.DataCollatorForLanguageModeling(TOKENIZER, mlm=False)
    return model, [texts(2), texts(13)], collate


@pytest.mark.parametrize("loss", [None, "model"])
def test_a_causal_models_loss_is_the_mean_over_real_tokens(loss):
    model, clients, collate = causal()
    result = train(model, clients, collate, loss)
    assert_the_models_own(result, clients, collate, lambda o, y: share_right(o[:, :-1], y[:, 1:]))


def test_a_causal_models_gradient_does_not_depend_on_the_chunks():
    model, (_, data), collate = causal()
    result = train(model, [data], collate, "model", rounds=1)
    model(**collate(list(data.remove_columns("text")))).loss.backward()
    stepped = torch.cat([(each.data - 0.05 * each.grad).flatten() for each in model.parameters()])
    assert result.w == approx(stepped.numpy(), abs=1e-6)


def test_cross_entropy_on_unshifted_labels_is_pointed_out():
    with pytest.warns(UserWarning, match='learns to copy.*loss="model"'):
        train(*causal(), "cross-entropy", rounds=0)


@pytest.mark.parametrize("loss", ["cross-entropy", "model"])
def test_a_tag_for_each_token(loss):
    model = transformers.BertForTokenClassification(transformers.BertConfig(num_labels=3, **SMALL))
    clients = [texts(count, labels=lambda ids: [each % 3 for each in ids]) for count in (2, 13)]
    collate = transformers.DataCollatorForTokenClassification(TOKENIZER)
    assert_the_models_own(train(model, clients, collate, loss), clients, collate, share_right)


def test_a_model_that_needs_its_labels_to_decode():
    config = transformers.T5Config(
        vocab_size=12, d_model=8, d_kv=4, d_ff=8, num_layers=1, decoder_start_token_id=0
    )
    clients = [texts(count, labels=lambda ids: ids[1::2]) for count in (2, 13)]
    collate = transformers.DataCollatorForSeq2Seq(TOKENIZER)
    result = train(transformers.T5ForConditionalGeneration(config), clients, collate)
    assert_the_models_own(result, clients, collate, share_right)


def test_targets_under_other_names():
    model = transformers.BertForQuestionAnswering(transformers.BertConfig(**SMALL))
    clients = [texts(9, start_positions=lambda ids: 1, end_positions=lambda ids: len(ids) - 1)]
    collate = transformers.DataCollatorWithPadding(TOKENIZER, "max_length", max_length=8)
    assert_the_models_own(train(model, clients, collate), clients, collate)


def test_random_masks_repeat_with_the_seed():
    model = transformers.BertForMaskedLM(transformers.BertConfig(**SMALL))
    collate = transformers.DataCollatorForLanguageModeling(TOKENIZER, mlm_probability=0.3)
    first, again = (train(model, [texts(12)], collate, batch_size=2) for _ in range(2))
    assert first.status == "round-limit" and first.clients == again.clients


def test_generalize_and_a_folder(tmp_path):
    model, clients, collate = causal()
    result = train(
        model, clients, collate, generalize=True, l2=0, shrinkage=0, out=tmp_path / "run"
    )
    assert_the_models_own(result, clients, collate)


def test_a_timm_model(monkeypatch):
    monkeypatch.undo()
    model = timm.create_model("test_resnet", num_classes=3)
    data = [(torch.randn(count, 3, 32, 32), torch.arange(count) % 3) for count in (4, 6)]
    images = [datasets.Dataset.from_dict({"image": x, "label": y}) for x, y in data]
    result = train(model, images, None, rounds=1)
    expected = [F.cross_entropy(result.model(x), y).item() for x, y in data]
    assert result.losses == approx(expected, rel=1e-4)
