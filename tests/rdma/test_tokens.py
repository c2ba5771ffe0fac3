from dataclasses import astuple
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from s3rdma.rdma.addresses import from_128_bits, parse_address, to_128_bits
from s3rdma.rdma.tokens import DcToken, RcToken, ShmToken

HOST = to_128_bits(ip_address("10.0.0.5"))
# The bits of each field, and the length of the whole.
SHAPES = {
    DcToken: ((64, 32, 32, 16, 24, 128), 81),
    RcToken: ((128, 16, 32, 64, 64), 80),
    ShmToken: ((64, 32, 32, 24, 128), 81),
}
tokens = st.one_of(
    st.builds(kind, *(st.integers(0, (1 << bits) - 1) for bits in widths))
    for kind, (widths, _) in SHAPES.items()
)


@pytest.mark.parametrize(
    ("token", "text"),
    [
        (
            DcToken(
                address=0x7F0000001000, size=1 << 20, rkey=0x1234, lid=0, target=0x11, gid=HOST
            ),
            "00007f0000001000:00100000:00001234:0000:000011:1:00000000000000000000ffff0a000005",
        ),
        (
            DcToken(1, 2, 3, lid=0x2A, target=0xABCDEF, gid=int(ip_address("fe80::2:c903:0:1"))),
            "0000000000000001:00000002:00000003:002a:abcdef:1:fe800000000000000002c90300000001",
        ),
        (
            RcToken(host=HOST, port=18181, rkey=0x1234, address=0x7F0000001000, size=1 << 20),
            "00000000000000000000ffff0a000005:4705:00001234:00007f0000001000:0000000000100000",
        ),
        (
            ShmToken(offset=0x1000, size=1 << 20, pid=0x4D2, fd=7, secret=0xABC),
            "0000000000001000:00100000:000004d2:0000:000007:0:00000000000000000000000000000abc",
        ),
    ],
)
def test_the_bytes_on_the_wire(token, text):
    assert token.encode() == text
    assert type(token).decode(text) == token


@given(tokens)
def test_any_token_comes_back_and_as_no_other_kind(token):
    text = token.encode()

    assert len(text) == SHAPES[type(token)][1]
    assert type(token).decode(text) == token
    for other in SHAPES.keys() - {type(token)}:
        with pytest.raises(ValueError, match="not a"):
            other.decode(text)


@given(tokens, st.integers(0, 81), st.integers(0, 2), st.text("0aF:_+- x\n٣", max_size=2))
def test_damaged_text_is_refused_unless_it_is_itself_a_token(token, at, cut, filling):
    text = token.encode()
    damaged = text[:at] + filling + text[at + cut :]
    try:
        decoded = type(token).decode(damaged)
    except ValueError as error:
        outcome = str(error)
    else:
        outcome = decoded.encode()

    assert outcome in (damaged, f"not a {type(token).__name__}")


@pytest.mark.parametrize("kind", SHAPES)
def test_a_value_that_does_not_fit_is_never_cut_short(kind):
    widths, _ = SHAPES[kind]
    for index, bits in enumerate(widths):
        for value in (-1, 1 << bits):
            with pytest.raises(ValueError, match="does not fit"):
                kind(*(value if n == index else 0 for n in range(len(widths)))).encode()


def test_a_repr_shows_no_field():
    token = RcToken(*range(7_000_001, 7_000_006))

    assert not any(str(value) in repr(token) for value in astuple(token))


@pytest.mark.parametrize(
    ("text", "plain"),
    [("::ffff:10.0.0.5", "10.0.0.5"), ("fe80::1%eth0", "fe80::1"), ("::1", "::1")],
)
def test_an_address_has_one_form(text, plain):
    assert parse_address(text) == from_128_bits(to_128_bits(ip_address(plain))) == ip_address(plain)
