"""Working folders, which a sweep of /tmp or a tidy operator may remove at any time."""

import os
from contextlib import suppress


def make_folder(path: str, mode: int = 0o777) -> None:
    """Make the folder and its parents. What root makes takes its parent's owner, who can then still use it."""
    if os.path.isdir(path):
        return
    parent = os.path.dirname(path)
    make_folder(parent)
    try:
        os.mkdir(path, mode)
    except FileExistsError:
        if os.path.isdir(path):  # another thread or process was faster
            return
        raise
    owner = os.stat(parent)
    if os.name == "posix" and os.geteuid() == 0 and owner.st_uid != 0:
        with suppress(OSError):  # root may not do this on some network mounts and in some containers
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def restore_temporary_folder(path: str, uid: int) -> None:
    """Bring back a folder from mkdtemp. Once it was gone, any user could have taken its name."""
    os.makedirs(path, 0o700, exist_ok=True)
    if os.lstat(path).st_uid != uid:
        raise PermissionError(f"the temporary folder {path} has been replaced by another user's: remove that")
