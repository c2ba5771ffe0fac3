"""s3fs's way to the rest of S3's API: `fs.s3` and `call_s3`. botocore sends these, over HTTP."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Self

import botocore
from botocore.exceptions import ClientError

from s3rdma._util.concurrency import in_thread
from s3rdma.s3.responses import error_class
from s3rdma_signing import Credentials

_READS = ("get_", "head_", "list_", "generate_")


def new_session(options: Mapping[str, Any]) -> Any:
    import botocore.session  # It is slow to import.

    return botocore.session.Session(profile=options.get("profile"))


def new_client(
    session: Any, service: str, options: Mapping[str, Any], use_ssl: bool = True, **config: Any
) -> Any:
    """botocore's client for `Client`'s options. Of several nodes it has the first."""
    from botocore.config import Config

    arguments = {"region_name": options.get("region"), "use_ssl": use_ssl}
    if endpoint := options.get("endpoint_url"):
        arguments["endpoint_url"] = endpoint if isinstance(endpoint, str) else endpoint[0]
    if (verify := options.get("verify")) is not None:
        arguments["verify"] = verify if isinstance(verify, bool) else str(verify)
    if (found := options.get("credentials")) is not None:
        if not isinstance(found, Credentials):
            found = Credentials(*found.get_frozen_credentials()[:3])
        arguments["aws_access_key_id"] = found.access_key
        arguments["aws_secret_access_key"] = found.secret_key
        arguments["aws_session_token"] = found.session_token
    if options.get("anonymous"):
        config["signature_version"] = botocore.UNSIGNED
    elif service == "s3":
        config["signature_version"] = "s3v4"
    if style := options.get("addressing_style"):
        config["s3"] = {"addressing_style": style}
    config["proxies"] = options.get("proxies")
    config["connect_timeout"] = options.get("connect_timeout", 5)  # The defaults are s3fs's.
    config["read_timeout"] = options.get("read_timeout", 15)
    return session.create_client(service, config=Config(**config), **arguments)


class BotoClient:
    """botocore's S3 client, made on first use. Its operations are awaited, as aiobotocore's are."""

    def __init__(self, options: Mapping[str, Any], on_write: Callable[[], None]) -> None:
        self._options = options
        self._on_write = on_write

    @cached_property
    def session(self) -> Any:
        return new_session(self._options)

    @cached_property
    def _client(self) -> Any:
        return new_client(self.session, "s3", self._options)

    def __getattr__(self, name: str) -> Any:
        if name in ("get_paginator", "get_waiter"):
            raise AttributeError(f"there is no {name}; make a client of aiobotocore's for it")
        if name.startswith("__"):
            raise AttributeError(name)
        if name in self._client.meta.method_to_api_mapping or name.startswith("generate_"):
            return partial(self._send, name)
        return getattr(self._client, name)

    async def close(self) -> None:
        """Close its connections. The file system's own stay open."""
        if "_client" in vars(self):
            self._client.close()

    async def call(self, method: str, parameters: Mapping[str, Any]) -> Any:
        """Send those of `parameters` that the operation has, and raise our errors."""
        meta = await in_thread(lambda: self._client.meta)
        operation = meta.service_model.operation_model(meta.method_to_api_mapping[method])
        taken = {n: v for n, v in parameters.items() if n in operation.input_shape.members}
        try:
            return await self._send(method, **taken)
        except ClientError as error:
            status, found = error.response["ResponseMetadata"]["HTTPStatusCode"], error.response
            raise error_class(status)(
                found["Error"].get("Message") or "refused",
                operation=operation.name,
                bucket=taken.get("Bucket"),
                key=taken.get("Key"),
                status=status,
                code=found["Error"].get("Code"),
            ) from error

    async def presign(self, method: str, parameters: Mapping[str, Any], seconds: int) -> str:
        return str(await self._send("generate_presigned_url", method, parameters, seconds))

    def delegate(self, seconds: int) -> dict[str, Any]:
        given = self._options.get("credentials")
        if self._options.get("anonymous") or not isinstance(given, Credentials):
            return {"anon": bool(self._options.get("anonymous"))}
        values = [given.access_key, given.secret_key, given.session_token]
        if not given.session_token:
            region = self.session.get_config_variable("region") or "us-east-1"
            sts = new_client(self.session, "sts", {"region": region, **self._options})
            issued = sts.get_session_token(DurationSeconds=seconds)["Credentials"]
            values = [issued[name] for name in ("AccessKeyId", "SecretAccessKey", "SessionToken")]
        return dict(zip(("key", "secret", "token"), values, strict=True), anon=False)

    async def _send(self, method: str, /, *args: Any, **parameters: Any) -> Any:
        try:
            reply = await in_thread(lambda: getattr(self._client, method)(*args, **parameters))
        finally:
            if not method.startswith(_READS):
                self._on_write()
        if isinstance(reply, dict) and "Body" in reply:
            reply["Body"] = _Body(reply["Body"])
        return reply


class _Body:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self.close()

    async def read(self, amt: int | None = -1) -> bytes:
        return bytes(await in_thread(self._stream.read, None if amt == -1 else amt))

    def close(self) -> None:
        self._stream.close()
