"""Programs on the disk. Each call stands for a new process, since what is in memory is forgotten first."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from compilations import compilations

import jaxbda as bda
from jaxbda._backend import cache, programs, signature
from jaxbda._backend.arrays import finite

posix_only = pytest.mark.skipif(os.name != "posix", reason="It is about owners and modes.")
TIMES = [1.0, 2.0, 3.0]


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXBDA_CACHE", str(tmp_path))
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    return tmp_path / "jaxbda-programs"


def has_to_compile(size=2):
    programs._programs.clear()
    with compilations() as compiled:
        assert np.array_equal(programs.program(finite)(np.r_[np.inf, np.ones(size - 1)]), np.r_[0, np.ones(size - 1)])
    return any("finite" in name for name in compiled)


def test_what_a_loaded_program_gives_can_go_into_a_loop(folder):
    assert has_to_compile() and not has_to_compile()
    given = programs.program(finite)(np.array([np.inf, 1.0]))
    assert jax.typeof(given) == jax.typeof(jnp.ones(2))
    assert jax.lax.fori_loop(0, 2, lambda k, x: jnp.full(2, x.sum()), given).sum() == 4


def test_a_program_compiles_once_and_changes_no_setting(folder):
    settings = jax.config.values
    assert has_to_compile() and not has_to_compile() and has_to_compile(3)
    assert len(list(folder.iterdir())) == 2 and jax.config.values == settings


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "another's", "foreign", "deleted"])
def test_a_damaged_entry_is_replaced(folder, damage):
    has_to_compile(3)
    (other,) = folder.iterdir()
    has_to_compile()
    (entry,) = set(folder.iterdir()) - {other}
    content = entry.read_bytes()
    flipped = content[:-900] + bytes([content[-900] ^ 1]) + content[-899:]
    entry.write_bytes({"cut": content[:-1], "flipped": flipped, "another's": other.read_bytes()}.get(damage, b""))
    if damage == "foreign":
        cache.write(entry.name, b"whole, but no program")
    if damage == "deleted":
        entry.unlink(), other.unlink(), folder.rmdir()
    assert has_to_compile() and not has_to_compile()


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(signature, "_SOURCE", b"edited"),
        lambda patch: patch.setattr(signature, "processor", lambda: ["another"]),
        lambda patch: patch.setattr(jax, "__version__", "9"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
)
def test_an_entry_is_not_used_in_other_surroundings(folder, monkeypatch, change):
    has_to_compile()
    change(monkeypatch)
    assert has_to_compile()


def test_nor_under_other_settings(folder):
    has_to_compile()
    with jax.default_matmul_precision("highest"):
        assert has_to_compile()


@posix_only
def test_it_is_private_and_what_others_could_have_written_is_not_run(folder, monkeypatch):
    has_to_compile()
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(0o666)
    assert has_to_compile() and not has_to_compile()
    folder.chmod(0o770)
    assert has_to_compile() and has_to_compile()
    folder.chmod(0o700)
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert has_to_compile()


def test_those_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    (bystander := folder.with_name("notes.txt")).write_bytes(bytes(5000))
    for age, name in enumerate("abc"):
        cache.write(name, bytes(1000))
        os.utime(folder / name, (age, age))
    assert cache.read("a") == bytes(1000)
    cache.write("d", bytes(1000))
    assert sorted(os.listdir(folder)) == ["a", "c", "d"] and bystander.exists()


def test_it_can_be_off_or_out_of_reach(folder, monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    for place in ("", str(tmp_path / "file" / "cache")):
        monkeypatch.setenv("JAXBDA_CACHE", place)
        assert has_to_compile() and has_to_compile()
    assert os.listdir(tmp_path) == ["file"]


def simulated(rate, prior=1.0):
    """The last count of a pure death process, and whether the simulation had to compile."""
    model = bda.Model(
        compartments=["I", "R"],
        transitions=[bda.Transition("I", "R", rate)],
        emissions={"ill": bda.Binomial(bda.Prevalence("I"), 1.0)},
        population=50,
        initial={"I": 50},
        priors={"mu": dist.Exponential(prior)},
    )
    programs._programs.clear()
    with compilations() as compiled:
        counts = bda.simulate(jax.random.key(0), model, {"mu": 1.0}, TIMES).data.counts["ill"]
    return counts[-1], any("simul" in name for name in compiled)


def test_a_users_function_is_known_by_what_it_computes(folder):
    assert simulated(lambda p: 40 * jnp.exp(p["mu"] - 1)) == (0, True)
    assert simulated(lambda q: 0 * jnp.exp(q["mu"] - 2), prior=3.0) == (50, False)
    assert simulated(lambda p: 40 * jnp.expm1(p["mu"] - 1)) == (50, True)


def test_a_function_that_calls_python_is_not_kept(folder):
    def calling_back(value):
        return lambda p: p["mu"] * jax.pure_callback(lambda: np.float32(value), jax.ShapeDtypeStruct((), "float32"))

    assert [simulated(calling_back(value)) for value in (40.0, 0.0)] == [(0, True), (50, True)]


FIT = """
import sys, warnings
from compilations import compilations
from fits import fit_sir
with compilations() as compiled, warnings.catch_warnings(action="ignore"):
    fit = fit_sir()
print(repr(fit.samples["beta"].sum()), [name for name in compiled if "chunk" in name or "approximate" in name])
"""


def test_a_second_process_gives_the_same_draws_without_compiling():
    def fitted(hash_seed):
        settings = {"PYTHONHASHSEED": hash_seed, "PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-c", FIT]
        return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=True).stdout

    first, second = fitted("1"), fitted("2")
    assert second == first.split()[0] + " []\n"
