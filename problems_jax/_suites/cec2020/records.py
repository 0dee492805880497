"""Sizes, listed best values, budgets and weights, from the guidelines of 22 July 2020."""

import bisect

from problems_jax._suites.info import ProblemInfo

SOURCE = (
    "Kumar, Wu, Ali, Mallipeddi, Suganthan and Das (2020), A test-suite of non-convex constrained "
    "optimization problems from the real-world and some baseline results, as in its MATLAB code"
)

# Title, variables, inequalities, equalities, f*. The counts are the code's where the table differs.
_LISTED = {
    "rc01": ("Heat exchanger network, case 1", 9, 0, 8, 189.31162966),
    "rc02": ("Heat exchanger network, case 2", 11, 0, 9, 7049.036954),
    "rc03": ("Alkylation unit", 7, 14, 0, -4529.1197395),
    "rc04": ("Reactor network", 6, 1, 4, -0.38826043623),
    "rc05": ("Haverly's pooling problem", 9, 2, 4, -400.0056),
    "rc06": ("Blending, pooling and separation", 38, 0, 32, 1.8638304088),
    "rc07": ("Nonsharp separation of propane and butanes", 48, 0, 38, 1.5670451),
    "rc08": ("Process synthesis, 2 variables", 2, 2, 0, 2.0),
    "rc09": ("Process synthesis and design", 3, 1, 1, 2.557654574),
    "rc10": ("Process flow sheeting", 3, 3, 0, 1.0765430833),
    "rc11": ("Two reactors", 7, 4, 4, 99.238463653),
    "rc12": ("Process synthesis, 7 variables", 7, 9, 0, 2.9248305537),
    "rc13": ("Process design", 5, 3, 0, 26887.0),
    "rc14": ("Multi-product batch plant", 10, 10, 0, 53638.942722),
    "rc15": ("Speed reducer", 7, 11, 0, 2994.4244658),
    "rc16": ("Industrial refrigeration system", 14, 15, 0, 0.032213000814),
    "rc17": ("Spring, case 1", 3, 4, 0, 0.012665232788),
    "rc18": ("Pressure vessel", 4, 4, 0, 5885.3327736),
    "rc19": ("Welded beam", 4, 5, 0, 1.6702177263),
    "rc20": ("Three-bar truss", 2, 3, 0, 263.89584338),
    "rc21": ("Multiple-disk clutch brake", 5, 8, 0, 0.2352424579),
    "rc22": ("Planetary gear train", 9, 10, 1, 0.52576870748),
    "rc23": ("Step-cone pulley", 5, 8, 3, 16.069868725),
    "rc24": ("Robot gripper", 7, 7, 0, 2.5287918415),
    "rc25": ("Hydrostatic thrust bearing", 4, 7, 0, 1616.1197651),
    "rc26": ("Four-stage gearbox", 22, 86, 0, 35.359231973),
    "rc27": ("Ten-bar truss", 10, 3, 0, 524.45076066),
    "rc28": ("Rolling-element bearing", 10, 9, 0, 14614.135715),
    "rc29": ("Gas transmission compressor", 4, 1, 0, 2964895.4173),
    "rc30": ("Spring, case 2", 3, 8, 0, 2.6138840583),
    "rc31": ("Gear train", 4, 0, 0, 0.0),
    "rc32": ("Himmelblau's problem", 5, 6, 0, -30665.538672),
    "rc33": ("Topology optimisation", 30, 30, 0, 2.639346497),
    "rc34": ("Distributed generation: phase balance", 118, 0, 108, 0.0),
    "rc35": ("Distributed generation: active loss", 153, 0, 148, 0.079963854),
    "rc36": ("Distributed generation and capacitors: both losses", 158, 0, 148, 0.047733529),
    "rc37": ("Optimal power flow: active loss", 126, 0, 116, 0.018593563),
    "rc38": ("Optimal power flow: fuel cost", 126, 0, 116, 2.7139366),
    "rc39": ("Optimal power flow: loss and fuel cost", 126, 0, 116, 2.7515909),
    "rc40": ("Power flow of an islanded microgrid", 76, 0, 76, 0.0),
    "rc41": ("Power flow of a grid-connected microgrid", 74, 0, 74, 0.0),
    "rc42": ("Droop control: active loss", 86, 0, 76, 0.077027102),
    "rc43": ("Droop control: both losses", 86, 0, 76, 0.07983597),
    "rc44": ("Wind farm layout", 30, 91, 0, -6273.1715),
    "rc45": ("Pulse-width modulation, 3 levels", 25, 24, 1, 0.03073936),
    "rc46": ("Pulse-width modulation, 5 levels", 25, 24, 1, 0.020240335),
    "rc47": ("Pulse-width modulation, 7 levels", 25, 24, 1, 0.012783068),
    "rc48": ("Pulse-width modulation, 9 levels", 30, 29, 1, 0.016787535766),
    "rc49": ("Pulse-width modulation, 11 levels", 30, 29, 1, 0.00931187418),
    "rc50": ("Pulse-width modulation, 13 levels", 30, 29, 1, 0.01505147),
    "rc51": ("Beef cattle feed, case 1", 59, 14, 1, 4550.8511497),
    "rc52": ("Beef cattle feed, case 2", 59, 14, 1, 3348.9821493),
    "rc53": ("Beef cattle feed, case 3", 59, 14, 1, 4997.606929),
    "rc54": ("Beef cattle feed, case 4", 59, 14, 1, 4240.5482538),
    "rc55": ("Dairy cattle feed, case 1", 64, 0, 6, 6696.4145128),
    "rc56": ("Dairy cattle feed, case 2", 64, 0, 6, 14746.58),
    "rc57": ("Dairy cattle feed, case 3", 64, 0, 6, 3213.2917019),
}

_NOTES = {
    "rc12": "x1 - 1 has the power 22, as in the organisers' code.",
    "rc13": "g1 has y1·y1, as in the organisers' code. f* is listed as 26887; entrants reach "
    "26887.42.",
    "rc17": "Listed with 3 inequalities.",
    "rc18": "f* is that of continuous thicknesses. In whole sixteenths the least is 6059.714335.",
    "rc21": "Listed with 7 inequalities.",
    "rc22": "g8 is 1e6 where the gears form no triangle. The organisers' code then gives 1e6 to "
    "every point of the batch.",
    "rc24": "The extreme forces are the local ones that MATLAB's fminbnd finds. f is 1e4 wherever "
    "the linkage cannot close over the whole stroke; all such points are infeasible. SASS and "
    "COLSHADE reach 2.5437856.",
    "rc26": "g79 and g80 count the previous stage's pinion, as in the organisers' code.",
    "rc28": "f* belongs to an earlier version of the problem, which SASS and sCMAgES ran. "
    "COLSHADE ran this one and reached 16958.202.",
    "rc30": "The 25th wire is 0.0105, as in the organisers' code. g7 cancels: it is 0 here and "
    "rounding error there. SASS and COLSHADE reach 2.6585592.",
    "rc31": "Listed with constraints, but the organisers' code has none and does not round.",
    "rc44": "No constraint keeps the last turbine from the others, as in the organisers' code.",
    "rc51": "No point is feasible.",
}

RECORDS = tuple(
    ProblemInfo(
        name=name,
        title=title,
        x_star=None,
        f_star=f_star,
        dimension=dimension,
        source=SOURCE,
        notes=_NOTES.get(name, ""),
    )
    for name, (title, dimension, _, _, f_star) in _LISTED.items()
)
CONSTRAINT_COUNTS = {name: (row[2], row[3]) for name, row in _LISTED.items()}
NAMES = tuple(_LISTED)


def weight(name: str) -> int:
    """From 1 to 5, by the number of variables."""
    return 1 + bisect.bisect_left((10, 30, 50, 150), _LISTED[name][1])


def budget(name: str) -> int:
    """The evaluations that a run may take."""
    return (100_000, 200_000, 400_000, 800_000, 1_000_000)[weight(name) - 1]
