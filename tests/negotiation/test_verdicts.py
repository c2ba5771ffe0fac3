"""The reply table, row by row."""

import pytest

from s3rdma import Fallback
from s3rdma.negotiation.verdicts import Action, Answer, Operation, Verdict, judge
from s3rdma.rdma.schemes import CUOBJECT, HIPOBJECT

REPORT, COUNT = "x-amz-rdma-reply", "x-amz-rdma-bytes-transferred"
RANGE = {"content-range": "bytes 0-99/500"}
DONE, USE_BODY, RESEND = Action.DONE, Action.USE_BODY, Action.RESEND
CONFIRM, REPAIR, RAISE = Action.CONFIRM, Action.REPAIR, Action.RAISE


def verdicts(answer, scheme=CUOBJECT):
    """For a GET, a PUT and a part of 100 bytes."""
    answer = Answer(answer.status, {**RANGE, **answer.headers}, answer.code)
    return [judge(scheme, operation, 100, answer) for operation in Operation]


def all_three(action, reason=None):
    return [Verdict(action, reason)] * 3


@pytest.mark.parametrize("report", ["200", "204", "206"])
@pytest.mark.parametrize("count", [{COUNT: "100"}, {"x-amz-rdma-bytes": "100"}, {COUNT: "100/500"}])
def test_a_success_with_the_exact_count_is_done(report, count):
    assert verdicts(Answer(200, {REPORT: report, **count})) == all_three(DONE)


@pytest.mark.parametrize(
    "headers",
    [
        *({REPORT: "200", COUNT: count} for count in ("0", "99", "101", "-100", "NaN", "", "1e2")),
        *({REPORT: report, COUNT: "100"} for report in ("500", "ok", "", "200, 200", "201")),
    ],
)
def test_any_other_count_or_report_is_done_again(headers):
    assert verdicts(Answer(200, headers)) == [
        Verdict(action, Fallback.INCOMPLETE) for action in (RESEND, REPAIR, RESEND)
    ]


def test_a_success_with_no_count_is_checked_some_other_way():
    assert [v.action for v in verdicts(Answer(200, {REPORT: "200"}))] == [RESEND, CONFIRM, DONE]


@pytest.mark.parametrize(
    ("content_range", "count", "action"),
    [
        ("bytes 0-39/40", 40, DONE),
        ("bytes 0-39/40", 100, RESEND),
        ("bytes 0-199/500", 200, RESEND),
        ("", 40, RESEND),
        ("", 100, RESEND),
    ],
)
def test_a_gets_count_is_held_to_its_range_and_its_window(content_range, count, action):
    answer = Answer(206, {REPORT: "206", COUNT: str(count), "content-range": content_range})
    assert judge(CUOBJECT, Operation.GET, 100, answer).action is action


def test_a_decline_by_the_specification():
    assert verdicts(Answer(200, {REPORT: "501"})) == [
        Verdict(action, Fallback.DECLINED) for action in (USE_BODY, RESEND, RESEND)
    ]


def test_a_success_with_no_report_may_have_emptied_the_object():
    assert verdicts(Answer(200)) == [
        Verdict(action, Fallback.UNAWARE) for action in (USE_BODY, CONFIRM, RESEND)
    ]


@pytest.mark.parametrize("report", [{}, {REPORT: "501"}])
def test_a_get_with_neither_bytes_nor_body_is_asked_again(report):
    assert verdicts(Answer(200, {**report, "content-length": "0"}))[0].action is RESEND


@pytest.mark.parametrize(
    "answer",
    [
        Answer(501),
        Answer(400, code="NotEnabled"),
        Answer(403, code="NotEnabled"),
        *(Answer(status, {REPORT: "501"}) for status in (400, 403, 404, 500, 503)),
    ],
)
def test_a_decline_by_error(answer):
    assert verdicts(answer) == all_three(RESEND, Fallback.DECLINED)


@pytest.mark.parametrize(
    "code",
    ["S3InvalidRdmaToken", "InvalidRDMAToken", "InvalidArgument", "InvalidRequest", "BadDigest"],
)
def test_a_rejected_token(code):
    assert verdicts(Answer(400, code=code)) == all_three(RESEND, Fallback.REJECTED)


@pytest.mark.parametrize("status", [408, 429, 500, 502, 503, 504])
def test_a_server_error(status):
    assert verdicts(Answer(status)) == all_three(RESEND, Fallback.SERVER_ERROR)


@pytest.mark.parametrize("status", [301, 304, 401, 403, 404, 412, 416])
def test_an_ordinary_error_says_nothing_of_rdma(status):
    assert verdicts(Answer(status)) == all_three(RAISE)


def test_no_reply():
    assert verdicts(Answer(0)) == all_three(RESEND, Fallback.NO_REPLY)


@pytest.mark.parametrize(
    ("report", "actions"),
    [
        (f"200:{100:016x}", [DONE, DONE, DONE]),
        (f"200:{99:016x}", [RESEND, REPAIR, RESEND]),
        ("200:100", [RESEND, REPAIR, RESEND]),
        (f"501:{0:016x}", [USE_BODY, RESEND, RESEND]),
    ],
)
def test_rc_reports_have_their_count_in_hex(report, actions):
    found = verdicts(Answer(200, {"x-amz-rc-rdma-reply": report}), HIPOBJECT)
    assert [verdict.action for verdict in found] == actions


def test_only_the_stores_own_answer_settles_a_window():
    settling = [Answer(200), Answer(404), Answer(501), Answer(500, code="InternalError")]
    leaving_open = [Answer(0), Answer(408), Answer(500), Answer(502), Answer(504, code="Timeout")]
    assert all(answer.settled for answer in settling)
    assert not any(answer.settled for answer in leaving_open)
