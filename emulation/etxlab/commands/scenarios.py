"""`etxlab scenarios`: list the built-in scenarios, or print one as a file to start from."""

import argparse
import json
import sys
import tomllib
from typing import Any

from etxd.tables import format_table
from etxlab.options import RunOptions
from etxlab.report import warn
from etxlab.scenarios.check import problems
from etxlab.scenarios.load import GENERATED_FORMS, built_in_names, load_scenario
from etxlab.scenarios.write import scenario_to_toml


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "scenarios",
        help="list the built-in scenarios, or print one as a file",
        description="List the built-in scenarios. Given a name, a scenario file or a topology "
        "file, check it and print it as a scenario file.",
    )
    parser.add_argument("scenario", metavar="SCENARIO", nargs="?")
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="for generated scenarios")
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.set_defaults(handler=scenarios)


def scenarios(args: argparse.Namespace) -> None:
    if args.scenario is not None:
        scenario = load_scenario(args.scenario, args.seed)
        warn(problems(scenario, RunOptions(seed=args.seed)))
        text = scenario_to_toml(scenario)
        if args.json:
            print(json.dumps(tomllib.loads(text)))
        else:  # a TOML file is UTF-8 in any locale
            sys.stdout.buffer.write(text.encode())
        return
    known = {name: load_scenario(name).description for name in built_in_names()} | GENERATED_FORMS
    if args.json:
        print(json.dumps([{"name": name, "description": text} for name, text in known.items()]))
    else:
        print(format_table(("NAME", "DESCRIPTION"), known.items()))
