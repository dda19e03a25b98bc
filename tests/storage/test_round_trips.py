"""No model is lost: whatever can be trained can be stored, and a file is right or refused."""

import copy
import errno
import io
import json
import pickle
import sys
import threading

import joblib
import numpy as np
import pytest
import torch
from helpers import ROOT, beside, close, fingerprint, in_a_new_process, mutated, stream
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from saved.cases import CASES
from torch import nn

from tkernel_torch import TKernelHead, TKernelSGD, TruncatedSGD
from tkernel_torch.__main__ import main
from tkernel_torch._math.losses import LOSSES
from tkernel_torch._storage.records import CheckpointError
from tkernel_torch.estimators import TKernelClassifier
from tkernel_torch.maps import Normalize, Stereographic, Whiten
from tkernel_torch.sphere import SphereField

X, Y = stream(400, 5, 3)
LABELS = Y.argmax(1)


def through(dump, load, value):
    dump(value, buffer := io.BytesIO())
    buffer.seek(0)
    return load(buffer)


def copies(model, blank, path, **again):
    """`model` by each way of storing."""
    blank.load_state_dict(through(torch.save, torch.load, model.state_dict()))
    yield blank
    yield copy.deepcopy(model)
    yield through(joblib.dump, joblib.load, model)
    yield through(torch.save, lambda file: torch.load(file, weights_only=False), model)
    if hasattr(model, "save"):
        model.save(path, **{"resumable": True} if isinstance(model, TKernelHead) else {})
        yield type(model).load(path, **again)


def halving(k):
    return 0.5**k


def every_twenty(n):
    return min(n // 20, 3)


def random_sgd(pick):
    shared = Normalize()
    chain = pick(
        None,
        Stereographic(0.9),
        nn.Sequential(nn.Flatten(), Whiten(pick(None, 3), pick(0, 1)), Stereographic(warn=False)),
        nn.Sequential(shared, nn.Sequential(Whiten(4), nn.Sequential()), shared),
        nn.Sequential(nn.Linear(5, 4), nn.BatchNorm1d(4).eval(), Normalize()),
    )
    loss = pick(*LOSSES)
    arguments = {
        "in_features": pick(None, np.int64(5)),
        "out_features": pick(3, 4) if loss == "cross_entropy" else pick(1, 3),
        "input_map": chain,
        "loss": loss,
        "huber_delta": pick(None, 0.3) if loss == "huber" else None,
        "basis": pick("auto", "monomial", "harmonic", "kernel"),
        "component_weights": pick(None, halving),
        "s": pick(0.505, np.float32(1.25)),
        "gamma0": pick(None, 0.01),
        "t": pick(0, 0.2),
        "validate": pick(True, False),
        "max_bytes": pick(2**31, 1e6),
        "dtype": pick(None, torch.float64),
    } | pick({"theta": 0.6}, {"degree": pick(0, 3)}, {"degree": every_twenty}, {"max_degree": 1})
    custom = chain is not None and any(isinstance(m, nn.Linear) for m in chain.modules())
    again = {k: v for k, v in arguments.items() if v in (halving, every_twenty)}
    again |= {"input_map": copy.deepcopy(chain)} if custom else {}
    return TKernelSGD(**copy.deepcopy(arguments)), TKernelSGD(**arguments), again


def random_head(pick):
    arguments = {"warmup": pick(1, 20, 500), "effort": 0.001, "dtype": pick(None, torch.float64)}
    arguments["task"] = pick("multiclass", "multilabel", "regression")
    arguments["settings"] = pick(None, {"degree": 2, "components": 2, "rest_weight": 0.5})
    arguments["in_features"] = pick(None, 5)
    return TKernelHead(3, **arguments), TKernelHead(3, **arguments), {}


def random_sequences(pick):
    arguments = pick({"theta": 0.4}, {"level": 3}, {"level": every_twenty}) | {"t": pick(0, 0.1)}
    widths = pick(None, 5), pick(1, 3)
    return TruncatedSGD(*widths, **arguments), TruncatedSGD(*widths, **arguments), {}


@pytest.mark.parametrize("seed", range(100))
def test_any_mix_of_arguments_survives_each_way_of_storing(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    model, blank, again = pick(*[random_sgd] * 6, random_head, random_sequences)(pick)
    rows, weight = pick(0, 7, 70), pick(None, np.arange(400) % 3 / 2)

    y = LABELS if model(X[:1]).shape[1] > 1 else (Y[:, 0] > 0).astype(float)
    y = (
        Y.clip(0, 1)
        if isinstance(model, TKernelHead) and model._engine.options.task.name != "multiclass"
        else y
    )
    if isinstance(model, TKernelSGD):
        model.fit(X[:rows], y[:rows], pick(1, 2), progress=False)
        if rows:
            model.update(X[:9], y[:9], None if weight is None else weight[:9])
        pick(model.reset, model.restart_average, lambda: model.add_outputs(2 * (y is LABELS)))()
    else:
        model.update(X[:rows], y[:rows])
    twins = list(copies(model, blank, tmp_path / "model", **again))

    def go_on(model):
        if isinstance(model, TKernelSGD):
            model.fit(X[100:140], y[100:140], shuffle=False, progress=False)
        return model.update(X[140:150], y[140:150]), model(X[:20])

    expected = go_on(model)
    for twin in twins:
        for found, wanted in zip(go_on(twin), expected, strict=True):
            close(found, wanted, 0)
        assert repr(twin) == repr(model)


def trained(name):
    case = CASES[name]
    model = case.build()
    (case.start or case.learn)(model, slice(case.rows))
    return model


@pytest.mark.parametrize("name", ["sgd-waiting", "head-fitted", "field-fitted", "sequences"])
def test_a_float32_model_stores_no_float64(name):
    """Apple's MPS would refuse the whole checkpoint."""
    model, dtypes = trained(name), set()

    class Recorder(pickle.Pickler):
        def persistent_id(self, value):
            if isinstance(value, torch.Tensor):
                return dtypes.add(value.dtype) or "tensor"

    Recorder(io.BytesIO()).dump((model, model.state_dict()))
    assert torch.float32 in dtypes
    assert torch.float64 not in dtypes


@pytest.mark.parametrize("name", ["sgd-kernel", "head-warming", "field-fitted"])
def test_a_fuzzed_file_is_the_same_model_or_is_refused(tmp_path, name):
    model, path, rng = trained(name), tmp_path / "model", np.random.default_rng(0)
    model.save(path)
    content, expected, refused = path.read_bytes(), fingerprint(type(model).load(path)), 0
    for _ in range(400):
        path.write_bytes(mutated(content, rng, 8 + int.from_bytes(content[:8], "little")))
        try:
            assert fingerprint(type(model).load(path)) == expected
        except CheckpointError as error:
            refused += "Cannot load" in str(error)
    assert refused > 390


WILD = [0, -1, 1, 2, 1801, 2_000_000, 2**31, 2**62, 10**400, 0.5, None, "function", [], {}, True]


def fuzz_without_checksums(path):
    """Files of version 1 have none, so every other check is reached."""
    rng, outcomes = np.random.default_rng(0), []
    names = ["sgd-kernel", "sgd-harmonic", "sgd-waiting", "sgd-untrained", "head-warming"]
    for name in [*names, "head-untrained", "field-fitted"]:
        source = ROOT / f"tests/saved/v1/{name}.safetensors"
        with safe_open(source, "pt") as file:
            metadata = file.metadata()
        for _ in range(130):
            config, tensors = json.loads(metadata["config"]), load_file(source)
            key, wild = rng.choice(sorted(tensors)), WILD[rng.integers(len(WILD))]
            number = float(WILD[rng.integers(8)])
            match rng.integers(5):
                case 0:
                    config[rng.choice([*config, "in_features", "out_features", "device"])] = wild
                case 1:
                    tensors[key] = torch.full_like(tensors[key], number, dtype=torch.float64)
                case 2:
                    tensors[key] = torch.zeros(0, int(min(abs(number), 2**31)))
                case 3:
                    tensors[key] = tensors[key].reshape(-1)[1:].to(torch.int16)
                case 4:
                    del tensors[key]
            save_file(tensors, path, metadata | {"config": json.dumps(config)})
            try:
                outcomes.append(repr(type(CASES[name].build()).load(path)))
            except CheckpointError:
                outcomes.append(None)
    return outcomes


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_wild_requests_and_files_take_little_memory(tmp_path):
    code = """
        import sys, numpy as np, pytest, torch
        from storage.test_round_trips import *

        def peak():
            return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3

        before, x, y = peak(), torch.randn(9, 4), torch.arange(9)
        for call in (
            lambda: TKernelHead(10**9).update(x, y),
            lambda: TKernelHead(10**9).fit(x, y),
            lambda: TKernelHead(10**9)(x.repeat(99, 1)),
            lambda: TKernelSGD(None, 10**9, input_map=Normalize()).update(x, y),
            lambda: TruncatedSGD(4, 10**11).update(x, y),
            lambda: TKernelClassifier().fit(np.random.rand(200_000, 3), np.arange(200_000)),
        ):
            with pytest.raises(ValueError, match="[GTP]B|distinct labels"):
                call()
        outcomes = fuzz_without_checksums(sys.argv[1])
        print(peak() - before, outcomes.count(None) / len(outcomes))
    """
    megabytes, refused = map(float, in_a_new_process(code, tmp_path / "model").split())
    assert megabytes < 150
    assert 0.7 < refused < 1


def test_a_number_beyond_floats_is_a_clear_error():
    for name in ("gamma0", "s", "theta", "max_bytes"):
        with pytest.raises(ValueError, match=f"{name} must be finite"):
            TKernelSGD(**{name: 10**400})


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_names_the_file_and_the_command_still_reports(tmp_path, capsys):
    import resource

    model, path = trained("sgd-waiting"), tmp_path / "model"
    path.write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=f"Make room.*{path}") as caught:
            model.save(path)
        status = main(["train", "digits", "--recipe=paper", "--samples=300", f"--save={path}"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    out, err = capsys.readouterr()
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(path))
    assert (status, "accuracy" in out, str(path) in err) == (1, True, True)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("model", "earlier")]


def two_feeders(learn):
    def feed():
        for first in range(0, 400, 10):
            learn(slice(first, first + 10))

    return [feed, feed]


@pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")
class TestThreads:
    def test_every_step_is_taken_and_every_copy_is_whole(self, basis, tmp_path):
        """All rows are equal, so the count of steps says what a whole model must predict."""
        x, y = np.tile(X[:1], (800, 1)), np.ones(800)
        model, twin = (TKernelSGD(5, theta=0.5, gamma0=0.002, basis=basis) for _ in range(2))
        last = torch.cat([twin.update(x, y), twin(x[:1], average=False)])

        def watch():
            model.save(tmp_path / "model")
            blank = TKernelSGD(5)
            blank.load_state_dict(model.state_dict())
            for stored in (TKernelSGD.load(tmp_path / "model"), copy.deepcopy(model), blank):
                close(stored(x[0], average=False), last[stored.samples_seen], 1e-5)
            assert (model(x[0], average=False) - last).abs().min() < 1e-5

        beside(two_feeders(lambda rows: model.update(x[rows], y[rows])), watch)
        assert model.samples_seen == 800
        close(model(x[0]), twin(x[0]), 1e-5)

    def test_a_head(self, tmp_path):
        head = TKernelHead(3, warmup=300, effort=0.001)

        def watch():
            head.save(tmp_path / "head", resumable=True)
            for stored in (TKernelHead.load(tmp_path / "head"), pickle.loads(pickle.dumps(head))):
                assert bool(stored.settings) == bool(stored.samples_seen)
            assert head(X[:9]).isfinite().all()

        beside(two_feeders(lambda rows: head.update(X[rows], LABELS[rows])), watch)
        assert head.samples_seen == 800

    def test_the_others(self):
        sequences, field = TruncatedSGD(5, 3), SphereField()
        classifier = TKernelClassifier(warmup=50, effort=0.001)

        def learn(rows):
            sequences.update(X[rows], Y[rows])
            field.update(lat=90 * X[rows, 0], lon=180 * X[rows, 1], values=Y[rows, 0])
            classifier.partial_fit(X[rows], LABELS[rows])

        beside(two_feeders(learn), lambda: pickle.dumps((sequences, field, classifier)))
        counts = [m.samples_seen for m in (sequences, field.model, classifier.head_)]
        assert counts == [800] * 3

    def test_a_loaders_own_thread_may_use_the_model(self):
        model = TKernelSGD(5, 3, degree=2)

        def loader():
            helper = threading.Thread(target=lambda: (model(X), model.state_dict()), daemon=True)
            helper.start()
            helper.join(20)
            assert not helper.is_alive()
            yield X, Y

        assert model.fit(loader(), progress=False).samples_seen == 400
