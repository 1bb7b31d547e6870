from itertools import count

import pytest


@pytest.fixture
def file(tmp_path):
    """Writes a text to a new file with that extension."""
    numbers = count()

    def write(text, extension="prism"):
        path = tmp_path / f"file{next(numbers)}.{extension}"
        path.write_text(text)
        return path

    return write
