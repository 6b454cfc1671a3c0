import pytest

import bisimlqr as bl
from bisimlqr.report.figures import check_figure_path, new_figure, save_figure


@pytest.mark.parametrize(
    ("name", "start"), [("a.png", b"\x89PNG"), ("a.SVG", b"<?xml"), ("a.pdf", b"%PDF")]
)
def test_the_extension_chooses_the_format(name, start, tmp_path):
    check_figure_path(tmp_path / name)
    assert not list(tmp_path.iterdir())
    save_figure(new_figure(), tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("a.jpg", "Use one of .png"), ("png", "Use one of .png"), ("no/a.png", "folder")],
)
def test_a_bad_path_is_refused(name, cause, tmp_path):
    with pytest.raises(bl.FileFormatError, match=cause):
        check_figure_path(tmp_path / name)
    with pytest.raises(bl.FileFormatError, match=cause):
        save_figure(new_figure(), tmp_path / name)


def test_a_failed_drawing_leaves_the_old_file(tmp_path):
    path, figure = tmp_path / "a.svg", new_figure()
    path.write_text("old")
    figure.suptitle(r"$\x{$")
    with pytest.raises(ValueError, match="Unknown symbol"):
        save_figure(figure, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
