"""Run the device benchmark, or others by name. The first must not wait for, or need, all that the others import."""

import sys

if __name__ == "__main__":
    if sys.argv[1:2] == ["device"]:
        from experiments.device.command import main

        sys.exit(main(sys.argv[2:]))

    from experiments.benchmarks import suite

    sys.exit(suite.main(sys.argv[1:]))
