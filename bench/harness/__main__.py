"""The command line."""

import argparse
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from harness import BenchError
from harness.baseline import compare
from harness.machine import floor_ms, isolated, survey
from harness.plan import Plan, Sizes
from harness.report import Report, Row
from harness.suites import DEFAULT_SUITES, SLOW_SUITES, SUITES
from harness.systems import System

FAILURES = (BenchError, OSError, subprocess.TimeoutExpired)


def add_number(
    parser: argparse.ArgumentParser, flag: str, meaning: str, default: int, least: int, most: int
) -> None:
    def number(text: str) -> int:
        if not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(f"must be from {least} to {most}")
        return int(text)

    described = f"{meaning} (default: {default})"
    parser.add_argument(flag, type=number, default=default, metavar="N", help=described)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Benchmark Torpor beside workerd and Restate, all durable.",
        epilog="TORPOR_BIN names a torpor binary to use in place of the release build.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    suites = f"{', '.join(SUITES)} (default: all but {' and '.join(SLOW_SUITES)})"
    add("suites", nargs="*", metavar="SUITE", help=suites)
    add_number(parser, "--seconds", "length of each load", 5, 1, 60)
    add_number(parser, "--runs", "governance: the longer list of runs", 30_000, 1_000, 10**7)
    add_number(parser, "--actors", "scale: the larger number of actors", 10**6, 1_000, 10**7)
    add_number(parser, "--soak-seconds", "soak: its length", 600, 9, 3_600)
    add("--baseline", type=Path, metavar="DIR", help="compare with the checkout in DIR, not peers")
    add_number(parser, "--rounds", "baseline: how often each is measured", 3, 1, 25)
    add("--json", action="store_true", help="print the report as JSON")
    add("--only", action="append", choices=list(map(str, System)), help="may be repeated")
    add("--no-build", action="store_true", help="use the binary and examples as last built")
    # These tell scripts/bench what to install and build.
    add("--list-systems", action="store_true", help=argparse.SUPPRESS)
    add("--list-suites", action="store_true", help=argparse.SUPPRESS)

    arguments = parser.parse_intermixed_args()
    for suite in arguments.suites:
        if suite not in SUITES:
            parser.error(f"no suite is named {suite!r}; choose from {', '.join(SUITES)}")
    return arguments


def complain(what: str, error: Exception) -> None:
    print(f"{what}: {error}", *getattr(error, "__notes__", ()), sep="\n  ", file=sys.stderr)


def measure(names: Iterable[str], plan: Plan) -> dict[str, list[Row]]:
    """The rows of each suite that passes its checks. One that fails costs the others nothing."""
    suites = {}
    for name in names:
        began = time.monotonic()
        try:
            suites[name] = SUITES[name](plan)
        except FAILURES as error:
            complain(f"bench: {name} failed", error)
        else:
            print(f"bench: {name} took {time.monotonic() - began:.0f} s", file=sys.stderr)
    return suites


def compare_with_baseline(arguments: argparse.Namespace, names: Iterable[str]) -> int:
    flags = [f"--seconds={arguments.seconds}", f"--runs={arguments.runs}"]
    flags += [f"--actors={arguments.actors}", f"--soak-seconds={arguments.soak_seconds}"]
    flags += ["--no-build"] if arguments.no_build else []
    try:
        print(compare(arguments.baseline.absolute(), names, arguments.rounds, flags))
    except FAILURES as error:
        complain("bench", error)
        return 1
    return 0


def main() -> int:
    arguments = parse_arguments()
    systems = [system for system in System if not arguments.only or system in arguments.only]
    names = dict.fromkeys(arguments.suites or DEFAULT_SUITES)
    if arguments.list_systems or arguments.list_suites:
        print(*(systems if arguments.list_systems else names))
        return 0
    if arguments.baseline:
        return compare_with_baseline(arguments, names)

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

    sizes = Sizes(arguments.runs, arguments.actors, arguments.soak_seconds)
    plan = Plan(systems, arguments.seconds, sizes)
    try:
        machine = survey(systems)
        floors = {"before": floor_ms()}
        suites = measure(names, plan)
        floors["after"] = floor_ms()
    except FAILURES as error:
        complain("bench", error)
        return 1
    except KeyboardInterrupt:
        return 130

    failed = [name for name in names if name not in suites]
    report = Report(machine, floors, plan.seconds, systems, suites, failed)
    print(report.as_json() if arguments.json else report.as_text())
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
