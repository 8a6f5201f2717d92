import shutil

import pytest

pytest.register_assert_rewrite("convert_steps")

from convert_steps import build_site, filestorage  # noqa: E402


@pytest.fixture
def daemon(start_daemon):
    """What is compared must come from PostgreSQL."""
    return start_daemon("--cache-size", "0")


@pytest.fixture(scope="session")
def built_site(tmp_path_factory):
    directory = tmp_path_factory.mktemp("site")
    build_site(filestorage(directory))
    return directory


@pytest.fixture
def site(built_site, tmp_path):
    """A FileStorage in tmp_path/site that the test may change."""
    return filestorage(shutil.copytree(built_site, tmp_path / "site"))
