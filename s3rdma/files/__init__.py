"""Objects as files: one object, or the segments `key.0`, `key.1`, ..., read and written as one."""

from s3rdma.files.blocking import SyncFileReader, SyncFileWriter, SyncPagedFile
from s3rdma.files.cache import PageCache
from s3rdma.files.opening import open
from s3rdma.files.paged import PagedFile
from s3rdma.files.reader import FileReader
from s3rdma.files.segments import Segment
from s3rdma.files.stats import ReadStats
from s3rdma.files.writer import FileWriter

__all__ = [
    "FileReader",
    "FileWriter",
    "PageCache",
    "PagedFile",
    "ReadStats",
    "Segment",
    "SyncFileReader",
    "SyncFileWriter",
    "SyncPagedFile",
    "open",
]
