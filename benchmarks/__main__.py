"""`python -m benchmarks`, and `python -m benchmarks device`."""

import sys

if __name__ == "__main__":
    # Parted before any import: the sections need the peers' packages, and turn on 64-bit mode.
    if next((word for word in sys.argv[1:] if word != "--quick"), None) == "device":
        from benchmarks.device.command import main
    else:
        from benchmarks.command import main
    sys.exit(main())
