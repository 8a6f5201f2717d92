"""Objects to ask questions about."""

from persistent import Persistent
from ZODB.utils import u64


class Thing(Persistent):
    def __init__(self, **attributes):
        self.__dict__.update(attributes)


def store(connection, **objects):
    """Commit the objects under the root. Return their zoids, by name."""
    connection.root().update(objects)
    connection.transaction_manager.commit()
    return {name: u64(each._p_oid) for name, each in objects.items()}
