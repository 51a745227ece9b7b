"""The tuned numbers of the engine, in groups, under the name of the file that uses it.

A comment gives a number's reason or source. Its exact value was set by trial on the problems in
validation/, unless the comment derives it. Limits that belong to the file format or to the meaning
of a verdict are in `core/`. To try another value:

    python validation/scoreboard.py --short --set Stopping.FAR_GROWTH=0.5
"""

import numpy as np


class Planning:
    """What is emulated, the budget, and the first probes."""

    # --- evaluate/plan.py
    # The default `max_calls` is a few times what a smooth problem takes: at least the first, and
    # the second for each parameter.
    LEAST_BUDGET, BUDGET_EACH = 300, 50
    # It is also so many calls for each term of a quadratic; more where a call gives a single
    # number.
    ADAPTED_BUDGET, OPAQUE_BUDGET = 3, 8
    # A large `batch` still needs about this many rounds.
    BUDGET_ROUNDS = 10
    # For the log's estimate: the runs come to so many first rounds of them, and fits and chains
    # take so many seconds times the square of the parameters. Below the last it says nothing.
    ROUNDS_OF_RUNS, OWN_SECONDS, WORTH_TELLING = 10, 0.08, 20.0

    # --- theories/choice.py
    # Below this many seconds a time is mostly chance, and must decide nothing.
    MEASURABLE = 2e-3
    # A component is run about so many times for each exact call if it is not expanded.
    RUNS_PER_CALL = 20

    # --- theories/recorder.py
    # A parameter is moved by this share of itself, to see whether a question to a theory follows.
    NUDGE = 1e-6

    # --- model/start.py
    # Starts that are tried near `ref`, and again over the prior, before a model counts as broken.
    START_ATTEMPTS = 20
    # A first probe is so many widths long: `proposal` and `ref` tend to be narrower than a
    # posterior.
    PROBE_WIDTHS = 2.0
    # Without either, it is this share of the prior's central half.
    PROBE_SHARE = 0.04

    # --- evaluate/watch.py
    # An adapter may miss -2 ln L by so much, plus that share of its size: rounding, and no more.
    ADAPTER_CHI2, ADAPTER_SHARE = 1e-4, 1e-8

    # --- evaluate/caller.py
    # That share is so many times larger for an ln L in single precision, such as candl's.
    SINGLE_PRECISION = 10.0

    # --- evaluate/runs.py
    # Recorded products must give a call's own χ² to within this, which moves no posterior, and this
    # share of its depth.
    SAME_CHI2, SAME_DEPTH = 0.05, 0.01


class Reading:
    """Finding the residuals in a plain ln L."""

    # --- reading/tape.py
    # A tape keeps the last so many steps and bytes: a loop over 20,000 data, or a few large arrays.
    MOST_STEPS, MOST_BYTES = 100_000, 400_000_000

    # --- reading/walk.py
    # A product is taken apart into so many factors at most, which is more than any weight has.
    MOST_FACTORS = 8
    # A walk may visit each step so many times. Only a recurrence with squares in it needs more.
    VISITS = 4

    # --- reading/reader.py
    # Noting a step takes 10 µs. So many are allowed in a call, and so many for each square,
    # which is enough for a loop over the data. More would slow the model down.
    FREE_STEPS, STEPS_EACH = 3000, 40

    # --- reading/linear.py
    # A vector is traced back to so many others. Whitening and weighting take two or three steps.
    MOST_SOURCES = 24

    # --- reading/forms.py
    # A larger matrix would take longer to factorise than the run takes.
    LARGEST_MATRIX = 6000
    # Squares may miss their form by this share, which allows for an ill-conditioned matrix.
    ROUNDING = 1e-6

    # --- evaluate/watch.py
    # The rest is small while it changes by less than so much, plus so many times what a change of
    # scale would do to ln det C. Beyond that it says more about the posterior than the squares do.
    SMALL_REST, REST_SLACK = 2.0, 2.0

    # --- fit/residuals.py
    # The rest is fitted as the root of itself plus this, and so much for each square. It may then
    # fall as ln det C does where all variances shrink by a factor of e⁴.
    LIFT, LIFT_EACH = 100.0, 4.0


class Structuring:
    """Blocks of residuals, and linear parameters."""

    # --- evaluate/runs.py
    # With fewer parameters, one regression in all of them costs less than the search.
    FEWEST_PARAMETERS = 10

    # --- evaluate/structure.py
    # A residual is linear to this share of the largest: rounding, after a matrix has been solved.
    # It depends on a parameter if it changes by more than that over the second.
    ROUNDING, FAINT = 1e-8, 1e3
    # The rest is a difference of two values of χ², and so has more of it.
    ROUNDING_OF_REST = 1e-6
    # Blocks must spare a regression so many variables, since slopes and further fits cost time.
    LEAST_SAVED = 2
    # With more blocks, as where each datum has a parameter, their fits would cost more than one.
    MOST_BLOCKS = 24


class TrustRegion:
    """The way to a peak."""

    # --- optimize/trust_region.py
    # The ratio of the true gain to the predicted one: a step fails below the first, and the radius
    # grows above the second, and fast above the third. They are near the textbook's 0.1, 0.25 and
    # 0.75.
    FAILED_RATIO, FAIR_RATIO, GOOD_RATIO = 0.1, 0.25, 0.6
    # The next radius, in lengths of the step. After a good one it is at least the first and at most
    # the second, which is bold, since a start may lie thousands of σ away.
    GOOD_GROWTH = (2.5, 5.0)
    # After a fair step, a poor one, and a second failure. A failed call improves the model, so the
    # radius shrinks less than is usual.
    FAIR_GROWTH, POOR_GROWTH, FAILED_GROWTH = 1.2, 0.75, 0.5
    # After so many failures in a row the radius has shrunk a thousandfold: this is a kink, or
    # noise.
    MOST_FAILURES = 12
    # Calls that only improve the model, for each parameter; and the gain in χ², for each too, after
    # which the centre has moved so far that it earns as many again.
    GEOMETRY_CALLS, GEOMETRY_GAIN = 2, 2.0

    # --- optimize/peak.py
    # A peak is near where a step promises less than this in χ², plus so much for each parameter.
    # That is within about 1 σ, from where the loop does better.
    TOLERANCE, TOLERANCE_EACH = 1.0, 0.5
    # A start needs no probes if so many calls for each parameter, and as many more, lie within that
    # share of the prior's width.
    ENOUGH_NEIGHBOURS, NEIGHBOURHOOD = 3, 0.1

    # --- optimize/direct.py
    # The first step is at most this share of the prior's width, since nothing has tested the model.
    FIRST_SHARE = 0.3
    # Slopes are known well enough once their error is below this share of them, in each direction.
    SURE_ENOUGH = 0.5
    # A geometry point lies at this share of the distance over which the model bends: long enough to
    # stand out from noise, and short enough to show the slope alone.
    GEOMETRY_SHARE = 0.2
    # A probe should change χ² by about 1. One whose root is below this shows only rounding.
    FAINTEST = 1e-3
    # Each fit corrects the scales by a factor of up to 5, and so many reach any that a probe
    # leaves.
    MOST_RESCALINGS = 6

    # --- optimize/quadratic.py
    # Gauss-Newton turns on a model of residuals, and on one of χ² alone, which only bounds can
    # bend.
    GAUSS_NEWTON_TURNS, NEWTON_TURNS = 12, 3
    # A bent step may be so many times longer than the radius, which was set for a straight one.
    BENT_LENGTH = 1.5
    # One fit corrects a scale by this factor at most, since it was made in the wrong units.
    MOST_RESCALING = 5.0
    # A parameter is flat if it changes χ² by less than this over a quarter of its prior.
    FLAT_CHI2 = 0.1
    # The errors of a black box's slopes count for this share, since they are of χ² and not of its
    # root.
    BLACK_BOX_WEIGHT = 0.03
    # Points that fill a round lie so many times wider than the posterior, as the loop's will.
    CLOUD_WIDTH = 1.5

    # --- optimize/local_regression.py
    # The distances, in steps that change χ² by 1, over which a model may bend. The evidence picks
    # one.
    LENGTHS = 10.0 ** np.arange(0.5, 7)
    # Likewise for its numerical noise, relative to such a step.
    NOISES = (1e-6, 3e-2)
    # -2 ln (prior odds) against a noisy model, and against each decade away from USUAL_LENGTH.
    NOISE_COST, LENGTH_COST, USUAL_LENGTH = 4.0, 0.7, 100.0

    # --- optimize/emulated.py
    # From so many parameters, runs are differenced; and a step may then make so many such models.
    MANY_PARAMETERS, DIFFERENCED_MODELS = 10, 15
    # A width is the prior's, or so many first probes if that is less. The first step then moves a
    # parameter by up to 60 of its `proposal`, which is itself a fraction of σ.
    PROBES_IN_WIDTH = 200.0
    # A move of the theory's parameters is at most these shares of their priors' widths, at first
    # and ever: a Boltzmann code bends over its prior, and fails near the ends.
    FIRST_RADIUS, LARGEST_RADIUS = 0.15, 0.5
    # A step this near to the radius was held back by it.
    HELD_BACK = 0.9
    # Runs for one step: so many, so many for each parameter, and for each term of a black box's
    # quadratic.
    STEP_RUNS, STEP_RUNS_EACH, STEP_RUNS_PER_TERM = 60, 15, 6
    # Runs are cheap, so they go this many times nearer to the peak than calls do.
    THOROUGH = 10.0


class Multistart:
    """The searches for a better peak and for further modes."""

    # --- optimize/multistart.py
    # Hypercubes are drawn until an external prior has let enough through; this finds one that keeps
    # 2 %.
    MOST_HYPERCUBES = 50
    # The lowest of a draw's calls is this much less promising than the highest.
    LOWEST_PROMISE = 0.4

    # --- results/first_peak.py
    # The share of the budget that is left for the loop by the first climb, by a search, and by a
    # last climb where these have not reached a good fit.
    CLIMB_RESERVE, SEARCH_RESERVE, LAST_RESERVE = 0.4, 0.35, 0.2
    # A point has left a plateau if it lies higher by this in ln P, which is a step of 1 σ.
    OFF_PLATEAU = 0.5
    # χ² is no fit if it is above the number of data by so many of its own σ plus so much, and also
    # by that share of them, which allows for somewhat hopeful error bars.
    ABSURD_SIGMAS, ABSURD_CHI2, ABSURD_SHARE = 6.0, 10.0, 0.5
    # Draws over the prior where the peak is no fit, and where it is only flat, as it may truly be.
    ABSURD_DRAWS, PLATEAU_DRAWS = 6, 2
    # A draw has so many calls, and so many for each parameter. The highest few are climbed from.
    PRIOR_CALLS, PRIOR_CALLS_EACH, CLIMBS_PER_DRAW = 12, 6, 2
    # A climb in a search gets so many calls, and so many for each parameter: twice what most take.
    CLIMB_CALLS, CLIMB_CALLS_EACH = 20, 15
    # A bad fit is the best there is once so many climbs end within that χ² of it, plus that for
    # each parameter, which is as near as a climb goes.
    AGREEING, AGREEMENT, AGREEMENT_EACH = 3, 6.0, 2.0

    # --- results/mode_search.py
    # A region is searched if it is so many times wider than the posterior, in any parameter: there
    # is then room for another mode beside it.
    MUCH_WIDER = 3.5
    # Calls spread over it at a time: so many, and so many more for each wide parameter.
    REGION_CALLS, REGION_CALLS_EACH = 8, 4
    # Without residuals a climb costs more and a draw says less, so there are so many times more.
    BLACK_BOX_CALLS = 2
    # The search ends after so many climbs in a row, and so many for each mode, find nothing new. A
    # mode whose basin is as large as a known one's is then missed about once in fifty.
    PATIENCE, PATIENCE_EACH = 3, 3
    # A start on a known mode's flank has this share of the promise.
    FLANK_PROMISE = 0.3
    # A climb leaves so many calls, or the mode that it finds could have no round at all.
    LEAST_RESERVE = 6
    # With more modes than this a nested sampler is the better tool.
    MOST_MODES = 10
    # A climb that gains less than this in ln P has only confirmed its start: a step of 2 σ or less.
    RESTART_GAIN = 2.0
    # A peak whose Gaussian mass is below the heaviest mode's by this in the logarithm, 0.1 %, is
    # light.
    NEGLIGIBLE = 7.0
    # A mode is learnt again, so many times at most, if this share of short moves from it leave its
    # cell.
    REGROWTHS, CUT_SHARE = 2, 0.001

    # --- results/basins.py
    # In χ², for each e-fold of a mode's volume. Two would compare densities; more spares the tails.
    VOLUME_HANDICAP = 4.0
    # A peak holds calls down to so many times its edge in χ² if its fit agrees with them, and so
    # many by distance alone if it has no fit.
    FITTED_EDGES, GAUSSIAN_EDGES = 4.0, 3.0
    # The fit agrees to within this in ln P, plus that share of the call's depth.
    AGREES, AGREES_SHARE = 1.0, 0.2
    # A call at this share of a mode's Gaussian depth, or deeper, may be just its flank.
    FLANK_SHARE = 0.8
    # A valley that is this deep in ln P stops walkers. So many points of a path look for one.
    VALLEY, PATH_POINTS = 3.0, 12

    # --- results/posterior.py
    # A mode with a smaller share of the posterior than the first would have no row in a chain, and
    # is dropped. Below the second it moves no quantile, and has no say in the verdict.
    LEAST_MASS, MASS_THAT_COUNTS = 1e-5, 0.005
    # A mode with fewer points of its chain in its own cell is part of another.
    FEWEST_IN_CELL = 200


class Weighting:
    """Which calls are fitted, and how much each counts."""

    # --- fit/training.py
    # A call's weight is a half at so many times the posterior's edge: the 99 % contour still
    # counts.
    HALF_WEIGHT_DEPTH = 1.5
    # Calls with this weight, about 8 edges deep, still shape a fit, and so vouch for their place.
    NEAR_WEIGHT = 0.15
    # A round has missed the posterior if most of it lies deeper than those do.
    MISSED_DEPTH = 8.0
    # Calls within this share of a step of Δχ² = 1 count as one, or they would pass for proof of no
    # noise.
    CLUSTER = 0.1
    # A value only marks a forbidden region if it is this deep, or recurs exactly and is that deep.
    MARKER_DEPTH, RECURRING_DEPTH = 1e11, 10.0
    # A call this deep may be a marker that was not recognised, so it does not hold a wall back.
    DOUBTFUL_DEPTH = 30.0

    # --- active/posterior_goal.py
    # A funnel or a broad shelf holds its mass further below the peak than a Gaussian does. Its edge
    # is taken from the draws, up to so many times a Gaussian's.
    WIDEST_EDGE = 4.0
    # Another run's calls can test a fit if they lie above this depth.
    TESTING_DEPTH = 3.0


class Feasibility:
    """The walls beyond which a model fails."""

    # --- fit/walls.py
    # Failures that no one wall explains are halved so many times: enough for 16 faces of a curved
    # one.
    SPLITS = 4
    # Walls that fit the calls equally well. Their disagreement is the error, and says where to ask.
    COMMITTEE, TURNS = 24, 60
    # The far side of a wall is tested by moves of this share of the distance between two samples.
    CROSSING = 0.5
    # Moves that look for the edge of an external prior, and halvings of those that cross it.
    EDGE_MOVES, EDGE_HALVINGS = 600, 5


class Selection:
    """A regression's penalty, order, axes, transforms and form."""

    # --- fit/ard.py
    # The weakest penalty, relative to the data, that keeps the normal equations definite.
    LOG_VARIANCE_CAP = 28.0
    # The hyperprior of the shared traits: linear terms, curved ones, each further degree, its
    # square, and the count of orderings. The first two are free in effect; higher terms are
    # expected to shrink.
    PENALTY_CENTRE, PENALTY_WIDTHS = (16.0, 9.0, -3.0, 0.0, 1.0), (30.0, 30.0, 5.0, 1.0, 1.0)
    # That of each variable's own traits, about 0: one may curve 20 times more than another, in
    # variance.
    VARIABLE_WIDTH = 3.0

    # --- fit/model_selection.py
    # A fit is chosen on so many principal components of the values, and mixes of the others.
    COMPONENTS, MIXES = 24, 16
    # Higher orders need more calls than a run has, and swing between them.
    MAX_AUTO_ORDER = 8
    # Monomials for a few hundred calls, and for the thousands of runs that a likelihood can have.
    USUAL_MONOMIALS, MOST_MONOMIALS = 330, 2000
    # A higher order must beat a lower one by this factor, since it extrapolates worse.
    ORDER_GAIN = 0.9
    # Each sigmoid is one more variable, and two hold both sides of a kink or a cliff.
    MAX_SIGMOIDS = 2
    # One is tried if it removes this share of the misfit, and kept if the error falls to that
    # share.
    SIGMOID_SHARE, SIGMOID_GAIN = 0.3, 0.7
    # Tuning one solves the regression a hundred times, which takes too long with more than these.
    SIGMOID_MONOMIALS, SIGMOID_CALLS = 250, 500
    # Calls for each variable before a sigmoid is sought anywhere, and before one is tried at an
    # edge.
    GUESS_CALLS, EDGE_CALLS = 10, 5
    # The first slope of a sigmoid at an edge, in inverse standard deviations of the calls.
    EDGE_SLOPE = 6.0
    # Transforms are compared on so many calls and monomials at most.
    TRANSFORM_CALLS, TRANSFORM_MONOMIALS = 400, 130
    # Trials of a penalty that is learnt anew, and of one that an earlier fit left.
    COLD_EFFORT, WARM_EFFORT = 25, 10

    # --- fit/box_cox.py
    # A transform must lower -2 ln (marginal likelihood) by this much, since several are tried for
    # each parameter.
    TRANSFORM_GAIN = 5.0
    # A parameter that varies by a smaller share of itself looks the same under every transform.
    LEAST_SPREAD = 0.002

    # --- fit/least_squares.py
    # A form whose error is so many times the best one's sits out the next fits, to save their time,
    # but for every third.
    HOPELESS_FORM, FORM_RETRY = 5.0, 3
    # Forms whose errors in ln P differ by less than this are as good as each other.
    SAME_FORM = 0.003

    # --- fit/residuals.py
    # Past this cost for a point, sampling the resummed form takes too long to be chosen unasked.
    AFFORDABLE = 5_000_000
    # A cheaper form may have so many times the error of the best, which a few calls cannot tell
    # apart.
    FORM_FAVOUR = 1.3

    # --- fit/terms.py
    # A saved likelihood is trusted past its worst call by this share of the calls' range in χ², as
    # its region is past the outermost.
    HEADROOM = 0.5
    # A leave-one-out error in ln P of this share of the accuracy is too small to be worth a richer
    # fit.
    ENOUGH_SHARE = 0.4

    # --- fit/derived.py
    # A derived parameter is spoilt if it is not finite over this share of the posterior: a quantile
    # would then be missing much of its tail.
    UNDEFINED_SHARE = 0.01
    # So many points of a sample give a width to a few percent.
    WIDTH_POINTS = 2000

    # --- fit/response.py
    # A response of more numbers for each call is left out, to keep the file small.
    LARGEST_RESPONSE = 20_000
    # A bias is quoted to two digits, so its fit may be off by the first share, and its compression
    # by the second.
    RESPONSE_ERROR, RESPONSE_COMPRESSION = 0.05, 1e-3


class Sigmoids:
    """Finding a cliff or a kink."""

    # --- fit/sigmoids.py
    # A guess starts at so many of the calls that are fitted worst.
    STARTS = 6
    # The steepest guess, in inverse standard deviations of the calls.
    STEEPEST = 12.0
    # The expected slope of a sigmoid along a standardised parameter. The prior favours zeros.
    SIGMOID_SLOPE = 4.0
    # Trials that each start gets, and that the best of them then gets.
    FIRST_EFFORT, FINAL_EFFORT = 20, 50


class BlackBox:
    """A fit to ln L itself."""

    # --- fit/black_box.py
    # χ² is the square of residuals, so its errors grow faster with depth than theirs.
    WEIGHT_POWER = 2.0
    # In units of the posterior's edge: how far χ² may fall below the best call, which leaves room
    # for a peak that no call has hit; and its rise at twice the calls' reach, which leaves no mass.
    FLOOR, STEEPNESS = 1.5, 4.0
    # The rise starts so many times further out if the fit is sure there: to 1 in χ², plus this
    # share of its depth. Else a posterior would creep along a ridge, a little each round.
    STRETCHES, SURE_SHARE = (8.0, 5.0, 3.0, 2.0, 1.5), 0.2
    # A Gaussian process costs the cube of its calls, so it is tried on so many at most.
    PROCESS_CALLS = 400
    # It may have so many times the polynomial's leave-one-out error, which is the least of many
    # trials and blind to false modes.
    PROCESS_ALLOWANCE = 2.5

    # --- fit/gaussian_process.py
    # Starts and bounds of the logarithms: the variances of the noise and of the quadratic, relative
    # to that of the bumps, and the bumps' widths in standard deviations of the calls.
    NOISE, TREND, WIDTH = (-8.0, -22.0, 3.0), (0.0, -10.0, 10.0), (1.0, -1.0, 3.0)
    # Trials of those logarithms, of which each costs the cube of the calls.
    EFFORT = 25


class Emulation:
    """The two-stage fitter."""

    # --- active/two_stage.py
    # While the theory is still being learnt, terms need only say where the posterior is, to so many
    # σ.
    ROUGH_ACCURACY = 0.3
    # Terms that end over three times further off than that would lead the theory's calls astray.
    MISLEADING = 1.0
    # In the end their error is this share of the accuracy, which adds little in quadrature.
    FINAL_SHARE = 0.5
    # Runs for the rough and for the final terms: at least, and for each term of a quadratic.
    ROUGH_RUNS, FINAL_RUNS = (400, 6), (2500, 40)
    # Terms from an earlier emulator serve while they miss so many runs by less than this in χ².
    STALE_RUNS, STALE_MISFIT = 30, 0.8
    # So many more runs test a small false mode, which escapes a random test and which no exact call
    # can mend. A few that are wholly wrong suffice to pass that misfit.
    STALE_STRAYS = 3
    # How an error in the products shows in χ² is not known, so hardly any is small enough to rest
    # at.
    PRODUCTS_ENOUGH = 1e-3
    # An input may be transformed if it keeps its sign at this share of so many draws from the
    # prior.
    ONE_SIGNED_SHARE, ONE_SIGNED_DRAWS = 0.9, 300

    # --- fit/emulator.py
    # Directions below this part of a product's variation over the calls are dropped.
    COMPRESSION = 1e-6
    # So many numbers of a long product are enough to choose a fit by.
    VOTERS = 400
    # A logarithm is kept unless its squared error is so many times the plain one's.
    LOG_FAVOUR = 2.0
    # A product is noise if fits miss this share of its variance. Pure noise gives 1 or more.
    NOISE = 0.5


class Acquisition:
    """Where the calls of a round go."""

    # --- active/acquisition.py
    # Candidates from the core; twice as many come from the wide draws. More would only cost time.
    CANDIDATES = 400
    # Every round has so many random points inside the posterior, or it could not test the fit.
    FEWEST_INSIDE = 2
    # The most of a round that goes beyond any one cut, to doubtful walls, and to a sigmoid's steps.
    # Such calls cannot test the fit, so they must leave room.
    CUT_SHARE, WALL_SHARE, STEP_SHARE = 1 / 3, 1 / 3, 1 / 2
    # A tail behind a forced fall may get more, since it grows only as far as each round's calls
    # reach.
    TRUNCATION_SHARE = 1 / 2
    # One call goes to a suspect, and this share besides: most turn out to be nothing.
    SUSPECT_SHARE = 1 / 8
    # Of what those leave, this share may go to tails; and of the rest, that share is drawn at
    # random, which keeps the tests fair.
    TAILS_SHARE, RANDOM_SHARE = 1 / 2, 1 / 3
    # A wall is in doubt at a point that this share of the committee excludes.
    DOUBTFUL_VOTES = 0.1
    # The calls should reach all but this share of the posterior, divided among the axes of their
    # region.
    TAIL_SHARE = 0.012
    # Of a large round, only so many points are chosen one by one, which costs their square.
    MOST_CHOSEN = 48
    # Pairs that measure the noise: so many in a round, but at most that share of it.
    PAIRS, PAIRS_SHARE = 4, 1 / 3

    # --- active/unknowns.py
    # Far out, a fit may be off by so many of its standard errors: the upper confidence bound of
    # Srinivas et al. (2010).
    OPTIMISM = 2.0
    # A point is suspect if it lies deeper than the first, and that bound puts it above the second.
    SUSPECT_DEPTHS = (2.0, 1.0)


class Covering:
    """Whether the calls cover the posterior, and what a cut may hide."""

    # --- active/coverage.py
    # The share of the posterior that may lie outside the calls' region, and the shift in σ that it
    # may cause: half of what the verdict would report, and two thirds.
    OPEN_REGION, OPEN_SHIFT = 0.01, 0.1
    # The share that may lie beyond the calls on one side: a call must lie past each 2.5 % quantile.
    OPEN_TAIL = 0.015
    # A call speaks for a tail only up to so many times its distance: past a gap, anything may
    # happen.
    TAIL_LENGTH = 1.7
    # A sigmoid may rise by more than this between two calls only over that share of the posterior,
    # since the place of its step is a guess there.
    OPEN_RISE, OPEN_GAP = 0.25, 0.025
    # Calls are dense if this share of the posterior lies within so many times their own spacing of
    # one.
    DENSE_SHARE, DENSE_SPACING = 0.98, 1.6
    # So many calls and points of the sample are enough to tell.
    DENSE_POINTS = 500

    # --- verdict/extrapolation.py
    # The share of a posterior that may lie outside the calls: less than one 2.5 % tail.
    OUTSIDE_WARNING = 0.02
    # Past this share, most of the posterior is untested.
    OUTSIDE_MOSTLY = 0.5

    # --- active/seams.py
    # Points within so many σ of a seam stand for the mass just across it, and as much again may
    # follow.
    STRIP, MARKUP = 0.25, 2.0
    # The root of Δχ² on the far side may be so many times that on the near side, plus as much.
    MISMATCH = 1.5
    # Enough points to show a strip that holds 0.5 % of the posterior; each may cost a run.
    POINTS = 1000

    # --- active/truncation.py
    # A tail is followed while it is above this share of the sample. What lies lower moves no
    # quantile.
    CONTOUR = 0.01
    # The ends of a whole Gaussian sample seem to hide up to this shift in σ, so less does not
    # count.
    LEAST_SHIFT = 0.1
    # A forced fall in ln P that takes away most of the mass.
    STEEP = 1.0
    # Calls go to these shares of the way to a tail's furthest point. Far ones gain most, but may
    # miss.
    PLACES = np.array([0.5, 0.2, 0.9])
    # That way is at most so many σ long, since the fit drifts off the ridge as it extrapolates.
    FURTHEST = 2.0
    # An end is unsure where the fit's standard error is so many times its noise, which calls there
    # would mend, and so large in χ². The true error there can be ten times that.
    UNSURE_LEVERAGE, UNSURE_CHI2 = 3.0, 0.1

    # --- posterior/tails.py
    # A tail's trend is taken between these quantiles, far enough out to matter and still well
    # sampled.
    TREND_LEVELS = np.array([0.85, 0.95, 0.99])
    # A tail that hardly falls is taken to fall by a factor of e in so many σ, as an exponential
    # does.
    LONGEST_DECAY = 1.0
    # Points that move together. So few lie close enough for a curved ridge to look straight.
    GROUP = 16
    # A step gains about 0.1 σ on a ridge that is 30 times thinner than it is long.
    STEPS = 30
    # A step is this share of the difference between two points of the group, at least and at most.
    LENGTHS = (0.3, 1.5)


class Stopping:
    """When the loop ends, and how large its rounds are."""

    # --- active/stopping.py
    # A round usually divides the error by about this. Only the log's estimate of the time uses it.
    GAIN_IN_ROUND = 3.0
    # The estimate errs on the safe side. So it may be this many times the accuracy, and the smooth
    # error in χ² so many times.
    ERROR_SLACK, MISFIT_SLACK = 1.4, 6.0
    # A fit averages a model's noise out, which a test cannot. Where noise is this share of the
    # hold-out error or more, the estimate may be that many times the accuracy.
    NOISY_SHARE, NOISY_SLACK = 0.7, 2.4
    # The last hold-out test may be this much worse still, if leave-one-out errors show the gain
    # since.
    HOLD_OUT_SLACK = 4.0
    # Noise is measured where the loop has stalled at a misfit above so many times the accuracy, but
    # at a hold-out error below so many times, which is more than any usable code's noise.
    NOISE_SUSPECTED = (4.0, 60.0)
    # Pairs of calls that measure it, in all: enough to give it to a quarter of itself.
    MOST_PAIRS = 8
    # Derived parameters may be so many times less accurate, and hold up so many rounds. Some never
    # get better, and the verdict names those.
    DERIVED_SLACK, DERIVED_ROUNDS = 2.0, 3
    # A round adds this share of the calls so far: near the goal, far from it, and where they are
    # runs.
    NEAR_GROWTH, FAR_GROWTH, CHEAP_GROWTH = 0.15, 0.33, 0.6
    # The goal is near once it is missed by less than this factor, which a round or two can make up.
    NEAR_GOAL = 3.0
    # Fewer calls could not test a fit, and would cost it the test that it has.
    FEWEST_IN_ROUND = 4
    # A round of runs has at least so many, and so many for each term of a quadratic: fits cost
    # more.
    CHEAP_ROUND, CHEAP_ROUND_PER_TERM = 20, 3
    # Residuals are nearly linear, so they start with so many runs for each parameter at most.
    CHEAP_ROUND_EACH = 20
    # A round takes all but a last small one if that makes it no more than so many times larger.
    STRETCHED_ROUND = 1.3

    # --- active/posterior_goal.py
    # The loop goes on so many times if its long chain has left the calls.
    SECOND_LOOKS = 4
    # A chain that rises so many edges above the best call has found a false mode, or a peak that
    # needs calls. It is below `BlackBox.FLOOR`, at which a false mode levels off.
    CEILING = 0.75
    # A new climb needs so many calls for each parameter: probes on both sides, and some steps.
    NEW_CLIMB_CALLS = 6


class Estimation:
    """The estimate of the error."""

    # --- active/error.py
    # A `reliable` verdict needs so many calls in or near the posterior, and one for each parameter.
    FEWEST_TESTS = 8
    # Leave-one-out errors speak for a fit from so many calls.
    FEWEST_LEFT_OUT = 12
    # They are marked up by the first, since the same calls chose the fit's order and penalty; and
    # by the second for each σ of the hold-out error, up to the third, since the calls were then
    # drawn from another posterior.
    MARKUP, MARKUP_PER_SIGMA, MARKUP_SIGMAS = 1.5, 3.0, 2.0
    # This share of the leave-one-out error is a floor, since a small round can miss a step that
    # earlier calls have met.
    LEFT_OUT_FLOOR = 0.85
    # A last round that is off by so many σ was drawn from another posterior than the final one.
    UPSET = 1.0
    # An exact call may be better than the fit says by so much in χ², and by so many times the
    # noise.
    BEATEN, BEATEN_NOISES = 1.0, 3.0

    # --- active/diagnostics.py
    # Noise is part of the leave-one-out error. By chance a few pairs may show so many times that;
    # any more, and they lie where the fit is bad.
    MOST_SCATTER = 2.5
    # Two emulators are compared at so many points, each of which costs a run of the likelihoods.
    COMPARED_RUNS = 24
    # Two sets of terms are compared at so many, which cost nothing.
    COMPARED_POINTS = 2000
    # The loop has stalled if a round's error is above this share of that of the two before it.
    STALLED_SHARE = 0.7

    # --- fit/errors.py
    # Errors in ln P beyond this all mean the same: wrong.
    LARGEST_ERROR = 5.0
    # An error that all points share moves nothing. Past this size it shows a surrogate gone astray.
    HARMLESS_OFFSET = 0.5
    # Points that matter less than this, all together, have tested nothing.
    LEAST_RELEVANCE = 1.5
    # The share of the likely shifts that the estimate covers.
    CONFIDENCE = 0.7

    # --- active/noise.py
    # A pair of calls lies so many σ apart: too near for the fit's own error to differ, and too far
    # for a code's noise to be smooth.
    PAIR_DISTANCE = 0.05
    # With fewer degrees of freedom than this, the estimate is off by a factor of two too often.
    FEWEST_DEGREES = 3
    # A few pairs give the noise to tens of percent, so this many times its variance is put down to
    # it.
    NOISE_ALLOWANCE = 1.5


class MCMC:
    """Sampling a cheap density."""

    # --- posterior/sampling.py
    # This gives a Gaussian's 2.5 % quantile to 0.02 σ. A target that is not costly gets twice as
    # much.
    DEFAULT_ESS = 20_000
    # A chain grows for an accuracy up to so many times finer than the default; past that it is the
    # memory that ends it.
    FINEST = 5
    # Quantiles in a heavy tail are noisy, and get a chain up to so many times longer.
    LONGEST_CHAIN = 6
    # Each walker gives about so many samples, which repays its burn-in. The fewest that shape the
    # proposals; and the most, on a costly target and on a cheap one, past which batches gain no
    # speed.
    SAMPLES_EACH, FEWEST_WALKERS, MOST_WALKERS = 20, 256, (400, 1200)
    # Walkers first spread at these temperatures, so that they round a ring and cross low barriers.
    HOT = (16.0, 4.0)
    # Hundreds of walkers show their autocorrelation time in a chain this many times longer.
    TRUSTED_LENGTH = 12
    # An autocorrelation time past which the proposals are learnt again, and how often at most.
    SLOW, RESTARTS = 4.0, 6
    # Steps after which a chain settles for less than its effective size, and for not converging.
    LONG_STEPS, MOST_STEPS = 2000, 8000
    # What a chain is taken to be off by, in σ, if it stops short on a ridge.
    SHORT_RIDGE_ERROR = 0.6
    # Groups of walkers, whose scatter is the chain's Monte Carlo error.
    GROUPS = 8
    # They take so many steps of each walker, or so many points if that is more.
    ERROR_STEPS, ERROR_POINTS = 64, 50_000
    # So many points show a chain's ends. By chance these then hide less than that shift in σ.
    TAIL_POINTS, LEAST_TAIL = 20_000, 0.1

    # --- posterior/draws.py
    # A costly target gets half of each. So many points give a 2.5 % quantile to about 0.05 σ.
    QUICK_WALKERS, CORE_POINTS, WIDE_POINTS = 500, 4000, 1500
    # The hot ones only look for where another mode might be.
    HOT_WALKERS = 200
    # Adaptations that walkers get at each temperature, from hot to cold. The wide ones do the
    # exploring.
    HOT_PATIENCE, WIDE_PATIENCE, CORE_PATIENCE = 2, 15, 10
    # A tempered heavy tail reaches absurd values. It is cut so many e-folds past the posterior.
    TAIL_REACH = 2.0
    # So many points of a long chain show a stray part of 0.1 %.
    GLANCE_POINTS = 8000

    # --- posterior/population.py
    # Steps between two adaptations.
    STRETCH = 6
    # Points to learn the proposals from, and to keep from earlier stretches to show the tails.
    LEARNT, REMEMBERED = 2500, 5000
    # The mixture gains components while fewer of its proposals than this are accepted.
    GOOD_ACCEPTANCE, MOST_COMPONENTS = 0.55, 10
    # With fewer than this, walkers that look settled may only be slow.
    POOR_ACCEPTANCE = 0.08
    # With fewer than the first, most jumps are partial ones, whose size aims at the second.
    FAIR_ACCEPTANCE, NUDGE_ACCEPTANCE = 0.3, 0.35
    # A ridge is thin if a step of 0.3 σ falls by this. Walkers get so many stretches to grow along
    # it.
    THIN, MOST_GROWTHS, GROWTH_TURN = 200.0, 40, 10
    # Walkers have halted if an end hides this shift in σ. By chance a few hundred hide about 0.1.
    HALTED = 0.2
    # The density goes on past an end while it is above that of this share of the walkers.
    CONTOUR = 0.25
    # The share of the walkers that is moved there: enough to shape the proposals.
    MOVED_OUT = 0.2
    # Walkers on one point are spread by this share of it, which is well above rounding.
    SMALLEST_SPREAD = 1e-7
    # Temperatures on the way to a peak. The last leaves it about 0.03 σ away.
    COOLING = (0.3, 0.05, 0.01, 1e-3)
    # Walkers have settled once their means and widths change by less than so many standard errors.
    SETTLED = 3.5
    # The share of the moves that are jumps in the mixture: while those are accepted, and while not.
    JUMPING = (0.85, 0.6)
    # A short move is up to this long over √p, near Roberts & Rosenthal's (2001) optimum of 2.38 /
    # √2, and down to so many times less.
    SHORT_MOVE, SHORTEST_MOVE = 1.7, 30.0
    # A walker is stuck if it lies so far below the highest in ln P, and so much for each parameter.
    # A Gaussian has less than 1e-6 of its mass there.
    STRAY_DEPTH, STRAY_DEPTH_EACH = 12.0, 1.5

    # --- posterior/mixture.py
    # Each Gaussian comes in these widths; the wide copies guard what the fit has not seen.
    WIDTHS = np.array([1.0, 1.5, 3.0])
    # The share of each of those copies.
    SHARES = np.array([0.85, 0.12, 0.03])
    # Of expectation-maximisation. A proposal need not be the best fit.
    TURNS = 8
    # A patch goes wherever the posterior exceeds the mixture by this factor more than is typical.
    EXCESS = 4.0
    # Patches, and the weight of each: together they take at most a quarter of the proposals.
    MAX_PATCHES, PATCH_WEIGHT = 20, 0.015

    # --- posterior/transport.py
    # The degrees to try for the bend along the longest direction, the two longest, and so on.
    DEGREES = ((2, 3, 5, 7), (2, 3, 4), (2, 3), (2,))
    # A bend must shrink the cloud's volume by this much, in its logarithm, beyond what chance
    # gives.
    WORTHWHILE = 0.1
    # Parameters that bend the others, and the points on which they are chosen.
    MOST_DRIVERS, DRIVER_POINTS = 6, 3000

    # --- posterior/natural.py
    # A prior is stretched where its far quantiles lie so many times further out than its near ones.
    HEAVY = 15.0
    # Past this a stretched coordinate overflows; no prior has mass there.
    FURTHEST = 300.0
    # A likelihood is taken to vary with ln(x - lower) down to this share of a typical point's.
    LOG_DEPTH = 0.1

    # --- posterior/quantiles.py
    # A Gaussian's central 68 % are so many times wider than its shortest quarter. A sample that is
    # wider still by the second factor spans separate peaks.
    QUARTER, SEPARATED = 3.1, 3.5
    # Intervals up to so many times the shortest show where that is, and one that ends on a bound
    # may be so many times longer.
    NEARLY_SHORTEST, HARDLY_LONGER = 1.05, 1.01

    # --- posterior/circle.py
    # The places at which a cut is tried.
    CUTS = 360
    # A sample is broad if it has half the variance of a flat one, in periods squared. It then keeps
    # the input's own cut, unless another lowers its variance by more than chance would in a short
    # chain.
    BROAD, BETTER_CUT = 1 / 24, 0.05


class HMC:
    """Sampling with gradients."""

    # --- posterior/guide.py
    # With fewer parameters, independent proposals from a mixture are accepted often enough to win.
    FEWEST_PARAMETERS = 10
    # A parameter is integrated as if it had no bounds if they lie so many σ away, where they reject
    # under 1 % of its draws.
    ROOM = 2.6
    # The guide drops residuals that add up to this in χ², where each variable is so large.
    FAINT_CHI2, REACH = 0.01, 1.5

    # --- posterior/hamiltonian.py
    # So many walkers hide Python's overhead; and so many for each parameter fix a metric at once.
    WALKERS, WALKERS_EACH = 128, 4
    # The leapfrog's first step, in σ; the acceptance that it is tuned to, which is Stan's; and how
    # fast its logarithm follows.
    FIRST_STEP, ACCEPTANCE, LEARNING = 0.4, 0.8, 1.2
    # Each walker's step is between these shares of it.
    JITTER = (0.5, 1.2)
    # This share of them is shorter, down to that factor. Else a walker can sit in a steep tail for
    # hundreds of trajectories.
    SHORT_SHARE, SHORTEST = 0.2, 0.05
    # A trajectory's length in σ of the widest direction, where a period is 2π;
    # and the most steps, which bounds its time while the metric is still poor.
    LENGTH, MOST_LEAPS = 2.0, 30
    # Trajectories between two adaptations, and those from which a long chain's metric is learnt.
    STRETCH, REMEMBERED = 3, 16
    # As `MCMC`'s. A sound metric gives a time of 3 to 12, and a trajectory costs several steps.
    SLOW, LONG_STEPS = 16.0, 700
    # Walkers that sit still are replaced only while they are this share, and so the exception.
    STUCK_SHARE = 0.25
    # This share of its diagonal keeps a covariance definite.
    REGULAR = 1e-9


class Fence:
    """The search for false modes of a finished surrogate."""

    # --- posterior/false_modes.py
    # A point counts as far where the fence would raise its χ² by this, and as high within that Δχ².
    FAR, HIGH = 10.0, 15.0
    # Draws from the prior, of which the highest start so many walkers, cooled by these steps. It
    # must cost far less than a chain, as most surrogates have no such mode.
    DRAWS, WALKERS, TEMPERATURES = 2000, 100, (100.0, 10.0, 1.0)


class Importance:
    """Correcting a chain with weights."""

    # --- posterior/correction.py
    # Draws are thinned from a chain of so many walkers, and of at least this effective size.
    WALKERS, LEAST_ESS = 500, 10_000
    # Weights with a heavier tail than this have no useful mean (Vehtari et al. 2024).
    PARETO_LIMIT = 0.7

    # --- results/chain.py
    # Runs that weight a chain: as many as take so many seconds, but enough for 0.06 σ, and no more
    # than 0.03 σ needs.
    CORRECTION_SECONDS, CORRECTION_RUNS = 600.0, (3000, 14_000)
    # Weights fail if they leave less than this share of the runs.
    LEAST_EFFICIENCY = 0.3
    # The terms still guide the walkers if the weights leave this share.
    GUIDING_EFFICIENCY = 0.01
    # The real likelihoods are then sampled: to this effective size, in about so many runs.
    LIVE_ESS, LIVE_RUNS = 8000, 150_000

    # --- results/exact.py
    # A surrogate that is not `reliable` is widened so many times more.
    DOUBTED_WIDENING = 4.0
    # Weights are not trusted below this effective size, nor to move a quantile by more σ than this:
    # the draws then hardly reach where the exact posterior lies.
    TRUSTED_ESS, FURTHEST_SHIFT = 50, 1.0


class Integration:
    """The evidence."""

    # --- posterior/evidence.py
    # Points of the sample, half of which shape the proposal; and draws from that.
    SAMPLED, PROPOSED = 8000, 8000
    # The rows of a thinned chain are worth at least this share of independent ones.
    INDEPENDENCE = 0.3

    # --- posterior/log_z.py
    # The errors are propagated to first order, so a larger one than this is no bound.
    LARGEST_ERROR = 1.0

    # --- posterior/normalisation.py
    # Draws from the box, in so many batches at most: a few seconds of a plain Python function.
    BOX_DRAWS, MOST_BATCHES = 200_000, 10
    # Draws above each level, and those that go on to the next, which holds a tenth of the volume.
    LEVEL_DRAWS, SURVIVORS = 10_000, 1000
    # With fewer than this, a region that holds 5 % of the volume could well have been missed.
    FEWEST_SURVIVORS = 50
    # Enough for 30 parameters that are each held to a thousandth of their box.
    MOST_LEVELS = 120
    # Draws are so far apart that this share of the walkers has moved, but so many steps at most.
    MOVED, WIDEST_SPACING = 0.6, 40
    # In such spacings. Without it ln Z is 1.7 off for 20 parameters held to 1 %.
    BURN_IN = 15
    # The levels end where what is left can add no more than this share, or where many draws lie
    # within `FLAT` of the top. Near a pole that has no integral, fifty draws would span 4 or more.
    REMAINDER, FLAT = 0.01, 0.5
    # Runs are repeated until ln Z is known as well as a surrogate knows it, or so many times.
    GOOD_ERROR, MOST_RUNS = 0.06, 6
    # The posterior shows a peak that the levels missed if it lies higher than all of them by this.
    MISSED = 1.0


class Maximisation:
    """Best fits and profiles."""

    # --- active/maxima.py
    # The r.m.s. error in χ² of the calls beside a peak, and beside a path. An error e there costs
    # the maximum about e²/2.
    PEAK_MISFIT, PATH_MISFIT = 0.15, 0.2
    # No single error may be above so many times that.
    WORST = 2.0
    # Calls beside a peak, and one more in each round; and the rounds after which more have never
    # helped.
    PEAK_TESTS, MOST_ROUNDS = 4, 8
    # Calls beside a path in a round, and on it at the end: one for each 0.5 σ.
    PATH_CALLS = 14
    # Enough draws to show a peak with 1 % of the mass.
    START_DRAWS = 500
    # With less noise than this in χ², a single call is as good as a fit to many.
    QUIET_CHI2 = 0.015
    # Calls in a short row. Their scatter about a parabola gives the noise to a quarter of itself.
    ROW_CALLS = 10
    # One of a hundred calls may be lucky by so many times the noise.
    LUCK = 3.5
    # A call shows a maximum to be wrong if it beats it by this in χ²: most of the 0.1 that is
    # promised.
    UNDERCUT_CHI2 = 0.07
    # Runs along a ridge in each round, besides two for each term of a quadratic.
    RIDGE_RUNS = 100

    # --- results/best_fit.py
    # Noise of this size in χ² takes a value 0.1 off about once in a hundred.
    NOTED_NOISE = 0.04
    # A profile that exact calls undercut is traced again, so many times at most.
    RETRACINGS = 2

    # --- posterior/tracing.py
    # A path aims at steps of this size in the root of Δχ², and takes so many at most on each side.
    STEP, MOST_STEPS = 0.25, 60
    # A step is halved, up to so many times, if it is longer than this, or if a straight line across
    # it may miss the profile by so much in χ².
    HALVINGS, LONGEST_STEP, SAG = 8, 0.33, 0.03
    # A point that lies lower than the profile by this in χ² shows another minimum, of so many at
    # most.
    UNDERCUT, MOST_MINIMA = 0.1, 6
    # Its path ends where it comes within this of one that has been traced.
    SAME_PATH = 0.05
    # Walkers at this temperature show the surroundings of a peak, and lead on to the next.
    WARM, WALKERS = 0.5, 120
    # Newton's method takes differences over this share of their spread, and so many steps at most.
    # It has converged when less than this is to be gained in χ².
    DIFFERENCE, NEWTON_STEPS, CONVERGED = 0.01, 6, 1e-4
    # A curvature so many times off what their spread implies shows a kink, a wall or a plateau.
    SMOOTH = 30.0
    # The walkers start with this share of the width along each axis, which keeps them on a thin
    # ridge.
    JITTER = 0.3
    # A point belongs to a peak unless ln L dips by this at any of these places between them.
    VALLEY, ALONG = 0.1, np.linspace(0.1, 0.9, 5)

    # --- posterior/profile.py
    # A profile ends past this Δχ².
    DEEPEST = 9.0
    # A parameter within this share of its width from a bound sits on it.
    ON_BOUND = 0.02
    # No finite peak of a prior rises by this in its logarithm, over a thousandth of its width.
    POLE = 0.2
    # Two ends within this share of the profile's range have met, as nearly as a maximisation can
    # tell.
    MEETING = 0.005


class Mocks:
    """Mock data sets, and the tests of a model."""

    # --- mocks/vectors.py
    # An axis along which the residuals move by less changes no mock's χ² by over 0.01.
    FAINT = 1e-3

    # --- mocks/pieces.py
    # What χ² has beside its squares counts as a constant if it scatters by less than this.
    STILL_REST = 0.02
    # A datum is masked, by a weight of 0 or a huge error, if its residual stays below this. One in
    # 100,000 true data does too.
    MASKED = 1e-5
    # An error of this length in a varying covariance's vectors moves a mock's χ² by about as much.
    ENOUGH = 0.02
    # A covariance of so many numbers is factorised at every step of every fit, in some seconds.
    FEW_NUMBERS = 100

    # --- mocks/minimiser.py
    # Slopes come from this share of a step that changes χ² by 1: far above rounding, and far below
    # any bend.
    DIFFERENCE = 1e-6
    # A fit ends when a step promises less in χ², or after so many steps. Most take 3 to 6.
    CONVERGED, MOST_STEPS = 1e-3, 40
    # After so many steps, the curvature is learnt from the slopes.
    GAUSS_NEWTON_STEPS = 3
    # The damping, in the posterior's inverse variance: at first, at least, and its factor.
    FIRST_DAMPING, LEAST_DAMPING, DAMPING_FACTOR = 0.01, 1e-4, 6.0
    # A step is tried again within these lengths, if its best one differs by that share.
    LENGTHS, OTHER_LENGTH = (0.1, 30.0), 0.2
    # A bound is so many times stiffer than χ², which keeps half the digits; and so many turns find
    # the bounds that hold.
    STIFFNESS, ACTIVE_SETS = 1e8, 20
    # A cut is found to a millionth of the way to it, and its plane from rays that are so many σ
    # apart, and so many times longer.
    HALVINGS, CUT_PROBE, RAY = 20, 0.003, 30.0
    # A point is on a plane within so many σ; and so many points show where the inside is.
    ON_PLANE, INNER_POINTS = 1e-3, 50

    # --- mocks/trials.py
    # This share of the mocks is plain, so that no weight is above 4.
    PLAIN_SHARE = 0.25
    # A mock shows a direction from this Δχ² on; and below that one, plain mocks do as well.
    LEAST_PULL, LEAST_REACH = 0.1, 2.0
    # A model that is off by this share of the wanted Δχ² serves as well.
    NEAR_REACH = 0.2
    # A start may lead to a lower minimum from this far above it in χ², and 1 for each parameter.
    PROMISING = 4.0
    # So many mocks of a batch try a further start, which shows a minimum that 2 % have missed. All
    # follow if one gains so much in χ², for at most so many starts.
    RESTARTED, RESTART_GAIN, MOST_RESTARTS = 100, 0.1, 4
    # Mocks that end on a bound have a Δχ² of 0 to within this.
    SAME_CHI2 = 2e-3

    # --- mocks/goal.py
    # Mocks that a round tests, and one more for every two parameters; and the rounds that keep
    # four parameters within a hundred calls.
    TESTS, MOST_ROUNDS = 5, 5
    # The tested mocks must hold to this share of `accuracy`: 0.2 in χ² at 3 σ, or 10 % of p.
    ACCURACY_SHARE = 0.7
    # The power of its weight that favours a mock far from the calls. Rare ones teach less.
    FAVOUR = 0.25

    # --- results/mocking.py
    # Points that show where an experiment must hold.
    CLOUD = 500
    # A wall that costs a mock this much in χ² is tested.
    WALLED_CHI2 = 0.1
    # Mocks that are only approximate may hold this share of the information. Their error is then of
    # second order.
    FLAWED_SHARE = 0.25
    # With an error above this in σ, mocks say no more than Wilks' theorem.
    LARGEST_ERROR = 0.3

    # --- results/hypothesis.py
    # So many mocks for each round of the loop show where the few tested ones should lie.
    PILOT = 300
    # Mocks come in batches, until the p-value is known to this share, within these counts.
    BATCH, PRECISION, FEWEST, MOST = 2000, 0.025, 4000, 100_000
    # With fewer effective mocks beyond the real Δχ², their error is itself unknown.
    FEWEST_HITS = 10
    # Of the histogram in the report.
    BINS = 40
    # The simpler model ignores a parameter whose slope there is below this share of the usual one.
    IDLE = 0.1
    # This gives ln Z to 0.01. It is withheld if a call is off by more than that in ln L.
    EVIDENCE_ESS, LARGEST_MISS = 4000, 1.0

    # --- results/belt.py
    # An interval has a gap where the data lie so many σ outside the belt, beyond its noise.
    GAP = 0.2
    # The belt spans the profile to this Δχ², twice the usual threshold, with so many nodes.
    BELT_DEPTH, NODES = 8.0, 11
    # An end within this share of the belt from a bound, or about 0.02 σ, lies on it.
    ON_BOUND = 0.005
    # Mocks at a node, and at an interval's end. N of them fix a 95 % end to the last over √N, in σ.
    AT_NODE, AT_END, END_ERROR = 1500, 20_000, 1.9
    # The mocks between these quantiles decide the two thresholds.
    DECIDING_QUANTILES = (0.4, 0.98)
    # Values among which an end is sought, to 0.002 σ.
    GRID = 3000

    # --- results/goodness.py
    # These give a p-value of 1 % to a tenth of itself.
    FOR_GOODNESS = 10_000
    # So many data are left out in turn, and so many of those are listed by name.
    MOST_DATA, LISTED = 3000, 5
    # In guessing which data matter, the others leave at least this share of each unexplained.
    LEAST_UNEXPLAINED = 0.02
    # A mean this many σ from the peak changes what a paper says. A bound at the peak gives 1.3.
    VOLUME_SHIFT = 0.5


class Tension:
    """The disagreement of two runs."""

    # --- posterior/difference.py
    # The numbers of Gaussians to try, the turns of their fit, and the gain in mean ln P that earns
    # more of them.
    COMPONENTS, TURNS, SAME_SCORE = (1, 3, 8, 20), 60, 0.002
    # So many draws give a p-value to about 2 %.
    DRAWS = 40_000
    # With a smaller shared dimension, a χ² distribution says nothing.
    LEAST_DIMENSION = 0.3

    # --- validate/tension.py
    # Points of a chain that are fitted, and those that show a dependence or a region.
    POINTS, TESTED_POINTS = 40_000, 4000
    # A parameter follows from others if they leave this share of its width, which a fit's own error
    # may.
    DETERMINED = 0.03
    # A prior that excludes these shares of the other posterior earns a note, and a refusal.
    EXCLUDED = (0.05, 0.5)
    # A prior in both runs that gives this share of their information moves 3 σ by about 0.15.
    PRIOR_SHARE = 0.1
    # There is no answer if this share of the joint posterior lies where a run has not been.
    BEYOND = 0.5
    # The mixtures' own error in σ, which two halves of a chain do not show.
    FLOOR = 0.03


class Taylor:
    """The papers' series."""

    # --- taylor/peak.py
    # In χ²: the centre of a series in residuals is then within 0.01 σ of the peak. Noise may forbid
    # that.
    PEAK_TOLERANCE = 1e-4
    # That of a series in a theory's products, which holds as well from 0.7 σ away.
    PRODUCTS_TOLERANCE = 0.5
    # Each step costs a call for each parameter, and there may be no budget to end them.
    MOST_RESIDUAL_STEPS, MOST_PRODUCT_STEPS = 100, 20
    # Marquardt's damping at first, and its factors after a good step and a failed one.
    FIRST_DAMPING, DAMPING_FACTORS = 1e-3, (0.1, 8)
    # The first and the largest move of a theory's parameters, in widths of their priors.
    FIRST_MOVE, LARGEST_MOVE = 0.15, 0.5

    # --- taylor/steps.py
    # A probe aims at this change of the residuals, and is accepted within a factor 4 of it.
    AIM = 2.0
    # Residuals rougher than this come from a numerical code, not from rounding.
    NOISY = 1e-8

    # --- taylor/stencil.py
    # Each halves a step, so after so many the stencil is a thousand times smaller.
    MAX_FAILED_ROUNDS = 10


class Repeats:
    """Whether a model still gives its stored answers, and what may be reused."""

    # --- evaluate/agreement.py
    # Calls that are repeated: one at the peak and two far apart, which is little beside a hundred.
    MOST_REPEATS = 3
    # Another processor may change ln L and whitened residuals by this much, which moves no
    # posterior,
    SAME_LOGLIKE = 2e-3
    # and any other number by this share of its size, as single precision does in CAMB;
    SAME_SHARE = 1e-5
    # but by no more than this share of its range among the calls, down to the rounding of doubles.
    SAME_RANGE, ROUNDING = 0.01, 1e-12
    # A difference counts as noise up to so many times the largest that a nudge has made.
    NOISE_MARGIN = 4.0
    # Noise alone needs more nudges than this once in about a thousand times,
    MOST_NUDGES = 6
    # and is as seldom so many times larger than what a single nudge shows.
    HOPELESS = 600.0
    # Calls are repeated down to so far below the best in ln L, and 1 more for each parameter: about
    # 5 σ, which is as far as a posterior rests on them.
    REPEATED_DEPTH = 12.0

    # --- evaluate/answers.py
    # A nudge moves a parameter by this share of itself: past every cache, and far below any σ.
    NUDGE = 1e-12

    # --- evaluate/proof.py
    # A model that takes longer than this for a call is compared at one point, which costs two
    # rounds.
    SLOW_SECONDS = 1.0
    # The points lie so many first steps from the start, where two models may agree by symmetry.
    DISTANCES = (1.0, 4.0, 12.0)
    # Draws at each distance, of which the prior must allow one.
    DRAWS = 200

    # --- evaluate/reuse.py
    # Calls that are read at a time, and in all: a fit gains little from more, and slows down.
    CHUNK, MOST_BORROWED = 50, 600
    # Under other requests, CAMB's and CLASS's products move by up to this share. The move at one
    # point holds at the others to within the second. With CAMB's highest multipole cut from 2500 to
    # 29, EE has 0.007 and 0.0005.
    RETUNED_SHARE, RETUNED_REST = 0.01, 2e-3

    # --- evaluate/translation.py
    # Lensed B modes come from far higher multipoles: they move by 4 % between limits of 600 and
    # 2500.
    B_MODE_SLACK = 10.0


class Resources:
    """Memory, tasks and sizes. None of these changes a posterior."""

    # --- evaluate/cache.py
    # Records past this total are read back from disk when needed: a small part of a laptop's
    # memory.
    CACHE_BYTES = 200_000_000

    # --- evaluate/server.py
    # Runs in one task of a worker, at most, which hides the cost of sending it.
    RUNS_IN_TASK = 100
    # Each worker gets so many tasks, so that none idles long at the end.
    TASKS_EACH = 4

    # --- evaluate/session.py
    # The store must have room for so many calls, which is what a small problem takes.
    EXPECTED_CALLS = 60

    # --- evaluate/workers.py
    # A task that has not heeded its signal after so long is in compiled code.
    SIGNAL_SECONDS = 1.0
    # A worker may be collecting its garbage when a task comes, which is not the model's time.
    HANDOVER_SECONDS = 0.3

    # --- fit/differences.py
    # Differences past this total go to a file.
    DIFFERENCE_BYTES = 100_000_000
    # So many numbers are factorised at a time, which bounds the working memory.
    CHUNK_NUMBERS = 2_000_000

    # --- posterior/derived.py
    # Points whose monomials are held at once.
    CHUNK = 2000

    # --- posterior/functions.py
    # For fewer points, a call on arrays and its check save nothing.
    FEWEST_TOGETHER = 16

    # --- results/assembly.py
    # Draws in a file, and for each parameter at least: enough to start a sampler's walkers from.
    KEPT_DRAWS, KEPT_DRAWS_EACH = 512, 12

    # --- active/posterior_goal.py
    # The rounds of runs are logged once they have taken so long.
    QUIET_SECONDS = 20.0

    # --- building.py
    # The effective size of a chain that only checks a build, which shows a stray part of 0.1 %.
    CHECKING_ESS = 4000
