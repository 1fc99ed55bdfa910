"""Measure Tenure. Progress goes to stderr and Markdown tables to stdout.

The exit code is 1 if a measurement failed or a server lost a message. A missed target is only reported.
"""

import argparse
import asyncio
import math
import resource
import shlex
import shutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import msgspec
import psutil

from bench import chart, growth, report, streams
from bench.crowd import BenchError
from bench.servers import RESULTS, TITLES, Launcher
from bench.workloads import CLOSED, PACED, Plan, Workload, compare

MEASUREMENTS = {"streams": streams.beside_a_relay, **growth.MEASUREMENTS}
GROUPS: dict[str, Sequence[Workload | str]] = {
    "closed": CLOSED,
    "rates": PACED,
    "streams": ["streams"],
    "growth": list(growth.MEASUREMENTS),
}
CHOICES = f"""what to run:
  closed    {" ".join(workload.name for workload in CLOSED)}
  rates     {" ".join(workload.name for workload in PACED)}, or any WORKLOAD@ACTIONS_A_SECOND
  streams   model replies, beside a plain relay
  growth    {" ".join(growth.MEASUREMENTS)}

examples:
  python -m bench --chart docs/performance.svg
  python -m bench hot --servers tenure --rounds 1 --seconds 3
  python -m bench many --servers tenure --seconds 30 --pids --flags="--workers 1"
"""


def choose(name: str) -> Sequence[Workload | str]:
    if name in GROUPS or name in MEASUREMENTS:
        return GROUPS.get(name, [name])
    base, paced, rate = name.partition("@")
    for workload in CLOSED:
        if workload.name == base:
            return [workload.at(positive(rate)) if paced else workload]
    raise argparse.ArgumentTypeError(f"there is no {name!r}; --help lists the names")


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
    return float(text)


def server_names(text: str) -> list[str]:
    names = list(dict.fromkeys(text.split(",")))
    if not set(names) <= TITLES.keys():
        raise argparse.ArgumentTypeError(f"choose among {', '.join(TITLES)}")
    return names


def read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m bench", description=__doc__, epilog=CHOICES, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("what", nargs="*", type=choose, help="groups or single measurements, listed below (default: all)")
    add("--servers", type=server_names, default=list(TITLES), help=f"default: {','.join(TITLES)}")
    add("--rounds", type=int, default=3, help="default: 3")
    add("--seconds", type=positive, default=4.0, help="of a round; half as many at a fixed rate (default: 4)")
    add("--warm-up", type=positive, default=1.0, help="seconds before each round (default: 1)")
    add("--flags", type=shlex.split, default=[], help='more flags for `tenure up`, as --flags="--workers 1"')
    add("--pids", action="store_true", help="print each server's processes, for a profiler")
    add("--json", type=Path, default=RESULTS / "results.json", help="default: bench/results/results.json")
    add("--chart", type=Path, default=RESULTS / "chart.svg", help="default: bench/results/chart.svg")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be at least 1")
    if sys.platform != "linux" or not shutil.which("node"):
        parser.error("the benchmark needs Linux and Node 20 or later")
    return options


async def measure(options: argparse.Namespace) -> report.Results:
    chosen = list(dict.fromkeys(item for group in options.what or GROUPS.values() for item in group))
    plan = Plan(Launcher(options.flags, options.pids), options.rounds, options.seconds, options.warm_up)
    results = report.Results(plan, shlex.join(["python", "-m", "bench", *sys.argv[1:]]), {})
    cpu_before = psutil.cpu_times()
    if workloads := [item for item in chosen if isinstance(item, Workload)]:
        results.rounds = await compare(workloads, options.servers, plan, results.failures)
    for name in (item for item in chosen if isinstance(item, str)):
        began = time.monotonic()
        print(name, file=sys.stderr)
        try:
            async for finding in MEASUREMENTS[name](plan):
                results.findings.append(finding)
                print("  " + " | ".join(report.finding_row(finding)), file=sys.stderr)
        except Exception as error:  # whatever it is, the other measurements are still worth having
            results.failures.append(f"{name}: {error if isinstance(error, BenchError) else repr(error)}")
            print(f"  FAILED: {results.failures[-1]}", file=sys.stderr)
        print(f"  took {time.monotonic() - began:.0f} s", file=sys.stderr)
    cpu = psutil.cpu_times()
    results.setting = report.describe_machine((cpu.steal - cpu_before.steal) / max(1, sum(cpu) - sum(cpu_before)))
    return results


def write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    print(f"Wrote {path}", file=sys.stderr)


def main() -> int:
    options = read_options()
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    try:
        results = asyncio.run(measure(options))
    except (BenchError, AssertionError) as error:
        print(error, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    print(report.as_markdown(results))
    write(options.json, msgspec.json.format(msgspec.json.encode(report.as_json(results))))
    if picture := chart.draw(results):
        write(options.chart, picture.encode())
    return 1 if results.failures else 0


if __name__ == "__main__":
    sys.exit(main())
