import importlib
import os
import sys
import time

NAMES = (
    "odes",
    "stiff",
    "events",
    "features",
    "maps",
    "scaling",
    "equilibria",
    "sizes",
    "diagrams",
    "attractors",
    "cycles",
    "ages",
    "fits",
    "stores",
    "tables",
    "commands",
    "first_answers",
    "gpu",
)

os.environ["JAXSTAGE_CACHE"] = "off"  # a first call compiles, unless a benchmark gives it a cache of its own
for name in sys.argv[1:] or NAMES:
    if name not in NAMES:
        sys.exit(f"Unknown benchmark {name!r}. The choices are: {', '.join(NAMES)}.")
    began = time.monotonic()
    importlib.import_module(f"benchmarks.{name}").run()
    print(f"({name} took {time.monotonic() - began:.0f} s)\n", flush=True)
