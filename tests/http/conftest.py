import pytest

from tests.http.scripted import scripted


@pytest.fixture(params=["http", "https"])
def serve(request, certificates):
    return lambda script: scripted(script, certificates[1] if request.param == "https" else None)
