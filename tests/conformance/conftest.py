import pytest


# The shim answers Z5 to either greeting.
@pytest.fixture(params=["Z5", pytest.param("M5", marks=pytest.mark.client("stock"))])
def protocol(request):
    return request.param


@pytest.fixture
def daemon(start_daemon, protocol):
    """A daemon that keeps history, as FileStorage does, once for each encoding."""
    return start_daemon("--history-mode", "preserving", *(["--msgpack"] if protocol == "M5" else []))
