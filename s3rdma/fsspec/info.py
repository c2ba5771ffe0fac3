"""fsspec's description of a path."""

from typing import Any

from s3rdma.models import ObjectInfo
from s3rdma.trees.entries import Entry

Info = dict[str, Any]


def describe(entry: Entry) -> Info:
    info: Info = {"name": entry.name, "type": "directory", "size": 0}
    if entry.key is not None:
        info["Key"] = entry.key
    if entry.is_file and (found := entry.stored):
        info |= {"type": "file", "size": found.size, "Size": found.size}
        info |= {"ETag": found.etag, "LastModified": found.last_modified}
        info["mtime"] = found.last_modified and found.last_modified.timestamp()
        if isinstance(found, ObjectInfo):
            info |= {"ContentType": found.content_type, "VersionId": found.version_id}
            info |= {"ContentEncoding": found.content_encoding, "Metadata": dict(found.metadata)}
    return info
