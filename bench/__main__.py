import argparse
import ast
import importlib
import os
import platform
import subprocess
import sys
from pathlib import Path


def _groups():
    """Each module's `WORKLOADS`, read without importing it: imports are part of what is timed."""
    return {
        path.stem: ast.literal_eval(node.value)
        for path in sorted(Path(__file__).parent.glob("*.py"))
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "WORKLOADS"
    }


GROUPS = _groups()
HOMES = {name: group for group, names in GROUPS.items() for name in names}


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", epilog=f"Groups: {GROUPS}")
    parser.add_argument(
        "names", nargs="*", default=["studies", "waiting", "speed"], help="groups or workloads"
    )
    names = [n for name in parser.parse_args().names for n in GROUPS.get(name, [name])]
    if unknown := set(names) - set(HOMES):
        parser.error(f"unknown workloads: {', '.join(sorted(unknown))}")
    if len(names) > 1:
        # A process each, so that no workload inherits another's programs or memory.
        codes = [subprocess.call([sys.executable, "-m", "bench", name]) for name in names]
        sys.exit(max(codes))
    # Ask for GPU memory as needed: the workloads start processes of their own.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    device = jax.local_devices()[0]
    print(
        f"\n== {names[0]}: JAX {jax.__version__} on {jax.local_device_count()} "
        f"{device.device_kind}, {os.cpu_count()} {platform.machine()} cores",
        flush=True,
    )
    getattr(importlib.import_module(f"bench.{HOMES[names[0]]}"), names[0])()


if __name__ == "__main__":
    main()
