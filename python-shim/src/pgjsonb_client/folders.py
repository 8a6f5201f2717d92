"""Working folders, which a sweep of /tmp or a tidy operator may remove at any time."""

import os
import stat

from .interrupts import IgnoreSystemErrors


def is_folder(path: str) -> bool:
    """Like os.path.isdir, except that it lets an interrupt through."""
    with IgnoreSystemErrors():
        return stat.S_ISDIR(os.stat(path).st_mode)
    return False


def entries(path: str) -> list[str]:
    """The paths in a folder, or none if it cannot be read."""
    with IgnoreSystemErrors():
        return [os.path.join(path, name) for name in os.listdir(path)]
    return []


def make_folder(path: str, mode: int = 0o777) -> None:
    """Make the folder and its parents. What root makes takes its parent's owner, who can then still use it."""
    if is_folder(path):
        return
    parent = os.path.dirname(path)
    make_folder(parent)
    try:
        os.mkdir(path, mode)
    except FileExistsError:
        if is_folder(path):  # another thread or process was faster
            return
        raise
    owner = os.stat(parent)
    if os.name == "posix" and os.geteuid() == 0 and owner.st_uid != 0:
        with IgnoreSystemErrors():  # root may not do this on some network mounts and in some containers
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def restore_temporary_folder(path: str, uid: int) -> None:
    """Bring back a folder from mkdtemp. Once it was gone, any user could have taken its name."""
    make_folder(os.path.dirname(path))
    try:
        os.mkdir(path, 0o700)
    except FileExistsError:
        pass
    if os.lstat(path).st_uid != uid:
        raise PermissionError(f"the temporary folder {path} has been replaced by another user's: remove that")
