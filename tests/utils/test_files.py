import os
import struct

import pytest
from processes import posix_only

from scml_sc._utils import temporary_path

ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"


def write_both(folder):
    """Return a file that was written in place, and one that was renamed from a temporary path."""
    plain, renamed = folder / "plain", folder / "renamed"
    plain.write_text("")
    with temporary_path(renamed, ".temporary-") as temporary:
        temporary.write_text("")
        temporary.replace(renamed)
    assert set(folder.iterdir()) == {plain, renamed}
    return plain, renamed


@posix_only
@pytest.mark.parametrize("umask", [0o002, 0o022, 0o077])
def test_the_umask_decides(tmp_path, umask):
    previous = os.umask(umask)
    try:
        assert {path.stat().st_mode & 0o777 for path in write_both(tmp_path)} == {0o666 & ~umask}
    finally:
        os.umask(previous)


@posix_only
def test_a_shared_folder_passes_on_its_group(tmp_path):
    groups = {4242} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    try:
        os.chown(tmp_path, -1, group := groups.pop())
    except (KeyError, OSError):
        pytest.skip("needs a second group")
    tmp_path.chmod(0o2770)
    assert {path.stat().st_gid for path in write_both(tmp_path)} == {group}


def test_a_default_acl_is_inherited(tmp_path):
    entries = [(1, 7, -1), (2, 6, 4242), (4, 5, -1), (16, 7, -1), (32, 0, -1)]  # owner, a user, group, mask, others
    try:
        os.setxattr(tmp_path, DEFAULT, struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *row) for row in entries))
    except (AttributeError, OSError):
        pytest.skip("needs POSIX ACLs")
    plain, renamed = write_both(tmp_path)
    assert os.getxattr(renamed, ACCESS) == os.getxattr(plain, ACCESS)


def test_the_mode_that_windows_makes_private_is_not_used(tmp_path, monkeypatch):
    modes, mkdir = [], os.mkdir
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: modes.append(mode) or mkdir(path, mode))
    write_both(tmp_path)
    assert modes == [0o777]
