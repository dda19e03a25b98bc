"""The things that people do to an nn.Linear, done to a model with growing buffers."""

import copy
import gc
import pickle
import shutil
import signal
import sys
import threading
import weakref

import numpy as np
import pytest
import torch
from helpers import agree, close, exact, fingerprint, in_a_new_process, stream
from torch import nn
from torch.autograd import forward_ad
from torch.optim.swa_utils import AveragedModel

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch._data import batch
from tkernel_torch._math import products
from tkernel_torch._sgd import iterates
from tkernel_torch._torch.guards import interruptible, is_tracing
from tkernel_torch._torch.precision import full_precision
from tkernel_torch.maps import Stereographic, Whiten

X, Y = (torch.tensor(a, dtype=torch.float32) for a in stream(600, 5, 2))
BACKENDS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)


def build(basis="auto", **settings):
    chain = nn.Sequential(Whiten(4).fit(X), Stereographic())
    return TKernelSGD(5, 2, **{"theta": 0.6, "basis": basis, "input_map": chain} | settings)


def trained(basis="auto", rows=100, **settings):
    model = build(basis, **settings)
    model.update(X[: rows - 5], Y[: rows - 5])
    model.update(X[rows - 5 : rows], Y[rows - 5 : rows])  # a tiled model delays these steps
    return model


def go_on_alike(model, twin):
    model.state_dict(), twin.state_dict()  # so that the same steps have been added
    close(model.update(X, Y), twin.update(X, Y), 0)
    agree(model, twin, X, 0)


@pytest.mark.parametrize(
    "cast", [nn.Module.half, nn.Module.bfloat16, lambda m: m.type(torch.float16)]
)
def test_a_half_precision_parent_rounds_nothing(basis, device, cast):
    model = trained(basis, device=device)
    twin = copy.deepcopy(model)
    parent = cast(nn.Sequential(nn.Linear(5, 5), model)).to(device)
    assert parent(X.to(parent[0].weight)).dtype == torch.float32
    go_on_alike(model, twin)


def test_double_and_a_change_of_device_keep_the_function(basis, device):
    model = trained(basis)
    expected = model(X)
    close(model.double().to(device)(X), expected, 1e-5)
    assert {buffer.dtype for buffer in model.buffers()} == {torch.float64}
    close(model.cpu().float()(X), expected, 1e-6)


@pytest.mark.parametrize("start", ["cpu", "meta"])
def test_to_empty_then_load(basis, start):
    model, source = build(basis, device=start), trained(basis)
    model.to_empty(device="cpu").load_state_dict(source.state_dict())
    go_on_alike(model, source)


def test_copying_or_averaging_the_buffers_gives_the_same_predictions():
    source, shadow = trained(degree=2, theta=None), build(degree=2, theta=None)
    for mine, theirs in zip(shadow.buffers(), source.buffers(), strict=True):
        mine.lerp_(theirs, 1.0)
    close(shadow(X), source(X), 0)


@pytest.mark.parametrize("use_buffers", [False, True])
def test_weight_averaging_with_a_shared_head(use_buffers):
    net = nn.Sequential(nn.Linear(5, 5), build())
    averaged = AveragedModel(net, use_buffers=use_buffers)
    averaged.module[1] = net[1]
    for rows in (slice(10), slice(10, 600)):
        net[1].update(net[0](X[rows]), Y[rows])
        averaged.update_parameters(net)
    close(averaged(X), net(X), 1e-6)


def test_pickles_hold_no_tables_and_dropped_models_are_freed_at_once(basis):
    model = trained(basis)
    model(X)
    assert b"_bases" not in pickle.dumps(model)
    gc.disable()
    try:
        model.fit([(X, Y)], progress=False)
        references = [
            weakref.ref(part) for part in (model, model._engine.space.basis, model.iterate)
        ]
        del model
        assert [reference() for reference in references] == [None] * 3
    finally:
        gc.enable()


def test_autocast_changes_nothing(basis, device):
    plain = trained(basis, device=device)
    with torch.autocast(device, torch.bfloat16):
        model = trained(basis, device=device)
        inside = model(X)
    close(inside, plain(X), 0)


@pytest.fixture
def _precision_restored():
    yield
    torch.set_float32_matmul_precision("highest")
    for backend in (torch.backends, *BACKENDS):
        backend.fp32_precision = "none"


@pytest.mark.usefixtures("_precision_restored")
@pytest.mark.parametrize("inherited", [False, True])
def test_lowered_matmul_precision_is_lifted_and_put_back(monkeypatch, device, inherited):
    x, y = stream(600, 100, 10)
    plain, model = (TKernelSGD(100, 10, degree=2, device=device) for _ in range(2))
    plain.update(x, y)
    expected, inside, outside = plain(x), [], []
    steps = iterates.take_steps

    def precisions():
        return [backend.fp32_precision for backend in BACKENDS]

    monkeypatch.setattr(
        iterates, "take_steps", lambda *a: (inside.extend(precisions()), steps(*a))[1]
    )
    if inherited:
        torch.backends.fp32_precision = "tf32"
    else:
        torch.set_float32_matmul_precision("medium")
    lowered = precisions()
    model.update(x, y)
    close(model(x), expected, 0)
    assert set(inside) == {"ieee"}
    trained(degree=lambda n: outside.append(precisions()) or 1, theta=None)
    assert all(seen == lowered for seen in [*outside, precisions()])
    if inherited:
        torch.backends.fp32_precision = "ieee"
        assert precisions() == ["ieee", "ieee"]


@pytest.mark.usefixtures("_precision_restored")
@pytest.mark.parametrize("older", ["allow_tf32", "high", "medium"])
def test_the_older_switches_stay_readable_meanwhile(older):
    def switches():
        older = torch.backends.cuda.matmul.allow_tf32, torch.get_float32_matmul_precision()
        return *older, *(backend.fp32_precision for backend in BACKENDS)

    if older == "allow_tf32":
        torch.backends.cuda.matmul.allow_tf32 = True
    else:
        torch.set_float32_matmul_precision(older)
    before, inside = switches(), []

    class Watched(torch.Tensor):
        def __matmul__(self, other):
            inside.append(switches()[0])

    with full_precision:
        assert switches()[:2] == (False, "highest")
        full_precision.in_tf32(Watched(), None)
        other = threading.Thread(target=full_precision.in_tf32, args=(Watched(), None))
        other.start()
        other.join()
        assert switches()[:2] == (False, "highest")
    assert (switches(), inside) == (before, [True, False])


@pytest.mark.parametrize("route", [lambda m: m, copy.deepcopy, lambda m: m.double().float()])
def test_what_grew_in_inference_mode_works_outside_it(basis, route):
    with torch.inference_mode():
        model = route(trained(basis))
        model.load_state_dict(model.state_dict()) if route is not copy.deepcopy else None
    x = X.clone().requires_grad_()
    model(x).sum().backward()
    assert x.grad.abs().sum() > 0
    go_on_alike(model, trained(basis))


@pytest.mark.parametrize("average", [True, False])
def test_forward_then_update_then_backward(basis, average):
    model, x = trained(basis), X[:9].clone().requires_grad_()
    (expected,) = torch.autograd.grad(model(x, average).square().sum(), x)
    loss = model(x, average).square().sum()
    assert not model.update(x, Y[:9]).requires_grad
    loss.backward()
    close(x.grad, expected, 0)
    assert not any(buffer.requires_grad for buffer in model.buffers())


def test_forward_works_in_chunks(monkeypatch, basis):
    model = trained(basis)
    expected, sizes = model(X), []
    monkeypatch.setattr(batch, "_CHUNK_BYTES", 1000)
    model.input_map.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    close(model(X), expected, 1e-5)
    assert max(sizes) == 50


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_the_spheres_tolerance_follows_the_inputs_dtype(dtype):
    x = nn.functional.normalize(X.to(dtype))
    close(TKernelSGD(5, 2).update(x, Y), TKernelSGD(5, 2).update(X, Y), 0.05)
    with pytest.raises(ValueError, match="unit sphere"):
        TKernelSGD(5, 2).update(x.float(), Y)


def test_a_batch_of_zero_weights_is_no_step(basis):
    model = trained(basis)
    before = fingerprint(model)
    close(model.update(X, Y, torch.zeros(600)), model(X, average=False), 0)
    assert fingerprint(model) == before


def test_no_float64_tensor_reaches_a_float32_device(basis):
    """Apple's MPS has none."""
    from simulated_cuda import simulated_cuda

    with simulated_cuda() as meter:
        model = TKernelSGD(3, 2, theta=0.5, t=0.1, basis=basis, device="cuda")
        model.update(
            torch.empty(900, 3, dtype=torch.float64), torch.empty(900, 2, dtype=torch.float64)
        )
    assert torch.float32 in meter.dtypes
    assert torch.float64 not in meter.dtypes


def test_fit_copes_with_rows_sorted_by_class():
    labels = (X[:, 0] > 0).long()
    order = labels.argsort()
    model = TKernelSGD(5, 2, degree=2).fit(X[order], labels[order], progress=False)
    assert (model(X).argmax(1) == labels).float().mean() > 0.93


def interrupted(job, at):
    """Run `job` with a real Ctrl-C at its `at`-th line. Returns how many lines ran."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        if "tkernel_torch" not in frame.f_code.co_filename:
            return None
        lines += event == "line"
        if event == "line" and lines == at:
            signal.raise_signal(signal.SIGINT)
        return trace

    sys.settrace(trace)
    try:
        job()
    finally:
        sys.settrace(None)
    return lines


@pytest.mark.parametrize("epochs", [1, 2])
def test_ctrl_c_anywhere_in_fit_leaves_a_prefix_of_the_stream(basis, epochs):
    x, y = stream(40, 3)
    xs, ys = np.tile(x, (epochs, 1)), np.tile(y, (epochs, 1))
    handler, prefixes = signal.getsignal(signal.SIGINT), set()

    def fit():
        model.fit(x, y, epochs, shuffle=False, progress=False)

    model = exact(theta=0.45, basis=basis)
    for at in np.linspace(1, interrupted(fit, 0), 90, dtype=int):
        model, twin = exact(theta=0.45, basis=basis), exact(theta=0.45, basis=basis)
        with pytest.raises(KeyboardInterrupt):
            interrupted(fit, at)
        n = model.samples_seen
        prefixes.add(n)
        twin.update(xs[: min(n, 40)], ys[: min(n, 40)])
        if epochs > 1 and n:
            twin.restart_average()
        twin.update(xs[40:n], ys[40:n])
        close(model.update(x, y), twin.update(x, y))
        agree(model, twin, x)
        assert signal.getsignal(signal.SIGINT) is handler
        assert torch.is_grad_enabled()
    assert len(prefixes) >= 4


def test_learning_off_the_main_thread():
    model = build()
    thread = threading.Thread(target=model.update, args=(X[:100], Y[:100]))
    thread.start()
    thread.join()
    agree(model, trained(), X, 1e-5)


@pytest.mark.parametrize("strict", [False, True])
def test_export_with_a_dynamic_batch(basis, strict):
    model = trained(basis)
    expected = model(X)
    shapes = {"x": {0: torch.export.Dim("batch")}}
    program = torch.export.export(
        copy.deepcopy(model), (X[:8].clone(),), dynamic_shapes=shapes, strict=strict
    )
    model.update(X, Y)
    for n in (1, 3, 600):
        close(program.module()(X[:n]), expected[:n], 1e-5)


def test_compile_follows_learning_and_recompiles_only_for_growth(basis):
    torch.compiler.reset()
    model, graphs = trained(basis, max_degree=2), []
    compiled = torch.compile(
        model, dynamic=True, fullgraph=True, backend=lambda g, _: graphs.append(g) or g
    )
    for n in (7, 30, 11):
        close(compiled(X[:n].clone()), model(X[:n]), 1e-5)
        model.update(X[:n], Y[:n])
    settled = len(graphs)
    for n in (13, 40, 9):
        close(compiled(X[:n].clone()), model(X[:n]), 1e-5)
        model.update(X[:n], Y[:n])
    assert len(graphs) == settled + 3 * (basis == "kernel")  # which grows at every step
    model.add_outputs(1)
    close(compiled(X), model(X), 1e-5)


@pytest.mark.skipif(not shutil.which("g++"), reason="the default compiler needs g++")
def test_the_default_compiler_with_gradients():
    torch.compiler.reset()
    model, x = trained(), X[:20].clone().requires_grad_()
    gradients = [
        torch.autograd.grad(f(x).square().sum(), x)[0]
        for f in (model, torch.compile(model, dynamic=True))
    ]
    close(*gradients, 1e-4)


@pytest.fixture
def large(monkeypatch):
    """A model whose products go to oneDNN, and rows enough for that."""
    monkeypatch.setattr(products, "_ONEDNN", torch.backends.mkldnn.is_available())
    monkeypatch.setattr(products, "_LARGE", 0)
    x, y = (torch.tensor(a, dtype=torch.float32) for a in stream(300, 40, 10))
    chain = nn.Sequential(Whiten(30), Stereographic())
    return lambda basis: (TKernelSGD(40, 10, degree=2, basis=basis, input_map=chain).fit(x, y), x)


def test_every_kind_of_derivative(basis, large):
    model, x = large(basis)
    x, tangent, double = x[:32], torch.randn(32, 40), copy.deepcopy(model).double()
    step = 1e-6 * tangent.double()
    expected = (double(x + step) - double(x - step)) / 2e-6
    close(torch.func.jvp(model, (x,), (tangent,))[1], expected, 1e-3)
    with forward_ad.dual_level():
        dual = model(forward_ad.make_dual(x, tangent))
        close(forward_ad.unpack_dual(dual).tangent, expected, 1e-3)
    for jacobian in (torch.func.jacfwd, torch.func.jacrev):
        close(jacobian(model)(x[0]) @ tangent[0], expected[0], 1e-3)
    close(torch.func.vmap(model)(x.view(2, 16, 40)).flatten(0, 1), model(x), 1e-4)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("rows", [1, 32])
def test_a_jit_trace_holds_for_other_batches(basis, large, rows):
    model, x = large(basis)
    close(torch.jit.trace(model, x[:rows])(x), model(x), 1e-4)


def test_a_replica_for_data_parallel_reads_its_own_buffers(basis):
    model = trained(basis)
    model.state_dict()  # adds the steps that wait
    replica = model._replicate_for_data_parallel()
    replica._buffers["iterate"] = 2 * model.iterate
    close(replica(X, average=False), 2 * model(X, average=False), 1e-6)


def test_progress_bars_leave_the_start_method_and_the_threads_alone():
    code = """
        import multiprocessing, threading, torch
        from tkernel_torch import TKernelHead
        for progress in (False, True):
            TKernelHead(2).fit(torch.randn(9, 2), torch.arange(9) % 2, progress=progress)
        multiprocessing.set_start_method("spawn")
        print(threading.active_count())
    """
    assert in_a_new_process(code) == "1\n"


def test_ctrl_c_while_a_head_chooses_its_settings_leaves_it_unchanged():
    head = TKernelHead(2, effort=0.001)
    before = fingerprint(head)

    def call(head):
        torch.manual_seed(0)  # so that each call runs the same lines
        return lambda: head.fit(X[:60], Y[:60].argmax(1))

    total = interrupted(call(copy.deepcopy(head)), 0)
    for at in np.linspace(0.01 * total, 0.9 * total, 12, dtype=int):
        with pytest.raises(KeyboardInterrupt):
            interrupted(call(head), at)
        assert fingerprint(head) == before


def test_ctrl_c_does_not_wait_for_a_long_library_call():
    ended = threading.Event()

    def call():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return ended.wait(20)

    with pytest.raises(KeyboardInterrupt):
        interruptible(call)
    ended.set()
    assert interruptible(lambda: 7) == 7


@pytest.mark.parametrize("tool", ["compile", "export"])
def test_another_thread_that_is_being_traced_switches_no_check_off(tool):
    model, outcomes = trained(), []
    before = fingerprint(model)

    def meanwhile():
        def learn():
            outcomes.append(is_tracing())
            with pytest.raises(ValueError, match="NaN"):
                model.update(X * torch.nan, Y)
            outcomes.append("refused")

        (thread := threading.Thread(target=learn)).start()
        thread.join()

    class Other(nn.Module):
        def forward(self, x):
            if tool == "export":
                meanwhile()
            return x + is_tracing()

    torch.compiler.reset()
    if tool == "export":
        other = torch.export.export(Other(), (X,), strict=False).module()
    else:
        other = torch.compile(Other(), backend=lambda graph, _: meanwhile() or graph)
    close(other(X), X + 1, 0)
    assert outcomes == [False, "refused"]
    assert fingerprint(model) == before


@pytest.mark.usefixtures("_precision_restored")
@pytest.mark.parametrize("start", ["ieee", "tf32", "older"])
def test_a_product_in_tf32_pins_no_inherited_setting(start):
    torch.backends.fp32_precision = "ieee" if start == "older" else start
    if start == "older":
        torch.backends.cuda.matmul.allow_tf32 = True
    with full_precision:
        full_precision.in_tf32(X, X.T)
    for later in ("tf32", "ieee"):
        torch.backends.fp32_precision = later
        assert {backend.fp32_precision for backend in BACKENDS[start == "older" :]} == {later}
