"""Records a release, for the tests in this folder to hold later work to.

From the repository's root, with the release checked out beside it:

    git worktree add ../release 6d241bd
    PYTHONPATH=../release:. python tests/release/record.py

It writes recorded/VERSION. Run it again only to pin more calls, never to make a failing test pass.
"""

import json
import shutil
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import xarray as xr

import jaxstage as js
from tests.release import calls, describe

HERE = Path(__file__).resolve().parent
LINE_LENGTH = 120


def as_json(value, indent=""):
    """JSON with short entries on one line each, so that it reads and diffs well."""
    flat = json.dumps(value)
    if not isinstance(value, dict) or len(indent + flat) <= LINE_LENGTH:
        return flat
    entries = [f"{indent} {json.dumps(key)}: {as_json(item, indent + ' ')}" for key, item in value.items()]
    return "{\n" + ",\n".join(entries) + f"\n{indent}}}"


def cut_short(store):
    """Leave a store as a killed scan does: with one chunk finished, one that lacks only its status, and no others.

    A real kill leaves the same files, but a different choice of them each time.
    """
    for chunks in store.glob("*/c"):
        name = chunks.parent.name
        if name in xr.open_zarr(store).data_vars:
            kept = ("0",) if name == "status" else ("0", "1")
            for row in chunks.iterdir():
                if row.name not in kept:
                    shutil.rmtree(row)
    pending = js.labels(xr.open_zarr(store).status) == "pending"
    if pending[0].any() or not pending[1:].all():
        sys.exit(f"In {store.name} the members do not each have a chunk. Change its copies in calls.py.")


def write_stores(folder):
    for name, scan in calls.SCANS.items():
        scan.run(store=folder / f"{name}.zarr")
        if scan.copies:
            scan.run_repeated(store=folder / f"{name}_cut_short.zarr")
            cut_short(folder / f"{name}_cut_short.zarr")
    for name, model in calls.catalog_models().items():
        calls.start_of(model, store=folder / f"catalog_{name}.zarr")


def pack(folder, archive):
    """Owners and times are left out, since they tell only of the machine."""

    def anonymous(entry):
        entry.uid = entry.gid = entry.mtime = 0
        entry.uname = entry.gname = ""
        return entry

    with tarfile.open(archive, "w:xz") as tar:
        for store in sorted(folder.iterdir()):
            tar.add(store, store.name, filter=anonymous)


def results(scratch):
    return {
        **{name: describe.dataset(scan.run(), scan) for name, scan in calls.SCANS.items()},
        **{name: describe.fit(fit()) for name, fit in calls.FITS.items()},
        **{name: describe.arrays(call()) for name, call in calls.PURE.items()},
        "command": describe.frame(calls.table_from_the_command(scratch)),
    }


def main():
    if Path(js.__file__).resolve().parents[1] == HERE.parents[1]:
        sys.exit("This is the working tree's jaxstage. Put a checkout of the release first on PYTHONPATH.")
    warnings.simplefilter("ignore", js.JaxstageWarning)  # one scan has a member that fails
    destination = HERE / "recorded" / js.__version__
    destination.mkdir(parents=True, exist_ok=True)
    (destination / "interface.json").write_text(as_json(describe.interface()) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        (destination / "results.json").write_text(as_json(results(Path(scratch))) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        write_stores(Path(scratch))
        pack(Path(scratch), destination / "stores.tar.xz")


if __name__ == "__main__":
    main()
