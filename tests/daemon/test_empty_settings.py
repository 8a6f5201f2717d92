"""An unset shell variable must not lead to a new, empty database."""

import pytest

from harness.daemons import run_command

COMMANDS = [["serve", "--listen", "127.0.0.1:0"], ["import", "Data.fs"], ["index", "list"]]


def complaint(directory, *args, env=None):
    done = run_command(*args, env=env, cwd=directory)
    assert done.returncode == 2, done.stdout + done.stderr
    assert [path.name for path in directory.iterdir() if path.suffix != ".toml"] == []
    return done.stderr


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
@pytest.mark.parametrize("value", ["", " "])
def test_an_empty_dsn_is_refused_wherever_it_is_given(tmp_path, command, value):
    assert "--dsn is empty" in complaint(tmp_path, *command, "--dsn", value)
    assert "PGJSONB_DSN is empty" in complaint(tmp_path, *command, env={"PGJSONB_DSN": value})
    (tmp_path / "daemon.toml").write_text(f'dsn = "{value}"')
    assert "dsn in daemon.toml is empty" in complaint(tmp_path, *command, "--config", "daemon.toml")


def test_an_empty_dsn_is_refused_beside_other_storages(tmp_path, database):
    assert "--dsn is empty" in complaint(tmp_path, *COMMANDS[0], "--dsn", "", "--storage", f"catalog={database.dsn}")


@pytest.mark.parametrize("storage", ["", "catalog=", "catalog= "])
def test_a_storage_without_a_dsn_is_refused(tmp_path, storage):
    done = run_command(*COMMANDS[0], "--storage", storage, cwd=tmp_path)
    assert done.returncode == 1 and "NAME=DSN" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["PGJSONB_CONFIG", "PGJSONB_STORAGE", "PGJSONB_DATA_DIR", "--config", "--data-dir"])
def test_other_empty_settings_do_not_lead_to_the_private_database(tmp_path, name):
    flags, env = ([name, ""], {}) if name.startswith("--") else ([], {name: ""})
    assert f"{name} is empty" in complaint(tmp_path, *COMMANDS[0], *flags, env=env)


def test_empty_variables_do_no_harm_beside_a_dsn_flag(start_daemon, database):
    start_daemon(env=dict.fromkeys(["PGJSONB_DSN", "PGJSONB_CONFIG", "PGJSONB_STORAGE", "PGJSONB_DATA_DIR"], ""))
    assert database.value("SELECT to_regclass('object_state')::text") == "object_state"
