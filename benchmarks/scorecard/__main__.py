"""Run about 160 cheap problems with exact answers, and compare them with the committed baseline.

It exits with status 1 if a figure is worse than the baseline's by more than chance.
"""

import argparse
import secrets
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks import study
from benchmarks.scorecard import running, screen
from benchmarks.scorecard.baseline import Baseline
from benchmarks.scorecard.screen import Card
from benchmarks.scorecard.switches import MECHANISMS, PLANTED

LAST_RUN = study.RESULTS / "scorecard.jsonl"
_FRESH_DRAWS = range(1000, 1_000_000)  # The baseline's own draws may have the lower numbers.


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scorecard", description=__doc__)
    add = parser.add_argument
    problems = parser.add_mutually_exclusive_group().add_argument
    problems("--fresh", action="store_true", help="draw problems that nobody has seen")
    problems("--draw", type=int, default=running.FIXED_DRAW, help="repeat the draw of this number")
    add("--families", nargs="+", choices=running.FAMILIES, metavar="NAME", help="run only these")
    add("--each", action="store_true", help="also print a line for each problem")
    add("--workers", type=int, default=2, help="the number of processes, each with one thread")
    action = parser.add_mutually_exclusive_group().add_argument
    action("--off", nargs="+", choices=MECHANISMS, metavar="NAME", help="switch off mechanisms")
    action("--plant", nargs=1, choices=PLANTED, help="plant a fault, which should be noticed")
    action(
        "--ablate",
        nargs="*",
        choices=MECHANISMS,
        metavar="NAME",
        help=f"measure what each of these mechanisms buys; by default all: {', '.join(MECHANISMS)}",
    )
    action(
        "--accept", action="store_true", help="run nothing, and add the last run to the baseline"
    )
    return parser.parse_args()


def _accept() -> None:
    last, baseline = Baseline.read(LAST_RUN), Baseline.read()
    if not last.commits:
        sys.exit("There is no run to accept. Run the scorecard first, without --off or --plant.")
    for key, by_draw in last.outcomes.items():
        baseline.outcomes.setdefault(key, {}).update(by_draw)
    baseline.commits |= last.commits
    baseline.write()
    print(f"The baseline now holds the draws {', '.join(map(str, sorted(baseline.commits)))}.")


def _ablate(args: argparse.Namespace, draw: int, pool: ProcessPoolExecutor) -> None:
    baseline = Baseline.read()
    families = {k: args.families or MECHANISMS[k].families for k in args.ablate or MECHANISMS}
    cases = {name: running.cases_of(own, draw, (name,)) for name, own in families.items()}
    outcomes = running.run_all([case for own in cases.values() for case in own], pool)
    print(screen.ablation_header())
    for name, own in cases.items():
        card = Card({case: outcomes[case] for case in own}, baseline)
        print(screen.ablation_line(name, card, families[name]))


def _score(args: argparse.Namespace, draw: int, pool: ProcessPoolExecutor) -> bool:
    """Print the scorecard, and return whether it passes."""
    switches = tuple(args.off or args.plant or ())
    cases = running.cases_of(args.families or running.FAMILIES, draw, switches)
    card = Card(running.run_all(cases, pool), Baseline.read())
    LAST_RUN.parent.mkdir(exist_ok=True)
    last = Baseline()
    last.add({} if switches else card.outcomes)
    last.write(LAST_RUN)

    problems = "The fixed problems" if draw == running.FIXED_DRAW else f"Draw {draw}"
    commits = " and ".join(sorted(set(card.baseline.commits.values()))) or "no commit"
    print(*card.each() if args.each else (), sep="\n", end="\n" * args.each)
    print(f"{problems}, beside the baseline of {commits}.", *card.table(), *card.news(), sep="\n")
    if card.worse:
        print(f"FAILED. These are worse by more than chance: {'; '.join(card.worse)}.")
    elif card.errors:
        print(f"FAILED. {len(card.errors)} of the generated problems raised an error.")
    elif not card.pairs(running.FAMILIES):
        print("FAILED. The baseline has none of these problems. Add them with --accept.")
    else:
        print("Passed. No figure is worse than the baseline's by more than chance.")
        return True
    return False


def main() -> None:
    args = _arguments()
    if args.accept:
        return _accept()
    draw = secrets.choice(_FRESH_DRAWS) if args.fresh else args.draw
    with running.workers(args.workers) as pool:
        if args.ablate is not None:
            _ablate(args, draw, pool)
        elif not _score(args, draw, pool):
            sys.exit(1)


if __name__ == "__main__":
    main()
