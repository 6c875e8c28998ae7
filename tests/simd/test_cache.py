"""Where compiled kernels are kept, which of them are trusted, and who compiles them."""

import io
import logging
import os
import pkgutil
import stat
import sys
from importlib import import_module

import pytest

from jlann._base.progress import announce
from jlann._simd import background, cache, compile_ahead, warmup
from jlann._simd.kernel import Kernel, check_target
from jlann._simd.target import every_target

posix = pytest.mark.skipif(os.name != "posix", reason="modes and owners are POSIX's")


@pytest.fixture
def home(tmp_path, monkeypatch):
    check_target()  # while the usual cache is still in use
    for name in ("JLANN_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    return tmp_path


@posix
def test_the_cache_is_private_whatever_the_umask(home):
    before = os.umask(0)
    try:
        cache.write("one.o", b"code")
    finally:
        os.umask(before)
    folder = home / ".cache/jlann/kernels"
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())] == [0o700, 0o644]
    assert cache.read("one.o") == b"code"


def test_the_cache_is_never_relative_to_the_current_folder(home, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    monkeypatch.setenv("JLANN_CACHE_DIR", "there")
    with pytest.warns(UserWarning, match="'there' is not an absolute path"):
        assert cache.folder() == home / ".cache/jlann/kernels"
    monkeypatch.delenv("JLANN_CACHE_DIR")
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)  # as for a user with no home
    cache.write("one.o", b"code")
    assert (cache.read("one.o"), os.listdir(home)) == (None, [])


@posix
@pytest.mark.parametrize(
    ("mode", "owner", "trusted"), [(0o644, 7, True), (0o644, 0, True), (0o644, 8, False), (0o664, 7, False)]
)
def test_only_files_that_no_other_user_could_have_written_are_used(home, monkeypatch, mode, owner, trusted):
    cache.write("one.o", b"code")
    monkeypatch.setattr(os, "geteuid", lambda: 7)
    monkeypatch.setattr(os, "fstat", lambda _: os.stat_result((stat.S_IFREG | mode, 0, 0, 1, owner, 0, 0, 0, 0, 0)))
    if trusted:
        assert cache.read("one.o") == b"code"
    else:
        with pytest.warns(UserWarning, match="other users could have written"):
            assert cache.read("one.o") is None


@posix
def test_a_renamed_or_linked_kernel_is_not_used(home):
    cache.write("one.o", b"code")
    (cache.folder() / "one.o").rename(cache.folder() / "two.o")
    (cache.folder() / "one.o").symlink_to("two.o")
    assert (cache.read("one.o"), cache.read("two.o")) == (None, None)


@pytest.fixture
def tiny(home, monkeypatch, request):
    """A kernel that another process can import."""
    source = "from jlann._simd import WIDTH, kernel\n@kernel\ndef widths(count: int) -> int: return count * WIDTH"
    (home / "tiny_kernels.py").write_text(source)
    monkeypatch.syspath_prepend(home)
    monkeypatch.setattr(sys.modules["jlann._simd.kernel"], "KERNELS", [])
    monkeypatch.setattr(background, "_compilers", {})
    request.addfinalizer(lambda: sys.modules.pop("tiny_kernels"))
    return import_module("tiny_kernels")


def test_a_second_process_compiles_ahead_if_there_is_a_core_for_it(tiny, monkeypatch):
    compile_ahead([tiny.widths], 1)
    assert not background._compilers
    compile_ahead([tiny.widths], 2)
    monkeypatch.delattr(Kernel, "_compile")
    assert tiny.widths(2) == 2 * tiny.WIDTH


def test_a_kernel_is_compiled_here_if_the_second_process_fails(tiny, monkeypatch):
    monkeypatch.setattr(background, "_PROGRAM", "raise SystemExit(1)")
    compile_ahead([tiny.widths], 2)
    assert tiny.widths(2) == 2 * tiny.WIDTH


def test_kernels_warmed_for_another_processor_are_found_by_it(tiny, monkeypatch):
    other = every_target()[0]
    warmup._compile_for(other, [tiny.widths])
    monkeypatch.setattr("jlann._simd.digest.TARGET", other)
    monkeypatch.setattr(tiny, "WIDTH", other.width)
    monkeypatch.delattr(Kernel, "_compile")
    assert tiny.widths(2) == 2 * other.width


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.mark.parametrize(
    ("stream", "level", "said"),
    [(Terminal, 0, True), (Notebook, 0, True), (io.StringIO, 0, False), (Terminal, logging.ERROR, False)],
)
def test_a_wait_is_explained_only_where_somebody_is_watching(monkeypatch, caplog, stream, level, said):
    caplog.set_level(level, "jlann")
    monkeypatch.setattr(sys, "stderr", stream())
    announce("compiling")
    assert sys.stderr.getvalue() == ("jlann: compiling\n" if said else "")


def test_warming_all_levels_asks_for_every_kernel_on_every_target_by_a_name_that_finds_it(monkeypatch):
    asked = []
    monkeypatch.setattr(Kernel, "load", lambda kernel: None)
    monkeypatch.setattr(warmup, "_compile_for", lambda *arguments: asked.append(arguments))
    warmup.warm_up(all_levels=True)
    assert [target for target in every_target() if target not in [target for target, _ in asked]] == []
    kernels = asked[0][1]
    assert {"exercise", "search", "_sift"} <= {kernel.function.__name__ for kernel in kernels}
    assert [pkgutil.resolve_name(f"{kernel.__module__}:{kernel.__qualname__}") for kernel in kernels] == kernels
