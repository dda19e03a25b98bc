"""Make a virtual environment in .venv if need be, and run something in it.

python3 run.py train [...]     any `tkernel` command
python3 run.py test [...]      ruff, mypy, import-linter and pytest; arguments run pytest alone
python3 run.py FILE.py [...]   an example or a benchmark
"""

import hashlib
import os
import shutil
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
NO_ENVIRONMENT = f"""Cannot make an environment in {ENVIRONMENT}: this Python lacks ensurepip, as on
Colab, or the folder is read-only. Use the environment that you have:

    cd "{ROOT}"
    "{sys.executable}" -m pip install "{{}}"
    "{sys.executable}" -m tkernel_torch train
"""
NO_CUDA = f"""This computer has an NVIDIA card, but pip's default torch for Windows has no CUDA.
Take the --index-url for your card from https://pytorch.org/get-started/locally/ (or leave it out,
to use the CPU), type this, and then run your command again:

    "{PYTHON}" -m pip install torch torchvision --index-url ...
"""


def python(*arguments: str, **options) -> None:
    """Run a child to its end. Ctrl-C reaches it too, and it decides when to stop."""
    handler = signal.signal(signal.SIGINT, lambda *_: None)
    code = subprocess.call([str(PYTHON), *arguments], **options)
    signal.signal(signal.SIGINT, handler)
    if code:
        sys.exit(code if code > 0 else 128 - code)


def become(*arguments: str) -> None:
    """Hand this process over where that is possible, so that every signal reaches the program."""
    if os.name == "posix":
        os.execv(PYTHON, [str(PYTHON), *arguments])
    python(*arguments)


def install(extras: list[str]) -> None:
    """Install the project, unless this pyproject.toml is installed already."""
    digest = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()[:16]
    stamps = [ENVIRONMENT / f"installed-{kind}-{digest}" for kind in ("base", *extras)]
    if PYTHON.exists() and stamps[-1].exists():
        return
    print(f"Installing into {ENVIRONMENT}; the first time takes a few minutes.", file=sys.stderr)
    project = f".[{','.join(extras)}]" if extras else "."
    if not PYTHON.exists() or not any(PYTHON.parent.glob("pip*")):
        try:
            venv.create(ENVIRONMENT, with_pip=True)
        except (OSError, subprocess.CalledProcessError, SystemExit):  # Debian's venv exits
            sys.exit(NO_ENVIRONMENT.format(project))
    has_torch = any(ENVIRONMENT.glob("Lib/site-packages/torch"))
    if sys.platform == "win32" and shutil.which("nvidia-smi") and not has_torch:
        sys.exit(NO_CUDA)
    # Compiling ahead takes minutes, mostly on modules that are never imported.
    python("-m", "pip", "install", "-q", "--no-compile", "-e", project, cwd=ROOT, stdout=sys.stderr)
    for stamp in stamps:
        stamp.touch()


def main(arguments: list[str]) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("tkernel_torch needs Python 3.11 or newer.")
    if not arguments:
        sys.exit(__doc__)
    command, *rest = arguments
    script = command.endswith(".py")
    if os.environ.pop("PYTHONDONTWRITEBYTECODE", ""):  # or every process would compile torch anew
        os.environ.setdefault("PYTHONPYCACHEPREFIX", str(ENVIRONMENT / "bytecode"))
    install(
        ["dev"] * (script or command == "test") + ["bench"] * (script and "benchmarks" in command)
    )
    if script:
        become(*arguments)
    elif command != "test":
        become("-m", "tkernel_torch", *arguments)
    elif rest:
        become("-m", "pytest", *rest)
    else:
        python("-m", "ruff", "check", ".", cwd=ROOT)
        python("-m", "ruff", "format", "--check", ".", cwd=ROOT)
        python("-c", "from importlinter.cli import lint_imports_command as c; c()", cwd=ROOT)
        workers = "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal"
        # mypy uses one core, so it runs beside the tests.
        with subprocess.Popen([PYTHON, "-m", "mypy"], cwd=ROOT) as mypy:
            python("-m", "pytest", *workers, cwd=ROOT)
        sys.exit(mypy.returncode and "mypy found errors, which it printed among the tests' lines.")


if __name__ == "__main__":
    main(sys.argv[1:])
