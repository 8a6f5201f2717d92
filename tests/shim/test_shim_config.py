"""The shim, opened through ZConfig and from a URI."""

import datetime
import io

import pytest
import ZConfig
import ZODB
import ZODB.config
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from ZODB.blob import Blob
from ZODB.POSException import StorageError

from harness.daemons import binary
from harness.s3 import ACCESS_KEY, BUCKET, SECRET_KEY
from pgjsonb_client import config, private, uri

TITLE = "SELECT state->'data'->>'title' FROM object_state WHERE zoid = 0"


@pytest.fixture(autouse=True)
def built_daemon(monkeypatch):
    monkeypatch.setenv("PGJSONB_DAEMON_BIN", str(binary()))


@pytest.fixture
def arguments(monkeypatch):
    """Opening a storage returns what ClientStorage would be given."""
    for module in config, uri:
        monkeypatch.setattr(module, "ClientStorage", lambda addr, **options: {"addr": addr, **options})


def section(*lines):
    return ZODB.config.storageFromString("\n".join(["%import pgjsonb_client", "<pgjsonb>", *lines, "</pgjsonb>"]))


def store(storage, **values):
    db = ZODB.DB(storage)
    try:
        with db.transaction() as connection:
            connection.root().update(values)
    finally:
        db.close()


def test_a_section_skips_a_server_that_is_down(daemon, database, short_tmp_path):
    servers = f"server {short_tmp_path}/nobody", f"server {daemon.endpoint}"
    store(section(*servers, f"blob-dir {short_tmp_path}/blobs", "cache-size 1MB"), title="Hi", file=Blob(b"bytes"))
    assert database.value(TITLE) == "Hi"
    assert database.value("SELECT blob_size FROM blob_state") == 5


def test_an_ssl_section_authenticates_both_sides(start_daemon, database, tmp_path):
    key, name, pem = Ed25519PrivateKey.generate(), x509.Name.from_rfc4514_string("CN=zodb.test"), tmp_path / "both.pem"
    now, day = datetime.datetime.now(datetime.timezone.utc), datetime.timedelta(1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("zodb.test")]), False).sign(key, None)
    secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    pem.write_bytes(certificate.public_bytes(Encoding.PEM) + secret)
    daemon = start_daemon("--tls-cert", pem, "--tls-ca", pem)
    tls = "<ssl>", f"certificate {pem}", f"authenticate {pem}", "server-hostname zodb.test", "</ssl>"
    store(section(f"server {daemon.endpoint}", *tls), title="Hi")
    assert database.value(TITLE) == "Hi"


def test_the_documented_dsn_section_puts_large_blobs_in_s3(s3, database, tmp_path, monkeypatch):
    monkeypatch.setenv("S3_ACCESS_KEY", ACCESS_KEY)
    monkeypatch.setenv("S3_SECRET_KEY", SECRET_KEY)
    lines = f"""
        dsn {database.dsn}
        history-mode free
        blob-threshold 1048576
        s3-bucket {BUCKET}
        s3-endpoint-url {s3.url}
        s3-access-key $(S3_ACCESS_KEY)
        s3-secret-key $(S3_SECRET_KEY)
        blob-cache-dir {tmp_path}/cache
        blob-cache-size 1073741824
    """
    large = b"x" * (1 << 20)
    store(section(lines), small=Blob(large[1:]), large=Blob(large))
    assert [s3.path(key).read_bytes() for key in s3.keys()] == [large]
    db = ZODB.DB(section(lines))
    with db.transaction() as connection, connection.root.large.open() as file:
        assert file.read() == large
    db.close()
    assert any(path.is_file() for path in (tmp_path / "cache").rglob("*"))


def test_every_key_is_one_that_the_storage_takes(database, tmp_path):
    storage = section(
        f"dsn {database.dsn}", "storage 1", "name mine", "cache-size 2MB", "client one", f"var {tmp_path}",
        f"blob-dir {tmp_path}/blobs", "blob-cache-size 5MB", "shared-blob-dir off", "read-only off",
        "read-only-fallback on", "wait on", "wait-timeout 20", "server-sync on", "client-label me",
        "accept-lost-blobs on", "blob-cache-size-check 10", "min-disconnect-poll 1", "max-disconnect-poll 2",
        "drop-cache-rather-verify on", f"data-dir {tmp_path}/data", "history-mode preserving", "retention 1h",
        "pack-every 7d", "pack-days 3", "transaction-timeout 30s", "log-level error", "blob-threshold never",
        "s3-delete-after 1d", "s3-timeout 5s",
    )  # fmt: skip
    assert (storage.getName(), storage.supportsUndo()) == ("mine", True)
    storage.close()
    assert (tmp_path / "one-1.zec").exists() and (tmp_path / "data" / "spool").is_dir()


def test_each_option_of_the_private_daemon_has_a_key(arguments):
    lines = [f"{name.replace('_', '-')} {'on' if name == 'read_only' else 1}" for name in private.OPTIONS]
    assert section(*lines).keys() == {"addr", *private.OPTIONS}


@pytest.mark.parametrize("name", ["zeoclient", "clientstorage"])
def test_each_key_of_zeos_sections_is_accepted(name):
    text = '<schema><import package="pgjsonb_client"/></schema>'
    schema = ZConfig.loadSchemaFile(io.StringIO(text))
    assert {key for key, _ in schema.gettype(name)} <= {key for key, _ in schema.gettype("pgjsonb")}


def test_a_section_written_for_zeo_opens(daemon, database, tmp_path):
    lines = f"blob-dir {tmp_path}/blobs", "shared-blob-dir on", f"cache-path {tmp_path}/cache", "wait-timeout 0"
    store(section(f"server {daemon.endpoint}", *lines, "username u", "password p", "realm r"), title="Hi")
    assert (database.value(TITLE), (tmp_path / "cache").is_file()) == ("Hi", True)


@pytest.mark.parametrize("size", ["1MiB", "1mb", "1024KiB", "1048576"])
def test_sizes_take_either_spelling(arguments, size):
    options = section(f"cache-size {size}", f"blob-cache-size {size}", f"blob-threshold {size}")
    assert options == {"addr": None, "cache_size": 1 << 20, "blob_cache_size": 1 << 20, "blob_threshold": 1 << 20}


def test_values_are_converted_and_unset_keys_left_out(arguments):
    assert section("server 127.0.0.1:1", "server /a/socket", "cache-size 2MB", "wait off", "blob-threshold 1KB") == {
        "addr": [("127.0.0.1", 1), "/a/socket"],
        "cache_size": 2 << 20,
        "wait": False,
        "blob_threshold": 1024,
    }


@pytest.mark.parametrize(
    ("lines", "error", "text"),
    [
        ([], ValueError, "server.*dsn"),
        (["server /nowhere", "dsn dbname=zodb"], ValueError, "server.*dsn"),
        (["server /nowhere", "s3-bucket mine"], TypeError, "s3_bucket"),
        (["dsn"], ValueError, "dsn is empty"),
        (["sever /nowhere"], ZConfig.ConfigurationError, "sever"),
        (["blob-threshold large"], ZConfig.ConfigurationError, "large"),
    ],
)
def test_a_bad_section_names_its_fault(lines, error, text):
    with pytest.raises(error, match=text):
        section(*lines)


def test_a_bad_value_for_the_daemon_names_its_flag(database):
    with pytest.raises(StorageError, match="history-mode"):
        section(f"dsn {database.dsn}", "history-mode sometimes")


def test_the_alias_stands_beside_another_pgjsonb_section(daemon, database):
    schema = """<schema><import package="ZODB"/>
        <sectiontype name="pgjsonb"><key name="history-preserving"/></sectiontype>
        <section type="pgjsonb" name="source"/> <section type="ZODB.storage" name="destination"/></schema>"""
    text = f"""%import pgjsonb_client.alias
        <pgjsonb source>
          history-preserving true
        </pgjsonb>
        <pgjsonbclient destination>
          server {daemon.endpoint}
        </pgjsonbclient>"""
    both, _ = ZConfig.loadConfigFile(ZConfig.loadSchemaFile(io.StringIO(schema)), io.StringIO(text))
    store(both.destination.open(), title="Hi")
    assert (both.source.history_preserving, database.value(TITLE)) == ("true", "Hi")


def test_a_uri_opens_a_storage(daemon, database):
    factory, others = uri.resolve(f"pgjsonb://{daemon.endpoint}?cache_size=1mb&connection_pool_size=3")
    store(factory(), title="Hi")
    assert (others, database.value(TITLE)) == ({"connection_pool_size": "3"}, "Hi")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("pgjsonb://localhost/", {"addr": [("localhost", 8100)]}),
        ("pgjsonb://[::1]:1,localhost:2?read_only=1", {"addr": [("::1", 1), ("localhost", 2)], "read_only": True}),
        ("pgjsonb:///my%20run/socket?wait=false", {"addr": ["/my run/socket"], "wait": False}),
        ("pgjsonb:///s?shared_blob_dir=1&cache_path=/c", {"addr": ["/s"], "shared_blob_dir": True, "cache": "/c"}),
        ("pgjsonb://?dsn=dbname%3Dzodb&retention=1h", {"addr": None, "dsn": "dbname=zodb", "retention": "1h"}),
    ],
)
def test_uris(arguments, text, expected):
    assert uri.resolve(text)[0]() == expected


@pytest.mark.parametrize(
    ("text", "fault"),
    [("pgjsonb://me:secret@localhost/zodb", "names a daemon"), ("pgjsonb://localhost?read_only=ja", "read_only")],
)
def test_a_bad_uri_names_its_fault(text, fault):
    with pytest.raises(ValueError, match=fault):
        uri.resolve(text)
