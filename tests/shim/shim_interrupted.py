"""Programs that meet real signals and greenlet timeouts: shim_interrupted.py NAME HOST:PORT [CERTIFICATE]"""

import sys

if sys.argv[1].startswith("gevent"):
    import gevent.monkey

    gevent.monkey.patch_all()

import faulthandler
import gc
import logging
import os
import random
import signal
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import ZODB
from BTrees.Length import Length
from transaction import TransactionManager
from ZODB.blob import Blob
from ZODB.Connection import TransactionMetaData
from ZODB.POSException import StorageError
from ZODB.utils import z64

import pgjsonb_client

SHIM = os.path.dirname(pgjsonb_client.__file__)
STORAGE = os.path.join(SHIM, "storage.py")
SECONDS = float(os.environ.get("PGJSONB_TEST_STORM_SECONDS", "1.5"))


def open_db(**options):
    host, port = sys.argv[2].split(":")
    if sys.argv[3:]:
        options["ssl"] = context = ssl.create_default_context(cafile=sys.argv[3])
        context.check_hostname = False
    return ZODB.DB(pgjsonb_client.ClientStorage((host, int(port)), **options))


def prepare(**options):
    """Return a DB, which by default caches no record, and another client's."""
    other = open_db(server_sync=True)
    with other.transaction() as connection:
        connection.root().update(first=Length(), second=Length(), blob=Blob(b"blob"))
    return open_db(**options or {"cache_size": 0}), other


def link_of(db):
    return db.storage._session.latest_link


def is_in_storage(frame):
    while frame and frame.f_code.co_filename != STORAGE:
        frame = frame.f_back
    return frame is not None


@contextmanager
def meanwhile(work):
    """Repeat `work` in another thread, which must meet no error."""
    stop = []

    def repeat():
        while not stop:
            work()

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(repeat)
        try:
            yield
        finally:
            stop.append(True)
        future.result()


def counting(db):
    """Work that loads and commits, and checks that none of its commits is lost."""
    connection, count = db.open(TransactionManager()), 0

    def work():
        nonlocal count
        with connection.transaction_manager:
            connection.cacheMinimize()
            assert connection.root.second() == count
            connection.root.second.change(1)
        count += 1

    return work


def view(connection):
    with connection.transaction_manager, connection.root.blob.open() as file:
        return connection.root.first(), connection.root.first._p_serial, connection.root.second(), file.read()


def storm(**options):
    db, other = prepare(**options)
    link, connection, raised, count = link_of(db), db.open(TransactionManager()), [], 0
    manager, armed = connection.transaction_manager, False

    def handler(number, frame):
        # ZODB does not survive an interrupt in its own bookkeeping, so this raises only inside the storage.
        if armed and is_in_storage(frame):
            raised.append(KeyboardInterrupt() if number == signal.SIGINT else TimeoutError("deadline"))
            raise raised[-1]

    def load():
        connection.cacheMinimize()
        connection.root.first()

    def commit():
        connection.root.first.change(1)
        manager.commit()

    def blob():
        with connection.root.blob.open("w") as file:
            file.write(os.urandom(100))
        manager.commit()
        os.unlink(connection.root.blob.committed())
        connection.root.blob.open().close()

    def ctrl_c():
        time.sleep(random.uniform(0, 0.02))
        os.kill(os.getpid(), signal.SIGINT)

    def dropped_in_finalizer(dropped):
        if dropped.exc_value in raised:
            raised.remove(dropped.exc_value)
        else:
            sys.__unraisablehook__(dropped)

    sys.unraisablehook = dropped_in_finalizer
    signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGALRM, handler)
    with meanwhile(counting(db)), meanwhile(ctrl_c):
        end = time.monotonic() + SECONDS
        while time.monotonic() < end or count < 100:
            signal.setitimer(signal.ITIMER_REAL, 10 ** random.uniform(-5, -2), 10 ** random.uniform(-3.7, -1))
            try:
                armed = True
                manager.begin()
                random.choice([load, commit, blob])()
                armed = False
            except BaseException as error:
                armed = False
                # On Python 3.10, two signals during one os.stat can come out as a SystemError.
                wrapped = sys.version_info < (3, 11) and isinstance(error, SystemError) and error.__cause__ in raised
                if error not in raised and not wrapped:
                    raise
                count += 1
            else:
                if raised:
                    raise AssertionError("an interrupt was swallowed") from raised[0]
            signal.setitimer(signal.ITIMER_REAL, 0)
            twice = len(raised) > 1
            raised.clear()
            manager.abort()
            if twice:
                gc.collect()  # an abort that never began ends when its transaction is dropped
    with db.transaction() as last:  # it follows whatever is still under way
        last.root.second.change(1)
    assert view(connection) == view(other.open(TransactionManager()))
    assert link_of(db) is link
    assert not link.lost
    db.close()
    assert view(open_db(**options).open(TransactionManager())) == view(other.open(TransactionManager()))
    print(count, "interrupts")


def storm_with_cache_file():
    storm(client="storm", var=os.environ["TMPDIR"], cache_size=2000)


def close_in_handler():
    _, other = prepare()
    with meanwhile(counting(other)):
        for _ in range(30):
            close_once(open_db())


def close_once(db):
    connection, closed = db.open(TransactionManager()), []

    def handler(*_):
        db.close()
        closed.append(True)

    signal.signal(signal.SIGTERM, handler)
    threading.Timer(random.uniform(0.001, 0.02), os.kill, [os.getpid(), signal.SIGTERM]).start()
    try:
        while not closed:
            db.history(z64)
            connection._storage.poll_invalidations()
    except (StorageError, AttributeError, RuntimeError):  # the last two are ZODB's, whose parts have gone
        assert closed


def commit_in_handler():
    db, other = prepare()
    connection, own, outcomes = db.open(TransactionManager()), db.open(TransactionManager()), []

    def handler(*_):
        try:
            with own.transaction_manager:
                own.root.first.change(1)
            outcomes.append("committed")
        except StorageError as error:
            outcomes.append("refused" if "re-entrant" in str(error) else error)
            own.transaction_manager.abort()

    signal.signal(signal.SIGALRM, handler)
    mine = 0
    with meanwhile(counting(other)):
        while len(outcomes) < 100 or "refused" not in outcomes:
            seen = len(outcomes)
            signal.setitimer(signal.ITIMER_REAL, random.uniform(0.0001, 0.003))
            while len(outcomes) == seen:
                with connection.transaction_manager:
                    if seen % 3 == 0:
                        db.history(z64)
                    elif seen % 3 == 1:
                        connection.root.first.change(1)
                        mine += 1
        with connection._storage._lock:  # as ZODB holds it whenever a transaction begins
            signal.raise_signal(signal.SIGALRM)
    assert outcomes[-1] == "refused"
    assert set(outcomes) <= {"committed", "refused"}, outcomes
    assert view(other.open(TransactionManager()))[0] == mine + outcomes.count("committed")


def close_while_zodb_is_locked():
    """The keeper has a commit to announce, and waits for the lock that the handler's own thread holds."""
    db, other = prepare()
    connection, session = db.open(TransactionManager()), db.storage._session
    signal.signal(signal.SIGTERM, lambda *_: db.close())
    with connection._storage._lock:
        counting(other)()
        while session.lock._lock.acquire(blocking=False):
            session.lock._lock.release()
            time.sleep(0.01)
        signal.raise_signal(signal.SIGTERM)
    assert session.closed


def voted(storage):
    """Vote on a new revision of the root."""
    metadata = TransactionMetaData()
    data, serial = storage.load(z64)
    storage.tpc_begin(metadata)
    storage.store(z64, serial, data, "", metadata)
    storage.tpc_vote(metadata)
    return metadata


def waiting():
    """Deadlines pass while a commit waits for another client's lock."""
    db, other = prepare()
    link, connection, deadline = link_of(db), db.open(TransactionManager()), TimeoutError("deadline")

    def handler(_, frame):
        if frame.f_code.co_name == "wait" and frame.f_code.co_filename.startswith(SHIM):
            raise deadline
        signal.setitimer(signal.ITIMER_REAL, 0.01)

    signal.signal(signal.SIGALRM, handler)
    holder = voted(other.storage)
    with meanwhile(lambda: db.history(z64)):
        connection.root.first.change(1)
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        with suppress(TimeoutError):
            connection.transaction_manager.commit()
        assert deadline.__traceback__
        other.storage.tpc_abort(holder)
    connection.transaction_manager.abort()
    counting(db)()
    assert view(connection)[0] == 0
    assert link_of(db) is link


def inside_tls():
    """The bytes of an interrupted TLS read are gone, so a new link has to take over."""
    db, other = prepare()
    link, connection, deadline = link_of(db), db.open(TransactionManager()), TimeoutError("deadline")
    read = link._wire._read

    def read_and_raise(size):
        data = read(size)
        if threading.current_thread() is threading.main_thread():
            raise deadline
        return data

    link._wire._read = read_and_raise
    with suppress(TimeoutError):
        while True:
            db.history(z64)
    assert deadline.__traceback__
    counting(other)()
    db.storage.ping()
    assert view(connection) == view(other.open(TransactionManager()))
    assert link_of(db) is not link


def gevent_timeouts():
    db, other = prepare()
    storage, link, timeouts = db.storage, link_of(db), 0

    def load_until_timeout():
        with gevent.Timeout(random.uniform(0.0001, 0.003)) as timeout:
            try:
                while True:
                    storage.load(z64)
            except gevent.Timeout as error:
                return error is timeout

    while timeouts < 200:
        metadata = voted(storage)
        before = [gevent.spawn(load_until_timeout) for _ in range(2)]
        gevent.joinall(before)
        during = [gevent.spawn(load_until_timeout) for _ in range(2)]
        tid = storage.tpc_finish(metadata)
        assert all(greenlet.get() for greenlet in before + during)
        assert storage.load(z64)[1] == tid
        timeouts += 4
    other.storage.sync()
    assert other.storage.load(z64)[1] == tid
    assert link_of(db) is link

    loaders = [gevent.spawn(counting(db)), gevent.spawn(db.history, z64)]
    gevent.joinall(loaders, raise_error=True)
    db.close()


if __name__ == "__main__":
    faulthandler.dump_traceback_later(SECONDS + 120, exit=True)  # a hang shows where it is
    logging.getLogger().addHandler(logging.NullHandler())
    globals()[sys.argv[1]]()
