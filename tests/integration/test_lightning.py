import lightning
import pytest
import torch
from helpers import close
from problems import accuracy, problem
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from tkernel_torch import TKernelHead

X, Y = problem(1500)
TEST_X, TEST_Y = problem(2000, seed=1)


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.backbone, self.head = nn.Linear(12, 12), TKernelHead(4, warmup=256)

    def forward(self, x):
        return self.head(self.backbone(x))

    def training_step(self, batch, _):
        features = self.backbone(batch[0])
        loss = cross_entropy(self.head(features), batch[1])
        self.head.update(features, batch[1])
        return loss

    def validation_step(self, batch, _):
        self.log("loss", cross_entropy(self(batch[0]), batch[1]))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_inside_lightning(tmp_path):
    model, loader = Classifier(), DataLoader(TensorDataset(X, Y), 100)
    start = model.backbone.weight.clone()
    trainer = lightning.Trainer(
        accelerator="cpu",
        precision="bf16-mixed",
        max_epochs=2,
        logger=False,
        default_root_dir=tmp_path,
        enable_progress_bar=False,
    )
    trainer.fit(model, loader, loader)
    loaded = Classifier.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    close(loaded(TEST_X), model(TEST_X), 0)
    assert not torch.equal(start, model.backbone.weight)
    assert accuracy(loaded, TEST_X, TEST_Y) > 0.85
