import pytest

from s3rdma import InvalidArgumentError
from s3rdma.cli.options import parse_size


@pytest.mark.parametrize(
    ("text", "size"),
    [("0", 0), ("17b", 17), ("10MB", 10 << 20), ("10 mib", 10 << 20), ("1.5G", 3 << 29)],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "MB", "-1", "1.5", "1,5GB", "10XB", "1e3", "10MBs", "٣"])
def test_junk_is_no_size(text):
    with pytest.raises(InvalidArgumentError, match="is not a size"):
        parse_size(text)
