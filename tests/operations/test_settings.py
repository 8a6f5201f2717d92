"""The config file, the log, and the guards on listening."""

import json
import signal
import stat
import subprocess

import pytest

from harness.daemons import binary, environment, run_command
from harness.postgres import ROOT
from harness.waiting import wait_until


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n")]
)
def test_a_file_holds_the_flags(start_daemon, database, new_database, short_tmp_path, encoding, newline):
    config = short_tmp_path / "daemon.toml"
    text = f"""# Grüße
        dsn = {json.dumps(database.dsn)}
        listen = "./zeo.sock"
        data_dir = "dätä"
        history-mode = "preserving"
        max-clients = 7
        [storage]
        catalog = {json.dumps(new_database().dsn)}"""
    config.write_text(text, encoding, newline=newline)
    daemon = start_daemon("--config", config, dsn=None, listen=None, data_dir=None, umask=0)
    assert "storage=catalog history_mode=preserving" in daemon.log
    assert mode(short_tmp_path / "zeo.sock") == 0o600 and mode(short_tmp_path / "dätä") == 0o700
    assert "preserving" in run_command("status", "--config", config, check=True).stdout


def test_the_example_file_is_valid(start_daemon):
    assert start_daemon("--config", ROOT / "docs/deploy/daemon.toml", "--http", "127.0.0.1:0").http


def test_flags_outrank_variables_and_those_the_file(start_daemon, database, tmp_path):
    config = tmp_path / "daemon.toml"
    config.write_text('dsn = "port=hunter2"\nhistory-mode = "free"\nhttp = "127.0.0.1:0"')
    daemon = start_daemon("--config", config, env={"PGJSONB_HISTORY_MODE": "preserving", "PGJSONB_DSN": "port=x"})
    assert daemon.http and database.value("SELECT history_mode FROM pgjsonb_database") == "preserving"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('lisen = "x"', 'did you mean "listen"'),
        ('retension = "1h"', 'did you mean "retention"'),
        ('bucket = "b"', 'did you mean "s3-bucket"'),
        ("xyzzy = 1", "flags of `serve`"),
        ('[server]\nlisten = "x"', "unknown section"),
        ("dsn = password=hunter2", "line 1 is not TOML"),
        ("\ndsn = “password=hunter2”", "line 2 is not TOML"),
        ('dsn = "a"\ndsn = "b"', "line 2 sets a key for the second time"),
        ('data-dir = "a"\ndata_dir = "b"', "set twice"),
        ('retention = "soon"', "retention"),
        ("max-clients = [1, 2]", "must be one"),
        ('read-only = "perhaps"', "read-only"),
        ('[storage]\nmain = "dbname=a"\nread-only = true', "belong to it"),
        ("# nothing", "holds no settings"),
        (None, "no such file"),
    ],
)
def test_a_bad_file_is_one_line_and_starts_nothing(tmp_path, text, cause):
    if text:
        (tmp_path / "daemon.toml").write_text(text, "utf-8")
    result = run_command("serve", "--config", "daemon.toml", cwd=tmp_path)
    assert result.returncode == 2 and cause in result.stderr and "daemon.toml" in result.stderr
    assert result.stderr.count("\n") == 1 and "hunter2" not in result.stderr
    assert not (tmp_path / "pgjsonb-data").exists()


# No such port exists, so a daemon that gets past the guard still opens nothing.
@pytest.mark.parametrize("address", ["0.0.0.0:99999", ":99999", "[::]:99999"])
@pytest.mark.parametrize(
    ("flag", "extra", "cause"),
    [
        ("--listen", [], "--no-auth"),
        ("--listen", ["--no-auth"], "invalid port"),
        ("--http", ["--no-auth"], "--http-token"),
        ("--http", ["--http-token", "t"], "invalid port"),
    ],
)
def test_listening_beyond_loopback_takes_a_decision(tmp_path, address, flag, extra, cause):
    result = run_command("serve", "--listen", "127.0.0.1:0", flag, address, *extra, cwd=tmp_path)
    assert result.returncode == 1 and cause in result.stderr
    assert list(tmp_path.iterdir()) == []


def test_the_log_can_be_json(new_daemon):
    daemon = new_daemon("--log-format", "json")
    daemon.spawn()
    wait_until(lambda: '"listening"' in daemon.log)
    daemon.stop()
    entries = {entry["msg"]: entry for entry in map(json.loads, daemon.log.splitlines())}
    assert entries["opened the database"]["last_tid"] == "0x0000000000000000" and "stopped" in entries


def test_version_and_completion():
    assert "(schema 2, layout 1; go" in run_command("version", check=True).stdout
    for shell in "bash", "zsh", "fish":
        assert "pgjsonb-storaged" in run_command("completion", shell, check=True).stdout
    assert run_command("__complete", "serve", "--hist", check=True).stdout.startswith("--history-mode")


def test_a_misspelt_flag_gets_a_suggestion(tmp_path):
    refused = run_command("import", "Data.fs", "--datadir", "site", cwd=tmp_path)
    assert refused.returncode == 2 and "did you mean --data-dir?" in refused.stderr


def test_ctrl_c_is_reported_in_plain_words(daemon, database):
    command = [binary(), "query", "SELECT pg_sleep(600)", "--dsn", database.dsn]
    with subprocess.Popen(command, env=environment(), stderr=subprocess.PIPE, text=True) as query:
        sleepers = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"
        wait_until(lambda: database.sql(sleepers))
        query.send_signal(signal.SIGINT)
        assert query.stderr.read() == "pgjsonb-storaged: query was stopped before its end\n"
    assert query.returncode == 1
