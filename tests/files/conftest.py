import pytest

from bisimlqr.files.formats import mat, mat_decoding


@pytest.fixture
def one_process(monkeypatch):
    """Decodes MAT files here, where a test can change the limits and coverage can see it."""
    monkeypatch.setattr(mat, "decode_isolated", lambda path: mat_decoding.decode(str(path)))
