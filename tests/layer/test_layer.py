"""`TKernelLayer`: what it learns, when it learns, and PyTorch's features."""

import copy
import io
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, close, fingerprint, in_a_new_process
from problems import accuracy, problem
from simulated_cuda import simulated_cuda
from torch import nn
from torch.nn import functional as F
from torch.optim.swa_utils import AveragedModel
from torch.utils.checkpoint import checkpoint

from tkernel_torch import TKernelLayer, load_into
from tkernel_torch._layer import function, state

X, Y = problem(3200)
TEST = problem(1000, seed=1)
BATCHES = list(zip(X.split(64), Y.split(64), strict=True))


def train(net, batches=BATCHES, loss=F.cross_entropy, optimiser=None, call=None):
    optimiser = optimiser or torch.optim.SGD(net.parameters(), 1e-9)  # the rest all but stays
    for x, y in batches:
        optimiser.zero_grad()
        loss((call or net)(x), y).backward()
        optimiser.step()
    return net


def same(a, b, tolerance=1e-5):
    close(a.eval()(X[:50]), b.eval()(X[:50]), tolerance)
    close(a.train()(X[:50]), b.train()(X[:50]), tolerance)


def steps(layer):
    return state.split(layer.weight).progress[0, 0].item()


@pytest.mark.parametrize("components", [0, 5, 13])
@pytest.mark.parametrize("rows", [2, 40, 700])
def test_it_equals_a_plain_loop(device, components, rows):
    layer = TKernelLayer(12, 4, components=components, step=0.9, device=device, dtype=torch.float64)
    columns = state.split(layer.weight.detach())
    columns.last.zero_()
    columns.progress[:, 3] = length = 0.3
    directions, q = layer.directions.cpu().numpy(), (components / 13) ** 0.5
    mean, var, previous, usual = np.zeros(12), np.ones(12), 0, 0
    centres, last, averaged = np.zeros((0, 13)), np.zeros((0, 4)), np.zeros((0, 4))

    def unit(x):
        z = np.c_[(x - mean) / np.sqrt(var + 0.1 * (var.mean() + 1e-11)), np.ones(len(x))]
        return z / np.linalg.norm(z, axis=1, keepdims=True)

    def kernel(a, b):
        u, v = (
            z @ directions / np.linalg.norm(z @ directions, axis=1, keepdims=True) for z in (a, b)
        )
        return 0.1 + a @ b.T + q * (u @ v.T) ** 2

    for n, (x, y) in enumerate(zip(X.double().split(rows)[:4], Y.split(rows), strict=False), 1):
        train(layer, [(x.to(device), y.to(device))])
        z, x = unit(x.numpy()), x.numpy()
        values = kernel(z, centres) @ last
        gradient = torch.tensor(values).softmax(1).numpy() - np.eye(4)[y]
        size, reach = np.abs(gradient).max(), np.abs(values).max()
        usual, previous = max(usual, min(size, previous)), size
        length *= 4 if (gradient * values).sum() < 0 and size > usual / 2 else 0.25
        length = np.clip(length, min(reach / 16, 1) + 1e-8, max(reach / 16, 1))
        gram, amounts = kernel(z, z), np.zeros((rows, 4))
        for i in range(rows):
            slope = gradient[i] * length / max(usual, size) + 0.25 * gram[i] @ amounts
            amounts[i] = -0.9 * slope / gram[i, i]
        centres, last = np.r_[centres, z], np.r_[last, amounts]
        averaged = np.r_[averaged, 0 * amounts] * (1 - 9 / (n + 8)) + last * 9 / (n + 8)
        centred = (x - mean).clip(*np.outer([-100, 100], np.sqrt(var + 0.1 * (var.mean() + 1e-11))))
        var = (1 - 1 / n) * var + (centred.var(0) + (1 - 1 / n) * centred.mean(0) ** 2) / n
        mean = mean + centred.mean(0) / n
    probe = TEST[0][:9].double()
    close(layer(probe.to(device)), kernel(unit(probe.numpy()), centres) @ last, 1e-7)
    close(layer.eval()(probe.to(device)), kernel(unit(probe.numpy()), centres) @ averaged, 1e-7)


@pytest.mark.parametrize(
    "loss",
    [
        lambda p, y: F.cross_entropy(p, y, label_smoothing=0.1),
        lambda p, y: F.binary_cross_entropy_with_logits(p, F.one_hot(y, 4).float()),
        lambda p, y: F.mse_loss(p, F.one_hot(y, 4).float()),
        F.multi_margin_loss,
    ],
)
def test_any_loss_learns_what_no_linear_layer_can(loss):
    assert accuracy(train(TKernelLayer(12, 4), loss=loss).eval(), *TEST) > 0.93


@pytest.mark.parametrize("factor", [1e-9, 64, 1e9])
def test_the_scale_of_the_loss_does_not_matter(factor):
    scaled = train(TKernelLayer(12, 4), loss=lambda p, y: factor * F.cross_entropy(p, y))
    same(scaled, train(TKernelLayer(12, 4)), 1e-4)


@pytest.mark.parametrize("at", [0, 20])
@pytest.mark.parametrize(
    ("factor", "cell"), [(1e12, 0), (torch.inf, 0), (torch.nan, 0), (1, 1e20), (1, torch.nan)]
)
def test_one_bad_step_does_no_lasting_harm(factor, cell, at):
    layer, (x, y) = train(TKernelLayer(12, 4), BATCHES[:at]), BATCHES[0]
    dirty = x.index_put((torch.tensor(0), torch.tensor(3)), torch.tensor(float(cell)))
    train(layer, [(dirty, y)], lambda p, y: factor * F.cross_entropy(p, y))
    assert accuracy(train(layer, BATCHES * 2).eval(), *TEST) > 0.93


@pytest.mark.parametrize("set_to_none", [True, False])
def test_gradients_that_are_not_stepped_teach_nothing(set_to_none):
    layer, optimiser = (made := TKernelLayer(12, 4)), torch.optim.SGD(made.parameters())
    for x, y in BATCHES[:6]:
        other = (-x).requires_grad_()
        layer(other).square().sum().backward()
        optimiser.zero_grad(set_to_none)
        optimiser.step()
        layer(other).sum().backward()
        optimiser.zero_grad(set_to_none)
        torch.autograd.grad(layer(other).sum(), [other, layer.bias])
        F.cross_entropy(layer(x), y).backward()
        layer(other).sum().backward(inputs=[other])
        layer.eval()(other)[:, 0].sum().backward()
        layer.train()
        optimiser.step()
        optimiser.step()
    same(layer, train(TKernelLayer(12, 4), BATCHES[:6]))
    assert steps(layer) == 6


@pytest.mark.parametrize("set_to_none", [True, False])
def test_accumulated_batches_average_their_steps_and_clipping_changes_nothing(set_to_none):
    layer, optimiser = (made := TKernelLayer(12, 4)), torch.optim.SGD(made.parameters())
    for x, y in BATCHES[:8]:
        layer(-x).sum().backward()
        optimiser.zero_grad(set_to_none)
        for _ in range(2):
            F.cross_entropy(layer(x), y).backward()
        for parameter in layer.parameters():
            parameter.grad *= 0.01
        optimiser.step()
    same(layer, train(TKernelLayer(12, 4), BATCHES[:8]))
    F.cross_entropy(layer(x), y).backward()
    assert layer.weight.grad.norm() < 0.05  # which leaves a clipping norm of 1 to the backbone


@pytest.mark.parametrize("way", ["closure", "written", "func", "each in backward", "scaled", "up"])
def test_other_ways_to_take_a_step(way):
    layer, scaler = TKernelLayer(12, 4), torch.GradScaler("cpu", growth_interval=2)
    optimiser = torch.optim.AdamW(layer.parameters(), fused=way == "scaled", maximize=way == "up")
    for parameter in layer.parameters() if way == "each in backward" else ():
        own = torch.optim.Adam([parameter], 1e-12)
        parameter.register_post_accumulate_grad_hook(lambda _, o=own: o.step() or o.zero_grad())
    for x, y in BATCHES[:8]:

        def loss(parameters=None, x=x, y=y):
            outputs = torch.func.functional_call(
                layer, parameters or {}, x if way == "func" else x.clone().requires_grad_()
            )
            return F.cross_entropy(outputs, y) * (-1 if way == "up" else 1)

        if way == "closure":
            optimiser.step(lambda: loss().backward())
        elif way == "scaled":
            scaler.scale(loss()).backward()
            scaler.step(optimiser)
            scaler.update()
        elif way == "func":
            layer.weight.grad = torch.func.grad(loss)({"weight": layer.weight.detach()})["weight"]
        elif way == "written":
            layer.weight.grad, layer.bias.grad = torch.autograd.grad(loss(), [*layer.parameters()])
        else:
            loss().backward()
        optimiser.step()
    same(layer, train(TKernelLayer(12, 4), BATCHES[:8]))


def test_steps_follow_the_schedule():
    layer, changes = train(TKernelLayer(12, 4)), []
    for rate in 0.01, 0.005, 0.0:
        twin = copy.deepcopy(layer)
        optimiser = torch.optim.AdamW(twin.parameters(), 0.01)
        train(twin, BATCHES[:1], optimiser=optimiser).load_state_dict(layer.state_dict())
        optimiser.param_groups[0]["lr"] = rate
        train(twin, BATCHES[:1], optimiser=optimiser)
        changes.append(state.split(twin.weight - layer.weight).last)
    close(changes[0], 2 * changes[1], 1e-5)
    assert changes[0].any()
    assert fingerprint(twin) == fingerprint(layer)


@pytest.mark.parametrize("size", [0.001, 0.1, 1, 100])
@pytest.mark.parametrize("after", [nn.Identity(), nn.ReLU()])
def test_regression_at_any_scale(size, after):
    y = size * (X[:, :1] + 0.5 * X[:, 1:2] * X[:, 2:3]).abs()
    net = nn.Sequential(nn.Linear(12, 32), nn.ReLU(), TKernelLayer(32, 1), after)
    batches = list(zip(X.split(50), y.split(50), strict=True))
    train(net, batches * 5, F.mse_loss, torch.optim.Adam(net.parameters(), 0.01))
    assert F.mse_loss(net.eval()(X), y) < 0.2 * y.var()


def test_it_learns_before_a_normalisation():
    net = nn.Sequential(TKernelLayer(12, 4), nn.LayerNorm(4))
    assert accuracy(train(net, BATCHES * 2).eval(), *TEST) > 0.9


def test_an_optimiser_of_copies_raises():
    layer = TKernelLayer(12, 4)
    copies = [nn.Parameter(parameter.detach().clone()) for parameter in layer.parameters()]
    optimiser = torch.optim.Adam(copies)

    def step(x, y):
        F.cross_entropy(layer(x), y).backward()
        for own, twin in zip(layer.parameters(), copies, strict=True):
            twin.grad, own.grad = own.grad, None
        optimiser.step()
        for own, twin in zip(layer.parameters(), copies, strict=True):
            own.data.copy_(twin)

    with pytest.raises(RuntimeError, match="copy of its parameters"):
        list(map(step, *zip(*BATCHES[:5], strict=True)))
    layer.reset_parameters()


def test_one_from_the_meta_device_must_be_filled():
    layer = TKernelLayer(12, 4, device="meta").to_empty(device="cpu")
    layer.weight.detach().zero_()
    with pytest.raises(RuntimeError, match="reset_parameters"):
        layer(X)
    layer.reset_parameters()
    same(layer, TKernelLayer(12, 4), 0)
    with pytest.raises(ValueError, match="meta device"):
        load_into(nn.Sequential(nn.Linear(12, 4, device="meta")), nn.Sequential(layer).state_dict())


def test_fx_keeps_it_whole_and_trainable():
    traced = copy.deepcopy(torch.fx.symbolic_trace(nn.Sequential(TKernelLayer(12, 4))))
    same(train(traced, BATCHES[:4]), train(TKernelLayer(12, 4), BATCHES[:4]), 0)


@pytest.mark.parametrize("version", [4, 5])
@pytest.mark.parametrize("route", ["module", "state"])
def test_stored_layers_predict_as_they_did_and_go_on(version, route):
    folder = ROOT / f"tests/saved/v{version}"
    layers = torch.load(folder / f"layers.{route}.pt", weights_only=route == "state")
    if route == "state":
        layers = load_into(nn.ModuleList([nn.Linear(6, 2), nn.Linear(6, 2)]), layers)
    expected = torch.load(folder / "layers.expected.pt")
    for i, layer in enumerate(layers):
        close(layer.eval()(expected["x"]), expected["eval"][i], 1e-5)
        close(layer.train()(expected["x"]), expected["train"][i], 1e-5)
        labels = expected["eval"][i].argmin(1)
        assert accuracy(train(layer, [(expected["x"], labels)] * 60), expected["x"], labels) > 0.7


@pytest.mark.parametrize("fused", [False, True])
def test_a_step_that_a_scaler_skips_teaches_nothing(fused):
    layer, extra = train(TKernelLayer(12, 4), BATCHES[:2]), nn.Parameter(torch.ones(1))
    optimiser, scaler = (
        torch.optim.Adam([extra, *layer.parameters()], fused=fused),
        torch.GradScaler("cpu"),
    )
    for size, count in (torch.inf, 2), (1.0, 3):
        optimiser.zero_grad()
        scaler.scale(F.cross_entropy(layer(X[:64]), Y[:64]) + size * extra.sum()).backward()
        scaler.step(optimiser)
        scaler.update()
        assert steps(layer) == count


def test_loops_that_cannot_teach_it_raise():
    with pytest.raises(RuntimeError, match=r"eval mode.*\.train\(\)"):
        train(TKernelLayer(12, 4).eval())
    net = nn.Sequential(nn.Linear(12, 12), nn.Linear(12, 4))
    made_too_early = torch.optim.SGD(net.parameters(), 0.01)
    net[1] = TKernelLayer(12, 4)
    with pytest.raises(RuntimeError, match="no optimiser has held"):
        train(net, optimiser=made_too_early)


def test_a_frozen_layer_passes_gradients_and_stays_as_it_is():
    net = nn.Sequential(nn.Linear(12, 12), train(TKernelLayer(12, 4)).requires_grad_(False))
    before = fingerprint(net[1])
    assert train(net)[0].weight.grad.abs().sum() > 0
    assert fingerprint(net[1]) == before
    assert torch.autograd.gradcheck(net[1].double(), X[:3].double().requires_grad_())


def test_features_may_lie_on_any_axis():
    maps = [(x.view(4, 2, 8, 12).movedim(3, 1), y.view(4, 2, 8)) for x, y in BATCHES[:5]]
    layer = train(TKernelLayer(12, 4, dim=1), maps)
    flat = train(TKernelLayer(12, 4), BATCHES[:5])
    close(layer(maps[0][0]).movedim(1, 3).reshape(64, 4), flat(X[:64]), 1e-5)
    close(flat(X[0]), flat(X[:6].view(2, 3, 12))[0, 0], 1e-5)
    assert steps(train(flat, [(X[:0], Y[:0])])) == 5
    with pytest.raises(ValueError, match="in_features=12 along dim=1"):
        layer(X[:8].view(2, 4, 12))


def test_of_many_rows_it_learns_those_with_labels():
    x, y = torch.cat([100 * torch.randn(20_000, 12), X]), F.pad(Y, (20_000, 0), value=-100)
    assert accuracy(train(TKernelLayer(12, 4), [(x, y)] * 20).eval(), *TEST) > 0.9


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.slow
def test_half_a_million_pixels_take_a_few_times_their_own_memory():
    code = """
        import torch
        from tkernel_torch import TKernelLayer
        peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1e3
        layer, x = TKernelLayer(32, 3, dim=1), torch.randn(1, 32, 500, 1000, requires_grad=True)
        optimiser, before = torch.optim.SGD(layer.parameters()), peak()
        layer(x)[:, 0].mean().backward()
        optimiser.step()
        print((peak() - before) / x.nbytes)
    """
    assert float(in_a_new_process(code)) < 14  # its monomials alone would take 17.5 times as much


def test_state_dicts_pickles_and_copies_resume_exactly():
    layer, blank = TKernelLayer(12, 4), TKernelLayer(12, 4, device="meta").to_empty(device="cpu")
    shapes = {key: value.shape for key, value in layer.state_dict().items()}
    blank.load_state_dict(train(layer, BATCHES[:5]).state_dict())
    torch.save(layer, file := io.BytesIO())
    twins = blank, copy.deepcopy(layer), torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    expected = fingerprint(train(layer, BATCHES[5:9]))
    assert all(fingerprint(train(twin, BATCHES[5:9])) == expected for twin in twins)
    assert shapes == {key: value.shape for key, value in layer.state_dict().items()}


@pytest.mark.parametrize("way", ["checkpoint", "reentrant", "compile", "autocast"])
def test_it_learns_the_same_under(way):
    net = nn.Sequential(nn.Linear(12, 12), TKernelLayer(12, 4))
    plain = train(copy.deepcopy(net), BATCHES[:4])
    torch.compiler.reset()
    call = {
        "checkpoint": lambda x: checkpoint(net, x, use_reentrant=False),
        "reentrant": lambda x: checkpoint(net[1], net[0](x), use_reentrant=True),
        "compile": torch.compile(net, backend="aot_eager", fullgraph=True),
        "autocast": lambda x: torch.autocast("cpu")(net[1])(net[0](x)),
    }[way]
    same(train(net, BATCHES[:4], call=call), plain)


def test_a_half_precision_network_keeps_float32_coefficients():
    net = nn.Sequential(nn.Linear(12, 12), TKernelLayer(12, 4)).bfloat16()
    train(net, [(x.bfloat16(), y) for x, y in BATCHES])
    assert (net[1].weight.dtype, net(X.bfloat16()).dtype) == (torch.float32, torch.bfloat16)
    assert accuracy(net.eval(), TEST[0].bfloat16(), TEST[1]) > 0.85


@pytest.mark.parametrize("use_buffers", [False, True])
def test_weight_averaging(use_buffers):
    layer = train(TKernelLayer(12, 4), BATCHES[:10])
    averaged = AveragedModel(layer, use_buffers=use_buffers)
    for batch in BATCHES[10:]:
        averaged.update_parameters(train(layer, [batch]))
    assert accuracy(averaged.eval(), *TEST) > 0.93


@pytest.mark.parametrize("strict", [False, True])
def test_export_takes_any_batch(strict):
    layer, shapes = train(TKernelLayer(12, 4)).eval(), ({0: torch.export.Dim("n")},)
    program = torch.export.export(layer, (X[:8].clone(),), dynamic_shapes=shapes, strict=strict)
    close(program.module()(X), layer(X), 1e-5)
    if not strict:
        onnx = torch.onnx.export(program, (X[:8].clone(),), verbose=False)
        close(onnx(X[:50])[0], layer(X[:50]), 1e-4)


def test_learning_never_waits_for_the_device():
    with simulated_cuda() as meter:  # whose tensors cannot go through autograd's engine
        layer, x = TKernelLayer(512, 10, device="cuda"), torch.empty(5000, 513, device="cuda")
        with torch.no_grad():
            values = layer(x[:, 1:])
            gradient = function._weight_gradient(1.5, layer.directions, x[0, 1:], x, values, values)
            state.apply_gradient(layer.weight, gradient, 1.0, 1.0)
    assert meter.waits == 0


def test_the_quadratic_part_shrinks_with_the_outputs():
    sizes = [TKernelLayer(512, outputs).components for outputs in (10, 150, 1000)]
    assert sizes[0] > sizes[1] > sizes[2] == 0
    for arguments, message in ({"components": 14}, "components"), ({"step": 8}, "below 8"):
        with pytest.raises(ValueError, match=message):
            TKernelLayer(12, 4, **arguments)
