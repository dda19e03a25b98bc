import copy

import numpy as np
import pytest
import torch
from helpers import close, fingerprint
from oracle import Oracle
from problems import accuracy, feed, problem
from sklearn.decomposition import PCA
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch._auto.hyperparameters import Hyperparameters
from tkernel_torch._auto.search.budget import Budget
from tkernel_torch._auto.search.columns import Columns
from tkernel_torch._math import dual

X, Y = problem(1500)
TEST_X, TEST_Y = problem(2000, seed=1)


def whitening(params, x):
    view = Columns(x, params.components, robust=True).view(params.columns)
    return view.for_raw_rows(view.whitening(params))


@pytest.mark.parametrize(
    "settings",
    [{}, {"rest_weight": 0.7}, {"loss": "cross_entropy"}, {"kernel": "powers", "degree": 7}],
)
def test_a_trial_is_the_method_itself(settings):
    params = Hyperparameters(5, 3, "monomial", step=0.3)._replace(**settings)
    model = params.model(4, X.double(), whitening(params, X[:200].double()))
    points, kernel = model.input_map(X[:200].double())[None], params.make_kernel(12)
    y, weight = nn.functional.one_hot(Y[40:200]).double(), 0.5 + torch.rand(160).double()
    own, gamma = dual.gram_matrices(kernel, points[:, 40:]), params.gamma() * weight[None, :, None]
    means = dual.averaged_coefficients(own, kernel.peak, y[None], gamma, params.make_loss(), [1, 2])
    forth = torch.arange(160)
    back = forth.flip(0) if params.loss == "squared" else forth
    for order, mean in zip((forth, torch.cat([back, forth])), means, strict=True):
        model.restart_average()
        model.update(X[40 + order], Y[40 + order], weight[order])
        close(kernel.between(points[0, :40], points[0, 40:]) @ mean[0], model(X[:40]), 1e-8)


def test_the_sum_of_kernels_equals_a_plain_loop(basis, device, tmp_path):
    x, y = X[:150].double(), nn.functional.one_hot(Y[:150]).double()
    params, like = Hyperparameters(3, 2, basis, rest_weight=0.7), x.to(device)
    model = params.model(4, like, whitening(params, x))
    points = model.input_map(like).cpu().numpy()
    first, rest = points[:, :4], points[:, 4:]
    gram = Oracle(4).kernel(2, (first @ first.T).clip(-1, 1)) + 0.7 * rest @ rest.T
    amounts, online = np.zeros((2, 150, 4))
    for i in range(150):
        online[i] = gram[i] @ amounts
        amounts[i] = (y[i].numpy() - online[i]) / gram[i, i]
    close(
        torch.cat(
            [model.update(x[part], y[part]) for part in np.split(np.arange(150), [140, 145])]
        ),
        online,
    )
    model.add_outputs(1)
    model.save(tmp_path / "model")
    mean = gram @ (amounts * np.arange(150, 0, -1)[:, None] / 151)
    for twin in (model, TKernelSGD.load(tmp_path / "model"), copy.deepcopy(model)):
        close(twin(x)[:, :4], mean)
    scaled = ((x - x.mean(0)) / (x.amax(0) - x.amin(0))).numpy()
    left_out = scaled - PCA(3).fit(scaled).inverse_transform(PCA(3).fit_transform(scaled))
    close(rest[:, :-1] / (1 + rest[:, -1:]), left_out / np.sqrt((left_out**2).sum(1).mean()))


def test_batches_of_one_seven_and_everything(device):
    heads = [TKernelHead(3, warmup=200, device=device, dtype=torch.float64) for _ in range(3)]
    keep = (Y < 3) | (torch.arange(1500) > 300)
    online = [
        feed(head, X[keep], Y[keep], size) for head, size in zip(heads, (1, 7, 1500), strict=True)
    ]
    for head, logits in zip(heads[:2], online, strict=False):
        assert head.settings == heads[2].settings
        close(head(TEST_X), heads[2](TEST_X), 1e-5)
        close(logits, online[2], 1e-5)
    assert heads[0].out_features == 4
    assert accuracy(heads[0], TEST_X, TEST_Y) > 0.85


def test_it_predicts_sensibly_early_on_and_forward_changes_nothing():
    head = TKernelHead(4)
    feed(head, X[:300], Y[:300], 50)
    before = fingerprint(head)
    assert accuracy(head, TEST_X, TEST_Y) > 0.8
    assert fingerprint(head) == before


@pytest.mark.parametrize("rows", [0, 100, 400, 1300])
def test_saving_and_resuming_at_any_stage(tmp_path, rows):
    head = TKernelHead(4, warmup=200, effort=0.05)
    head.update(X[:rows], Y[:rows])
    head.save(tmp_path / "head", resumable=True)
    parent = nn.Sequential(TKernelHead(4, warmup=200, effort=0.05))
    parent.load_state_dict(nn.Sequential(head).state_dict())
    twins = [TKernelHead.load(tmp_path / "head"), parent[0], copy.deepcopy(head)]
    expected = head.update(TEST_X, TEST_Y)
    for twin in twins:
        close(twin.update(TEST_X, TEST_Y), expected, 0)
        close(twin(X), head(X), 0)
    with pytest.raises(ValueError, match=r"TKernelHead\.load"):
        TKernelSGD.load(tmp_path / "head")


@pytest.mark.parametrize("n", [1000, 12_000])
@pytest.mark.parametrize("method", ["fit", "update"])
def test_logits_are_calibrated(n, method):
    head, (x, y) = TKernelHead(4), problem(6000, noise=1.2, seed=1)
    getattr(head, method)(*problem(n, noise=1.2))
    confidence = head.predict_proba(x).amax(1).mean().item()
    assert confidence == pytest.approx(accuracy(head, x, y), abs=0.06 if n < 2048 else 0.03)


@pytest.mark.parametrize("seed", range(2))
def test_no_other_temperature_suits_many_classes_much_better(seed):
    generator, y = torch.Generator().manual_seed(seed), torch.arange(13_000) % 500
    centres = 0.45 * torch.randn(500, 128, generator=generator)
    x = centres[y] + torch.randn(len(y), 128, generator=generator)
    x *= torch.arange(1, 129) ** -0.25
    head = TKernelHead(500).fit(x[:10_000], y[:10_000], generator=generator, progress=False)
    logits, y = head(x[10_000:]), y[10_000:]
    losses = [nn.functional.cross_entropy(s * logits, y) for s in torch.linspace(0.6, 1.6, 21)]
    assert nn.functional.cross_entropy(logits, y) < min(losses) + 0.06


@pytest.mark.parametrize(
    ("n", "width", "classes", "least"),
    [(20, 2048, 2, 0.9), (1, 3, 2, 0.4), (4000, 32, 400, 0.9), (200_000, 2, 2, 0.9)],
)
def test_the_rule_copes_with_extreme_shapes(n, width, classes, least):
    centres = (
        torch.randn(classes, width)
        if classes > 2
        else torch.stack([torch.ones(width), -torch.ones(width)])
    )
    y = torch.arange(n + 500) % classes
    x, order = centres[y] + 0.7 * torch.randn(n + 500, width), y[:n].argsort()
    head = TKernelHead(classes, effort=0.1).fit(x[order], y[order], progress=False)
    assert accuracy(head, x[n:], y[n:]) >= least


def test_effort_buys_a_larger_model():
    sizes = [
        Budget(60_000, 10, effort).largest(Hyperparameters(), 784, None).components
        for effort in (0.3, 1, 4)
    ]
    assert sizes[0] < sizes[1] < sizes[2]


def test_in_a_half_precision_network_from_the_first_step(device):
    net = nn.Sequential(nn.Linear(12, 16), nn.Unflatten(1, (4, 2, 2)), TKernelHead(4, warmup=64))
    net, x, y = (
        net.to(device, torch.bfloat16),
        X[:100].to(device, torch.bfloat16),
        Y[:100].to(device),
    )
    for step in range(2):
        features = net[:2](x)
        loss = cross_entropy(net[2](features), y)
        with torch.autocast(device, torch.bfloat16):
            net[2].update(features, y)
        loss.backward()
        assert (net[0].weight.grad.abs().sum() > 0) == (step == 1)
    assert not any(
        buffer.requires_grad or buffer.dtype == torch.bfloat16 for buffer in net[2].buffers()
    )


@pytest.mark.parametrize("as_loader", [True, False])
def test_a_backbone_runs_once_per_row_in_eval_mode_and_is_put_back(as_loader):
    backbone, seen = nn.Sequential(nn.Dropout(0.9), nn.BatchNorm1d(12).eval()), []
    backbone[0].register_forward_hook(
        lambda m, x, _: seen.append((len(x[0]), m.training, torch.is_grad_enabled()))
    )
    data = (DataLoader(TensorDataset(X, Y), 64),) if as_loader else (X, Y)
    head = TKernelHead(4, effort=0.05).fit(*data, backbone=backbone, progress=False)
    assert sum(rows for rows, *_ in seen) == 1500
    assert {tuple(state) for _, *state in seen} == {(False, False)}
    assert [module.training for module in backbone.modules()] == [True, True, False]
    assert accuracy(head, TEST_X, TEST_Y) > 0.9


def test_fit_goes_on_from_a_stream_until_reset():
    head = TKernelHead(4)
    head.update(X[:100], Y[:100])
    head.fit(X[100:400], Y[100:400], 2, progress=False)
    settings = head.settings
    assert head.samples_seen == 700
    head.fit(X[400:], Y[400:], 1, progress=False)
    assert (head.samples_seen, head.settings) == (1800, settings)
    head.reset()
    assert fingerprint(head) == fingerprint(TKernelHead(4))


@pytest.mark.parametrize(
    "drift", [lambda x: x + 3, lambda x: 3 + 4 * (x - 3), lambda x: 3 + (x - 3) / 4]
)
def test_a_further_fit_follows_other_features(drift):
    head = TKernelHead(4, effort=0.05).fit(X[:600], Y[:600], progress=False)
    before = accuracy(head, TEST_X, TEST_Y)
    head.fit(drift(X), Y, progress=False)
    assert accuracy(head, drift(TEST_X), TEST_Y) > before - 0.02


@pytest.mark.parametrize("rows", [10, 300])
def test_bad_input_loses_nothing(rows):
    head = TKernelHead(4, warmup=100)
    head.update(X[:rows], Y[:rows])
    before, last = fingerprint(head), torch.arange(1500) == 1499
    for x, y, message in [
        (X.masked_fill(last[:, None], torch.nan), Y, "Row 1499"),
        (X, Y.masked_fill(last, -1), "label -1"),
        (X, Y.masked_fill(last, 10**6), "add_outputs"),
        (X, Y.float(), "integer class labels"),
        (X[:, :5], Y, "5 features"),
        (X, Y[1:], "one target per row"),
    ]:
        for call in (head.update, head.fit):
            with pytest.raises((ValueError, TypeError), match=message):
                call(x, y)
    state = head.state_dict()
    for change in (
        {"model.steps": torch.tensor(-1)},
        {"gain": torch.ones(3)},
        {"choice": torch.ones(2)},
    ):
        with pytest.raises(ValueError, match="damaged"):
            head.load_state_dict(state | change)
    assert fingerprint(head) == before


def test_export_and_compile():
    head = TKernelHead(4).fit(X[:300], Y[:300], progress=False)
    program = torch.export.export(
        copy.deepcopy(head), (X[:8].clone(),), dynamic_shapes=({0: torch.export.Dim("n")},)
    )
    close(program.module()(X), head(X), 1e-3)
    torch.compiler.reset()
    close(torch.compile(head, fullgraph=True, backend="eager")(X), head(X), 1e-3)


def test_without_validation_a_head_learns_the_same_and_passes_over_what_it_cannot_know(device):
    arguments = {"warmup": 200, "effort": 0.02, "device": device, "dtype": torch.float64}
    heads = [TKernelHead(4, validate=validate, **arguments) for validate in (True, False)]
    online = [feed(head, X, Y, 50) for head in heads]
    close(*online)
    close(heads[0](X), heads[1](X))
    before = heads[1](X, average=False)
    heads[1].update(X[:3], torch.tensor([-100, 4, 1]), torch.tensor([1.0, 1, 0]))
    close(heads[1](X, average=False), before)
    padded = TKernelHead(4, validate=False, **arguments)
    feed(padded, X, Y.masked_fill(torch.arange(1500) % 3 == 0, -100), 50)
    assert accuracy(padded, TEST_X, TEST_Y) > 0.85


def test_what_a_custom_map_gives_is_checked_in_a_stream():
    class Root(nn.Module):
        def forward(self, x):
            return (x + 10).sqrt()

    head = TKernelHead(4, input_map=Root(), warmup=64, effort=0.01)
    head.update(X[:100], Y[:100])
    before = fingerprint(head)
    with pytest.raises(ValueError, match="input_map"):
        head.update(X[:3] - 100, Y[:3])
    assert fingerprint(head) == before
