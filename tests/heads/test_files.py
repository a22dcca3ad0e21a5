"""A save changes its own file, wholly or not at all, and leaves no other."""

import os
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from torch_ct.heads.files import replace_file

pytestmark = [pytest.mark.skipif(os.name != "posix", reason="forks"), pytest.mark.filterwarnings("ignore:.*fork")]


@pytest.fixture(params=["unnamed drafts", "named drafts"])
def path(request, monkeypatch):
    if request.param == "named drafts":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    with tempfile.TemporaryDirectory() as folder:  # unlike pytest's folders, another user can be let into it
        Path(folder, "fit.pt").write_bytes(b"old")
        yield Path(folder, "fit.pt")


def exit_code_of(work):
    if not (child := os.fork()):
        try:
            os._exit(work())
        finally:
            os._exit(1)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


@pytest.mark.parametrize(("file_mode", "folder_mode"), [(0o444, 0o777), (0o666, 0o555)], ids=["file", "folder"])
def test_a_read_only_path_is_named_and_left_alone(path, file_mode, folder_mode):
    def save():
        if os.getuid() == 0:  # root may write anywhere
            os.setuid(65534)
        with pytest.raises(PermissionError, match=r"fit\.pt"):
            replace_file(path, b"new")
        return 0

    path.chmod(file_mode)
    path.parent.chmod(folder_mode)
    assert exit_code_of(save) == 0
    assert path.read_bytes() == b"old" and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("moment", ["fsync", "replace"])
def test_a_killed_save_changes_nothing_and_the_next_clears_up(path, moment):
    def save():
        setattr(os, moment, lambda *_: signal.raise_signal(signal.SIGKILL))
        replace_file(path, b"lost")

    assert exit_code_of(save) == -signal.SIGKILL and path.read_bytes() == b"old"
    replace_file(path, b"new")
    assert path.read_bytes() == b"new" and list(path.parent.iterdir()) == [path]


def test_saves_at_the_same_time_all_succeed(path):
    contents = [bytes([number]) * 1000 for number in range(40)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda data: replace_file(path, data), contents))
    assert path.read_bytes() in contents and list(path.parent.iterdir()) == [path]
