"""Finding out why a library could not write a file, since GDAL and SQLite do not pass on the system's error."""

import errno
import os
from pathlib import Path

_PROBE_BYTES = 1 << 20


def diagnose_failed_write(scratch: Path, reason: str) -> OSError:
    """Return the error that writing more to a failed scratch file gives, such as a full disk or a file size limit."""
    try:
        with scratch.open('ab') as file:
            file.write(os.urandom(_PROBE_BYTES))  # zeros would take no space on a file system that compresses
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        return OSError(error.errno, error.strerror, str(scratch))
    # The library may have freed the space by now, by deleting temporary files of its own.
    return OSError(errno.ENOSPC, f'The disk may be full ({reason})', str(scratch))
