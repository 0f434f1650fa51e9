"""The protocol's limits, which the gateway and the agent both enforce. docs/protocol.md states them for users."""

MIB = 1 << 20

HEADER_BYTES = 256 << 10
MESSAGE_BYTES = 256 * MIB
MESSAGE_ARRAYS = 64
ARRAY_AXES = 8
GRAPH_BYTES = 16 * MIB
BLOB_BYTES = 1024 * MIB
CHUNK_BYTES = MIB
TASKS_PER_GATEWAY = 2

GRAPH_BLOBS = 2048  # so that a Need fits in a header
GRAPH_FIELDS = 1 << 16  # nodes, initializers or attributes in one protobuf message
WORK_BYTES = 2048 * MIB  # for the tensors of a running task, beside the memory budget
LOADING_PEAK = 4  # copies of a subgraph's weights in resident memory while it is loaded
STORE_BYTES = 4096 * MIB  # unless the configuration says otherwise
PARTIAL_BLOBS = 256

STAGES = 1024  # of one schedule
STAGE_ITEMS = 256  # inputs, outputs or borders of one stage, and parts of one input or border
SLOTS = 1 << 15  # of one schedule
BAND_BYTES = 256 * MIB  # each of: the tensors that a band holds, a stage's inputs, its borders in, and its borders out
SHORT_STAGE_SECONDS = 0.2  # A stage that should take less runs on the agent's I/O loop.
OVERRUN_SECONDS = 2.0  # Such a stage is stopped if it goes on for this long, or at most twice as long.
NEIGHBOURS = 15
QUEUED_BORDERS = 256  # for one neighbour, and early ones for one gateway
QUEUED_BORDER_BYTES = 64 * MIB  # for one neighbour, or for the gateway
EARLY_BORDER_BYTES = 32 * MIB
EARLY_BORDER_SECONDS = 30.0

GATEWAYS = 64
GATEWAY_IDLE_SECONDS = 60.0
GATEWAY_DISPLACE_SECONDS = 5.0  # silence after which a gateway gives its place to a new one, when all are taken
LOADS_PER_GATEWAY = 1024  # Loads and Chunks not yet answered; also Loads that wait for blobs
LOAD_BYTES_PER_GATEWAY = 64 * MIB
QUEUED_REPLIES = 2048
QUEUED_RESULT_BYTES = 32 * MIB
