"""The rules, driven by hand, with no server."""

import pytest

from s3rdma import Fallback, ListedPart, PermissionDeniedError, RdmaUnavailableError
from s3rdma.boto.runtime import Blocking, run_now
from s3rdma.negotiation import procedures, support_cache
from s3rdma.negotiation.policy import (
    Job,
    Policy,
    probe_job,
    repair_headers,
    wrong_parts,
)
from s3rdma.negotiation.verdicts import Action, Answer, Operation, Verdict
from s3rdma.rdma.provider import RegistrationError
from s3rdma.rdma.shm import ShmProvider

GET, PUT, PART = (Job(operation, "bucket", "key", 100) for operation in Operation)
DECLINE = Answer(501)
PROBE, PROPOSE = "probe", "propose"


def success(size=100, **headers):
    report = {"x-amz-rdma-reply": "200", "x-amz-rdma-bytes-transferred": str(size)}
    return Answer(200, {**report, "content-range": f"bytes 0-{size - 1}/{size}", **headers})


class Driver:
    """Its own proposal too. Each probe or proposal gets the next answer."""

    error, runtime = None, Blocking()

    def __init__(self, attempts=1, **options):
        self.now, self.attempts, self.headers = 1000.0, attempts, {}
        self.policy = Policy(ShmProvider(), threshold=10, **options)
        self.policy.support = support_cache.SupportCache(lambda: self.now)

    def run(self, job, *answers):
        """The steps that were asked for, and the verdict."""
        self.job, self.unused, self.steps = job, list(answers), []
        if job.operation is Operation.GET:
            return self.steps, run_now(procedures.read(self, self))
        return self.steps, run_now(procedures.write(self, self, self.rewrite, {}))

    async def probe_once(self, bucket, probe):
        self.steps.append(PROBE)
        self.policy.record_probe(PART, self.unused.pop(0))

    async def send(self):
        self.steps.append(PROPOSE)
        self.answer = self.unused.pop(0)
        if isinstance(self.answer, RegistrationError):
            raise self.answer

    async def back_off(self):
        return self.steps.count(PROPOSE) < self.attempts

    async def fail_over(self, even_if_up):
        return False

    async def call(self, request, root=None):
        raise request.error(PermissionDeniedError, "no HEAD")

    async def rewrite(self, headers):
        self.steps.append("rewrite")

    def proposes(self, job):
        return self.run(job, DECLINE)[0] == [PROPOSE]


@pytest.fixture
def driver():
    return Driver()


@pytest.mark.parametrize("job", [PUT, PART])
def test_a_write_waits_for_proof(driver, job):
    assert driver.run(job, success(), success()) == ([PROBE, PROPOSE], Verdict(Action.DONE))
    assert driver.run(job, success())[0] == [PROPOSE]


@pytest.mark.parametrize(
    ("answer", "reason"),
    [
        (Answer(200), Fallback.UNAWARE),
        (DECLINE, Fallback.DECLINED),
        (Answer(403), Fallback.UNPROVEN),
        (success(99), Fallback.INCOMPLETE),
    ],
)
def test_a_refused_probe_means_http_and_is_not_repeated_at_once(driver, answer, reason):
    assert driver.run(PUT, answer) == ([PROBE], Verdict(Action.RESEND, reason))
    assert driver.run(PUT) == ([], Verdict(Action.RESEND, reason))
    driver.now += support_cache.FIRST_PAUSE_SECONDS
    assert driver.run(PUT, success(), success())[0] == [PROBE, PROPOSE]


@pytest.mark.parametrize("status", [0, 404])
def test_an_absent_server_or_bucket_has_not_refused(driver, status):
    driver.run(PUT, Answer(status))
    assert driver.run(PUT, success(), success())[1].action is Action.DONE


def test_a_read_needs_no_proof_and_gives_it_for_its_own_bucket(driver):
    assert driver.run(GET, success())[0] == [PROPOSE]
    assert driver.run(PUT, success())[0] == [PROPOSE]
    assert driver.run(Job(Operation.PUT, "other", "key", 100), DECLINE)[0] == [PROBE]


def test_proof_runs_out(driver):
    driver.run(GET, success())
    driver.now += support_cache.PROOF_SECONDS
    assert driver.run(PUT, DECLINE)[0] == [PROBE]


@pytest.mark.parametrize("job", [GET, PUT, PART])
def test_an_unaware_answer_drops_the_proof(driver, job):
    driver.run(GET, success())
    driver.run(job, Answer(200))
    assert driver.run(PUT, DECLINE)[0] == [PROBE]


@pytest.mark.parametrize(
    ("put", "head", "whole"),
    [
        ({"etag": '"a"'}, Answer(200, {"etag": "a", "content-length": "100"}), True),
        ({"etag": '"a"'}, Answer(200, {"etag": '"a"', "content-length": "0"}), False),
        ({"etag": '"a"'}, Answer(200, {"etag": '"old"', "content-length": "100"}), False),
        ({}, Answer(200, {"content-length": "100"}), False),
        ({"etag": '"a"'}, Answer(403), False),
    ],
)
def test_only_the_same_size_and_etag_confirm_a_put(driver, put, head, whole):
    assert driver.policy.confirms(PUT, Answer(200, put), head) is whole
    assert driver.policy.support.is_proven("bucket") is whole


@pytest.mark.parametrize(
    ("given", "reply", "repair"),
    [
        ({"if-none-match": "*", "a": "b"}, {"etag": '"e"'}, {"if-match": '"e"', "a": "b"}),
        ({"if-match": '"old"'}, {"etag": '"e"'}, {"if-match": '"e"'}),
        ({"a": "b"}, {"etag": '"e"'}, {"a": "b"}),
        ({"if-none-match": "*"}, {}, {"if-none-match": "*"}),
    ],
)
def test_a_repair_is_never_less_careful_than_its_put(given, reply, repair):
    assert repair_headers(given, reply.get("etag")) == repair


@pytest.mark.parametrize("sign", [{"server": "NooBaa/5.23"}, {"x-amz-rdma-agent": "cuobj"}, {}])
def test_only_noobaas_parts_carry_their_length(driver, sign):
    driver.run(GET, success(**sign))
    lengths = [
        driver.policy.proposal_headers(job, "t", {}).get("x-amz-decoded-content-length")
        for job in (GET, PUT, PART)
    ]
    assert lengths == [None, None, "100" if sign else None]


def test_a_proposal_drops_what_describes_a_body(driver):
    body = ("content-md5", "expect", "transfer-encoding", "x-amz-decoded-content-length")
    headers = {"content-type": "a/b", **dict.fromkeys(body, "x")}
    assert driver.policy.proposal_headers(PUT, "t", headers) == {
        "content-type": "a/b",
        "x-amz-rdma-token": "t",
        "x-amz-rdma-agent": "cuobj",
    }


def test_parts_that_are_short_sizeless_or_missing_are_wrong():
    listed = [ListedPart(number=n, size=s, etag="e") for n, s in [(3, None), (1, 9), (2, 8)]]
    assert wrong_parts(dict.fromkeys([1, 2, 3, 4], 9), listed) == [2, 3, 4]


def test_empty_payloads_directory_keys_and_huge_windows_are_not_proposed(driver):
    assert not Policy(ShmProvider(), threshold=0).is_eligible(0)
    assert [driver.policy.is_eligible(size) for size in (9, 10)] == [False, True]
    directory, huge = Job(Operation.PUT, "b", "k/", 100), Job(Operation.GET, "b", "k", 1 << 32)
    assert driver.run(directory) == ([], Verdict(Action.RESEND, Fallback.DIRECTORY_KEY))
    assert driver.run(huge) == ([], Verdict(Action.RESEND, Fallback.REGISTRATION))


def test_memory_that_cannot_be_registered_is_not_the_servers_decline(driver):
    failure = RegistrationError(Fallback.MEMLOCK, "raise the limit")
    for _ in range(5):
        assert driver.run(GET, failure) == ([PROPOSE], Verdict(Action.RESEND, Fallback.MEMLOCK))


def test_three_declines_in_a_row_pause_one_operation_on_one_bucket(driver):
    for answer in (DECLINE, DECLINE, success(), DECLINE, Answer(404), DECLINE, DECLINE):
        assert driver.run(GET, answer)[0] == [PROPOSE]
    assert driver.run(GET) == ([], Verdict(Action.RESEND, Fallback.PAUSED))
    assert driver.proposes(PUT)
    assert driver.proposes(Job(Operation.GET, "other", "key", 100))


def test_pauses_double_up_to_a_limit_and_a_success_ends_them(driver):
    while driver.proposes(GET):
        pass
    for pause in (15, 30, 60, 120, 240, 300, 300):
        driver.now += pause - 1
        assert not driver.proposes(GET)
        driver.now += 1
        assert driver.proposes(GET)
    driver.now += 300
    driver.run(GET, success())
    assert [driver.proposes(GET) for _ in range(4)] == [True, True, True, False]


def test_required_rdma_raises_in_place_of_every_fallback_and_never_pauses():
    driver = Driver(required=True)
    for _ in range(5):
        with pytest.raises(RdmaUnavailableError, match="declined"):
            driver.run(GET, DECLINE)
    assert driver.run(GET, success())[1].action is Action.DONE


def test_required_rdma_retries_what_may_pass():
    driver = Driver(required=True, attempts=3)
    assert driver.run(GET, Answer(503), Answer(0), success()) == (
        [PROPOSE] * 3,
        Verdict(Action.DONE),
    )
    with pytest.raises(RdmaUnavailableError, match="failed"):
        driver.run(GET, *[Answer(503)] * 3)


@pytest.mark.parametrize("key", ["k", "a/b/c", "a/" + "x" * 1022, "é" * 511 + "/k"])
def test_a_probes_key_is_legal_and_never_the_real_one(key):
    first, second = probe_job("bucket", key), probe_job("bucket", key)
    assert len({key, first.key, second.key}) == 3
    assert len(first.key.encode()) <= 1024
    assert first.key.startswith("a/") == key.startswith("a/")
