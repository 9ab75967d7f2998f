"""Run a command, and write its seconds and peak memory in kB to a file descriptor.

A child's peak starts at its parent's, so the parent must be as small as this script.
"""

import os
import sys
import time

if __name__ == "__main__":
    descriptor, *command = sys.argv[1:]
    started = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawnp(command[0], command, os.environ), 0)
    os.write(int(descriptor), f"{time.perf_counter() - started} {usage.ru_maxrss}".encode())
    sys.exit(status != 0)
