import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import close, exact, stream
from problems import problem
from torch import nn

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch.maps import Patches, Stereographic

X, Y = problem(1500)

IMAGES = X.view(-1, 1, 3, 4).repeat(1, 1, 2, 2)


def head(rows=300, x=X, **arguments):
    settings = {"degree": 2, "epochs": 1, "basis": "monomial"} | arguments.pop("settings", {})
    made = TKernelHead(4, effort=0.05, settings=settings, **arguments)
    return made.fit(x[:rows], Y[:rows], progress=False), x


HEADS = {
    "dense": head,
    "tiled": lambda: head(settings={"degree": 3, "components": 12}),
    "the rest": lambda: head(settings={"components": 3, "rest_weight": 0.5}),
    "harmonic": lambda: head(settings={"components": 2, "degree": 2, "basis": "harmonic"}),
    "kernel": lambda: head(40, settings={"degree": 4, "basis": "kernel"}),
    "patches": lambda: head(x=IMAGES, input_map=Patches(3, 3, 2), settings={"components": 8}),
}


@pytest.mark.parametrize("rows", [0, 3, 200])
def test_a_snapshot_of_a_growing_model(basis, device, rows):
    x, y = stream(300, 5, 2)
    model = exact(None, 2, theta=0.7, basis=basis, device=device)
    model.update(x[:rows], y[:rows])
    model.update(x[:2], y[:2]) if rows else None
    expected, frozen = model(x), model.freeze()
    model.update(x, y)
    for twin in frozen, copy.deepcopy(frozen), pickle.loads(pickle.dumps(frozen)).cpu().half():
        close(twin(x), expected)
        close(twin(x[0]), expected[0])
        close(twin(x.reshape(3, 100, 5)), expected.view(3, 100, 2))
        assert twin(x[:0]).shape == (0, 2)
    assert not hasattr(frozen, "update")
    assert (
        sum(t.numel() for t in frozen.buffers()) <= 2.2 * model.state_dict()["iterate"].numel() + 25
    )


@pytest.mark.parametrize(
    ("d", "degree", "form"), [(5, 2, "monomial"), (2, 30, "harmonic"), (40, 4, "kernel")]
)
def test_training_rows_stay_only_if_nothing_is_smaller(d, degree, form):
    x, y = stream(200, d)
    model = TKernelSGD(d, degree=lambda n: min(n // 3, degree), basis="kernel")
    model.update(x, y)
    frozen = model.freeze()
    close(frozen(x), model(x), 1e-5)
    assert form in repr(frozen)
    assert len(frozen.points) == (200 if form == "kernel" else 0)
    with pytest.raises(ValueError, match="unit sphere"):
        frozen(2 * x)


@pytest.mark.parametrize("rows", [0, 50, 400])
@pytest.mark.parametrize("task", ["multiclass", "regression"])
def test_a_snapshot_of_a_stream_with_its_gradient(task, rows):
    model = TKernelHead(4, in_features=12, task=task, warmup=200, effort=0.01, memory=50)
    model.update(X[:rows], Y[:rows] if task == "multiclass" else 100 * X[:rows, :4])
    x = X[:6].view(6, 1, 12).clone().requires_grad_()
    with torch.inference_mode():
        frozen = model.freeze()
    ours, theirs = frozen(x), model(x)
    close(ours, theirs, 1e-3)
    close(*(torch.autograd.grad(values.sum(), x)[0] for values in (ours, theirs)), 1e-3)
    assert not any("kept" in name or "memory" in name for name in frozen.state_dict())


def test_threads_may_ask_for_single_rows_at_once():
    model, x = HEADS["tiled"]()
    frozen = model.freeze()
    with ThreadPoolExecutor(4) as pool:
        close(torch.cat(list(pool.map(frozen, x[:400].split(1)))), model(x[:400]), 1e-3)
    close(frozen.double()(x[:1].double()), model(x[:1]), 1e-3)


def test_single_rows_inside_and_outside_of_inference_mode():
    model, x = HEADS["tiled"]()
    frozen = model.freeze()
    with torch.inference_mode():
        first = frozen(x[:1])
    close(torch.cat([first, frozen(x[1:2])]), model(x[:2]), 1e-3)


def test_a_custom_map_is_copied():
    chain = nn.Sequential(nn.Linear(12, 3), Stereographic(warn=False))
    model = TKernelSGD(12, 4, degree=2, input_map=chain).fit(X, Y, progress=False)
    expected, frozen = model(X), model.freeze()
    nn.init.zeros_(chain[0].weight)
    close(frozen(X), expected, 1e-5)
    assert chain[0].weight.requires_grad


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "dense")) for n in HEADS]
)
def test_compile_export_and_onnx_with_any_batch(name):
    import onnxruntime

    model, x = HEADS[name]()
    frozen, batch = model.freeze(), {"x": {0: torch.export.Dim("batch")}}
    program = torch.export.export(frozen, (x[:8].clone(),), dynamic_shapes=batch)
    torch.export.save(program, stored := io.BytesIO())
    onnx = torch.onnx.export(program, verbose=False).model_proto.SerializeToString()
    session = onnxruntime.InferenceSession(onnx, providers=["CPUExecutionProvider"])
    torch.compiler.reset()
    routes = [
        frozen,
        torch.export.load(io.BytesIO(stored.getvalue())).module(),
        torch.compile(frozen, fullgraph=True, dynamic=True, backend="eager"),
        lambda rows: session.run(None, {"x": rows.numpy()})[0],
    ]
    for route in routes:
        for rows in x[:70], x[:1]:
            close(route(rows), model(rows), 1e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "patches")) for n in HEADS]
)
@pytest.mark.parametrize(
    "batch", ["batch", pytest.param(torch.export.Dim("batch"), marks=pytest.mark.slow)]
)
def test_onnx_from_an_example_of_one_row_takes_any_batch(name, batch):
    import onnxruntime

    model, x = HEADS[name]()
    shapes = ({0: batch},)
    onnx = torch.onnx.export(model.freeze(), (x[:1].clone(),), dynamic_shapes=shapes, verbose=False)
    session = onnxruntime.InferenceSession(onnx.model_proto.SerializeToString())
    for rows in x[:1], x[:2], x[:9]:
        close(session.run(None, {"x": rows.numpy()})[0], model(rows), 1e-3)
