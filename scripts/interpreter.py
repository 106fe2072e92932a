"""Finds a Python that is new enough. This file and the scripts that import it keep to syntax that any Python reads."""

import os
import signal
import subprocess
import sys

OLDEST = (3, 11)
# Tried in this order. The newest comes last, since it is the last to get wheels.
_VERSIONS = ("3.13", "3.12", "3.11", "3.14")
# A virtual environment may be about to be emptied, so it answers for the Python that it was made from.
_REPORT = "import sys; assert {}; sys.stdout.buffer.write(sys._base_executable.encode(sys.getfilesystemencoding()))"


def _path(command, condition, **variables):
    """Of the Python that the command starts, if that meets the condition."""
    try:
        with open(os.devnull, "r+b") as nowhere:
            command, variables = command + ["-c", _REPORT.format(condition)], dict(os.environ, **variables)
            path = subprocess.check_output(command, stdin=nowhere, stderr=nowhere, env=variables)
    except (OSError, subprocess.CalledProcessError):
        return None
    return path.decode(sys.getfilesystemencoding())


def of_version(version):
    """The path of a Python such as "3.13", or None. A shim of pyenv's starts only the version that it is told to."""
    condition = "sys.version.startswith('{}.')".format(version)
    named = ["py", "-" + version] if os.name == "nt" else ["python" + version]
    return _path([os.environ.get("PYTHON") or sys.executable], condition) or _path(
        named, condition, PYENV_VERSION=version
    )


def find():
    """The path of a Python that is new enough, or None. PYTHON, if set, is the only one tried."""
    condition = "sys.version_info >= {}".format(OLDEST)
    if os.environ.get("PYTHON"):
        return _path([os.environ["PYTHON"]], condition)
    usual = _path([sys.executable], condition) or _path(["python3"], condition)
    return usual or next((path for path in map(of_version, _VERSIONS) if path), None)


def require():
    """The path of a Python that is new enough. Without one, the script ends."""
    path = find()
    if path is not None:
        return path
    needs = "jaxstage needs Python {}.{} or newer".format(*OLDEST)
    if os.environ.get("PYTHON"):
        sys.exit("{}, and PYTHON={} is not one. Change it or unset it.".format(needs, os.environ["PYTHON"]))
    sys.exit("{}, and this is {}.{}. Install one, or set PYTHON to its path.".format(needs, *sys.version_info[:2]))


def become(command):
    """Go on as that command, so that it gets Ctrl-C and gives the exit code."""
    sys.stdout.flush()
    if os.name != "nt":
        os.execvp(command[0], command)
    # On Windows, exec would hand the prompt back at once. The console sends Ctrl-C to the child too.
    signal.signal(signal.SIGINT, lambda *_: None)
    sys.exit(subprocess.call(command))


def upgrade():
    """Start the script again under a newer Python, if this one is too old."""
    if sys.version_info < OLDEST:
        become([require()] + sys.argv)
