import pytest


@pytest.fixture(params=["free", "preserving"])
def mode(request):
    return request.param


@pytest.fixture
def daemon(start_daemon):
    return start_daemon("--history-mode", "preserving")
