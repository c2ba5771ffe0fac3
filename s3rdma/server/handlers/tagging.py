"""An object's tags."""

from collections.abc import Mapping, Sequence
from urllib.parse import parse_qsl

from starlette.responses import Response

from s3rdma.server.call import Call, elements, xml_response
from s3rdma.server.errors import S3Error
from s3rdma.server.payload import receive_document

_MAX_TAGS = 10


def tags_in(headers: Mapping[str, str]) -> dict[str, str]:
    return _checked(parse_qsl(headers.get("x-amz-tagging", ""), keep_blank_values=True))


def _checked(pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    tags = dict(pairs)
    is_text = all(name and (name + value).isprintable() for name, value in pairs)
    if not is_text or len(tags) < len(pairs) or len(tags) > _MAX_TAGS:
        raise S3Error("InvalidTag", f"give up to {_MAX_TAGS} printable tags, each key once")
    return tags


async def get_tagging(call: Call) -> Response:
    tags = call.find_object().tags
    listed = "".join(f"<Tag>{elements(Key=k, Value=v)}</Tag>" for k, v in tags.items())
    return xml_response("Tagging", f"<TagSet>{listed}</TagSet>")


async def put_tagging(call: Call) -> Response:
    found = (await receive_document(call, "Tagging")).iterfind("TagSet/Tag")
    _store(call, _checked([(tag.findtext("Key", ""), tag.findtext("Value", "")) for tag in found]))
    return Response()


async def delete_tagging(call: Call) -> Response:
    _store(call, {})
    return Response(status_code=204)


def _store(call: Call, tags: dict[str, str]) -> None:
    record = call.find_object()
    record.tags = tags
    call.store.update(call.bucket, call.key, record)
