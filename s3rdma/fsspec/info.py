"""fsspec's description of a path, with the fields that s3fs adds."""

from typing import Any

from s3rdma.models import ObjectInfo
from s3rdma.trees.entries import Entry

Info = dict[str, Any]


def describe(entry: Entry) -> Info:
    info: Info = {"name": entry.name, "Key": entry.key or entry.name}
    if not (entry.is_file and (found := entry.stored)):
        info |= {"type": "directory", "size": 0, "Size": 0, "StorageClass": "DIRECTORY"}
        return info if "/" in entry.name else info | {"VersionId": None}
    info |= {"type": "file", "size": found.size, "Size": found.size}
    info |= {"ETag": found.etag, "LastModified": found.last_modified}
    info["mtime"] = found.last_modified and found.last_modified.timestamp()
    if isinstance(found, ObjectInfo):
        info |= {"ContentType": found.content_type, "VersionId": found.version_id}
        info |= {"ContentEncoding": found.content_encoding, "Metadata": dict(found.metadata)}
        info["StorageClass"] = found.headers.get("x-amz-storage-class", "STANDARD")
    else:
        info["StorageClass"] = found.storage_class or "STANDARD"
    return info


def is_file(info: Info) -> bool:
    return bool(info["type"] == "file")
