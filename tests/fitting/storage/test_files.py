"""What becomes of a saved fit on a full disk, in other programs' hands, and when it is damaged or replaced."""

import os
import pathlib
import shutil
import stat
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray
from fits import FORMAT_1, OPEN, PEOPLE, SIR, assert_same_draws

import jaxbda as bda

on_posix = pytest.mark.skipif(os.name != "posix", reason="It uses the limits and permissions of Unix.")
FORMAT_3 = FORMAT_1.with_name("format_3.nc")  # 8 draws of `fit_sir`; like the others, it is never written again
SEAL_SIZE = 79


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    bda.load(PEOPLE).save(path)
    return path


@pytest.fixture
def path(saved, tmp_path):
    return pathlib.Path(shutil.copy(saved, tmp_path))


# A write past the limit fails as it does on a full disk.
ON_A_FULL_DISK = """
import resource, sys
import jaxbda as bda

fit = bda.load(sys.argv[1])
for room in (0, 1000, 20_000, 60_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
    try:
        fit.save(sys.argv[1])
    except OSError as error:
        print(error)
"""


@on_posix
def test_a_full_disk_is_an_error_and_leaves_the_old_file(path):
    before = path.read_bytes()
    job = subprocess.run([sys.executable, "-B", "-c", ON_A_FULL_DISK, path], capture_output=True, text=True)
    assert job.returncode == 0 and job.stdout.count(f"Cannot write {path}: File too large") == 4
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def open_and_close(path):
    h5py.File(path, "r+").close()


def annotate(path):
    notes = xarray.Dataset({"weights": ("ward", [0.2, 0.8])})
    notes.to_netcdf(path, "a", group="notes", engine="h5netcdf")
    with h5py.File(path, "r+") as file:
        file.attrs["author"] = "me"


def copy_with_xarray(path):
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        tree.load()
    tree.to_netcdf(path, engine="h5netcdf")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("handle", [open_and_close, annotate, copy_with_xarray])
def test_a_fit_opens_whole_after_another_program_has_had_it(handle, path, saved):
    handle(path)
    assert path.read_bytes() != saved.read_bytes()
    fit, original = bda.load(path), bda.load(saved)
    assert_same_draws(fit, original)
    np.testing.assert_equal(fit._sampler, original._sampler)
    assert list(fit.data._people["swab"]) == list(fit._people)


@pytest.mark.parametrize("file", [FORMAT_1, OPEN], ids=lambda file: file.stem)
def test_so_does_one_from_an_earlier_release(file, path):
    shutil.copyfile(file, path)
    open_and_close(path)
    with pytest.warns(UserWarning, match="Another program has opened"):
        assert_same_draws(bda.load(path), bda.load(file))


@pytest.mark.filterwarnings("ignore:The draws", "error:Another program")
def test_a_file_of_format_3_still_has_its_checksums_and_goes_on(path):
    shutil.copyfile(FORMAT_3, path)
    open_and_close(path)
    fit = bda.load(path, model=SIR.model())
    assert_same_draws(fit, bda.load(FORMAT_3))
    assert fit._record.exact_peaks and fit.samples["mu"].shape == (2, 8)
    np.testing.assert_array_equal(fit.extend(2).samples["mu"][:, :8], fit.samples["mu"])


@pytest.mark.parametrize("part", ["sample_stats/lp", "clock"])
def test_an_edit_is_refused_by_name(part, path):
    with h5py.File(path, "r+") as file:
        if part in file.attrs:
            file.attrs[part] = '{"start": -1.0, "epoch": null, "zone": null}'
        else:
            file[part][1, 3] *= 1 + 1e-15
    with pytest.raises(ValueError, match=f"was edited: its '{part}' is not"):
        bda.load(path)


def flipped(content, place):
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


def test_any_damage_is_refused(path):
    whole = FORMAT_1.read_bytes()
    flips = [flipped(whole, place) for place in np.linspace(0, len(whole) - 1, 20, dtype=int)]
    for content in [b"", b"date,cases\n", whole[:-1], whole[: len(whole) // 2], whole[:-200] + bytes(200), *flips]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            bda.load(path)


def test_damage_that_hangs_hdf5_is_refused_after_the_seal_is_gone(path, monkeypatch):
    """HDF5 walks its heap of texts by the sizes that it finds there, and never gets past a zero."""
    monkeypatch.setattr("jaxbda.fitting.storage.integrity._PATIENCE", 2.0)
    content = path.read_bytes()[:-SEAL_SIZE]
    heap = content.index(b"GCOL") + 16
    path.write_bytes(content[:heap] + bytes(512) + content[heap + 512 :])
    with pytest.raises(ValueError, match="damaged"):
        bda.load(path)


def test_another_netcdf_file_is_refused(path):
    xarray.Dataset({"rain": ("day", [1.0, 2.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by jaxbda"):
        bda.load(path)


@on_posix
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_draft_is_never_more_open_than_the_file_that_it_replaces(mode, path, monkeypatch):
    seen = []
    path.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda file: seen.append(stat.S_IMODE(os.fstat(file).st_mode)))
    bda.load(path).save(path)
    assert seen == [mode] and stat.S_IMODE(path.stat().st_mode) == mode


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="It hands a file to another group.")
def test_what_one_group_may_read_is_not_opened_to_another(path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    group = os.getegid() + 1
    os.chown(path, -1, group)
    path.chmod(0o640)
    bda.load(path).save(path)
    assert (path.stat().st_gid, stat.S_IMODE(path.stat().st_mode)) == (group, 0o640)
    monkeypatch.setattr(os, "chown", refuse)
    bda.load(path).save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
