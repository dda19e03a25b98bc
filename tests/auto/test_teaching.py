"""Names, `teach` and `remove_outputs`."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import close, fingerprint
from sklearn.datasets import load_digits

from tkernel_torch import TKernelHead
from tkernel_torch._auto import correction

WORDS = np.array(["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"])
X, DIGITS = load_digits(return_X_y=True)
ORDER = np.random.default_rng(0).permutation(len(X))
X, Y = torch.tensor(X[ORDER] / 16).float(), WORDS[DIGITS[ORDER]]
TRAIN = np.arange(len(X)) < 1100
NINE = Y == "nine"
FIVE_NINES = X[TRAIN & NINE][:5], ["nine"] * 5


def right(head, rows):
    return (head.predict(X[rows]) == Y[rows]).mean()


@pytest.fixture(scope="module", params=["kernel", "monomial"])
def trained(request):
    torch.manual_seed(0)
    settings = {"basis": request.param, "degree": 3, "components": 24}
    return TKernelHead(settings=settings, effort=0.1).fit(X[TRAIN & ~NINE], Y[TRAIN & ~NINE])


@pytest.fixture
def head(trained):
    return copy.deepcopy(trained)


def test_names_last_through_every_way_of_storing(head, tmp_path):
    assert head.classes == tuple(sorted(WORDS[:9]))
    assert right(head, ~TRAIN & ~NINE) > 0.96
    head.save(tmp_path / "head")
    blank = TKernelHead(settings={"degree": 3})
    blank.load_state_dict(head.state_dict())
    stored = [pickle.loads(pickle.dumps(model)) for model in (head, head.freeze())]
    for other in (TKernelHead.load(tmp_path / "head"), blank, head.freeze(), *stored):
        assert other.classes == head.classes
        assert (other.predict(X[:200]) == head.predict(X[:200])).all()
        close(other.familiarity(X[:200]), head.familiarity(X[:200]), 0.01)


def test_a_stream_names_classes_as_they_come():
    head = TKernelHead(warmup=256, effort=0.05)
    head.update(X[:1], Y[:1])
    for start in range(1, 1100, 157):
        head.update(X[start : start + 157], list(Y[start : start + 157]))
    assert head.classes[0] == Y[0]
    assert set(head.classes) == set(WORDS)
    assert right(head, ~TRAIN) > 0.9


def test_names_stay_text_in_a_notebook():
    html = TKernelHead(classes=["<b>", "a & b"])._repr_html_()
    assert "&lt;b&gt;" in html
    assert html.count("<b>") == html.count("</b>")


def test_a_loaded_head_learns_a_class_from_five_rows_and_a_stream_keeps_it(head, tmp_path):
    head.save(tmp_path / "head")
    head, before = TKernelHead.load(tmp_path / "head"), right(head, ~TRAIN & ~NINE)
    head.teach(*FIVE_NINES)
    assert head.classes[-1] == "nine"
    assert (head.predict(FIVE_NINES[0]) == "nine").all()
    assert right(head, ~TRAIN & NINE) > 0.4
    assert right(head, ~TRAIN & ~NINE) > before - 0.015
    for _ in range(2):
        head.update(X[TRAIN & ~NINE], Y[TRAIN & ~NINE])
    assert (head.predict(FIVE_NINES[0]) == "nine").all()
    assert right(head, ~TRAIN & NINE) > 0.4


def test_mistakes_are_mended(head):
    rows = np.flatnonzero(~TRAIN & ~NINE)
    wrong = head.predict(X[rows]) != Y[rows]
    assert wrong.sum() >= 3
    head.teach(X[rows[wrong]], Y[rows[wrong]])
    assert right(head, rows[wrong]) == 1
    assert right(head, rows[~wrong]) > 0.995


def test_many_lessons_neither_wear_the_model_nor_keep_every_row(head, monkeypatch):
    monkeypatch.setattr(correction, "MAX_TAUGHT_ROWS", 6)
    rows, before = np.flatnonzero(~TRAIN & ~NINE), right(head, ~TRAIN & ~NINE)
    for row in rows[head(X[rows]).amax(1).argsort()[:10]]:
        head.teach(X[[row]], Y[[row]])
    assert len(head.state_dict()["lessons_x"]) == 6
    assert right(head, rows) >= before


@pytest.mark.parametrize("task", ["regression", "multilabel"])
def test_other_tasks_are_taught(task):
    torch.manual_seed(0)
    x = torch.randn(900, 12)
    y = x[:, :2] + x[:, 2:4] * x[:, 4:6] if task == "regression" else x[:, :2] > 0
    head = TKernelHead(task=task, settings={"degree": 5, "basis": "kernel", "power": 0.5}).fit(
        x[:600], y[:600]
    )
    odd, before = 1.5 * x[:2].flip(1), head.predict(x[600:])
    wanted = head.predict(odd) + 2 if task == "regression" else ~head.predict(odd)
    head.teach(odd, wanted)
    close(head.predict(odd), wanted, 0.5)
    assert (head.predict(x[600:]).float() - before.float()).square().mean() < 0.05


def test_a_lesson_that_contradicts_itself_says_so(head):
    with pytest.warns(UserWarning, match=". of the 2 taught rows are"):
        head.teach(X[[0, 0]], ["one", "two"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda h: h.teach(X[:2, :60], ["new", "one"]), "64"),
        (lambda h: h.teach(X[:2] * np.nan, ["new", "one"]), "NaN"),
        (lambda h: h.teach(X[:2], ["new"]), "2"),
        (lambda h: h.teach(X[:2], ["new", None]), "None at place 1"),
        (lambda h: h.teach(X[:2], [0, 9]), "by its name"),
        (lambda h: h.teach(X[:0], []), "from 1 to"),
        (lambda h: h.teach(X, Y), "from 1 to 1,024 rows"),
        (lambda h: h.remove_outputs(["one", "ten"]), "no output 'ten'"),
        (lambda h: h.remove_outputs([9]), "from 0 to 8"),
        (lambda h: h.remove_outputs(range(8)), "at least 2"),
        (lambda h: h.familiarity(X[:2] * np.nan), "NaN"),
    ],
)
def test_bad_input_leaves_the_head_as_it_was(head, call, message):
    before = fingerprint(head)
    with pytest.raises(ValueError, match=message):
        call(head)
    assert fingerprint(head) == before


def test_so_does_ctrl_c(head, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = fingerprint(head)
    monkeypatch.setattr(correction, "averaged_coefficients", interrupt)
    with pytest.raises(KeyboardInterrupt):
        head.teach(*FIVE_NINES)
    assert fingerprint(head) == before
    assert "nine" not in head.classes


def test_an_untrained_head_is_not_taught():
    with pytest.raises(ValueError, match=r"fit\(\) first"):
        TKernelHead().teach(*FIVE_NINES)


def test_a_second_fit_on_a_few_rows_of_a_new_class_keeps_the_others(head):
    before = right(head, ~TRAIN & ~NINE)
    head.fit(*FIVE_NINES, epochs=8)
    assert right(head, ~TRAIN & ~NINE) > before - 0.02
    assert (head.predict(FIVE_NINES[0]) == "nine").mean() >= 0.6


def test_removed_classes_leave_the_names_the_outputs_and_the_memory(tmp_path):
    head = TKernelHead(classes=WORDS, memory=300, effort=0.05).fit(X[:600], Y[:600])
    before, kept = head(X), [0, 2, 3, 4, 5, 6, 7, 8]
    head.remove_outputs(["one", 9])
    assert head.classes == tuple(WORDS[kept])
    close(head(X), before[:, kept], 1e-4)
    state = head.state_dict()
    own = Y[torch.cdist(state["replay_x"], X).argmin(1)]
    assert len(own) == 240
    assert (np.array(head.classes)[state["replay_y"]] == own).all()
    original = TKernelHead(classes=WORDS, memory=300, effort=0.05)
    original.load_state_dict(state)
    assert original.classes == head.classes
    assert torch.equal(original(X), head(X))
