"""Choosing the parts of the benchmark or the soak, and running them in processes of their own."""

import argparse
import os
import time
import traceback
from concurrent.futures import ProcessPoolExecutor


def chosen_parts(description, parts):
    """The names given on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(parts)}")
    names = parser.parse_args().parts
    if unknown := [name for name in names if name not in parts]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(parts)}")
    return [name for name in parts if name in names or not names]


def run_part(name, part, niceness, delay_s):
    os.nice(niceness)
    time.sleep(delay_s)
    began = time.monotonic()
    try:
        return part()
    except Exception:  # shown at once, and the other parts go on
        traceback.print_exc()
        return None
    finally:
        print(f"({name} took {time.monotonic() - began:.0f} s)", flush=True)


def run_together(parts, niceness=None, stagger_s=0):
    """Each part's result by name, or None for one that raised. They start `stagger_s` apart."""
    niceness = niceness or {}
    with ProcessPoolExecutor(len(parts)) as pool:
        running = {
            name: pool.submit(run_part, name, part, niceness.get(name, 0), turn * stagger_s)
            for turn, (name, part) in enumerate(parts.items())
        }
    return {name: future.result() for name, future in running.items()}
