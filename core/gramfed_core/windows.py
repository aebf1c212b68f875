"""What `storage` needs from Windows, where a file's mode means nothing. Import it only there."""

import contextlib
import hashlib
import msvcrt
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pywintypes
import win32api
import win32con
import win32event
import win32file
import win32security

assert sys.platform == "win32"  # for the type checker


@contextlib.contextmanager
def _os_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except pywintypes.error as error:
        raise OSError(None, error.strerror, str(path), error.winerror) from None


def private_rights() -> Any:
    """Build the access rights for this user, the system and the administrators alone."""
    token = win32security.OpenProcessToken(win32api.GetCurrentProcess(), win32security.TOKEN_QUERY)
    with contextlib.closing(token):
        user = win32security.ConvertSidToStringSid(win32security.GetTokenInformation(token, win32security.TokenUser)[0])
    rights = win32security.SECURITY_ATTRIBUTES()
    rights.bInheritHandle = False
    # P keeps a parent folder's rights out, and OICI hands these rights down to a folder's contents.
    rights.SECURITY_DESCRIPTOR = win32security.ConvertStringSecurityDescriptorToSecurityDescriptor(
        "D:P" + "".join(f"(A;OICI;FA;;;{who})" for who in (user, "SY", "BA")), win32security.SDDL_REVISION_1
    )
    return rights


def create_private(path: Path, *, is_temporary: bool = False) -> int:
    """Create a file that is private from its first moment, and return its descriptor."""
    access = win32con.GENERIC_READ | win32con.GENERIC_WRITE
    sharing = 0 if is_temporary else win32con.FILE_SHARE_READ | win32con.FILE_SHARE_WRITE
    kind = win32con.FILE_FLAG_DELETE_ON_CLOSE if is_temporary else win32con.FILE_ATTRIBUTE_NORMAL
    with _os_errors(path):
        handle = win32file.CreateFile(str(path), access, sharing, private_rights(), win32con.CREATE_NEW, kind, None)
    return msvcrt.open_osfhandle(handle.Detach(), os.O_NOINHERIT)


def make_private_folder(path: Path) -> None:
    """Create a private folder, unless the folder exists."""
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with _os_errors(path):
            win32file.CreateDirectoryW(str(path), private_rights())
    except OSError:
        if not path.is_dir():
            raise


@contextlib.contextmanager
def turn_in(folder: Path) -> Iterator[None]:
    """Lock a folder by a mutex that is named after it. Windows frees the mutex when its holder dies."""
    name = "gramfed-" + hashlib.sha256(os.fsencode(os.path.normcase(folder.resolve()))).hexdigest()
    with _os_errors(folder):
        mutex = win32event.CreateMutex(None, False, name)
    with contextlib.closing(mutex):
        win32event.WaitForSingleObject(mutex, win32event.INFINITE)
        try:
            yield
        finally:
            win32event.ReleaseMutex(mutex)
