"""The two figures of Sellentin (2015), and the overlaps of the papers' form with the exact ring and box."""

import matplotlib.pyplot as plt
import numpy as np
from getdist.densities import getContourLevels
from independent import FIGURES
from problems import hollow, info_of
from runs import overlap

import cobaya_dali

AXIS = np.linspace(-2, 2, 400)
GRID = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
CORNER = 2**-0.25


def taylor(case, fiducial, order):
    info = info_of(case)
    info["likelihood"][case]["fiducial"] = dict(zip(("p1", "p2"), fiducial, strict=True))
    return cobaya_dali.build(info | {"debug": 40}, order=order, form="paper", refine=False)


def contours(loglike):
    density = np.exp(loglike - loglike.max()).reshape(len(AXIS), -1)
    return AXIS, AXIS, density, [*getContourLevels(density, [0.95, 0.68], missing_norm=0), 2]


def figure_of(case, power, fiducial, orders):
    figure, panels = plt.subplots(
        1, len(orders), figsize=(3.2 * len(orders), 3.4), sharey=True, layout="constrained"
    )
    for axes, order in zip(panels, orders, strict=True):
        axes.contourf(*contours(hollow(power).logpost(GRID)), colors=["#d0d0d0", "#8c8c8c"])
        axes.contour(
            *contours(taylor(case, fiducial, order).loglike(GRID)), colors="#0072B2", linewidths=1.2
        )
        axes.plot(*fiducial, "o", color="#0072B2")
        axes.set(title="Fisher" if order == 1 else f"DALI, order {order}", xlabel="$p_1$", aspect=1)
    panels[0].set_ylabel("$p_2$")
    figure.savefig(FIGURES / f"paper_{case}.png", dpi=90, bbox_inches="tight")


def main():
    figure_of("ring", 2, (1, 0), (1, 2))
    figure_of("box", 4, (CORNER, CORNER), (1, 2, 3, 4))
    for case, power, fiducial in (
        ("ring", 2, (1, 0)),
        ("box", 4, (1, 0)),
        ("box", 4, (CORNER, CORNER)),
    ):
        overlaps = [overlap(taylor(case, fiducial, order).loglike, power) for order in (1, 2, 3, 4)]
        print(
            f"| {case} at ({fiducial[0]:.2g}, {fiducial[1]:.2g}) |",
            " | ".join(f"{o:.3f}" for o in overlaps),
            "|",
        )


if __name__ == "__main__":
    main()
