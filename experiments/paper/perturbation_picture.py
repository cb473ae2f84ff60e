"""The picture that opens docs/model.md: one real two-user vector, with and without perturbation."""

import itertools

import numpy as np

from experiments.common.study import Study, main, panels

H, SYMBOLS, TAU = np.array([[1.0, 0.75], [0.5, 0.55]]), np.array([1, -1]), 4


def run(study: Study) -> None:
    copies = SYMBOLS + TAU * np.array(list(itertools.product(range(-6, 7), repeat=2)))
    sent = copies @ np.linalg.inv(H).T
    powers = np.sum(sent**2, 1)
    marked = {"s, as zero forcing sends it": len(copies) // 2, "the best s + τt": powers.argmin()}
    figure, axes = panels(2)
    titles = "What the users may receive: s + τt", "What must be sent: H⁻¹(s + τt)"
    for ax, points, title, name in zip(axes, (copies, sent), titles, ("user", "antenna")):
        ax.plot(*points.T, ".", color="0.55")
        for (label, index), colour in zip(marked.items(), ("#D55E00", "#0072B2")):
            if name == "antenna":
                label += f", power {powers[index]:.0f}"
            ax.plot(
                *np.transpose([(0, 0), points[index]]),
                "-o",
                markevery=[1],
                color=colour,
                label=label,
            )
        ax.plot(0, 0, "k+")
        ax.set(title=title, xlabel=f"{name} 1", ylabel=f"{name} 2", aspect="equal")
        ax.set(xlim=(-10, 10), ylim=(-10, 10))
        ax.legend(fontsize=8, loc="upper right")
    study.figure("perturbation", figure)


if __name__ == "__main__":
    main(run)
