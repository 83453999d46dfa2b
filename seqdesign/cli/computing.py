"""The commands that load a model file."""

import contextlib
import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import seqdesign as sd
from seqdesign.cli import sheets, tables
from seqdesign.cli.bookkeeping import assignments, check_output
from seqdesign.cli.model_file import load
from seqdesign.cli.notation import Notation
from seqdesign.errors import CampaignFileError, InputError, check_choice
from seqdesign.simulators.executors import executor_for

METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "monte-carlo": ("MonteCarlo", {}),
    "sobol": ("MonteCarlo", {"sobol": True}),
    "form": ("FORM", {}),
    "sorm": ("FORM", {"second_order": True}),
    "importance-sampling": ("ImportanceSampling", {}),
    "subset-simulation": ("SubsetSimulation", {}),
    "cross-entropy": ("CrossEntropy", {}),
    "hybrid": ("Hybrid", {}),
    "mfce": ("MFCE", {}),
    "mfis": ("MFIS", {}),
    "surrogate-only": ("SurrogateOnly", {}),
}


@contextlib.contextmanager
def _user_code(args: Namespace) -> Iterator[dict[str, Any]]:
    """Load the model file. What it or its solvers print goes to standard error, clear of ours."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield load(args.model)
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _campaign(
    args: Namespace, names: dict[str, Any], create: bool = False, keep_seed: bool = False
) -> "sd.Campaign":
    if not create and not args.campaign.exists():
        raise CampaignFileError(
            f"There is no campaign file {args.campaign}. Start one with run or ask."
        )
    seed = None if keep_seed else args.seed
    return sd.Campaign(
        names["model"], names["quantity"], seed=seed, path=args.campaign, stop=names.get("stop")
    )


def _method(args: Namespace, names: dict[str, Any]) -> Any:
    if args.method is None:
        if args.samples is not None:
            raise InputError("--samples needs --method.")
        return names.get("method")
    spelled = {key.replace("-", ""): key for key in METHODS}
    chosen = spelled.get(args.method.lower().replace("-", "").replace("_", ""), args.method)
    check_choice("--method", chosen, METHODS)
    name, options = METHODS[chosen]
    kind = getattr(sd, name)
    if args.samples is not None and "samples" not in {field.name for field in fields(kind)}:
        raise InputError(f"{chosen} draws no samples, so --samples does not apply.")
    return kind(**options, **({} if args.samples is None else {"samples": args.samples}))


def _print(args: Namespace, result: Any) -> None:
    print(json.dumps(result.to_dict(), indent=2) if args.json else result)


def run(args: Namespace) -> None:
    with _user_code(args) as names, executor_for(args.workers, args.scheduler) as executor:
        budget = None if args.budget is None else sd.Budget(experiments=args.budget)
        campaign, workers = (
            _campaign(args, names, create=True),
            args.workers if args.scheduler else None,
        )
        stop = None if budget is None else campaign._stop._recounted(args.budget) | budget
        result = campaign.run(stop, executor=executor, workers=workers)
    _print(args, result)


def ask(args: Namespace) -> None:
    if args.out is not None:
        tables.check_writable(args.out)
        if args.out.exists():
            raise InputError(f"{args.out} exists, and may hold results. Choose another name.")
    with _user_code(args) as names:
        campaign = _campaign(args, names, create=True)
        result = campaign.result()
        requests = campaign.ask(args.n) if args.force or not result.stopped_by else []
    if not requests:
        message = f"{result}\nNothing was requested. To ask anyway, add --force."
        print(message, file=sys.stderr if args.json else sys.stdout)
    if args.json:
        print(json.dumps([request.to_dict() for request in requests], indent=2))
    elif requests:
        print(*requests, sep="\n")
    if args.out is not None and requests:
        tables.write(args.out, sheets.to_rows(requests))
        print(
            f"Fill in the result column, then: seqdesign tell {args.campaign} --from {args.out}",
            file=sys.stderr,
        )


def estimate(args: Namespace) -> None:
    with _user_code(args) as names, executor_for(args.workers, args.scheduler) as executor:
        design = assignments(args.fix, Notation("."))
        names["model"], method = names["model"].fix(**design), _method(args, names)
        campaign = _campaign(args, names, keep_seed=True) if args.campaign else None
        if campaign is not None and method is None:
            if args.seed is not None:
                raise InputError(
                    "A campaign's own estimate uses its own seed. Drop --seed, or give --method."
                )
            result = campaign.estimate()
        else:
            model = names["model"] if campaign is None else campaign.model
            result = sd.estimate(
                model,
                names["quantity"],
                method,
                seed=args.seed or 0,
                executor=executor,
                budget=args.budget,
            )
    _print(args, result)


def value(args: Namespace) -> None:
    with _user_code(args) as names:
        rows = _campaign(args, names, keep_seed=True).value_of_information()
    if args.json:
        print(json.dumps(rows, indent=2))
        return
    width = max((len(row["label"]) for row in rows), default=0) + 10
    print(f"{'experiment':<{width}}{'cost':>10}{'removes':>10}{'per cost':>10}")
    for row in rows:
        print(
            f"{row['label']:<{width}}{row['cost']:>10.4g}{row['gain']:>10.1%}{row['gain_per_cost']:>10.2%}"
        )


def minimize(args: Namespace) -> None:
    with _user_code(args) as names, executor_for(args.workers, args.scheduler) as executor:
        result = sd.minimize(
            names["model"],
            names["quantity"],
            method=_method(args, names),
            constraints=names.get("constraints", ()),
            start=names.get("start"),
            optimizer=args.optimizer,
            designs=args.designs,
            seed=args.seed or 0,
            executor=executor,
            budget=args.budget,
        )
    _print(args, result)


def report(args: Namespace) -> None:
    from seqdesign.report.page import render

    check_output(args.out, args.model, args.campaign)
    with _user_code(args) as names:
        page = render(_campaign(args, names, keep_seed=True), args.model.stem)
    args.out.write_text(page, encoding="utf-8")
    print(f"Wrote {args.out}.")
