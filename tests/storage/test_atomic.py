import pytest

from hpcsubset.storage.atomic import replacing, write_atomically


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half():
        with replacing(path) as temporary:
            temporary.write_text("half")
            raise OSError

    path = tmp_path / "table.csv"
    write_atomically(path, b"older")
    write_atomically(path, "old")
    with pytest.raises(OSError, match=r"^$"):
        write_half()
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]
