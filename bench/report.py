"""The results as Markdown and as JSON."""

import datetime
import os
import platform
import subprocess
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path
from statistics import median
from typing import Any

import psutil

from bench.finding import TIMES, Finding, number, spread
from bench.servers import HERE, TITLES, package_version
from bench.workloads import GIVE_UP, TARGETS, Plan, Round, Rounds, Workload
from tenure_deploy.postgres.binaries import find_binaries

ROLES = ("gateway", "worker", "PostgreSQL", "supervisor")
NOISY = 0.15  # cores used by the rest of the machine


@dataclass
class Results:
    plan: Plan
    command: str
    setting: dict[str, str]
    rounds: Rounds = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def headline(self, workload: Workload, server: str) -> list[float]:
        return [each.figure(workload.unit) for each in self.rounds.get(workload, {}).get(server, [])]

    def ratios(self) -> list[dict[str, Any]]:
        ratios = []
        for workload, peer, target in TARGETS:
            if (ours := self.headline(workload, "tenure")) and (theirs := self.headline(workload, peer)):
                ratio, bound = median(ours) / median(theirs), "at most" if workload.unit == "p50 ms" else "at least"
                met = ratio <= target if bound == "at most" else ratio >= target
                entry = {"workload": workload.name, "unit": workload.unit, "peer": peer}
                ratios.append(entry | {"ratio": ratio, "bound": bound, "target": target, "met": met})
        return ratios


def describe_machine(stolen: float) -> dict[str, str]:
    """`stolen` is the share of the CPU that a virtual machine's host took during the run."""
    info = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.partition(":")[2].strip() for line in info if line.startswith("model name")), platform.machine())
    memory = psutil.virtual_memory().total / 2**30
    python = ", ".join(f"{name} {version(name)}" for name in ("uvloop", "websockets", "asyncpg", "anthropic"))
    node = [f"{name} {found}" for name in ("ws", "miniflare", "workerd") if (found := package_version(name))]
    return {
        "Date": datetime.datetime.now(datetime.UTC).date().isoformat(),
        "Machine": f"{model}, {len(os.sched_getaffinity(0))} cores, {memory:.0f} GiB, Linux {platform.release()}",
        "CPU steal": f"{stolen:.1%}",
        "Tenure": f"{version('tenure')} {_output('git', 'describe', '--always', '--dirty')}".strip(),
        "Python": f"{platform.python_version()}, {python}",
        "PostgreSQL": f"{_output(find_binaries(None) / 'postgres', '--version').split()[-1]}, fsync on",
        "Node": ", ".join([_output("node", "--version").removeprefix("v"), *node]),
    }


def as_json(results: Results) -> dict[str, Any]:
    plan = results.plan
    return {
        "command": results.command,
        "setting": results.setting,
        "plan": {"rounds": plan.rounds, "seconds": plan.seconds, "warm_up": plan.warm_up, "flags": plan.launcher.flags},
        "workloads": [asdict(workload) | {"rounds": rounds} for workload, rounds in results.rounds.items()],
        "ratios": results.ratios(),
        "growth": [asdict(finding) | {"met": finding.met} for finding in results.findings],
        "failures": results.failures,
    }


def as_markdown(results: Results) -> str:
    plan = results.plan
    closed = {workload: rounds for workload, rounds in results.rounds.items() if not workload.rate}
    paced = {workload: rounds for workload, rounds in results.rounds.items() if workload.rate}
    sections = [
        _table("Setting", "", ["", ""], [("Command", f"`{results.command}`"), *results.setting.items()]),
        _by_server(
            "Closed loop",
            f"Each writer sends a 100-byte `set` and waits for its ack. Median (lowest to highest) of {plan.rounds} "
            f"interleaved rounds of {plan.seconds:g} s, each after {plan.warm_up:g} s of warm-up.",
            closed,
            lambda workload, rounds: spread([each.figure(workload.unit) for each in rounds]),
            lambda workload: f"{workload.name}: {workload.about}, {workload.unit}",
        ),
        _table("Targets", "", ["Workload", "Tenure over", "Measured", "Target", "Met"], map(_ratio, results.ratios())),
        _by_server(
            "Fixed arrival rates",
            f"p50 / p99 in ms, from when each action was due to its ack. Medians of {plan.rounds} rounds of "
            f"{plan.seconds / 2:g} s, with the range of p99. A round is overloaded once an ack takes {GIVE_UP:g} s.",
            paced,
            lambda _, rounds: _latency(rounds),
            lambda workload: f"{workload.name.partition('@')[0]}, {workload.rate:,g} actions/s",
        ),
        _by_server(
            "CPU per action",
            "Microseconds over all of a server's processes, PostgreSQL included.",
            results.rounds,
            lambda _, rounds: _median(rounds, Round.cost),
        ),
        _table("Tenure's CPU per action", "Microseconds.", ["Workload", *ROLES], _breakdown(results.rounds)),
        _by_server(
            "Load generator",
            "Its CPU as a percentage of one core. It is a single thread, so near 100 it would be the limit.",
            closed,
            lambda _, rounds: f"{median(each.cores(each.generator_cpu) for each in rounds):.0%}",
        ),
        _table(
            "Growth and memory", "", ["", "Measured", "At most", "Met", "Detail"], map(finding_row, results.findings)
        ),
        _table("Failures", "", ["What failed"], ([" ".join(failure.split())] for failure in results.failures)),
        _noise(results.rounds),
    ]
    return "\n\n".join(filter(None, sections))


def finding_row(finding: Finding) -> list[str]:
    limit = "" if finding.at_most is None else f"{finding.at_most:g}{finding.unit}"
    return [finding.what, number(finding.value) + finding.unit, limit, _verdict(finding.met), finding.detail]


def _ratio(ratio: dict[str, Any]) -> list[str]:
    measured, target = f"{ratio['ratio']:.2f}{TIMES}", f"{ratio['bound']} {ratio['target']:g}{TIMES}"
    return [f"{ratio['workload']}, {ratio['unit']}", TITLES[ratio["peer"]], measured, target, _verdict(ratio["met"])]


def _verdict(met: bool | None) -> str:
    return {True: "yes", False: "**no**", None: ""}[met]


def _median(rounds: Sequence[Round], read: Callable[[Round], float]) -> str:
    values = [read(each) for each in rounds if not each.overloaded]
    return number(median(values)) if values else "overloaded"


def _latency(rounds: Sequence[Round]) -> str:
    if overloaded := sum(each.overloaded for each in rounds):
        return f"overloaded in {overloaded} of {len(rounds)}"
    return f"{_median(rounds, lambda each: each.p50)} / {spread([each.p99 for each in rounds])}"


def _breakdown(all_rounds: Rounds) -> Iterable[list[str]]:
    for workload, by_server in all_rounds.items():
        if rounds := [each for each in by_server.get("tenure", []) if not each.overloaded]:
            yield [workload.name, *(number(round(median(each.cost(role) for each in rounds), 1)) for role in ROLES)]


def _noise(all_rounds: Rounds) -> str:
    others = [
        each.cores(each.other_cpu) for servers in all_rounds.values() for rounds in servers.values() for each in rounds
    ]
    if not others or median(others) < NOISY:
        return ""
    return f"**The machine was not quiet:** other processes used {median(others):.0%} of a core in the median round."


def _by_server(
    title: str,
    note: str,
    all_rounds: Rounds,
    cell: Callable[[Workload, list[Round]], str],
    label: Callable[[Workload], str] = lambda workload: workload.name,
) -> str:
    rows = [
        [label(workload), *(cell(workload, rounds) if rounds else "failed" for rounds in by_server.values())]
        for workload, by_server in all_rounds.items()
    ]
    return _table(title, note, ["Workload", *(TITLES[name] for name in next(iter(all_rounds.values()), {}))], rows)


def _table(title: str, note: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    if not (lines := [f"| {' | '.join(row)} |" for row in rows]):
        return ""
    table = "\n".join([f"| {' | '.join(header)} |", "|" + "---|" * len(header), *lines])
    return "\n\n".join(filter(None, [f"### {title}", note, table]))


def _output(*command: str | Path) -> str:
    try:
        return subprocess.run(command, cwd=HERE, capture_output=True, text=True).stdout.strip()
    except FileNotFoundError:
        return ""
