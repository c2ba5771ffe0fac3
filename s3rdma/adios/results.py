"""What the dataset functions return, and the errors that only they raise."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from s3rdma.errors import AlreadyExistsError, InvalidTypeError, PreconditionError, S3RdmaError
from s3rdma.files.segments import Segment
from s3rdma.models import MultipartUpload, Stats


@dataclass(frozen=True, slots=True, kw_only=True)
class Location:
    """Where a dataset's objects are. With no `endpoint_url`, it is found as boto3 finds it."""

    bucket: str
    prefix: str
    endpoint_url: str | None = None
    region: str | None = None

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.prefix}"

    def key(self, name: str) -> str:
        """The key of a data file, such as "data.0", or of one of its segments."""
        return f"{self.prefix}/{name}" if self.prefix else name


@dataclass(frozen=True, slots=True, kw_only=True)
class Transfer:
    """What `offload` or `restore` did.

    `sizes` has the data files, which are now whole on both sides unless they are in `removed`.
    `stats` is the client's, and tells which path the bytes took.
    """

    location: Location
    sizes: Mapping[str, int]
    copied_bytes: int
    removed: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    stats: Stats


@dataclass(frozen=True, slots=True, kw_only=True)
class Health:
    """What `check` found. The first `intact_steps` of the `steps` in md.idx are whole.

    `steps_without_data` are those that lack data in the bucket, or their local metadata.
    """

    location: Location
    steps: int
    intact_steps: int
    steps_without_data: tuple[int, ...]
    sizes: Mapping[str, int]
    problems: tuple[str, ...]
    warnings: tuple[str, ...]
    stats: Stats

    @property
    def ok(self) -> bool:
        return not self.problems


@dataclass(frozen=True, slots=True, kw_only=True)
class Plan:
    """What a call would delete or change or, if `done`, has. It is false if that is nothing.

    `actions` and `warnings` are for people. `deletes` has the objects that go, and `uploads` the
    open uploads that are completed or aborted.
    """

    location: Location | None
    actions: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    deletes: tuple[Segment, ...] = field(default=(), repr=False)
    uploads: tuple[MultipartUpload, ...] = field(default=(), repr=False)
    done: bool = False

    def __bool__(self) -> bool:
        return bool(self.actions)


class DatasetError(S3RdmaError):
    """A dataset's folder or objects are in a state in which going on could lose data."""


class SidecarError(DatasetError):
    """A sidecar is missing, damaged, or of a later version."""


class PrefixInUseError(AlreadyExistsError):
    """`offload` would have to delete objects. `plan` says which, and `replace=` takes it."""

    plan: Plan

    @classmethod
    def because(cls, message: str, plan: Plan) -> "PrefixInUseError":
        error = cls(message)
        error.plan = plan
        return error


def check_confirmation(name: str, value: object) -> None:
    if not isinstance(value, bool | Plan):  # "no" is true in Python.
        raise InvalidTypeError(f"{name} must be True, False or a Plan, not {type(value).__name__}")


def is_confirmed(plan: Plan, confirm: bool | Plan) -> bool:
    """A plan that was shown earlier confirms only itself."""
    if isinstance(confirm, Plan) and confirm != plan:
        raise PreconditionError("the dataset has changed since the plan was made; nothing was done")
    return bool(plan) and confirm is not False
