"""The numbers that decide whether a run has converged, or that enter an error bar.

Each docstring ends with the number's source. *Empirical* means that it was chosen by trial on the
cases of the coverage studies. `scripts/threshold_table.py` makes the manual's table from this file.
Numbers that steer a search, size a sample, or say when a run is given up and reported as not
converged, stand beside the code that uses them.
"""

# Growth of a run

OVERSHOOT = 1.04
"""A run grows to this many times its forecast length, so that one more look usually ends it.
Empirical."""
GROWTH_RANGE = 1.02, 4
"""The least and the most by which a run grows between two looks. Empirical."""
MIN_GROWTH_IN_DOUBT = 1.5
"""The least growth while a guard withholds the stop. Empirical."""
MAX_KURTOSIS = 6
"""The excess kurtosis of independent groups' errors above which a few rare draws make most of the
error, which is then usually underestimated. Empirical."""

# Constrained and valued networks

MIN_COUNTING_DRAWS = 30
"""The effective number of importance draws from which the networks with given degrees are counted.
With fewer, the log-likelihood is given only relative to that at θ = 0. Convention."""
MAX_CUT_OFF_CHANCE = 1e-6
"""Unbounded values of ties are cut off far above the data's. A model under which any dyad has more
than this chance of being there is degenerate. Convention."""

# Tests of mixing

STRETCHES = 64
"""The nearly independent stretches that the tests compare: whole replicas, if there are so many.
Empirical."""
HUB_DEGREE = 50, 10
"""A hub of a large network has at least so many ties, and so many times the mean. Convention."""
MAX_HUB_EXCESS = 3
"""The errors are refused if replicas have over so many times the data's hubs, and so many more.
Convention."""
MAX_SLOW_SHARE = 0.25
"""The share of one draw's variance that a stretch's mean may keep. It is then at least four
autocorrelation times long. Equivalent to an R-hat of 1.12."""
MAX_HALF_CORRELATION = 0.3
"""The correlation allowed between a stretch's two halves. If the autocorrelation decays as one
exponential, a stretch that passes the test above has at most 0.16. Empirical."""
MAX_RHAT = 1.1
"""Above this R-hat, the chains given to `BatchMeans` or `diagnose` disagree. Convention."""
MIN_BATCHES = 12
"""Batch means need this many batches, and one more for each column, to stop on. Empirical."""
BATCH_SIZE_PER_CORRELATION = 40
"""If neighbouring batches of size s have correlation ρ, those of size b underestimate the variance
by about 2ρs/b. So b must be this many times ρs, which keeps that to 5%. Derived."""
PLATEAU_LEVELS = 0.008, 0.004
"""The levels of the tests that batch means vary no more between whole chains, and between long
parts of them, than within. Each is shared among the columns. Convention."""
BURN_IN_LEVEL = 0.01
"""The level of the tests for drift and for an effect of the start, in a burn-in. A false alarm
only doubles it. Convention."""
CHECK_LEVEL = 0.001
"""Their level in `younes` and in crawls, and that of the checks of `adapis` and `isremc`.
Convention."""
SAMPLING_LEVEL = 1e-4
"""Their level in a main run, where a false alarm discards every draw. Convention."""

# Maximum likelihood

BATCHES_PER_PARAMETER = 8
"""Whole replicas serve as the batches if there are so many for each parameter. The ESS is then
overstated by at most about 1/16. Derived."""
SE_TOLERANCES = 0.05, 0.1
"""Standard errors are wanted to a relative error of ε, held within this range. Convention."""
SE_DEVIATIONS = 5
"""That tolerance must be this many Monte Carlo errors of a standard error. A long run with control
variates takes the top of the range, so that its standard errors are good to 2%. Empirical."""
BATCHES_PER_CONTROL = 40
"""The coefficients of control variates are fitted to so many batches for each. That adds about one
part in so many to the variance. Derived."""
SLOPES_AGREE = 5
"""A posterior gives up its control variates if their chains and the umbrella differ by so many
errors. Convention."""
UNSEEN_DRAWS = 2
"""In a run worth n draws, control variates leave an error of at least this over n standard
deviations: what so many draws of a state that was too rare to be seen could do. Convention."""
MAX_PSI_OFFSET = 0.5
"""How far the estimate may lie from ψ, in standard errors, before `auto` moves ψ. Empirical."""
MIN_FIXED_EFFICIENCY = 0.02
"""The effective share of `geyer`'s reweighted draws below which they are not trusted; in the main
run, half of it. Empirical."""
MAX_STEP_BIAS = 0.5
"""The bias allowed to the one Newton step of a curved or missing-data fit, in Monte Carlo errors.
Empirical."""
ASSUMED_SKEWNESS = 1
"""The third derivative of the log-likelihood, in standard errors, from which the bias of a Newton
step is judged. For a GLMM that bias enters the error. Assumed."""
SETTLED_STEP = 0.1
"""The Newton step, in standard errors, below which `adapis` and `isremc` have settled.
Empirical."""
MIN_INCREMENT_GROUPS = 32
"""The effective number of groups of increments that must share their weight. Empirical."""
MIN_EFFECTIVE_PROPOSALS = 100, 4
"""The effective draws that a round's proposals must be worth, or else a tenth of their number: in
`adapis`, and in `isremc`, whose chains repair a poor proposal. Empirical."""
MAX_INCREMENT_DISTANCE = 1.5
"""If any increment was made further than this from the estimate, in standard errors, their average
starts again. Such increments are nearly always too small and very rarely huge. Empirical."""
MIN_INCREMENTS = 128
"""The errors of a bridged run come from the spread of at least so many increments. Empirical."""
MAX_INCREMENT_VARIANCE = 1 / 640, 0.5
"""The variance v allowed to the log of one, as a share of their number m, and at most. Skewed
increments cost a 95% interval about 2v/m of its coverage. Empirical."""
SETTLED_ITERATES = 0.25
"""How far any chain's mean iterate of `younes` may lie from the estimate, in standard errors.
Empirical."""
MAX_ITERATE_BIAS = 0.5
"""The bias that the variance of those iterates may cause, in Monte Carlo errors. Empirical."""
MAX_PROFILE_RISE = 0.1
"""A profile whose band rises this far above the estimate shows a local maximum. Empirical."""

# The log-likelihood

LOGLIK_ERROR_PER_EPS = 0.4
"""The error aimed at where that is cheap, as a share of ε: 0.02 by default. Convention."""
USABLE_LOGLIK_ERROR = 0.5
"""The error that an AIC needs. A larger one gets a warning. Convention."""
LOGLIK_AIM = 0.6
"""Where it is not cheap, this share of that error is aimed at, so that the log-likelihood is nearly
always right to within 1. Convention."""
MAX_LOG_WEIGHT_VARIANCE = 1.5
"""Log weights with more variance than this are not averaged as exponentials. Empirical."""
DIRECTIONS_AGREE = 3.5
"""Nor are they if the two directions differ by more than this many errors. Empirical."""
SIDES_AGREE = 2.5
"""In path sampling, a node is burnt in once replicas from the two ends differ by less than so many
errors. A panel's last coefficients count as noise up to as many. Convention."""
QUADRATURE_SHARE = 1 / 8
"""The share of those coefficients that is taken as the error of quadrature. The true error follows
coefficients of twice their order. Assumed."""

# Phases

FROZEN_SHARE = 0.75
"""If replicas' means keep this share of the variance in some direction, the replicas are in
different phases, and `auto` turns to multicanonical sampling. Empirical."""
RIVAL_SHARE = 0.01
"""So it does if a phase that was not visited could add this share to a variance, or ε if that is
less. That moves a standard error by half as much. Convention."""
VISITED = 8, 0.25
"""A phase was visited if so many of the draws at hand lay within this share of its distance
from it, or within one standard deviation. Convention."""
NEGLIGIBLE_PHASE = 10
"""Multicanonical chains are drawn away from where the share of the variance is below exp(-this).
Convention."""
MIN_TRANSITS = 24
"""They must cross between the phases so many times, and 1.5 times for each replica. The log-odds of
the phases then have an error of about 2/√this. Derived."""

# Posteriors

MIN_EFFECTIVE_ROWS = 5
"""A point with fewer effective draws behind its Z counts as not covered. Empirical."""
MAX_UNCOVERED_BIAS = 0.5
"""The shift of the mean that such points may cause, as a share of the error wanted. It enters the
error. Empirical."""
MAX_PROJECTED_GROWTH = 100
"""At a tiny ε, the error wanted there is that of a run this many times as long. Empirical."""
UNCOVERED_OVERRUN = 1.5
"""While the shift is too large a run goes on, until its ε is this many times smaller than wanted.
Then the particles are placed again. Empirical."""
HOPELESS_BIAS = 10
"""They are placed again at once if the shift is this many times the error wanted. Empirical."""
PILOT_UNCOVERED_BIAS = 0.02
"""The shift, in posterior standard deviations, that a pilot may always have, since its few draws
cannot resolve a smaller one. Empirical."""
STEADY_PROPOSAL = 0.7, 2
"""A warm-up is over only when its estimate of the posterior moves by less than so many standard
deviations, and its variances by less than this factor. Empirical."""
PREDICTIVE_WINDOWS = 4
"""A posterior predictive data set is simulated for this many of the windows in which the chains
mixed. Empirical."""
MIN_ROWS_AT_CENTRE = 30
"""The effective draws at the centre that fix the level of a pilot's log Z. Empirical."""
BOUND_DISCOUNT = 3.0
"""One draw's term, less this in the log, is taken as a lower bound on Z. That fails less than one
time in twenty. Markov's inequality."""
BOUND_FLOOR = -0.4
"""The log weight of one configuration as such a bound. It is truly 0, but where that is nearly all
of Z, a sound estimate falls a little below it half the time. Empirical."""
NEGLIGIBLE_LOG_POSTERIOR = 12
"""Chains on θ leave out values where a bound puts the log posterior this far down, and 1 more for
each parameter. Empirical."""
MAX_AUXILIARY_DRIFT = 0.05
"""Auxiliary chains double in length if their second halves still move away from the data: if the
mean of (θ - centre)·(u at the end - u half way)/p, less two errors, exceeds this. Empirical."""
OUT_OF_PLACE = 15
"""A draw of `amcmh` is from another phase if the memory makes it exp(this) times likelier at other
θ than at its own. If the memory is right, that has a chance below exp(-this). Markov's
inequality."""
PHASE_DISCOUNT = 7
"""Such a draw's term, less this in the log, is taken as a lower bound on Z. Markov's inequality."""
MAX_REMEMBERED_SHARE = 0.02
"""In `score-regression`, the share of its last θ that a replica may be shown to remember after its
burn-in. That widens the posterior by half as much. Convention."""
EXTRAPOLATION = 1.0
"""Its surface counts as not covered from this many standard deviations beyond the outermost θ at
which it was measured. Empirical."""
MAX_POINTS_OUTSIDE = 2
"""It may not stop while the share of the posterior past all its n values of θ, in any of k
directions, exceeds (log k + this)/n. A sample from the posterior itself would pass seven times in
eight, and these are more spread out. Derived."""
STEEPEST_GRADIENT = 20
"""A measured gradient of log Z is cut to this length plus 3√p, for each posterior standard
deviation. The posterior then still falls e-fold in a twentieth of one. Empirical."""
MAX_LOGLIK_NOISE = 0.25
"""For a mixed model's posterior, each point gets enough draws for its log-likelihood to have less
than this variance. Any variance gives the right answer, but a large one needs many points.
Convention."""
MIN_PROPOSAL_SHARE = 0.03
"""That posterior's proposal is adapted until its points are worth this share of their number.
Convention."""
MAX_POINT_SHARE = 0.02
"""An integral over θ may not stop while one point holds more than this share of a variance, since
the tails beyond it may hold more. Empirical."""
PILING_UP = 0.07
"""The share of a posterior within 0.1 SD of a uniform prior's bound that ends in `prior-bounds`.
It is 4.8% for half of a normal, and 9.5% if the peak is far beyond. Derived."""
MAX_ROUGHNESS = 0.02
"""The error in log Z that `segment` allows between two of its knots. Empirical."""

# Mixed models

MIN_DEGREES_OF_FREEDOM = 30
"""Those that the Monte Carlo covariance must have; and unless draws are costly, each parameter's
own variance too. Convention."""
MAX_INFORMATION_ERROR = 0.02
"""The relative Monte Carlo error allowed to the information, in its worst direction. Standard
errors have half of it. An eps above 0.05 allows more, up to 0.1. Convention."""
MAX_NEWTON_BIAS = 0.3
"""The bias allowed to the last Newton step, as a share of the error. Empirical."""
OVERDISPERSION = 1.2, 3
"""A mixed model's fit notes a Pearson dispersion above the first of these, if it is also above 1 by
so many standard errors. Convention."""
CLEARLY_AT_BOUNDARY = 4.0
"""A variance at 0 stays in the Monte Carlo region unless its slope is this many errors below 0.
Convention."""
RECEDING_ERROR = 100.0
"""A predictor or a log dispersion is taken to run to infinity if Newton's steps in it stay long
when its standard error has grown past this. The log-likelihood then has under 0.0001 left to gain.
Derived."""
MAX_UNREACHED_MODES = 0.001
"""A zero-inflated fit that needs annealing fails if the second modes of one chain's effects have
more probability than this. Convention."""
MIN_BLOCK_DRAWS = 8
"""A round is thrown away if any block's weights are worth fewer draws. Empirical."""

# Bootstrap and importance sampling

MIN_POOLED_DRAWS = 16
"""The effective draws that the pooled sample must have at a data set's MLE. Empirical."""
EPOCHS_WITHOUT_MLE = 3
"""A data set has no finite MLE if no draw passes it in so many epochs running. Empirical."""
MIN_EFFECTIVE_DRAWS = 100
"""The effective draws behind every importance-sampled mean. Empirical."""
MIN_DRAWS_AT_POINT = 5, 50
"""With fewer effective draws, the error of a density at a point is not known: in a histogram, and
from conditional densities, whose terms are skewed. Empirical."""
MAX_PARETO_K = 0.5
"""A tail with a greater shape has infinite variance. In a Markov chain's draws, the estimate must
exceed this by its own error. Derived."""
HEAVY_TAIL_SHARE = 0.005
"""Such a tail matters only if its largest term is this share of the sum of squares. Empirical."""

# Walks

MIN_CONTRIBUTORS = 64, 0.35
"""(Σ abs e)²/Σe² over the walkers' errors e must reach this number, or this share of the walkers.
Normal errors give 64%, and a rare feature four times its visits. Empirical."""
MAX_LEVERAGE = 0.9
"""The cap on a walker's leverage, by which its error is weighted up. Empirical."""
IMAGINED_VISITS = 3
"""Visits added to the rarest class of degree, as a floor under the error. After Agresti and Coull
(1998); empirical."""
SURE_VISITS = 10
"""A class that expects more visits is not missed, and shows its own variance. Empirical."""
RARE_CLASS = 0.01
"""A class is rare if a step's chance of it is below this. Empirical."""
CRAWL_BURN_IN = 0.25
"""The share of each crawler's steps that is discarded. Convention."""
