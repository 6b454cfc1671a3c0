import os

import pytest

import bisimlqr as bl
from bisimlqr.files.formats.atomic import atomic_write, check_writable


def test_an_interrupted_write_leaves_the_earlier_file_whole(tmp_path):
    path = tmp_path / "result"
    path.write_text("earlier")

    def interrupted():
        with atomic_write(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="links and modes as on POSIX")
def test_it_writes_through_a_link_and_keeps_the_mode(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(0o600)
    link.symlink_to(target)
    with atomic_write(link) as file:
        file.write(b"new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


@pytest.mark.parametrize(
    ("name", "cause"), [(".", "a folder"), ("no/such", "does not exist"), ("x" * 300, "too long")]
)
def test_refusals(name, cause, tmp_path):
    with pytest.raises(bl.FileFormatError, match=f"Cannot write .*{cause}"):
        check_writable(tmp_path / name)


def test_a_read_only_file_is_not_replaced(tmp_path, monkeypatch):
    (tmp_path / "kept").touch()
    monkeypatch.setattr(os, "access", lambda *_: False)  # an administrator may write anything
    with pytest.raises(bl.FileFormatError, match="read-only"):
        check_writable(tmp_path / "kept")
