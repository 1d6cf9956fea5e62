"""Imports run one way, and the manual names what is there."""

import ast
import graphlib
import re
from pathlib import Path

import jaxbda as bda

ROOT = Path(__file__).parent.parent
FLOORS = ["wording", "_backend", "spec", "process", "smc", "moves", "adapt", "chains", "results", "fitting"]
FLOORS += ["plots io datasets", "cli", "__init__ __main__"]


def imports():
    """For each module, those of the package that it imports."""
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("jaxbda/**/*.py")}
    found = {}
    for name, path in modules.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.ImportFrom)]
        named = {node.module for node in nodes} | {f"{node.module}.{a.name}" for node in nodes for a in node.names}
        found[name] = named & modules.keys()
    return found


def test_each_floor_imports_only_from_those_below_it():
    floor = {part: height for height, parts in enumerate(FLOORS) for part in parts.split()}
    pairs = {(name.split(".")[1], other.split(".")[1]) for name, others in imports().items() for other in others}
    assert ("moves", "smc") in pairs
    assert not [(user, used) for user, used in pairs if user != used and floor[used] >= floor[user]]


def test_no_modules_import_each_other():
    assert set(graphlib.TopologicalSorter(imports()).static_order()) == imports().keys()


def test_only_the_model_reads_a_models_private_fields():
    files = [path for path in ROOT.glob("jaxbda/**/*.py") if path.parent.name != "process" and "spec" not in path.parts]
    assert len(files) > 50
    assert not [path for path in files if re.search(r"model\._(?!replace)", path.read_text(encoding="utf-8"))]


def test_tests_mirror_the_package():
    def folders(name):
        return {path.parent.relative_to(ROOT / name) for path in ROOT.glob(f"{name}/**/*.py")}

    assert folders("tests") <= folders("jaxbda")


def test_the_manual_lists_every_public_name_and_no_other():
    page = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    assert set(re.findall(r"bda\.(\w+)", page)) == set(bda.__all__)


def test_the_method_points_to_functions_that_exist():
    places = re.findall(r"`([\w/]+\.py)`: `(\w+)`", (ROOT / "docs/method.md").read_text(encoding="utf-8"))
    assert len(places) > 10
    for file, function in places:
        assert f"def {function}(" in (ROOT / "jaxbda" / file).read_text(encoding="utf-8")
