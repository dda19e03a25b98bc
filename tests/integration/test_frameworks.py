"""The recipes of docs/frameworks.md, and checkpoints of stock models that hold our modules."""

import re

import pytest
import torch
from helpers import ROOT, close, fingerprint
from problems import accuracy, fit
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tkernel_torch import TKernelHead, TKernelLayer, load_into

BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/frameworks.md").read_text(), re.S)
WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abcdefghi"]
SMALL = {
    "vocab_size": len(WORDS),
    "hidden_size": 16,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
    "intermediate_size": 16,
    "initializer_range": 0.3,
    "pad_token_id": 0,
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(lightning|torch)")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the block of the page that holds some text, with the names that it takes as given."""
    monkeypatch.chdir(tmp_path)
    names = {"torch": torch, "nn": nn, "TKernelLayer": TKernelLayer, "load_into": load_into}

    def run(text, **given):
        (block,) = (block for block in BLOCKS if text in block)
        names.update(given)
        exec(block, names)
        return names

    return run


def test_a_plain_loop_and_lightning(run):
    y = torch.randint(10, (1500,))
    x = torch.randn(10, 28, 28)[y] + 2 * torch.randn(1500, 28, 28)
    names = run("learns here", loader=DataLoader(TensorDataset(x[300:], y[300:]), 32))
    assert accuracy(names["model"], x[:300], y[:300]) > 0.95
    assert accuracy(run("lightning.Trainer")["module"].net.eval(), x[:300], y[:300]) > 0.95


def test_freezing_schedules_and_regression(run):
    x = torch.randn(2000, 8)
    y = 50 * x[:, :1] * x[:, 1:2]
    model = run("mse_loss", loader=DataLoader(TensorDataset(x, y), 50))["model"].eval()
    assert nn.functional.mse_loss(model(x), y) < 0.2 * y.var()
    before = fingerprint(model[-1])
    run("requires_grad_(False)")
    assert fingerprint(model[-1]) == before


def test_lora(run):
    import transformers as t

    stock = t.BertForSequenceClassification(t.BertConfig(**SMALL, num_labels=3))
    model, tokens = (
        run("get_peft_model", model=stock, classes="xyz")["model"],
        torch.randint(5, 14, (300, 1)),
    )
    optimiser, labels = torch.optim.AdamW(model.parameters()), (tokens[:, 0] - 5) // 3
    for _ in range(40):
        optimiser.zero_grad()
        model(tokens, labels=labels).loss.backward()
        optimiser.step()
    assert (model.eval()(tokens).logits.argmax(1) == labels).all()


def test_segmentation(run):
    images = torch.randn(40, 3, 24, 24)
    masks = (images[:, 0] > 0) + 2 * (images[:, 1] > 0)
    ignored = masks.masked_fill(torch.rand(masks.shape) < 0.5, 255)
    batches, scores = list(zip(images.split(2), ignored.split(2), strict=True)), []
    for last in TKernelLayer, lambda width, classes, dim: nn.Conv2d(width, classes, 1):
        torch.manual_seed(0)
        model = run("masks", images_and_masks=batches, TKernelLayer=last)["model"]
        scores.append(accuracy(model.eval(), images, masks))
    assert scores[0] > scores[1] + 0.2


@pytest.mark.parametrize("name", ["test_resnet", "levit_128s"])
def test_torchvision_and_timm(run, name):
    from timm.utils import ModelEmaV3

    names = run("torchvision", timm_name=name)
    model, x = names["model"], torch.randn(2, 3, *[224 if "levit" in name else 32] * 2)
    assert isinstance(names["resnet"].fc, TKernelLayer)
    ema, optimiser = ModelEmaV3(model, decay=0.0), torch.optim.SGD(model.parameters())
    nn.functional.cross_entropy(model(x), torch.tensor([0, 1])).backward()
    optimiser.step()
    ema.update(model)
    close(ema.module(x), model.eval()(x), 1e-3)
    assert model(x).shape == (2, 10)


@pytest.mark.parametrize("kind", ["bert", "roberta", "llama"])
def test_transformers(run, kind):
    import transformers as t

    tokenizer = t.BertTokenizer({word: i for i, word in enumerate(WORDS)})
    if kind != "bert":
        tokenizer.model_input_names = ["input_ids", "attention_mask"]
        tokenizer.init_kwargs["model_input_names"] = tokenizer.model_input_names
    tokenizer.save_pretrained("base")
    t.AutoModel.from_config(t.AutoConfig.for_model(kind, **SMALL)).save_pretrained("base")
    labels, classes = torch.randint(3, (800,)).tolist(), ["x", "y", "z"]
    texts = [" ".join(WORDS[5 + 3 * y + i] for i in torch.randint(3, (6,))) for y in labels]
    data = [{**tokenizer(text), "labels": y} for text, y in zip(texts, labels, strict=True)]
    text_labels = [classes[y] for y in labels]
    run("Trainer(model", base="base", classes=classes, data=data, texts=texts[:50])
    answers = [answer["label"] for answer in run("pipeline(")["answers"]]
    assert sum(a == b for a, b in zip(answers, text_labels, strict=False)) >= 43
    with pytest.raises(RuntimeError, match="mismatch"):
        t.AutoModelForSequenceClassification.from_pretrained("trained")
    if kind == "bert":
        names = run("def embed", texts=texts, text_labels=text_labels)
        assert (names["head"].predict(names["embed"](texts)) == text_labels).mean() > 0.9


@pytest.mark.parametrize("shard_size", ["1GB", "2KB"])
def test_a_head_in_a_stock_model(tmp_path, shard_size):
    import transformers as t

    config, tokens = t.BertConfig(**SMALL, num_labels=3), torch.randint(5, 14, (40, 6))
    model = t.BertForTokenClassification(config).eval()
    batches = [({"input_ids": part}, (part - 5) // 3) for part in tokens.split(10)]
    head = TKernelHead(classes=["x", "y", "z"], in_features=16, effort=0.05)
    model.classifier = fit(head, batches, backbone=lambda x: model.bert(**x).last_hidden_state)
    model.save_pretrained(tmp_path, max_shard_size=shard_size)
    loaded = load_into(t.BertForTokenClassification(config).eval(), tmp_path)
    close(loaded(tokens).logits, model(tokens).logits, 0)
    assert loaded.classifier.classes == head.classes
    with pytest.raises(RuntimeError, match="mismatch"):
        t.BertForTokenClassification.from_pretrained(tmp_path)


def test_an_image_transformer(tmp_path):
    import transformers as t

    config = t.ViTConfig(**SMALL, image_size=8, patch_size=4)
    model, x = t.ViTForImageClassification(config).eval(), torch.randn(2, 3, 8, 8)
    model.classifier = TKernelLayer(16, 2).eval()
    model.classifier.weight.detach()[:, :4].normal_()
    model.save_pretrained(tmp_path)
    close(
        load_into(t.ViTForImageClassification(config).eval(), tmp_path)(x).logits,
        model(x).logits,
        0,
    )


def test_a_checkpoint_that_does_not_fit_changes_nothing(tmp_path):
    def stock(width=8):
        return nn.Sequential(nn.Linear(4, width), nn.Linear(width, 3))

    model, saved = stock(), stock(9)
    before = fingerprint(model)
    with pytest.raises(ValueError, match="holds no TKernelLayer"):
        load_into(model, saved.state_dict())
    saved[1] = TKernelLayer(9, 3, step=0.3, components=4)
    with pytest.raises(ValueError, match=r"differ in 2 entries, such as 0\.bias"):
        load_into(model, saved.state_dict())
    with pytest.raises(FileNotFoundError, match="no file"):
        load_into(model, tmp_path)
    assert fingerprint(model) == before
    wrapped = {f"module.{key}": value for key, value in saved.state_dict().items()}
    assert fingerprint(load_into(stock(9), wrapped)) == fingerprint(saved)


def test_from_pretrained_on_a_class_with_a_head_names_load_into(tmp_path):
    import transformers as t

    class Model(t.BertForSequenceClassification):
        def __init__(self, config):
            super().__init__(config)
            self.classifier = TKernelHead(2)

    model, x = Model(t.BertConfig(**SMALL)), torch.randn(60, 16)
    model.bert.save_pretrained(tmp_path / "base")
    fit(model.classifier, x, (x[:, 0] > 0).long())
    model.save_pretrained(tmp_path / "whole")
    for folder in ("whole", "base"):
        with pytest.raises(ValueError, match="load_into"):
            Model.from_pretrained(tmp_path / folder)
