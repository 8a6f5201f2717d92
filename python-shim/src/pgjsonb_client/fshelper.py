"""The storage's `fshelper`, through which add-ons find blob files."""

import os

from ZODB.blob import LAYOUTS, FilesystemHelper

from .blobcache import LAYOUT
from .blobs import Blobs


class CacheHelper(FilesystemHelper):
    """Names the files that loadBlob gives. Beneath `base_dir`, they are the same as in a FileStorage's blob folder."""

    layout_name = LAYOUT
    layout = LAYOUTS[LAYOUT]

    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs

    @property
    def base_dir(self) -> str:
        """Each database has its own, so this is known only once the storage has connected."""
        return self._blobs.cache.folder(self._blobs.database()) + os.sep

    @property
    def temp_dir(self) -> str:
        return self._blobs.cache.ensure_temp_dir()
