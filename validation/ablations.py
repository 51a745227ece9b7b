"""What each heuristic is worth: python validation/ablations.py [RULE ...] [--seeds N] [--seconds S]

Each is switched off in turn, on those of the scoreboard's runs in which it acts. They are taken from
all cases alike, up to `--seconds` of CPU time. A ratio above 1 means that it is missed.
"""

import argparse
import random
from itertools import zip_longest

import scoreboard

# By the name under which the debug log announces each: the numbers that switch it off.
SWITCHES = {
    "geometry": "TrustRegion.GEOMETRY_CALLS=0",
    "beyond_cuts": "Acquisition.CUT_SHARE=0 Acquisition.TRUNCATION_SHARE=0",
    "at_walls": "Acquisition.WALL_SHARE=0",
    "on_steps": "Covering.OPEN_RISE=1",
    "at_suspects": "Acquisition.SUSPECT_SHARE=0",
    "in_open_tails": "Acquisition.TAILS_SHARE=0",
    "most_uncertain": "Acquisition.RANDOM_SHARE=1",
    "replicate": "Stopping.MOST_PAIRS=0",
    "second look": "Stopping.SECOND_LOOKS=0",
    "tempered weights": "Weighting.MISSED_DEPTH=inf",
    "flank": "Multistart.FLANK_PROMISE=1",
    "wide edge": "Weighting.WIDEST_EDGE=1",
    "markers": "Weighting.MARKER_DEPTH=inf Weighting.RECURRING_DEPTH=inf",
    "box-cox": "Selection.TRANSFORM_GAIN=1e300",
    "sigmoid": "Selection.MAX_SIGMOIDS=0",
    "edge sigmoid": "Selection.EDGE_CALLS=inf",
    "hopeless form": "Selection.FORM_RETRY=1",
    "gaussian process": "BlackBox.PROCESS_CALLS=0",
    "sure stretch": "BlackBox.STRETCHES=()",
    "terms kept": "Emulation.STALE_MISFIT=0",
    "restart": "Multistart.RESTART_GAIN=inf",
    "regrowth": "Multistart.REGROWTHS=0",
}


def acted_on(rule, figures, seconds):
    by_case = {}
    for job, run in figures.items():
        if rule in run["fired"] and "refused" not in run:
            by_case.setdefault(job if job[1] == "generated" else job[:2], []).append(job)
    groups, chosen = random.Random(0).sample(list(by_case.values()), len(by_case)), []
    for job in filter(None, (job for row in zip_longest(*groups) for job in row)):
        if figures[job]["cpu"] <= seconds:
            chosen.append(job)
            seconds -= figures[job]["cpu"]
    return chosen


def main():
    import studies

    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("rules", nargs="*", default=list(SWITCHES))
    parser.add_argument("--commit")
    for flag, default in (
        ("--first", 1000),
        ("--seeds", 3),
        ("--seconds", 120),
        ("--processes", 2),
    ):
        parser.add_argument(flag, type=int, default=default)
    given = parser.parse_args()
    present = scoreboard.Version.of(given.commit)
    (figures,) = scoreboard.scores([present], list(studies.jobs(given.first, given.seeds, True)))

    def row(rule):
        if not (jobs := acted_on(rule, figures, given.seconds)):
            return [rule, 0]
        without = scoreboard.Version(present.folder, tuple(SWITCHES[rule].split()))
        return [
            rule,
            *scoreboard.compared(figures, *scoreboard.scores([without], jobs, given.processes)),
        ]

    scoreboard.print_table(["without / with", *scoreboard.HEADINGS], map(row, given.rules))


if __name__ == "__main__":
    main()
