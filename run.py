"""Make a virtual environment in .venv if need be, and run something in it.

python3 run.py train [...]     any `tkernel` command
python3 run.py test [...]      ruff, mypy and pytest; further arguments go to pytest alone
python3 run.py FILE.py [...]   an example or a benchmark
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def python(*arguments: str, **options) -> None:
    if code := subprocess.call([str(PYTHON), *arguments], **options):
        sys.exit(code)


def install(dev: bool) -> None:
    """Install the project, unless this pyproject.toml is installed already."""
    digest = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()[:16]
    stamps = [ENVIRONMENT / f"installed-{kind}-{digest}" for kind in ("base", "dev")[: 1 + dev]]
    if PYTHON.exists() and stamps[-1].exists():
        return
    print(f"Installing into {ENVIRONMENT}; the first time takes a few minutes.", file=sys.stderr)
    if not PYTHON.exists() or not any(PYTHON.parent.glob("pip*")):
        venv.create(ENVIRONMENT, with_pip=True)
    python(
        "-m", "pip", "install", "-q", "-e", ".[dev]" if dev else ".", cwd=ROOT, stdout=sys.stderr
    )
    for stamp in stamps:
        stamp.touch()


def main(arguments: list[str]) -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("tkernel_torch needs Python 3.11 or newer.")
    if not arguments:
        sys.exit(__doc__)
    command, *rest = arguments
    install(dev=command == "test" or command.endswith(".py"))
    if command.endswith(".py"):
        python(*arguments)
    elif command != "test":
        python("-m", "tkernel_torch", *arguments)
    elif rest:
        python("-m", "pytest", *rest)
    else:
        python("-m", "ruff", "check", ".", cwd=ROOT)
        python("-m", "ruff", "format", "--check", ".", cwd=ROOT)
        python("-m", "mypy", cwd=ROOT)
        python("-m", "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal", cwd=ROOT)


if __name__ == "__main__":
    main(sys.argv[1:])
