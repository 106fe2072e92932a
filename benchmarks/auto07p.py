"""Runs AUTO-07p, where it is installed with gfortran, on a model that is given as Fortran."""

import os
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

LIBRARY = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"
KINDS = {3: "hopf", 5: "cycle_fold", 6: "cycle_branch", 7: "flip", 8: "torus"}  # by AUTO's codes
PERIOD = 11  # the number of its parameter

# PAR(1) is followed and PAR(2) tells the members apart. The latter is read from the environment, so that one program
# serves them all.
SOURCE = """
subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit double precision (a-h, o-z)
  dimension u(ndim), icp(*), par(*), f(ndim), dfdu(ndim, *), dfdp(ndim, *)
  {rates}
end subroutine
subroutine stpnt(ndim, u, par, t)
  implicit double precision (a-h, o-z)
  dimension u(ndim), par(*)
  character(len=40) text
  call get_environment_variable("MEMBER", text)
  read (text, *) par(2)
  {start}
end subroutine
""" + "".join(f"subroutine {name}\nend subroutine\n" for name in ("bcnd", "icnd", "fopt", "pvls"))


class Point(NamedTuple):
    kind: str  # "" for a branch's end, and the like
    label: int
    at: float
    period: float


def is_installed() -> bool:
    return (LIBRARY / "main.o").exists() and shutil.which("gfortran") is not None


class Program:
    """`rates` sets f from u and par. `start` sets u and par(1) to an equilibrium, or nearly."""

    def __init__(self, folder: Path, size: int, rates: str, start: str) -> None:
        self.folder, self.size = folder, size
        (folder / "model.f90").write_text(SOURCE.format(rates=rates, start=start))
        objects = map(str, sorted(LIBRARY.glob("*.o")))
        command = ["gfortran", "-O2", "-fopenmp", "-ffree-line-length-none", "model.f90", *objects, "-o", "model"]
        subprocess.run(command, cwd=folder, check=True)

    def run(self, member: float, name: str, **constants: object) -> list[Point]:
        """One branch, whose labelled solutions are kept under `name`. To start from one, give `s=` and `IRS=`."""
        folder = self.folder / repr(float(member))
        folder.mkdir(exist_ok=True)
        settings = dict(NDIM=self.size, JAC=0, NPR=100_000, IID=0, MXBF=0, sv=name) | constants
        (folder / "fort.2").write_text("".join(f"{key}={value!r}\n" for key, value in settings.items()))
        environment = {**os.environ, "MEMBER": repr(float(member)), "OMP_NUM_THREADS": "1"}
        subprocess.run([self.folder / "model"], cwd=folder, env=environment, check=True, capture_output=True)
        rows = (line.split() for line in (folder / f"b.{name}").read_text().splitlines())
        return [
            Point(KINDS.get(abs(int(row[2])) % 10, ""), int(row[3]), float(row[4]), float(row[-1]))
            for row in rows
            if row[0] != "0" and row[3] != "0"
        ]
