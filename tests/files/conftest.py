import warnings

import pytest

import altjax as aj


@pytest.fixture
def opened(tmp_path):
    """Reads text, in which | ends a line, as rows of (lower, upper, count) and the warning."""

    def opened(content, **options):
        path = tmp_path / "test.csv"
        path.write_bytes(
            content.replace("|", "\n").encode() if isinstance(content, str) else content
        )
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            opened.data = data = aj.read_data(path, **options)
        assert len(warned) <= 1
        rows = zip(data.lower.tolist(), data.upper.tolist(), data.count.tolist(), strict=True)
        return list(rows), "".join(str(own.message) for own in warned)

    return opened
