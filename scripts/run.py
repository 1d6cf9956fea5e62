"""Run the project from a fresh clone: this makes a virtual environment beside the code and installs what it needs.

python scripts/run.py school          fit the boarding school outbreak
python scripts/run.py test [OPTIONS]  run the tests; the options go to pytest, as in `test -m slow`
python scripts/run.py lint            run ruff and mypy
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TASKS = {
    "school": ("", [["scripts/boarding_school.py"]]),
    "test": ("[test]", [["-m", "pytest", "-q", "--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"]]),
    "lint": ("[lint]", [["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy"]]),
}


def environment(extras):
    """The environment's interpreter. It installs again only when pyproject.toml has changed."""
    folder = ROOT / f".venv-{sys.version_info.major}.{sys.version_info.minor}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp, wanted = folder / f"installed{extras}", (ROOT / "pyproject.toml").read_bytes()
    if not stamp.exists() or stamp.read_bytes() != wanted:
        print(f"Installing into {folder.name}, which takes a minute or two the first time.", flush=True)
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
        subprocess.run([python, "-m", "pip", "install", "--quiet", "--editable", f".{extras}"], cwd=ROOT, check=True)
        stamp.write_bytes(wanted)
    return python


def main(task="", *options):
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jaxbda needs Python 3.11 or later.")
    if task not in TASKS:
        sys.exit(__doc__)
    extras, commands = TASKS[task]
    try:
        python = environment(extras)
        for command in commands:
            subprocess.run([python, *command, *options], cwd=ROOT, check=True)
    except subprocess.CalledProcessError as error:
        sys.exit(error.returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
