"""Every number that steers the sequential convex programming, with the reason for its value."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Settings:
    """Weights are against a cost of 1, with each distance in units of the path's own size."""

    # When to stop. The manual promises 0.2% of the optimum, and the iteration converges linearly,
    # so the last step has to gain a tenth of that.
    tolerance: float = 2e-4
    # Where the steps shrink slowly, those to come may add up to this many tolerances, at a rate of
    # at most the second number. The sum errs low by half, since the rate itself rises.
    remainder: float = 3.0
    slowest_rate: float = 0.95
    least_change: float = 1e-8  # of the cost's unit; the solver resolves no less
    max_iterations: int = 200  # the slowest orbit that we know takes 120
    # The first stage is cheap, and whatever it leaves to gain costs an expensive program each time.
    first_stage_share: float = 0.1  # of that tolerance
    # A start is followed to this tolerance before it is compared with the others.
    screening_tolerance: float = 1e-2
    screening_iterations: int = 50  # twice what a start in the right basin usually takes
    # Results this close are one optimum, or mirror images: rounding is not to choose between them.
    alike: float = 2e-3
    # What spares a start: a guess that promises this many times the best cost so far, a search that
    # comes within this share of the path's size of an earlier one's end, and a first way round the
    # zones that adds no more than this share to the cost.
    hopeless: float = 3.0
    same_basin: float = 0.15
    slight_detour: float = 0.02
    # The weights of the constraints in the regulators that are tried, from none to dominant. With
    # free gains they are tried only if the first one's total violation is above `crowded`, which
    # would take several expensive programs to work off.
    constraint_weights: tuple[float, ...] = (0.0, 0.01, 0.1, 1.0, 10.0)
    crowded: float = 3.0

    # The ratio test, with the thresholds of SCvx*. The trust region is a quadratic term, whose
    # weight rises when a step does poorly, and falls when it does well.
    rho_0: float = 0.0
    rho_1: float = 0.25
    rho_2: float = 0.7
    alpha_1: float = 4.0
    alpha_2: float = 3.0
    trust_weight: float = 1.0  # at first: a step as large as the path then doubles the cost
    max_failures: int = 8  # steps in a row on which the dynamics or the solver may fail
    # Below the first it changes nothing, and above the second no step is worth taking.
    trust_weights: tuple[float, float] = (1e-6, 1e8)

    # The augmented Lagrangian of the defects. At first, a tenth of the way may be virtual control.
    defect_weight: float = 10.0
    beta: float = 3.0
    # w rises only if the virtual control makes up this much of the squared defects. Otherwise it is
    # the step that is too long, and a larger w would only make the next ones crawl.
    noticeable: float = 0.5
    largest_defect_weight: float = 1e12
    path_tolerance: float = 1e-5  # a hundred such defects move the cost by a tenth of a percent
    screening_defect: float = 1e-3

    # A later stage starts with this w, and with the trust region's weight in this range. Under a
    # lighter one, the means would drift along what is flat in the cost, at an expensive stage.
    restart_defect_weight: float = 1e4
    restart_trust_weights: tuple[float, float] = (0.01, 3.0)

    # The exact penalty of the other constraints. It exceeds most multipliers from the start, and
    # rises whenever an iteration removes less than `progress` of the violation.
    penalty: float = 30.0
    penalty_growth: float = 10.0
    progress: float = 0.05
    max_stalls: int = 3  # by then, the cost no longer counts against the violation

    # A policy holds on nonlinear dynamics if, on the model about its own path, its means move by
    # no more than this many of a goal's deviations and its spreads by no more than this share.
    # Each is half of what the Monte Carlo check allows.
    mean_tolerance: float = 0.02
    spread_tolerance: float = 2.5e-3
    # The program aims this far inside a goal's deviations, so that the means can move afterwards.
    goal_back_off: float = 1e-4
    # It plans for this many times the linearisation error by which the policy is then judged.
    headroom: float = 1.2
    # The fitted noise depends on the gains in ways that the program does not see, and the two can
    # chase each other. A proximal term on the gains damps that: one case took 63 programs
    # without it, and 9 with it. Its weight stays in this range.
    proximal_weights: tuple[float, float] = (1e-3, 1.0)

    # Tangents of the square root are taken where the spreads are heading, by this power of their
    # last change and at most this factor: a long noisy case took 33 programs without, and 16 with.
    extrapolation: float = 0.8
    longest_extrapolation: float = 4.0
    # A spread near zero regrows slowly, so at first no control's tangent is taken below this share
    # of its typical spread. The share falls tenfold with each iteration.
    first_floor: float = 0.3

    def for_screening(self) -> "Settings":
        """For a start that has yet to be compared with the others."""
        return replace(
            self,
            tolerance=max(self.tolerance, self.screening_tolerance),
            path_tolerance=self.screening_defect,
            max_iterations=self.screening_iterations,
        )
