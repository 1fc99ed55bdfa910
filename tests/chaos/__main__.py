"""Break a real cluster at random under load, heal it, and check Tenure's promises.

The seed fixes each lane's order of faults and each client's choices. It cannot fix the timing of real processes.
"""

import argparse
import asyncio
import pickle
import random
import shutil
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

from tests.chaos import checks
from tests.chaos.faults import LANES
from tests.chaos.run import Plan, run

# For each mechanism: the promise that must break without it, and the faults that put it to the test.
REMOVALS = {
    "fence": (checks.ONE_OWNER, 5, ("late_commit",)),
    "durability": (checks.STORED, 4, ("promote_after_stall",)),
    "dedupe": (checks.ONCE, 10, ("cut_link", "kill_gateway", "drop_clients")),
    "freshness": (checks.FRESH, 6, ("cut_link", "fail_model")),
    "privacy": (checks.PERSONAL, 4, ("drop_clients",)),
    "marks": (checks.MESSAGES, 8, ("kill_after_delivery",)),
}
KINDS = [kind for _, counts in LANES.values() for kind in counts]
SHOWN = 4  # violations of each rule


def main():
    parser = argparse.ArgumentParser("python -m tests.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=random.randrange(1_000_000))
    parser.add_argument("--faults", type=_positive, help="how many to inject (default: 300)")
    parser.add_argument("--seconds", type=_positive, default=900, help="stop injecting after this long (default: 900)")
    parser.add_argument("--only", nargs="+", choices=KINDS, default=(), metavar="KIND", help=", ".join(KINDS))
    parser.add_argument(
        "--without",
        choices=[*REMOVALS, "each"],
        help="remove a mechanism, and succeed only if the run then reports its promise broken",
    )
    parser.add_argument("--keep", action="store_true", help="keep the logs and the evidence of a run that passes")
    options = parser.parse_args()
    passed = []
    for without in REMOVALS if options.without == "each" else [options.without]:
        _, faults, only = REMOVALS.get(without, (None, 300, ()))
        plan = Plan(options.seed, options.faults or faults, options.seconds, without, tuple(options.only or only))
        passed.append(carry_out(plan, options.keep))
    return 0 if all(passed) else 1


def carry_out(plan, keep):
    folder, started = Path(tempfile.mkdtemp(prefix="tenure-chaos-")), time.monotonic()
    title = f"seed {plan.seed}" + (f", without {plan.without}" if plan.without else "")
    _say(f"Chaos: {title}, {plan.faults} faults, in {folder}")
    outcome = asyncio.run(run(plan, folder, _say))
    faults = outcome.evidence.faults
    _say(f"Faults: {len(faults)} ({_listed(Counter(fault.kind for fault in faults))})")
    _say(f"Work: {_listed(outcome.work)}")
    by_rule = defaultdict(list)
    for violation in outcome.violations:
        by_rule[violation.promise, violation.rule].append(violation.detail)
    for (promise, rule), details in by_rule.items():
        _say(f'Violated "{promise}", {len(details)} times: {rule.replace("_", " ")}')
        _say("\n".join(f"    {detail}" for detail in details[:SHOWN]))
    if plan.without:
        promise = REMOVALS[plan.without][0]
        passed = any(violation.promise == promise for violation in outcome.violations)
        verdict = f'the run {"reported" if passed else "did not report"} "{promise}" broken'
    else:
        passed = not outcome.violations and not outcome.shortfalls
        verdict = f"{len(outcome.violations)} violations of {len(checks.RULES)} rules"
        verdict += f"; too little was done: {', '.join(outcome.shortfalls)}" if outcome.shortfalls else ""
    _say(f"{'PASSED' if passed else 'FAILED'}: {title}, {time.monotonic() - started:.0f} s, {verdict}")
    if passed and not keep:
        shutil.rmtree(folder)
    else:
        (folder / "evidence.pickle").write_bytes(pickle.dumps(outcome.evidence))
        _say(f"The logs and evidence.pickle are in {folder}")
    return passed


def _positive(text):
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return number


def _listed(counts):
    return ", ".join(f"{count} {name}" for name, count in sorted(counts.items()))


def _say(line):
    print(line, flush=True)


if __name__ == "__main__":
    sys.exit(main())
