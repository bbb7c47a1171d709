"""The command line."""

import argparse
import resource
import signal
import subprocess
import sys

from harness import BenchError
from harness.machine import floor_ms, isolated, survey
from harness.plan import Plan
from harness.report import Report
from harness.suites import SUITES
from harness.systems import System

MAX_SECONDS = 60


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Benchmark Torpor beside workerd and Restate, all durable.",
        epilog="TORPOR_BIN names a torpor binary to use in place of the release build.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"{', '.join(SUITES)} (default: all)")
    add("--seconds", type=int, default=5, metavar="N", help="length of each load (default: 5)")
    add("--json", action="store_true", help="print the report as JSON")
    add("--only", action="append", choices=list(map(str, System)), help="may be repeated")
    add("--no-build", action="store_true", help="use the binary and examples as last built")
    # Tells scripts/bench what to install and build.
    add("--list-systems", action="store_true", help=argparse.SUPPRESS)

    arguments = parser.parse_intermixed_args()
    for suite in arguments.suites:
        if suite not in SUITES:
            parser.error(f"no suite is named {suite!r}; choose from {', '.join(SUITES)}")
    if not 1 <= arguments.seconds <= MAX_SECONDS:
        parser.error(f"--seconds must be from 1 to {MAX_SECONDS}")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    systems = [system for system in System if not arguments.only or system in arguments.only]
    if arguments.list_systems:
        print(*systems)
        return 0

    if System.RESTATE in systems and not isolated():
        reason = "it looks for updates online, and no network namespace was permitted"
        print(f"bench: Restate is left out: {reason}", file=sys.stderr)
        systems.remove(System.RESTATE)
        if not systems:
            return 1

    # Unwind on these as on Ctrl-C, so that no server outlives the run.
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    # workerd holds several files open for each resident object.
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    plan = Plan(systems, arguments.seconds)
    try:
        machine = survey(systems)
        floors = {"before": floor_ms()}
        suites = {name: SUITES[name](plan) for name in dict.fromkeys(arguments.suites or SUITES)}
        floors["after"] = floor_ms()
    except (BenchError, OSError, subprocess.TimeoutExpired) as error:
        print(f"bench: {error}", *getattr(error, "__notes__", ()), sep="\n  ", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130

    report = Report(machine, floors, plan.seconds, systems, suites)
    print(report.as_json() if arguments.json else report.as_text())
    return 0


if __name__ == "__main__":
    sys.exit(main())
