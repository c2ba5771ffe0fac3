"""Keys that trip up signing, URLs, XML or a file system; and presigned URLs."""

import httpx
import pytest

from interop.endpoint import THRESHOLD, assert_same
from tests.support.data import KIB, noise

# Each stays within the test's prefix, even on a server that resolves the dots.
KEYS = {
    "spaces": " spaces around ",
    "plus and percent": "plus+and%41",
    "URL syntax": "what?#a=b&c;d:e@f,$",
    "XML syntax": "<&>\"'",
    "punctuation": "~!*()[]{}^`|",
    "backslash": "a\\b",
    "not ASCII": "grüße/日本語/🙂",
    "control characters": "tab\tnew\nline\r\x01",
    "dot": "a/./b",
    "dot dot": "a/../b",
    "empty segment": "a//b",
    "trailing slash": "folder/",
    "long": "/".join(["x" * 190] * 5),
}


@pytest.mark.parametrize("name", KEYS.values(), ids=KEYS)
async def test_awkward_key(client, scratch, bucket, name):
    key = scratch.key(name)

    await client.put(bucket, key, noise(THRESHOLD))

    scratch.assert_holds(key, noise(THRESHOLD))
    assert_same(await client.get(bucket, key), noise(THRESHOLD))
    assert (await client.head(bucket, key)).size == THRESHOLD
    assert [entry.key async for entry in client.list(bucket, scratch.prefix)] == [key]

    await client.copy(bucket, key, bucket, scratch.key("copy"))
    scratch.assert_holds(scratch.key("copy"), noise(THRESHOLD))

    await client.delete_many(bucket, [key])
    assert scratch.keys() == [scratch.key("copy")]


@pytest.mark.parametrize("case", ["spaces", "XML syntax", "not ASCII", "control characters"])
async def test_awkward_key_in_parts(client, scratch, bucket, case):
    key = scratch.key(KEYS[case])

    upload = await client.create_multipart_upload(bucket, key)
    part = await client.upload_part(upload, 1, noise(THRESHOLD))
    await client.complete_multipart_upload(upload, [part])

    scratch.assert_holds(key, noise(THRESHOLD))
    assert scratch.uploads() == []


@pytest.fixture
def browser(endpoint):
    with httpx.Client(verify=endpoint.tls(), timeout=60) as browser:
        yield browser


@pytest.mark.parametrize("name", ["plain", "a b+ü&?"], ids=["plain", "awkward"])
async def test_presigned_urls(client, browser, scratch, bucket, name):
    key = scratch.key(name)

    async def send(method, **options):
        url = await client.presign(bucket, key, method=method)
        return browser.request(method, url, **options).raise_for_status()

    await send("PUT", content=noise(KIB))
    scratch.assert_holds(key, noise(KIB))
    assert (await send("GET")).content == noise(KIB)
    assert (await send("HEAD")).headers["content-length"] == str(KIB)
    await send("DELETE")
    assert scratch.keys() == []


async def test_presigned_url_opens_no_other_key(client, browser, scratch, bucket, key):
    scratch.write(scratch.key("other"), b"private")

    url = await client.presign(bucket, key)

    assert browser.get(url.replace("/object?", "/other?")).status_code == 403
