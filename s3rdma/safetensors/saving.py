"""Writing tensors as one file."""

from collections.abc import Mapping
from typing import Any

from s3rdma._util.validation import check_text
from s3rdma.errors import InvalidArgumentError, InvalidTypeError
from s3rdma.safetensors.frameworks import describe, in_file_order
from s3rdma.safetensors.header import DTYPES, METADATA, FormatError, encode_header


def file_pieces(tensors: Mapping[str, Any], metadata: Mapping[str, str] | None) -> list[Any]:
    """The header, and then the tensors. The widest dtypes come first, so that all are aligned."""
    if not isinstance(metadata, Mapping | None):
        raise InvalidTypeError(f"metadata must map strings to strings, not be a {type(metadata)}")
    for field, value in (metadata or {}).items():
        check_text("a name in metadata", field)
        check_text(f"metadata[{field!r}]", value)
    if METADATA in tensors:
        raise InvalidArgumentError(f"the format reserves the name {METADATA}; rename the tensor")
    dense = {name: in_file_order(tensor) for name, tensor in tensors.items()}
    kinds = {name: describe(name, tensor) for name, tensor in dense.items()}
    order = sorted(kinds, key=lambda name: (-DTYPES[kinds[name][0]][0], name))
    try:
        header = encode_header({name: kinds[name] for name in order}, metadata)
    except FormatError as error:
        raise InvalidArgumentError(f"the file could not be read back: {error}") from None
    return [header, *(dense[name] for name in order)]
