import re

import httpx
import pytest

from tests.support.data import AWKWARD_KEYS

WHEN = r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d"


def test_ls_shows_one_level_as_the_aws_cli_does(cli, bucket):
    bucket.fill({"p/a": b"x" * 2048, "p/sub/b": b"yy", "q": b""})
    assert re.fullmatch(f"{WHEN} bucket\n", cli("ls").out)
    assert re.fullmatch(f"{WHEN}       2048 a\n {{27}}PRE sub/\n", cli("ls", "s3://bucket/p/").out)
    assert re.fullmatch(
        f"{WHEN}    2.0 KiB p/a\n{WHEN}        2 B p/sub/b\n2 objects, 2.0 KiB\n",
        cli("ls", "s3://bucket/p", "--recursive", "--human-readable", "--summarize").out,
    )


def test_ls_json(cli, bucket):
    bucket.fill({"a": b"abc", "p/b": b""})
    assert [record["bucket"] for record in cli("ls", "--json").records] == ["bucket"]
    first, group, total = cli("ls", "s3://bucket", "--json", "--summarize").records
    assert first.pop("last_modified").endswith("+00:00")
    etag = '"900150983cd24fb0d6963f7d28e17f72"'
    assert first == {"bucket": "bucket", "key": "a", "is_prefix": False, "size": 3, "etag": etag}
    assert (group["key"], group["is_prefix"]) == ("p/", True)
    assert total == {"objects": 1, "size": 3}


def test_an_empty_bucket_is_no_error(cli):
    assert cli("ls", "s3://bucket") == (0, b"", "")


def test_awkward_keys_are_listed_and_deleted_exactly(cli, bucket):
    bucket.fill(dict.fromkeys(AWKWARD_KEYS, b""))
    listed = [record["key"] for record in cli("ls", "-r", "s3://bucket", "--json").records]
    assert listed == sorted(AWKWARD_KEYS)
    assert cli("rm", *(f"s3://bucket/{key}" for key in listed[:6])).status == 0
    assert bucket.names() == listed[6:]
    assert cli("rm", "-r", "s3://bucket").status == 0
    assert bucket.names() == []


def test_escape_codes_in_keys_never_reach_the_terminal(cli, bucket):
    name = "\x1b]0;title\x07\x9b31m\x7f\u202e\r\n"
    bucket.fill({f"p/{name}": b"", f"p/{name}dir/x": b"", f"p/../{name}": b""})
    for command in (
        ["ls", "s3://bucket/p/"],
        ["ls", "s3://bucket/p/", "--json"],
        ["ls", f"s3://bucket/{name}"],
        ["cp", "-r", "s3://bucket/p", "out", "--dryrun"],
        ["cp", "-r", "s3://bucket/p", "out"],
        ["cp", "-r", "out", "s3://bucket/q"],
        ["cp", name, "s3://bucket"],
        ["cat", f"s3://bucket/{name}"],
        ["cat", f"--{name}"],
        ["rm", "-r", "s3://bucket"],
    ):
        outcome = cli(*command)
        shown = (outcome.out + outcome.err).replace("\n", "")
        assert "title" in shown
        assert shown.isprintable(), command


def test_rm_recursive_keeps_to_its_folder(cli, bucket):
    bucket.fill(dict.fromkeys(["logs", "logs-2025/a", "logs/a", "logs/b/c"], b""))
    rehearsal = cli("rm", "-r", "s3://bucket/logs", "--dryrun").out
    assert cli("rm", "s3://bucket/logs", "--dryrun", "--json").records == [
        {"action": "delete", "target": "s3://bucket/logs", "dryrun": True}
    ]
    assert len(bucket.names()) == 4
    done = cli("rm", "-r", "s3://bucket/logs").out
    assert done == "delete: s3://bucket/logs/a\ndelete: s3://bucket/logs/b/c\n"
    assert rehearsal == done.replace("delete", "(dryrun) delete")
    assert bucket.names() == ["logs", "logs-2025/a"]


def test_rm_deletes_in_batches(cli, bucket, server, monkeypatch):
    monkeypatch.setattr("s3rdma.cli.commands.rm._KEYS_AT_ONCE", 2)
    bucket.fill(dict.fromkeys("abcde", b""))
    assert cli("rm", "-rq", "s3://bucket") == (0, b"", "")
    assert sum(request.operation == "DeleteObjects" for request in server.requests) == 3
    assert bucket.names() == []


def test_buckets_are_made_and_removed(cli, bucket):
    bucket.fill({"k": b""})
    assert cli("mb", "s3://other", "--dryrun").out == "(dryrun) make_bucket: s3://other\n"
    assert cli("mb", "s3://new/").out == "make_bucket: s3://new\n"
    assert "BucketNotEmpty" in cli("rb", "s3://bucket").complaint(1)
    assert cli("rb", "s3://bucket", "--force", "--dryrun").status == 0
    assert bucket.names() == ["k"]
    assert cli("rb", "s3://bucket", "--force").out == (
        "delete: s3://bucket/k\nremove_bucket: s3://bucket\n"
    )
    assert [found["Name"] for found in bucket.s3.list_buckets()["Buckets"]] == ["new"]


def test_presigned_urls_work_without_credentials(cli):
    [put] = cli("presign", "s3://bucket/a b+ü", "--method", "PUT", "--json").records
    get = cli("presign", "s3://bucket/a b+ü", "--expires-in", 60).out.strip()
    assert "X-Amz-Expires=60&" in get
    with httpx.Client(verify=False) as plain:
        assert plain.put(put["url"], content=b"data").status_code == 200
        assert plain.get(get).content == b"data"


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("cpp a b", 2, "Did you mean 'cp'"),
        ("cp a", 2, "See 's3rdma cp --help'"),
        ("cp a b", 2, "must be an s3:// URL"),
        ("cp s3://bucket/k s3:/bucket/k", 2, "such as s3://bucket/key"),
        ("cp s3://bucket/k gs://bucket/k", 2, "such as s3://bucket/key"),
        ("cp . s3://bucket", 2, "add --recursive"),
        ("cp s3://bucket/p/ .", 2, "add --recursive"),
        ("cp - s3://bucket/p/", 2, "has no name"),
        ("cp -r s3://bucket -", 2, "at both ends"),
        ("cp -r /dev/null s3://bucket", 2, "not a folder"),
        ("cp missing s3://bucket", 3, "missing: No such file"),
        ("cp -r s3://bucket/typo .", 3, "nothing under s3://bucket/typo/"),
        ("cat s3://bucket", 2, "names no object"),
        ("cat s3://bucket/k --offset -1", 2, "--offset"),
        ("ls bucket", 2, "such as s3://bucket/key"),
        ("ls s3://missing", 3, "NoSuchBucket"),
        ("ls s3://bucket/typo", 3, "no key starts with"),
        ("ls --rdma tcp", 2, "'shm'"),
        ("ls --rdma off --require-rdma", 2, "drop one"),
        ("ls --no-sign-request", 4, "AccessDenied"),
        ("ls --profile nobody", 8, "nobody"),
        ("ls --endpoint-url ftp://127.0.0.1", 8, "http"),
        ("rm s3://bucket", 2, "add --recursive"),
        ("rb s3://bucket/key --force", 2, "more than a bucket"),
        ("mb s3://UPPER", 1, "InvalidBucketName"),
        ("presign s3://bucket/k --expires-in 604801", 2, "604800"),
        ("demo missing", 2, "does not exist"),
        ("demo /dev/null", 2, "not a regular file"),
    ],
)
def test_a_mistake_gets_one_line_and_its_exit_code(cli, command, status, words):
    outcome = cli(*command.split())
    assert words in outcome.complaint(status)
    assert outcome.out == ""


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["s3://bucket/d/*.txt"], "no wildcards"),
        (["s3://bucket/d/*.txt", "--dry-run"], "no wildcards"),
        (["-r", "s3://bucket/d*"], "no wildcards"),
        (["s3://bucket/d"], "add --recursive"),
        (["s3://bucket/d/"], "add --recursive"),
    ],
)
def test_rm_does_not_claim_a_pattern_or_a_folder(cli, bucket, arguments, advice):
    bucket.fill({"d/a.txt": b""})
    outcome = cli("rm", *arguments)
    assert advice in outcome.complaint(3)
    assert (outcome.out, bucket.names()) == ("", ["d/a.txt"])


def test_rm_takes_a_star_that_is_a_name_and_a_key_that_is_gone(cli, bucket):
    bucket.fill({"*": b"", "a": b""})
    assert cli("rm", "s3://bucket/*", "s3://bucket/gone").status == 0
    assert bucket.names() == ["a"]


def test_the_last_filter_that_matches_wins(cli, bucket):
    bucket.fill(dict.fromkeys(["d/a.txt", "d/s/b.txt", "d/s/c.txt", "d/e.bin"], b""))
    assert cli("rm", "-r", "s3://bucket/d", "--include", "*.txt", "--exclude=*").out == ""
    cli("rm", "--exclude", "*", "-r", "--include", "*.txt", "s3://bucket/d", "--exclude", "s/c*")
    assert bucket.names() == ["d/e.bin", "d/s/c.txt"]


def test_du_counts_the_folder_alone(cli, bucket):
    sizes = {"folder/a": 1, "folder/s/b.log": 2048, "folder/s/t/c": 4, "folder_file": 8}
    bucket.fill({key: bytes(size) for key, size in sizes.items()})

    def du(*arguments):
        return [tuple(record.values()) for record in cli("du", "--json", *arguments).records]

    assert du() == [("s3://bucket/", 4, 2061)]
    assert du("s3://bucket/folder", "--exclude", "*.log") == [("s3://bucket/folder/", 2, 5)]
    assert du("s3://bucket/folder_file") == [("s3://bucket/folder_file", 1, 8)]
    assert du("s3://bucket/folder", "-d", 1) == [
        ("s3://bucket/folder/s/", 2, 2052),
        ("s3://bucket/folder/", 3, 2053),
    ]
    shown = cli("du", "s3://bucket/folder", "--human-readable").out
    assert shown.split() == ["2.0", "KiB", "3", "objects", "s3://bucket/folder/"]
    assert "nothing at or under" in cli("du", "s3://bucket/fold").complaint(3)
