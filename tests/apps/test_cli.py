import json
import struct

import numpy as np
import pytest
import torch
from helpers import in_a_new_process, real_data

from tkernel_torch import TKernelSGD
from tkernel_torch.__main__ import main
from tkernel_torch._apps import datasets, devices


def train(capsys, *arguments):
    assert main(["train", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("name", "folder", "least"), [("mnist", "MNIST", 0.96), ("fashion", "FashionMNIST", 0.845)]
)
@pytest.mark.slow
def test_the_papers_recipe_on_the_full_sets(capsys, name, folder, least):
    result = train(capsys, name, "--recipe", "paper", "--data-dir", real_data(folder))
    assert result.pop("accuracy") >= least
    assert result.pop("train_seconds") > 0
    assert (len(result.pop("per_class")), len(result.pop("mistakes")) > 100) == (10, True)
    assert result == {
        "dataset": name,
        "samples": 100_000,
        "degree": 2,
        "train_size": 60_000,
        "test_size": 10_000,
    }


def test_a_plot_changes_nothing_else(capsys, tmp_path):
    arguments = ["digits", "--recipe", "paper", "--samples", "5e3", "--seed", 3]
    plain, drawn = (
        train(capsys, *arguments),
        train(capsys, *arguments, "--plot", tmp_path / "a.png"),
    )
    assert plain["accuracy"] == drawn["accuracy"] > 0.9
    assert plain["samples"] == 5000
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "flags",
    [
        ["--samples", "0"],
        ["--samples", "nan"],
        ["--device", "gpu"],
        ["--seed", "-1"],
        ["--plot", "no/a.png"],
        ["--plot", "a.txt"],
    ],
)
def test_bad_flags_fail_before_training(capsys, flags):
    with pytest.raises(SystemExit):
        main(["train", "digits", *flags])
    assert repr(flags[1]) in capsys.readouterr().err


def test_the_default_recipe_reports_its_choice_and_counts_steps(capsys, tmp_path):
    assert (
        main(
            [
                "train",
                "digits",
                "--plot",
                str(tmp_path / "a.svg"),
                "--samples",
                "2000",
                "--effort",
                "0.05",
            ]
        )
        == 0
    )
    out, err = capsys.readouterr()
    assert "accuracy on 360 test images" in out
    assert "2,000 steps" in out
    assert "components=" in err
    assert (tmp_path / "a.svg").exists()


@pytest.mark.parametrize(
    ("name", "folder", "least"), [("mnist", "MNIST", 0.994), ("fashion", "FashionMNIST", 0.929)]
)
@pytest.mark.slow
def test_the_default_recipe_on_the_full_sets(capsys, name, folder, least):
    assert train(capsys, name, "--data-dir", real_data(folder))["accuracy"] >= least


@pytest.mark.parametrize("flags", [["--augment"], ["--recipe", "pixels"]])
def test_the_other_recipes_take_the_steps_asked_for(capsys, flags):
    result = train(capsys, "digits", "--samples", 4001, "--effort", 0.02, *flags)
    assert (result["samples"], result["accuracy"] > 0.96) == (4001, True)
    assert main(["train", "digits", "--recipe", "paper", "--augment"]) == 1


def test_a_saved_model_takes_raw_pixels(capsys, tmp_path):
    result = train(
        capsys, "digits", "--samples", 3000, "--effort", 0.05, "--save", tmp_path / "model"
    )
    data, model = datasets.load("digits"), TKernelSGD.load(tmp_path / "model")
    for x in (data.test_x, data.test_x.view(-1, 1, 8, 8)):
        assert (model(x).argmax(1) == data.test_y).double().mean() == result["accuracy"]


@pytest.mark.parametrize("sign", ["available", "nvidia-smi", None])
def test_a_card_that_torch_cannot_use_gives_way_to_the_cpu(sign, monkeypatch, capsys):
    def ones(*_, device):
        raise RuntimeError("CUDA error: no kernel image is available\nFor debugging...")

    monkeypatch.setattr(torch, "ones", ones)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: sign == "available")
    monkeypatch.setattr(devices.shutil, "which", lambda name: name == sign)
    assert devices.default_device().type == "cpu"
    assert ("no kernel image is available. Using the CPU" in capsys.readouterr().err) == bool(sign)


def test_the_command_needs_each_package_only_where_it_uses_it(tmp_path):
    code = """
        import contextlib, io, os, sys
        names = "platformdirs psutil torchvision matplotlib safetensors sklearn scipy PIL".split()
        sys.modules.update(dict.fromkeys(names))
        from tkernel_torch.__main__ import main
        os.environ.pop("TKERNEL_DATA", None)
        def run(*flags):
            with contextlib.redirect_stderr(io.StringIO()) as said:
                status = main(["train", *flags, "--effort=0.01"])
            print(status, said.getvalue().splitlines()[-1])
        run("mnist", "--data-dir", sys.argv[1])
        run("mnist")
        run("fashion", "--data-dir", sys.argv[1])
        run("digits")
        run("digits", "--save", sys.argv[1] + "/model")
        run("digits", "--plot", sys.argv[1] + "/plot.png")
        del sys.modules["sklearn"], sys.modules["scipy"], sys.modules["psutil"]
        run()
    """
    (folder := tmp_path / "MNIST").mkdir()
    for part in ("train", "t10k"):
        images = struct.pack(">4I", 0x803, 40, 28, 28) + np.random.default_rng(0).bytes(40 * 784)
        (folder / f"{part}-images-idx3-ubyte").write_bytes(images)
        labels = struct.pack(">2I", 0x801, 40) + bytes(range(10)) * 4
        (folder / f"{part}-labels-idx1-ubyte").write_bytes(labels)
    lines = [line for line in in_a_new_process(code, tmp_path).splitlines() if line[0] in "01"]
    assert [line[0] for line in lines] == list("0111110")
    packages = ["platformdirs", "torchvision", "scikit-learn", "safetensors", "matplotlib"]
    assert all(name in line for name, line in zip(packages, lines[1:], strict=False))


def test_the_command_refuses_files_that_it_would_lose(tmp_path, capsys):
    assert main(["train", "digits", f"--save={tmp_path}/a.png", f"--plot={tmp_path}/./a.png"]) == 1
    assert "same file" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main(["train", "digits", f"--save={tmp_path}/{'a' * 300}"])
    assert "too long" in capsys.readouterr().err
