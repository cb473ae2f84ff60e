"""One point in a new process: the default, beside never and always compiling."""

from experiments.common.processes import in_new_process, timed_sweep
from experiments.common.study import Study, main

# (precoder, users, SNR in dB, vectors). Without a number of vectors, the stop rule ends the point.
POINTS = [
    *(("fse", 4, 20, vectors) for vectors in (10**5, 10**6, 3 * 10**6, 10**8)),
    *(("fse", 4, snr_db, None) for snr_db in (22, 24)),
    *(("fse", 8, 20, vectors) for vectors in (10**5, 3 * 10**5, 10**6)),
    *(("qrdm", 4, 20, vectors) for vectors in (3 * 10**5, 10**6)),
    ("qrdm", 4, 22, None),
]
MOST_UNCOMPILED = 10**7


def run(study: Study) -> None:
    table = []
    for name, users, snr_db, budget in study.size(POINTS, [("zf", 1, 0, None)]):
        options = {"precoders": name, "snr_db": snr_db, "num_users": users}
        if budget:
            options |= {"rel_error": 0, "max_vectors": budget}
        default, results = in_new_process(timed_sweep, **options)
        (row,) = results.rows
        modes = study.size(
            ["xla"] if row.vectors > MOST_UNCOMPILED else ["graph", "xla"], ["graph"]
        )
        times = {mode: in_new_process(timed_sweep, mode=mode, **options)[0] for mode in modes}
        table.append(
            [
                f"`{name}` {users}x{users}" + ("" if budget else f", {snr_db} dB to 10%"),
                f"{row.vectors:,}",
                *(
                    f"{times[mode]:.1f}" if mode in times else "not run"
                    for mode in ("graph", "xla")
                ),
                f"{default:.1f}",
                "yes" if row.mode == "xla" else "no",
                f"{default / min(times.values()):.2f}",
            ]
        )
        print(table[-1], flush=True)
    header = ["point", "vectors", "never, s", "always, s", "default, s", "compiles"]
    study.table("compile_rule", [*header, "default / fastest"], table)


if __name__ == "__main__":
    main(run)
