import pytest


@pytest.fixture
def write(tmp_path):
    """Write text (as UTF-8, with its line ends untouched) or bytes, and return the path."""

    def write_file(content, name="table.txt"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write_file
