"""The client's errors, as the kinds that programs written for s3fs catch."""

from collections.abc import Iterator
from contextlib import contextmanager

from botocore.exceptions import NoCredentialsError

from s3rdma import errors
from s3rdma.errors import S3RdmaError


class NotAFileError(errors.InvalidArgumentError, IsADirectoryError):
    """A file's path was needed."""


class NotEmptyError(S3RdmaError, FileExistsError):
    """A directory cannot be removed, since it holds something."""


class CannotTouchError(errors.InvalidArgumentError, NotImplementedError):
    """s3fs raises the one, and fsspec the other."""


class ConflictingOptionsError(errors.InvalidArgumentError, TypeError):
    """One option was given under two of its names."""


class MissingCredentialsError(errors.ConfigurationError, PermissionError, NoCredentialsError):  # type: ignore[misc]
    """On this, pandas tries again without credentials."""


class ResponseError(errors.ResponseError, OSError):
    pass


class PreconditionError(errors.PreconditionError, OSError):
    pass


class IntegrityError(errors.IntegrityError, OSError):
    pass


class OutcomeUnknownError(errors.OutcomeUnknownError, OSError):
    pass


_AS_OS_ERROR: dict[type[Exception], type[S3RdmaError]] = {
    errors.ResponseError: ResponseError,
    errors.PreconditionError: PreconditionError,
    errors.IntegrityError: IntegrityError,
    errors.OutcomeUnknownError: OutcomeUnknownError,
}


def translated(error: Exception) -> Exception:
    """The same error, and an `OSError` too if the server or the credentials are the cause."""
    kind = _AS_OS_ERROR.get(type(error))
    if type(error) is errors.ConfigurationError and error.message.startswith("no credentials"):
        kind = MissingCredentialsError
    if kind is None:
        return error
    same = kind.__new__(kind)
    same.args, same.__cause__ = error.args, error.__cause__
    vars(same).update(vars(error))
    return same.with_traceback(error.__traceback__)


@contextmanager
def as_s3fs_raises() -> Iterator[None]:
    try:
        yield
    except S3RdmaError as error:
        if (same := translated(error)) is error:
            raise
        raise same from error.__cause__
