from pathlib import Path
from typing import Annotated

import typer

from kiss_base.errors import InputError
from kiss_base.seeds import MAX_SEED
from kiss_lab.commands import options


def train(
    out: Annotated[
        Path,
        typer.Option("--out", "-o", metavar="FILE", help="Save the weights in FILE.safetensors."),
    ],
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[SWEEP | SCENARIO]",
            help="Your site, as a TOML file or a name in `kiss scenarios`.",
        ),
    ] = None,
    generations: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=1_000_000, help="Take N steps. Default for a site: 200."
        ),
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(metavar="K", min=0, max=MAX_SEED, help="Seed the search. Default: 1."),
    ] = None,
    late_feedback: Annotated[
        bool,
        typer.Option(
            "--late-feedback", help="Repeat the search for the weights used with a delay."
        ),
    ] = False,
    assignments: options.Assignments = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            "--jobs", "-j", metavar="N", min=1, max=1024, help="Use N cores. Default: all."
        ),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Find weights for the scheduler of the robust preset.

    With a sweep or a scenario, it goes on from the shipped weights and fits them to that site.
    With neither, it repeats the search that found the shipped weights. Ctrl-C saves the search,
    and the same command resumes it.
    """
    from kiss_lab.sweep.definition import parse_settings
    from kiss_lab.train import training
    from kiss_lab.train.site import read_site
    from kiss_lab.train.text import print_trained

    settings = parse_settings({}, assignments or ())
    if "seed" in settings:
        raise InputError(
            "each network in training has a seed of its own; seed the search with --seed"
        )
    if source is None and settings:
        raise InputError(f"{next(iter(settings))} changes a sweep or a scenario, and none is named")
    if source is not None and late_feedback:
        raise InputError("--late-feedback takes no site; give the site a channel.feedback_delay")
    site = None if source is None else read_site(source, settings)
    trained = training.train(site, out, generations, seed, jobs, late_feedback=late_feedback)
    print_trained(trained, as_json)
