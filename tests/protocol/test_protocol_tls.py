"""TLS, with the client's context made by ZEO from an <ssl> section."""

import datetime
import signal
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from protocol_logs import check_health, wait_for_client_error, warnings
from ZEO.zconfig import client_ssl
from ZODB.blob import Blob

from harness.daemons import run_command
from harness.waiting import wait_until

NOW = datetime.datetime.now(datetime.timezone.utc)
DAY = datetime.timedelta(days=1)


class Identity:
    """A key and its certificate, which is self-signed unless there is an issuer."""

    def __init__(self, directory, name, issuer=None, until=NOW + DAY):
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        self.serial = x509.random_serial_number()
        signer = issuer or self
        builder = x509.CertificateBuilder(
            signer.name, self.name, self.key.public_key(), self.serial, NOW - 2 * DAY, until
        )
        builder = builder.add_extension(x509.BasicConstraints(issuer is None, None), critical=True)
        self.pem = builder.sign(signer.key, hashes.SHA256()).public_bytes(Encoding.PEM)
        self.file, self.key_file = directory / f"{name}.pem", directory / f"{name}.key"
        self.file.write_bytes(self.pem)
        self.key_file.write_bytes(self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))

    def revoke(self, other):
        entry = x509.RevokedCertificateBuilder(other.serial, NOW - DAY).build()
        builder = x509.CertificateRevocationListBuilder().issuer_name(self.name).add_revoked_certificate(entry)
        revocations = builder.last_update(NOW - DAY).next_update(NOW + DAY).sign(self.key, hashes.SHA256())
        return revocations.public_bytes(Encoding.PEM)


@pytest.fixture
def server(tmp_path):
    return Identity(tmp_path, "server")


@pytest.fixture
def start_tls(start_daemon, server):
    return lambda *flags: start_daemon("--tls-cert", server.file, "--tls-key", server.key_file, *flags)


def context(server, client=None):
    section = SimpleNamespace(
        authenticate=str(server.file),
        certificate=client and client.file,
        key=client and client.key_file,
        password_function=None,
        check_hostname=False,
        server_hostname=None,
    )
    return client_ssl(section)[0]


def assert_refused(clients, daemon, cause, **options):
    seen = len(warnings(daemon))
    client = clients.storage(daemon, wait=False, **options)
    wait_until(lambda: any(cause in line for line in warnings(daemon)[seen:]), f"a warning with {cause!r}")
    assert not client.is_connected()
    client.close()


@pytest.mark.parametrize("layout", ["file", "folder"])
def test_only_clients_that_are_vouched_for_get_in(start_tls, clients, server, tmp_path, layout):
    authority, listed = Identity(tmp_path, "authority"), Identity(tmp_path, "listed")
    signed, revoked = Identity(tmp_path, "signed", authority), Identity(tmp_path, "revoked", authority)
    trusted, parts = tmp_path / "trusted", [authority.pem, listed.pem, authority.revoke(revoked)]
    if layout == "file":
        trusted.write_bytes(b"".join(parts))
    else:
        trusted.mkdir()
        (trusted / "..data").symlink_to(tmp_path)  # as in a mounted Kubernetes secret
        for number, part in enumerate(parts):
            (trusted / f"{number}.pem").write_bytes(part)
    daemon = start_tls("--tls-ca", trusted)

    content = bytes(range(256)) * 4096
    with clients.db(daemon, ssl=context(server, listed)).transaction() as connection:
        connection.root.blob = Blob(content)
    with clients.connection(daemon, ssl=context(server, signed)).root.blob.open() as file:
        assert file.read() == content
    assert warnings(daemon) == []

    for client, cause in [
        (None, "didn't provide a certificate"),
        (Identity(tmp_path, "stranger"), "unknown authority"),
        (Identity(tmp_path, "expired", authority, NOW - DAY), "expired"),
        (revoked, "is revoked"),
    ]:
        assert_refused(clients, daemon, cause, ssl=context(server, client))
    assert daemon.log.count("client joined") == 2


def test_sighup_reloads_the_certificates_and_keeps_the_clients(start_tls, clients, server, tmp_path):
    trusted, first, second = tmp_path / "trusted.pem", Identity(tmp_path, "first"), Identity(tmp_path, "second")
    trusted.write_bytes(first.pem)
    daemon = start_tls("--tls-ca", trusted)
    connected = clients.storage(daemon, ssl=context(server, first))

    trusted.write_bytes(b"half written")
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "the old ones stay" in daemon.log)
    clients.storage(daemon, ssl=context(server, first))

    trusted.write_bytes(second.pem)
    renewed = Identity(tmp_path, "server")  # into the same files
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: "msg=reloaded" in daemon.log)
    clients.storage(daemon, ssl=context(renewed, second))
    assert_refused(clients, daemon, "certificate", ssl=context(renewed, first))
    connected.ping()


def test_encryption_alone_does_not_open_the_daemon_to_others(server, tmp_path):
    own = "serve", "--listen", "0.0.0.0:99999", "--tls-cert", server.file, "--tls-key", server.key_file  # no such port
    assert "--tls-ca" in run_command(*own, cwd=tmp_path).stderr
    assert "invalid port" in run_command(*own, "--tls-ca", server.file, cwd=tmp_path).stderr


def test_health_checks_and_clients_that_leave_raise_no_warning(start_daemon, clients, server, tmp_path):
    combined = tmp_path / "combined.pem"
    combined.write_bytes(server.key_file.read_bytes() + server.pem)
    daemon = start_daemon("--tls-cert", combined)
    check_health(daemon)
    clients.storage(daemon, ssl=context(server)).close()
    wait_until(lambda: "client left" in daemon.log)
    daemon.stop()
    assert warnings(daemon) == []
    assert daemon.log.count("client=") == 2


def test_a_plain_client_on_a_tls_port_is_told_what_to_add(start_tls, clients, caplog):
    daemon = start_tls()
    client = clients.storage(daemon, wait=False)
    wait_for_client_error(caplog, "add an <ssl> section")
    wait_until(lambda: "add an <ssl> section" in daemon.log)
    assert not client.is_connected()
    assert "client joined" not in daemon.log


def test_a_tls_client_on_a_plain_port_is_named_in_the_log(daemon, clients, server):
    assert_refused(clients, daemon, "uses TLS when the daemon does not", ssl=context(server))


def test_unusable_files_stop_the_start(server, database, tmp_path):
    other, forged = Identity(tmp_path, "other"), tmp_path / "forged.pem"
    forged.write_bytes(server.pem + other.revoke(server))
    own = ["--tls-cert", server.file, "--tls-key", server.key_file]
    for flags, cause in [
        (["--tls-ca", server.file], "add --tls-cert"),
        (["--tls-cert", server.file, "--tls-key", other.key_file], "does not match"),
        ([*own, "--tls-ca", server.key_file], "holds no PEM certificate"),
        ([*own, "--tls-ca", tmp_path / "absent"], "no such file"),
        ([*own, "--tls-ca", forged], "add its issuer's certificate"),
    ]:
        result = run_command("serve", "--dsn", database.dsn, "--listen", "127.0.0.1:0", *flags, cwd=tmp_path)
        assert result.returncode == 1 and cause in result.stderr, flags
