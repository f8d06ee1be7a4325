"""`immopt peaks`."""

import json
from argparse import Namespace

import numpy as np

from immopt.cli import choice, output
from immopt.cli.curves import curves_of, in_range, roles_of, source_of, statement, used_rows
from immopt.cli.read_command import table_of
from immopt.cli.wording import in_report
from immopt.fitting.results.peak_result import PeakTable
from immopt.fitting.spectra import fit_peaks


def _as_csv(peaks: PeakTable) -> str:
    rows = np.column_stack([peaks[name] for name in peaks.names]).tolist()
    lines = [",".join(map(repr, [number, *row])) for number, row in enumerate(rows, 1)]
    return "\n".join([",".join(["peak", *peaks.names]), *lines])


def run(options: Namespace) -> int:
    table = table_of(options, tuple(filter(None, (options.t, options.y))))
    chosen = choice.pair(table, options.t, options.y)
    (curve,) = curves_of(table, chosen, options.omit_nan, in_range(table, chosen, options.range))
    result = fit_peaks(
        curve.t,
        curve.y,
        options.shape.replace("-", "_"),
        None if options.background == "none" else options.background,
        options.count,
        dips=options.dips,
        noise="poisson" if options.poisson else "normal",
        max_seconds=options.max_seconds,
        nan_policy="omit" if options.omit_nan else None,
    )

    peaks = result.peaks()
    roles = roles_of(chosen, "sigma")
    rows = used_rows([curve])
    if options.plot:
        t_label, y_label = (choice.axis_label(table, k) for _, k in roles)
        output.save_plot(options.plot, result, t_label, y_label, "")
    if options.json:
        document = {"peaks": peaks.to_dict(), **result.to_dict(), "data": source_of(table, roles, rows)}
        print(json.dumps(document, indent=2))
    elif options.csv:
        print(_as_csv(peaks))
    else:
        remarks = map(in_report, result._remarks())
        print(peaks, *remarks, result.message, statement(table, roles, rows), sep="\n")
    return 0 if result.success else 1
