"""Plone on a storage, in a process that measures what it is asked to."""

import itertools
import json
import logging
import os
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager

import transaction

from harness.plone import write_instance
from harness.postgres import ROOT

VENV = ROOT / ".build" / "bench-plone-venv"


class PloneClient:
    def __init__(self, contender):
        conf = write_instance(contender.directory / "zope", contender.section(), VENV)
        command = [VENV / "bin" / "python", "-W", "ignore", __file__, conf]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.ask("commit")

    def ask(self, what):
        print(what, file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def close(self):
        self._process.communicate("stop\n")


@contextmanager
def request():
    """The connection is closed in between, as in Zope: zodb-pgjsonb ends one that idles."""
    import Zope2
    from AccessControl.SecurityManagement import newSecurityManager
    from Testing.makerequest import makerequest
    from zope.component.hooks import setSite
    from zope.globalrequest import setRequest

    app = makerequest(Zope2.app())
    setRequest(app.REQUEST)
    newSecurityManager(None, app.acl_users.getUser("admin").__of__(app.acl_users))
    yield app
    transaction.abort()
    setSite(None)
    app._p_jar.close()


class Site:
    def __init__(self, conf):
        import Zope2
        from Zope2.Startup.run import make_wsgi_app

        self.wsgi = make_wsgi_app({}, conf)

        from Products.CMFPlone.factory import addPloneSite

        self.db, self.numbers = Zope2.DB, itertools.count()
        with request() as app:
            addPloneSite(app, "Plone", distribution_name="classic", setup_content=True)
            transaction.commit()

    def commit(self):
        from zope.component.hooks import site

        with request() as app, site(app.Plone):
            return self._add_pages(app.Plone)

    def _add_pages(self, site):
        from plone.app.textfield import RichTextValue
        from Products.CMFCore.indexing import processQueue

        times = []
        for number in itertools.islice(self.numbers, 12):
            text = RichTextValue(f"<p>{' '.join(f'word{number * n % 997}' for n in range(60))}</p>", "text/html")
            site.invokeFactory("Document", f"page-{number}", title=f"Page {number}", text=text)
            processQueue()  # indexing is Plone's work, not the storage's
            started = time.perf_counter()
            transaction.commit()
            times.append(time.perf_counter() - started)
        return statistics.mean(times)

    def page(self):
        """The shim alone: its cache and ZODB's are emptied before each view."""
        from webob import Request

        storage, times, trips = self.db.storage, {False: [], True: []}, {}
        for ahead in [False, True] * 20:
            storage._read_ahead = ahead
            storage._session.link().close("the daemon must take it for a new client")
            storage._session.link()
            storage._session.cache.clear()
            self.db.cacheMinimize()
            numbers = storage._session.link()._numbers
            started, first = time.perf_counter(), next(numbers)
            reply = Request.blank("/Plone/page-1", authorization=("Basic", "YWRtaW46YWRtaW4=")).get_response(self.wsgi)
            assert reply.status_code == 200 and b"Page 1" in reply.body
            times[ahead].append(time.perf_counter() - started)
            trips[ahead] = next(numbers) - first - 1
        return "; ".join(
            f"{statistics.median(times[ahead]) * 1000:.0f} ms and {trips[ahead]} round trips {label} read-ahead"
            for ahead, label in [(True, "with"), (False, "without")]
        )


if __name__ == "__main__":
    answers, sys.stdout = sys.stdout, sys.stderr
    logging.disable(logging.WARNING)
    site = Site(sys.argv[1])
    while (line := sys.stdin.readline().strip()) in ("commit", "page"):
        print(json.dumps(getattr(site, line)()), file=answers, flush=True)
    site.db.close()
    os._exit(0)
