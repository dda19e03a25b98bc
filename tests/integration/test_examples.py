import csv
import gzip
import os
import re
import subprocess
import sys

import pytest
from helpers import LOOPBACK, ROOT, real_data


def run(*arguments, cwd, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | LOOPBACK | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "TKernelWarning" not in done.stderr
    return done.stdout


def unzipped(name, folder):
    """A copy of a set that torchvision opens without downloading."""
    raw = folder / name / "raw"
    raw.mkdir(parents=True)
    for path in (real_data(name) / name / "raw").glob("*-ubyte*"):
        content = path.read_bytes()
        (raw / path.stem).write_bytes(gzip.decompress(content) if path.suffix == ".gz" else content)
    return folder


def accuracies(output):
    return [float(number) for number in re.findall(r"accuracy: ([\d.]+)%", output)]


@pytest.mark.slow
def test_mnist(tmp_path):
    output = run(ROOT / "examples/mnist.py", unzipped("MNIST", tmp_path), cwd=tmp_path)
    assert accuracies(output)[0] > 99.4


def test_the_mnist_script_on_a_few_garments(tmp_path):
    for path in (unzipped("FashionMNIST", tmp_path) / "FashionMNIST/raw").iterdir():
        content, (header, row) = path.read_bytes(), (16, 784) if "images" in path.name else (8, 1)
        path.write_bytes(content[:4] + (300).to_bytes(4) + content[8 : header + 300 * row])
    assert accuracies(run(ROOT / "examples/mnist.py", tmp_path, "--fashion", cwd=tmp_path))[0] > 70


def test_resnet_head(tmp_path):
    from huggingface_hub import hf_hub_download

    folder = unzipped("FashionMNIST", tmp_path)
    try:
        hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
    except OSError as error:
        pytest.skip(f"needs ResNet-18's weights from Hugging Face: {error}")
    assert accuracies(run(ROOT / "examples/resnet_head.py", folder, 300, cwd=tmp_path))[0] >= 65


def test_a_backbone_trained_through_the_layer_matches_a_linear_layer(tmp_path):
    folder = unzipped("FashionMNIST", tmp_path)
    linear, head = accuracies(run(ROOT / "examples/train_backbone.py", folder, 6000, cwd=tmp_path))
    assert linear > 75
    assert head > linear - 1  # seeds differ by that much


def test_sharded(tmp_path):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    output = run(*torchrun, *meeting, ROOT / "examples/sharded.py", cwd=tmp_path)
    assert accuracies(output)[0] >= 85
    assert (tmp_path / "sharded.safetensors").exists()


@pytest.mark.parametrize("real", [pytest.param(True, marks=pytest.mark.slow), False])
def test_geoid(tmp_path, real):
    folder = real_data("egm96_15.gtx") if real else tmp_path
    output = run(ROOT / "examples/geoid.py", cwd=tmp_path, TKERNEL_DATA=str(folder))
    assert output.startswith("EGM96" if real else "generated field")
    spread, error = map(float, re.findall(r"([\d.]+) m", output))
    assert error < spread / 10
    assert (tmp_path / "geoid.png").exists()


def test_text(tmp_path):
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download("sentence-transformers/all-MiniLM-L6-v2", "model.safetensors")
    except OSError as error:
        pytest.skip(f"needs all-MiniLM-L6-v2 from Hugging Face: {error}")
    for name in ("train.csv", "test.csv"):
        with (real_data("banking77") / "banking77" / name).open(newline="") as file:
            header, *rows = csv.reader(file)
        intents = "card_arrival exchange_rate pin_blocked age_limit atm_support change_pin"
        intents += " top_up_failed cancel_transfer request_refund lost_or_stolen_phone"
        rows = [row for row in rows if row[1] in intents.split()]
        with (tmp_path / name).open("w", newline="") as file:
            csv.writer(file).writerows([header, *rows[::6]])
    output = run(ROOT / "examples/text.py", "train.csv", "test.csv", cwd=tmp_path)
    assert accuracies(output)[0] > 90
    assert "-> card_arrival" in output
    assert "-> none of these" in output
    assert "['weather' 'card_arrival']" in output


def test_the_gpu_report_in_its_quick_form_without_the_image_sets(tmp_path):
    """One part as it really runs, and the others in one process, which is quicker."""
    script, empty = ROOT / "benchmarks/gpu.py", {"TKERNEL_DATA": str(tmp_path)}
    run(script, "paper", "--quick", cwd=tmp_path, **empty)
    report = (tmp_path / "gpu-report.md").read_text()
    assert "- paper: done WITHOUT REAL DATA" in report
    assert report.count("steps on made-up mnist") == 3
    others = ["images", "shapes", "blocks", "batches", "layer", "tests"]
    said = run(script, *others, "--quick", "--here", cwd=tmp_path, **empty)
    counts = {"NOT MEASURED ON REAL DATA": 2, ", cold: ": 1, ", warm: ": 8, "test included": 8}
    counts |= {"peak memory": 2, "update,": 21, "from the host": 4, "frozen,": 2, " passed": 1}
    counts |= {"over nn.Linear's": 6}
    assert {words: said.count(words) for words in counts} == counts
