import urllib.error
import urllib.request

import pytest

from harness.waiting import PATIENCE


@pytest.fixture
def get():
    """get(daemon, path, **headers) is the status and the text."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def get(daemon, path, method="GET", **headers):
        request = urllib.request.Request(f"http://{daemon.http}{path}", headers=headers, method=method)
        try:
            with direct.open(request, timeout=PATIENCE) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()

    return get
