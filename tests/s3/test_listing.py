"""The quick way to read a page gives what the XML parser gives, or gives way to it."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from s3rdma.s3 import listing, xml

TIME = "<LastModified>2025-03-01T12:00:00.000Z</LastModified>"
ENTRY = f"<Contents><Key>k</Key>{TIME}<ETag>&quot;e&quot;</ETag><Size>1</Size></Contents>"
IN_TEXT = ["&amp;", "&lt;", "&gt;", "&quot;", "&#34;", "&apos;", "&#39;", "&#65;", "&no;", "&"]
IN_TEXT += ["quot;", "amp;", "%00", "%C3", "%A9", "%2", "+", "]]>", ">", "é", "\r", "\n", "\x01"]
MARKUP = ["<!--", "-->", "<![CDATA[", "<?p", "?>", "<a>", "</a>", "<!DOCTYPE", "<Key>x</Key>"]
MARKUP += ["<Contents>", "</Contents>", "<Contents/>", "<Size>2</Size>", "<Owner></Owner>"]
MARKUP += ["<StorageClass>S</StorageClass>", "<Type>&</Type>"]


def page(content, root="ListBucketResult"):
    return xml.document(root, f"<EncodingType>url</EncodingType>{content}")


def assert_agrees(body):
    if quick := listing.from_plain_text(body):
        assert quick.entries == listing.from_tree(xml.parse(body)).entries
    return quick


@pytest.mark.parametrize(
    "fields",
    [
        f"<Key>a%3Db+c</Key>{TIME}<ETag>&quot;e&quot;</ETag><ChecksumAlgorithm>CRC32"
        "</ChecksumAlgorithm><ChecksumType>FULL_OBJECT</ChecksumType><Size>5</Size>"
        "<StorageClass>STANDARD</StorageClass>",
        f"<Key>a%00&amp;lt;</Key>{TIME}<ETag>&#34;e&#34;</ETag><Size>0</Size>"
        "<Owner><ID>i</ID><DisplayName></DisplayName></Owner><Type>Normal</Type>",
        f'<ETag>"e"</ETag><Key>%C3%A9</Key><Size>5</Size>{TIME}',
    ],
)
def test_the_pages_that_servers_write_are_plain(fields):
    prefix = "<CommonPrefixes><Prefix>b/</Prefix></CommonPrefixes>"
    assert len(assert_agrees(page(f"<Contents>{fields}</Contents>" * 2 + prefix)).entries) == 3


@pytest.mark.parametrize(
    "body",
    [
        page(f"<!--{ENTRY}-->"),
        page(f"<Contents/><!--{ENTRY}-->"),
        page(f"<Name><![CDATA[{ENTRY}]]></Name>"),
        page(f"<Other>{ENTRY}</Other>"),
        page(f"{ENTRY}<Contents><Key>k</Key></Contents>{ENTRY}"),
        page(ENTRY, "Error"),
        page(ENTRY)[:-1],
        b"<!DOCTYPE a>" + page(ENTRY),
        page(ENTRY.replace("Z", "")),
    ],
)
def test_what_only_looks_plain_is_left_to_the_parser(body):
    assert listing.from_plain_text(body) is None


def test_the_limit_on_tags_holds(monkeypatch):
    monkeypatch.setattr(xml, "MAX_TAGS", 20)
    assert listing.from_plain_text(page(ENTRY * 3)) is None


def test_any_one_oddity_anywhere():
    content = ENTRY * 2
    plain = [
        assert_agrees(page(content[:at] + oddity + content[at:]))
        for at in range(len(content) + 1)
        for oddity in IN_TEXT + MARKUP
    ]
    assert 100 < sum(map(bool, plain)) < len(plain) / 2


@given(st.lists(st.lists(st.sampled_from(IN_TEXT), min_size=1).map("".join), min_size=1))
@settings(max_examples=40)
def test_any_keys(keys):
    assert_agrees(page("".join(ENTRY.replace(">k<", f">{key}<") for key in keys)))
