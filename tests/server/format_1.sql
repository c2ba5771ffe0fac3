-- A data folder's s3rdma.sqlite in format 1. Every later release must open it: do not change it.
PRAGMA application_id = 1932751460;
PRAGMA user_version = 1;
CREATE TABLE entries (key BLOB PRIMARY KEY, value BLOB NOT NULL);

WITH given (key, value) AS (VALUES
    ('bucket/bucket',
     '{"etag": "", "headers": {}, "checksums": {}, "blobs": [], "modified": 1790000000.0}'),

    ('object/bucket/notes/grüße',
     '{"etag": "\"5d41402abc4b2a76b9719d911017c592\"", "headers": {"content-type": "text/plain", "x-amz-meta-a": "b"}, "checksums": {"crc32": "NhCmhg=="}, "blobs": [["aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa", 5]], "modified": 1790000000.5}'),
    ('chunk/aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa/00000000', 'hello'),

    ('object/bucket/empty',
     '{"etag": "\"d41d8cd98f00b204e9800998ecf8427e\"", "headers": {}, "checksums": {}, "blobs": [["bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb", 0]], "modified": 1790000000.0}'),

    -- Two blobs, the first of two chunks.
    ('object/bucket/large',
     '{"etag": "\"0123456789abcdef0123456789abcdef-2\"", "headers": {}, "checksums": {}, "blobs": [["cccccccccccccccccccccccccccccccc", 1048577], ["dddddddddddddddddddddddddddddddd", 1]], "modified": 1790000000.0}'),
    ('chunk/cccccccccccccccccccccccccccccccc/00000000', zeroblob(1048576)),
    ('chunk/cccccccccccccccccccccccccccccccc/00000001', '!'),
    ('chunk/dddddddddddddddddddddddddddddddd/00000000', '?'),

    -- An open upload with one part.
    ('upload/bucket/unfinished' || x'00' || '18d75b8423f30000123456789abcdef0',
     '{"etag": "", "headers": {}, "checksums": {"crc32": "COMPOSITE"}, "blobs": [], "modified": 1790000000.0}'),
    ('part/18d75b8423f30000123456789abcdef0/00007',
     '{"etag": "\"9dd4e461268c8034f5c8564e155c67a6\"", "headers": {}, "checksums": {"crc32": "jNwWgw=="}, "blobs": [["eeeeeeeeeeeeeeeeeeeeeeeeeeeeeeee", 1]], "modified": 1790000000.0}'),
    ('chunk/eeeeeeeeeeeeeeeeeeeeeeeeeeeeeeee/00000000', 'x'),

    -- What a crash left of a write.
    ('unowned/ffffffffffffffffffffffffffffffff', ''),
    ('chunk/ffffffffffffffffffffffffffffffff/00000000', zeroblob(1048576))
)
INSERT INTO entries SELECT CAST(key AS BLOB), CAST(value AS BLOB) FROM given;
