"""Store objects through the stock ZEO client, and find them with SQL. Run it with `make demo`."""

import json
import os
import sys
import tempfile
from contextlib import closing
from datetime import date
from pathlib import Path

import ZEO
from BTrees.OOBTree import OOBTree
from persistent import Persistent

from harness.daemons import Daemon
from harness.postgres import Database

FIRST_START = 900.0  # seconds; it may have to download PostgreSQL

BY_TAG = """
SELECT state->>'title', state->'published'->>'@date'
FROM object_state
WHERE state @> '{"tags": ["garden"]}' ORDER BY 1"""

BY_AUTHOR = """
SELECT author.state->>'name', count(*)
FROM object_state article JOIN object_state author ON author.zoid = ANY (article.refs)
WHERE article.class_name = 'Article' GROUP BY 1 ORDER BY 1"""

WHOLE_STATE = """
SELECT state FROM object_state WHERE state @> '{"title": "Sourdough"}'"""


class Author(Persistent):
    def __init__(self, name: str) -> None:
        self.name = name


class Article(Persistent):
    def __init__(self, title: str, author: Author, published: date, tags: list[str]) -> None:
        self.title = title
        self.author = author
        self.published = published
        self.tags = tags


def store(daemon: Daemon) -> None:
    kitchen, garden = Author("Kitchen desk"), Author("Garden desk")
    with closing(ZEO.DB(daemon.address)) as db, db.transaction() as connection:
        articles = connection.root.articles = OOBTree()
        articles["roses"] = Article("Pruning roses", garden, date(2024, 3, 1), ["garden"])
        articles["herbs"] = Article("Growing herbs", garden, date(2024, 5, 12), ["garden", "food"])
        articles["bread"] = Article("Sourdough", kitchen, date(2024, 9, 30), ["food"])


def read_titles(daemon: Daemon) -> list[str]:
    with closing(ZEO.DB(daemon.address)) as db, db.transaction() as connection:
        return [article.title for article in connection.root.articles.values()]


def show(database: Database, query: str, expected: object) -> None:
    print(query.replace("\n", "\n   ") + ";\n")
    rows = database.sql(query)
    for row in rows:
        print("     ", " | ".join(json.dumps(value) if isinstance(value, dict) else str(value) for value in row))
    expect([row[0]["tags"] if isinstance(row[0], dict) else row for row in rows], expected)


def expect(found: object, expected: object) -> None:
    if found != expected:
        sys.exit(f"The demo failed: found {found!r}, expected {expected!r}")


def main() -> None:
    # The demo's database is its own, whatever the shell points at.
    for name in [name for name in os.environ if name.startswith("PG") and not name.startswith("PGJSONB_")]:
        del os.environ[name]
    with tempfile.TemporaryDirectory(prefix="pgjsonb-demo-") as directory:
        with closing(Daemon(Path(directory), dsn=None)) as daemon:
            print("1. Starting pgjsonb-storaged with a PostgreSQL of its own", flush=True)
            daemon.start(FIRST_START)

            print(f"2. Storing three articles and their authors with ZEO.DB({daemon.address})")
            store(daemon)

            print("3. Finding them with SQL")
            show(daemon.embedded, BY_TAG, [("Growing herbs", "2024-05-12"), ("Pruning roses", "2024-03-01")])
            show(daemon.embedded, BY_AUTHOR, [("Garden desk", 2), ("Kitchen desk", 1)])
            show(daemon.embedded, WHOLE_STATE, [["food"]])

            daemon.restart()
            titles = read_titles(daemon)
            print("\n4. After a restart, Python reads:", ", ".join(titles))
            expect(titles, ["Sourdough", "Growing herbs", "Pruning roses"])
    print("\nThe demo's data is removed. To keep your own: bin/pgjsonb-storaged serve --data-dir DIRECTORY")


if __name__ == "__main__":
    main()
