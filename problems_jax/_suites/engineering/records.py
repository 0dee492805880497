"""Sources and optima of the engineering problems, the optima solved for in full precision."""

from problems_jax._suites.info import ProblemInfo, read_only

KUMAR = (
    "Kumar et al., A Test-suite of Non-Convex Constrained Optimization Problems from the "
    "Real-World and Some Baseline Results (the CEC 2020 problem definitions)"
)

RECORDS = (
    ProblemInfo(
        name="welded-beam",
        x_star=read_only(
            [0.2057296397860795, 3.4704886656280003, 9.036623910357633, 0.2057296397860795]
        ),
        f_star=1.7248523085973648,
        source=(
            f"{KUMAR}, section 2.3.5, with J and δ as in the book "
            "Music-Inspired Harmony Search Algorithm: Theory and Applications"
        ),
        notes=(
            "The polar moment J has x2²/12 and the deflection is δ = 4PL³/(E x3³ x4). Kumar et al. "
            "have x2²/4 in J, and report 1.6702177. The form with seven constraints adds a cost "
            "limit and x1 ≥ 0.125, and has the same optimum as this one."
        ),
    ),
    ProblemInfo(
        name="pressure-vessel",
        x_star=read_only([0.8125, 0.4375, 42.09844559585492, 176.63659584243942]),
        f_star=6059.714335048436,
        source=f"{KUMAR}, section 2.3.4",
        notes=(
            "x1 and x2 are thicknesses in inches, in multiples of 0.0625. "
            "Continuous thicknesses give 5885.3328."
        ),
    ),
    ProblemInfo(
        name="tension-spring",
        x_star=read_only([0.05168906108276346, 0.3567177397994408, 11.28896575161334]),
        f_star=0.012665232788319417,
        source=f"{KUMAR}, section 2.3.3",
        notes="The number of coils, x3, is continuous.",
    ),
    ProblemInfo(
        name="speed-reducer",
        x_star=read_only(
            [3.5, 0.7, 17, 7.3, 7.715319911478243, 3.3505409491058917, 5.286654464980221]
        ),
        f_star=2994.424465756736,
        source=f"{KUMAR}, section 2.3.1",
        notes=(
            "The number of teeth, x3, is an integer here. The variant with 7.4777 for 7.477 in f "
            "and 16.9e6 for 16.91e6 in g5 gives 2994.4711."
        ),
    ),
    ProblemInfo(
        name="three-bar-truss",
        x_star=read_only([0.7886751345948128, 0.4082482904638631]),
        f_star=263.8958433764684,
        source=f"{KUMAR}, section 2.3.6",
        notes="The stresses are infinite or NaN where x1 = 0.",
    ),
    ProblemInfo(
        name="gear-train",
        x_star=read_only([16, 19, 43, 49]),
        f_star=2.7008571488865134e-12,
        source=f"{KUMAR}, section 2.3.17",
        notes=(
            "All four variables are integers, and only the bounds constrain them. "
            "Swapping x1 with x2, or x3 with x4, gives the other three optima."
        ),
    ),
)
