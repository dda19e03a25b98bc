"""Images as people hold them: data sets, bytes, flat rows, folders, and the command on those."""

import gzip
import io
import json
import re
import struct
import sys
import unicodedata
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, close
from PIL import Image
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, Subset
from torchvision import datasets, transforms
from torchvision.transforms import v2

from tkernel_torch import TKernelHead, TKernelSGD
from tkernel_torch.__main__ import main
from tkernel_torch._apps import folders, pictures
from tkernel_torch._apps.augment import Augmentation
from tkernel_torch._apps.datasets import load
from tkernel_torch._apps.framing import Framing
from tkernel_torch._apps.recipes import Run, patches_for, train_head, train_paper
from tkernel_torch._data.datasets import read_at_once
from tkernel_torch._data.samples import Samples
from tkernel_torch.maps import Patches, Stereographic, Whiten

DIGITS = load_digits()
BYTES, Y = (DIGITS.images * 255 / 16).round().astype(np.uint8), DIGITS.target
NAMES = ["zéro number", "train", r"$\two$"]


def write_idx(path, values):
    header = struct.pack(f">4B{values.ndim}I", 0, 0, 8, values.ndim, *values.shape)
    content = header + values.astype(np.uint8).tobytes()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)


def write_set(folder, prefix="", test="t10k", end="", images=BYTES, labels=Y):
    for part, rows in ("train", slice(500)), (test, slice(500, 600)):
        write_idx(folder / f"{prefix}{part}-images-idx3-ubyte{end}", images[rows])
        write_idx(folder / f"{prefix}{part}-labels-idx1-ubyte{end}", labels[rows])


def write_folder(folder, rows):
    for row in (row for row in rows if Y[row] < 3):
        own = folder / unicodedata.normalize("NFD", NAMES[Y[row]])
        own.mkdir(parents=True, exist_ok=True)
        image = Image.fromarray(BYTES[row]).convert("RGB" if row % 2 else "L")
        image.resize((16, 16) if row % 5 == 0 else (8, 8)).save(
            own / f"image {row}.{['png', 'JPG', 'bmp'][row % 3]}"
        )


@pytest.fixture
def command(capsys):
    def run(*arguments, code=0):
        assert main([*map(str, arguments), "--json"]) == code
        out, err = capsys.readouterr()
        return json.loads(out or "{}"), err

    return run


def test_bytes_are_pixels_out_of_255_everywhere():
    floats = torch.tensor(BYTES[:300]) / 255
    close(Patches(4).fit(BYTES[:300])(BYTES[:9]), Patches(4).fit(floats)(floats[:9]), 1e-6)
    for build in (
        lambda: TKernelHead(input_map=Patches(4), effort=0.02),
        lambda: TKernelSGD(
            None, 10, input_map=torch.nn.Sequential(Patches(4), Whiten(9), Stereographic())
        ),
    ):
        models = []
        for x in BYTES[:300], floats:
            torch.manual_seed(0)
            models.append(build().fit(x, Y[:300]))
            models[-1].update(x[:9], Y[:9])
        close(models[0](BYTES[:9]), models[1](floats[:9]), 1e-4)
        close(models[0].freeze()(torch.tensor(BYTES[:9])), models[1](floats[:9]), 1e-2)


def test_a_table_of_pixels(tmp_path):
    frame = pd.DataFrame(BYTES.reshape(-1, 64).astype(int)).add_prefix("pixel")
    head = TKernelHead(input_map=Patches(8, shape=(8, 8)), effort=0.05).fit(frame[:600], Y[:600])
    head.save(tmp_path / "head")
    head = TKernelHead.load(tmp_path / "head")
    assert (head.predict(frame[600:]).numpy() == Y[600:]).mean() > 0.9
    with pytest.raises(ValueError, match="rows of 64 pixels"):
        TKernelHead(input_map=Patches(shape=(8, 8))).fit(frame.assign(label=Y), Y)
    with pytest.raises(ValueError, match=r"\(H, W\)"):
        Patches(shape=8)


def test_contrast_is_normalised_only_where_grey_images_differ_in_it():
    torch.manual_seed(0)
    even = torch.rand(60, 1, 16, 16, dtype=torch.float64)
    uneven = even * torch.rand(60, 1, 1, 1)
    for x in even, uneven.expand(-1, 3, -1, -1):
        assert Patches(3).fit(x).state_dict()["floor"] == 0
    patches = Patches(3, grid=1).fit(uneven)
    floor = patches.state_dict()["floor"].view(torch.float64).item()
    pixels, weight = np.pad(uneven[0, 0], 1, "edge"), patches.weight[:, 0].numpy()
    windows = np.lib.stride_tricks.sliding_window_view(pixels, (5, 5))
    responses = np.einsum("hwij,fij->hwf", windows, weight) + patches.bias.numpy()
    responses /= (np.mean(responses**2, 2, keepdims=True) + floor**2) ** 0.5
    pool = np.exp(-2 * ((np.arange(14) + 0.5) / 14 - 0.5) ** 2)
    parts = np.concatenate([responses, -responses], 2).clip(0)
    expected = (np.einsum("h,w,hwf->f", pool, pool, parts) / pool.sum() ** 2 + 1e-3) ** 0.25
    loaded = Patches().double()
    loaded.load_state_dict(patches.state_dict())
    for features in loaded, torch.export.export(patches, (uneven[:1],)).module():
        close(features(uneven[:1])[0], expected)
    assert torch.autograd.gradcheck(patches, uneven[:1].clone().requires_grad_(), fast_mode=True)
    deep, loaded = Patches(3, layers=2).fit(uneven), Patches(layers=2).double()
    loaded.load_state_dict(deep.state_dict())
    first, second = loaded(uneven).var(0).tensor_split([2 * 3 * 36])
    assert (second.sum() / first.sum()).sqrt() == pytest.approx(0.6)


@pytest.mark.parametrize(
    "steps",
    [
        [transforms.ToTensor()],
        [transforms.ToTensor(), transforms.Normalize(0.3, 0.4), transforms.Resize(12)],
        [transforms.PILToTensor(), transforms.Pad(2), transforms.ConvertImageDtype(torch.float)],
        [v2.ToImage(), v2.ToDtype(torch.float32, scale=True), v2.Normalize([0.3], [0.4])],
        [v2.ToImage(), v2.CenterCrop(6)],
    ],
)
def test_a_set_like_mnist_is_read_at_once_as_it_would_be_one_by_one(tmp_path, steps):
    write_set(tmp_path / "MNIST/raw")
    steps = list(steps)
    data = Subset(datasets.MNIST(tmp_path, transform=transforms.Compose(steps)), [5, 3, 400])
    for ours, theirs in zip(read_at_once(data), next(iter(DataLoader(data, 3))), strict=True):
        close(ours, theirs, 1e-6)
    steps.append(transforms.RandomHorizontalFlip())
    assert read_at_once(data) is None


def test_fit_takes_a_data_set_and_its_classes(tmp_path):
    write_set(tmp_path / "FashionMNIST/raw")
    data = datasets.FashionMNIST(tmp_path)
    for given in data, Subset(Subset(data, range(500)), range(500)):  # at once, and one by one
        head = TKernelHead(input_map=Patches(8), effort=0.05).fit(given)
        assert list(head.classes) == data.classes
        assert (head.predict(BYTES[600:]) == np.array(data.classes)[Y[600:]]).mean() > 0.88
    named = TKernelHead(classes=data.classes[::-1], input_map=Patches(8), effort=0.05).fit(data)
    assert (named.predict(BYTES[600:]) == np.array(data.classes)[Y[600:]]).mean() > 0.88
    write_folder(tmp_path / "mixed", range(60))
    with pytest.raises(ValueError, match="resizes"):
        TKernelHead().fit(datasets.ImageFolder(tmp_path / "mixed"))


def test_the_plain_model_takes_a_data_set_too():
    x, y = torch.tensor(DIGITS.data[:600] / 80).float(), torch.tensor(Y[:600])
    one, other = (TKernelSGD(64, 10, degree=2, input_map=Stereographic()) for _ in range(2))
    one.fit(torch.utils.data.TensorDataset(x, y), epochs=2, shuffle=False)
    close(one(x), other.fit(x, y, 2, shuffle=False)(x), 1e-4)


def test_every_way_of_saving_a_picture_gives_its_pixels(tmp_path):
    grey = BYTES[3][:, 1:7]
    image, exif = Image.fromarray(grey), Image.Exif()
    exif[0x0112] = 6
    image.save(tmp_path / "grey.png")
    image.convert("P").save(tmp_path / "palette.GIF")
    image.convert("CMYK").save(tmp_path / "print.tiff")
    image.convert("RGB").save(tmp_path / "wrongly named.jpg", "WEBP", lossless=True)
    image.transpose(Image.Transpose.ROTATE_90).save(tmp_path / "turned.png", exif=exif)
    for end in "png", "tif", "pgm":
        Image.fromarray(grey.astype(np.uint16) * 257).save(tmp_path / f"deep.{end}")
    Image.fromarray(np.stack([0 * grey, 255 - grey], 2)).save(tmp_path / "ink on nothing.png")
    paths = pictures.pictures_in(tmp_path)
    x = pictures.Preprocessing((1, 8, 6)).reader(torch.device("cpu"))(paths)
    close(x, np.tile(grey / 255, (9, 1, 1, 1)), 1e-6)


@pytest.mark.parametrize("split", [False, True])
def test_train_on_a_folder_and_predict(tmp_path, command, split):
    home, model = tmp_path / "my pictures", tmp_path / "model"
    write_folder(home / "Train" if split else home, range(600))
    write_folder(new := home / "val" if split else tmp_path / "new", range(600, 700))
    for folder in [home, *(path for path in home.rglob("*") if path.is_dir())]:
        for litter in ".DS_Store", "._image 0.png", "Thumbs.db", "__MACOSX/x.png", ".cache/x.png":
            (folder / litter).parent.mkdir(exist_ok=True)
            (folder / litter).write_bytes(b"litter")
    flags = "--effort=0.1", "--save", model, "--plot", tmp_path / "plot.png"
    result, said = command("train", home, *flags)
    assert result["accuracy"] > 0.9
    assert ("held out" in said) != split
    assert result["train_size"] + result["test_size"] == (Y[: 700 if split else 600] < 3).sum()
    assert TKernelHead.load(model).classes == tuple(sorted(NAMES))
    rows = command("predict", model, new)[0]["predictions"]
    right = [row["label"] == pictures.name_of(Path(row["file"]).parent) for row in rows]
    assert np.mean(right) == result["accuracy"] if split else np.mean(right) > 0.9
    assert all(row["probability"] > 1 / 3 and 0 <= row["familiarity"] <= 1 for row in rows)


def test_faults_in_a_folder_are_named(tmp_path, command, monkeypatch):
    assert "at least two classes" in command("train", tmp_path, code=1)[1]
    write_folder(tmp_path, range(40))
    Image.fromarray(BYTES[0]).save(tmp_path / "loose.png")
    assert "1 picture(s) in" in command("train", tmp_path, "--effort=0.02")[1]
    (tmp_path / "empty").mkdir()
    assert "empty has no pictures" in command("train", tmp_path, code=1)[1]
    Image.fromarray(np.tile(BYTES[0], (9, 9))).save(cut := tmp_path / "empty/cut.png")
    cut.write_bytes(cut.read_bytes()[:150])
    assert f"Cannot read the picture {cut}" in command("train", tmp_path, code=1)[1]
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 1000)
    assert f"{cut} is too large" in command("train", tmp_path, code=1)[1]
    monkeypatch.setattr(pictures, "MOST_PICTURES", 9)
    assert "over 9 pictures" in command("train", tmp_path, code=1)[1]
    monkeypatch.setitem(sys.modules, "timm", None)
    assert "pip install timm" in command("train", tmp_path, "--backbone=resnet18", code=1)[1]


def test_any_idx_files(tmp_path, command):
    turned = BYTES.transpose(0, 2, 1)
    write_set(tmp_path, "emnist-letters-", "test", ".gz", turned, Y + 1)
    result, _ = command("train", tmp_path, "--effort=0.1", "--save", tmp_path / "model")
    assert (result["test_size"], result["accuracy"] > 0.85) == (100, True)
    Image.fromarray(BYTES[4]).save(tmp_path / "four.png")
    assert command("predict", tmp_path / "model", tmp_path)[0]["predictions"][0]["label"] == "5"
    write_set(tmp_path, "emnist-digits-")
    assert "'emnist-digits', 'emnist-letters'" in command("train", tmp_path, code=1)[1]


@pytest.mark.parametrize("recipe", ["best", "pixels", "paper"])
def test_a_saved_model_opens_both_ways_and_reads_an_inverted_drawing(tmp_path, command, recipe):
    brief = "--samples=8000" if recipe == "paper" else "--effort=0.1"
    command("train", "digits", brief, "--recipe", recipe, "--save", tmp_path / "model")
    head, model = TKernelHead.load(tmp_path / "model"), TKernelSGD.load(tmp_path / "model")
    x = torch.tensor(DIGITS.data / 16).float()
    assert (head.predict(x) == Y.astype(str)).mean() > 0.97
    assert (model(x).argmax(1).numpy() == Y).mean() > 0.97
    for name, pixels in ("light.png", BYTES[7]), ("dark.png", 255 - BYTES[7]):
        Image.fromarray(pixels).resize((280, 280), 0).save(tmp_path / name)
    dark, light = command("predict", tmp_path / "model", tmp_path)[0]["predictions"]
    assert (light["label"], light["adjusted"]) == ("7", [])
    assert (dark["label"], dark["adjusted"][0]) == ("7", "inverted")


@pytest.mark.parametrize("steps", [1000, 6000])  # with and without rows that were never drawn
def test_the_papers_model_is_saved_unchanged_and_as_a_calibrated_head(tmp_path, command, steps):
    path, data = tmp_path / "model", load("digits")
    command("train", "digits", "--recipe=paper", f"--samples={steps}", "--save", path)
    head, model = TKernelHead.load(path), TKernelSGD.load(path)
    plain = train_paper(Samples(data.train_x, data.train_y), 10, Run(steps))
    x, y = data.test_x, data.test_y
    assert repr(model) == repr(plain)
    close(head.model(x), plain(x), 1e-5)
    for each in model, plain:
        each.update(x, y)
    close(model(x), plain(x), 1e-5)
    confidence, guesses = head.predict_proba(x).max(1)
    assert abs(confidence.mean() - (guesses == y).float().mean()) < 0.04
    assert (head.familiarity(x) < 0.05).float().mean() < 0.15
    head.update(x[:50], y[:50])
    head.fit(x, y, 4).teach(odd := x[:1].roll(2, 1), ["new"])
    assert head.classes[head(odd).argmax()] == "new"
    assert (head.predict(x) == y.numpy().astype(str)).mean() > 0.9
    close(head.freeze()(x), head(x), 1e-4)


def test_the_papers_first_step_is_saved_as_a_head_that_knows_nothing(tmp_path, command):
    command("train", "digits", "--recipe=paper", "--samples=1", "--save", path := tmp_path / "one")
    x = load("digits").test_x
    assert TKernelHead.load(path).predict_proba(x).max() < 0.15
    assert TKernelSGD.load(path)(x).max() == pytest.approx(0.15)  # the mean of 0 and gamma0


def test_copies_of_held_out_images_are_not_learned():
    """Labels are drawn at random, so only a copy could tell a held-out image's."""
    torch.manual_seed(0)
    x, y = torch.rand(400, 1, 8, 8), torch.randint(4, (400,))
    mirror = Augmentation(0.0, True)
    x = x + x.flip(3) + 0.01 * torch.rand_like(x)  # so that a mirrored image is a near copy
    with warnings.catch_warnings(action="ignore"):
        head = train_head(Samples(x, y), list("abcd"), None, Run(effort=0.2), mirror)
    assert float(re.search(r"held-out accuracy ([\d.]+)", repr(head))[1]) < 40


def test_plain_images_get_a_smaller_map():
    torch.manual_seed(0)
    y = torch.arange(20_000) % 5
    x = torch.rand(5, 1, 24, 24)[y] + torch.rand(20_000, 1, 24, 24)
    assert patches_for(1, x, y).filters == 16
    assert patches_for(1, x, y[torch.randperm(len(y))]).filters == 24
    for arguments in (2, x, y), (1, x[:9000], y[:9000]):
        assert patches_for(*arguments).filters == 32


def test_predict_reads_older_files_and_refuses_others(tmp_path, command):
    Image.fromarray(BYTES[6]).save(six := tmp_path / "six.png")
    model = ROOT / "tests/saved/command-v2.safetensors"
    expected = {"file": str(six), "label": "6", "probability": None, "familiarity": None}
    assert command("predict", model, six)[0] == {"predictions": [expected | {"adjusted": []}]}
    TKernelHead(3).save(tmp_path / "head")
    assert "how to prepare" in command("predict", tmp_path / "head", six, code=1)[1]
    assert "no picture at" in command("predict", model, tmp_path / "none", code=1)[1]


def test_photographs_through_a_backbone(tmp_path, command):
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
    except OSError as error:
        pytest.skip(f"needs resnet18.a1_in1k from Hugging Face: {error}")
    from sklearn.datasets import load_sample_image

    rng = np.random.default_rng(0)
    for name in "china", "flower":
        (tmp_path / "set" / name).mkdir(parents=True)
        for i, (top, left) in enumerate(rng.integers(120, size=(12, 2))):
            part = load_sample_image(f"{name}.jpg")[top : top + 300, left : left + 400 + i]
            Image.fromarray(part).save(tmp_path / "set" / name / f"{i}.jpeg")
    assert command("train", tmp_path / "set", "--effort=0.05")[1].count("--backbone") == 1
    flags = "--backbone=hf-hub:timm/resnet18.a1_in1k", "--save", tmp_path / "model"
    assert command("train", tmp_path / "set", *flags)[0]["accuracy"] == 1
    rows = command("predict", tmp_path / "model", tmp_path / "set/flower/3.jpeg")[0]["predictions"]
    assert rows[0]["label"] == "flower"


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("end", ["png", "tif"])
def test_every_orientation(tmp_path, orientation, end):
    grey, exif = BYTES[3][:, 1:7], Image.Exif()
    exif[274] = orientation
    turned = [grey, grey[:, ::-1], grey[::-1, ::-1], grey[::-1]]
    stored = [*turned, grey.T, np.rot90(grey), grey[::-1, ::-1].T, np.rot90(grey, -1)]
    Image.fromarray(stored[orientation - 1]).save(path := tmp_path / f"a.{end}", exif=exif)
    close(np.array(pictures.Preprocessing(()).opened(path))[..., 0], grey, 0)


@pytest.mark.parametrize("kind", ["12 bits", "white ink"])
def test_pictures_that_could_be_read_as_blank(tmp_path, command, kind):
    for row in np.flatnonzero(Y < 3)[:90]:
        (own := tmp_path / "set" / str(Y[row])).mkdir(parents=True, exist_ok=True)
        deep, clear = BYTES[row].astype("u2") * 16, np.dstack([0 * BYTES[row] + 255, BYTES[row]])
        Image.fromarray(deep if kind == "12 bits" else clear).save(own / f"{row}.png")
    said = command("train", tmp_path / "set", "--effort=0.03", "--save", tmp_path / "model")[1]
    assert "0 (31), 1 (30), 2 (29)" in said
    assert command("predict", tmp_path / "model", tmp_path / "set")[0]["accuracy"] > 0.95
    assert (TKernelHead.load(tmp_path / "model").predict(BYTES[:3]) == ["0", "1", "2"]).all()


@pytest.mark.parametrize(
    ("layout", "classes"),
    [
        ("bus/2023 car/2023 train/2023 train/2024", "bus car train"),
        ("bus car train", "bus car train"),
        ("seg_train/a seg_train/b seg_test/a extra", "a b"),
        ("bus/2023 train/2023 train/2024", None),
        ("train test", None),
    ],
)
def test_a_folder_is_learned_under_its_own_layout_or_not_at_all(tmp_path, layout, classes):
    for place in layout.split():
        (tmp_path / place).mkdir(parents=True)
        for row in range(3):
            Image.fromarray(BYTES[row]).save(tmp_path / place / f"{row}.png")
    if classes is None:
        with pytest.raises(ValueError, match="unclear"):
            folders.load(tmp_path, None, torch.device("cpu"), 0)
    else:
        assert folders.load(tmp_path, None, torch.device("cpu"), 0).class_names == classes.split()


def test_a_head_from_python_reads_drawings_and_not_strangers(tmp_path, command, capsys):
    x = np.stack([np.pad(Image.fromarray(pixels).resize((12, 12)), 3) for pixels in BYTES])
    standardised = (torch.tensor(x[:1500, None]) / 255 - 0.1) / 0.3
    head = TKernelHead(input_map=Patches(8), effort=0.1).fit(standardised, Y[:1500])
    head.save(model := tmp_path / "model")
    for row in range(1000, 1040):
        (own := tmp_path / "drawn" / str(Y[row])).mkdir(parents=True, exist_ok=True)
        sheet = np.pad(Image.fromarray(BYTES[row]).resize((90, 90)), [(5, 70), (120, 9)])
        Image.fromarray(230 - (0.8 * sheet).astype("u1")).save(own / f"{row}.png")
    result = command("predict", model, tmp_path / "drawn")[0]
    assert result["accuracy"] >= 0.85
    assert ["inverted", "cropped"] in [row["adjusted"] for row in result["predictions"]]
    Image.fromarray(np.indices((18, 18)).sum(0) // 3 % 2 == 0).save(board := tmp_path / "board.png")
    assert command("predict", model, board)[0]["predictions"][0]["probability"] is None
    assert main(["predict", str(model), str(board)]) == 0
    assert "board.png: unfamiliar" in capsys.readouterr().out


def test_mistakes_name_their_files_and_a_taught_file_still_predicts(tmp_path, command, monkeypatch):
    write_folder(tmp_path / "写真/train", range(300))
    write_folder(tmp_path / "写真/test", range(300, 350))
    Image.fromarray(BYTES[0]).save(wrong := tmp_path / "写真/test/train/a zero.png")
    result = command("train", tmp_path / "写真", "--effort=0.05", "--save", tmp_path / "model")[0]
    assert result["mistakes"][0].items() >= {("file", str(wrong)), ("predicted", NAMES[0])}
    assert len(result["mistakes"]) == round((1 - result["accuracy"]) * result["test_size"])
    assert result["per_class"]["train"] < 1 == result["per_class"][NAMES[0]]
    head = TKernelHead.load(tmp_path / "model")
    head.teach(BYTES[Y == 7][:9], ["seven"] * 9).save(tmp_path / "model")
    Image.fromarray(BYTES[7]).save(seven := tmp_path / "写真/7.png")
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["predict", str(tmp_path / "model"), str(seven)]) == 0
    assert b"7.png: seven" in out.buffer.getvalue()


@pytest.mark.skipif(
    ".avif" not in Image.registered_extensions(), reason="this Pillow reads no AVIF"
)
def test_a_damaged_avif_is_named(tmp_path):
    Image.fromarray(np.tile(BYTES[0], (9, 9))).save(path := tmp_path / "cut.avif")
    header, marker, pixels = path.read_bytes().partition(b"mdat")
    path.write_bytes(header + marker + b"\xff" * len(pixels))
    with pytest.raises(ValueError, match=r"Cannot read the picture .*cut\.avif"):
        pictures.Preprocessing(()).opened(path)


def png_of_16_bits(top):
    ramp = np.linspace(0, top, 768).reshape(16, 16, 3).astype(">u2")
    header = b"IHDR" + struct.pack(">IIBBBBB", 16, 16, 16, 2, 0, 0, 0)
    chunks = header, b"IDAT" + zlib.compress(b"".join(b"\0" + r.tobytes() for r in ramp)), b"IEND"
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def test_odd_pixels_are_read_rightly_or_refused(tmp_path):
    opened = pictures.Preprocessing((3, 16, 16)).opened
    Image.fromarray(np.arange(-100, 156, dtype="i4").reshape(16, 16)).save(tmp_path / "ct.tif")
    (tmp_path / "dim.png").write_bytes(png_of_16_bits(1023))
    for name, cause in ("ct.tif", "signed"), ("dim.png", "16 bits"):
        with pytest.raises(pictures.DataError, match=cause):
            opened(tmp_path / name)
    (tmp_path / "full.png").write_bytes(png_of_16_bits(65535))
    assert len(np.unique(opened(tmp_path / "full.png"))) == 256
    Image.new("RGB", (16, 16), "red").save(tmp_path / "a.jpg", exif=b"Exif\0\0garbage!garbage!")
    with warnings.catch_warnings(action="ignore"):
        assert opened(tmp_path / "a.jpg").getpixel((8, 8))[0] > 250


@pytest.mark.parametrize(("shadow", "ruled"), [(0.4, 0), (0, 0.25), (0.4, 0.25)])
def test_a_stroke_is_framed_alike_under_uneven_light_and_on_ruled_paper(shadow, ruled):
    mean, sheet = np.zeros((28, 28, 1)), np.full((400, 480, 1), 0.9)
    mean[4:24, 4:24], sheet[100:300, 200:214] = 0.3, 0.2
    marred = sheet.copy()
    marred[35::70] -= ruled * (marred[35::70] > 0.5)
    marred *= 1 - shadow / (1 + np.exp((380 - np.arange(480)[:, None]) / 30))
    clean, found = ([v for _, v in Framing.of(mean).variants(p)][-1] for p in (sheet, marred))
    assert np.corrcoef(clean.ravel(), found.ravel())[0, 1] > 0.9
