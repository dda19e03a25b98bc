"""One list of checks that every kind of head must pass."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import close, fingerprint
from torch import nn

from tkernel_torch import TKernelHead
from tkernel_torch.maps import Patches, Whiten

X = torch.randn(1500, 16, generator=torch.Generator().manual_seed(0))
X[:, :8] += 2 * X[:, :1]
SCORES = torch.stack([X[:, :8].mean(1), X[:, 8:12].sum(1), -X[:, :8].mean(1)], 1)
TARGETS = {"multiclass": SCORES.argmax(1), "multilabel": SCORES > 0, "regression": 50 + 9 * SCORES}
KINDS = {
    "classes": {},
    "labels": {"task": "multilabel"},
    "numbers": {"task": "regression"},
    "memory": {"memory": 60},
    "numbers, memory, unchecked": {"task": "regression", "memory": 60, "validate": False},
    "unchecked": {"validate": False, "memory": 60},
    "patches": {"input_map": lambda: nn.Sequential(nn.Unflatten(1, (4, 4)), Patches(6, 2, 3))},
    "whitened": {"input_map": Whiten, "task": "multilabel"},
    "positions": {"in_features": 16},
    "kernel form": {"settings": {"basis": "kernel", "degree": 3, "epochs": 2}},
}


class Kind:
    def __init__(self, name):
        self.arguments = {"effort": 0.005, "warmup": 200, "dtype": torch.float64} | KINDS[name]
        self.make_map = self.arguments.pop("input_map", lambda: None)
        self.task = self.arguments.get("task", "multiclass")
        self.y = TARGETS[self.task]

    def new(self, outputs=3):
        return TKernelHead(outputs, input_map=self.make_map(), **self.arguments)

    def fit(self, head, rows=slice(300), **options):
        generator = torch.Generator().manual_seed(0)
        return head.fit(
            X[rows], self.targets(head, rows), generator=generator, progress=False, **options
        )

    def update(self, head, rows=slice(800)):
        return head.update(X[rows], self.targets(head, rows))

    def targets(self, head, rows):
        y = self.y[rows]
        return y if y.ndim == 1 else nn.functional.pad(y, (0, head.out_features - 3))

    def stored(self, head, route, path):
        if route == "file":
            head.save(path / "head", resumable=True)
            return TKernelHead.load(path / "head", input_map=self.make_map())
        if route == "state":
            (twin := self.new()).load_state_dict(head.state_dict())
            return twin
        return pickle.loads(pickle.dumps(head)) if route == "pickle" else copy.deepcopy(head)

    def score(self, head):
        outputs, y = head(X[1000:])[:, :3], self.y[1000:]
        if self.task == "regression":
            return 1 - (outputs - y).square().mean() / y.var()
        return ((outputs.argmax(1) if y.ndim == 1 else outputs > 0) == y).float().mean()


@pytest.fixture(params=KINDS)
def kind(request):
    return Kind(request.param)


def test_it_learns_either_way_and_freezes_as_it_is(kind):
    for learn in kind.fit, kind.update:
        learn(head := kind.new())
        before = fingerprint(head)
        assert kind.score(head) > 0.75
        close(head.freeze()(X[:9]), head(X[:9]), 1e-6)
        assert fingerprint(head) == before
        head.reset()
        assert fingerprint(head) == fingerprint(kind.new())


def test_the_cuts_of_a_stream_do_not_matter(kind):
    whole, cut = kind.new(), kind.new()
    parts = [kind.update(cut, rows) for rows in torch.arange(800).split([1, 190, 9, 3, 597])]
    close(torch.cat(parts), kind.update(whole), 1e-3)
    close(cut(X), whole(X), 1e-3)


@pytest.mark.parametrize("rows", [50, 400])
def test_rows_that_are_passed_over_may_hold_anything(kind, rows, tmp_path):
    heads, weight = [kind.new(), kind.new()], (torch.arange(900) % 4 > 0).float()
    for head, junk in zip(heads, (torch.nan, torch.inf), strict=True):
        kind.update(head, slice(rows))
        x, y = X[:900].masked_fill(weight[:, None] == 0, junk), kind.y[:900].clone()
        if kind.task == "multiclass":
            head.update(x, y.masked_fill(weight == 0, -100))
        else:
            head.update(x, y.float().masked_fill(weight[:, None] == 0, junk), weight)
        assert kind.score(kind.stored(head, "file", tmp_path)) > 0.75
        assert head.renewals == []
        kept = head.state_dict()["replay_x"]
        assert len(kept) == kind.arguments.get("memory", 0) == kept.reshape(-1, 16).all(1).sum()
    close(heads[0](X), heads[1](X), 0)


def test_bad_input_loses_nothing(kind):
    head = kind.new()
    for rows in slice(30), slice(30, 400):
        kind.update(head, rows)
        before, bad = fingerprint(head), [(X[:, :5], kind.y), (X, kind.y[1:])]
        if kind.arguments.get("validate", True):
            bad.append((torch.cat([X[1:], X[:1] / 0]), kind.y))
        for data in bad:
            for learn in head.update, head.fit:
                with pytest.raises(ValueError, match=r"size|features|per row|Row 1499"):
                    learn(*data)
        assert fingerprint(head) == before


@pytest.mark.filterwarnings("ignore::tkernel_torch._torch.checks.TKernelWarning")
@pytest.mark.parametrize("seed", range(2))
def test_any_calls_give_the_same_head_whether_or_not_it_is_stored_in_between(kind, seed, tmp_path):
    rng = np.random.default_rng([seed, len(str(kind.arguments))])
    head, twin, seen = kind.new(), kind.new(), 0
    for call in rng.choice(["update"] * 4 + ["fit", "fit", "add", "restart", "reset"], 9):
        first = seen % 1100
        rows = torch.arange(first, first + rng.choice([1, 40, 330]))
        for model in head, twin:
            match call:
                case "update":
                    kind.update(model, rows)
                case "fit":
                    kind.fit(model, rows, epochs=1)
                case "add":
                    model.add_outputs(1)
                case "restart":
                    model.restart_average()
                case "reset":
                    model.reset()
        seen = 0 if call == "reset" else seen + len(rows) * (call in ("update", "fit"))
        twin = kind.stored(twin, rng.choice(["file", "state", "pickle", "copy"]), tmp_path)
        assert (twin.samples_seen, head.samples_seen) == (seen, seen)
        assert (twin.settings, twin.renewals) == (head.settings, head.renewals)
        close(twin(X[:50]), head(X[:50]), 1e-6)
        assert head(X[:50]).isfinite().all()
