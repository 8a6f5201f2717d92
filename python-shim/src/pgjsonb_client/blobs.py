"""Committed blobs as local files: from the cache, or else downloaded, checked and put there."""

import hashlib
import os
import weakref

from ZODB.POSException import StorageError
from ZODB.utils import oid_repr, tid_repr

from .blobcache import BlobCache
from .errors import ClientDisconnected
from .interrupts import IgnoreSystemErrors, is_system_error
from .link import Link, Listener
from .session import Session

# A download is repeated when the link breaks or the file is damaged, and more often when the file only vanished.
ATTEMPTS, ATTEMPTS_WHEN_VANISHED = 2, 10
_HASH_BLOCK = 1 << 20


class _Damaged(StorageError):
    pass


class _Download:
    """One request for a blob. It goes on when its caller leaves, and whoever wants that blob meanwhile shares it."""

    def __init__(self, link: Link, oid: bytes, tid: bytes, name: str) -> None:
        self.link, self.key, self.name = link, (oid, tid), name
        self.call = link.prepare("sendBlob", oid, tid)
        self.failure: OSError | None = None  # for those who wait, not for the thread that happens to read
        self._progress = -1, 0  # the number of the last frame that was written, and the size after it

    @property
    def ended(self) -> bool:
        return self.call.done or bool(self.link.lost)

    def write(self, frame_number: int, chunk: bytes) -> None:
        last_written, size = self._progress
        if frame_number == last_written or self.failure is not None:
            return
        try:
            with open(self.name, "r+b") as file:  # for each chunk, so that an interrupt leaves nothing open
                file.seek(size)
                file.write(chunk)
        except OSError as error:
            if not is_system_error(error):
                raise
            self.failure = error
        self._progress = frame_number, size + len(chunk)

    def check(self) -> None:
        """Raise unless the file is whole and on disk."""
        # A daemon of the first release does not say what it has sent.
        size, checksum = self.call.outcome() or (self._progress[1], None)
        if self.failure is not None:
            raise self.failure
        with open(self.name, "rb") as file:
            digest = hashlib.sha256()
            while checksum and (block := file.read(_HASH_BLOCK)):
                digest.update(block)
            found = os.fstat(file.fileno()).st_size
            if found != size or (checksum and digest.digest() != checksum):
                oid, tid = self.key
                fault = "its checksum is wrong" if found == size else f"it has {found} bytes of {size}"
                raise _Damaged(f"blob {oid_repr(oid)} of transaction {tid_repr(tid)} arrived damaged: {fault}")
            os.fsync(file.fileno())  # or a power cut could leave a short file under a good name


class Blobs:
    def __init__(self, session: Session, cache: BlobCache) -> None:
        self._session, self.cache = session, cache
        self._downloads: dict[tuple[bytes, bytes], _Download] = {}
        # A file goes once nobody refers to its download. An interrupt could leave a count of callers wrong.
        self._files: dict[str, weakref.ref[_Download]] = {}
        self.listeners: dict[str, Listener] = {"receiveBlobChunk": self._receive}

    def database(self) -> str:
        """The name under which the cache keeps this database's blobs."""
        return "{database:.8}-{epoch}".format(**self._session.connected_info())

    def path(self, oid: bytes, tid: bytes) -> str:
        return self.cache.path(self.database(), oid, tid)

    def load(self, oid: bytes, tid: bytes) -> str:
        """Return the path of the blob's file, once it is there."""
        path, attempts = self.path(oid, tid), 0
        while not self.cache.touch(path):
            link = self._session.link()
            attempts += 1
            try:
                self._download(link, oid, tid, path)
                break
            except (ClientDisconnected, _Damaged):
                if attempts >= ATTEMPTS:
                    raise
            except FileNotFoundError:  # another thread has put it in place, or the folder was emptied
                if attempts >= ATTEMPTS_WHEN_VANISHED:
                    raise
        return path

    def _download(self, link: Link, oid: bytes, tid: bytes, path: str) -> None:
        lock = self._session.lock
        download = lock.run(self._join, link, oid, tid)
        try:
            link.wait(download.call)
            download.check()
            self.cache.add(download.name, path)
        finally:
            if download.ended:  # the next to ask must not share a damaged file
                lock.run(self._discard, download)

    def _join(self, link: Link, oid: bytes, tid: bytes) -> _Download:
        if link.lost:  # a download on the next link may have begun
            raise ClientDisconnected(link.lost)
        download = self._downloads.get((oid, tid))
        if download is None or download.link is not link or download.call.failed:
            download = _Download(link, oid, tid, self.cache.new_name())
            self._files[download.name] = weakref.ref(download)
            open(download.name, "xb").close()
            self._downloads[oid, tid] = download
        link.post(download.call)
        return download

    def _forget(self, download: _Download) -> None:
        if self._downloads.get(download.key) is download:
            del self._downloads[download.key]

    def _discard(self, download: _Download) -> None:
        self._forget(download)
        self._remove_file(download.name)

    def _remove_file(self, name: str) -> None:
        with IgnoreSystemErrors():  # it may have joined the cache
            os.unlink(name)
        self._files.pop(name, None)

    def _receive(self, frame_number: int, oid: bytes, tid: bytes, chunk: bytes) -> None:
        if download := self._downloads.get((oid, tid)):
            download.write(frame_number, chunk)

    def discard_unwanted(self) -> None:
        """Remove the files of downloads that ended after their callers had left."""
        if self._files or self._downloads:
            self._session.lock.run(self._discard_unwanted)

    def _discard_unwanted(self) -> None:
        for download in list(self._downloads.values()):
            if download.ended:
                self._forget(download)
            elif not download.call.written:  # its caller was interrupted before asking
                download.link.post(download.call)
        for name, wanted_by in list(self._files.items()):
            if wanted_by() is None:
                self._remove_file(name)
