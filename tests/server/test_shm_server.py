"""The server opens a live s3rdma memfd, and nothing else that a token may name."""

import os
import socket
from contextlib import ExitStack
from dataclasses import replace

import pytest

from s3rdma.memory.block import Block
from s3rdma.rdma.provider import Access
from s3rdma.rdma.shm import ShmProvider
from s3rdma.rdma.tokens import ShmToken
from s3rdma.server.errors import S3Error
from s3rdma.server.rdma.shm import ShmInitiator


@pytest.fixture
def block():
    return Block(ShmProvider(), 16, Access.BOTH)


@pytest.fixture
def token(block):
    return ShmToken.decode(block.window(4, 8).token)


async def assert_refused(text, peer="127.0.0.1"):
    with pytest.raises(S3Error, match="names no live s3rdma memfd") as refusal:
        async with ShmInitiator().open(text, peer):
            pass
    assert refusal.value.code == "InvalidRDMAToken"


async def test_a_live_token_opens_its_window(block, token):
    async with ShmInitiator().open(token.encode(), "127.0.0.1") as window:
        await window.write(0, b"12345678")
        assert await window.read(2, 3) == b"345"

    assert block.view == bytes(4) + b"12345678" + bytes(4)


@pytest.mark.parametrize(
    "change", [{"secret": 1}, {"offset": 9}, {"size": 13}, {"fd": 0xFFFFFF}, {"pid": 0}], ids=str
)
async def test_an_altered_token_is_refused(token, change):
    await assert_refused(replace(token, **change).encode())


@pytest.mark.parametrize("kind", ["file", "deleted file", "folder", "pipe", "socket", "memfd"])
async def test_any_other_descriptor_is_refused(token, tmp_path, kind):
    lookalike = tmp_path / f"memfd:{token.memfd_name}"
    lookalike.write_bytes(bytes(16))
    with ExitStack() as stack:
        pipe = os.pipe()
        descriptors = {
            "file": os.open(lookalike, os.O_RDWR),
            "deleted file": os.open(lookalike, os.O_RDWR),
            "folder": os.open(tmp_path, os.O_RDONLY),
            "pipe": pipe[0],
            "socket": socket.socket(socket.AF_UNIX).detach(),
            "memfd": os.memfd_create("another program's"),
        }
        for descriptor in (*descriptors.values(), pipe[1]):
            stack.callback(os.close, descriptor)
        os.ftruncate(descriptors["memfd"], 16)
        if kind == "deleted file":
            lookalike.unlink()

        await assert_refused(replace(token, fd=descriptors[kind]).encode())


async def test_a_revoked_token_is_refused(block, token):
    block.revoke()

    await assert_refused(token.encode())


async def test_a_write_after_revocation_fails_though_the_window_was_open(block, token):
    async with ShmInitiator().open(token.encode(), "127.0.0.1") as window:
        block.revoke()
        with pytest.raises(PermissionError):
            await window.write(0, b"too late")

    assert block.view == bytes(16)


@pytest.mark.parametrize("peer", ["192.0.2.1", ""])
async def test_a_token_from_another_host_is_refused(token, peer):
    await assert_refused(token.encode(), peer)


@pytest.mark.parametrize("text", ["", "../../etc/passwd", "0" * 81])
async def test_text_that_is_no_token_is_refused(text):
    await assert_refused(text)
