import itertools

import pytest

from harness.plone import Plone


@pytest.fixture
def spawn_plone(clients, tmp_path):
    """spawn_plone(daemon) starts a Plone with empty caches, so all that it shows comes from the daemon."""
    numbers = itertools.count(1)
    instances = []

    def spawn(daemon):
        home = tmp_path / f"plone-{next(numbers)}"
        instances.append(Plone(home, clients.section(daemon, home / "blobs")))
        return instances[-1]

    yield spawn
    for plone in instances:
        plone.stop()
    errors = [plone.log for plone in instances if "\nERROR " in plone.log or "\nCRITICAL " in plone.log]
    assert not errors, "Plone logged an error:\n" + "\n".join(errors)
