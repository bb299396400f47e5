import errno
import os
import shutil

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from dcvx._kernels import jit as cache
from dcvx._kernels import spline
from dcvx._kernels.jit import KernelCache, kernel


def double(number):
    return 2 * number


def compiles(number=21):
    """Whether a new process would have to compile. It gets the right answer in either case."""
    compiled = kernel(double)
    compiled._cache = KernelCache("double")
    assert compiled(number) == 2 * number
    return bool(compiled.stats.cache_misses)


def install(monkeypatch, sources):
    monkeypatch.setattr(cache, "_SOURCES", sources)
    monkeypatch.setattr(cache, "_VERSION", cache._source_version())


@pytest.fixture(autouse=True)
def sources(tmp_path, monkeypatch):
    (tmp_path / "sources").mkdir()
    (tmp_path / "sources" / "helper.py").write_text("first")
    install(monkeypatch, tmp_path / "sources")
    choose_folder(monkeypatch, tmp_path / "chosen")
    monkeypatch.setattr(cache, "user_cache_dir", lambda *_, **__: tmp_path / "user")
    return tmp_path / "sources"


def choose_folder(monkeypatch, folder):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder))  # numba reads the variable again when it compiles
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder))


def test_the_kernels_use_this_cache():
    assert isinstance(spline.cut_into_layers._cache, KernelCache)


def test_a_copy_of_the_source_shares_the_cache_and_a_changed_helper_does_not(sources, tmp_path, monkeypatch):
    assert [compiles(), compiles(0.5), compiles(), compiles(0.5)] == [True, True, False, False]
    install(monkeypatch, shutil.copytree(sources, tmp_path / "copy", copy_function=shutil.copy))
    assert not compiles()
    (tmp_path / "copy" / "helper.py").write_text("second")
    install(monkeypatch, tmp_path / "copy")
    assert compiles()
    install(monkeypatch, sources)
    assert not compiles()


def test_another_processor_compiles_its_own(monkeypatch):
    compiles()
    monkeypatch.setattr(type(kernel(double).targetctx.codegen()), "magic_tuple", lambda _: ("another",))
    assert compiles()


def test_a_process_that_outlives_an_upgrade_saves_nothing(sources, tmp_path):
    (sources / "helper.py").write_text("second")
    assert compiles()
    assert not (tmp_path / "chosen").exists()


def flipped(data):
    at = data.index(b"double", len(data) // 2)
    return data[:at] + b"D" + data[at + 1 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda data: data[: len(data) // 2]), ("nbc", lambda data: data[: len(data) // 2]), ("nbc", flipped)],
)
def test_a_damaged_file_costs_one_compile(suffix, damage, tmp_path):
    compiles()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_a_full_disk_costs_a_compile(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    assert [compiles(), compiles()] == [True, True]


@pytest.mark.parametrize("is_writable", [True, False])
def test_the_cache_is_in_the_package_or_else_with_the_user(is_writable, sources, tmp_path, monkeypatch):
    choose_folder(monkeypatch, "")
    if not is_writable:
        (sources / "__pycache__").touch()  # unlike a permission, this stops the superuser too
    assert [compiles(), compiles()] == [True, False]
    (file,) = tmp_path.rglob("*.nbc")
    assert file.is_relative_to(sources if is_writable else tmp_path / "user")


def test_the_versions_that_were_used_least_recently_are_removed(tmp_path):
    versions = tmp_path / "chosen" / "dcvx-kernels"
    for age in range(12):
        (versions / str(age)).mkdir(parents=True)
        os.utime(versions / str(age), (1000 - age,) * 2)
    compiles()
    assert {folder.name for folder in versions.iterdir()} == {cache._VERSION, *"0123456"}
