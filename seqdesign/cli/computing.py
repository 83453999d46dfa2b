"""The commands that load a model file."""

import contextlib
import itertools
import json
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

import seqdesign as sd
from seqdesign import wording
from seqdesign.campaign.campaign import loop_of
from seqdesign.campaign.choice import failures_of
from seqdesign.campaign.stopping import recounted
from seqdesign.campaign.store import Store
from seqdesign.campaign.structure import check_fit, with_results
from seqdesign.cli import tables
from seqdesign.cli.bookkeeping import assignments, check_output, print_flags
from seqdesign.cli.columns import Structure
from seqdesign.cli.labels import PURPOSE
from seqdesign.cli.model_file import user_code
from seqdesign.cli.notation import Notation
from seqdesign.cli.sheet_rows import to_rows
from seqdesign.errors import CampaignFileError, InputError, check_count, suggest
from seqdesign.estimators.method import Method
from seqdesign.graph.nodes import DesignVariable, Surrogate
from seqdesign.inference.state import State
from seqdesign.model.model import state_of, with_state
from seqdesign.optimization.sweep import usual_method
from seqdesign.simulators.local_workers import LocalWorkers
from seqdesign.storage.database import check_header

# A method is called by its class's name, in any case and with any hyphens, or by one of these.
_VARIANTS = {"sobol": ("montecarlo", {"sobol": True}), "sorm": ("form", {"second_order": True})}
_NOT_HTML = (".pdf", ".doc", ".docx", ".odt", ".md", ".tex", ".png", ".svg", ".csv", ".xlsx", ".db")
_PICTURES = (".png", ".svg", ".pdf")
_POINTS = 11  # By default, a sweep goes in tenths of the range.
# The arguments of plan_inspections that a model file may give. The first few have no default.
_TERMS = ("inspections", "failure_cost", "repair_cost", "repair", "discount", "at_most", "schedule")
_NEEDED_TERMS = 4
_CONNECTING = 10  # seconds to wait for a Dask scheduler


@contextlib.contextmanager
def _executor(args: Namespace) -> Iterator[Any]:
    """Return the executor that ``--workers`` and ``--scheduler`` ask for."""
    if args.scheduler is not None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: install seqdesign's 'dask' extra.") from None
        try:
            client = Client(args.scheduler, timeout=_CONNECTING, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {args.scheduler}: {error}") from error
        with client:
            yield client
    elif args.workers is None or args.workers == 1:
        yield None
    else:
        with contextlib.closing(LocalWorkers(args.workers)) as workers:
            yield workers


def _say(text: str) -> None:
    print(f"seqdesign: {text}", file=sys.stderr)


def _campaign(args: Namespace, names: dict[str, Any], seed: int | None = None) -> "sd.Campaign":
    campaign = sd.Campaign(
        names["model"], names["quantity"], seed=seed, path=args.campaign, stop=names.get("stop")
    )
    loop_of(campaign).made_by["file"] = args.model.name
    return campaign


def _existing(args: Namespace, names: dict[str, Any]) -> "sd.Campaign":
    """Open the campaign for a command that only looks at it."""
    check_header(args.campaign, create=False)
    campaign = _campaign(args, names)
    if loop_of(campaign).what_if:
        _say(wording.WHAT_IF)
    return campaign


def _with_record(
    args: Namespace, model: "sd.Model", method: Method | None
) -> tuple["sd.Model", Path | None]:
    """Return the model with the campaign's results, and the file in which to keep new runs."""
    if args.campaign is None or isinstance(method, sd.ActiveLearning):  # It reads them itself.
        return model, args.campaign
    if not args.campaign.exists():
        _say(f"{args.campaign} does not exist yet, so there are no earlier results.")
        return model, args.campaign
    store = Store(args.campaign)
    state = state_of(model)
    check_fit(store, state)
    print_flags(store)
    if not store.writable:
        _say(f"{args.campaign} is read-only, so any new runs are not kept.")
    state = with_results(state, store.experiments())
    return with_state(model, state), args.campaign if store.writable else None


def _methods() -> dict[str, type[Method]]:
    """Return the public methods, by their names in lower case with hyphens."""
    found = {name: getattr(sd, name) for name in sd.__all__}
    return {
        re.sub("(?<=[a-z])(?=[A-Z])", "-", name).lower(): kind
        for name, kind in found.items()
        if isinstance(kind, type) and issubclass(kind, Method)
    }


def _method(args: Namespace, names: dict[str, Any]) -> Any:
    samples = getattr(args, "samples", None)
    if args.method is None:
        if samples is not None:
            raise InputError("--samples needs --method.")
        return names.get("method")
    typed = re.sub("[-_]", "", args.method.lower())
    name, options = _VARIANTS.get(typed, (typed, {}))
    kind: Any = next((getattr(sd, k) for k in sd.__all__ if k.lower() == name), None)
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        known = [*_methods(), *_VARIANTS]
        raise InputError(f"--method cannot be {args.method!r}. {suggest(args.method, known)}")
    if samples is not None and "samples" not in {field.name for field in fields(kind)}:
        raise InputError(f"{args.method} draws no samples, so --samples does not apply.")
    return kind(**options, **({} if samples is None else {"samples": samples}))


def _means(args: Namespace, executor: Any) -> dict[str, Any]:
    """Return the arguments that ``estimate``, ``minimize`` and ``sweep`` share."""
    seed = args.seed or 0
    return {"seed": seed, "executor": executor, "budget": args.budget, "retries": args.retries}


def _print(args: Namespace, result: Any) -> None:
    if args.json:
        print(json.dumps(result.to_dict(), indent=2))
    else:
        print(result.details() if getattr(args, "details", False) else result)


def run(args: Namespace) -> None:
    with user_code(args.model) as names, _executor(args) as executor:
        budget = None if args.budget is None else sd.Budget(experiments=args.budget)
        campaign = _campaign(args, names, args.seed)
        loop = loop_of(campaign)
        print_flags(loop.store)  # Show likely mistakes before they steer more runs.
        stop = None if budget is None else recounted(loop.stop, args.budget) | budget
        workers = args.workers if args.scheduler else None
        result = campaign.run(stop, executor=executor, workers=workers, retries=args.retries)
    _print(args, result)


def _outlook(campaign: "sd.Campaign", result: "sd.CampaignResult") -> str:
    """Return the present estimate, and about how many experiments are still needed."""
    has_estimate = np.isfinite(result.estimate.value)
    answer = wording.answer(result.estimate.to_dict()) if has_estimate else "none yet"
    rows = [("estimate", answer)]
    if not isinstance(campaign.quantity, sd.Choice):
        rows.append(("still needed", wording.still_needed(campaign.experiments_needed())))
    return wording.as_text(rows)


def _print_requests(requests: Sequence["sd.Experiment"]) -> None:
    """Print one line for each request, for scripts. Their purposes go to standard error."""
    for purpose, group in itertools.groupby(requests, lambda request: request.purpose):
        print(*(same := list(group)), sep="\n", flush=True)
        print(f"  Why{' each of these' * (len(same) > 1)}: {purpose}", file=sys.stderr)


def ask(args: Namespace) -> None:
    if args.out is not None:
        tables.check_writable(args.out)
        if args.out.exists():
            raise InputError(f"{args.out} exists, and may hold results. Choose another name.")
    with user_code(args.model) as names:
        campaign = _campaign(args, names, args.seed)
        loop_of(campaign).take_charge()
        result = loop_of(campaign).result(note=True)
        requests = campaign.ask(args.n) if args.force or not result.stopped_by else []
        outlook = _outlook(campaign, result) if requests else ""
    if not requests:
        message = f"{result}\nNothing was requested. To ask anyway, add --force."
        print(message, file=sys.stderr if args.json else sys.stdout)
    else:
        print(outlook, file=sys.stderr)
    if args.json:
        print(json.dumps([request.to_dict() for request in requests], indent=2))
    else:
        _print_requests(requests)
    if args.out is not None and requests:
        _write_requests(args, requests, loop_of(campaign).structure)


def _write_requests(args: Namespace, requests: list[sd.Experiment], structure: Structure) -> None:
    rows = to_rows(requests, structure, purposes=args.purposes)
    tables.write(args.out, rows)
    if PURPOSE not in rows[0]:
        print("To write each request's purpose in the sheet, add --purposes.", file=sys.stderr)
    print(
        f"Fill in the results, then: seqdesign tell {args.campaign} --from {args.out}",
        file=sys.stderr,
    )


def estimate(args: Namespace) -> None:
    with user_code(args.model) as names, _executor(args) as executor:
        design = assignments(args.fix, Notation("."))
        names["model"], method = names["model"].fix(**design), _method(args, names)
        if args.campaign is not None and method is None:
            if args.seed is not None:
                raise InputError(
                    "A campaign's own estimate uses its own seed. Drop --seed, or give --method."
                )
            if not args.campaign.exists():
                raise CampaignFileError(
                    f"There is no campaign file {args.campaign}. Start one with run or ask, or "
                    "give --method to keep that method's runs in it."
                )
            result = _existing(args, names).estimate()
        else:
            model, path = _with_record(args, names["model"], method)
            result = sd.estimate(
                model,
                names["quantity"],
                method,
                path=path,
                **_means(args, executor),
            )
    _print(args, result)


def value(args: Namespace) -> None:
    with user_code(args.model) as names:
        campaign = _existing(args, names)
        print_flags(loop_of(campaign).store)
        rows = campaign.value_of_information()
    if args.json:
        print(json.dumps(rows, indent=2))
        return
    width = max((len(row["label"]) for row in rows), default=0) + 10
    worth = f"{'worth':>10}" * any("worth" in row for row in rows)
    print(f"{'experiment':<{width}}{'cost':>10}{'removes':>10}{'per cost':>10}{worth}")
    for row in rows:
        shares = f"{row['gain']:>10.1%}{row['gain_per_cost']:>10.2%}"
        worth = f"{row['worth']:>10.4g}" if "worth" in row else ""
        print(f"{row['label']:<{width}}{row['cost']:>10.4g}{shares}{worth}")


def minimize(args: Namespace) -> None:
    with user_code(args.model) as names, _executor(args) as executor:
        method = _method(args, names)
        model, path = _with_record(args, names["model"], method)
        result = sd.minimize(
            model,
            names["quantity"],
            method=method,
            constraints=names.get("constraints", ()),
            start=names.get("start"),
            optimizer=args.optimizer,
            designs=args.designs,
            path=path,
            **_means(args, executor),
        )
    _print(args, result)


def _swept(args: Namespace, state: State) -> tuple[str, Sequence[float]]:
    """Return the design variable to sweep, and its values."""
    free = state.free_design
    if args.over is None and len(free) != 1:
        raise InputError(
            f"Name one of {', '.join(free)} with --over, and set the others with --fix."
            if free
            else "The model has no free design variable to sweep: see model.design_variable()."
        )
    variable = state.graph.node(args.over or free[0], DesignVariable)
    if args.values is not None and args.points is not None:
        raise InputError("Give --values or --points, not both.")
    count = check_count("--points", _POINTS if args.points is None else args.points, 2)
    return variable.name, args.values or np.linspace(variable.low, variable.high, count).tolist()


def _check_plot(args: Namespace) -> None:
    """Refuse a picture that could not be written, before any run is paid for."""
    if args.plot is not None:
        check_output(args.plot, *filter(None, [args.model, args.campaign]))
        if args.plot.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot needs a file that ends in one of {', '.join(_PICTURES)}.")
        if not args.plot.parent.is_dir():
            raise InputError(f"The folder {args.plot.parent} does not exist. Create it first.")


def _show(args: Namespace, result: Any, draw: Callable[..., object]) -> None:
    _print(args, result)
    if args.plot is not None:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        draw(result, ax=figure.subplots())
        figure.savefig(args.plot)
        _say(f"wrote {args.plot}.")


def sweep(args: Namespace) -> None:
    _check_plot(args)
    with user_code(args.model) as names, _executor(args) as executor:
        model = names["model"].fix(**assignments(args.fix, Notation(".")))
        over, values = _swept(args, state_of(model))
        method = _method(args, names) or usual_method(state_of(model), names["quantity"])
        model, path = _with_record(args, model, method)
        options = {"method": method, "path": path, **_means(args, executor)}
        curve = sd.sweep(model, names["quantity"], over, values, **options)
    _show(args, curve, lambda found, ax: sd.plot.sweep(found, ax=ax))


def _over_time(args: Namespace, names: dict[str, Any], executor: Any) -> dict[str, Any]:
    """Return the arguments that ``service_life`` and ``plan_inspections`` share."""
    model = names["model"].fix(**assignments(args.fix, Notation(".")))
    simulators = state_of(model).graph.of_kind(Surrogate)
    can_run = simulators and all(node.run for node in simulators)
    method = _method(args, names) or (sd.ActiveLearning() if can_run else sd.SurrogateOnly())
    model, path = _with_record(args, model, method)
    quantity = names["quantity"]
    quantity = failures_of(quantity)[0] if isinstance(quantity, sd.Choice) else quantity
    return {"model": model, "quantity": quantity, "method": method, "path": path} | _means(
        args, executor
    )


def life(args: Namespace) -> None:
    _check_plot(args)
    with user_code(args.model) as names, _executor(args) as executor:
        found = sd.service_life(**_over_time(args, names, executor))
    _show(args, found, lambda found, ax: sd.plot.service_life(found, ax=ax))


def _terms(args: Namespace, names: dict[str, Any]) -> dict[str, Any]:
    """Return the model file's ``plan``, with the changes that the flags ask for."""
    flags = {key: getattr(args, key, None) for key in _TERMS}
    if flags["schedule"]:
        pairs = (text.partition("=") for text in flags["schedule"])
        try:
            flags["schedule"] = [(float(time), name) for time, _, name in pairs]
        except ValueError:
            raise InputError("--schedule takes pairs such as 10=eddy 15=eddy.") from None
    own = names.get("plan", {})
    if not isinstance(own, Mapping) or own.keys() - {*_TERMS}:
        raise InputError(f"In {args.model}, plan must be a dict with some of: {', '.join(_TERMS)}.")
    terms = {**own, **{key: value for key, value in flags.items() if value is not None}}
    for key in (key for key in _TERMS[:_NEEDED_TERMS] if key not in terms):
        raise InputError(
            f"A plan needs --{key.replace('_', '-')}. Give that flag, or put {key!r} in a dict "
            f"called plan in {args.model}."
        )
    return terms


def plan(args: Namespace) -> None:
    _check_plot(args)
    with user_code(args.model) as names, _executor(args) as executor:
        found = sd.plan_inspections(**_terms(args, names), **_over_time(args, names, executor))
    _show(args, found, lambda found, ax: sd.plot.inspection_plan(found, ax=ax))


def sobol_indices(args: Namespace) -> None:
    with user_code(args.model) as names:
        model = names["model"].fix(**assignments(args.fix, Notation(".")))
        if args.campaign is not None:
            check_header(args.campaign, create=False)
            model = sd.Campaign(model, names["quantity"], path=args.campaign).model
        options = {} if args.samples is None else {"samples": args.samples}
        node = args.node or names["quantity"].node
        result = sd.sobol_indices(model, node, seed=args.seed or 0, **options)
    _print(args, result)


def report(args: Namespace) -> None:
    from seqdesign.report.page import render

    check_output(args.out, args.model, args.campaign)
    if args.out.suffix.lower() in _NOT_HTML:
        raise InputError(
            f"The report is HTML, so use --out {args.out.with_suffix('.html')}. For a PDF, print "
            "that page from a browser."
        )
    with user_code(args.model) as names:
        campaign = _existing(args, names)
        terms = _terms(args, names) if "plan" in names else None
        page = render(campaign, args.model.stem, args.model, names.get("characteristic"), terms)
    args.out.write_text(page, encoding="utf-8")
    print(f"Wrote {args.out}.")
