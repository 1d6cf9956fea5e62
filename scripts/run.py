"""Run the project from a fresh clone: this makes a virtual environment beside the code and installs what it needs.

python scripts/run.py school          fit the boarding school outbreak
python scripts/run.py test [OPTIONS]  run the tests; the options go to pytest, as in `test -m slow`
python scripts/run.py lint            run ruff and mypy

With --lowest before the task, under Python 3.11, it uses the lowest release of each dependency that is allowed.
"""

import os
import re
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


def lowest_releases():
    """Each dependency, pinned to its lower bound."""
    import tomllib  # not at the top, so that an older Python gets as far as the message in main

    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    if unbounded := [dependency for dependency in dependencies if ">=" not in dependency]:
        sys.exit(f"Give {', '.join(unbounded)} a lower bound in pyproject.toml.")
    return [re.sub(r"^([\w.-]+).*>=\s*([\w.]+).*", r"\1==\2", dependency) for dependency in dependencies]


def environment(extras, lowest):
    """The environment's interpreter. Only a change in pyproject.toml has it install, and upgrade, again."""
    folder = ROOT / f".venv-{sys.version_info.major}.{sys.version_info.minor}{'-lowest' if lowest else ''}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp, wanted = folder / f"installed{extras}", (ROOT / "pyproject.toml").read_bytes()
    if not stamp.exists() or stamp.read_bytes() != wanted:
        print(f"Installing into {folder.name}, which takes a minute or two the first time.", flush=True)
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
        releases = lowest_releases() if lowest else ["--upgrade", "--upgrade-strategy=eager"]
        install = ["install", "--quiet", "--editable", f".{extras}", *releases]
        subprocess.run([python, "-m", "pip", *install], cwd=ROOT, check=True)
        stamp.write_bytes(wanted)
    return python


def main(task="", *options, lowest=False):
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jaxbda needs Python 3.11 or later.")
    if task == "--lowest":
        return main(*options, lowest=True)
    if task not in TASKS:
        sys.exit(__doc__)
    extras, commands = TASKS[task]
    try:
        python = environment(extras, lowest)
        for command in commands:
            subprocess.run([python, *command, *options], cwd=ROOT, check=True)
    except subprocess.CalledProcessError as error:
        sys.exit(error.returncode)


if __name__ == "__main__":
    main(*sys.argv[1:])
