"""Whether the server tests a write's condition atomically. The counts end the run's output."""

import asyncio
from contextlib import suppress

import pytest
from botocore.exceptions import ClientError, FlexibleChecksumError

import s3rdma
from interop.known import COMPLETE, PUT

WRITERS, ROUNDS = 8, 20


@pytest.fixture
def scratch(endpoint, pytestconfig):
    """A place of the test's own, since a race can leave rclone unable to empty it."""
    tolerated = [ClientError] if endpoint.server.name == "rclone" else []
    with suppress(*tolerated), endpoint.scratch(pytestconfig.option.bucket) as place:
        yield place


async def put_at_once(client, bucket, key, bodies, condition):
    puts = (client.put(bucket, key, body, **condition) for body in bodies)
    return await asyncio.gather(*puts, return_exceptions=True)


async def complete_at_once(client, bucket, key, bodies, condition):
    async def stage(body):
        upload = await client.create_multipart_upload(bucket, key)
        return upload, [await client.upload_part(upload, 1, body)]

    staged = await asyncio.gather(*map(stage, bodies))
    completions = (client.complete_multipart_upload(*each, **condition) for each in staged)
    outcomes = await asyncio.gather(*completions, return_exceptions=True)
    for (upload, _), outcome in zip(staged, outcomes, strict=True):
        if isinstance(outcome, Exception):
            await client.abort_multipart_upload(upload)
    return outcomes


@pytest.mark.parametrize("condition", ["if_none_match", "if_match"])
@pytest.mark.parametrize("operation", [PUT, COMPLETE])
async def test_one_of_many_writers_wins(endpoint, scratch, races, operation, condition):
    write_at_once = put_at_once if operation == PUT else complete_at_once
    bodies = [b"writer %d" % number for number in range(WRITERS)]

    async def has_one_winner(client, key):
        # boto3 gets a thread: moto serves nobody while another round's TLS handshake waits.
        wanted = "*"
        if condition == "if_match":
            wanted = (await asyncio.to_thread(scratch.write, key, b"old"))["ETag"]
        outcomes = await write_at_once(client, scratch.bucket, key, bodies, {condition: wanted})
        winners = []
        for body, outcome in zip(bodies, outcomes, strict=True):
            if isinstance(outcome, s3rdma.TransferResult):
                winners.append(body)
            elif not isinstance(outcome, s3rdma.PreconditionError | s3rdma.OutcomeUnknownError):
                raise outcome
        with suppress(ClientError, FlexibleChecksumError):  # rclone can lose the object outright.
            return winners == [await asyncio.to_thread(scratch.read, key)]
        return False

    async with endpoint.client(rdma="off", max_concurrency=WRITERS * ROUNDS) as client:
        rounds = []
        for number in range(ROUNDS):
            rounds.append(asyncio.create_task(has_one_winner(client, scratch.key(str(number)))))
            # SeaweedFS keeps the losers waiting for seconds, so a slow round overlaps the next.
            await asyncio.wait(rounds[-1:], timeout=0.3)
        sound = sum(await asyncio.gather(*rounds))

    races.append(f"{operation} with {condition}: one winner in {sound} of {ROUNDS} rounds")
    assert sound == ROUNDS or operation in endpoint.server.racy
