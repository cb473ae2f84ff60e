"""The SNR that each precoder needs beyond the optimum's, and what it costs in time."""

import functools

import numpy as np

import vp_sionna as vp
from experiments.common.readings import crossing, gap
from experiments.common.study import Study, main, with_interval
from experiments.common.timing import seconds

OPTIMUM = "se:reduction=lll"
REDUCED = "reduction=lll,ordering=sorted"
# users: (precoders, {BER: SNRs around its crossing}, vectors)
LINKS = {
    4: (
        [
            "fse",
            "fse:ordering=sorted",
            "fse:reduction=lll",
            f"fse:{REDUCED}",
            f"qrdm:T=3,M=4,{REDUCED}",
            OPTIMUM,
        ],
        {1e-4: [17.5, 19.5], 1e-8: [25.5, 27]},
        200_000,
    ),
    8: (
        [
            "fse",
            "fse:ordering=sorted",
            f"fse:{REDUCED}",
            "qrdm:ordering=sorted",
            f"qrdm:T=3,M=8,{REDUCED}",
            OPTIMUM,
        ],
        {1e-4: [15.5, 17.5], 1e-8: [20, 21.5]},
        150_000,
    ),
    16: (
        ["fse", "fse:ordering=sorted", "qrdm:ordering=sorted", f"qrdm:T=3,M=32,{REDUCED}"],
        {1e-4: [15, 17]},
        4000,
    ),
}


def run(study: Study) -> None:
    table = []
    for users, (names, targets, vectors) in study.size(
        LINKS, {1: (["thp"], {1e-4: [0, 1]}, 16)}
    ).items():
        options = {"num_users": users, "rel_error": 0, "max_vectors": vectors}
        found = {
            ber: study.sweep(
                f"which_{users}_{ber}",
                names,
                snr_db,
                **options,
                sampling="plain" if ber > 1e-6 else "importance",
            )
            for ber, snr_db in targets.items()
        }
        options |= {
            "max_vectors": vectors // 2,
            "progress": False,
            "mode": study.size(None, "graph"),
        }
        times = {
            name: np.median(
                [seconds(functools.partial(vp.sweep, name, 18, **options)) for _ in range(3)]
            )
            for name in names
        }
        for name in names:
            behind = [
                with_interval(gap(results.curve(name), results.curve(names[-1]), ber)[:1], "+.2f")
                for ber, results in found.items()
            ]
            needed = with_interval(crossing(found[1e-4].curve(name))[:1])
            table.append(
                [
                    f"{users}x{users}",
                    f"`{name}`",
                    needed,
                    *[*behind, "-"][:2],
                    f"{times[name] / times[names[0]]:.1f}",
                ]
            )
    header = [
        "link",
        "precoder",
        "SNR at 1e-4, dB",
        "behind the last, at 1e-4",
        "at 1e-8",
        "time over `fse`'s",
    ]
    study.table("which_precoder", header, table)


if __name__ == "__main__":
    main(run)
