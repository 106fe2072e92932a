"""The files of the cache: whole or ignored, private, and bounded."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from jaxstage.compiler import cache


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSTAGE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize(
    ("platform", "variables", "expected"),
    [
        ("linux", {}, "{home}/.cache/jaxstage"),
        ("linux", dict(XDG_CACHE_HOME="/scratch"), "/scratch/jaxstage"),
        ("linux", dict(XDG_CACHE_HOME="relative"), "{home}/.cache/jaxstage"),
        ("darwin", {}, "{home}/Library/Caches/jaxstage"),
        ("win32", dict(LOCALAPPDATA="/local"), "/local/jaxstage/Cache"),
        ("linux", dict(JAXSTAGE_CACHE="~/code"), "{home}/code"),
    ],
)
def test_the_folder_is_the_system_s_own(monkeypatch, platform, variables, expected):
    with monkeypatch.context() as patch:
        for name, value in {"JAXSTAGE_CACHE": "", "XDG_CACHE_HOME": "", **variables}.items():
            patch.setenv(name, value)
        patch.setattr(sys, "platform", platform)
        found = cache.folder()
    assert found == Path(expected.format(home=Path.home()))


def test_off_means_off(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXSTAGE_CACHE", "off")
    monkeypatch.chdir(tmp_path)
    cache.save("key", 1)
    assert (cache.load("key"), list(tmp_path.iterdir())) == (None, [])


@pytest.mark.skipif(os.name != "posix", reason="Windows has no modes")
def test_entries_are_private_and_one_that_others_may_write_is_ignored(folder):
    cache.save("key", 1)
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777, cache.load("key")) == (0o700, 0o600, 1)
    entry.chmod(0o666)
    assert cache.load("key") is None


def test_any_damage_is_a_miss_that_the_next_save_mends(folder):
    cache.save("key", b"machine code")
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            entry.write_bytes(damaged)
            assert cache.load("key") is None
    cache.save("key", b"machine code")
    assert cache.load("key") == b"machine code"


def test_an_entry_cannot_pass_for_another(folder):
    cache.save("key", 1)
    cache._path(folder, "key").rename(cache._path(folder, "other"))
    assert cache.load("other") is None


def test_a_folder_that_cannot_be_made_costs_nothing(folder):
    folder.write_text("a file")
    cache.save("key", 1)
    assert (cache.load("key"), folder.read_text()) == (None, "a file")


def test_the_least_recently_used_goes_and_the_user_s_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3_500)
    for age, key in enumerate("abc"):
        cache.save(key, bytes(1_000))
        os.utime(cache._path(folder, key), (age, age))
    for name in ("thesis.pdf", "killed.jaxstage-draft"):
        (folder / name).write_bytes(bytes(10_000))
        os.utime(folder / name, (0, 0))
    cache.load("a")
    cache.save("d", bytes(1_000))
    assert [key for key in "abcd" if cache.load(key)] == ["a", "c", "d"]
    assert [path.name for path in folder.iterdir() if path.suffix != ".jaxstage"] == ["thesis.pdf"]


def test_rival_writers_never_show_a_reader_half_an_entry():
    def write_and_read(number):
        cache.save("key", bytes([number]) * 200_000)
        return cache.load("key")

    with ThreadPoolExecutor(4) as pool:
        assert all(found == found[:1] * 200_000 for found in pool.map(write_and_read, range(60)))
