"""All that a storage holds, in a form to compare. As a script: a storage section on stdin, JSON on stdout."""

import hashlib
import json
import sys

import ZODB.config
from ZODB.blob import is_blob_record


def digest(data):
    return data and hashlib.sha256(data).hexdigest()


def describe(storage, record):
    blob = None
    if is_blob_record(record.data):
        with storage.openCommittedBlobFile(record.oid, record.tid) as file:
            blob = hashlib.sha256(file.read()).hexdigest()
    return {"oid": record.oid.hex(), "tid": record.tid.hex(), "data": digest(record.data), "blob": blob}


def contents(section):
    storage = ZODB.config.storageFromString(section)
    try:
        return [
            {
                "tid": each.tid.hex(),
                "status": each.status,
                "user": each.user.hex(),
                "description": each.description.hex(),
                "extension": each.extension_bytes.hex(),
                "records": sorted((describe(storage, record) for record in each), key=lambda record: record["oid"]),
            }
            for each in storage.iterator()
        ]
    finally:
        storage.close()


def records(transactions):
    return [record for each in transactions for record in each["records"]]


def current(transactions):
    """The newest record of each object that exists, by oid."""
    newest = {record["oid"]: record for record in records(transactions)}
    return {oid: record for oid, record in newest.items() if record["data"]}


if __name__ == "__main__":
    json.dump(contents(sys.stdin.read()), sys.stdout)
