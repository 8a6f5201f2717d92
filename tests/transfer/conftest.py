import itertools

import pytest

pytest.register_assert_rewrite("transfer_steps")

from transfer_files import Site, build_pages, build_rich  # noqa: E402
from transfer_steps import Target  # noqa: E402


@pytest.fixture(scope="session")
def built_rich(tmp_path_factory):
    return build_rich(Site.at(tmp_path_factory.mktemp("rich")))


@pytest.fixture
def site(built_rich, tmp_path):
    """A FileStorage with every kind of record, which the test may change."""
    return built_rich.copy(tmp_path / "site")


@pytest.fixture
def pages(tmp_path):
    """A FileStorage of nine plain transactions."""
    return build_pages(Site.at(tmp_path / "pages"))


@pytest.fixture
def target(database, tmp_path):
    return Target(database, tmp_path / "target")


@pytest.fixture
def new_target(new_database, tmp_path):
    numbers = itertools.count(1)
    return lambda: Target(new_database(), tmp_path / f"target-{next(numbers)}")
