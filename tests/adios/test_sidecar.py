import json
from pathlib import Path

import pytest

from s3rdma import InvalidArgumentError, adios
from s3rdma.adios.sidecar import Piece, Record, Sidecar, format_sidecar, parse_sidecar

PLAIN = {"version": 1, "transport": "awssdk", "endpoint": "http://127.0.0.1:1", "bucket": "b"}
SUM = "AAAAAAAAAAA="
RECORD = {"steps": 1, "metadata": [8, SUM], "files": {"data.0": [[3, SUM, "tag"]]}}
# Sidecars like this one are stored, so every later release must read it.
VERSION_1 = b"""{
  "version": 1,
  "transport": "awssdk",
  "endpoint": "http://127.0.0.1:1",
  "bucket": "b",
  "prefix": "r\\u00e9sum\\u00e9 \\"bucket\\": \\"x.bp",
  "region": "eu-west-1",
  "origin": "/runs/sim.bp",
  "note": "kept",
  "steps": 2,
  "metadata": [480, "AAAAAAAAAAA="],
  "files": {
    "data.0": [
      [4096, "AAAAAAAAAAA=", "tag"],
      [800, "AAAAAAAAAAA=", null]
    ]
  }
}
"""


def place(content, path="sim.bp"):
    Path(path).mkdir(parents=True, exist_ok=True)
    content = content if isinstance(content, bytes) else json.dumps(content).encode()
    Path(path, "s3.json").write_bytes(content)
    return path


def test_format_version_1():
    pieces = (Piece(4096, SUM, "tag"), Piece(800, SUM))
    sidecar = Sidecar(
        endpoint="http://127.0.0.1:1",
        bucket="b",
        prefix='résumé "bucket": "x.bp',
        region="eu-west-1",
        origin="/runs/sim.bp",
        record=Record(steps=2, metadata=Piece(480, SUM), files={"data.0": pieces}),
        unknown={"note": "kept"},
    )
    assert parse_sidecar(VERSION_1, "s3.json") == sidecar
    assert format_sidecar(sidecar) == VERSION_1
    assert VERSION_1.count(b'"bucket": "') == 1  # What ADIOS2 searches for.


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_as_editors_save_it(encoding, newline):
    text = json.dumps({**PLAIN, "bucket": " b ", "prefix": "été.bp/"}, indent=1, ensure_ascii=False)
    location = adios.locate(place(text.replace("\n", newline).encode(encoding)))
    assert location == adios.Location(bucket="b", prefix="été.bp", endpoint_url=PLAIN["endpoint"])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "it is empty"),
        (b'{\n"version": 1,\n}', "not JSON at line"),
        (VERSION_1[:100], "not JSON"),
        (b"[" * 100_000, "nested too deeply"),
        (b"[]", "one JSON object"),
        ('{"prefix": "été"}'.encode("cp1252"), "save it as UTF-8"),
        (b'{"bucket": "a", "bucket": "b"}', '"bucket" appears twice'),
        ({"transport": "awssdk"}, '"version" is missing'),
        ({**PLAIN, "version": "1"}, '"version" must be the number 1, not "1"'),
        ({**PLAIN, "version": True}, '"version" must be the number 1'),
        ({**PLAIN, "version": 0}, '"version" must be the number 1'),
        ({"version": 2, "all": "new"}, "version 2, and this s3rdma reads version 1"),
        ({**PLAIN, "transport": "posix"}, '"transport" must be "awssdk"'),
        ({**PLAIN, "Prefix": "x"}, '"Prefix" must be spelled "prefix"'),
        ({**PLAIN, "bucket": 7}, '"bucket" must be a string'),
        ({**PLAIN, "bucket": "s3://b"}, "not a bucket name"),
        ({**PLAIN, "endpoint": "ftp://host"}, "must start with https://"),
        ({**PLAIN, "endpoint": "http://me:hunter2@host"}, "holds a user name"),
        ({**PLAIN, "region": "a b"}, '"region" must be'),
        ({**PLAIN, **RECORD, "steps": -1}, '"steps" must be a count'),
        ({**PLAIN, **RECORD, "metadata": 3}, '"metadata" must be'),
        ({**PLAIN, **RECORD, "files": {"../x": [[3, SUM, None]]}}, "not a name such as"),
        ({**PLAIN, **RECORD, "files": {"data.0": [[3, "?", None]]}}, 'segment 0 of "data.0"'),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_one_is_named_with_its_cause(content, cause):
    with pytest.raises(adios.SidecarError) as caught:
        adios.locate(place(content))
    assert str(caught.value).startswith("sim.bp/s3.json is ")
    assert cause in str(caught.value)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("typed", "key"),
    [("sim.bp", "sim.bp"), ("./a/sim.bp//", "a/sim.bp"), (".hid.bp", "hid.bp"), ("a/.b", "a/.b")],
)
def test_the_key_is_the_path_as_typed(typed, key):
    assert adios.locate(place(PLAIN, typed)).key("data.3") == f"{key}/data.3"


def test_an_absolute_path_loses_its_slash(tmp_path):
    assert adios.locate(place(PLAIN, tmp_path)).prefix == str(tmp_path)[1:]


def test_a_path_that_makes_no_key_is_refused():
    with pytest.raises(InvalidArgumentError, match="makes no key"):
        adios.locate(place(PLAIN, "."))


def test_with_no_bucket_the_path_names_it():
    location = adios.locate(place({"version": 1, "transport": "awssdk"}, "runs/a/sim.bp"))
    assert str(location) == "s3://runs/a/sim.bp"


def test_an_argument_beats_the_sidecar_which_beats_the_environment(monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT", "localhost:3")
    monkeypatch.setenv("ADIOS2_AWS_BUCKET", "env")

    def found(**options):
        location = adios.locate("sim.bp", **options)
        return location.endpoint_url, str(location)

    place({"version": 1, "transport": "awssdk"})
    assert found() == ("https://localhost:3", "s3://env/sim.bp")
    place({**PLAIN, "prefix": "p"})
    assert found() == ("http://127.0.0.1:1", "s3://b/p")
    given = {"endpoint_url": "http://127.0.0.1:2", "bucket": "arg", "prefix": "q/"}
    assert found(**given) == ("http://127.0.0.1:2", "s3://arg/q")


def test_the_environment_alone_does_not_make_a_dataset_offloaded(sim, monkeypatch):
    monkeypatch.setenv("ADIOS2_AWS_BUCKET", "env")
    with pytest.raises(adios.SidecarError, match=r"sim\.bp/s3\.json does not exist"):
        adios.locate(sim)


async def test_adios2s_variables_reach_the_server(sim, server, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT", server.endpoint_url)
    monkeypatch.setenv("ADIOS2_AWS_BUCKET", "bucket")
    monkeypatch.setenv("AWS_SECRET_KEY", server.credentials.secret_key)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    await adios.offload(sim, rdma="off")
    monkeypatch.delenv("AWS_ENDPOINT")
    assert adios.locate(sim).endpoint_url == server.endpoint_url
    assert server.credentials.secret_key not in (sim / "s3.json").read_text()


def test_public_names():
    assert adios.__all__ == [
        *("DatasetError", "Health", "Location", "Plan", "PrefixInUseError", "SidecarError"),
        *("Transfer", "check", "finalize", "locate", "offload", "open_data", "remove", "restore"),
        "truncate",
    ]
