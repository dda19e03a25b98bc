"""The head inside models of transformers and timm, as docs/frameworks.md tells."""

import re

import pytest
import torch
from helpers import ROOT, in_a_new_process

BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/frameworks.md").read_text(), re.S)
SMALL = {
    "transformers": """
        import torch, transformers as t
        torch.manual_seed(0)
        config = t.BertConfig(
            vocab_size=9, hidden_size=16, num_hidden_layers=1, num_attention_heads=2,
            intermediate_size=16, initializer_range=0.3,
        )
        t.BertModel(config).save_pretrained(base := "base")
        x = torch.randint(3, (600, 1)).expand(-1, 4) * 3 + torch.randint(3, (600, 4))
        y, classes = x[:, 0] // 3, ["a", "b", "c"]
        data = [{"input_ids": a, "labels": b} for a, b in zip(x, y)]
        answer = lambda: model.eval()(x).logits
    """,
    "timm": """
        import torch
        torch.manual_seed(0)
        base, y = "test_resnet", torch.randint(3, (200,))
        x = torch.randn(200, 3, 32, 32) + torch.eye(3)[y, :, None, None]
        loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), 50)
        answer = lambda: model.eval()(x)
    """,
}


@pytest.mark.parametrize(("library", "first"), [("transformers", 0), ("timm", 2)])
def test_swap_train_save_and_reload(library, first, tmp_path):
    start = f"import os; os.chdir({str(tmp_path)!r})\n" + re.sub(r"\n {8}", "\n", SMALL[library])
    train, reload = (b.replace("pretrained=True", "pretrained=False") for b in BLOCKS[first:][:2])
    in_a_new_process(f"{start}\n{train}\ntorch.save((answer().detach(), y), 'before')")
    in_a_new_process(f"{start}\n{reload}\ntorch.save(answer().detach(), 'after')")
    before, y = torch.load(tmp_path / "before")
    assert torch.equal(before, torch.load(tmp_path / "after"))
    assert (before.argmax(1) == y).float().mean() > 0.9


def test_from_pretrained_names_the_way_that_works(tmp_path):
    import transformers as t

    from tkernel_torch import TKernelHead

    class Model(t.BertForSequenceClassification):
        def __init__(self, config):
            super().__init__(config)
            self.classifier = TKernelHead(2)

    config = t.BertConfig(
        vocab_size=9, hidden_size=8, num_hidden_layers=1, num_attention_heads=2, intermediate_size=8
    )
    t.BertModel(config).save_pretrained(tmp_path / "base")
    model, x = Model(config), torch.randn(60, 8)
    model.classifier.fit(x, (x[:, 0] > 0).long())
    model.save_pretrained(tmp_path / "whole")
    for folder in ("whole", "base"):
        with pytest.raises(ValueError, match="load_state_dict"):
            Model.from_pretrained(tmp_path / folder)
