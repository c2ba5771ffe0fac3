"""What is public must be supported for good, so it is pinned here and matched to the reference."""

import dataclasses
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import s3rdma
import s3rdma_signing

REFERENCE = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
VERBS = [
    name
    for name, member in vars(s3rdma.Client).items()
    if inspect.isfunction(member) and not name.startswith("_") and name != "aclose"
]


def plain_signature(verb):
    signature = inspect.signature(getattr(s3rdma.Client, verb))
    _, *parameters = signature.parameters.values()
    positional = [p for p in parameters if p.kind is not p.KEYWORD_ONLY]
    text = ", ".join(str(p.replace(annotation=p.empty)) for p in positional)
    keywords = [
        p.name if p.default is None else f"{p.name}={p.default!r}"
        for p in parameters
        if p not in positional
    ]
    return f"{verb}({text})", ", ".join(f"`{keyword}`" for keyword in keywords)


def row(section, first_cell):
    lines = REFERENCE.split(f"# {section}\n")[1].splitlines()
    line = next(line for line in lines if line.startswith(f"| `{first_cell}` |"))
    return [cell.strip() for cell in line.split("|")[2:-1]]


def test_the_public_names():
    errors = [name for name in s3rdma.__all__ if name.endswith("Error")]
    assert sorted(errors) == sorted(re.findall(r"^\| `(\w+Error)` \|", REFERENCE, re.MULTILINE))
    assert set(s3rdma.__all__) - set(errors) == {
        "BucketInfo",
        "Client",
        "Credentials",
        "Fallback",
        "ListEntry",
        "ListedPart",
        "MultipartUpload",
        "NodeStats",
        "ObjectInfo",
        "ObjectStream",
        "RdmaSettings",
        "Stats",
        "SyncClient",
        "SyncObjectStream",
        "TransferResult",
        "UploadedPart",
    }
    for module in (s3rdma, s3rdma_signing):
        for name in module.__all__:
            assert getattr(module, name)
            assert f"`{name}" in REFERENCE or f"s3rdma.{name}(" in REFERENCE


def test_the_reference_has_every_option_with_its_default():
    for name, parameter in inspect.signature(s3rdma.Client).parameters.items():
        assert row("Client", name)[0] == f"`{parameter.default!r}`"


@pytest.mark.parametrize("verb", VERBS)
def test_the_reference_has_every_verb_with_its_arguments(verb):
    call, keywords = plain_signature(verb)
    assert row("Verbs", call)[0] == keywords


def test_the_reference_has_every_value_and_reason():
    for value in (s3rdma.TransferResult, s3rdma.Stats, s3rdma.ObjectInfo, s3rdma.MultipartUpload):
        for field in dataclasses.fields(value):
            assert f"`{field.name}`" in row("Values", value.__name__)[0]
    for reason in s3rdma.Fallback:
        assert row("Fallback", reason.value)[0].lower() == reason.explanation.lower()


def test_the_client_imports_no_extra():
    program = "import sys; from s3rdma import Client, SyncClient, files; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "s3rdma.client" in modules
    assert not modules & {"s3rdma.server", "starlette", "uvicorn", "fsspec", "pyverbs", "botocore"}


def test_the_version_is_the_projects():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    assert s3rdma.__version__ == project["project"]["version"]
