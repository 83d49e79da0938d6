"""Finding the Linux control groups that limit this process, as Docker, Kubernetes and Slurm set them up."""

from pathlib import Path

GROUPS, MOUNT = Path('/proc/self/cgroup'), Path('/sys/fs/cgroup')


def read_words(path: Path) -> list[str]:
    """Return the words of a cgroup's file, or none if it cannot be read."""
    try:
        return path.read_text('utf-8', 'replace').split()
    except OSError:
        return []


def list_cgroups(controller: str, groups: Path, mount: Path) -> list[Path]:
    """List the folders of this process's cgroups and of all their parents, in v2 and in v1's ``controller``.

    Not all need exist: a container may have its own group mounted as the root, and still see the host's path.
    """
    try:
        lines = groups.read_text('utf-8', 'surrogateescape').splitlines()
    except OSError:
        return []
    folders = []
    for line in lines:
        _, controllers, path = line.split(':', 2)
        if not controllers or controller in controllers.split(','):
            group = Path(path.lstrip('/'))
            folders += [mount / controllers / folder for folder in (group, *group.parents)]
    return folders
