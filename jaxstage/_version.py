import time

__version__ = "0.2.0"
IMPORTED_AT = time.time()  # a source file that changes after this may differ from the code that runs
