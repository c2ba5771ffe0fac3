"""What the file system takes from s3fs, and the embedded server lacks: versions and ACLs."""

import pytest

from s3rdma import InvalidArgumentError
from s3rdma.fsspec import S3RdmaFileSystem

pytestmark = pytest.mark.buckets


@pytest.fixture
def fs(endpoint):
    fs = S3RdmaFileSystem(
        endpoint_url=endpoint.url, rdma=endpoint.rdma, version_aware=True, skip_instance_cache=True
    )
    yield fs
    fs._sync.close()


@pytest.fixture
def place(endpoint):
    """Its keys have no slash, since SeaweedFS cannot remove a folder that had versions."""
    with endpoint.scratch() as place:
        enabled = {"Status": "Enabled"}
        place.boto.put_bucket_versioning(Bucket=place.bucket, VersioningConfiguration=enabled)
        yield place


def test_fsspec_lists_reads_and_removes_versions(fs, place):
    path = f"{place.bucket}/a b+c"
    assert fs.is_bucket_versioned(place.bucket)
    old = fs.pipe_file(path, b"old")["VersionId"]
    fs.pipe(f"{path}2", b"beside")
    with fs.open(path) as held:
        with fs.open(path, "wb") as file:
            file.write(b"newer")
        assert (held.version_id, held.read()) == (old, b"old")
    new, named = file.version_id, f"{path}?versionId={old}"

    found = {v["VersionId"]: (v["Size"], v["IsLatest"]) for v in fs.object_version_info(path)}
    assert found == {new: (5, True), old: (3, False)}
    assert set(fs.ls(path, versions=True)) == {named, f"{path}?versionId={new}"}
    assert len(fs.find(place.bucket, versions=True)) == 3
    assert fs.ls(place.bucket, detail=True)[0]["VersionId"] == new
    assert (fs.cat(named), fs.size(named)) == (b"old", 3)
    fs.copy(named, f"{place.bucket}/copy")
    assert place.read("copy") == b"old"
    for refused in (lambda: fs.pipe(named, b""), lambda: fs.mv(named, f"{path}3")):
        with pytest.raises(InvalidArgumentError):
            refused()
    fs.rm(named)
    assert [v["VersionId"] for v in fs.object_version_info(path)] == [new]


def test_fsspec_removes_a_bucket_with_its_versions(fs, place):
    fs.make_bucket_versioned(place.bucket, False)
    assert not fs.is_bucket_versioned(place.bucket)
    fs.make_bucket_versioned(place.bucket)
    for data in (b"old", b"new"):
        fs.pipe(f"{place.bucket}/a", data)
    fs.rm(place.bucket, recursive=True)
    assert not fs.exists(place.bucket)
    fs.mkdir(place.bucket)


def test_fsspec_sets_acls(fs, place):
    def are_public():
        acls = (place.boto.get_object_acl(Bucket=place.bucket, Key=key) for key in "ab")
        return ["AllUsers" in str(acl["Grants"]) for acl in acls]

    fs.pipe({f"{place.bucket}/{key}": b"" for key in "ab"})
    fs.chmod(f"{place.bucket}/a", "public-read")
    assert are_public() == [True, False]
    fs.chmod(place.bucket, "private", recursive=True)
    assert are_public() == [False, False]
