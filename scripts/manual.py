"""Run the examples of the README and the tutorial, which prints their output and redraws their pictures."""

import os
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
PICTURES = {
    "README.md": {"figure": "readme.png"},
    "docs/tutorial.md": {
        "check": "tutorial_check.png",
        "ahead": "tutorial_forecast.png",
        "worlds": "tutorial_counterfactual.png",
    },
}


def run_page(name):
    """The names that the page's Python blocks define."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / name).read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    return names


if __name__ == "__main__":
    os.chdir(ROOT)
    for page, pictures in PICTURES.items():
        names = run_page(page)
        for name, file in pictures.items():
            names[name].savefig(ROOT / "docs/figures" / file, dpi=100)
