"""Every limit on what a file, a plan or a peer may ask of gramfed. docs/limits.md lists them for users."""

KIB = 1 << 10
MIB = 1 << 20
GIB = 1 << 30

# A study
SITES = 200
COLUMNS = 2_048
MANY_COLUMNS = 100_000  # of screens and components, which are read as one block
ROUNDS = 60
THRESHOLD = 1 << 30  # the highest of a policy's counts that a join states
SUBMISSION_BYTES = 512 * MIB
STUDY_BYTES = 64 * GIB

# A consortium
ANALYSTS = 200
OPEN_QUESTIONS = 100
BATCHES = 1_000
KEPT_BYTES = 256 * MIB  # of one reading of a site's rows, in memory
EARLIER_ANSWERS = 200  # in which an analyst looks for totals that answer a question
MEMBER_CALLS_PER_SECOND = 500

# A plan
PLAN_BYTES = 4 * MIB  # a plan may list all of MANY_COLUMNS
NAME_LENGTH = 200
MODELS = 50
LEVELS = 1_000
TABLE_COLUMNS = 100
SUBGROUPS = 30  # columns of one model
TABLE_GROUPS = 50
TABLE_LEVELS = 100
TABLE_QUANTILES = 20
MISSING_CODES = 100
FORMULA_LENGTH = 20_000
FORMULA_DEPTH = 20
FORMULA_STEPS = 1_000_000  # pairs of terms that are crossed as it is expanded
EXPRESSION_DEPTH = 100
EXPRESSION_SIZE = 2_000
PLAN_EXPRESSIONS = 200_000
DERIVED = 500
FITTED_DEPTH = 4  # of models that read each other's fitted values, since each takes rounds of its own
KNOTS = 50
TIMES = 2_000
CURVE_GROUPS = 100
POWER = 20
COMPONENTS = 100
IMPUTATIONS = 100
LAMBDAS = 1_000
BOOTSTRAP_GROUPS = 1_000
BOOTSTRAP_REPLICATES = 100_000
BOOTSTRAP_CELLS = 50_000_000

# The wire
CHUNK_BYTES = 256 * KIB  # the coordinator holds a few for each connected site
TAGGED_BYTES = 4 * MIB  # of a round's submissions together, from which a site downloads only their total
STATEMENT_BYTES = 8 * MIB  # a join may name all of MANY_COLUMNS
PIECE_BYTES = STATEMENT_BYTES + KIB
JOINS_PER_SITE = 20
JOIN_LABELS = 5_000
JOIN_LABEL_BYTES = 100 * KIB
SHARE_TRIES = 50_000  # wrong choices of shares in one study, before the search for sound ones gives up
HELD_BYTES = 2 * GIB  # of one site's messages that wait for their turn after a restore
STALL_SECONDS = 120
UPLOAD_KEPT_SECONDS = 3_600  # for which a site can go on with an upload that was cut
STREAMS_PER_SITE = 2
CALLS_PER_SECOND = 50
TUNNELS = 250  # open at once, each with three of the coordinator's file descriptors
SEGMENT_BYTES = 64 * KIB  # of a tunnel, in one message

# A site's files
FILE_COLUMNS = 110_000
LABELLED_CODES = 20  # of a numeric column, beyond which its labels are not compared
LINE_BYTES = 16 * MIB
UNPACKED_BYTES = 256 * GIB
# Beyond UNPACKED_FREELY, a compressed file may grow to UNPACKED_RATIO times its size.
UNPACKED_FREELY = 64 * MIB
UNPACKED_RATIO = 500
WORKBOOK_BYTES = 2 * GIB
REPEATED_CELLS = 20_000_000  # filled ones that an .ods file gives by a count alone
