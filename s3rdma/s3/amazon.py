"""Amazon's hosts, by botocore's endpoint rules: partitions, FIPS, dual-stack and acceleration."""

from typing import Any

from s3rdma.errors import ConfigurationError, InvalidArgumentError


class AmazonRules:
    """Making one reads botocore's data files, which blocks. A `url` takes about a millisecond."""

    def __init__(self, session: Any, style: str | None, *, fips: bool, is_global: bool) -> None:
        from botocore.endpoint_provider import EndpointProvider

        loader = session.get_component("data_loader")
        rules = loader.load_service_model("s3", "endpoint-rule-set-1")
        self._provider = EndpointProvider(rules, loader.load_data("partitions"))
        s3 = session.get_config_variable("s3") or {}
        dual_stack = s3.get("use_dualstack_endpoint")
        if dual_stack is None:
            dual_stack = session.get_config_variable("use_dualstack_endpoint")
        self.accelerates = _is_true(s3.get("use_accelerate_endpoint"))
        self._settings = {
            "UseFIPS": fips or _is_true(session.get_config_variable("use_fips_endpoint")),
            "UseDualStack": _is_true(dual_stack),
            "UseGlobalEndpoint": is_global,
            "ForcePathStyle": style == "path" and not self.accelerates,
        }

    def url(self, bucket: str | None, region: str, *, accelerated: bool = True) -> str:
        from botocore.exceptions import BotoCoreError

        accelerate = accelerated and self.accelerates and bucket is not None
        try:
            endpoint = self._provider.resolve_endpoint(
                Bucket=bucket, Region=region, Accelerate=accelerate, **self._settings
            )
        except BotoCoreError as error:
            raise ConfigurationError(f"Amazon has no such endpoint: {error}") from None
        return str(endpoint.url)


def check_is_general_purpose(bucket: str) -> None:
    """Amazon's other kinds of bucket have ways of signing, and rules, of their own."""
    if bucket.endswith(("--x-s3", "--xa-s3")):
        kind = "a directory bucket (S3 Express One Zone)"
    elif bucket.endswith("--op-s3"):
        kind = "an access point of S3 on Outposts"
    elif bucket.endswith(".mrap"):
        kind = "a Multi-Region Access Point"
    else:
        return
    raise InvalidArgumentError(f"{bucket!r} is {kind}, which s3rdma does not support; use boto3")


def _is_true(setting: object) -> bool:
    return str(setting).lower() == "true"
